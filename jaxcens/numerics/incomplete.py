"""Regularised incomplete gamma and beta functions, with every derivative in every argument.

JAX's own have at most one derivative in their shapes, and a fit needs two. The logarithms stay
accurate where the functions themselves underflow.
"""

from collections.abc import Callable

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxcens.core.compiling import jit
from jaxcens.numerics.elementary import log, log1p
from jaxcens.numerics.gamma import gamma_tail
from jaxcens.numerics.special import Tail, beta_tail


def _log_side(tail: Callable[[Array], Tail], x: ArrayLike, end: float, upper: bool) -> Array:
    """The log of the mass on one side of x, for a distribution on (0, end)."""
    x = jnp.asarray(x, float)
    inside = (x > 0) & (x < end)
    value = tail(jnp.where(inside, x, 0.5)).log_side(upper)
    at_zero, at_end = (0, -jnp.inf) if upper else (-jnp.inf, 0)
    return jnp.where(
        inside, value, jnp.where(x == 0, at_zero, jnp.where(x == end, at_end, jnp.nan))
    )


def _shape(a: ArrayLike) -> Array:
    a = jnp.asarray(a, float)
    return jnp.where(a > 0, a, jnp.nan)


@jit(static="upper")
def _log_gamma(a: ArrayLike, x: ArrayLike, upper: bool) -> Array:
    return _log_side(lambda x: gamma_tail(_shape(a), log(x)), x, jnp.inf, upper)


@jit(static="upper")
def _log_beta(a: ArrayLike, b: ArrayLike, x: ArrayLike, upper: bool) -> Array:
    return _log_side(lambda x: beta_tail(_shape(a), _shape(b), log(x), log1p(-x)), x, 1, upper)


def log_gammainc(a: ArrayLike, x: ArrayLike) -> Array:
    """log P(a, x), where P is the distribution function of a gamma with shape a and rate 1."""
    return _log_gamma(a, x, False)


def log_gammaincc(a: ArrayLike, x: ArrayLike) -> Array:
    """log(1 - P(a, x)).

    >>> print(f"{log_gammaincc(2.0, 800.0):.6f}")
    -793.314139
    """
    return _log_gamma(a, x, True)


def log_betainc(a: ArrayLike, b: ArrayLike, x: ArrayLike) -> Array:
    """log I(a, b, x), where I is the beta distribution function."""
    return _log_beta(a, b, x, False)


def log_betaincc(a: ArrayLike, b: ArrayLike, x: ArrayLike) -> Array:
    """log(1 - I(a, b, x))."""
    return _log_beta(a, b, x, True)


def gammainc(a: ArrayLike, x: ArrayLike) -> Array:
    """P(a, x)."""
    return jnp.exp(log_gammainc(a, x))


def gammaincc(a: ArrayLike, x: ArrayLike) -> Array:
    """1 - P(a, x)."""
    return jnp.exp(log_gammaincc(a, x))


def betainc(a: ArrayLike, b: ArrayLike, x: ArrayLike) -> Array:
    """I(a, b, x)."""
    return jnp.exp(log_betainc(a, b, x))


def betaincc(a: ArrayLike, b: ArrayLike, x: ArrayLike) -> Array:
    """1 - I(a, b, x)."""
    return jnp.exp(log_betaincc(a, b, x))
