"""The Fréchet family."""

from typing import ClassVar

import jax.numpy as jnp
from jax import Array
from jax.scipy.special import gammaln

from jaxcens.core.fields import positive
from jaxcens.core.types import Scalar
from jaxcens.lifetimes.base import Lifetime, ScipyDistribution, frozen_scipy
from jaxcens.lifetimes.families.weibull import Weibull
from jaxcens.lifetimes.hooks import Limits
from jaxcens.numerics.elementary import wide_log
from jaxcens.numerics.logspace import at_least, log1mexp_exp, negligible, swap_tails


class Frechet(Lifetime):
    """The Fréchet, or inverse Weibull, distribution: F(t) = exp(-(t / scale) ** -shape).

    Args:
        shape: it must be positive. The mean is finite only if it is above 1.
        scale: the age by which 36.8% have failed. It must be positive.

    >>> import jaxcens as jc
    >>> print(f"{jc.Frechet(shape=3.0, scale=2.0).cdf(2.0):.4f}")
    0.3679
    """

    shape: Scalar = positive()
    scale: Scalar = positive()

    limiting_families: ClassVar[Limits] = {}

    def _log_z(self, x: Array) -> Array:
        return self.shape * (wide_log(self.scale) - x)

    def cumulative_hazard_at_log(self, x: Array) -> Array:
        return -log1mexp_exp(self._log_z(x))

    def log_cumulative_hazard_at_log(self, x: Array) -> Array:
        return swap_tails(self._log_z(x))

    def log_hazard_at_log(self, x: Array) -> Array:
        log_z = at_least(self._log_z(x), -negligible())
        return jnp.log(self.shape) - x + (log_z - log1mexp_exp(log_z)) - jnp.exp(log_z)

    def log_time_at_log(self, log_cumhaz: Array) -> Array:
        return wide_log(self.scale) - swap_tails(log_cumhaz) / self.shape

    def mean(self) -> Array:
        margin = 1 - 1 / self.shape
        factor = jnp.exp(gammaln(jnp.where(margin > 0, margin, 1)))
        return jnp.where(margin > 0, self.scale * factor, jnp.inf)

    @classmethod
    def starting_guess(cls, rough: Weibull) -> tuple[Scalar, ...]:
        return 0.8 * rough.shape, rough.scale * jnp.exp(-1 / rough.shape)

    def to_scipy(self) -> ScipyDistribution:
        return frozen_scipy("invweibull", self.shape, scale=self.scale)
