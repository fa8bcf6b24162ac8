"""Functions that work out their own Jacobian, in loops that JAX could not run backwards."""

from collections.abc import Callable
from typing import TypeAlias, TypeVar

import jax
import jax.numpy as jnp
from jax import Array
from jax.custom_derivatives import SymbolicZero, zero_from_primal
from jax.flatten_util import ravel_pytree

from jaxcens.core.types import Tree

T = TypeVar("T")
Moving: TypeAlias = tuple[bool, ...]
"""For each leaf of a pytree, whether a derivative is wanted in it."""


def moving_part(tree: T, moving: Moving) -> tuple[Array, Callable[[Array], T]]:
    """The moving leaves as one vector, and the function that puts such a vector back."""
    leaves, structure = jax.tree.flatten(tree)
    vector, unravel = ravel_pytree([x for x, moves in zip(leaves, moving, strict=True) if moves])

    def rebuilt(vector: Array) -> T:
        new = iter(unravel(vector))
        return jax.tree.unflatten(
            structure, (next(new) if y else x for x, y in zip(leaves, moving, strict=True))
        )

    return vector, rebuilt


def with_jacobian(
    plain: Callable[[T], tuple[Array, Tree]],
    sloped: Callable[[T, Moving], tuple[tuple[Array, Tree], Array]],
    name: str,
) -> Callable[[T], tuple[Array, Tree]]:
    """``plain``, which gives a vector and some constants, with first derivatives in either mode.

    ``sloped(tree, moving)`` gives the same pair, and the vector's Jacobian in the ``moving_part``.
    A second derivative is refused, for the thing that ``name`` names.
    """

    def refuse(*_: object) -> Tree:
        raise ValueError(f"{name} has first derivatives only")

    def tangent(primals: tuple[T], tangents: tuple[Tree]) -> tuple[Tree, Tree]:
        steps = jax.tree.leaves(tangents)
        moving = tuple(not isinstance(x, SymbolicZero) for x in steps)
        once = jax.custom_jvp(lambda tree: sloped(tree, moving))
        once.defjvp(refuse)
        (vector, constants), jacobian = once(*primals)
        step = jnp.concatenate([jnp.ravel(x) for x, y in zip(steps, moving, strict=True) if y])
        return (vector, constants), (jnp.sum(jacobian * step[None], 1), zero_from_primal(constants))

    function = jax.custom_jvp(plain)
    function.defjvp(tangent, symbolic_zeros=True)
    return function
