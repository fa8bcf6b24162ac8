"""JAX's loops, in forms that also work under ``shard_map``."""

import functools
from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxcens.core.types import Tree

T = TypeVar("T")
Output = TypeVar("Output")


def _is_sharded() -> bool:
    return bool(jax.sharding.get_abstract_mesh().manual_axes)


def varying_alike(tree: T, *others: object) -> T:
    """Under ``shard_map``, mark every leaf as varying over the devices that any leaf here does.

    Otherwise a constant and a result have different types, and cannot stand in for each other. The
    values do not change, and the compiler removes the marking.
    """
    if not _is_sharded():
        return tree
    mark = jnp.any(jnp.array([jnp.all(x == x) for x in jax.tree.leaves((tree, others))]))
    return jax.tree.map(lambda x: jnp.where(mark, x, x), tree)


def while_loop(unfinished: Callable[[T], Array], step: Callable[[T], T], start: T) -> T:
    """``lax.while_loop``, for a start that may be constant under ``shard_map``."""
    if not _is_sharded():
        return lax.while_loop(unfinished, step, start)
    start = varying_alike(start, step(start), unfinished(start))
    return lax.while_loop(unfinished, lambda carry: varying_alike(step(carry), carry), start)


def scan(
    step: Callable[[T, Tree], tuple[T, Output]], start: T, items: object, reverse: bool = False
) -> tuple[T, Output]:
    """``lax.scan``, for a start that may be constant under ``shard_map``."""
    if not _is_sharded():
        return lax.scan(step, start, items, reverse=reverse)

    def marked(carry: T, item: object) -> tuple[T, Output]:
        following, output = step(carry, item)
        return varying_alike(following, carry), output

    item = jax.tree.map(lambda x: jnp.zeros_like(x, shape=x.shape[1:]), items)
    return lax.scan(
        marked, varying_alike(start, step(start, item)[0], items), items, reverse=reverse
    )


def repeat(count: int, step: Callable[[T], T], start: T) -> T:
    """Apply ``step`` a set number of times, in a compiled loop."""
    return scan(lambda carry, _: (step(carry), None), start, jnp.arange(count))[0]


def fold(count: Array | int, step: Callable[[Array, T], T], start: T) -> T:
    """Apply ``step(i, carry)`` for each i below a count that may be traced."""
    return while_loop(
        lambda x: x[0] < count,
        lambda x: (x[0] + 1, step(*x)),
        (jnp.zeros_like(count, jnp.int32 if isinstance(count, int) else None), start),
    )[1]


def map_blocks(
    f: Callable[[T], Output], items: T, lanes: int, wanted: Array | None = None
) -> Output:
    """``vmap(f)``, ``lanes`` at a time. With one lane there is no ``vmap``, so branches stay so.

    A short last block is padded, so ``f`` compiles once. Blocks past the first ``wanted`` items
    are not run, and give zeros.
    """
    count = len(jax.tree.leaves(items)[0])
    if lanes == 1:
        return _map_first(f, items, wanted)
    if lanes >= count:
        return jax.vmap(f)(items)
    blocks = -(-count // lanes)
    lanes = min(lanes, -(-count // (16 * blocks)) * 16)  # even blocks, in whole vectors
    if blocks * lanes > count:
        padded = jnp.minimum(jnp.arange(blocks * lanes), count - 1)
        items = jax.tree.map(lambda x: jnp.asarray(x)[padded], items)
    items = jax.tree.map(lambda x: x.reshape(blocks, lanes, *x.shape[1:]), items)
    results = _map_first(jax.vmap(f), items, None if wanted is None else -(-wanted // lanes))
    return jax.tree.map(lambda x: x.reshape(blocks * lanes, *x.shape[2:])[:count], results)


def _map_first(f: Callable[[T], Output], items: T, wanted: Array | None) -> Output:
    if wanted is None:
        return lax.map(f, items)
    f, count = jax.jit(f), len(jax.tree.leaves(items)[0])  # so that it is traced once

    def at(i: Array | int) -> Output:
        return f(jax.tree.map(lambda x: lax.dynamic_index_in_dim(x, i, keepdims=False), items))

    def fill(i: Array, results: Output) -> Output:
        return jax.tree.map(
            lambda x, new: lax.dynamic_update_index_in_dim(x, new, i, 0), results, at(i)
        )

    blank = jax.tree.map(lambda x: jnp.zeros((count, *x.shape), x.dtype), jax.eval_shape(at, 0))
    return fold(wanted, fill, blank)


def map_where(
    is_wanted: Array, f: Callable[..., Array], shared: object, columns: list[Array], block: int
) -> Array:
    """``f(shared, *columns)`` on the wanted rows, and 0 on the rest, which mostly cost nothing.

    The wanted rows go first, a ``block`` at a time. A block that has none of them is skipped.
    """
    order = jnp.argsort(~is_wanted, stable=True)
    block = min(block, len(order))
    places = jnp.pad(order, (0, -len(order) % block), "edge").reshape(-1, block)
    blank = jax.eval_shape(f, shared, *(column[:block] for column in columns))

    def run(rows: Array) -> Array:
        # A row that is not wanted may be unsound, so the block's first takes its place.
        given = [column[jnp.where(is_wanted[rows], rows, rows[0])] for column in columns]
        return lax.cond(
            is_wanted[rows[0]],
            lambda: varying_alike(f(shared, *given), shared, given),
            lambda: varying_alike(jnp.zeros(blank.shape, blank.dtype), shared, given),
        )

    found = lax.map(run, places).reshape(-1, *blank.shape[1:])[jnp.argsort(order)]
    return jnp.where(is_wanted.reshape(-1, *[1] * (found.ndim - 1)), found, 0)


def once_per_value(f: Callable[..., Output]) -> Callable[..., Output]:
    """A costly function of arrays, which under ``vmap`` is run once for each distinct input.

    It must not be differentiated.
    """
    batched = jax.custom_batching.custom_vmap(f)

    @batched.def_vmap
    def in_turn(count: int, is_batched: list[bool], *arrays: Array) -> tuple[Output, Tree]:
        flat = [x.reshape(count, -1) for x, own in zip(arrays, is_batched, strict=True) if own]
        table = jnp.concatenate(flat, 1, dtype=float)
        order = jnp.argsort(table @ jnp.cos(jnp.arange(table.shape[1], dtype=float)))
        is_new = jnp.append(True, jnp.any(table[order][1:] != table[order][:-1], 1))

        def at(i: Array | int) -> Output:
            return f(*(x[i] if own else x for x, own in zip(arrays, is_batched, strict=True)))

        def step(last: Output, item: tuple[Array, Array]) -> tuple[Output, Output]:
            last = varying_alike(last, arrays)
            result = lax.cond(item[1], lambda: varying_alike(at(item[0]), last), lambda: last)
            return result, result

        blank = jax.tree.map(jnp.zeros_like, jax.eval_shape(at, 0))
        results = scan(step, blank, (order, is_new))[1]
        places = jnp.argsort(order)
        return jax.tree.map(lambda x: x[places], results), jax.tree.map(lambda _: True, results)

    return functools.wraps(f)(lambda *arrays: batched(*arrays))
