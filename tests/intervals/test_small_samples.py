"""Intervals, regions and bands that cover what they say with few failures."""

import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import optimize, stats

import jaxcens as jc
from jaxcens.fitting.constrained import Constraint, fit_free_and_held
from tests.support import (
    FLUID,
    KEY,
    ROOT,
    WEIBULL,
    Chen,
    Lindley,
    close,
    lane,
    more_cases,
    samples,
    to_digits,
)

B10, SMALL = jc.Quantile(0.1), jc.Progressive("2, 0, 0, 0, 3")
DATA = {"fluid": FLUID, "pumps": jc.read(ROOT / "docs/pumps.csv")}
ASKED = {"fluid": {}, "pumps": {"level": 0.9, "side": "lower"}}
REFERENCE = {  # from 400,000 tests in NumPy, and good to about 1%
    ("fluid", jc.Weibull): {"calibrated": (0.0790, 2.318), "pivotal": (0.0778, 2.311)},
    ("fluid", jc.LogNormal): {"calibrated": (0.1170, 1.974), "pivotal": (0.1163, 1.975)},
    ("pumps", jc.Weibull): {"calibrated": (652, np.inf), "pivotal": (652, np.inf)},
    ("pumps", jc.LogNormal): {"calibrated": (601, np.inf), "pivotal": (597, np.inf)},
}
COMPLETE = jc.LifeTest([12.0, 17.0, 31.0, 44.0, 95.0])
LOGS = np.log(COMPLETE.times)


def within_tails(covered, level, count):
    close(covered, level, 0, 4 * (level * (1 - level) / count) ** 0.5)


@pytest.mark.parametrize("method", ["calibrated", "pivotal"])
def test_an_exponential_gets_its_chi_square_interval(method):
    ends = stats.chi2.ppf([0.1, 0.9], 16) / (2 * FLUID.time_on_test)
    span = jc.interval(jc.fit(jc.Exponential, FLUID), "rate", method=method, key=KEY, level=0.8)
    close(list(span), ends, 0.015)


@pytest.mark.slow
@pytest.mark.parametrize("method", ["calibrated", "pivotal"])
@pytest.mark.parametrize("case", REFERENCE, ids=lambda x: f"{x[0]} {x[1].__name__}")
def test_the_b10_life_has_its_reference_interval(case, method):
    fit, asked = jc.fit(case[1], DATA[case[0]]), ASKED[case[0]]
    span = jc.interval(fit, B10, method=method, key=KEY, resamples=99_999, **asked)
    close(list(span), REFERENCE[case][method], 0.03)
    assert span.caution is None and "fixed scheme" in span.note


@pytest.mark.slow
@pytest.mark.parametrize("method", ["calibrated", "pivotal"])
def test_a_complete_lognormal_sample_gets_students_and_the_noncentral_intervals(method):
    fit, error = jc.fit(jc.LogNormal, COMPLETE), LOGS.std(ddof=1) / 5**0.5
    asked = {"method": method, "key": KEY, "resamples": 199_999, "level": 0.9}
    close(list(jc.interval(fit, "mu", **asked)), stats.t.interval(0.9, 4, LOGS.mean(), error), 3e-3)
    spread = (5 * LOGS.var() / stats.chi2.isf([0.05, 0.95], 4)) ** 0.5
    close(list(jc.interval(fit, "sigma", **asked)), spread, 0.01)
    seen = (LOGS.mean() - np.log(10)) / error
    shifts = [
        optimize.brentq(lambda x, p=p: stats.nct.sf(seen, 4, x) - p, -5, 12) for p in (0.05, 0.95)
    ]
    span = jc.interval(fit, jc.Reliability(10.0), **asked)
    close(stats.norm.ppf(list(span)), np.array(shifts) / 5**0.5, 0, 0.015)
    assert span.caution is None


