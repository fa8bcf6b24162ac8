"""When the remaining failures of a running test will come."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcens.core.checks import as_floats, check_choice, check_probability, whole_number
from jaxcens.core.compiling import jit
from jaxcens.core.interval import Interval, tails_of
from jaxcens.core.pytree import replaced
from jaxcens.core.types import Numbers
from jaxcens.data.lifetest import LifeTest
from jaxcens.exact.chain import solve
from jaxcens.exact.events import EventTime
from jaxcens.fitting.provenance import realized_scheme
from jaxcens.fitting.replay import fit_each, keys_for, order_quantile, simulate_each
from jaxcens.fitting.result import Fit, check_fit
from jaxcens.lifetimes.families.exponential import Exponential
from jaxcens.lifetimes.law import Law
from jaxcens.plans.progressive import Complete, Progressive


@jit(static=("seen", "resamples"))
def _estimated_waits(fit: Fit, whole: Progressive, key: Array, seen: int, resamples: int) -> Array:
    """Replay the whole test, and time each run's later failures on the clock fitted to the rest."""
    life = fit.distribution
    tests = simulate_each(keys_for(key, jnp.arange(resamples)), life, whole)
    past = jax.tree.map(lambda column: column[:, :seen], tests)
    running = (tests.removed + tests.failed)[:, seen:].sum(1, dtype=past.removed.dtype)
    past = replaced(past, removed=past.removed.at[:, -1].add(running))
    fits = fit_each(fit.model, past, life)
    clocks = jax.vmap(lambda f, t: f.distribution.cumulative_hazard(t))(fits, tests.times)
    return clocks[:, seen:] - clocks[:, seen - 1 : seen]


def _unit_waits(future: Progressive, chances: Array) -> Array:
    """Quantiles of the waits on the true clock."""
    chain = solve(Exponential(1.0), future)

    def quantiles(i: Array) -> Array:
        return EventTime(chain, jnp.arange(future.m + 1)[None] > i).ppf(chances)

    return jax.lax.map(quantiles, jnp.arange(future.m)).T


def prediction_interval(
    fit: Fit,
    removals: Numbers | None = None,
    *,
    method: str = "calibrated",
    level: float = 0.95,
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
            ``key``. "plug-in" takes the fit as true, and is too narrow when failures are few.
        level: the chance that each interval holds its failure.
        key: a random key.
        resamples: how many runs the calibration makes.

    Reference: Lawless and Fredette (2005), Biometrika 92, 529-542.
    """
    check_fit(fit)
    check_choice("method", method, ("calibrated", "plug-in"))
    check_probability("level", level)
    data: LifeTest = jax.device_get(fit.data)
    now = data.duration
    running = int(data.removed[data.times == np.asarray(now)].sum())
    if running == 0:
        raise ValueError("data show no unit still running: enter them as withdrawn at the end")
    future = Complete(running) if removals is None else Progressive(removals)
    if future.n > running:
        raise ValueError(f"removals need {future.n} units, but only {running} are still running")
    chances, failed = jnp.append(tails_of(level), 0.5), None
    if method == "plug-in":
        waits = _unit_waits(future, chances)
    elif key is None:
        raise ValueError("method 'calibrated' needs key, as in jax.random.key(0)")
    else:
        past = realized_scheme(data, strict=False)[1]
        past[-1] -= future.n
        whole = as_floats(Progressive(np.append(past, future.removals)))
        draws = _estimated_waits(fit, whole, key, len(past), whole_number("resamples", resamples))
        waits, failed = order_quantile(draws, chances), jnp.isnan(draws[:, 0]).sum()
    life = fit.distribution
    lower, upper, median = Law(life).time(life.cumulative_hazard(now) + waits)
    return Interval(lower, upper, median, level, method, "next failures", failed)
