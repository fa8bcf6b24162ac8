"""The Weibull family."""

from typing import Any

import jax.numpy as jnp
from jax import Array
from jax.scipy.special import gammaln

from jaxcens.core.fields import Scalar, positive
from jaxcens.lifetimes.base import Lifetime, frozen_scipy


class Weibull(Lifetime):
    """H(t) = (t / scale) ** shape.

    >>> print(f"{Weibull(shape=2.0, scale=1.0).hazard(30.0):.4f}")
    60.0000
    """

    shape: Scalar = positive()
    scale: Scalar = positive()

    def _cumulative(self, x: Array) -> Array:
        return jnp.exp(self._log_cumulative(x))

    def _log_cumulative(self, x: Array) -> Array:
        return self.shape * (x - jnp.log(self.scale))

    def _log_hazard(self, x: Array) -> Array:
        return jnp.log(self.shape) + self._log_cumulative(x) - x

    def _log_time(self, log_clock: Array) -> Array:
        return jnp.log(self.scale) + log_clock / self.shape

    def _mean(self) -> Array:
        return self.scale * jnp.exp(gammaln(1 + 1 / self.shape))

    @classmethod
    def _guess(cls, center: Array, spread: Array) -> tuple[Scalar, ...]:
        return 1 / spread, jnp.exp(center)

    def to_scipy(self) -> Any:
        return frozen_scipy("weibull_min", self.shape, scale=self.scale)