@pytest.mark.slow
@pytest.mark.parametrize("times", [[3.0, 7.0], [-40.0, 5.0, 11.0]], ids=len)
def test_two_or_three_normal_failures_get_students_interval(times):
    fit = jc.fit(jc.Normal, jc.LifeTest(times, signed=True))
    span = jc.interval(fit, "mu", method="pivotal", key=KEY, resamples=199_999, level=0.8)
    ends = stats.t.interval(0.8, len(times) - 1, np.mean(times), stats.sem(times))
    close(list(span), ends, 0, 0.01 * (ends[1] - ends[0]))
    assert span.caution is None


@pytest.mark.slow
def test_two_weibull_failures_have_a_pivot_for_a_quantile():
    fit = jc.fit(jc.Weibull, jc.LifeTest([3.0, 7.0], removed=[0, 8]))
    asked = {"key": KEY, "resamples": 99_999, "level": 0.8}
    span = jc.interval(fit, B10, method="pivotal", **asked)
    close(
        np.log(list(span)),
        np.log(list(jc.interval(fit, B10, method="calibrated", **asked))),
        0,
        0.1,
    )
    assert span.caution is None


@pytest.mark.slow
def test_an_end_can_lie_past_the_estimate():
    """With so few failures, sigma is underestimated in well over half of all tests."""
    fit = jc.fit(jc.LogNormal, COMPLETE)
    span = jc.interval(fit, "sigma", method="calibrated", key=KEY, level=0.6, side="lower")
    close(span.lower, (5 * LOGS.var() / stats.chi2.ppf(0.6, 4)) ** 0.5, 0.01)
    assert span.lower > span.estimate


@pytest.mark.slow
@pytest.mark.parametrize("method", ["calibrated", "pivotal"])
def test_a_regression_on_continuous_covariates_gets_students_interval(method):
    rng = np.random.default_rng(0)
    x = rng.uniform(300, 400, 40)
    y = 9 - 0.01 * x + 0.3 * rng.normal(size=40)
    fit = jc.fit(jc.regression(jc.LogNormal, mu="x"), jc.LifeTest(np.exp(y), covariates={"x": x}))
    line, span = stats.linregress(x, y), jc.interval(fit, fit.free[1], method=method, key=KEY)
    close(list(span), stats.t.interval(0.95, 38, line.slope, line.stderr), 0, 0.07 * line.stderr)
    assert span.caution is None


@pytest.mark.slow
def test_groups_of_exponentials_get_the_f_interval_for_their_ratio():
    data = jc.LifeTest([1, 2, 4, 3, 9], [1, 0, 2, 0, 3], covariates={"group": list("aaabb")})
    fit = jc.fit(jc.groups(a=jc.Exponential, b=jc.Exponential), data)

    def ratio(life):
        return life.part("a").rate / life.part("b").rate

    span = jc.interval(fit, ratio, method="pivotal", key=KEY, resamples=199_999)
    close(list(span), (3 / 16) / (2 / 39) * stats.f.ppf([0.025, 0.975], 6, 4), 0.02)
    assert span.caution is None


@more_cases
def test_a_quantity_with_no_pivot_is_cautioned_and_a_model_with_none_refused():
    fit = jc.fit(jc.Weibull, FLUID)
    with pytest.warns(UserWarning, match="no pivot of its own"):
        jc.interval(fit, lambda life: life.mean(), method="pivotal", key=KEY)
    with pytest.raises(ValueError, match="location-scale in log time"):
        jc.interval(jc.fit(jc.Gamma, FLUID), B10, method="pivotal", key=KEY, resamples=99)
    with pytest.raises(ValueError, match="Adaptive is not"):
        jc.interval(fit, B10, method="pivotal", key=KEY, plan=jc.Adaptive(FLUID.removed, 9.0))


@pytest.mark.slow
def test_the_two_parameter_exponential_is_exact_even_with_a_threshold_of_zero():
    life, of = jc.shifted(jc.Exponential)(2.0, 1e-9), {"B10": B10, "R": jc.Reliability(0.05)}
    for side in ("lower", "upper"):
        asked = {"intervals": ["pivotal"], "side": side, "level": 0.9, "resamples": 199}
        covered = jc.study(KEY, life, SMALL, 4000, of=of, **asked).coverage["pivotal"]
        within_tails([covered[name] for name in ("rate", "B10", "R")], 0.9, 4000)


