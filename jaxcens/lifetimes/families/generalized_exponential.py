"""The generalised exponential family."""

import jax.numpy as jnp
from jax import Array
from jax.scipy.special import digamma

from jaxcens.core.fields import Scalar, positive
from jaxcens.lifetimes.base import Lifetime
from jaxcens.lifetimes.families.exponentiated_weibull import ExponentiatedWeibull
from jaxcens.lifetimes.families.special_case import SpecialCase


class GeneralizedExponential(SpecialCase):
    """F(t) = (1 - exp(-rate * t)) ** power."""

    power: Scalar = positive()
    rate: Scalar = positive()

    def _general(self) -> Lifetime:
        return ExponentiatedWeibull._unchecked(shape=1.0, power=self.power, scale=1 / self.rate)

    def _mean(self) -> Array:
        return (digamma(self.power + 1) + jnp.euler_gamma) / self.rate

    @classmethod
    def _guess(cls, center: Array, spread: Array) -> tuple[Scalar, ...]:
        power = 1 / spread
        return power, jnp.log1p(power) * jnp.exp(-center)
