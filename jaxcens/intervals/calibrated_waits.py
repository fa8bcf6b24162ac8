"""Waits for the failures to come that allow for the error in a fit, by replaying the test."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcens.core.checks import as_floats, whole_number
from jaxcens.core.compiling import jit
from jaxcens.core.pytree import replaced
from jaxcens.data.lifetest import LifeTest
from jaxcens.data.requirements import require_exact
from jaxcens.fitting.batch import fit_each
from jaxcens.fitting.diagnosis import profiles_of
from jaxcens.fitting.model import Model
from jaxcens.fitting.replay import order_quantile, simulate_each
from jaxcens.fitting.result import Fit
from jaxcens.lifetimes.base import Lifetime
from jaxcens.plans.kinds.progressive import Progressive
from jaxcens.plans.padding import PaddedPlan
from jaxcens.plans.stand_in import realized_scheme
from jaxcens.plans.streams import keys_for

_MOST_RATIO = 1.2
_FARTHEST_RIVAL = 8.0  # in log parameters: as good as a limit, and still a sound start for refits


def whole_scheme(data: LifeTest, future: Progressive) -> Progressive:
    """The scheme of a running test from its start: as it has been, and then as it is to be."""
    past = realized_scheme(data, strict=False)[1]
    past[-1] -= future.n
    return Progressive(np.append(past, future.removals))


def replayed_so_far(
    life: Lifetime, whole: Progressive, key: Array, seen: int, resamples: int
) -> tuple[LifeTest, LifeTest]:
    """Runs of a whole test, and each as it stands after the failures that have been ``seen``."""
    tests = simulate_each(keys_for(key, jnp.arange(resamples)), life, PaddedPlan.of(whole))
    past = jax.tree.map(lambda column: column[:, :seen], tests)
    running = (tests.removed + tests.failed)[:, seen:].sum(1, dtype=past.removed.dtype)
    return tests, replaced(past, removed=past.removed.at[:, -1].add(running))


def _estimated_waits(
    model: Model, life: Lifetime, whole: Progressive, key: Array, seen: int, resamples: int
) -> Array:
    """Replay the whole test, and measure each run's later failures by the H fitted to its first."""
    tests, past = replayed_so_far(life, whole, key, seen, resamples)
    fits = fit_each(model, past, life)
    cumhazes = jax.vmap(lambda f, t: f.distribution.cumulative_hazard(t))(fits, tests.times)
    return cumhazes[:, seen:] - cumhazes[:, seen - 1 : seen]


@jit(static=("seen", "resamples"), effort="batched")
def _replayed(
    model: Model,
    points: Array,
    whole: Progressive,
    key: Array,
    chances: Array,
    seen: int,
    resamples: int,
) -> tuple[Array, Array]:
    """Under each point: the quantiles of the waits, and the resamples that failed."""

    def under(u: Array) -> tuple[Array, Array]:
        draws = _estimated_waits(model, model.life(u), whole, key, seen, resamples)
        return order_quantile(draws, chances), jnp.isnan(draws[:, 0]).sum()

    return lax.map(under, points)


def _likely_points(fit: Fit) -> np.ndarray:
    """The estimate, then the last point on each profile that is within its 95% interval."""
    estimate = np.asarray(fit.coordinates)[None]
    if fit.model.has_one_peak or fit.model.is_multimodal:
        return estimate
    profiles = jax.device_get(profiles_of(fit.model, fit.model.seen(fit.data), fit.coordinates))
    is_near = np.logical_and.accumulate(profiles.values - float(fit.minimum) < 1.92, 1)
    is_near &= abs(profiles.points - estimate).max(-1) < _FARTHEST_RIVAL
    return np.r_[estimate, profiles.points[np.arange(len(is_near)), (is_near.sum(1) - 1).clip(0)]]


def calibrated_waits(
    fit: Fit, future: Progressive, key: Array | None, chances: Array, resamples: int
) -> tuple[Array, Array, str | None]:
    """The widest of the calibrations, the failed resamples, and a caution if those differ much."""
    if key is None:
        raise ValueError("method 'calibrated' needs key, as in jax.random.key(0)")
    require_exact(fit.data, "prediction_interval's calibration", "use method 'plug-in'")
    if not fit.model.objective.takes_padding:
        raise ValueError("a fit by your own objective cannot be calibrated: use method 'plug-in'")
    whole, seen = as_floats(whole_scheme(fit.data, future)), int(fit.data.failures)
    points, count = jnp.asarray(_likely_points(fit)), whole_number("resamples", resamples)
    waits, failed = _replayed(fit.model, points, whole, key, chances, seen, count)
    lower, upper, median = np.moveaxis(np.asarray(waits), 1, 0)
    widest = np.stack([np.fmin.reduce(lower), np.fmax.reduce(upper), median[0]])
    ratio, caution = np.max(widest[1] / np.fmin.reduce(upper)), None
    if ratio > _MOST_RATIO:
        caution = (
            "The level is only approximate, since the calibration depends on parameters that the "
            f"data leave open. Among likely ones its upper quantile varies {ratio:.2g}-fold, and "
            "the widest is used."
        )
    return jnp.asarray(widest), failed[0], caution
