"""A loss that the user writes, and E-Bayes estimates over a range of priors."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import integrate, stats

import jaxcens as jc
from tests.support import FLUID, FLUID_PRIOR, KEY, close, more_cases

G, Beta, PriorRange = jc.priors.Gamma, jc.priors.Beta, jc.priors.PriorRange
TOTAL, PLAN, UNIT = float(FLUID.time_on_test), jc.TypeII(12, 8), jc.Exponential(1.0)
RATE = stats.gamma(10, scale=1 / (3 + TOTAL))


def linex(d, x):
    return jnp.expm1(7 * (d - x)) - 7 * (d - x)


def pinball(d, x):
    return jnp.maximum(0.1 * (x - d), 0.9 * (d - x))


def test_an_own_loss_agrees_with_the_named_one():
    belief = jc.posterior(jc.Exponential, FLUID, G(2, 3))
    close(belief.estimate(loss=linex), 10 / 7 * np.log1p(7 / (3 + TOTAL)), 1e-6)


@more_cases
def test_own_losses_with_a_kink_a_target_and_no_mean():
    belief = jc.posterior(jc.Exponential, FLUID, G(2, 3))
    close(belief.estimate(loss=pinball), RATE.ppf(0.1), 3e-4)
    close(belief.risk(loss=pinball), RATE.expect(lambda x: pinball(RATE.ppf(0.1), x), ub=1), 1e-5)
    for figure in (belief.estimate, belief.risk):
        close(figure(loss=linex, weight=0.3), figure(loss="linex", c=7.0, weight=0.3), 1e-5)
    for loss in (lambda d, x: (d - x**-11) ** 2, lambda d, x: d * x):
        with pytest.warns(UserWarning, match="own-loss estimate of rate could not be computed"):
            assert np.isnan(belief.estimate(loss=loss))


def test_bad_own_losses_are_refused():
    for loss, message in (
        (lambda d: d, "a function of an estimate and the truth"),
        (lambda d, x: np.abs(np.asarray(d - x)), "written in JAX"),
        (lambda d, x: jnp.array([d, x]), "one number"),
    ):
        with pytest.raises(ValueError, match=message):
            jc.Bayes(G(1, 1), loss)
    with pytest.raises(ValueError, match="named losses"):
        jc.Bayes(G(1, 1), linex, approximation="lindley")


@pytest.mark.slow
def test_an_own_loss_in_a_study(tmp_path):
    def methods(c):
        own = jc.Bayes(FLUID_PRIOR, lambda d, x: (d / x) ** c - c * jnp.log(d / x) - 1)
        return {"own": own, "named": jc.Bayes(FLUID_PRIOR, "entropy", 2.0)}

    life, options = jc.Weibull(1.5, 9.0), {"keep": True, "checkpoint": tmp_path / "a.npz"}
    grid = jc.study(KEY, life, PLAN, 30, estimators=methods(2.0), **options)
    for name in life.params:
        close(grid["own"].estimates[name], grid["named"].estimates[name], 5e-4)
    with pytest.raises(ValueError, match="another study"):
        jc.study(KEY, life, PLAN, 30, estimators=methods(2.0001), **options)


def e_bayes_rate(total, failures=8, c=4.0):
    """For a uniform on (0, 1), and b with the falling density 2 (c - b) / c ** 2 on (0, c)."""
    return (failures + 0.5) * 2 / c**2 * ((total + c) * np.log1p(c / total) - c)


FALLING = PriorRange(G, a=(0, 1), b=(0, 4, Beta(1, 2)))


def test_e_bayes_estimates_have_their_closed_form():
    result = jc.e_bayes(jc.Exponential, FLUID, FALLING)
    close(result.mean(), e_bayes_rate(TOTAL), 1e-10)
    risk = integrate.quad(lambda b: 8.5 / (b + TOTAL) ** 2 * (4 - b) / 8, 0, 4)[0]
    close(result.risk(), risk, 1e-10)
    with pytest.raises(ValueError, match="no one posterior"):
        result.draws(KEY)


@pytest.mark.slow
def test_e_bayes_is_the_average_over_posteriors_that_have_no_closed_form():
    def prior(b):
        return {"shape": jc.LogNormal(0.0, 0.5), "scale": G(2, b)}

    def figures(belief):
        reliability = belief.estimate(jc.Reliability(2.0), loss="linex")
        return np.array([reliability, *belief.interval("scale", method="hpd")])

    nodes, weights = np.polynomial.legendre.leggauss(7)
    each = [figures(jc.posterior(jc.Weibull, FLUID, prior(b))) for b in 0.2 + 0.1 * nodes]
    result = jc.e_bayes(jc.Weibull, FLUID, PriorRange(prior, b=(0.1, 0.3)))
    close(figures(result), weights @ each / 2, 1e-4)


@pytest.mark.slow
def test_e_bayes_in_a_study():
    methods = {"E": jc.Bayes(FALLING), "plain": jc.Bayes(G(1, 1))}
    of = {"mean": lambda life: 1 / life.rate}
    grid = jc.study(KEY, UNIT, PLAN, 10, estimators=methods, of=of, intervals="hpd", keep=True)
    tests = [jc.sample(jax.random.fold_in(KEY, i), UNIT, PLAN) for i in range(10)]
    totals = np.array([x.time_on_test for x in tests])
    close(grid["E"].estimates["rate"], e_bayes_rate(totals), 1e-7)
    close(grid["E"].estimates["mean"], (totals + 4 / 3) * np.log(8 / 7), 1e-5)


def test_bad_ranges_are_refused():
    for spans, message in (
        ({"a": (1, 1), "b": (0, 1)}, "a must be"),
        ({"a": (0, 1), "b": (0, np.inf)}, "b must be"),
        ({"a": (0, 1), "b": (0, 1, G(1, 1))}, "b must be"),
        ({"a": 2.0}, "a must be"),
        ({}, "a range for each"),
        ({"a": (0, 1), "b": (0, 1), "nodes": 100}, "at most 4,096"),
    ):
        with pytest.raises(ValueError, match=message):
            PriorRange(G, **spans)
    with pytest.raises(ValueError, match="use e_bayes"):
        jc.posterior(jc.Exponential, FLUID, FALLING)
    with pytest.raises(ValueError, match="use posterior"):
        jc.e_bayes(jc.Exponential, FLUID, G(1, 1))


@more_cases
def test_too_few_nodes_for_a_wide_range_give_no_estimate():
    wide = {"a": (0, 1), "b": (0, 1e4)}
    with pytest.warns(UserWarning, match="could not be computed accurately"):
        assert np.isnan(jc.e_bayes(jc.Exponential, FLUID, PriorRange(G, **wide)).mean())
    found = jc.e_bayes(jc.Exponential, FLUID, PriorRange(G, nodes=60, **wide)).mean()
    close(found, 8.5 / 1e4 * np.log1p(1e4 / TOTAL), 1e-6)
