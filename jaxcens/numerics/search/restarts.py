"""Further starts for a search that has failed, and the choice among their results."""

import jax
import jax.numpy as jnp
from jax import Array

from jaxcens.core.loops import while_loop
from jaxcens.numerics.search.jets import Objective
from jaxcens.numerics.search.minimize import Minimizer, Point

RETREATS = (1.5, 4.0, 8.0, 16.0, -2.0)


def other_starts(start: Array, end: Array) -> Array:
    """Starts on the line that a search ran off along, mostly behind where it began.

    A search that runs off has begun on a ridge. A maximum that it missed lies across a saddle on
    that same ridge, which Newton's method rejoins from anywhere near.
    """
    drift = jnp.nan_to_num(end - start)
    heading = jnp.where(jnp.any(drift != 0), drift / jnp.minimum(2, abs(drift).max()), 1)
    return start - jnp.array(RETREATS)[:, None] * heading.clip(-1, 1)


def best_index(points: Point) -> Array:
    """Which of the points with the soundest ending is lowest."""
    return jnp.argmin(jnp.where(points.code == points.code.min(), points.value, jnp.inf))


def run_with_restarts(minimizer: Minimizer, f: Objective, start: Array, codes: Array) -> Point:
    """Minimise ``f``, and if that ends with one of ``codes``, try all the other starts."""

    def attempt(carry: tuple[Point, Array, Array]) -> tuple[Point, Array, Array]:
        best, starts, i = carry
        point = minimizer.run(f, starts[i])
        is_lower = (point.code == best.code) & (point.value < best.value)
        is_better = (i == 0) | (point.code < best.code) | is_lower
        best = jax.tree.map(lambda *x: jnp.where(is_better, *x), point, best)
        starts = jnp.where(i == 0, starts.at[1:].set(other_starts(start, point.params)), starts)
        return best, starts, jnp.where((i > 0) | jnp.any(point.code == codes), i + 1, len(starts))

    first = minimizer.begin(start).best, jnp.tile(start, (len(RETREATS) + 1, 1)), jnp.int32(0)
    return while_loop(lambda carry: carry[2] <= len(RETREATS), attempt, first)[0]
