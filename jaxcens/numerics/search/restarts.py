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


def search_from_each(
    search: Callable[[Array], SearchResult],
    starts: Array,
    retry_codes: Sequence[StatusCode] | None = None,
) -> SearchResult:
    """The results of a search from each of the starts in turn, stacked on a leading axis.

    With ``retry_codes``, there is one start. Only if its search ends with one of those codes do the
    ``other_starts`` follow. A start that is not tried has a result that ``best_index`` never picks.
    """
    is_retry = retry_codes is not None
    starts = jnp.tile(starts, (len(RETREATS) + 1, 1)) if is_retry else starts

    def attempt(carry: tuple[SearchResult, Array, Array]) -> tuple[SearchResult, Array, Array]:
        points, origins, i = carry
        point = search(origins[i])
        points = jax.tree.map(lambda column, x: column.at[i].set(x), points, point)
        if not is_retry:
            return points, origins, i + 1
        others = origins.at[1:].set(other_starts(origins[0], point.params))
        is_settled = (i == 0) & jnp.all(point.code != jnp.array(retry_codes))
        return points, jnp.where(i == 0, others, origins), jnp.where(is_settled, len(starts), i + 1)

    untried = jax.vmap(Minimizer().begin)(starts).best
    untried = untried._replace(code=jnp.full_like(untried.code, max(StatusCode) + 1))
    first = untried, starts, jnp.int32(0)
    return while_loop(lambda carry: carry[2] < len(starts), attempt, first)[0]


def best_of(points: SearchResult) -> SearchResult:
    """The lowest of the stacked points that have the soundest ending."""
    return jax.tree.map(lambda column: column[best_index(points)], points)
