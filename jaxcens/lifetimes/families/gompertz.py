"""The Gompertz family."""

from typing import ClassVar

import jax.numpy as jnp
from jax import Array

from jaxcens.core.fields import positive
from jaxcens.core.types import Scalar
from jaxcens.lifetimes.base import Lifetime, ScipyDistribution, frozen_scipy
from jaxcens.lifetimes.families.weibull import Weibull
from jaxcens.lifetimes.hooks import Limits
from jaxcens.numerics.elementary import wide_log
from jaxcens.numerics.logspace import log_expm1_exp, log_softplus


class Gompertz(Lifetime):
    """The Gompertz distribution, whose hazard grows exponentially: h(t) = rate * exp(shape * t).

    Args:
        shape: the growth of the log hazard in each unit of time. It must be positive.
        rate: the hazard at age 0. It must be positive.

    >>> import jaxcens as jc
    >>> print(f"{jc.Gompertz(shape=0.1, rate=0.01).hazard(10.0):.5f}")
    0.02718
    """

    shape: Scalar = positive()
    rate: Scalar = positive()

    limiting_families: ClassVar[Limits] = {"exponential": {"shape": 0}}

    def cumulative_hazard_at_log(self, x: Array) -> Array:
        return self.rate * jnp.expm1(self.shape * jnp.exp(x)) / self.shape

    def log_cumulative_hazard_at_log(self, x: Array) -> Array:
        log_shape = wide_log(self.shape)
        return wide_log(self.rate) - log_shape + log_expm1_exp(log_shape + x)

    def log_hazard_at_log(self, x: Array) -> Array:
        return wide_log(self.rate) + jnp.exp(wide_log(self.shape) + x)

    def log_time_at_log(self, log_cumhaz: Array) -> Array:
        log_shape = wide_log(self.shape)
        return log_softplus(log_cumhaz + log_shape - wide_log(self.rate)) - log_shape

    @classmethod
    def starting_guess(cls, rough: Weibull) -> tuple[Scalar, ...]:
        shape = rough.shape / rough.scale
        return shape, shape / jnp.expm1(rough.shape)

    def to_scipy(self) -> ScipyDistribution:
        return frozen_scipy("gompertz", self.rate / self.shape, scale=1 / self.shape)
