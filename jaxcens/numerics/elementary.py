"""Polynomials, logarithms and quotients: quick in a batch, with derivatives at any size."""

import itertools
import math
from collections.abc import Sequence

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxcens.core.backend import fusion_barrier, logarithm
from jaxcens.core.compiling import jit
from jaxcens.core.types import Scalar


def polynomial(coefficients: Sequence[Scalar], x: Array) -> Array:
    """From the constant term up, by Estrin's scheme, whose steps do not wait on each other."""
    while len(coefficients) > 1:
        pairs = itertools.zip_longest(coefficients[::2], coefficients[1::2])
        coefficients, x = [a if b is None else a + b * x for a, b in pairs], x * x
    return jnp.asarray(coefficients[0])


@jax.custom_jvp
@jit
def log(x: ArrayLike) -> Array:
    """The natural logarithm."""
    x = jnp.asarray(x, jnp.result_type(x, float))
    return logarithm(x, x - 1)


@jax.custom_jvp
@jit
def log1p(x: Array) -> Array:
    """log(1 + x)."""
    return logarithm(1 + x, x)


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
    return logarithm(rest, -decay), decay / rest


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
