"""Gradient descent under a cap, from several starts at once."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import optax
from jax import Array, lax

Measure = Callable[[Array], tuple[Array, Array]]
STEPS = 250
_STIFFNESS = 10.0
_MARGIN = 1e-9


def descend(measure: Measure, start: Array) -> tuple[Array, Array]:
    """Lower the value with the excess at most 0, by Adam on an augmented Lagrangian.

    Gives the best point seen within the cap (or nearest to it), and the last one moved onto it.
    """
    optimizer = optax.adam(optax.cosine_decay_schedule(0.3, STEPS, 0.003), b1=0.8, b2=0.95)

    def lagrangian(x: Array, price: Array, size: Array) -> tuple[Array, tuple[Array, Array]]:
        value, excess = measure(x)
        size = jnp.where(size > 0, size, lax.stop_gradient(abs(value)) + 1e-300)
        pressure = jnp.maximum(price + _STIFFNESS * jnp.arcsinh(excess), 0)
        return value / size + pressure**2 / (2 * _STIFFNESS), (value, excess)

    def step(carry: Any, _: None) -> tuple[Any, tuple[Array, ...]]:
        x, state, price, size = carry
        gradient, (value, excess) = jax.grad(lagrangian, has_aux=True)(x, price, size)
        update, state = optimizer.update(jnp.nan_to_num(gradient, posinf=0, neginf=0), state)
        price = jnp.maximum(price + 0.1 * _STIFFNESS * excess.clip(-0.3, 0.3), 0)
        size = jnp.where(jnp.isfinite(value), jnp.maximum(abs(value), 0.9 * size), size)
        return (x + update, state, price, size), (x, value, excess)

    zero = jnp.zeros(())
    carry = start, optimizer.init(start), zero, zero
    (last, *_), (points, values, excesses) = lax.scan(step, carry, length=STEPS)
    return points[jnp.lexsort((values, excesses.clip(min=0)))[0]], last


def onto_cap(measure: Measure, x: Array) -> Array:
    """Move a point near the cap to just inside it, by Newton steps along the excess's gradient."""

    def step(_: int, x: Array) -> Array:
        excess, slope = jax.value_and_grad(lambda x: measure(x)[1])(x)
        return x - jnp.nan_to_num((excess + _MARGIN) * slope / (slope @ slope)).clip(-1, 1)

    return lax.fori_loop(0, 5, step, x)
