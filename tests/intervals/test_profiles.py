"""Intervals where the likelihood has ridges, or the quantity lies far in a tail."""

import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxcens as jc
from experiments.stress.families import Lomax
from experiments.stress.model_trials import ModelCase, model_trial
from experiments.stress.trials import Case, profile_trial
from tests.support import FLUID, KEY, close, more_cases, padded, to_digits

SHARP = padded(jc.LifeTest([900, 950, 1000], [0, 0, 60]))
EARLY = padded(jc.LifeTest([14, 22, 27, 30], [0, 0, 0, 400], [1, 1, 1, 0]))
Z = stats.norm.ppf(0.975)


@pytest.mark.parametrize(
    ("data", "time", "upper"),
    [
        (SHARP, 1500, "0.755"),
        (SHARP, 1600, "0.674"),
        (SHARP, 1700, "0.582"),
        (EARLY, 1500, "0.926526"),
        (EARLY, 3650, "0.870704"),
    ],
)
def test_reliabilities_that_round_to_zero(data, time, upper):
    fit = jc.fit(jc.Weibull, data)
    for of in (jc.Reliability(time), lambda life: life.sf(time)):
        span = jc.interval(fit, of, method="profile")
        assert (span.lower, span.status) == (0, "found")
        to_digits(span.upper, upper)


def test_log_intervals_are_on_the_log_of_the_cumulative_hazard():
    fit = jc.fit(jc.Weibull, SHARP)
    shape, scale = fit.params.values()
    for time, plain in ((1000.0, False), (1700.0, True)):
        slopes = np.array([np.log(time / scale), -shape / scale])
        logs = shape * slopes[0] + np.array([Z, -Z]) * (slopes @ fit.covariance @ slopes) ** 0.5
        of = (lambda life, t=time: life.sf(t)) if plain else jc.Reliability(time)
        close([*jc.interval(fit, of)], np.exp(-np.exp(logs)))
    slopes = np.array([1 / shape + np.log(1700 / scale), -shape / scale])
    span = jc.interval(fit, jc.Hazard(1700.0))
    close(np.log(span.upper / span.estimate), Z * (slopes @ fit.covariance @ slopes) ** 0.5)


def test_a_function_that_has_rounded_says_so():
    fit = jc.fit(jc.Weibull, SHARP)
    with pytest.warns(UserWarning, match="rounded to 0"):
        span = jc.interval(fit, lambda life: life.sf(1700) / 2)
    assert span.status == "not_found"
    assert "rounded to 0" in span.summary()
    with pytest.warns(UserWarning, match="no width"):
        jc.interval(fit, jc.Reliability(1700), method="wald")


def test_a_certain_reliability():
    fit, plan = jc.fit(jc.Exponential, FLUID), jc.Progressive(FLUID.removed)
    for method in ("log", "bootstrap-t"):
        span = jc.interval(fit, lambda life: life.sf(0.0), method=method, plan=plan, key=KEY)
        assert [*span] == [1, 1]


@pytest.mark.slow
def test_a_far_lognormal_tail():
    fit = jc.fit(jc.LogNormal, jc.LifeTest([0.977, 1, 1.09], [1, 0, 0]))
    lower, upper = jc.interval(fit, lambda life: life.sf(5), method="profile")
    assert lower == 0
    to_digits(upper, "5.5e-35")


@pytest.mark.slow
def test_profiles_reach_the_limiting_families():
    data = jc.LifeTest([0.0339, 0.0428, 0.0473, 0.895, 1.1, 1.18, 2.85, 10.1], [8] + [0] * 7)
    fit = jc.fit(jc.ExponentiatedWeibull, padded(data))
    for p, ends in ((0.5, [0.136, 3.55]), (0.1, [0.00083, 0.283])):
        close([*jc.interval(fit, jc.Quantile(p), method="profile")], ends, 0.005)


