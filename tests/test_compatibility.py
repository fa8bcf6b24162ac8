"""The manual's table of what works with what, cell by cell."""

import functools
import re
from typing import NamedTuple

import matplotlib.pyplot as plt
import numpy as np
import pytest

import jaxcens as jc
from tests.support import KEY, ROOT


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
        jc.groups(a=jc.Exponential, b=jc.Exponential)(1.0, 2.0),
        jc.Joint({"a": 30, "b": 32}, SCHEME.removals),
        at={"group": "a"},
    ),
    "causes": Case(jc.competing(a=jc.Exponential, b=jc.Exponential)(1.0, 2.0), SCHEME),
    "threshold": Case(jc.shifted(Wear)(1.0, 0.5), SCHEME),
    "mixture": Case(jc.mixture(weak=jc.Exponential, strong=Wear)(5.0, 2.0, 0.3), SCHEME),
}


@functools.cache
def data_of(name):
    life, plan, *_ = CASES[name]
    if plan is not None:
        return jc.sample(KEY, life, plan)
    data = jc.sample(KEY, life, SCHEME)
    entry = np.linspace(0, 0.2, 30)  # an exponential has no memory of its age at entry
    return jc.LifeTest(data.times + entry, data.removed, entry=entry)


class Asked:
    """A case, with what most verbs start from."""

    def __init__(self, name):
        self.life, self.plan, self.at, tuned = CASES[name]
        self.tuned = TUNED if self.plan is SCHEME else tuned or self.plan
        self.family, self.data = type(self.life), data_of(name)
        self.median = jc.Quantile(0.5, at=self.at)
        self.replay = {"plan": self.plan, "key": KEY, "resamples": 199}

    def fit(self, **options):
        return jc.fit(self.family, self.data, **options)

    def width(self, method, **options):
        return jc.interval(self.fit(), self.median, method=method, **options).width

    def posterior_means(self):
        def near(name, x):
            if name.endswith("share"):
                return jc.priors.Beta(2, 2)
            is_real = name.startswith("rate_")
            return (lambda b: -((b - x) ** 2) / 2) if is_real else jc.priors.Gamma(4, 4 / x)

        prior = {name: near(name, x) for name, x in self.life.params.items()}
        return jc.posterior(self.family, self.data, prior).mean(next(iter(prior)))

    def picture(self):
        ax = jc.plot.survival(self.fit())
        plt.close(ax.figure)
        return np.concatenate([line.get_ydata() for line in ax.lines])

    @property
    def criterion(self):
        return jc.criteria.D(self.life)


VERBS = {
    "`fit`": lambda x: x.fit().log_likelihood,
    "`fit` by spacings": lambda x: x.fit(method="spacings").log_likelihood,
    "`fit` by least squares": lambda x: x.fit(method="least-squares").log_likelihood,
    "`interval`": lambda x: x.width("log"),
    "`interval` by profile": lambda x: x.width("profile"),
    "`interval` by bootstrap": lambda x: x.width("percentile", **x.replay),
    "`posterior`": Asked.posterior_means,
    "`prediction_interval`, running test": lambda x: (
        jc.prediction_interval(x.fit(), key=KEY, resamples=199).width
    ),
    "`prediction_interval`, new units": lambda x: (
        jc.prediction_interval(x.fit(), future=2, at=x.at, method="plug-in").width
    ),
    "`compare`": lambda x: jc.compare(x.data, [x.family]).best.aic,
    "`goodness_of_fit`": lambda x: jc.goodness_of_fit(x.fit(), **x.replay).p_value,
    "`plot.survival`": Asked.picture,
    "`kaplan_meier`": lambda x: jc.kaplan_meier(x.data).survival,
    "`turnbull`": lambda x: jc.turnbull(x.data).survival,
    "`quantile_interval`": lambda x: jc.quantile_interval(x.data, 0.2, 0.8, plan=x.plan).upper,
    "`study`": lambda x: list(jc.study(KEY, x.life, x.plan, 20).bias.values()),
    "`monte_carlo`": lambda x: jc.monte_carlo(KEY, x.life, x.plan, 20).expected_time,
    "`expected_time`": lambda x: jc.expected_time(x.life, x.plan),
    "`fisher_information`": lambda x: jc.fisher_information(x.life, x.plan),
    "`optimal_scheme`": lambda x: jc.optimal_scheme(8, 4, x.criterion).value,
    "`optimal_rule`": lambda x: jc.optimal_rule(8, 4, x.criterion).value,
    "`optimal_plan`": lambda x: jc.optimal_plan(x.tuned, x.criterion, starts=1).value,
}

REASONS = "needs|cannot tell|reacts to|one population|no exact results|covariate"


def table():
    """Each cell of the manual's table, by column and verb."""
    text = (ROOT / "docs/compatibility.md").read_text()
    lines = re.search(r"^\| verb .*?\n\n", text, re.M | re.S)[0].strip().splitlines()
    head, _, *rows = ([cell.strip() for cell in line.strip("|").split("|")] for line in lines)
    return {(name, row[0]): row[i] for i, name in enumerate(head) if i for row in rows}


def test_the_table_has_every_verb_and_case():
    assert list(table()) == [(name, verb) for name in CASES for verb in VERBS]
    assert set(table().values()) == {"yes", "no", ""}


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize(("name", "verb"), [cell for cell, says in table().items() if says])
def test_a_yes_gives_numbers_and_a_no_is_refused(name, verb):
    asked = Asked(name)
    if table()[name, verb] == "yes":
        assert np.isfinite(np.asarray(VERBS[verb](asked), float)).all()
    else:
        with pytest.raises(ValueError, match=REASONS):
            VERBS[verb](asked)
