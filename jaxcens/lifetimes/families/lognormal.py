"""The lognormal family."""

from typing import Any

import jax.numpy as jnp
from jax import Array
from jax.scipy.special import ndtri

from jaxcens.core.fields import Scalar, positive, real
from jaxcens.lifetimes.base import Lifetime, frozen_scipy
from jaxcens.numerics.special import Tail, normal_tail


class LogNormal(Lifetime):
    """log(T) is normal with mean ``mu`` and standard deviation ``sigma``."""

    mu: Scalar = real()
    sigma: Scalar = positive()

    def _tail(self, x: Array) -> Tail:
        return normal_tail((x - self.mu) / self.sigma)

    def _cumulative(self, x: Array) -> Array:
        return self._tail(x).cumulative_hazard()

    def _log_cumulative(self, x: Array) -> Array:
        return self._tail(x).log_cumulative_hazard()

    def _log_hazard(self, x: Array) -> Array:
        return self._tail(x).log_hazard() - jnp.log(self.sigma) - x

    def _log_time(self, log_clock: Array) -> Array:
        # ndtri is exact until a tail underflows; from there the root finder takes over.
        clock = jnp.exp(log_clock)
        z = ndtri(jnp.minimum(jnp.exp(-clock), -jnp.expm1(-clock))).clip(min=-40)
        start = self.mu + self.sigma * jnp.where(clock < jnp.log(2), z, -z)
        return self._solve_log_time(log_clock, start)

    def _mean(self) -> Array:
        return jnp.exp(self.mu + self.sigma**2 / 2)

    @classmethod
    def _guess(cls, center: Array, spread: Array) -> tuple[Scalar, ...]:
        return center - 0.5 * spread, 1.3 * spread

    def to_scipy(self) -> Any:
        return frozen_scipy("lognorm", self.sigma, scale=jnp.exp(self.mu))
