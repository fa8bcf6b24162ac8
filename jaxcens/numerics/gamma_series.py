"""The gamma distribution by its power series: quick, but only for moderate shapes and times.

The lower tail over the density of log(X) is the sum of x^k / (a (a + 1) ... (a + k)), for shape a.
Its coefficients depend on the shape alone, so all the rows of a test share them.
"""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxcens.core.backend import fusion_barrier, in_one_pass
from jaxcens.core.compiling import jit
from jaxcens.core.loops import scan
from jaxcens.core.types import Scalar, Tree
from jaxcens.numerics.elementary import log1p, polynomial
from jaxcens.numerics.gamma import log_gamma
from jaxcens.numerics.logspace import epsilon

_TERMS = 40


@jit
def gamma_by_series(shape: Scalar, log_x: Array) -> tuple[Array, Array]:
    """The logs of the density of log(X) and of the upper tail, for X gamma with unit rate.

    The tail is NaN unless 70% of its digits are right. It has two derivatives in the one ``shape``.
    """
    shape, x = jnp.asarray(shape, log_x.dtype), jnp.exp(log_x)
    log_density = shape * log_x - x - log_gamma(shape)
    ratio = _series(0)(shape, log_x)
    lower = jnp.exp(log_density) * ratio
    last = _coefficients(lax.stop_gradient(shape))[0][-1] * _scaled(shape, x) ** (_TERMS - 1)
    is_sound = last / ratio + epsilon() < epsilon() ** 0.7 * (1 - lower)
    return log_density, jnp.where(is_sound, log1p(-lower), jnp.nan)


def _scaled(shape: Array, x: Array) -> Array:
    """The series is in powers of this, which keeps its coefficients within the floats."""
    return x * (1 / (shape + _TERMS))


@jit
def _coefficients(shape: Array) -> tuple[Array, ...]:
    """The coefficients, and those of the series' first and second derivatives in the shape."""

    def following(before: tuple[Array, ...], k: Array) -> tuple[Tree, tuple[Array, ...]]:
        value, slope, bend = before
        inverse = 1 / (shape + k)
        factor, slope = (shape + _TERMS) * inverse, slope - inverse * value
        now = in_one_pass(
            (factor * value, factor * slope, factor * (bend - 2 * inverse * slope)), ()
        )
        return now, now

    first = 1 / (shape + _TERMS), jnp.zeros_like(shape), jnp.zeros_like(shape)
    return scan(following, first, jnp.arange(_TERMS, dtype=shape.dtype))[1]


@functools.cache
def _series(order: int) -> Callable[[Array, Array], Array]:
    """The lower tail over the density, differentiated ``order`` times in the shape."""

    @jax.custom_jvp
    @jit
    def series(shape: Array, log_x: Array) -> Array:
        table = _coefficients(shape)[order]
        entries = [lax.index_in_dim(table, k, keepdims=False) for k in range(_TERMS)]
        return fusion_barrier(polynomial(entries, _scaled(shape, jnp.exp(log_x))))

    def slope_in_log_x(ratio: Array, shape: Array, log_x: Array) -> Array:
        lower_order = order * _series(order - 1)(shape, log_x) if order else -1
        return (jnp.exp(log_x) - shape) * ratio - lower_order

    series.defjvps(
        lambda change, _, *arguments: change * _series(order + 1)(*arguments),
        lambda change, *arguments: change * slope_in_log_x(*arguments),
    )
    return series
