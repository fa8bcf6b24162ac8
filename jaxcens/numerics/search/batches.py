"""Many small searches in one compiled loop, side by side in the lanes of a block."""

import functools
from collections.abc import Callable, Sequence
from typing import TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxcens.core.backend import fusion_barrier, in_one_pass
from jaxcens.core.checks import T
from jaxcens.core.loops import while_loop
from jaxcens.core.types import Tree
from jaxcens.numerics.linalg import Vector, chosen
from jaxcens.numerics.rewrite import without_repeats
from jaxcens.numerics.search.derivatives import TaylorExpansion, derivatives
from jaxcens.numerics.search.minimize import Minimizer, SearchResult, SearchState, StatusCode
from jaxcens.numerics.search.restarts import RETREATS, best_index, other_starts

Item = TypeVar("Item")  # one problem's data, or a batch of them on a leading axis
BlockLoss = Callable[[Vector], TaylorExpansion]
"""From each lane's parameters to its loss and derivatives. The lanes are on every last axis."""
Problems = Callable[[Array], BlockLoss]
"""Fetches the problems with these indices into the lanes of a block."""

MOST_SEPARATE = 6  # parameters, past which a formula for each entry takes too long to compile
_FETCH_COST = 0.5  # of a block's data, in steps of the search


def taken(items: T, indices: Array) -> T:
    """Some of a batch of items. An index past the end gives the last."""
    return fusion_barrier(jax.tree.map(lambda x: jnp.take(x, indices, axis=0, mode="clip"), items))


def problems_of(f: Callable[[Item, Sequence[Array]], Array], items: Item) -> Problems:
    """The problems of minimising ``f(item, params)``, for each of a batch of items."""

    def expansion(item: Item, params: Array) -> TaylorExpansion:
        return without_repeats(lambda u: derivatives(functools.partial(f, item), u), params)

    def fetch(indices: Array) -> BlockLoss:
        block = taken(items, indices)
        return lambda params: jax.vmap(expansion, (0, -1), -1)(block, jnp.asarray(params))

    return fetch


def run_searches(
    minimizer: Minimizer, problems: Problems, starts: Array, tasks: Array, lanes: int
) -> SearchResult:
    """Search each of the first ``tasks`` problems from its own start, by Newton's method."""
    return _unpacked(_run(minimizer, problems, starts, tasks, lanes), starts.shape[1])


