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
    """The log of the lower incomplete gamma function P(a, x), accurate where P underflows.

    Args:
        a: the shape, which must be positive.
        x: the upper limit of the integral, 0 or more.

    Returns:
        The value, broadcast over the arguments. It has derivatives of every order in each of them.

    >>> print(f"{log_gammainc(2.0, 1e-200):.6f}")
    -921.727184
    """
    return _log_gamma(a, x, False)


def log_gammaincc(a: ArrayLike, x: ArrayLike) -> Array:
    """The log of the upper incomplete gamma function 1 - P(a, x), accurate where that underflows.

    Args:
        a: the shape, which must be positive.
        x: the upper limit of the integral, 0 or more.

    Returns:
        The value, broadcast over the arguments. It has derivatives of every order in each of them.

    >>> print(f"{log_gammaincc(2.0, 800.0):.6f}")
    -793.314139
    """
    return _log_gamma(a, x, True)


def log_betainc(a: ArrayLike, b: ArrayLike, x: ArrayLike) -> Array:
    """The log of the incomplete beta function I(a, b, x), accurate where I underflows.

    Args:
        a: the first shape, which must be positive.
        b: the second shape, which must be positive.
        x: the upper limit of the integral, from 0 to 1.

    Returns:
        The value, broadcast over the arguments. It has derivatives of every order in each of them.

    >>> print(f"{log_betainc(2.0, 3.0, 1e-200):.6f}")
    -919.242278
    """
    return _log_beta(a, b, x, False)


def log_betaincc(a: ArrayLike, b: ArrayLike, x: ArrayLike) -> Array:
    """The log of the complement 1 - I(a, b, x) of the incomplete beta function.

    Args:
        a: the first shape, which must be positive.
        b: the second shape, which must be positive.
        x: the upper limit of the integral, from 0 to 1.

    Returns:
        The value, broadcast over the arguments. It has derivatives of every order in each of them.

    >>> print(f"{log_betaincc(2.0, 3.0, 0.5):.6f}")
    -1.163151
    """
    return _log_beta(a, b, x, True)


def gammainc(a: ArrayLike, x: ArrayLike) -> Array:
    """The regularised lower incomplete gamma function P(a, x): the distribution of a gamma.

    Args:
        a: the shape, which must be positive.
        x: the upper limit of the integral, 0 or more.

    Returns:
        The value, broadcast over the arguments. It has derivatives of every order in each of them.

    >>> print(f"{gammainc(2.0, 1.0):.6f}")
    0.264241
    """
    return jnp.exp(log_gammainc(a, x))


def gammaincc(a: ArrayLike, x: ArrayLike) -> Array:
    """The regularised upper incomplete gamma function, 1 - P(a, x): the survival of a gamma.

    Args:
        a: the shape, which must be positive.
        x: the upper limit of the integral, 0 or more.

    Returns:
        The value, broadcast over the arguments. It has derivatives of every order in each of them.

    >>> print(f"{gammaincc(2.0, 1.0):.6f}")
    0.735759
    """
    return jnp.exp(log_gammaincc(a, x))


def betainc(a: ArrayLike, b: ArrayLike, x: ArrayLike) -> Array:
    """The regularised incomplete beta function I(a, b, x): the distribution function of a beta.

    Args:
        a: the first shape, which must be positive.
        b: the second shape, which must be positive.
        x: the upper limit of the integral, from 0 to 1.

    Returns:
        The value, broadcast over the arguments. It has derivatives of every order in each of them.

    >>> print(f"{betainc(2.0, 3.0, 0.5):.6f}")
    0.687500
    """
    return jnp.exp(log_betainc(a, b, x))


def betaincc(a: ArrayLike, b: ArrayLike, x: ArrayLike) -> Array:
    """The complement of the regularised incomplete beta function, 1 - I(a, b, x).

    Args:
        a: the first shape, which must be positive.
        b: the second shape, which must be positive.
        x: the upper limit of the integral, from 0 to 1.

    Returns:
        The value, broadcast over the arguments. It has derivatives of every order in each of them.

    >>> print(f"{betaincc(2.0, 3.0, 0.5):.6f}")
    0.312500
    """
    return jnp.exp(log_betaincc(a, b, x))
