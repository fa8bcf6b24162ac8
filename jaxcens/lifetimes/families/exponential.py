"""The exponential family."""

from typing import ClassVar

import jax.numpy as jnp
from jax import Array

from jaxcens.core.fields import positive
from jaxcens.core.types import Scalar
from jaxcens.lifetimes.base import Lifetime, ScipyDistribution, frozen_scipy
from jaxcens.lifetimes.families.weibull import Weibull
from jaxcens.lifetimes.hooks import Limits
from jaxcens.numerics.elementary import wide_log


class Exponential(Lifetime):
    """The exponential distribution, whose hazard is constant: S(t) = exp(-rate * t).

    Args:
        rate: the failure rate, which is 1 over the mean life. It must be positive.

    >>> import jaxcens as jc
    >>> print(jc.Exponential(rate=0.25).mean())
    4.0
    """

    rate: Scalar = positive()

    limiting_families: ClassVar[Limits] = {}

    def cumulative_hazard_at_log(self, x: Array) -> Array:
        return self.rate * jnp.exp(x)

    def log_cumulative_hazard_at_log(self, x: Array) -> Array:
        return wide_log(self.rate) + x

    def log_hazard_at_log(self, x: Array) -> Array:
        return wide_log(self.rate) + jnp.zeros_like(x)

    def log_time_at_log(self, log_cumhaz: Array) -> Array:
        return log_cumhaz - wide_log(self.rate)

    def mean(self) -> Array:
        return jnp.reciprocal(self.rate)

    @classmethod
    def starting_guess(cls, rough: Weibull) -> tuple[Scalar, ...]:
        return (1 / rough.scale,)

    def to_scipy(self) -> ScipyDistribution:
        return frozen_scipy("expon", scale=1 / self.rate)