def test_the_chi_square_bound_of_a_time_limited_test():
    fit = jc.fit(jc.Exponential, jc.LifeTest([400, 750, 1000], [0, 0, 18], [1, 1, 0]))
    bound = jc.interval(fit, lambda x: x.mean(), method="chi-square", level=0.9, side="lower")
    to_digits(bound.lower, "3598.05")
    ends = stats.chi2.ppf([0.025, 0.975], [4, 6]) / (2 * 19_150)
    close(list(jc.interval(fit, "rate", method="chi-square")), ends)


@pytest.mark.slow
def test_bca_is_all_but_exact_for_an_exponential():
    """Efron's own example: with both corrections, the ends are those of the chi-square pivot."""
    fit = jc.fit(jc.Exponential, FLUID)
    span = jc.interval(fit, "rate", method="bca", key=KEY, level=0.9, resamples=199_999)
    close(list(span), list(jc.interval(fit, "rate", method="exact", level=0.9)), 0.015)


@more_cases
@pytest.mark.parametrize("life", [jc.Gamma(2.0, 0.5), Chen(0.3, 0.8)], ids=repr)
def test_fits_with_a_hazard_held_agree_with_scipy(life):
    tests, family = samples(life, SMALL, 8), type(life)
    model = jc.fit(family, lane(tests, 0)).model
    point = model.coordinates(life.params)
    with jax.numpy_rank_promotion("allow"):
        held = Constraint.through(lambda x: jnp.log(x.hazard(1.0)), model, point)
        found = jax.jit(lambda x: fit_free_and_held(model, x, life, held, jnp.int32(8))[1])(tests)
    loss = jax.jit(lambda u, test: -jc.log_likelihood(model.life(u), test))
    rule = {"type": "eq", "fun": jax.jit(lambda u: held.function(model.life(u)) - held.goal)}
    for i in range(8):
        best = optimize.minimize(
            loss, point, (lane(tests, i),), "SLSQP", constraints=rule, tol=1e-12
        )
        close(found[i], best.fun, 1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("side", ["lower", "upper"])
def test_a_study_finds_each_tail_exact_with_three_failures(side):
    of, methods = {"B10": B10, "R": jc.Reliability(1.0)}, ["calibrated", "pivotal", "profile"]
    asked = {"of": of, "intervals": methods, "side": side, "level": 0.9, "resamples": 49}
    result = jc.study(KEY, WEIBULL, jc.Progressive("2, 0, 5"), 8000, **asked)
    for method in methods[:2]:
        within_tails(list(result.coverage[method].values()), 0.9, 7400)  # with the table's error
        assert not any(result.missing[method].values())
    assert abs(result.coverage["profile"]["shape"] - 0.9) > 0.05


@pytest.mark.slow
def test_a_studys_table_gives_each_replication_its_own_interval():
    of, asked = jc.Reliability(1.0), {"level": 0.9, "resamples": 99_999}
    result = jc.study(KEY, WEIBULL, SMALL, 3, of={"R": of}, intervals=["calibrated"], level=0.9)
    fits = [
        jc.fit(jc.Weibull, jc.sample(jax.random.fold_in(KEY, i), WEIBULL, SMALL)) for i in range(3)
    ]
    widths = [jc.interval(fit, of, method="calibrated", key=KEY, **asked).width for fit in fits]
    close(result.width["calibrated"]["R"], np.mean(widths), 0.02)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("life", "plan"),
    [(jc.Weibull(1.5, 2.0), jc.Adaptive("2*5", 0.9)), (Lindley(1.0), jc.TypeI(12, 1.5))],
    ids=["adaptive", "own family"],
)
def test_a_study_with_no_pivot_comes_near_its_level(life, plan):
    asked = {"intervals": ["calibrated"], "side": "lower", "level": 0.9, "resamples": 49}
    covered = jc.study(KEY, life, plan, 3000, of={"B10": B10}, **asked).coverage["calibrated"]
    within_tails(list(covered.values()), 0.9, 3000)


