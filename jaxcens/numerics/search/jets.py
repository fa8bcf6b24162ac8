"""The value, gradient and Hessian of a function of some numbers."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcens.core.loops import varying_alike
from jaxcens.core.types import Tree
from jaxcens.numerics.logspace import epsilon

Objective = Callable[[Sequence[Array]], Array]
_MOST_UNROLLED, MOST_IN_PAIRS = 3, 8


class Jet(NamedTuple):
    """A function to second order, at one point."""

    value: Array
    gradient: Array
    hessian: Array

    def through(self, f: Callable[[Array], Array]) -> "Jet":
        """The jet of ``f`` of this function, by the chain rule."""
        slope, bend = jax.value_and_grad(jax.grad(f))(self.value)
        outer = jnp.outer(bend * self.gradient, self.gradient)
        return Jet(f(self.value), slope * self.gradient, slope * self.hessian + outer)


def cancels(f: Objective, params: Array, jet: Jet, is_asked: Array) -> Array:
    """Whether a log-likelihood's values near a point belie its derivatives there.

    They do where its formula cancels, which leaves noise or no change at all. Agreement on one side
    is enough, since there may be a true kink on the other. Unless ``is_asked``, nothing is done.
    """
    pattern = np.cos(2.4 * np.arange(len(params))) + 0.1
    step = 0.01 * pattern.astype(params.dtype) / jnp.sqrt(1 + abs(jnp.diag(jet.hessian)))

    def miss(near: Array) -> Array:
        move = near - params
        return abs(
            f(jnp.unstack(near)) - jet.value - move @ (jet.gradient + jet.hessian @ move / 2)
        )

    def is_belied() -> Array:
        misses = lax.map(miss, jnp.stack([params - step, params + step]))
        return is_asked & ~jnp.any(misses < 1e-4 + 100 * epsilon() * abs(jet.value))

    return lax.cond(is_asked, is_belied, lambda: varying_alike(is_asked, jet))


def derivatives(f: Objective, params: Array, compact: bool = False) -> Jet:
    """Each pair of axes takes one pass, which skips the symmetric half.

    Unrolled passes also skip every structural zero, and run a sixth faster. They repeat each
    other's work, which ``merged`` removes. ``compact`` ones are a batch, which is traced once.
    Where the pairs are too many, each axis takes one pass over the reverse-mode gradient.
    """
    if len(params) > MOST_IN_PAIRS:
        return _over_gradient(f, params)
    is_batch = len(params) > (1 if compact else _MOST_UNROLLED)
    return (_batched if is_batch else _unrolled)(f, params)


def _over_gradient(f: Objective, params: Array) -> Jet:
    def along(direction: Array) -> Tree:
        sloped = jax.value_and_grad(lambda p: f(jnp.unstack(p)))
        return jax.jvp(sloped, (params,), (varying_alike(direction, params),))

    units = jnp.eye(len(params), dtype=params.dtype)
    (value, gradient), (_, hessian) = jax.vmap(along, out_axes=(None, 0))(units)
    return Jet(value, gradient, (hessian + hessian.T) / 2)


def _unrolled(f: Objective, params: Array) -> Jet:
    def along(g: Callable[[Sequence[Array]], Tree], i: int) -> Callable[[Sequence[Array]], Tree]:
        return lambda p: jax.jvp(
            lambda x: g((*p[:i], x, *p[i + 1 :])), (p[i],), (jnp.ones_like(p[i]),)
        )

    axes = range(len(params))
    jets = {(i, j): along(along(f, i), j)(tuple(params)) for i in axes for j in axes if j <= i}
    hessian = jnp.array([[jets[max(i, j), min(i, j)][1][1] for j in axes] for i in axes])
    return Jet(jets[0, 0][0][0], jnp.stack([jets[i, i][0][1] for i in axes]), hessian)


def _batched(f: Objective, params: Array) -> Jet:
    def jet(*directions: Tree) -> Tree:
        first, second = (tuple(varying_alike(x, params)) for x in directions)
        return jax.jvp(lambda p: jax.jvp(f, (p,), (first,)), (tuple(params),), (second,))

    units, (i, j) = np.eye(len(params), dtype=params.dtype), np.tril_indices(len(params))
    (value, slopes), (_, bends) = jax.vmap(jet, out_axes=((None, 0), 0))(units[i], units[j])
    places = np.zeros(units.shape, int)
    places[i, j] = places[j, i] = np.arange(len(i))
    gradient = jnp.stack([slopes[k] for k in places.diagonal()])
    return Jet(value, gradient, jnp.array([[bends[k] for k in row] for row in places]))
