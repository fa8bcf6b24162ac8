"""Tails in log space, and the beta's, which is differentiable to any order in every argument."""

import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import gammaln

from jaxcens.core.compiling import jit
from jaxcens.core.loops import scan
from jaxcens.numerics.elementary import log, log1mexp
from jaxcens.numerics.logspace import epsilon, log_complement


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
        """The log of the cumulative hazard, which holds far into the lower tail."""
        return jnp.where(self.upper, log(-self._log_mass), log_complement(self._log_mass))

    def log_hazard(self) -> Array:
        """The log of the density over the upper tail."""
        return jnp.where(self.upper, -self.log_ratio, self.log_density - log1mexp(-self._log_mass))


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
