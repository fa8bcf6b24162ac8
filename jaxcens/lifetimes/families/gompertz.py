"""The Gompertz family."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxcens.core.fields import Scalar, positive
from jaxcens.lifetimes.base import Lifetime, frozen_scipy
from jaxcens.numerics.logspace import log_expm1_exp, log_softplus


class Gompertz(Lifetime):
    """The hazard is rate * exp(shape * t)."""

    shape: Scalar = positive()
    rate: Scalar = positive()

    def _cumulative(self, x: Array) -> Array:
        return self.rate * jnp.expm1(self.shape * jnp.exp(x)) / self.shape

    def _log_cumulative(self, x: Array) -> Array:
        log_shape = jnp.log(self.shape)
        return jnp.log(self.rate) - log_shape + log_expm1_exp(log_shape + x)

    def _log_hazard(self, x: Array) -> Array:
        return jnp.log(self.rate) + jnp.exp(jnp.log(self.shape) + x)

    def _log_time(self, log_clock: Array) -> Array:
        log_shape = jnp.log(self.shape)
        return log_softplus(log_clock + log_shape - jnp.log(self.rate)) - log_shape

    @classmethod
    def _guess(cls, center: Array, spread: Array) -> tuple[Scalar, ...]:
        shape = jnp.exp(-center) / spread
        return shape, shape / jnp.expm1(1 / spread)

    def to_scipy(self) -> Any:
        return frozen_scipy("gompertz", self.rate / self.shape, scale=1 / self.shape)
