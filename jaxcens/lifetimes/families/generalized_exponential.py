"""The generalised exponential family."""

from typing import ClassVar

import jax.numpy as jnp
from jax import Array
from jax.scipy.special import digamma

from jaxcens.core.fields import positive
from jaxcens.core.pytree import unchecked
from jaxcens.core.types import Scalar
from jaxcens.lifetimes.base import Lifetime
from jaxcens.lifetimes.families.exponentiated_weibull import ExponentiatedWeibull
from jaxcens.lifetimes.families.special_case import SpecialCase
from jaxcens.lifetimes.families.weibull import Weibull
from jaxcens.lifetimes.hooks import Limits


class GeneralizedExponential(SpecialCase):
    """The generalised, or exponentiated, exponential: F(t) = (1 - exp(-rate * t)) ** power.

    Args:
        power: the hazard rises with age if this is above 1, and falls if it is below. It must be
            positive.
        rate: the value that the hazard tends to. It must be positive.

    >>> import jaxcens as jc
    >>> print(f"{jc.GeneralizedExponential(power=2.0, rate=1.0).mean():.4f}")
    1.5000
    """

    power: Scalar = positive()
    rate: Scalar = positive()

    limiting_families: ClassVar[Limits] = {}

    def _general(self) -> Lifetime:
        return unchecked(ExponentiatedWeibull, shape=1.0, power=self.power, scale=1 / self.rate)

    def mean(self) -> Array:
        return (digamma(self.power + 1) + jnp.euler_gamma) / self.rate

    @classmethod
    def starting_guess(cls, rough: Weibull) -> tuple[Scalar, ...]:
        return rough.shape, jnp.log1p(rough.shape) / rough.scale