@pytest.mark.slow
def test_an_end_that_cannot_be_found_is_nan():
    def cut_off(life):
        return jnp.where(life.rate < 1.2, 5 * life.rate, jnp.nan)

    fit = jc.fit(jc.Exponential, jc.LifeTest([0.5, 1.0, 1.5]))
    with pytest.warns(UserWarning, match="could not be followed"):
        span = jc.interval(fit, cut_off, method="profile")
    assert span.status == "upper_not_found"
    close(3 * (span.lower / 5 - 1 - np.log(span.lower / 5)), Z**2 / 2, 1e-6)
    with pytest.warns(UserWarning, match="profile gave no interval for cut"):
        study = jc.study(
            KEY,
            fit.distribution,
            jc.Complete(3),
            64,
            of={"cut": cut_off},
            intervals=["profile"],
            keep=True,
            chunk_size=64,
        )
    found = np.sum(study.estimates["rate"] * 2.5929 < 1.2)  # the upper end, for three failures
    assert study.missing["profile"] == {"rate": 0, "cut": 64 - found}


@pytest.mark.parametrize(
    "case",
    [
        Case("Weibull", 3, "heavy"),
        Case("Weibull", 8, "tiny"),
        Case("Gompertz", 3, "plain"),
        Case("Gompertz", 8, "wrong family"),
        Case("Gompertz", 25, "huge"),
        Case("Gompertz", 8, "outlier"),
        Case("Frechet", 3, "ties"),
    ],
    ids=str,
)
@pytest.mark.slow
def test_a_slice_of_the_stress_experiment(case):
    assert [x for x in profile_trial(case) if x.outcome != "right"] == []


@more_cases
def test_an_end_far_along_a_ridge_from_an_estimate_with_a_vast_error():
    # The right end is from Nelder-Mead on the profile, in NumPy.
    fit = jc.fit(jc.ExponentiatedWeibull, Case("ExponentiatedWeibull", 3, "plain", 1).data)
    close([*jc.interval(fit, "scale", method="profile")], [0, 7.477], 1e-3)


@pytest.mark.slow
def test_one_sided_bounds():
    fit, total = jc.fit(jc.Exponential, FLUID), float(FLUID.time_on_test)
    low, high = stats.gamma(8, scale=1 / total).ppf([0.1, 0.9])
    for options in ({"method": "exact"}, {"method": "hpd", "prior": jc.priors.Gamma(0, 0)}):
        close([*jc.interval(fit, "rate", level=0.9, side="lower", **options)], [low, np.inf])
        close([*jc.interval(fit, "rate", level=0.9, side="upper", **options)], [0, high])
    belief = jc.posterior(jc.Exponential, FLUID, jc.priors.Gamma(0, 0))
    close([*belief.interval(level=0.9, side="lower")], [low, np.inf])
    bound = jc.interval(fit, jc.Reliability(2.0), side="lower")
    close([*bound], [np.exp(-16 / total * np.exp(stats.norm.ppf(0.95) / 8**0.5)), 1])
    assert "lower bound" in bound.summary()
    wait = jc.prediction_interval(fit, method="plug-in", side="upper")
    close([wait.lower[0], wait.upper[0]], [7.35, 7.35 + stats.expon.ppf(0.95) * total / 40])
    close(
        jc.fit_removals(jc.LifeTest([1, 2, 3], [0, 0, 4])).interval(side="upper").upper,
        1 - np.exp(-stats.chi2.ppf(0.9, 1) / 16),
    )
    for options, cause in (
        ({"side": "left"}, "unknown side"),
        ({"side": "lower", "level": 0.3}, "0.5"),
    ):
        with pytest.raises(ValueError, match=cause):
            jc.interval(fit, "rate", **options)
    study = jc.study(
        KEY,
        jc.Exponential(1.0),
        jc.TypeII(6, 3),
        20_000,
        intervals=["exact"],
        level=0.8,
        side="upper",
    )
    assert abs(study.coverage["exact"]["rate"] - 0.8) < 0.01


def test_bounds_from_a_test_with_no_failures():
    data = jc.LifeTest([600, 900], [8, 5], [0, 0])
    fit = jc.fit(jc.Weibull, data, fixed={"shape": 2})
    assert fit.status == "no_failures"
    span = jc.interval(fit, "scale")
    assert (span.method, span.side, span.upper) == ("weibayes", "lower", np.inf)
    to_digits(span.lower, "1520.95")
    close([*jc.interval(fit, jc.Reliability(500), level=0.9)], [0.1 ** (500**2 / 6.93e6), 1])
    close([*jc.interval(jc.fit(jc.Exponential, data), "rate")], [0, -np.log(0.05) / 9300])
    with pytest.raises(ValueError, match="no upper bound"):
        jc.interval(fit, "scale", side="upper")
    with pytest.raises(ValueError, match="no one-sided bound on shape"):
        jc.interval(jc.fit(jc.Weibull, data, fixed={"scale": 700}), "shape")


