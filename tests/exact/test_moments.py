"""The means and covariances of the failure times."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxcens as jc
from tests.support import close, more_cases, samples, within_error

SCHEME = jc.Progressive([2, 0, 3])
STANDARD = {  # by SciPy's quadrature: the means, the variances, and covariances 12, 13 and 23
    "extreme value": (
        jc.Weibull(1.0, 1.0),
        [
            -2.656657,
            -1.403314,
            -0.738557,
            1.644934,
            0.663141,
            0.414054,
            0.531186,
            0.27752,
            0.355768,
        ],
    ),
    "normal": (
        jc.LogNormal(0.0, 1.0),
        [-1.4236, -0.728571, -0.261467, 0.372897, 0.270013, 0.243931, 0.167579, 0.10675, 0.176868],
    ),
}


@pytest.mark.parametrize("name", STANDARD)
def test_the_log_times_of_standard_families(name):
    life, expected = STANDARD[name]
    means, covariance = jc.failure_moments(life, SCHEME, of=jnp.log)
    close(np.r_[means, np.diag(covariance), covariance[np.triu_indices(3, 1)]], expected, 0, 6e-7)


@more_cases
@pytest.mark.parametrize("removals", ["0*40", "5*20, 100000"])
def test_an_exponentials_are_sums_of_its_waits(removals):
    plan = jc.Progressive(removals)
    at_risk = 3 * np.cumsum(np.asarray(plan.removals)[::-1] + 1.0)[::-1]
    means, covariance = jc.failure_moments(jc.Exponential(1e-6), jc.FirstFailure(plan, 3))
    variances = np.cumsum(1e12 / at_risk**2)
    close(means, np.cumsum(1e6 / at_risk), 1e-8)
    close(covariance, np.minimum.outer(variances, variances), 1e-6)


@more_cases
@pytest.mark.parametrize(
    "life", [jc.Weibull(0.4, 3.0), jc.Gamma(2.0, 1.0), jc.LogLogistic(1.2, 1.0)]
)
def test_times_agree_with_each_failures_own_distribution_and_with_simulation(life):
    means, covariance = jc.failure_moments(life, SCHEME)
    events = [jc.failure_time(life, SCHEME, i) for i in (1, 2, 3)]
    close(means, [x.mean() for x in events], 1e-7)
    close(np.diag(covariance), [x.variance() for x in events], 1e-6)
    gaps = np.asarray(samples(life, SCHEME, 200_000).times) - np.asarray(means)
    within_error(gaps[:, 0] * gaps[:, 2], covariance[0, 2])


@more_cases
def test_a_moment_that_does_not_exist_is_no_number():
    with pytest.warns(UserWarning, match="do not exist"):
        means, covariance = jc.failure_moments(jc.LogLogistic(1.5, 1.0), jc.Complete(3))
    assert np.isfinite(means).all() and np.isfinite(covariance[:2, :2]).all()
    assert covariance[2, 2] == np.inf and np.isnan(covariance[0, 2])


@more_cases
def test_they_are_differentiable():
    slopes = jax.jacfwd(lambda x: jc.failure_moments(jc.Weibull(x, 1.0), SCHEME, jnp.log)[0])(2.0)
    close(slopes, -np.array(STANDARD["extreme value"][1][:3]) / 4, 1e-6)


def test_other_plans_are_refused():
    with pytest.raises(ValueError, match="one fixed scheme, not Adaptive"):
        jc.failure_moments(jc.Weibull(1.0, 1.0), jc.Adaptive("1*3", 1.0))
