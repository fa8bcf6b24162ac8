"""Posteriors with far modes and long ridges, and expectations at the edge of existing."""

import jax
import numpy as np
import pytest
from scipy import special, stats

import jaxcens as jc
from experiments.stress.model_trials import ModelCase
from experiments.stress.posterior_trials import built_posterior_trial, posterior_trial
from experiments.stress.trials import Case
from tests.support import FLUID, close, padded, to_digits

G = jc.priors.Gamma
VAGUE = G(0.001, 0.001)
TOTAL = float(FLUID.time_on_test)


@pytest.mark.slow
def test_a_second_mode_at_the_priors_bulk():
    data = padded(jc.LifeTest([96, 97.5, 98.7, 99.6, 100.4, 101.1, 101.9, 103]))
    belief = jc.posterior(jc.Weibull, data, {"shape": VAGUE, "scale": jc.LogNormal(0, 0.5)})
    span = belief.interval("scale")
    for value, printed in zip((span.estimate, *span), ("10.3", "0.59", "101.2"), strict=True):
        to_digits(value, printed)
    assert belief.error < 1e-4


@pytest.mark.slow
def test_mass_beyond_the_range_of_floats():
    belief = jc.posterior(
        jc.Gompertz, padded(jc.LifeTest(FLUID.times)), {"shape": VAGUE, "rate": VAGUE}
    )
    to_digits(belief.mean("shape"), "3.81e-4")


@pytest.mark.slow
@pytest.mark.parametrize(
    ("case", "prior"),
    [
        (Case("Weibull", 3, "heavy"), "conflicting"),
        (Case("Gompertz", 8, "tiny"), "vague"),
        (Case("Gompertz", 8, "ties"), "conflicting"),
        (Case("Gompertz", 8, "plain"), "vague"),
        (Case("Dagum", 25, "wrong family", 5), "vague"),
        (Case("Dagum", 3, "tiny", 6), "vague"),
    ],
    ids=str,
)
def test_a_slice_of_the_stress_experiment(case, prior):
    alone, in_a_study = posterior_trial(case, prior)
    assert alone.outcome == "right"
    assert in_a_study.outcome != "wrong"


@pytest.mark.slow
def test_a_built_family_of_the_stress_experiment():
    """Under the vague prior an end never settles, and a study has no cubature to turn to."""
    case = ModelCase("limited", 15, "right-censored")
    assert [x.outcome for x in built_posterior_trial(case, "moderate")] == ["right", "right"]
    alone, in_a_study = built_posterior_trial(case, "vague")
    assert alone.outcome == "right"
    assert in_a_study.outcome != "wrong"


@pytest.mark.slow
def test_losses_for_a_reliability_that_underflows():
    prior = {"shape": G(2, 1), "scale": jc.LogNormal(2.0, 1.0)}
    belief = jc.posterior(jc.Weibull, padded(FLUID), prior)
    k, s = np.meshgrid(np.linspace(0.02, 5, 600), np.exp(np.linspace(-3, 9, 600)))
    life, t = stats.weibull_min(k[..., None], scale=s[..., None]), np.asarray(FLUID.times)
    logs = life.logpdf(t).sum(-1) + life.logsf(t) @ np.asarray(FLUID.removed)
    logs += np.log(k) - k - (np.log(s) - 2) ** 2 / 2
    expected = np.exp(special.logsumexp(logs) - special.logsumexp(logs + (2 / s) ** k))
    for of in (lambda life: life.sf(2), lambda life: life.sf(2) * 1.0):
        close(belief.estimate(of, loss="entropy"), expected, 1e-6)
    with pytest.warns(UserWarning, match="does not exist"):
        assert np.isnan(belief.estimate(lambda life: life.sf(20), loss="entropy"))


@pytest.mark.slow
def test_reference_values():
    belief = jc.posterior(jc.Weibull, FLUID, {"shape": G(2, 1), "scale": G(2, 0.2)})
    to_digits(belief.estimate(lambda life: life.sf(2), loss="entropy"), "0.789053")


def one_failure(prior):
    return jc.posterior(jc.Exponential, jc.LifeTest([2.0]), prior)


def test_a_mean_exists_without_a_variance():
    belief = one_failure(G(0.5, 0))
    close(belief.mean(lambda life: life.mean()), 4, 1e-6)
    with pytest.warns(UserWarning, match="risk of lambda does not exist"):
        assert belief.risk(lambda life: life.mean()) == np.inf
    close(
        belief.estimate(lambda life: life.mean(), loss="entropy", c=-1.4),
        (2**1.4 * special.gamma(0.1) / special.gamma(1.5)) ** (1 / 1.4),
        1e-6,
    )


def two_spikes(rate):
    return jax.numpy.logaddexp(*(jc.LogNormal(mu, 0.01).logpdf(rate) for mu in (-3.0, 0.5)))


@pytest.mark.slow
def test_the_error_bounds_the_real_one():
    belief = one_failure({"rate": two_spikes})
    u = np.add.outer([-3.0, 0.5], np.linspace(-0.1, 0.1, 2001))
    weights = np.exp(u - 2 * np.exp(u) - (np.linspace(-10, 10, 2001)) ** 2 / 2)
    assert abs(belief.mean() / np.average(np.exp(u), weights=weights) - 1) <= belief.error < 1e-6


@pytest.mark.slow
def test_what_needs_the_fallback_is_nan_under_jit():
    prior = {"shape": VAGUE, "rate": VAGUE}

    @jax.jit
    def figures(data):
        belief = jc.posterior(jc.Gompertz, data, prior)
        return belief.mean("rate"), belief.interval("rate").lower, belief.error

    np.testing.assert_equal(np.array(figures(jc.LifeTest(FLUID.times))), [np.nan, np.nan, np.inf])
