"""The gamma tail, at one cost for any shape, and differentiable to any order in both arguments.

With s = 1 for the upper tail and -1 for the lower, the tail over the density of log(X) is the
integral over v > 0 of exp(s shape v - x expm1(s v)). That takes a fixed rule, where continued
fractions need a loop that grows with the shape. Small x takes a power series, in the same sum.
The derivatives in the shape are moments of the same terms.
"""

import functools
import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.custom_derivatives import SymbolicZero

from jaxcens.core.backend import fusion_barrier
from jaxcens.core.compiling import jit
from jaxcens.core.types import Scalar, Tree
from jaxcens.numerics.elementary import log, log1p, polynomial, wide_divide, wide_log
from jaxcens.numerics.logspace import at_least, epsilon, negligible
from jaxcens.numerics.quadrature import falling_rule
from jaxcens.numerics.special import Tail, log_factorial

_SERIES_BELOW = 2.0
_TERMS = 22
_STIRLING = 1 / 12, -1 / 360, 1 / 1260, -1 / 1680, 1 / 1188, -691 / 360360, 1 / 156


@jit
def gamma_tail(shape: Scalar, log_x: Array) -> Tail:
    """The tail of log(X) beyond ``log_x``, for X gamma with unit rate."""
    shape, x = jnp.asarray(shape, log_x.dtype), jnp.exp(log_x)
    log_ratio = log(_ratio(0)(shape, log_x))
    return Tail(_cases(shape, x)[1], shape * log_x - x - log_gamma(shape), log_ratio)


def _cases(shape: Array, x: Array) -> tuple[Array, Array]:
    """Whether the series is used, and whether the tail is the upper one."""
    return x < _SERIES_BELOW, (x >= _SERIES_BELOW) & (x >= shape)


def log_gamma(shape: Array) -> Array:
    """By Stirling's series, from 10 up. The derivatives of XLA's own take long to compile."""
    is_low = shape < 10
    z, low = jnp.where(is_low, shape + 10, shape), jnp.where(is_low, shape, 1)
    product = functools.reduce(jnp.multiply, (low + k for k in range(1, 10)))
    series = wide_divide(polynomial(_STIRLING, wide_divide(jnp.ones_like(z), z) ** 2), z)
    shift = jnp.where(is_low, wide_log(low * product), 0)
    return fusion_barrier((z - 0.5) * wide_log(z) - z + math.log(2 * math.pi) / 2 + series - shift)


def _expm1(v: Array) -> Array:
    """For v from -20 to 4, at a quarter of the cost of XLA's own: a series, then four doublings."""
    small = v / 16 * polynomial([1 / math.factorial(i) for i in range(1, 13)], v / 16)
    return functools.reduce(lambda y, _: y * (y + 2), range(4), small)


def _reach(shape: Array, x: Array, upper: Array, drop: float) -> Array:
    """The s v at which the log of the integrand has fallen by ``drop``: a bound, then Newton."""
    linear = drop / at_least(abs(x - shape), 1e-3)
    quadratic = jnp.sqrt(2 * drop / x)
    below = jnp.minimum(quadratic + drop / x, (drop + x) / shape)
    v = jnp.minimum(linear, jnp.where(upper, log1p(drop / x + quadratic), below))
    v = fusion_barrier(jnp.where(upper, v, -v))
    growth = fusion_barrier(x * _expm1(v))
    return v - (growth - shape * v - drop) / (growth + (x - shape))


def _down(values: np.ndarray, like: Array) -> Array:
    """One value for each term, on a new first axis."""
    return jnp.asarray(values, like.dtype).reshape(-1, *[1] * like.ndim)


def _rule() -> tuple[float, np.ndarray, np.ndarray]:
    drop = negligible() - 5
    return drop, *falling_rule(_TERMS, 0.8 * drop, 0.5 * drop)


@jit
def _terms(shape: Array, log_x: Array) -> tuple[Array, Array]:
    """The reach of the rule, and the unweighted terms."""
    x, (drop, nodes, _) = jnp.exp(log_x), _rule()
    (small, upper), high = _cases(shape, x), at_least(x, _SERIES_BELOW)
    reach = fusion_barrier(_reach(shape, high, upper, drop))
    v, k = reach * _down(nodes, reach), _down(np.arange(_TERMS), reach)
    exponents = jnp.where(small, k * at_least(log_x, -50) + x, shape * v - high * _expm1(v))
    return reach, fusion_barrier(jnp.exp(fusion_barrier(exponents)))


@functools.cache
def _ratio(order: int) -> Callable[[Array, Array], Array]:
    """The tail over the density, differentiated ``order`` times in the shape."""

    @jax.custom_jvp
    @jit
    def ratio(shape: Array, log_x: Array) -> Array:
        (reach, terms), (_, nodes, weights) = _terms(shape, log_x), _rule()
        small, k = _cases(shape, jnp.exp(log_x))[0], np.arange(_TERMS)
        signed = (-1.0) ** (k + order) * math.factorial(order) * np.exp(-log_factorial(k))
        series = fusion_barrier(_down(signed, reach) / (shape + _down(k, reach)) ** (order + 1))
        total = jnp.sum(jnp.where(small, series, _down(weights * nodes**order, reach)) * terms, 0)
        return fusion_barrier(total * jnp.where(small, 1, abs(reach) * reach**order))

    def rule(arguments: tuple[Array, Array], tangents: tuple[Array, Array]) -> tuple[Array, Array]:
        slopes: Tree = _ratio(order + 1), functools.partial(_slope_in_log_x, order)
        pairs = zip(slopes, tangents, strict=True)
        parts = (f(*arguments) * dx for f, dx in pairs if not isinstance(dx, SymbolicZero))
        return ratio(*arguments), functools.reduce(jnp.add, parts)

    ratio.defjvp(rule, symbolic_zeros=True)
    return ratio


def _slope_in_log_x(order: int, shape: Array, log_x: Array) -> Array:
    """By the ratio's differential equation. Where that cancels, the ratio is 1 / |x - shape|."""
    x, ratio = jnp.exp(log_x), _ratio(order)(shape, log_x)
    small, upper = _cases(shape, x)
    lower_order = order * _ratio(order - 1)(shape, log_x) if order else jnp.where(upper, 1, -1)
    is_far = ~small & (abs(x - shape) > epsilon() ** -0.2 * jnp.sqrt(x))
    far = -(order + 1) * ratio / jnp.where(is_far, 1 - shape / jnp.where(is_far, x, 1), 1)
    return jnp.where(is_far, far, (x - shape) * ratio - lower_order)
