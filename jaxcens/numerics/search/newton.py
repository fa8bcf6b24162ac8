"""A safeguarded Newton step, as an optax transformation."""

from typing import TYPE_CHECKING, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.flatten_util import ravel_pytree

from jaxcens.core.checks import T
from jaxcens.core.types import Tree
from jaxcens.numerics.linalg import chosen, factorize, longest, moved, vector_like
from jaxcens.numerics.logspace import epsilon
from jaxcens.numerics.search.derivatives import TaylorExpansion

if TYPE_CHECKING:
    import optax

_RETREAT = 0.3


class NewtonState(NamedTuple):
    """The last accepted point, its value, the step tried from it, and the longest step allowed."""

    anchor: Array
    value: Array
    step: Array
    radius: Array


def no_worse(value: Array, best: Array) -> Array:
    """Whether ``value`` is at most ``best``, give or take rounding."""
    return value <= best + 100 * epsilon() * (1 + abs(best))


def _as_matrix(hessian: object, sizes: list[int]) -> Array:
    blocks = jax.tree.leaves(hessian)
    if len(blocks) == 1:
        return jnp.reshape(blocks[0], (sum(sizes), sum(sizes)))
    remaining = iter(blocks)
    return jnp.block([[jnp.reshape(next(remaining), (i, j)) for j in sizes] for i in sizes])


def newton_start(params: Tree, radius: float = 1.0) -> NewtonState:
    """The state before any step, for a vector of parameters."""
    one = jnp.ones_like(params[0])
    return NewtonState(params, jnp.inf * one, jax.tree.map(jnp.zeros_like, params), radius * one)


def newton_move(
    expansion: TaylorExpansion, state: NewtonState, params: Tree
) -> tuple[Tree, NewtonState]:
    """The next move from a vector of parameters, and the next state: see ``newton``."""
    value, gradient, hessian = expansion
    uphill = vector_like(params, factorize(hessian).solve(gradient))
    length, tried = longest(uphill), longest(state.step)
    accept = no_worse(value, state.value) & jnp.isfinite(value + length)
    reach = jnp.where(accept, jnp.maximum(state.radius, 2 * tried), _RETREAT * tried)
    share = jnp.where(accept, -jnp.minimum(1, reach / length), _RETREAT)
    step = jax.tree.map(lambda x: share * x, chosen(accept, uphill, state.step))
    anchor, best = chosen(accept, (params, value), (state.anchor, state.value))
    return moved(moved(anchor, params, -1), step), NewtonState(anchor, best, step, reach)


def _update(
    gradient: T, state: NewtonState, params: T, *, value: Array, hessian: object, **_: object
) -> tuple[T, NewtonState]:
    """``newton_move`` for any pytree of parameters, as optax calls it."""
    matrix = _as_matrix(hessian, [jnp.size(leaf) for leaf in jax.tree.leaves(params)])
    slopes, (flat, unravel) = ravel_pytree(gradient)[0], ravel_pytree(params)
    move, state = newton_move(TaylorExpansion(value, slopes, matrix), state, flat)
    return unravel(move), state


def newton(radius: float = 1.0) -> "optax.GradientTransformationExtraArgs":
    """Newton's method for any pytree of parameters, at one evaluation per update.

    The step is -H^-1 g, with any negative pivot of H reflected so that it always leads downhill,
    and cut to a radius that doubles while steps succeed. An update that finds the value higher, or
    anything not finite, goes back toward the last good point: a line search with no inner loop for
    the lanes of a batch to wait on. ``update`` needs the keywords ``value`` and ``hessian``: what
    ``jax.hessian`` gives, or one matrix over the flattened parameters.

    Args:
        radius: the most that any parameter may move in the first step.

    Returns:
        An optax ``GradientTransformationExtraArgs``.

    Reference: Nocedal and Wright (2006), Numerical Optimization, section 3.4.

    >>> import jax.numpy as jnp
    >>> x, optimizer = jnp.array([0.5]), newton()
    >>> step, _ = optimizer.update(2 * x, optimizer.init(x), x, value=x @ x, hessian=2 * jnp.eye(1))
    >>> (x + step).tolist()
    [0.0]
    """
    import optax  # slow to import, and the default fit does without it

    return optax.GradientTransformationExtraArgs(
        lambda params: newton_start(ravel_pytree(params)[0], radius), _update
    )