def minimize_each(
    minimizer: Minimizer,
    problems: Problems,
    is_wanted: Array,
    starts: Array,
    lanes: int,
    *,
    scatter: bool = False,
    hopeful: Array | bool = True,
) -> SearchResult:
    """Minimise each problem that ``is_wanted``, from the first of ``starts``.

    The ``hopeful`` ones that fail then try the other starts, and with ``scatter`` some more around
    the last. All those tries run side by side, so that a rare failure costs one more search.
    """
    count, size = len(is_wanted), starts.shape[1]
    tries = len(starts) - 1 + scatter * len(RETREATS)
    slots = max(count, tries)
    batch = slots // max(tries, 1)  # of failed problems, in each later round

    def further(end: Array) -> Array:
        return jnp.concatenate([starts[1:], other_starts(starts[-1], end)])[:tries]

    def padded(x: Array) -> Array:
        return jnp.pad(x, [(0, slots - len(x))] + [(0, 0)] * (x.ndim - 1))

    def run(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        """One round. The first tries every problem once, and each later one retries a batch.

        Both kinds go through the same call, so that the search is compiled only once.
        """
        results, pending, is_first = carry
        queue = lax.top_k(pending.astype(jnp.float32), slots)[1]  # those pending come first
        waiting, earlier = pending.sum(dtype=jnp.int32), results[queue[:batch]]
        owners = jnp.where(is_first, queue, padded(jnp.repeat(queue[:batch], tries)))
        begins = padded(jax.vmap(further)(earlier[:, :size]).reshape(-1, size))
        begins = jnp.where(is_first, starts[0], begins)
        served = jnp.where(is_first, waiting, jnp.minimum(waiting, batch))
        tasks = jnp.where(is_first, served, served * tries)
        found = _run(minimizer, lambda i: problems(taken(owners, i)), begins, tasks, lanes)

        # Each retried problem keeps the best of its earlier result and its new ones.
        rivals = jnp.concatenate(
            [earlier[:, None], found[: batch * tries].reshape(batch, tries, found.shape[1])], 1
        )
        better = jax.vmap(lambda x: x[best_index(_unpacked(x, size))])(rivals)
        places = jnp.where(jnp.arange(slots) < served, queue, slots)
        results = results.at[places].set(jnp.where(is_first, found, padded(better)), mode="drop")
        failed = padded((_unpacked(results[:count], size).code != StatusCode.CONVERGED) & hopeful)
        pending &= jnp.where(is_first, failed & (tries > 0), jnp.arange(slots) > queue[served - 1])
        return results, pending, jnp.asarray(False)

    first = _no_results(slots, starts), padded(is_wanted), jnp.asarray(True)
    return _unpacked(while_loop(lambda carry: carry[1].any(), run, first)[0][:count], size)


# Points are kept as rows of one table, since each array that a loop carries is a kernel to compile.


def _packed(points: SearchResult) -> Array:
    lanes, dtype = len(points.value), points.value.dtype
    return jnp.concatenate([x.reshape(-1, lanes).astype(dtype) for x in jax.tree.leaves(points)]).T


def _unpacked(table: Array, size: int) -> SearchResult:
    hessians = table[:, size + 1 : -2].reshape(-1, size, size)
    return SearchResult(
        table[:, :size], table[:, size], hessians, *table[:, -2:].T.astype(jnp.int32)
    )


def _no_results(count: int, starts: Array) -> Array:
    size = starts.shape[1]
    return jnp.zeros((count, size + 1 + size**2 + 2), starts.dtype)


def _run(
    minimizer: Minimizer, problems: Problems, starts: Array, tasks: Array, lanes: int
) -> Array:
    """The table of results of ``run_searches``.

    Under ``vmap``, a slow or divergent problem would hold up a whole block. Here it holds up one
    lane, since lanes that have finished take the next problems. They do so together, once their
    wait has cost as much as fetching the data does.
    """
    lanes, size = min(lanes, len(starts)), starts.shape[1]

    def begun(origins: Array) -> SearchState:
        """A few parameters are kept as separate numbers, which one kernel can then update."""
        vector: Tree = tuple(origins.T) if size <= MOST_SEPARATE else origins.T
        return minimizer.begin(vector)

    def is_running(searches: SearchState) -> Array:
        return searches.best.code == StatusCode.RUNNING

    def refill(carry: tuple[SearchState, Array, Array]) -> tuple[SearchState, Array, Array]:
        searches, indices, results = carry
        is_free = ~is_running(searches)
        ranks = jnp.cumsum(is_free, dtype=jnp.int32)
        indices = fusion_barrier(jnp.where(is_free, indices.max() + ranks, indices))
        loss, fresh = problems(indices), begun(taken(starts, indices))
        searches = in_one_pass(chosen(is_free & (indices < tasks), fresh, searches), (lanes,))
        patience = jnp.where(indices.max() + 1 < tasks, int(_FETCH_COST * lanes) + 1, 2**30)

        def step(carry: tuple[SearchState, Array]) -> tuple[SearchState, Array]:
            old, waited = carry
            new = minimizer.advance(old, loss(old.trial).like(old.trial), fresh.trial)
            new = new._replace(best=chosen(is_running(old), new.best, old.best))
            new = in_one_pass(new, (lanes,))
            return new, waited + jnp.sum(~is_running(new), dtype=jnp.int32)

        searches, _ = while_loop(
            lambda carry: is_running(carry[0]).any() & (carry[1] < patience),
            step,
            (searches, jnp.int32(0)),
        )
        found = results.at[indices].set(_packed(searches.best), mode="drop", unique_indices=True)
        return searches, indices, found

    def is_unfinished(carry: tuple[SearchState, Array, Array]) -> Array:
        return is_running(carry[0]).any() | (carry[1].max() + 1 < tasks)

    idle = jax.tree.map(jnp.zeros_like, begun(starts[:lanes]))
    first = idle, jnp.full(lanes, -1, jnp.int32), _no_results(len(starts), starts)
    return while_loop(is_unfinished, refill, first)[2]
