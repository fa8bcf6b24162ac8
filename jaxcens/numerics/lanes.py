"""Many small problems in one compiled loop, in blocks that suit the back end."""

from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxcens.core.compiling import while_loop
from jaxcens.core.types import Tree
from jaxcens.numerics.minimize import Code, Minimizer, Point, Search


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
    f: Callable[[Tree, Sequence[Array]], Array], items: Tree, starts: Array, lanes: int
) -> Point:
    """Minimise ``f(item, params)`` for every item, from each of ``starts`` until one converges.

    A lane takes the next item as soon as its own is done, so a slow or divergent problem holds up
    one lane. Under ``vmap`` it would hold up them all.
    """
    count = len(jax.tree.leaves(items)[0])
    lanes = min(lanes, count)
    minimizer = Minimizer()

    def advance(search: Search, item: Tree, attempt: Array) -> Search:
        return minimizer.advance(lambda params: f(item, params), search, starts[attempt])

    def restart(search: Search, attempt: Array, ended: Array) -> Search:
        fresh = minimizer.begin(starts[attempt])
        return jax.tree.map(lambda new, old: jnp.where(ended, new, old), fresh, search)

    def step(carry: tuple[Search, Array, Array, Point]) -> tuple[Search, Array, Array, Point]:
        searches, attempts, indices, results = carry
        current = jax.tree.map(lambda x: jnp.take(x, indices, axis=0, mode="clip"), items)
        searches = jax.vmap(advance)(searches, current, attempts)
        results = jax.tree.map(
            lambda out, x: out.at[indices].set(x, mode="drop", unique_indices=True),
            results,
            searches.best,
        )
        ended = searches.best.code != Code.RUNNING
        done = ended & ((searches.best.code == Code.CONVERGED) | (attempts == len(starts) - 1))
        attempts = jnp.where(done, 0, attempts + ended)
        indices = jnp.where(done, indices.max() + jnp.cumsum(done, dtype=jnp.int32), indices)
        return jax.vmap(restart)(searches, attempts, ended), attempts, indices, results

    def unstarted(size: int) -> Search:
        return jax.vmap(minimizer.begin)(jnp.tile(starts[0], (size, 1)))

    indices = jnp.arange(lanes, dtype=jnp.int32)
    first = unstarted(lanes), 0 * indices, indices, unstarted(count).best
    return while_loop(lambda carry: carry[2].min() < count, step, first)[3]