@more_cases
def test_it_is_the_same_under_jit():
    def ends(data):
        asked = {"plan": jc.Progressive(FLUID.removed), "key": KEY, "resamples": 999}
        return list(jc.interval(jc.fit(jc.Weibull, data), B10, method="calibrated", **asked))

    close(jax.jit(ends)(FLUID), ends(FLUID), 1e-5)


@more_cases
def test_a_calibration_that_may_be_out_says_why():
    asked = {"method": "calibrated", "key": KEY}
    with pytest.warns(UserWarning, match="With 3 failures, its level depends"):
        jc.interval(
            jc.fit(jc.Gamma, jc.LifeTest([1, 2, 4], [0, 0, 5])), B10, resamples=199, **asked
        )
    with pytest.warns(UserWarning, match="With 2 failures, its level depends"):
        jc.interval(jc.fit(jc.Weibull, jc.LifeTest([1, 2], [0, 5])), jc.Reliability(1.5), **asked)
    with pytest.warns(UserWarning, match="too few to reach that level"):
        jc.interval(jc.fit(jc.Weibull, FLUID), "shape", resamples=199, level=0.999, **asked)
    scarce = jc.fit(jc.Exponential, jc.LifeTest([400, 750, 1000], [0, 0, 18], [1, 1, 0]))
    with pytest.warns(UserWarning, match="could not be fitted"):
        jc.interval(scarce, "rate", **asked)


def test_a_large_sample_interval_from_few_failures_names_a_better_method():
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        span = jc.interval(jc.fit(jc.Weibull, FLUID), B10)
    assert span.method == "log" and "8 failures" in span.caution and "'calibrated'" in str(span)
    assert jc.interval(jc.fit(jc.Weibull, jc.datasets.aarset_devices()), B10).caution is None


@pytest.mark.slow
def test_a_regions_threshold_is_that_of_the_normal_sample():
    """There the deviance is w + z - n - n log(w / n), for independent chi-square w and z."""
    w, z = np.random.default_rng(0).chisquare([4, 1], (10**6, 2)).T
    joint = jc.region(jc.fit(jc.LogNormal, COMPLETE), "mu", "sigma", key=KEY, resamples=199_999)
    close(joint.threshold, np.quantile(w + z - 5 - 5 * np.log(w / 5), 0.95), 0.012)
    gain = stats.norm.logpdf(LOGS, LOGS.mean(), LOGS.std()) - stats.norm.logpdf(LOGS, 3, 2)
    close(joint.deviance(jc.LogNormal(3.0, 2.0)), 2 * gain.sum())
    assert joint.contains({"mu": [3.4, 9, 3.4], "sigma": [1, 1, -1]}).tolist() == [
        True,
        False,
        False,
    ]
    assert "joint region for mu and sigma" in str(joint) and jc.plot.region(joint).collections


@more_cases
def test_a_region_profiles_out_the_other_parameters():
    data = jc.datasets.motor_insulation()
    fit = jc.fit(family := jc.regression(jc.Weibull, scale="arrhenius(temp)"), data)
    names = fit.free[0], fit.free[2]
    joint = jc.region(fit, *names, key=KEY, resamples=1999)
    values = {name: 0.9 * fit.params[name] for name in names}
    fall = fit.log_likelihood - jc.fit(family, data, fixed=values).log_likelihood
    close(joint.deviance(values), 2 * fall, 1e-6)
    assert 5.5 < joint.threshold < 8


@pytest.mark.slow
def test_a_band_holds_the_whole_curve_as_often_as_it_says():
    times, tests = np.geomspace(0.1, 5, 6), samples(WEIBULL, SMALL, 300)
    truth, held = WEIBULL.sf(times), []
    for i in range(300):
        fit = jc.fit(jc.Weibull, lane(jax.device_get(tests), i))
        lower, upper = jc.band(fit, times, key=jax.random.key(i), level=0.8, resamples=99)
        held.append(np.all((lower <= truth) & (truth <= upper)))
    within_tails(np.mean(held), 0.8, 300)
