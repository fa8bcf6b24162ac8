"""Ramps, steps that change more than the scale, and systems of several parts."""

import jax
import numpy as np
import pytest
from scipy import integrate, stats

import jaxcens as jc
from jaxcens.cli.building import setting
from tests.support import KEY, close, more_cases, samples, within_error

POWER = jc.regression(jc.Weibull, scale="log(kv)")
TIMES = np.array([1e-3, 0.5, 3.0, 9.0, 20.0])


def ramped_weibull(shape, intercept, slope, rate):
    """From 0 under an inverse power law, the exposure is a power of the time."""
    power = 1 - slope
    return jc.Weibull(shape * power, (power * np.exp(intercept) * rate**slope) ** (1 / power))


@pytest.mark.parametrize("values", [(1.5, 9.0, -3.0), (0.7, 60.0, -20.0), (2.0, 1.0, -0.3)])
def test_a_ramp_from_0_under_an_inverse_power_law_is_a_weibull(values):
    life, known = POWER(*values).at(kv=jc.Ramp(0, 2)), ramped_weibull(*values, 2)
    close(life.cumulative_hazard(TIMES), known.cumulative_hazard(TIMES))
    close(life.hazard(TIMES), known.hazard(TIMES))
    close(life.ppf([1e-12, 0.3, 0.999]), known.ppf([1e-12, 0.3, 0.999]))


@more_cases
def test_a_ramp_of_temperature_beside_other_covariates():
    family = jc.regression(jc.LogNormal, mu="arrhenius(temp) + category(make, a, b) + load")
    life = family(-20.0, 0.8, 0.4, -0.1, 0.7).at(temp=jc.Ramp(40, 10), make="b", load=2.0)

    def pace(t):
        return np.exp(20 - 0.8 * 11604.518 / (313.15 + 10 * t) - 0.4 + 0.2)

    exposures = [integrate.quad(pace, 0, t, epsrel=1e-12, epsabs=0)[0] for t in TIMES]
    close(life.logcdf(TIMES), stats.lognorm(0.7).logcdf(exposures), 1e-6)


@more_cases
def test_ramps_in_arms_have_the_closed_forms_time_information_and_fit():
    life, plan, rates = POWER(1.5, 9.0, -3.0), jc.TypeII(20, 15), (0.5, 4.0)
    arms = jc.Arms([(plan, {"kv": jc.Ramp(0, rate)}) for rate in rates])
    knowns = [ramped_weibull(1.5, 9.0, -3.0, rate) for rate in rates]
    one = jc.Arms(arms.arms[:1])
    close(jc.expected_time(life, one), jc.expected_time(knowns[0], plan), 1e-8)

    def carried(rate):
        def params(x):
            power = 1 - x[2]
            return jax.numpy.array(
                [x[0] * power, (power * jax.numpy.exp(x[1]) * rate ** x[2]) ** (1 / power)]
            )

        slopes = jax.jacfwd(params)(np.array([1.5, 9.0, -3.0]))
        return slopes.T @ jc.fisher_information(knowns[rates.index(rate)], plan) @ slopes

    close(jc.fisher_information(life, arms), sum(map(carried, rates)), 1e-7)
    data = jc.sample(KEY, life, arms)
    fit, by_rate = jc.fit(POWER, data), {"rate": np.asarray(data.covariates["kv"].rate)}
    plain = jc.LifeTest(data.times, data.removed, data.failed, covariates=by_rate)
    close(
        fit.log_likelihood,
        jc.fit(jc.regression(jc.Weibull, scale="log(rate)"), plain).log_likelihood,
    )


@pytest.mark.slow
def test_a_ramps_rate_is_tuned():
    life = jc.regression(jc.Exponential, rate="log(kv)")(-6.0, 2.0)
    criterion = jc.criteria.QuantileVariance(life, 0.1, at={"kv": 1.0})

    def plan(rate):
        return jc.Arms([(jc.TypeI(20, 10.0), {"kv": jc.Ramp(0, rate)})])

    design = jc.optimal_plan(plan(1.0), criterion, starts=1)
    best = float(design.plan.arms[0][1]["kv"].rate)
    close(design.value, criterion(plan(best)), 1e-6)
    assert design.value < min(criterion(plan(best * x)) for x in (0.9, 1.1))


SHAPES = jc.regression(jc.Weibull, shape="x", scale="x")(0.2, 0.5, 1.0, -0.6)
STEPS = jc.Steps([0, 1, 0.5], changes=[1.0, 1.6])


def test_steps_that_change_the_shape_follow_nelsons_rule():
    a, b, c = (SHAPES.at(x=x).to_scipy() for x in (0, 1, 0.5))
    second = b.ppf(a.cdf(1.0))
    third = c.ppf(b.cdf(second + 0.6))
    life, times = SHAPES.at(x=STEPS), np.array([0.5, 1.0, 1.3, 2.5])
    pairs = (a, 0.5), (a, 1.0), (b, second + 0.3), (c, third + 0.9)
    close(life.cdf(times), [own.cdf(age) for own, age in pairs])
    close(life.pdf(times), [own.pdf(age) for own, age in pairs])
    close(life.ppf(life.cdf(times)), times)


@more_cases
def test_the_information_under_such_steps_is_the_variance_of_the_score():
    plan = jc.Arms([(jc.TypeI(15, 2.5), {"x": STEPS}), (jc.TypeI(15, 2.5), {"x": 1.0})])
    scores = np.asarray(
        jax.jit(jax.vmap(lambda x: jc.score(SHAPES, x)))(samples(SHAPES, plan, 8000))
    )
    within_error(scores[:, :, None] * scores[:, None], jc.fisher_information(SHAPES, plan))


def test_what_a_ramp_cannot_do_is_refused():
    assert setting("--steps", ["kv=0 rising 2"]) == {"kv": jc.Ramp(0, 2)}
    with pytest.raises(ValueError, match="only the time scale"):
        SHAPES.at(x=jc.Ramp(0, 1))
    with pytest.raises(ValueError, match="rate must be"):
        jc.Ramp(0, -1)
    with pytest.raises(ValueError, match="Steps in one arm"):
        jc.Arms([(jc.Complete(3), {"x": x}) for x in (STEPS, jc.Ramp(0, 1))])


@pytest.mark.parametrize(("need", "of"), [(3, 5), pytest.param(300, 1000, marks=more_cases)])
def test_a_system_of_several_parts(need, of):
    """Bhattacharyya and Johnson's product for exponential strengths and stress."""
    ranks = np.arange(need, of + 1)
    for ratio in (0.01, 3.0):
        found = jc.stress_strength(jc.Exponential(1.0), jc.Exponential(ratio), need=need, of=of)
        close(found, 1 - np.prod(ranks / (ranks + ratio)), 1e-8)
