"""Many small problems in one compiled loop, in blocks that suit the back end."""

from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxcens.core.compiling import while_loop
from jaxcens.core.types import Tree
from jaxcens.numerics.minimize import Code, Minimizer, Point, Search
from jaxcens.numerics.restarts import RETREATS, best_of, other_starts


def block_lanes(cost: int, backend: str | None = None) -> int:
    """How many problems of ``cost`` array elements to run abreast: a power of two.

    A CPU block stays in cache, and below the size at which XLA hands sums to a slower library. An
    accelerator needs width.
    """
    on_cpu = (backend or jax.default_backend()) == "cpu"
    elements, most = (4000, 256) if on_cpu else (2**21, 2**15)
    return min(most, 2 ** (max(1, elements // cost).bit_length() - 1))


def map_blocks(f: Callable[[Tree], Tree], items: Tree, lanes: int) -> Tree:
    """``vmap(f)``, ``lanes`` at a time. A short last block is padded, so ``f`` compiles once."""
    count = len(jax.tree.leaves(items)[0])
    lanes = min(lanes, count)
    blocks = -(-count // lanes)
    if blocks * lanes > count:
        padded = jnp.minimum(jnp.arange(blocks * lanes), count - 1)
        items = jax.tree.map(lambda x: jnp.asarray(x)[padded], items)
    items = jax.tree.map(lambda x: x.reshape(blocks, lanes, *x.shape[1:]), items)
    results = lax.map(jax.vmap(f), items)
    return jax.tree.map(lambda x: x.reshape(blocks * lanes, *x.shape[2:])[:count], results)


def minimize_each(
    f: Callable[[Tree, Sequence[Array]], Array],
    items: Tree,
    starts: Array,
    lanes: int,
    *,
    scatter: bool = False,
    hopeful: Array | bool = True,
) -> Point:
    """Minimise ``f(item, params)`` for every item, from the first of ``starts``.

    The ``hopeful`` items that fail then try the other starts, and with ``scatter`` some more
    around the last. All those tries run abreast, so that a rare failure costs one more search.
    """
    count, size = len(jax.tree.leaves(items)[0]), starts.shape[1]
    tries = len(starts) - 1 + scatter * len(RETREATS)
    slots = max(count, tries)
    batch = min(slots // max(tries, 1), 2 * lanes)  # of failed items, in each later round

    def further(end: Array) -> Array:
        return jnp.concatenate([starts[1:], other_starts(starts[-1], end)])[:tries]

    def padded(x: Array) -> Array:
        return jnp.pad(x, [(0, slots - len(x))] + [(0, 0)] * (x.ndim - 1))

    def run(carry: tuple[Point, Array, Array]) -> tuple[Point, Array, Array]:
        results, pending, is_first = carry
        chosen = jnp.nonzero(pending, size=batch, fill_value=slots)[0].astype(jnp.int32)
        earlier = jax.tree.map(lambda x: x[chosen], results)
        owners = jnp.where(
            is_first, jnp.arange(slots, dtype=jnp.int32), padded(jnp.repeat(chosen, tries))
        )
        begins = padded(jax.vmap(further)(earlier.params).reshape(-1, size))
        tasks = jnp.where(is_first, count, jnp.sum(chosen < slots) * tries)
        found = _drain(f, items, owners, jnp.where(is_first, starts[0], begins), tasks, lanes)

        def with_tries(first: Array, x: Array) -> Array:
            return jnp.concatenate(
                [first[:, None], x[: batch * tries].reshape(batch, tries, *x.shape[1:])], 1
            )

        better = jax.vmap(best_of)(jax.tree.map(with_tries, earlier, found))
        results = jax.tree.map(lambda x, new: x.at[chosen].set(new, mode="drop"), results, better)
        results = jax.tree.map(lambda *x: jnp.where(is_first, *x), found, results)
        failed = padded((found.code[:count] != Code.CONVERGED) & hopeful)
        pending = jnp.where(is_first, failed, pending.at[chosen].set(False, mode="drop"))
        return results, pending, jnp.asarray(False)

    if not tries:
        return _drain(f, items, jnp.arange(count), jnp.tile(starts[0], (count, 1)), count, lanes)
    blank = jax.vmap(Minimizer().begin)(jnp.tile(starts[0], (slots, 1))).best
    first = blank, jnp.zeros(slots, bool), jnp.asarray(True)
    results = while_loop(lambda carry: carry[2] | carry[1].any(), run, first)[0]
    return jax.tree.map(lambda x: x[:count], results)


def _drain(
    f: Callable[[Tree, Sequence[Array]], Array],
    items: Tree,
    owners: Array,
    starts: Array,
    tasks: Array | int,
    lanes: int,
) -> Point:
    """Run the first ``tasks`` searches, each on its owner's item and from its own start.

    A lane takes the next task as soon as its own is done, so a slow or divergent problem holds up
    one lane. Under ``vmap`` it would hold up them all.
    """
    minimizer = Minimizer()

    def take(tree: Tree, indices: Array) -> Tree:
        return jax.tree.map(lambda x: jnp.take(x, indices, axis=0, mode="clip"), tree)

    def advance(search: Search, item: Tree, start: Array) -> Search:
        return minimizer.advance(lambda params: f(item, params), search, start)

    def restart(search: Search, start: Array, ended: Array) -> Search:
        return jax.tree.map(lambda *x: jnp.where(ended, *x), minimizer.begin(start), search)

    def step(carry: tuple[Search, Array, Point]) -> tuple[Search, Array, Point]:
        searches, indices, results = carry
        current = take(items, take(owners, indices))
        searches = jax.vmap(advance)(searches, current, take(starts, indices))
        results = jax.tree.map(
            lambda out, x: out.at[indices].set(x, mode="drop", unique_indices=True),
            results,
            searches.best,
        )
        ended = searches.best.code != Code.RUNNING
        indices = jnp.where(ended, indices.max() + jnp.cumsum(ended, dtype=jnp.int32), indices)
        return jax.vmap(restart)(searches, take(starts, indices), ended), indices, results

    indices, unstarted = (
        jnp.arange(min(lanes, len(starts)), dtype=jnp.int32),
        jax.vmap(minimizer.begin),
    )
    first = unstarted(starts[: len(indices)]), indices, unstarted(starts).best
    return while_loop(lambda carry: carry[1].min() < tasks, step, first)[2]
