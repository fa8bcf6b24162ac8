"""The log-logistic family."""

from typing import ClassVar

import jax.numpy as jnp

from jaxcens.core.fields import positive
from jaxcens.core.pytree import unchecked
from jaxcens.core.types import Scalar
from jaxcens.lifetimes.base import Lifetime, ScipyDistribution, frozen_scipy
from jaxcens.lifetimes.families.burr import BurrXII
from jaxcens.lifetimes.families.special_case import SpecialCase
from jaxcens.lifetimes.families.weibull import Weibull
from jaxcens.lifetimes.hooks import Limits


class LogLogistic(SpecialCase):
    """The log-logistic distribution: S(t) = 1 / (1 + (t / scale) ** shape).

    Args:
        shape: it must be positive. The mean is finite only if it is above 1.
        scale: the median life. It must be positive.

    >>> import jaxcens as jc
    >>> print(f"{jc.LogLogistic(shape=2.0, scale=1.0).sf(3.0):.4f}")
    0.1000
    """

    shape: Scalar = positive()
    scale: Scalar = positive()

    limiting_families: ClassVar[Limits] = {}

    def _general(self) -> Lifetime:
        return unchecked(BurrXII, c=self.shape, k=1.0, scale=self.scale)

    @classmethod
    def starting_guess(cls, rough: Weibull) -> tuple[Scalar, ...]:
        return 1.3 * rough.shape, rough.scale * jnp.exp(-0.4 / rough.shape)

    def to_scipy(self) -> ScipyDistribution:
        return frozen_scipy("fisk", self.shape, scale=self.scale)