@pytest.mark.slow
def test_predictions_allow_for_an_uncertain_shape():
    life, hits = jc.Gompertz(1.0, 1.0), []
    tests = np.sort(np.log1p(np.random.default_rng(0).exponential(size=(250, 9))))
    assert stats.kstest(tests.ravel(), life.to_scipy().cdf).pvalue > 0.01
    with pytest.warns(UserWarning, match="only approximate"):
        for times in tests:
            fit = jc.fit(jc.Gompertz, padded(jc.LifeTest(times[:5], [0, 0, 0, 0, 4])))
            if fit.converged:
                span = jc.prediction_interval(fit, key=KEY, resamples=199)
                hits.append((span.lower <= times[5:]) & (times[5:] <= span.upper))
    assert np.mean(hits, 0).min() > 0.91


@pytest.mark.slow
def test_a_second_arm_of_masked_causes():
    times = [0.48072, 2.1542, 17.451, 30.334, 70.639, 93.061, 103.6, 109.3, 46.496, 52.554, 151.17]
    causes = [None] * 3 + ["b", "a"] + [None] * 6
    data = jc.LifeTest(times, [0] * 8 + [1, 1, 5], [1] * 8 + [0] * 3, cause=causes)
    fit = jc.fit(jc.competing(a=jc.Weibull, b=jc.Weibull), data)
    to_digits(jc.interval(fit, "b_shape", method="profile").upper, "2.66")


@pytest.mark.slow
def test_a_second_arm_of_a_mixture():
    times = [2743.4, 5100.5, 5467.6, 5707.6, 5829.5, 6324.6, 6383.8, 6592.8, 6680.5, 7165.4]
    times += [7968.6, 8098.1, 8168, 9290.6, 9403.4, 9408.9, 9492.8, 10033, 10146, 11109, 11438]
    times += [12613, 18251, 40828, 48359, 82885, 85437, 93898, 4840.1, 80999]
    data = jc.LifeTest.from_events(times, [1] * 28 + [0] * 2)
    fit = jc.fit(jc.mixture(a=jc.Weibull, b=jc.Weibull), data)
    to_digits(jc.interval(fit, "b_shape", method="profile").upper, "6.43")


@pytest.mark.slow
def test_an_open_end_needs_a_witness():
    data = jc.LifeTest([463, 497, 561, 587, 632, 709, 858, 955], [1, 0, 0, 3, 2, 0, 2, 0])
    lower, upper = jc.interval(jc.fit(jc.BurrXII, data), "c", method="profile")
    to_digits(lower, "2.63")
    assert upper == np.inf


@pytest.mark.slow
def test_a_formula_that_cancels_is_no_witness():
    class Plain(jc.Lifetime):
        alpha: float = jc.positive()
        scale: float = jc.positive()

        def sf(self, t):
            return (1 + t / self.scale) ** -self.alpha  # which is 1 for a large scale

    data = jc.LifeTest([0.05, 0.2, 0.3, 0.7, 1.1, 2.0, 3.9, 9.0])
    plain, careful = (jc.fit(family, data) for family in (Plain, Lomax))
    assert str(plain.status) == "converged"
    for of in ("alpha", jc.Quantile(0.1), jc.Reliability(1.0)):
        close(*([*jc.interval(fit, of, method="profile")] for fit in (plain, careful)), 1e-3)


@pytest.mark.parametrize(
    "case",
    [
        ModelCase("step stress", 12, "inspected and late", 0),
        ModelCase("regression", 9, "inspected and late", 0),
    ],
    ids=str,
)
@pytest.mark.slow
def test_a_slice_of_the_stress_experiment_on_built_families(case):
    verdicts = model_trial(case)
    assert verdicts and [x for x in verdicts if x.outcome != "right"] == []
