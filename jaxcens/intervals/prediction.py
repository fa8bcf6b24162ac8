"""When the remaining failures of a running test will come."""

import warnings

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcens.core.checks import as_floats, check_choice, whole_number
from jaxcens.core.compiling import jit
from jaxcens.core.interval import Interval, central_level, one_sided, tails_of
from jaxcens.core.pytree import replaced
from jaxcens.core.types import Numbers
from jaxcens.data.kinds import require_exact
from jaxcens.data.lifetest import LifeTest
from jaxcens.exact.chain import prepared, run
from jaxcens.exact.events import ChainEvent
from jaxcens.fitting.model import Model
from jaxcens.fitting.outlook import ridges_of
from jaxcens.fitting.provenance import realized_scheme
from jaxcens.fitting.replay import fit_each, order_quantile, simulate_each
from jaxcens.fitting.result import Fit, check_fit
from jaxcens.lifetimes.base import Lifetime, check_lifetime
from jaxcens.lifetimes.families.exponential import Exponential
from jaxcens.lifetimes.law import Law
from jaxcens.models.built import covariates_of
from jaxcens.plans.padding import Padded
from jaxcens.plans.progressive import Complete, Progressive
from jaxcens.plans.streams import keys_for

_MOST_RATIO = 1.2
_FARTHEST_RIVAL = 8.0  # in log parameters: as good as a limit, and still a sound start for refits


def _estimated_waits(
    model: Model, life: Lifetime, whole: Progressive, key: Array, seen: int, resamples: int
) -> Array:
    """Replay the whole test, and time each run's later failures on the clock fitted to the rest."""
    tests = simulate_each(keys_for(key, jnp.arange(resamples)), life, Padded.exactly(whole))
    past = jax.tree.map(lambda column: column[:, :seen], tests)
    running = (tests.removed + tests.failed)[:, seen:].sum(1, dtype=past.removed.dtype)
    past = replaced(past, removed=past.removed.at[:, -1].add(running))
    fits = fit_each(model, past, life)
    clocks = jax.vmap(lambda f, t: f.distribution.cumulative_hazard(t))(fits, tests.times)
    return clocks[:, seen:] - clocks[:, seen - 1 : seen]


@jit(static=("seen", "resamples"), effort="abreast")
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
    if fit.model.has_one_peak or fit.model.is_rugged:
        return estimate
    ridges = jax.device_get(ridges_of(fit.model, fit.model.seen(fit.data), fit.coordinates))
    is_near = np.logical_and.accumulate(ridges.values + float(fit.log_likelihood) < 1.92, 1)
    is_near &= abs(ridges.points - estimate).max(-1) < _FARTHEST_RIVAL
    return np.r_[estimate, ridges.points[np.arange(len(is_near)), (is_near.sum(1) - 1).clip(0)]]


def _calibrated(
    fit: Fit, whole: Progressive, key: Array, chances: Array, seen: int, resamples: int
) -> tuple[Array, Array, str | None]:
    """The widest of the calibrations, the failed resamples, and a caution if those differ much."""
    waits, failed = _replayed(
        fit.model, jnp.asarray(_likely_points(fit)), whole, key, chances, seen, resamples
    )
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


def _unit_waits(future: Progressive, chances: Array) -> Array:
    """Quantiles of the waits on the true clock."""
    chain = run(*prepared(Exponential(1.0), future))

    def quantiles(i: Array) -> Array:
        past = jnp.arange(chain.ended.shape[1])[None] > i
        return ChainEvent(chain.timeline, *chain.event(past)).ppf(chances)

    return jax.lax.map(quantiles, jnp.arange(future.m)).T


def prediction_interval(
    fit: Fit,
    removals: Numbers | None = None,
    *,
    method: str = "calibrated",
    level: float = 0.95,
    side: str = "both",
    key: Array | None = None,
    resamples: int = 4999,
) -> Interval:
    """Intervals for the times of the failures still to come, one entry for each.

    Args:
        fit: a fit to the test so far, with the units still running entered as withdrawn at its
            latest time.
        removals: the units to be withdrawn at each remaining failure. By default every unit
            withdrawn at the latest time runs to failure.
        method: "calibrated" allows for the error of estimation by replaying the test, and needs
            ``key``. For a family with a limit, or a user's own, it is widened to hold under other
            likely parameters as well. "plug-in" takes the fit as true, and is too narrow when
            failures are few.
        level: the chance that each interval holds its failure.
        side: "lower" or "upper" for one-sided bounds.
        key: a random key.
        resamples: how many runs the calibration makes.

    Reference: Lawless and Fredette (2005), Biometrika 92, 529-542.
    """
    check_fit(fit)
    check_lifetime(fit.distribution)
    if covariates_of(type(fit.distribution)):
        raise ValueError(
            "prediction_interval is for a family that reads no covariate: fit one group"
        )
    check_choice("method", method, ("calibrated", "plug-in"))
    central = central_level(level, side)
    data: LifeTest = jax.device_get(fit.data)
    now = data.duration
    running = int(data.removed[data.times == np.asarray(now)].sum())
    if running == 0:
        raise ValueError("data show no unit still running: enter them as withdrawn at the end")
    future = Complete(running) if removals is None else Progressive(removals)
    if future.n > running:
        raise ValueError(f"removals need {future.n} units, but only {running} are still running")
    chances, failed, caution = jnp.append(tails_of(central), 0.5), None, None
    if method == "plug-in":
        waits = _unit_waits(future, chances)
    elif key is None:
        raise ValueError("method 'calibrated' needs key, as in jax.random.key(0)")
    else:
        require_exact(data, "prediction_interval's calibration", "use method 'plug-in'")
        past = realized_scheme(data, strict=False)[1]
        past[-1] -= future.n
        whole = as_floats(Progressive(np.append(past, future.removals)))
        count = whole_number("resamples", resamples)
        waits, failed, caution = _calibrated(fit, whole, key, chances, len(past), count)
    if caution:
        warnings.warn(caution, stacklevel=2)
    life = fit.distribution
    times = _times(life, life.cumulative_hazard(now) + waits)
    lower, upper = one_sided(times[:2], side, now, jnp.inf)
    return Interval(lower, upper, times[2], level, method, "next failures", failed, side, caution)


@jit
def _times(life: Lifetime, clocks: Array) -> Array:
    return Law(life).time(clocks)
