"""Many small searches in one compiled loop, side by side in the lanes of a block."""

import functools
from collections.abc import Callable, Sequence
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcens.core.backend import fusion_barrier, in_one_pass
from jaxcens.core.checks import T
from jaxcens.core.loops import varying_alike, while_loop
from jaxcens.core.types import Tree
from jaxcens.numerics.linalg import Vector, chosen
from jaxcens.numerics.rewrite import without_repeats
from jaxcens.numerics.search.derivatives import TaylorExpansion, derivatives
from jaxcens.numerics.search.minimize import Minimizer, SearchResult, SearchState, StatusCode
from jaxcens.numerics.search.restarts import RETREATS, best_index, other_starts

Item = TypeVar("Item")  # one problem's data, or a batch of them on a leading axis
BlockLoss = Callable[[Vector], TaylorExpansion]
"""From each lane's parameters to its loss and derivatives. The lanes are on every last axis."""

MOST_SEPARATE = 6  # parameters, past which a formula for each entry takes too long to compile
_FETCH_COST = 1.0  # of a block's data, in steps of the search


class Problems(NamedTuple):
    """A batch of losses. ``fetch`` puts those with some indices into a block of ``lanes``."""

    fetch: Callable[[Array], BlockLoss]
    lanes: int

    def narrowed(self) -> "Problems":
        """For searches that can be long: fewer lanes stand idle while the last of those end."""
        return self._replace(lanes=max(self.lanes // 2, 1))

    def in_order(self, order: Array) -> "Problems":
        """The problems with these indices, which may repeat."""
        return self._replace(fetch=lambda indices: self.fetch(taken(order, indices)))


def taken(items: T, indices: Array) -> T:
    """Some of a batch of items. An index past the end gives the last."""
    return fusion_barrier(jax.tree.map(lambda x: jnp.take(x, indices, axis=0, mode="clip"), items))


def problems_of(f: Callable[[Item, Sequence[Array]], Array], items: Item, lanes: int) -> Problems:
    """The problems of minimising ``f(item, params)``, for each of a batch of items."""

    def expansion(item: Item, params: Array) -> TaylorExpansion:
        return without_repeats(lambda u: derivatives(functools.partial(f, item), u), params)

    def fetch(indices: Array) -> BlockLoss:
        block = taken(items, indices)
        return lambda params: jax.vmap(expansion, (0, -1), -1)(block, jnp.asarray(params))

    return Problems(fetch, lanes)


def run_searches(
    minimizer: Minimizer, problems: Problems, starts: Array, tasks: Array
) -> SearchResult:
    """Search each of the first ``tasks`` problems from its own start, by Newton's method."""
    return _unpacked(_run(minimizer, problems, starts, tasks), starts.shape[1])


def minimize_each(
    minimizer: Minimizer,
    problems: Problems,
    is_wanted: Array,
    starts: Array,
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
        queue = _slowest_first(pending, _unpacked(results, size).steps)
        waiting, earlier = pending.sum(dtype=jnp.int32), results[queue[:batch]]
        owners = jnp.where(is_first, queue, padded(jnp.repeat(queue[:batch], tries)))
        begins = padded(jax.vmap(further)(earlier[:, :size]).reshape(-1, size))
        begins = jnp.where(is_first, starts[0], begins)
        served = jnp.where(is_first, waiting, jnp.minimum(waiting, batch))
        tasks = jnp.where(is_first, served, served * tries)
        found = _run(minimizer, problems.in_order(owners), begins, tasks)

        # Each retried problem keeps the best of its earlier result and its new ones.
        rivals = jnp.concatenate(
            [earlier[:, None], found[: batch * tries].reshape(batch, tries, found.shape[1])], 1
        )
        better = jax.vmap(lambda x: x[best_index(_unpacked(x, size))])(rivals)
        places = jnp.where(jnp.arange(slots) < served, queue, slots)
        results = results.at[places].set(jnp.where(is_first, found, padded(better)), mode="drop")
        failed = padded((_unpacked(results[:count], size).code != StatusCode.CONVERGED) & hopeful)
        unserved = pending.at[places].set(False, mode="drop")
        pending = jnp.where(is_first, pending & failed & (tries > 0), unserved)
        return results, pending, jnp.asarray(False)

    first = _no_results(slots, starts), padded(is_wanted), jnp.asarray(True)
    return _unpacked(while_loop(lambda carry: carry[1].any(), run, first)[0][:count], size)


def _slowest_first(pending: Array, steps: Array) -> Array:
    """The pending problems, then the rest. Long searches go first, so that none ends alone."""
    rank = jnp.where(pending, steps + 1, 0).astype(jnp.float32)
    return lax.cond(
        jnp.all(rank[:-1] >= rank[1:]),
        lambda: varying_alike(jnp.arange(len(rank), dtype=jnp.int32), rank),
        lambda: lax.top_k(rank, len(rank))[1],
    )


# A loop's state is one table of floats. Each array that it carried would be a kernel to compile,
# and a copy to make at every step.


def _as_table(searches: SearchState) -> Array:
    """[entry, lane]. The entries of the best point come first, in the order of its fields."""
    lanes, dtype = searches.best.value.shape, searches.best.value.dtype
    parts = in_one_pass([x.astype(dtype) for x in jax.tree.leaves(searches)], lanes)
    return jnp.concatenate([x.reshape(-1, *lanes) for x in parts])


def _from_table(table: Array, layout: SearchState) -> SearchState:
    leaves, structure = jax.tree.flatten(layout)
    ends = np.cumsum([0, *(x.size // table.shape[1] for x in leaves)])
    parts = zip(ends, ends[1:], leaves, strict=False)
    return jax.tree.unflatten(
        structure, [table[i:j].reshape(x.shape).astype(x.dtype) for i, j, x in parts]
    )


def _unpacked(table: Array, size: int) -> SearchResult:
    """Results from a table that has a row for each."""
    hessians = table[:, size + 1 : -2].reshape(-1, size, size)
    return SearchResult(
        table[:, :size], table[:, size], hessians, *table[:, -2:].T.astype(jnp.int32)
    )


def _no_results(count: int, starts: Array) -> Array:
    size = starts.shape[1]
    return jnp.zeros((count, size + 1 + size**2 + 2), starts.dtype)


def _run(minimizer: Minimizer, problems: Problems, starts: Array, tasks: Array) -> Array:
    """The table of results of ``run_searches``.

    Under ``vmap``, a slow or divergent problem would hold up a whole block. Here it holds up one
    lane, since lanes that have finished take the next problems. They do so together, once their
    wait has cost as much as fetching the data does.
    """
    lanes, size = min(problems.lanes, len(starts)), starts.shape[1]

    def begun(origins: Array) -> SearchState:
        """A few parameters are kept as separate numbers, which one kernel can then update."""
        vector: Tree = tuple(origins.T) if size <= MOST_SEPARATE else origins.T
        return minimizer.begin(vector)

    layout = jax.eval_shape(begun, starts[:lanes])

    def is_running(state: Array) -> Array:
        return _from_table(state, layout).best.code == StatusCode.RUNNING

    def refill(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        state, indices, results = carry
        is_free = ~is_running(state)
        ranks = jnp.cumsum(is_free, dtype=jnp.int32)
        indices = fusion_barrier(jnp.where(is_free, indices.max() + ranks, indices))
        loss, fresh = problems.fetch(indices), begun(taken(starts, indices))
        state = jnp.where(is_free & (indices < tasks), fusion_barrier(_as_table(fresh)), state)
        patience = jnp.where(indices.max() + 1 < tasks, int(_FETCH_COST * lanes) + 1, 2**30)

        def step(carry: tuple[Array, Array]) -> tuple[Array, Array]:
            old, waited = _from_table(carry[0], layout), carry[1]
            new = minimizer.advance(old, loss(old.trial).like(old.trial), fresh.trial)
            state = _as_table(new._replace(best=chosen(is_running(carry[0]), new.best, old.best)))
            return state, waited + jnp.sum(~is_running(state), dtype=jnp.int32)

        state, _ = while_loop(
            lambda carry: is_running(carry[0]).any() & (carry[1] < patience),
            step,
            (state, jnp.int32(0)),
        )
        best = state[: results.shape[1]].T
        return state, indices, results.at[indices].set(best, mode="drop", unique_indices=True)

    def is_unfinished(carry: tuple[Array, Array, Array]) -> Array:
        return is_running(carry[0]).any() | (carry[1].max() + 1 < tasks)

    idle = jnp.zeros_like(jax.eval_shape(_as_table, layout))
    first = idle, jnp.full(lanes, -1, jnp.int32), _no_results(len(starts), starts)
    return while_loop(is_unfinished, refill, first)[2]
