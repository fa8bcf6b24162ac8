"""The value, gradient and Hessian of a function of some numbers."""

from collections.abc import Callable, Sequence
from typing import NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcens.core.loops import varying_alike
from jaxcens.core.types import AnyArray, Tree
from jaxcens.numerics.linalg import Vector
from jaxcens.numerics.logspace import epsilon

ScalarFunction = Callable[[Sequence[Array]], Array]
_MOST_UNROLLED, MOST_IN_PAIRS = 3, 8


class TaylorExpansion(NamedTuple):
    """A function to second order, at one point."""

    value: Array
    gradient: Array
    hessian: Array

    @classmethod
    def of(cls, entries: Sequence[Array], size: int) -> "TaylorExpansion":
        """From the list that ``distinct_derivatives`` gives, with tuples in place of arrays."""
        half = dict(zip(zip(*np.tril_indices(size), strict=True), entries[size + 1 :], strict=True))
        axes = np.arange(size)
        hessian: Tree = tuple(tuple(half[max(i, j), min(i, j)] for j in axes) for i in axes)
        return cls(entries[0], cast(Tree, tuple(entries[1 : size + 1])), hessian)

    def like(self, params: Vector) -> "TaylorExpansion":
        """The expansion in tuples or in arrays, whichever ``params`` is."""
        if not isinstance(params, tuple):
            return TaylorExpansion(
                self.value, jnp.asarray(self.gradient), jnp.asarray(self.hessian)
            )
        parts: Tree = tuple(self.gradient), tuple(map(tuple, self.hessian))
        return TaylorExpansion(self.value, *parts)

    def holding(self, is_held: Vector) -> "TaylorExpansion":
        """The expansion from which Newton's method does not move the parameters that are held."""
        axes = range(len(is_held))
        slopes = [jnp.where(is_held[i], 0, self.gradient[i]) for i in axes]
        bends = [
            jnp.where(is_held[i] | is_held[j], float(i == j), self.hessian[i][j])
            for i in axes
            for j in range(i + 1)
        ]
        return TaylorExpansion.of([self.value, *slopes, *bends], len(axes))

    def through(self, f: Callable[[Array], Array]) -> "TaylorExpansion":
        """The jet of ``f`` of this function, by the chain rule."""
        slope, bend = jax.value_and_grad(jax.grad(f))(self.value)
        outer = jnp.outer(bend * self.gradient, self.gradient)
        return TaylorExpansion(f(self.value), slope * self.gradient, slope * self.hessian + outer)


def has_cancellation(
    f: ScalarFunction, params: Array, expansion: TaylorExpansion, is_asked: Array
) -> Array:
    """Whether a log-likelihood's values near a point belie its derivatives there.

    They do where its formula cancels, which leaves noise or no change at all. Agreement on one side
    is enough, since there may be a true kink on the other. Unless ``is_asked``, nothing is done.
    """
    pattern = np.cos(2.4 * np.arange(len(params))) + 0.1
    step = 0.01 * pattern.astype(params.dtype) / jnp.sqrt(1 + abs(jnp.diag(expansion.hessian)))

    def miss(near: Array) -> Array:
        move = near - params
        return abs(
            f(jnp.unstack(near))
            - expansion.value
            - move @ (expansion.gradient + expansion.hessian @ move / 2)
        )

    def is_belied() -> Array:
        misses = lax.map(miss, jnp.stack([params - step, params + step]))
        return is_asked & ~jnp.any(misses < 1e-4 + 100 * epsilon() * abs(expansion.value))

    return lax.cond(is_asked, is_belied, lambda: varying_alike(is_asked, expansion))


def derivatives(f: ScalarFunction, params: Array, compact: bool = False) -> TaylorExpansion:
    """Each pair of axes takes one pass, which skips the symmetric half.

    Unrolled passes also skip every structural zero, and run a sixth faster. They repeat each
    other's work, which ``without_repeats`` removes. ``compact`` ones are a batch, traced once.
    Where the pairs are too many, each axis takes one pass over the reverse-mode gradient.
    """
    if len(params) > MOST_IN_PAIRS:
        return _over_gradient(f, params)
    if len(params) > (1 if compact else _MOST_UNROLLED):
        return _batched(f, params)
    return TaylorExpansion.of(distinct_derivatives(f, tuple(params)), len(params)).like(params)


def _over_gradient(f: ScalarFunction, params: Array) -> TaylorExpansion:
    def along(direction: Array) -> tuple[tuple[Array, Array], tuple[Array, Array]]:
        sloped = jax.value_and_grad(lambda p: f(jnp.unstack(p)))
        return jax.jvp(sloped, (params,), (varying_alike(direction, params),))

    units = jnp.eye(len(params), dtype=params.dtype)
    (value, gradient), (_, hessian) = jax.vmap(along, out_axes=(None, 0))(units)
    return TaylorExpansion(value, gradient, (hessian + hessian.T) / 2)


def distinct_derivatives(f: ScalarFunction, params: Sequence[Array]) -> list[Array]:
    """The value, the gradient's entries, and then those of the Hessian's lower half, row by row."""

    def along(g: Callable[[Sequence[Array]], Tree], i: int) -> Callable[[Sequence[Array]], Tree]:
        return lambda p: jax.jvp(
            lambda x: g((*p[:i], x, *p[i + 1 :])), (p[i],), (jnp.ones_like(p[i]),)
        )

    axes = range(len(params))
    passes = {(i, j): along(along(f, i), j)(tuple(params)) for i in axes for j in range(i + 1)}
    slopes = [passes[i, i][0][1] for i in axes]
    return [passes[0, 0][0][0], *slopes, *(x[1][1] for x in passes.values())]


def _batched(f: ScalarFunction, params: Array) -> TaylorExpansion:
    def expansion(*directions: AnyArray) -> tuple[tuple[Array, Array], tuple[Array, Array]]:
        first, second = (tuple(varying_alike(x, params)) for x in directions)
        return jax.jvp(lambda p: jax.jvp(f, (p,), (first,)), (tuple(params),), (second,))

    units, (i, j) = np.eye(len(params), dtype=params.dtype), np.tril_indices(len(params))
    (value, slopes), (_, bends) = jax.vmap(expansion, out_axes=((None, 0), 0))(units[i], units[j])
    places = np.zeros(units.shape, int)
    places[i, j] = places[j, i] = np.arange(len(i))
    gradient = jnp.stack([slopes[k] for k in places.diagonal()])
    return TaylorExpansion(value, gradient, jnp.array([[bends[k] for k in row] for row in places]))
