"""The exponential family."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxcens.core.fields import Scalar, positive
from jaxcens.lifetimes.base import Lifetime, frozen_scipy


class Exponential(Lifetime):
    """A constant hazard: H(t) = rate * t."""

    rate: Scalar = positive()

    def _cumulative(self, x: Array) -> Array:
        return self.rate * jnp.exp(x)

    def _log_cumulative(self, x: Array) -> Array:
        return jnp.log(self.rate) + x

    def _log_hazard(self, x: Array) -> Array:
        return jnp.log(self.rate) + jnp.zeros_like(x)

    def _log_time(self, log_clock: Array) -> Array:
        return log_clock - jnp.log(self.rate)

    def _mean(self) -> Array:
        return jnp.reciprocal(self.rate)

    @classmethod
    def _guess(cls, center: Array, spread: Array) -> tuple[Scalar, ...]:
        return (jnp.exp(-center),)

    def to_scipy(self) -> Any:
        return frozen_scipy("expon", scale=1 / self.rate)
