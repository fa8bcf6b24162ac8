"""The gamma family."""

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
from jaxcens.numerics.roots import find_root
from jaxcens.numerics.special import Tail, gamma_tail


class Gamma(Lifetime):
    """The density is proportional to t ** (shape - 1) * exp(-rate * t)."""

    shape: Scalar = positive()
    rate: Scalar = positive()

    limiting_families: ClassVar[Limits] = {}

    def _tail(self, x: Array) -> Tail:
        return gamma_tail(self.shape, x + wide_log(self.rate))

    def cumulative_hazard_at_log(self, x: Array) -> Array:
        return self._tail(x).cumulative_hazard()

    def log_cumulative_hazard_at_log(self, x: Array) -> Array:
        return self._tail(x).log_cumulative_hazard()

    def log_hazard_at_log(self, x: Array) -> Array:
        return self._tail(x).log_hazard() - x

    def log_time_at_log(self, log_clock: Array) -> Array:
        lower = (log_clock + gammaln(self.shape + 1)) / self.shape
        upper = jnp.log(self.shape + jnp.exp(log_clock))
        start = jnp.where(log_clock < 0, lower, upper) - wide_log(self.rate)
        return find_root(lambda x: self.log_cumulative_hazard_at_log(x) - log_clock, start)

    def mean(self) -> Array:
        return jnp.divide(self.shape, self.rate)

    @classmethod
    def starting_guess(cls, rough: Weibull) -> tuple[Scalar, ...]:
        shape = (rough.shape + rough.shape**2) / 2
        return shape, shape / rough.scale

    def to_scipy(self) -> ScipyDistribution:
        return frozen_scipy("gamma", self.shape, scale=1 / self.rate)
