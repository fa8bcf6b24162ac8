"""Families whose log times, or times, are a location plus a scale times one standard variable."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcens.data.covariates import Covariates
from jaxcens.data.rows import Rows
from jaxcens.lifetimes.base import Lifetime
from jaxcens.lifetimes.law import Law
from jaxcens.models.built import at_covariates
from jaxcens.models.columns import covariates_of
from jaxcens.numerics.logspace import epsilon

# Cumulative hazards. The location is the log time at the first, and the scale is its distance
# from that at the second. The other two show the shape.
_LEVELS = np.array([1.0, 0.25, 0.02, 3.0])


def times_if(log_times: Array, in_time: Array | bool) -> Array:
    """Log times as times if ``in_time``, and else as they are."""
    return jnp.where(in_time, jnp.exp(jnp.where(in_time, log_times, 0)), log_times)


def _at_levels(life: Lifetime, rows: Rows | None, count: int, in_time: Array | bool) -> Array:
    """[level, row]. A family that reads no covariates has one row for all."""

    def at(setting: Covariates | None) -> Array:
        levels = jnp.asarray(_LEVELS[:count], float)
        return times_if(Law(at_covariates(life, setting)).sampled_log_time(levels), in_time)

    if rows is None or not covariates_of(type(life)):
        return at(None)[:, None]
    return jax.vmap(at, out_axes=1)(rows.covariates)


def location_and_scale(
    life: Lifetime, rows: Rows | None, in_time: Array | bool = False
) -> tuple[Array, Array]:
    """Each row's location and scale: of its log time, or of the time itself."""
    location, lower = _at_levels(life, rows, 2, in_time)
    return location, location - lower


def shapes_near(
    life_at: Callable[[Array], Lifetime], point: Array, rows: Rows, in_time: bool = False
) -> Array:
    """[move, 2, row]: two standardised quantiles, as each coordinate is moved from a point."""

    def shape(u: Array) -> Array:
        x = _at_levels(life_at(u), rows, len(_LEVELS), in_time)
        return (x[2:] - x[0]) / (x[0] - x[1])

    moves = 0.3 * jnp.eye(len(point), dtype=point.dtype)
    return jax.vmap(shape)(point + jnp.concatenate([0 * moves[:1], moves, -moves]))


def are_alike(shapes: Array) -> Array:
    """Whether they are all the same down the first axis, but for rounding."""
    return jnp.all(abs(shapes - shapes[0]) < 10 * epsilon() ** 0.5)


def is_location_scale(life_at: Callable[[Array], Lifetime], point: Array, rows: Rows) -> Array:
    """Whether each row's log time keeps one standard shape, whatever the coordinates."""
    return are_alike(shapes_near(life_at, point, rows))
