"""Prediction intervals, and their calibration for a test that is still running."""

import warnings
from collections.abc import Mapping

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcens.bayes.posterior import Posterior
from jaxcens.core.checks import as_floats, check_choice, is_traced, whole_number
from jaxcens.core.compiling import jit
from jaxcens.core.pytree import replaced
from jaxcens.core.reporting.interval import Interval, central_level, one_sided, tails_of
from jaxcens.core.types import Numbers, Tree
from jaxcens.data.kinds import require_exact
from jaxcens.fitting.model import Model
from jaxcens.fitting.outlook import ridges_of
from jaxcens.fitting.provenance import realized_scheme
from jaxcens.fitting.replay import fit_each, order_quantile, simulate_each
from jaxcens.fitting.result import Fit, check_fit
from jaxcens.intervals.predictive import Unseen, predictive_quantiles, unit_waits
from jaxcens.lifetimes.base import Lifetime, check_lifetime
from jaxcens.lifetimes.law import Law
from jaxcens.models.built import covariates_of
from jaxcens.plans.kinds.progressive import Progressive
from jaxcens.plans.padding import Padded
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
    fit: Fit, future: Progressive, key: Array | None, chances: Array, resamples: int
) -> tuple[Array, Array, str | None]:
    """The widest of the calibrations, the failed resamples, and a caution if those differ much."""
    if key is None:
        raise ValueError("method 'calibrated' needs key, as in jax.random.key(0)")
    require_exact(fit.data, "prediction_interval's calibration", "use method 'plug-in'")
    past = realized_scheme(fit.data, strict=False)[1]
    past[-1] -= future.n
    whole = as_floats(Progressive(np.append(past, future.removals)))
    points, count = jnp.asarray(_likely_points(fit)), whole_number("resamples", resamples)
    waits, failed = _replayed(fit.model, points, whole, key, chances, len(past), count)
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


def prediction_interval(
    fit: Fit | Posterior,
    removals: Numbers | None = None,
    *,
    withdrawn: float | None = None,
    future: int | None = None,
    at: Mapping[str, Tree] | None = None,
    method: str | None = None,
    level: float = 0.95,
    side: str = "both",
    key: Array | None = None,
    resamples: int = 4999,
) -> Interval:
    """Intervals for the times of failures not yet seen, in order, with medians as estimates.

    Args:
        fit: a fit or a posterior. By default the failures are those of the units still running,
            which its data must show as withdrawn at their latest time.
        removals: the units to be withdrawn at each of those failures. By default there are none.
        withdrawn: a time: predict the lives of the units that were withdrawn then.
        future: a number of new units: predict their lives.
        at: the covariates of those new units.
        method: for a fit, "calibrated" by default. That allows for the error of estimation by
            replaying the test, and needs ``key``. For a family with a limit, or a user's own, it is
            widened to hold under other likely parameters as well. "plug-in" takes the fit as true,
            and is too narrow when failures are few. A posterior's method is "credible".
        level: the chance that each interval holds its failure.
        side: "lower" or "upper" for one-sided bounds.
        key: a random key.
        resamples: how many runs the calibration makes.

    Reference: Lawless and Fredette (2005), Biometrika 92, 529-542.
    """
    is_bayes = isinstance(fit, Posterior) and isinstance(fit.model.template, Lifetime)
    if not is_bayes:
        check_fit(fit)  # type: ignore[arg-type]
    methods = ("credible",) if is_bayes else ("calibrated", "plug-in")
    check_choice("method", method := method or methods[0], methods)
    if covariates_of(type(fit.model.template)) and not (at and future):
        raise ValueError("a family that reads covariates can predict new units: give future and at")
    unseen, at = Unseen.of(fit.data, removals, withdrawn, future), at or {}
    chances, failed, caution = jnp.append(tails_of(central_level(level, side)), 0.5), None, None
    if isinstance(fit, Posterior):
        lives, weights = fit.lives()
        times = predictive_quantiles(
            jax.vmap(lambda x: x.at(**at))(lives), weights, unseen, chances
        )
        if not is_traced(times) and np.isnan(times).any():
            caution = "An end that is NaN could not be found."
    else:
        check_lifetime(life := fit.distribution.at(**at))
        if method == "plug-in":
            waits = unit_waits(unseen.scheme, chances)
        elif withdrawn is not None or future is not None:
            raise ValueError("only a running test is calibrated: use a posterior, or 'plug-in'")
        else:
            waits, failed, caution = _calibrated(fit, unseen.scheme, key, chances, resamples)
        times = _times(life, life.cumulative_hazard(unseen.age) + waits)
    if caution:
        warnings.warn(caution, stacklevel=2)
    lower, upper = one_sided(times[:2], side, unseen.age, jnp.inf)
    return Interval(lower, upper, times[2], level, method, unseen.label, failed, side, caution)


@jit
def _times(life: Lifetime, clocks: Array) -> Array:
    return Law(life).time(clocks)
