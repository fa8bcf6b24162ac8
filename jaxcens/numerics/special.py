"""Normal, gamma and beta tails, in log space and differentiable to any order in every argument."""

import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.special import erfc, gammaln

from jaxcens.core.compiling import jit, scan
from jaxcens.core.types import Scalar
from jaxcens.numerics.elementary import log, log1mexp
from jaxcens.numerics.logspace import at_least, at_most, epsilon, log_complement, negligible
from jaxcens.numerics.quadrature import gauss_legendre


class Tail(NamedTuple):
    """One tail of a distribution at a point: whichever can be computed without cancellation."""

    upper: Array
    log_density: Array
    log_ratio: Array  # of the tail's probability to the density

    @property
    def _log_mass(self) -> Array:
        return self.log_density + self.log_ratio

    def log_side(self, upper: bool) -> Array:
        """The log of the upper tail, or of the lower."""
        return jnp.where(self.upper == upper, self._log_mass, log1mexp(-self._log_mass))

    def cumulative_hazard(self) -> Array:
        """Minus the log of the upper tail."""
        return -self.log_side(True)

    def log_cumulative_hazard(self) -> Array:
        """Its logarithm, which outlasts it in the lower tail."""
        return jnp.where(self.upper, log(-self._log_mass), log_complement(self._log_mass))

    def log_hazard(self) -> Array:
        """The log of the density over the upper tail."""
        return jnp.where(self.upper, -self.log_ratio, self.log_density - log1mexp(-self._log_mass))


@jit
def normal_tail(z: Array) -> Tail:
    """The standard normal tail beyond ``z``."""
    size = jnp.where(z > 0, z, -z)
    switch = 12.0 if size.dtype == jnp.float64 else 6.0
    near, far = at_most(size, switch), at_least(size, switch)
    log_root_two_pi = math.log(2 * math.pi) / 2
    direct = log(erfc(near / math.sqrt(2)) / 2) + near**2 / 2 + log_root_two_pi
    terms = np.cumprod([1.0, *(1.0 - 2 * np.arange(1, 16))])  # the asymptotic Mills ratio
    series = log(jnp.polyval(jnp.asarray(terms[::-1], size.dtype), far**-2) / far)
    return Tail(z > 0, -(z**2) / 2 - log_root_two_pi, jnp.where(size > switch, series, direct))


_SERIES_BELOW = 2.0
_SERIES_TERMS = 26
_GAMMA_NODES = 40


@jit
def gamma_tail(shape: Scalar, log_x: Array) -> Tail:
    """The tail of log(X) beyond ``log_x``, for X gamma with unit rate.

    With s = 1 for the upper tail and -1 for the lower, the tail over the density is the integral
    over v > 0 of exp(s shape v - x expm1(s v)). A fixed rule on that costs the same at any shape,
    where continued fractions need a loop that grows with it. Small x takes a power series.
    """
    small = log_x < math.log(_SERIES_BELOW)
    x = jnp.exp(log_x)
    a = jnp.asarray(shape)[..., None]

    k = np.arange(_SERIES_TERMS)
    coefficients = np.array([(-1.0) ** i / math.factorial(i) for i in range(_SERIES_TERMS)])
    log_low = at_most(log_x, math.log(_SERIES_BELOW))
    powers = jnp.exp(k * log_low[..., None])
    series = log(jnp.sum(coefficients * powers / (a + k), axis=-1)) + jnp.exp(log_low)

    high = at_least(x, _SERIES_BELOW)
    upper = ~small & (x >= shape)
    reach = lax.stop_gradient(_gamma_reach(shape, high, upper))
    nodes, weights = gauss_legendre(_GAMMA_NODES)
    v = jnp.where(upper, reach, -reach)[..., None] * nodes
    integral = log(reach * jnp.sum(weights * jnp.exp(a * v - high[..., None] * jnp.expm1(v)), -1))
    return Tail(upper, shape * log_x - x - gammaln(shape), jnp.where(small, series, integral))


def _gamma_reach(shape: Scalar, x: Array, upper: Array) -> Array:
    """A bound on the v at which the integrand of ``gamma_tail`` has died away."""
    drop = negligible()
    linear = drop / at_least(abs(x - shape), 1e-3)
    quadratic = jnp.sqrt(2 * drop / x)
    above = jnp.log1p(drop / x + quadratic)
    below = jnp.minimum(quadratic + drop / x, (drop + x) / shape)
    return jnp.minimum(linear, jnp.where(upper, above, below))


_FRACTION_TERMS = 200


@jit
def beta_tail(a: Array, b: Array, log_x: Array, log_rest: Array) -> Tail:
    """The tail of logit(X) beyond x, for X beta, given log(x) and log(1 - x).

    This is the continued fraction 8.17.22 of the DLMF, summed from a fixed depth so that it has
    derivatives. Where that is not deep enough, near the middle for shapes over 1e5, it is NaN.
    """
    upper = log_x > jnp.log((a + 1) / (a + b + 2))
    p, q = jnp.where(upper, b, a), jnp.where(upper, a, b)
    x = jnp.exp(jnp.where(upper, log_rest, log_x))

    def deepen(rest: Array, k: Array) -> tuple[Array, None]:
        odd = -(p + k) * (p + q + k) * x / ((p + 2 * k) * (p + 2 * k + 1))
        even = (k + 1) * (q - k - 1) * x / ((p + 2 * k + 1) * (p + 2 * k + 2))
        return 1 + odd / (1 + even / rest), None

    # Two different starts must lead to one value.
    starts = jnp.stack([jnp.ones_like(p * x), jnp.full_like(p * x, 2)])
    value, other = scan(deepen, starts, jnp.arange(_FRACTION_TERMS, dtype=x.dtype), reverse=True)[0]
    value = jnp.where(abs(other - value) <= epsilon() ** 0.7 * value, value, jnp.nan)
    log_beta = gammaln(a) + gammaln(b) - gammaln(a + b)
    return Tail(upper, a * log_x + b * log_rest - log_beta, -log(p * value))


def log_factorial(k: int | np.ndarray) -> np.ndarray:
    """log(k!) for static k, in float64 whatever the working precision."""
    return np.vectorize(math.lgamma)(k + 1.0)


def log_choose(n: int | np.ndarray, k: np.ndarray) -> Array:
    """The log of the binomial coefficient, for static 0 <= k <= n."""
    return jnp.asarray(log_factorial(n) - log_factorial(k) - log_factorial(n - k), float)
