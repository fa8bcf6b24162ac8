"""The log-logistic family."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxcens.core.fields import Scalar, positive
from jaxcens.lifetimes.base import Lifetime, frozen_scipy
from jaxcens.lifetimes.families.burr import BurrXII
from jaxcens.lifetimes.families.special_case import SpecialCase


class LogLogistic(SpecialCase):
    """S(t) = 1 / (1 + (t / scale) ** shape). The mean is finite when shape > 1."""

    shape: Scalar = positive()
    scale: Scalar = positive()

    def _general(self) -> Lifetime:
        return BurrXII._unchecked(c=self.shape, k=1.0, scale=self.scale)

    @classmethod
    def _guess(cls, center: Array, spread: Array) -> tuple[Scalar, ...]:
        return 1.3 / spread, jnp.exp(center - 0.4 * spread)

    def to_scipy(self) -> Any:
        return frozen_scipy("fisk", self.shape, scale=self.scale)
