"""The gamma family."""

from typing import Any

import jax.numpy as jnp
from jax import Array
from jax.scipy.special import gammaln

from jaxcens.core.fields import Scalar, positive
from jaxcens.lifetimes.base import Lifetime, frozen_scipy
from jaxcens.numerics.special import Tail, gamma_tail


class Gamma(Lifetime):
    """The density is proportional to t ** (shape - 1) * exp(-rate * t)."""

    shape: Scalar = positive()
    rate: Scalar = positive()

    def _tail(self, x: Array) -> Tail:
        return gamma_tail(self.shape, x + jnp.log(self.rate))

    def _cumulative(self, x: Array) -> Array:
        return self._tail(x).cumulative_hazard()

    def _log_cumulative(self, x: Array) -> Array:
        return self._tail(x).log_cumulative_hazard()

    def _log_hazard(self, x: Array) -> Array:
        return self._tail(x).log_hazard() - x

    def _log_time(self, log_clock: Array) -> Array:
        lower = (log_clock + gammaln(self.shape + 1)) / self.shape
        upper = jnp.log(self.shape + jnp.exp(log_clock))
        start = jnp.where(log_clock < 0, lower, upper) - jnp.log(self.rate)
        return self._solve_log_time(log_clock, start)

    def _mean(self) -> Array:
        return jnp.divide(self.shape, self.rate)

    @classmethod
    def _guess(cls, center: Array, spread: Array) -> tuple[Scalar, ...]:
        shape = (1 / spread + 1 / spread**2) / 2
        return shape, shape * jnp.exp(-center)

    def to_scipy(self) -> Any:
        return frozen_scipy("gamma", self.shape, scale=1 / self.rate)
