"""The manual's table of what works with what: each cell's values, against those worked by hand."""

import functools
import itertools
import re
from typing import NamedTuple

import jax
import matplotlib.pyplot as plt
import numpy as np
import pytest
from scipy import stats

import jaxcens as jc
from jaxcens.plans.stand_in import stand_in_plan
from tests.by_hand import ByHand, gradient, product_limit, settings
from tests.support import KEY, ROOT, close, lane, more_cases, samples, within_error


class Wear(jc.Lifetime):
    """One parameter keeps the built families small, and its steep onset keeps them regular."""

    scale: float = jc.positive()

    def cumulative_hazard(self, t):
        return (t / self.scale) ** 4


class Case(NamedTuple):
    life: jc.Lifetime
    plan: jc.Plan | None
    at: dict | None = None  # covariates to ask about
    tuned: jc.Plan | None = None  # for a plan with nothing to tune, one of its kind that has


SCHEME, TUNED, PLAIN = jc.Progressive("1*29, 3"), jc.Adaptive("1*4", 1.0), jc.Exponential(1.0)
CAUSES = jc.competing(a=jc.Exponential, b=jc.Exponential)(1.0, 2.0)
GROUPS, RAMP = jc.groups(a=jc.Exponential, b=jc.Exponential)(1.0, 2.0), {"x": jc.Ramp(0.0, 1.0)}
CASES = {
    "own family": Case(Wear(1.0), SCHEME),
    "late entry": Case(PLAIN, None),
    "inspections": Case(PLAIN, jc.Inspections(60, [0.3, 0.7, 1.2], 0.2)),
    "time limit": Case(PLAIN, jc.Hybrid("1*30", 0.6)),
    "first failure": Case(PLAIN, jc.FirstFailure(SCHEME, 2), tuned=jc.FirstFailure(TUNED, 2)),
    "stresses": Case(
        jc.regression(jc.Exponential, rate="x")(0.0, 0.5),
        jc.Arms([(jc.TypeII(20, 15), {"x": x}) for x in (1.0, 2.0)]),
        at={"x": 0.5},
    ),
    "joint test": Case(
        GROUPS,
        jc.Joint({"a": 30, "b": 32}, SCHEME.removals),
        at={"group": "a"},
    ),
    "causes": Case(CAUSES, SCHEME),
    "threshold": Case(jc.shifted(Wear)(1.0, 0.5), SCHEME),
    "mixture": Case(jc.mixture(weak=jc.Exponential, strong=Wear)(5.0, 2.0, 0.3), SCHEME),
    "whole line": Case(jc.Logistic(0.3, 0.5), SCHEME),
    "running on": Case(PLAIN, jc.Until(jc.Progressive("1*19, 12"), {0: 1.2, 20: 0.8}, True)),
    "unobserved": Case(
        PLAIN,
        jc.Unobserved(jc.Progressive("0*3, 1*26, 3"), 3),
        tuned=jc.Unobserved(jc.Adaptive("0, 1*3", 1.0), 1),
    ),
    "masked": Case(CAUSES, jc.Masked(SCHEME, 0.3), tuned=jc.Masked(TUNED, 0.3)),
    "balanced": Case(
        type(GROUPS)(1.5, 1.2),
        jc.Joint({"a": 45, "b": 45}, "0*29, 15", balanced=True),
        at={"group": "a"},
        tuned=jc.Joint({"a": 8, "b": 8}, TUNED, balanced=True),
    ),
    "ramp": Case(
        jc.regression(jc.Exponential, rate="log(x)")(0.0, 1.0),
        jc.Arms([(SCHEME, RAMP)]),
        at=RAMP,
        tuned=jc.Arms([(TUNED, RAMP)]),
    ),
}
SURVIVAL = {  # any other case is a plain exponential
    "own family": lambda t, x, scale: np.exp(-((t / scale) ** 4)),
    "stresses": lambda t, x, intercept, slope: np.exp(-np.exp(intercept + slope * x) * t),
    "joint test": lambda t, x, a, b: np.exp(-np.where(x == 0, a, b) * t),
    "causes": lambda t, x, a, b: np.exp(-(a + b) * t),
    "threshold": lambda t, x, scale, start: np.exp(
        -(((t - start) * (np.real(t) > start) / scale) ** 4)
    ),
    "mixture": lambda t, x, rate, scale, share: (
        share * np.exp(-rate * t) + (1 - share) * np.exp(-((t / scale) ** 4))
    ),
    "whole line": lambda t, x, mu, sigma: 1 / (1 + np.exp((t - mu) / sigma)),
    "ramp": lambda t, x, intercept, power: np.exp(
        -np.exp(intercept) * t ** (shape := np.maximum(power + 1, 0.05)) / shape
    ),
}
SURVIVAL |= {"masked": SURVIVAL["causes"], "balanced": SURVIVAL["joint test"]}


