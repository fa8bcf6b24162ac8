"""Many small problems in one compiled loop, in blocks that suit the back end."""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxcens.numerics.minimize import Code, Minimizer, Point, Search


def block_lanes(cost: int, backend: str | None = None) -> int:
    """How many problems of ``cost`` array elements to run abreast: a power of two.

    A CPU block stays in cache, and below the size at which XLA hands sums to a slower library. An
    accelerator needs width.
    """
    on_cpu = (backend or jax.default_backend()) == "cpu"
    elements, most = (4000, 256) if on_cpu else (2**21, 2**15)
    return min(most, 2 ** (max(1, elements // cost).bit_length() - 1))


def map_blocks(f: Callable[[Any], Any], items: Any, lanes: int) -> Any:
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
    f: Callable[[Any, Sequence[Array]], Array], items: Any, start: Array, lanes: int
) -> Point:
    """Minimise ``f(item, params)`` for every item, from a common start.

    A lane takes the next item as soon as its own is done, so a slow or divergent problem holds up
    one lane. Under ``vmap`` it would hold up them all.
    """
    count = len(jax.tree.leaves(items)[0])
    lanes = min(lanes, count)
    minimizer = Minimizer()
    fresh = minimizer.begin(start)

    def repeat(tree: Any, times: int) -> Any:
        return jax.tree.map(lambda x: jnp.broadcast_to(x, (times, *x.shape)), tree)

    def advance(search: Search, item: Any) -> Search:
        return minimizer.advance(lambda params: f(item, params), search, start)

    def restart(search: Search, done: Array) -> Search:
        return jax.tree.map(lambda new, old: jnp.where(done, new, old), fresh, search)

    def step(carry: tuple[Search, Array, Point]) -> tuple[Search, Array, Point]:
        searches, indices, results = carry
        current = jax.tree.map(lambda x: jnp.take(x, indices, axis=0, mode="clip"), items)
        searches = jax.vmap(advance)(searches, current)
        results = jax.tree.map(
            lambda out, x: out.at[indices].set(x, mode="drop", unique_indices=True),
            results,
            searches.best,
        )
        done = searches.best.code != Code.RUNNING
        indices = jnp.where(done, indices.max() + jnp.cumsum(done, dtype=jnp.int32), indices)
        return jax.vmap(restart)(searches, done), indices, results

    first = repeat(fresh, lanes), jnp.arange(lanes, dtype=jnp.int32), repeat(fresh.best, count)
    return lax.while_loop(lambda carry: carry[1].min() < count, step, first)[2]
