"""Further starts for a search that has failed, and the choice among their results."""

from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
from jax import Array

from jaxcens.core.loops import while_loop
from jaxcens.numerics.search.minimize import Minimizer, SearchResult, StatusCode

RETREATS = (1.5, 4.0, 8.0, 16.0, -2.0)


def other_starts(start: Array, end: Array) -> Array:
    """Starts on the line that a search ran off along, mostly behind where it began.

    A search that runs off has begun on a ridge. A maximum that it missed lies across a saddle on
    that same ridge, which Newton's method rejoins from anywhere near.
    """
    drift = jnp.nan_to_num(end - start)
    heading = jnp.where(jnp.any(drift != 0), drift / jnp.minimum(2, abs(drift).max()), 1)
    return start - jnp.array(RETREATS)[:, None] * heading.clip(-1, 1)


def best_index(points: SearchResult) -> Array:
    """Which of the points with the soundest ending is lowest."""
    return jnp.argmin(jnp.where(points.code == points.code.min(), points.value, jnp.inf))


def search_with_retries(
    search: Callable[[Array], SearchResult], start: Array, retry_codes: Sequence[StatusCode]
) -> SearchResult:
    """The result of a search, or if it ends with one of these codes, the best from other starts."""
    starts = jnp.tile(start, (len(RETREATS) + 1, 1))

    def attempt(carry: tuple[SearchResult, Array, Array]) -> tuple[SearchResult, Array, Array]:
        points, origins, i = carry
        point = search(origins[i])
        points = jax.tree.map(lambda column, x: column.at[i].set(x), points, point)
        others = origins.at[1:].set(other_starts(origins[0], point.params))
        is_settled = (i == 0) & jnp.all(point.code != jnp.array(retry_codes))
        return points, jnp.where(i == 0, others, origins), jnp.where(is_settled, len(starts), i + 1)

    untried = jax.vmap(Minimizer().begin)(starts).best
    untried = untried._replace(code=jnp.full_like(untried.code, max(StatusCode) + 1))
    first = untried, starts, jnp.int32(0)
    return best_of(while_loop(lambda carry: carry[2] < len(starts), attempt, first)[0])


def best_of(points: SearchResult) -> SearchResult:
    """The lowest of the stacked points that have the soundest ending."""
    return jax.tree.map(lambda column: column[best_index(points)], points)
