"""The Weibull family."""

from typing import ClassVar

import jax.numpy as jnp
from jax import Array

from jaxcens.core.fields import positive
from jaxcens.core.types import Scalar
from jaxcens.lifetimes.base import Lifetime, ScipyDistribution, frozen_scipy
from jaxcens.lifetimes.hooks import Limits
from jaxcens.numerics.elementary import wide_log
from jaxcens.numerics.gamma import log_gamma


class Weibull(Lifetime):
    """The Weibull distribution: S(t) = exp(-(t / scale) ** shape).

    Args:
        shape: the hazard rises with age if this is above 1, and falls if it is below. It must be
            positive.
        scale: the age by which 63.2% have failed. It must be positive.

    >>> print(f"{Weibull(shape=2.0, scale=1.0).hazard(30.0):.4f}")
    60.0000
    """

    shape: Scalar = positive()
    scale: Scalar = positive()

    limiting_families: ClassVar[Limits] = {}

    def log_cumulative_hazard_at_log(self, x: Array) -> Array:
        return self.shape * (x - wide_log(self.scale))

    def log_hazard_at_log(self, x: Array) -> Array:
        return jnp.log(self.shape) + self.log_cumulative_hazard_at_log(x) - x

    def log_time_at_log(self, log_cumhaz: Array) -> Array:
        return wide_log(self.scale) + log_cumhaz / self.shape

    def mean(self) -> Array:
        return self.scale * jnp.exp(log_gamma(1 + jnp.reciprocal(self.shape)))

    @classmethod
    def starting_guess(cls, rough: "Weibull") -> tuple[Scalar, ...]:
        return rough.shape, rough.scale

    def to_scipy(self) -> ScipyDistribution:
        return frozen_scipy("weibull_min", self.shape, scale=self.scale)
