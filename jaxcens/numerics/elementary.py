"""Logarithms that vectorise.

On CPU, XLA computes a float64 logarithm with one libm call per element, at several times the cost
of its vectorised exponential, and logarithms dominate a likelihood. These are plain arithmetic
and good to a few units in the last place.
"""

import math

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from jaxcens.core.compiling import fusion_barrier, jit

_SQRT_HALF_BITS = 0x3FE6A09E667F3BCD
_MANTISSA_BITS = 52


def _log(x: Array, excess: Array) -> Array:
    """log(x), given ``excess`` = x - 1 to full relative accuracy."""
    if x.dtype != jnp.float64:
        return jnp.where(abs(excess) < 0.5, jnp.log1p(excess), jnp.log(x))
    # x = 2^k (1 + f) with 1 + f within a factor sqrt(2) of 1; log(1 + f) = 2 atanh(f / (2 + f)).
    bits = lax.bitcast_convert_type(x, jnp.int64)
    k = (bits - _SQRT_HALF_BITS) >> _MANTISSA_BITS
    mantissa = lax.bitcast_convert_type(bits - (k << _MANTISSA_BITS), jnp.float64)
    f = jnp.where(k == 0, excess, mantissa - 1)
    divisor = 2 + f
    square = (f / divisor) ** 2
    series: Array | float = 0.0
    for i in range(10, 0, -1):
        series = (series + 2 / (2 * i + 1)) * square
    regular = k.astype(jnp.int32) * math.log(2) * divisor + f * (2 + series)
    tiny = jnp.finfo(x.dtype).tiny
    edge = jnp.where(x >= tiny, jnp.inf, jnp.where(x >= 0, -jnp.inf, jnp.nan))
    # Ending on a division makes XLA store the result instead of recomputing it for every reader.
    return jnp.where((x >= tiny) & (x < jnp.inf), regular, edge) / divisor


@jax.custom_jvp
@jit
def log(x: ArrayLike) -> Array:
    """The natural logarithm."""
    x = jnp.asarray(x, jnp.result_type(x, float))
    return _log(x, x - 1)


@jax.custom_jvp
@jit
def log1p(x: Array) -> Array:
    """log(1 + x)."""
    return _log(1 + x, x)


# JAX's derivatives of a quotient raise the divisor to ever higher powers. Those leave the floats
# while the result is still modest, and can leave a Hessian that is finite but wrong.


@jax.custom_jvp
def _reciprocal(x: Array) -> Array:
    return 1 / fusion_barrier(x)  # or XLA turns 1 / exp(u) into another exponential


@jax.custom_jvp
def wide_divide(x: Array, y: Array) -> Array:
    """x / y, with derivatives that hold at any size."""
    return x / y


@jax.custom_jvp
def wide_log(x: ArrayLike) -> Array:
    """XLA's own logarithm, with derivatives that hold however large or small x is."""
    return jnp.log(x)


@jax.custom_jvp
def wide_log1p(x: Array) -> Array:
    """XLA's own log(1 + x), with derivatives that hold however large x is."""
    return jnp.log1p(x)


_reciprocal.defjvps(lambda dx, r, _: -(dx * r) * r)
wide_divide.defjvps(
    lambda dx, _, x, y: dx * _reciprocal(y), lambda dy, q, x, y: -q * (dy * _reciprocal(y))
)
for _logarithm in (log, wide_log):
    _logarithm.defjvps(lambda dx, _, x: dx * _reciprocal(x))
for _shifted in (log1p, wide_log1p):
    _shifted.defjvps(lambda dx, _, x: dx * _reciprocal(1 + x))


@jax.custom_jvp
@jit
def _log1mexp_and_slope(a: Array) -> tuple[Array, Array]:
    decay = jnp.exp(-a)
    series: Array | float = 0.0
    for i in range(13, 0, -1):
        series = (1 / math.factorial(i) - series) * a
    rest = jnp.where(a < 0.35, series, 1 - decay)
    return _log(rest, -decay), decay / rest


@_log1mexp_and_slope.defjvp
def _log1mexp_jvp(
    primals: tuple[Array], tangents: tuple[Array]
) -> tuple[tuple[Array, Array], tuple[Array, Array]]:
    value, slope = _log1mexp_and_slope(*primals)
    change = tangents[0] * slope
    return (value, slope), (change, -change * (1 + slope))


def log1mexp(a: Array) -> Array:
    """log(1 - exp(-a)) for a >= 0. Derivatives of every order share one exponential."""
    return _log1mexp_and_slope(a)[0]
