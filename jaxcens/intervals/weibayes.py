"""Bounds from a test with no failures, for a family with one free parameter.

The chance of no failure is exp(-H), for H the sum of the units' cumulative hazards. The bound is
where that chance falls to 1 - level. For a Weibull of known shape engineers call it Weibayes.
"""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcens.core.compiling import jit
from jaxcens.core.reporting.interval import Interval
from jaxcens.core.types import Scalar
from jaxcens.data.rows import Rows
from jaxcens.fitting.result import Fit
from jaxcens.fitting.scales import ends_of
from jaxcens.intervals.targets import Targets, find_targets
from jaxcens.lifetimes.base import Lifetime
from jaxcens.lifetimes.estimands import Of, label_of
from jaxcens.lifetimes.family_checks import retrace
from jaxcens.lifetimes.law import Law
from jaxcens.models.built import by_row
from jaxcens.numerics.elementary import log1mexp
from jaxcens.numerics.logspace import log_largest
from jaxcens.numerics.search.profiles import divergence
from jaxcens.numerics.search.roots import find_root

_NODES = 257


@jit
def _ends(fit: Fit, targets: Targets, level: Scalar) -> tuple[Array, Array]:
    model, rows, targets = fit.model, Rows.of(fit.data), targets.stabilized()
    far = 0.8 * log_largest()
    steps = jnp.sinh(jnp.linspace(0, jnp.arcsinh(far), _NODES))

    def log_exposure(life: Lifetime, rows: Rows) -> Array:
        law = Law(life)
        logs = law.log_cumulative(rows.log_times)
        if rows.log_entries is None:
            return logs
        is_late = rows.log_entries > -jnp.inf
        before = law.log_cumulative(jnp.where(is_late, rows.log_entries, rows.log_times))
        return logs + log1mexp(jnp.where(is_late, logs - before, jnp.inf))

    def excess(u: Array) -> Array:
        logs = by_row(model.life(u[None]), rows, log_exposure)
        return jax.nn.logsumexp(logs, b=rows.leaving) - jnp.log(-jnp.log1p(-level))

    # The values that the data allow must be all those on one side of the bound.
    grid = jnp.append(-steps[:0:-1], steps)
    excesses = jax.lax.map(excess, grid)
    allowed, known = excesses < 0, ~jnp.isnan(excesses)
    spans = [
        (jnp.where(x, grid, jnp.inf).min(), jnp.where(x, grid, -jnp.inf).max())
        for x in (allowed, known & ~allowed)
    ]
    way = jnp.where(spans[0][0] > spans[1][1], 1.0, -1.0)
    is_sound = allowed.any() & (known & ~allowed).any() & ((way > 0) | (spans[0][1] < spans[1][0]))
    bound = find_root(lambda u: -way * excess(u), jnp.where(way > 0, spans[0][0], spans[0][1]))

    # Each quantity's range over the allowed side, which is open if it still diverges far out.
    def linked(distance: Array) -> Array:
        return targets.linked(model.life((bound + way * distance)[None]))

    reach = far - way * bound
    values = jax.lax.map(linked, reach * jnp.append(steps / far, jnp.array([0.25, 0.5, 1])))
    drift = divergence(values[-2] - values[-3], values[-1] - values[-2], values[-1], math.log(2))
    lower = jnp.where(drift < 0, -jnp.inf, jnp.nanmin(values, 0))
    upper = jnp.where(drift > 0, jnp.inf, jnp.nanmax(values, 0))
    return targets.unlink(jnp.stack([lower, upper])), is_sound


def weibayes_bound(fit: Fit, of: Of, level: Scalar, side: str) -> Interval:
    """The range of a quantity over the values under which no failure is likely enough."""
    retrace(fit.model.template)
    targets = find_targets([of], fit.model.template, fit.model)
    ends, is_sound = _ends(fit, targets, level)
    if not is_sound:
        raise ValueError(
            f"data has no failures, and that puts no one-sided bound on {fit.free[0]}: hold it "
            "fixed, and leave the scale free"
        )
    varies = ~np.asarray(targets.constant)
    at_limit = np.asarray(ends == ends_of(targets.scale))[:, varies]
    is_open = [x.all() and varies.any() for x in at_limit]
    known = "lower" if is_open[1] else "upper" if is_open[0] else "both"
    if "both" not in (side, known) and side != known:
        raise ValueError(f"data has no failures, so {label_of(of)} has no {side} bound")
    lower, upper = ends.reshape(2, *targets.of[0].shape)
    return Interval(lower, upper, lower * jnp.nan, level, "weibayes", label_of(of), side=known)
