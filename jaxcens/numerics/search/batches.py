"""Many small problems in one compiled loop, in blocks that suit the back end."""

import functools
from collections.abc import Callable, Sequence
from typing import TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxcens.core.checks import T
from jaxcens.core.compiling import fusion_barrier
from jaxcens.core.loops import fold, while_loop
from jaxcens.numerics.search.minimize import Minimizer, SearchResult, SearchState, StatusCode
from jaxcens.numerics.search.restarts import RETREATS, best_index, other_starts

Item = TypeVar("Item")  # one problem's data, or a batch of them on a leading axis
MOST_HELD = 2**21  # elements in one array of a block


def block_lanes(cost: int, largest: int = 1) -> int:
    """How many problems to run side by side under ``vmap``, if each takes ``cost`` array elements.

    Each place in such a block is a *lane*, and their number is a power of two. A CPU block stays in
    cache, and an accelerator needs width. ``largest`` is the longest array that a problem holds at
    any point, which bounds the memory.
    """
    elements, most = (8192, 256) if jax.default_backend() == "cpu" else (MOST_HELD, 2**15)
    return 2 ** (max(1, min(most, elements // cost, MOST_HELD // largest)).bit_length() - 1)


def map_blocks(
    f: Callable[[Item], T], items: Item, lanes: int | None, wanted: Array | None = None
) -> T:
    """``vmap(f)``, ``lanes`` at a time; for None, ``f`` itself on one item at a time.

    A short last block is padded, so ``f`` compiles once. Blocks past the first ``wanted`` items
    are not run, and give zeros.
    """
    count = len(jax.tree.leaves(items)[0])
    if lanes is None:
        return _map_first(f, items, wanted)
    if lanes >= count:
        return jax.vmap(f)(items)
    blocks = -(-count // lanes)
    if blocks * lanes > count:
        padded = jnp.minimum(jnp.arange(blocks * lanes), count - 1)
        items = jax.tree.map(lambda x: jnp.asarray(x)[padded], items)
    items = jax.tree.map(lambda x: x.reshape(blocks, lanes, *x.shape[1:]), items)
    results = _map_first(jax.vmap(f), items, None if wanted is None else -(-wanted // lanes))
    return jax.tree.map(lambda x: x.reshape(blocks * lanes, *x.shape[2:])[:count], results)


def _map_first(f: Callable[[Item], T], items: Item, wanted: Array | None) -> T:
    if wanted is None:
        return lax.map(f, items)
    f, count = jax.jit(f), len(jax.tree.leaves(items)[0])  # so that it is traced once

    def at(i: Array | int) -> T:
        return f(jax.tree.map(lambda x: lax.dynamic_index_in_dim(x, i, keepdims=False), items))

    def fill(i: Array, results: T) -> T:
        return jax.tree.map(
            lambda x, new: lax.dynamic_update_index_in_dim(x, new, i, 0), results, at(i)
        )

    blank = jax.tree.map(lambda x: jnp.zeros((count, *x.shape), x.dtype), jax.eval_shape(at, 0))
    return fold(wanted, fill, blank)


def minimize_each(
    f: Callable[[Item, Sequence[Array]], Array],
    items: Item,
    starts: Array,
    lanes: int,
    *,
    scatter: bool = False,
    confirm: bool = False,
    hopeful: Array | bool = True,
    wanted: Array | None = None,
) -> SearchResult:
    """Minimise ``f(item, params)`` for the first ``wanted`` items, from the first of ``starts``.

    The ``hopeful`` items that fail then try the other starts, and with ``scatter`` some more around
    the last. All those tries run side by side, so that a rare failure costs one more search.
    """
    count, size = len(jax.tree.leaves(items)[0]), starts.shape[1]
    tries = len(starts) - 1 + scatter * len(RETREATS)
    slots = max(count, tries)
    batch = min(slots // max(tries, 1), 2 * lanes)  # of failed items, in each later round
    everyone = jnp.arange(slots, dtype=jnp.int32)
    first_tasks = jnp.int32(count) if wanted is None else wanted.astype(jnp.int32)

    drain = functools.partial(_run_searches, Minimizer(confirm=confirm), f, items, lanes=lanes)

    def further(end: Array) -> Array:
        return jnp.concatenate([starts[1:], other_starts(starts[-1], end)])[:tries]

    def padded(x: Array) -> Array:
        return jnp.pad(x, [(0, slots - len(x))] + [(0, 0)] * (x.ndim - 1))

    def run(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        """One round. The first tries every item once, and each later one retries a batch.

        Both kinds go through the same call, so that the search is compiled only once.
        """
        results, pending, is_first = carry
        chosen = lax.top_k(pending.astype(jnp.float32), batch)[1]  # the first that are pending
        retried, earlier = jnp.minimum(pending.sum(dtype=jnp.int32), batch), results[chosen]
        owners = jnp.where(is_first, everyone, padded(jnp.repeat(chosen, tries)))
        begins = padded(jax.vmap(further)(earlier[:, :size]).reshape(-1, size))
        tasks = jnp.where(is_first, first_tasks, retried * tries)
        found = drain(owners, jnp.where(is_first, starts[0], begins), tasks)

        # Each retried item keeps the best of its earlier result and its new ones.
        rivals = jnp.concatenate(
            [earlier[:, None], found[: batch * tries].reshape(batch, tries, -1)], 1
        )
        better = jax.vmap(lambda x: x[best_index(_unpacked(x, size))])(rivals)
        places = jnp.where(jnp.arange(batch) < retried, chosen, slots)
        results = jnp.where(is_first, found, results.at[places].set(better, mode="drop"))
        failed = padded((_unpacked(found[:count], size).code != StatusCode.CONVERGED) & hopeful)
        pending = jnp.where(
            is_first, failed & (everyone < tasks), pending & (everyone > chosen[retried - 1])
        )
        return results, pending, jnp.asarray(False)

    if not tries:
        results = drain(everyone, jnp.tile(starts[0], (count, 1)), first_tasks)
    else:
        first = _no_results(slots, starts), jnp.zeros(slots, bool), jnp.asarray(True)
        results = while_loop(lambda carry: carry[2] | carry[1].any(), run, first)[0]
    return _unpacked(results[:count], size)


# Points are kept as rows of one table, since each array that a loop carries is a kernel to compile.


def _packed(point: SearchResult) -> Array:
    return jnp.concatenate([x.ravel().astype(point.value.dtype) for x in point])


def _unpacked(table: Array, size: int) -> SearchResult:
    hessians = table[:, size + 1 : -2].reshape(-1, size, size)
    return SearchResult(
        table[:, :size], table[:, size], hessians, *table[:, -2:].T.astype(jnp.int32)
    )


def _no_results(count: int, starts: Array) -> Array:
    return jnp.zeros((count, len(_packed(Minimizer().begin(starts[0]).best))), starts.dtype)


def _run_searches(
    minimizer: Minimizer,
    f: Callable[[Item, Sequence[Array]], Array],
    items: Item,
    owners: Array,
    starts: Array,
    tasks: Array,
    lanes: int,
) -> Array:
    """Run the first ``tasks`` searches, each on its owner's item and from its own start.

    A lane takes the next task as soon as its own is done, so a slow or divergent problem holds up
    one lane. Under ``vmap`` it would hold up them all.
    """

    def take(tree: T, indices: Array) -> T:
        return fusion_barrier(
            jax.tree.map(lambda x: jnp.take(x, indices, axis=0, mode="clip"), tree)
        )

    def advance(search: SearchState, item: Item, start: Array, ended: Array) -> SearchState:
        search = jax.tree.map(lambda *x: jnp.where(ended, *x), minimizer.begin(start), search)
        search = search._replace(trial=fusion_barrier(search.trial))
        return minimizer.advance(lambda params: f(item, params), search, start)

    def step(carry: tuple[SearchState, Array, Array]) -> tuple[SearchState, Array, Array]:
        searches, indices, results = carry
        rows = jax.vmap(_packed, -1)(searches.best)
        results = results.at[indices].set(rows, mode="drop", unique_indices=True)
        ended = fusion_barrier(searches.best.code != StatusCode.RUNNING)
        indices = jnp.where(ended, indices.max() + jnp.cumsum(ended, dtype=jnp.int32), indices)
        indices = fusion_barrier(indices)
        current = take(items, take(owners, indices)), take(starts, indices), ended
        return jax.vmap(advance, (-1, 0, 0, 0), -1)(searches, *current), indices, results

    indices = jnp.arange(min(lanes, len(starts)), dtype=jnp.int32)
    unstarted = jax.vmap(minimizer.begin, out_axes=-1)(starts[: len(indices)])
    first = unstarted, indices, _no_results(len(starts), starts)
    return while_loop(lambda carry: carry[1].min() < tasks, step, first)[2]
