"""Best linear unbiased prediction of the failures to come in a running test.

Reference: Goldberger (1962), Journal of the American Statistical Association 57, 369-375.
"""

import jax
import jax.numpy as jnp
from jax import Array

from jaxcens.core.checks import as_floats, whole_number
from jaxcens.core.compiling import jit
from jaxcens.core.types import AnyArray
from jaxcens.data.rows import Rows
from jaxcens.exact.moments import MOST_MOMENTS
from jaxcens.exact.weights import units_on_test
from jaxcens.fitting.batch import fit_each
from jaxcens.fitting.objectives.linear import BestLinearUnbiased
from jaxcens.fitting.replay import order_quantile
from jaxcens.fitting.result import Fit
from jaxcens.intervals.calibrated_waits import replayed_so_far, whole_scheme
from jaxcens.lifetimes.base import Lifetime
from jaxcens.models.location_scale import location_and_scale, times_if
from jaxcens.plans.kinds.progressive import Progressive
from jaxcens.plans.stand_in import realized_scheme


def linear_predictions(
    fit: Fit, future: Progressive, key: Array | None, tails: Array, resamples: int
) -> tuple[Array, Array]:
    """The two ends and then the prediction, for each failure to come; and the failed resamples."""
    if not isinstance(fit.model.objective, BestLinearUnbiased):
        raise ValueError("method 'blup' goes with the linear estimates: fit with method='blue'")
    if key is None:
        raise ValueError("method 'blup' needs key for its intervals, as in jax.random.key(0)")
    whole, seen = whole_scheme(fit.data, future), realized_scheme(fit.data)[0]
    if whole.m > MOST_MOMENTS:
        raise ValueError(f"method 'blup' takes at most {MOST_MOMENTS} failures: give removals")
    count = whole_number("resamples", resamples)
    return _predicted(fit, as_floats(whole), as_floats(seen), key, tails, count)


@jit(static="resamples", effort="batched")
def _predicted(
    fit: Fit, whole: Progressive, so_far: AnyArray, key: Array, tails: Array, resamples: int
) -> tuple[Array, Array]:
    """A prediction's error over the fitted scale is a pivot, whose quantiles give the ends."""
    standard, seen = fit.model.objective.standard, len(so_far)  # type: ignore[attr-defined]
    axis = fit.model.axis
    at_risk = units_on_test(whole.removals, whole.n)
    means, covariance, _ = standard.moments(at_risk, jnp.zeros(whole.m, bool))
    regression = jnp.linalg.solve(covariance[:seen, :seen], covariance[:seen, seen:])

    def predict(life: Lifetime, y: Array) -> tuple[Array, Array]:
        location, scale = location_and_scale(life, None, standard.in_time)
        expected = location + scale * means
        return expected[seen:] + (y[:seen] - expected[:seen]) @ regression, scale

    tests, pasts = replayed_so_far(fit.distribution, whole, key, seen, resamples)
    fits = fit_each(fit.model, pasts, fit.distribution)
    ys = times_if(jax.vmap(Rows.of)(tests).log_times, standard.in_time)
    guesses, scales = jax.vmap(lambda x, y: predict(x.distribution, y))(fits, ys)
    guess, scale = predict(fit.distribution, times_if(axis.x(so_far), standard.in_time))
    ends = guess + scale * order_quantile((ys[:, seen:] - guesses) / scales, tails)
    found = jnp.concatenate([ends, guess[None]])
    times = jnp.where(standard.in_time, found, axis.time(found))
    return times.at[0].max(so_far[-1]), jnp.sum(~fits.converged)
