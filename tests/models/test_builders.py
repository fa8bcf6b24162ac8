"""What each builder returns, its limiting cases, and what it refuses."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import integrate, optimize, stats

import jaxcens as jc
from tests.support import FLUID, KEY, SAMPLES, WEIBULL, MyWeibull, close

W, E = jc.Weibull, jc.Exponential
MOTORS = jc.datasets.motor_insulation()
Motor = jc.regression(W, scale="arrhenius(temp)")


def names(family):
    return " ".join(family.__annotations__)


def motors_with(**covariates):
    return jc.LifeTest(MOTORS.times, MOTORS.removed, MOTORS.failed, covariates=covariates)


def test_parameters_are_flat_and_equal_arguments_give_one_class():
    assert names(jc.competing(seal=W, shaft=W, shared="shape")) == "shape seal_scale shaft_scale"
    assert names(jc.groups(old=W, new=W, shared="shape", by="x")) == "shape old_scale new_scale"
    assert names(jc.mixture(a=E, b=E)) == "a_rate b_rate a_share"
    assert names(jc.limited(jc.shifted(E))) == "rate threshold fraction"
    two = jc.regression(W, scale="arrhenius(temp) + log(voltage)")
    assert names(two) == "shape scale_intercept scale_temp scale_voltage"
    assert two is jc.regression(W, scale="arrhenius( temp )+log(voltage)")
    nested = jc.competing(a=Motor, b=jc.shifted(E))(3.0, -13.0, 0.8, 0.1, 2.0)
    assert pickle.loads(pickle.dumps(nested)) == nested


def test_limits_give_the_plain_family():
    expected = jc.log_likelihood(WEIBULL, FLUID)
    covariates = {"group": ["a"] * 8, "load": jc.Steps([2, 2], [1.0])}
    data = jc.LifeTest(FLUID.times, FLUID.removed, cause=["a"] * 8, covariates=covariates)
    loaded = jc.regression(W, scale="log(load)")(1.5, 0.0, 1.0)
    alone = [build(a=W)(1.5, 2.0) for build in (jc.competing, jc.groups, jc.mixture)]
    for life in (*alone, jc.limited(W)(1.5, 2.0, 1.0), jc.shifted(W)(1.5, 2.0, 0.0), loaded):
        close(jc.log_likelihood(life, data), expected, 1e-13)
    assert jc.regression(W) is W
    plan = jc.Progressive("1*5")
    steps = jc.Arms([(plan, {"load": covariates["load"]})])
    close(jc.expected_time(loaded, steps), jc.expected_time(WEIBULL, plan))


@pytest.mark.parametrize("scale", [1e-9, 1e9])
def test_no_centring_or_units_are_needed(scale):
    x = 11604.518 / (np.asarray(MOTORS.covariates["temp"]) + 273.15)
    fit = jc.fit(jc.regression(MyWeibull, scale="x"), motors_with(x=scale * (x + 1e4)))
    found = [fit.log_likelihood, scale * fit.params["scale_x"], scale * fit.stderr["scale_x"]]
    close(found, [-146.2543, 0.83793907, 0.059997844], 1e-7)


def test_a_term_can_be_a_function_and_text_is_never_run():
    family = jc.regression(W, scale={"heat": lambda temp: 11604.518 / (temp + 273.15)})
    close(jc.log_likelihood(family(3.0727225, -13.353003, 0.83793907), MOTORS), -146.2543, 1e-7)
    for text in ("__import__('os').getcwd()", "temp * 2", "exp(temp)"):
        with pytest.raises(ValueError, match="cannot read the term"):
            jc.regression(W, scale=text)


def test_covariates_that_cannot_be_used_are_named():
    temp = np.asarray(MOTORS.covariates["temp"])
    family = jc.regression(W, scale="temp + x")
    for covariates, message in (
        ({}, "covariate x, which is missing: there are only temp"),
        ({"x": 0 * temp + 3}, "term x is constant"),
        ({"x": 1.8 * temp + 32}, "term x is collinear with temp"),
        ({"x": np.where(temp > 200, np.nan, temp**2)}, "covariate x is missing in the row"),
    ):
        with pytest.raises(ValueError, match=message):
            jc.fit(family, motors_with(temp=temp, **covariates))
    with pytest.raises(ValueError, match="past the limit of 60"):
        jc.fit(
            jc.regression(W, scale="category(x)", shape="category(x)"),
            jc.LifeTest(range(1, 41), covariates={"x": range(40)}),
        )
    with pytest.raises(ValueError, match=r"depends on temp: use life\.at"):
        jc.sample(KEY, Motor(3.0, -13.0, 0.8), jc.Complete(5))


def test_a_cell_with_no_failure_has_no_maximum():
    fit = jc.fit(jc.regression(E, rate="category(temp, 170, 150, 190, 220)"), MOTORS)
    assert fit.status == "no_maximum" and "temp = '150' had no failure" in str(fit.status)
    fit = jc.fit(jc.competing(M1=E, M2=E, rust=E), jc.datasets.shock_absorbers())
    assert fit.status == "no_maximum" and "cause 'rust' had no failure" in str(fit.status)
    assert np.isnan(fit.params["M1_rate"])


def test_a_step_from_0_to_1_is_a_partially_accelerated_test():
    tampered = jc.regression(W, scale="hot")(1.5, np.log(2.0), -np.log(3.0))
    close(tampered.at(hot=jc.Steps([0, 1], [1.0])).sf([0.5, 1.5]), WEIBULL.sf([0.5, 2.5]))


def test_masked_causes_count_in_proportion():
    data = jc.LifeTest([1, 2, 3, 4, 5], [0, 0, 0, 0, 2], cause=["a", "b", None, "a", None])
    close(jax.tree.leaves(jc.fit(jc.competing(a=E, b=E), data).params), np.array([2, 1]) / 15)


@pytest.mark.slow
def test_stress_strength():
    strength, stress = jc.LogNormal(3.0, 0.1), jc.LogNormal(1.0, 0.2)
    close(jc.stress_strength(stress, strength), stats.norm.sf(2 / np.hypot(0.1, 0.2)), 1e-8)
    expected = integrate.quad(lambda t: WEIBULL.to_scipy().sf(t) * stats.gamma.pdf(t, 3), 0, 60)[0]
    close(jc.stress_strength(WEIBULL, jc.Gamma(3.0, 1.0)), expected)
    data = jc.LifeTest([1, 2, 4, 1, 8], covariates={"group": list("aaabb")})
    fit = jc.fit(jc.groups(a=E, b=E), data)
    span = jc.interval(fit, lambda life: jc.stress_strength(life.part("b"), life.part("a")))
    logits = np.log(27 / 14) + stats.norm.ppf([0.025, 0.975]) * np.sqrt(1 / 3 + 1 / 2)
    close([span.lower, span.upper], 1 / (1 + np.exp(-logits)), 1e-8)


def test_the_two_parameter_exponential():
    data, family = jc.LifeTest([10, 11, 13, 18], [1, 0, 0, 1]), jc.shifted(E)
    fit = jc.fit(family, data)
    close([*fit.params.values(), fit.log_likelihood], [0.2, 10, 4 * np.log(0.2) - 4], 1e-12)
    assert fit.converged and np.isnan(fit.stderr["threshold"])
    span = jc.interval(fit, "threshold", method="exact")
    close([span.lower, span.upper], 10 - stats.f.ppf([0.975, 0.025], 2, 6) * 20 / (6 * 3))
    with pytest.raises(ValueError, match="not regular"):
        jc.fisher_information(fit.distribution, jc.Complete(5))


@pytest.mark.slow
def test_a_weibull_threshold_with_no_interior_maximum_points_to_spacings():
    family = jc.shifted(W)
    data = jc.sample(KEY, family(0.7, 1.0, 5.0), jc.Complete(30))
    status = jc.fit(family, data).status
    assert status == "no_maximum" and "spacings" in str(status)

    def loss(x):
        chances = stats.weibull_min.cdf(np.asarray(data.times), x[0], x[2], x[1])
        return -np.log(np.diff(np.r_[0, chances, 1]) + 1e-300).sum()

    best = optimize.minimize(loss, [0.7, 1, 5], method="Nelder-Mead", tol=1e-10).x
    close(list(jc.fit(family, data, method="spacings").params.values()), best, 1e-6)


@pytest.mark.slow
def test_a_mixture_finds_the_best_proper_maximum_with_its_parts_in_order():
    family, data = jc.mixture(weak=W, strong=W), jc.datasets.aarset_devices()
    times = np.repeat(np.asarray(data.times), np.asarray(data.failed))

    def loss(u):
        (a, b, c, d), w = np.exp(u[:4]), 1 / (1 + np.exp(-u[4]))
        pdf = stats.weibull_min.pdf
        return -np.log(w * pdf(times, a, 0, b) + (1 - w) * pdf(times, c, 0, d) + 1e-300).sum()

    starts = [np.log([1, 30, shape, scale, 2]) for shape in (3, 10, 60) for scale in (60, 80, 85)]
    with np.errstate(all="ignore"):
        best = np.nanmin([optimize.minimize(loss, start).fun for start in starts])
    fit = jc.fit(family, data)
    close(fit.log_likelihood, -best, 1e-8)
    swapped = jc.fit(family, data, start=family(70.0, 85.0, 0.8, 30.0, 0.3))
    close(jax.tree.leaves(swapped.params), jax.tree.leaves(fit.params), 1e-6)
    assert fit.params["weak_scale"] < fit.params["strong_scale"]
    spike = jc.fit(family, jc.LifeTest([1.0, 2.0, 3.0, 50.0]))
    assert spike.status == "no_maximum" and jnp.isnan(spike.params["weak_share"])


def test_an_empty_row_brings_no_level():
    times, failed = [1, 2, 3, 5, 4], [1, 1, 1, 1, 0]
    for term, column in (("g", ["a", "b", "a", "b", "c"]), ("category(g)", [1, 2, 1, 2, 3])):
        data = jc.LifeTest(times, failed=failed, covariates={"g": column})
        close(
            list(jc.fit(jc.regression(E, rate=term), data).params.values()), np.log([2 / 4, 4 / 7])
        )


@pytest.mark.slow
def test_a_threshold_that_would_be_negative_is_said_to_be():
    left = jc.LifeTest.from_intervals([0, 1, 2, 4, 9], [1, 2, 4, 9, np.inf], [9, 2, 3, 4, 3])
    for family, data in ((W, jc.read(SAMPLES / "negative_threshold.csv")), (E, left)):
        status = jc.fit(jc.shifted(family), data).status
        assert status == "no_maximum" and "best threshold is at or below 0" in str(status)
        held = jc.fit(jc.shifted(family), data, fixed={"threshold": 0})
        close(held.log_likelihood, jc.fit(family, data).log_likelihood)
