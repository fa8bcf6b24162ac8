"""The lognormal family."""

from typing import ClassVar

import jax.numpy as jnp
from jax import Array

from jaxcens.core.fields import positive, real
from jaxcens.core.types import Scalar
from jaxcens.lifetimes.base import Lifetime, ScipyDistribution, frozen_scipy
from jaxcens.lifetimes.families.weibull import Weibull
from jaxcens.lifetimes.hooks import Limits
from jaxcens.numerics.elementary import wide_divide, wide_log
from jaxcens.numerics.normal import (
    normal_at_hazard,
    normal_at_log_hazard,
    normal_log_density,
    normal_log_survival,
    normal_tail,
)
from jaxcens.numerics.special import Tail


class LogNormal(Lifetime):
    """The lognormal distribution: log(T) is normal.

    Args:
        mu: the mean of log(T), which is the log of the median life.
        sigma: the standard deviation of log(T). It must be positive.

    >>> import jaxcens as jc
    >>> print(f"{jc.LogNormal(mu=0.0, sigma=0.5).ppf(0.5):.4f}")
    1.0000
    """

    mu: Scalar = real()
    sigma: Scalar = positive()

    limiting_families: ClassVar[Limits] = {}

    def _tail(self, x: Array) -> Tail:
        return normal_tail((x - self.mu) / self.sigma)

    def cumulative_hazard_at_log(self, x: Array) -> Array:
        return self._tail(x).cumulative_hazard()

    def log_cumulative_hazard_at_log(self, x: Array) -> Array:
        return self._tail(x).log_cumulative_hazard()

    def log_hazard_at_log(self, x: Array) -> Array:
        return self._tail(x).log_hazard() - jnp.log(self.sigma) - x

    def likelihood_terms_at_log(self, x: Array) -> tuple[Array, Array]:
        z = (x - self.mu) * wide_divide(1.0, self.sigma)
        return normal_log_density(z) - wide_log(self.sigma) - x, normal_log_survival(z)

    def log_time_at(self, cumhaz: Array) -> Array:
        return self.mu + self.sigma * normal_at_hazard(cumhaz)

    def log_time_at_log(self, log_cumhaz: Array) -> Array:
        return self.mu + self.sigma * normal_at_log_hazard(log_cumhaz)

    def mean(self) -> Array:
        return jnp.exp(self.mu + self.sigma**2 / 2)

    @classmethod
    def starting_guess(cls, rough: Weibull) -> tuple[Scalar, ...]:
        return jnp.log(rough.scale) - 0.5 / rough.shape, 1.3 / rough.shape

    def to_scipy(self) -> ScipyDistribution:
        return frozen_scipy("lognorm", self.sigma, scale=jnp.exp(self.mu))
