"""A safeguarded Newton step, as an optax transformation."""

import functools
from typing import TYPE_CHECKING, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.flatten_util import ravel_pytree

from jaxcens.core.checks import T
from jaxcens.core.compiling import fusion_barrier
from jaxcens.numerics.linalg import factorize, longest
from jaxcens.numerics.logspace import epsilon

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


def newton_start(tree: object, radius: float = 1.0) -> NewtonState:
    """The state before any step."""
    params = ravel_pytree(tree)[0]
    scalar = jnp.ones((), params.dtype)
    return NewtonState(params, jnp.inf * scalar, jnp.zeros_like(params), radius * scalar)


def newton_update(
    gradient: T,
    state: NewtonState,
    params: T,
    *,
    value: Array,
    hessian: object,
    **_: object,
) -> tuple[T, NewtonState]:
    """The next move and state: see ``newton``."""
    hessian = _as_matrix(hessian, [jnp.size(leaf) for leaf in jax.tree.leaves(params)])
    slopes, (flat, unravel) = ravel_pytree(gradient)[0], ravel_pytree(params)
    direction = -jnp.stack(factorize(hessian).solve(slopes))
    length, tried = longest(direction), longest(state.step)
    accept = fusion_barrier(no_worse(value, state.value) & jnp.isfinite(value + length))
    reach = jnp.where(accept, jnp.maximum(state.radius, 2 * tried), _RETREAT * tried)
    step = jnp.where(accept, direction * jnp.minimum(1, reach / length), _RETREAT * state.step)
    anchor = jnp.where(accept, flat, state.anchor)
    best = jnp.where(accept, value, state.value)
    return unravel(anchor - flat + step), NewtonState(anchor, best, step, reach)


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

    init = functools.partial(newton_start, radius=radius)
    return optax.GradientTransformationExtraArgs(init, newton_update)
