"""JAX's ``jit`` and loops, in forms that work under whatever settings the caller has."""

import functools
import weakref
from collections.abc import Callable
from typing import Any, TypeVar, cast, overload

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxcens.core.types import Tree

F = TypeVar("F", bound=Callable[..., Any])
T = TypeVar("T")
_COMPILED: weakref.WeakSet[Any] = weakref.WeakSet()


def broadcasting(f: F) -> F:
    """Let ``f`` broadcast as NumPy does, even for a caller who has forbidden rank promotion."""

    @functools.wraps(f)
    def allowed(*arguments: Tree, **keywords: Tree) -> Tree:
        with jax.numpy_rank_promotion("allow"):
            return f(*arguments, **keywords)

    return cast(F, allowed)


@overload
def jit(f: F, /, **options: object) -> F: ...
@overload
def jit(*, static: str | tuple[str, ...]) -> Callable[[F], F]: ...
def jit(f: F | None = None, /, **options: Any) -> F | Callable[[F], F]:
    """``jax.jit`` of a ``broadcasting`` function, whose programs ``forget_compiled`` can drop."""
    if f is None:
        return functools.partial(jit, static_argnames=options["static"])
    compiled = jax.jit(broadcasting(f), **options)
    _COMPILED.add(compiled)
    return cast(F, compiled)


def forget_compiled() -> None:
    """Drop every program that this package has compiled, and none of the user's own."""
    for compiled in list(_COMPILED):
        compiled.clear_cache()


def _is_sharded() -> bool:
    return bool(jax.sharding.get_abstract_mesh().manual_axes)


def varying_alike(tree: T, *others: Tree) -> T:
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
    step: Callable[[T, Tree], tuple[T, Tree]], start: T, items: Tree, reverse: bool = False
) -> tuple[T, Tree]:
    """``lax.scan``, likewise."""
    if not _is_sharded():
        return lax.scan(step, start, items, reverse=reverse)

    def marked(carry: T, item: Tree) -> tuple[T, Tree]:
        following, output = step(carry, item)
        return varying_alike(following, carry), output

    item = jax.tree.map(lambda x: jnp.zeros_like(x, shape=x.shape[1:]), items)
    return lax.scan(
        marked, varying_alike(start, step(start, item)[0], items), items, reverse=reverse
    )


def repeat(count: int, step: Callable[[T], T], start: T) -> T:
    """Apply ``step`` a set number of times, in a compiled loop."""
    return scan(lambda carry, _: (step(carry), None), start, jnp.arange(count))[0]
