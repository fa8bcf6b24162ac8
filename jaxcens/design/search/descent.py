"""Gradient descent under a cap, from several starts at once."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array

from jaxcens.core.checks import T
from jaxcens.core.compiling import jit
from jaxcens.core.types import AnyArray, Tree

STEPS = 200
_STIFFNESS = 10.0


class Evaluation(NamedTuple):
    """For each point: the value, the excess over the cap, and the gradient of each."""

    value: Array
    excess: Array
    value_slope: Array
    excess_slope: Array


Reader = Callable[[AnyArray], Evaluation]


@jit(static="measure")
def evaluate(
    measure: Callable[[T, Array], tuple[Array, Array]], shared: T, points: Array
) -> Evaluation:
    """``measure(shared, x)`` gives a value and an excess. This is all that is slow to compile."""

    def one(x: Array) -> Evaluation:
        slopes, pair = jax.jacrev(lambda x: (jnp.stack(measure(shared, x)),) * 2, has_aux=True)(x)
        return Evaluation(*pair, *jnp.nan_to_num(slopes, posinf=0, neginf=0))

    return jax.vmap(one)(points)


def _optimizer() -> optax.GradientTransformation:
    return optax.adam(optax.cosine_decay_schedule(0.3, STEPS, 0.003), b1=0.8, b2=0.95)


@jit
@jax.vmap
def _step(
    x: AnyArray, state: optax.OptState, price: AnyArray, size: AnyArray, at: Evaluation
) -> tuple[Tree, ...]:
    """One Adam step on an augmented Lagrangian, with the value in units of its own recent size."""
    size = jnp.where(jnp.isfinite(at.value), jnp.maximum(abs(at.value), 0.9 * size), size)
    pressure = jnp.maximum(price + _STIFFNESS * jnp.arcsinh(at.excess), 0) / jnp.hypot(1, at.excess)
    gradient = jnp.nan_to_num(at.value_slope / size) + jnp.nan_to_num(pressure * at.excess_slope)
    update, state = _optimizer().update(gradient, state)
    price = jnp.maximum(price + 0.1 * _STIFFNESS * at.excess.clip(-0.3, 0.3), 0)
    return x + update, state, price, size


def descend(reader: Reader, starts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Lower the value with the excess at most 0.

    For each start, gives the best point seen within the cap (or nearest to it), and the last one.
    """
    zeros = np.zeros(len(starts))
    carry, trail = (starts, jax.vmap(_optimizer().init)(starts), zeros, zeros), []
    for _ in range(STEPS):
        at = reader(carry[0])
        trail.append((carry[0], at.value, at.excess))
        carry = _step(*carry, at)
    points, values, excess = map(np.array, zip(*jax.device_get(trail), strict=True))
    best = np.lexsort((values, excess.clip(min=0)), axis=0)[0]
    return points[best, np.arange(len(starts))], points[-1]