@functools.cache
def data_of(name):
    life, plan, *_ = CASES[name]
    if plan is not None:
        return jc.sample(KEY, life, plan)
    data = jc.sample(KEY, life, SCHEME)
    entry = np.linspace(0, 0.2, 30)  # an exponential has no memory of its age at entry
    return jc.LifeTest(data.times + entry, data.removed, entry=entry)


def values_of(life):
    return np.array(list(life.params.values()), float)


class Asked:
    """A case. Each method asks one verb, and checks the answer."""

    def __init__(self, name):
        self.life, self.plan, self.at, tuned = CASES[name]
        self.tuned = TUNED if self.plan is SCHEME else tuned or self.plan
        self.family, self.data = type(self.life), data_of(name)
        self.median = jc.Quantile(0.5, at=self.at)
        self.source = self.plan or stand_in_plan(self.data)[0]
        self.replay = {"plan": self.plan, "key": KEY, "resamples": 499}

        self.hand = ByHand(SURVIVAL.get(name, lambda t, x, rate: np.exp(-rate * t)), self.life)
        self.x = (self.at or {}).get("x", 0)
        self.log_likelihood, self.best = self.hand.of_data(self.data), self.hand.maximum(self.data)

    def fit(self, **options):
        return jc.fit(self.family, self.data, **options)

    def median_of(self, params):
        return self.hand.time_at(0.5, self.x, params)

    def replications(self, count):
        return [jc.sample(jax.random.fold_in(KEY, i), self.life, self.plan) for i in range(count)]

    def maximum_likelihood(self):
        fit = self.fit()
        close(values_of(fit), self.best, 1e-6)
        close(fit.log_likelihood, self.log_likelihood(self.best))

    def other_estimate(self, method):
        """It is not the likelihood's estimate, but lies within the 99% likelihood region."""
        fit = self.fit(method=method)
        close(fit.log_likelihood, self.log_likelihood(values_of(fit)))
        ratio = 2 * (self.log_likelihood(self.best) - fit.log_likelihood)
        assert 1e-6 < ratio < stats.chi2.ppf(0.99, len(self.best))

    def interval(self, method, by_hand):
        ends = jc.interval(self.fit(), self.median, method=method)
        close([ends.lower, ends.upper], by_hand(self.data, self.median_of), 1e-4)

    def calibrated(self):
        """With 20 failures or more, calibration moves an end by a small share of the width."""
        asked = self.replay | {"method": "calibrated", "resamples": 999}
        lower, upper = self.hand.profile_interval(self.data, self.median_of)
        ends = jc.interval(self.fit(), self.median, **asked)
        close(list(ends), [lower, upper], 0, 0.15 * (upper - lower))

    def bootstrap(self):
        """The ends of a 50% interval are the quartiles of estimates that SciPy refits."""
        fit = self.fit()
        ends = jc.interval(fit, self.median, method="percentile", level=0.5, **self.replay)
        tests = jax.device_get(samples(fit.distribution, self.source, 300))
        refits = [self.hand.maximum(lane(tests, i), self.best, 1e-3) for i in range(300)]
        below = np.array(
            [[self.median_of(p) < end for end in (ends.lower, ends.upper)] for p in refits]
        )
        close(below.mean(0), [0.25, 0.75], 0, 3.5 * np.sqrt(0.25 * 0.75 * (1 / 300 + 1 / 499)))

    def posterior(self):
        def near(name, x):
            if name.endswith("share"):
                return jc.priors.Beta(2, 2), stats.beta(2, 2)
            if name.startswith(("rate_", "mu")):
                return (lambda b: -((b - x) ** 2) / 2), stats.norm(x)
            return jc.priors.Gamma(4, 4 / x), stats.gamma(4, scale=x / 4)

        ours, scipys = zip(*itertools.starmap(near, self.life.params.items()), strict=True)
        belief = jc.posterior(
            self.family, self.data, dict(zip(self.life.params, ours, strict=True))
        )
        means = self.hand.posterior_means(self.data, scipys)
        close(belief.mean(next(iter(self.life.params))), means[0], 2e-3)

    def next_failure(self):
        """With 20 failures or more, calibration moves the quartiles little from the fit's own."""
        ends = jc.prediction_interval(self.fit(), level=0.5, key=KEY, resamples=1999)
        times = np.array([self.data.duration, ends.lower[0], ends.estimate[0], ends.upper[0]])
        now, *later = self.hand.sf(times, 0, *self.best)
        running = int(self.data.removed[self.data.times == self.data.duration].sum())
        assert len(ends.lower) == running
        close((np.array(later) / now) ** running, [0.75, 0.5, 0.25], 0, 0.06)

    def two_new_units(self):
        ends = jc.prediction_interval(self.fit(), future=2, at=self.at, method="plug-in")
        first, second = self.hand.sf(np.array([ends.lower, ends.upper]).T, self.x, *self.best)
        close([1 - first**2, (1 - second) ** 2], [[0.025, 0.975]] * 2, 1e-5)

    def forecast(self):
        """With 20 failures or more, the error in the fit moves the expected count little."""
        ages, x = np.asarray(self.data.times), settings(self.data)
        now, later = (self.hand.sf(t, x, *self.best) for t in (ages, ages + 0.2))
        count = np.asarray(self.data.removed) @ (1 - later / now)
        close(jc.forecast(self.fit(), 0.2, method="plug-in").expected, count, 1e-5)
        coming = jc.forecast(self.fit(), 0.2, **self.replay)
        close(coming.expected, count, 0.1)
        assert coming.lower < count < coming.upper <= coming.units == self.data.removed.sum()

    def compare(self):
        aic = jc.compare(self.data, [self.family]).best.aic
        close(aic, 2 * len(self.best) - 2 * self.log_likelihood(self.best))

    def goodness_of_fit(self):
        test = jc.goodness_of_fit(self.fit(), statistic="kolmogorov-smirnov", **self.replay)
        assert 0.01 < test.p_value <= 1  # the family is the true one
        if self.data.since is not None or self.data.entry is not None:
            return  # the distance is then a life table's, which has tests of its own
        failed = 1 - self.hand.sf(np.asarray(self.data.times), settings(self.data), *self.best)
        steps, survival = product_limit(self.data, failed)
        # The gap is widest on one side of a step, or where the last unit left.
        last = failed[np.asarray(self.data.failed + self.data.removed) > 0].max()
        gaps = np.r_[survival, 1, survival] - (1 - np.r_[steps, steps, last])
        close(test.statistic, abs(gaps).max(), 1e-5)

    def picture(self):
        ax = jc.plot.survival(self.fit())
        plt.close(ax.figure)
        curves = [line.get_data() for line in ax.lines if len(line.get_xdata()) > 150]
        for x, (t, survival) in zip(np.unique(settings(self.data)), curves, strict=True):
            close(survival, self.hand.sf(np.asarray(t), x, *self.best), 1e-5)

    def curve(self, verb):
        steps, survival = product_limit(self.data)
        close(verb(self.data)(steps), survival, 0, 1e-6)

    def quantile_interval(self):
        ends = jc.quantile_interval(self.data, 0.2, 0.8, plan=self.plan)
        rows, truth = np.array(ends.ranks) - 1, self.hand.time_at(0.8, 0, self.hand.truth)
        close([ends.lower, ends.upper], self.data.times[rows])
        lower, upper = np.asarray(samples(self.life, self.plan, 4000).times)[:, rows].T
        within_error((lower < truth) & (truth < upper), ends.coverage)
        assert ends.coverage >= 0.8

    def study(self):
        result = jc.study(KEY, self.life, self.plan, 20, keep=True)
        estimates = np.array([result.estimates[name] for name in self.life.params]).T
        is_found = np.isfinite(estimates).all(1)
        assert is_found.sum() == 20 - result.failed >= 15
        for data, found in itertools.compress(
            zip(self.replications(20), estimates, strict=True), is_found
        ):
            close(found, self.hand.maximum(data, found), 1e-5, 1e-6)
        bias = [result.bias[name] for name in self.life.params]
        close(bias, estimates[is_found].mean(0) - self.hand.truth)

    def monte_carlo(self):
        mean = jc.monte_carlo(KEY, self.life, self.plan, 20).expected_time
        close(mean, np.mean([data.duration for data in self.replications(20)]))

    def expected_time(self):
        exact = jc.expected_time(self.life, self.plan)
        ends = np.asarray(samples(self.life, self.plan, 4000).duration)
        # An early end with a chance under 3 in 4,000 may well be absent from the sample.
        close(exact, ends.mean(), 3 / 4000, 4.5 * ends.std() / np.sqrt(4000))

    def information(self):
        """It is the variance of the score."""
        exact = jc.fisher_information(self.life, self.plan)
        tests = samples(self.life, self.plan, 4000)
        scores = gradient(self.hand.of_data(tests), self.hand.truth).T
        within_error(scores[:, :, None] * scores[:, None], exact)

    def determinant(self, plan):
        return 1 / np.linalg.det(jc.fisher_information(self.life, plan))

    def best_of_all_schemes(self):
        schemes = [r for r in itertools.product(range(5), repeat=4) if sum(r) == 4]
        return min(self.determinant(jc.Progressive(r)) for r in schemes)

    def expectation(self):
        """Its gradient is the covariance of the statistic with the score."""

        def mean(life):
            return jc.expectation(KEY, life, self.plan, lambda data: data.time_on_test, 200_000)

        value, slopes = jax.value_and_grad(mean)(self.life)
        tests = samples(self.life, self.plan, 4000)
        scores = gradient(self.hand.of_data(tests), self.hand.truth).T
        within_error(tests.time_on_test, value)
        within_error((tests.time_on_test - value)[:, None] * scores, list(slopes.params.values()))

    def optimal_scheme(self):
        design = jc.optimal_scheme(8, 4, jc.criteria.D(self.life))
        close([design.value, self.determinant(design.plan)], self.best_of_all_schemes(), 1e-6)

    def optimal_rule(self):
        design = jc.optimal_rule(8, 4, jc.criteria.D(self.life))
        close(design.value, self.determinant(design.plan), 1e-6)
        assert design.value <= self.best_of_all_schemes() * (1 + 1e-6)

    def optimal_plan(self):
        design = jc.optimal_plan(self.tuned, jc.criteria.D(self.life), starts=1)
        close(design.value, self.determinant(design.plan), 1e-6)
        assert design.value <= self.determinant(self.tuned) * (1 + 1e-6)


