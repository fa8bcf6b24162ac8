"""Compositions of exp and log that stay accurate, with finite derivatives, in both far tails.

Each clamps its argument where an asymptote takes over and adds the asymptote's share back, so that
no branch ever holds an infinity.
"""

import functools
import math
from collections.abc import Sequence

import jax.numpy as jnp
from jax import Array, lax

from jaxcens.core.compiling import jit
from jaxcens.core.types import Scalar
from jaxcens.numerics.elementary import log, log1mexp, log1p


def epsilon() -> float:
    """The spacing of floats at 1, in the working precision."""
    return float(jnp.finfo(jnp.result_type(float)).eps)


def log_largest() -> float:
    """The logarithm of the largest float, in the working precision."""
    return math.log(jnp.finfo(jnp.result_type(float)).max)


def negligible() -> float:
    """The x beyond which exp(-x) is lost beside 1."""
    return 2 - math.log(epsilon())


def at_most(x: Scalar, limit: Scalar) -> Array:
    """The minimum, with a plain derivative at ties. NaN in ``x`` passes through."""
    return jnp.where(x > limit, limit, x)


def at_least(x: Scalar, limit: Scalar) -> Array:
    """The maximum, with a plain derivative at ties. NaN in ``x`` passes through."""
    return jnp.where(x < limit, limit, x)


def overshoot(x: Scalar, limit: Scalar) -> Array:
    """How far ``x`` is past the limit, and exactly 0 if it is not.

    x - at_most(x, limit) would not do: the compiler may round its two copies of x differently.
    """
    return jnp.where(x > limit, x - limit, 0)


@jit
def safe_log(x: Scalar) -> Array:
    """The logarithm, with a derivative of 0 and not NaN where it is -inf."""
    return jnp.where(x == 0, -jnp.inf, log(jnp.where(x == 0, 1, x)))


@jit
def log_shares(terms: Sequence[Array]) -> tuple[Array, list[Array]]:
    """The log of the sum of exp(terms), and of each one's share. Any of them may be infinite."""
    top = lax.stop_gradient(functools.reduce(jnp.maximum, terms))
    is_finite = jnp.isfinite(top)
    gaps = [jnp.where(is_finite, term - jnp.where(is_finite, top, 0), 0) for term in terms]
    excess = log(functools.reduce(jnp.add, map(jnp.exp, gaps)))
    return jnp.where(is_finite, top + excess, top), [gap - excess for gap in gaps]


def log_sum(terms: Sequence[Array]) -> Array:
    """The log of the sum of exp(terms). Any of them may be infinite."""
    return log_shares(terms)[0]


def softplus(y: Array) -> Array:
    """log(1 + exp(y))."""
    return jnp.where(y > 0, y, 0) + log1p(jnp.exp(jnp.where(y > 0, -y, y)))


def log_softplus(y: Array) -> Array:
    """log(log(1 + exp(y)))."""
    near = at_least(y, -negligible())
    return log(softplus(near)) - overshoot(-y, negligible())


@jit
def log1mexp_exp(y: Array) -> Array:
    """log(1 - exp(-exp(y))): the log distribution function, from the log cumulative hazard."""
    near = at_least(y, -negligible())
    return log1mexp(jnp.exp(at_most(near, 7.0))) - overshoot(-y, negligible())


def log_expm1_exp(y: Array) -> Array:
    """log(exp(exp(y)) - 1), the inverse of ``log_softplus``."""
    return jnp.exp(y) + log1mexp_exp(y)


@jit
def log_complement(log_p: Array) -> Array:
    """log(-log(1 - p)) from log(p)."""
    near = at_least(log_p, -negligible())
    return log(-log1mexp(-near)) - overshoot(-log_p, negligible())


@jit
def swap_tails(y: Array) -> Array:
    """Map log(-log(p)) to log(-log(1 - p)). The map is its own inverse."""
    edge = negligible()
    far = y < -edge
    inner = -log1mexp(at_most(jnp.exp(at_least(y, -edge)), edge))
    return log(jnp.where(far, -y, inner)) - overshoot(jnp.exp(y), edge)