VERBS = {
    "`fit`": Asked.maximum_likelihood,
    "`fit` by spacings": lambda x: x.other_estimate("spacings"),
    "`fit` by least squares": lambda x: x.other_estimate("least-squares"),
    "`interval`": lambda x: x.interval("log", x.hand.log_interval),
    "`interval` by profile": lambda x: x.interval("profile", x.hand.profile_interval),
    "`interval`, calibrated": Asked.calibrated,
    "`interval` by bootstrap": Asked.bootstrap,
    "`posterior`": Asked.posterior,
    "`prediction_interval`, running test": Asked.next_failure,
    "`prediction_interval`, new units": Asked.two_new_units,
    "`forecast`": Asked.forecast,
    "`compare`": Asked.compare,
    "`goodness_of_fit`": Asked.goodness_of_fit,
    "`plot.survival`": Asked.picture,
    "`kaplan_meier`": lambda x: x.curve(jc.kaplan_meier),
    "`turnbull`": lambda x: x.curve(jc.turnbull),
    "`quantile_interval`": Asked.quantile_interval,
    "`study`": Asked.study,
    "`monte_carlo`": Asked.monte_carlo,
    "`expectation` and its gradient": Asked.expectation,
    "`expected_time`": Asked.expected_time,
    "`fisher_information`": Asked.information,
    "`optimal_scheme`": Asked.optimal_scheme,
    "`optimal_rule`": Asked.optimal_rule,
    "`optimal_plan`": Asked.optimal_plan,
}

REASONS = "needs|cannot tell|reacts to|one population|no exact results|covariate"


def table():
    """Each cell of the manual's tables, by column and verb."""
    text, cells = (ROOT / "docs/compatibility.md").read_text(), {}
    for block in re.findall(r"^\| verb .*?\n\n", text, re.M | re.S):
        lines = block.strip().splitlines()
        head, _, *rows = ([cell.strip() for cell in line.strip("|").split("|")] for line in lines)
        cells |= {(name, row[0]): row[i] for i, name in enumerate(head) if i for row in rows}
    return cells


def test_the_table_has_every_verb_and_case():
    assert list(table()) == [(name, verb) for name in CASES for verb in VERBS]
    assert set(table().values()) == {"yes", "no", ""}


@more_cases
@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize(("name", "verb"), [cell for cell, says in table().items() if says])
def test_a_yes_gives_the_right_values_and_a_no_is_refused(name, verb):
    asked = Asked(name)
    if table()[name, verb] == "yes":
        VERBS[verb](asked)
    else:
        with pytest.raises(ValueError, match=REASONS):
            VERBS[verb](asked)
