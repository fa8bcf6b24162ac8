"""The Burr XII family."""

from typing import Any

import jax.numpy as jnp
from jax import Array
from jax.scipy.special import gammaln

from jaxcens.core.fields import Scalar, positive
from jaxcens.lifetimes.base import Lifetime, frozen_scipy
from jaxcens.numerics.logspace import log_expm1_exp, log_softplus, softplus


class BurrXII(Lifetime):
    """S(t) = (1 + (t / scale) ** c) ** -k. The mean is finite when c * k > 1."""

    c: Scalar = positive()
    k: Scalar = positive()
    scale: Scalar = positive(default=1.0)

    def _log_z(self, x: Array) -> Array:
        return self.c * (x - jnp.log(self.scale))

    def _cumulative(self, x: Array) -> Array:
        return self.k * softplus(self._log_z(x))

    def _log_cumulative(self, x: Array) -> Array:
        return jnp.log(self.k) + log_softplus(self._log_z(x))

    def _log_hazard(self, x: Array) -> Array:
        return jnp.log(self.c) + jnp.log(self.k) - x - softplus(-self._log_z(x))

    def _log_time(self, log_clock: Array) -> Array:
        return jnp.log(self.scale) + log_expm1_exp(log_clock - jnp.log(self.k)) / self.c

    def _mean(self) -> Array:
        margin = self.k - 1 / self.c
        log_mean = gammaln(jnp.where(margin > 0, margin, 1)) + gammaln(1 + 1 / self.c)
        return jnp.where(margin > 0, self.scale * jnp.exp(log_mean - gammaln(self.k)), jnp.inf)

    @classmethod
    def _guess(cls, center: Array, spread: Array) -> tuple[Scalar, ...]:
        return 1 / spread, 1.5, jnp.exp(center)

    def to_scipy(self) -> Any:
        return frozen_scipy("burr12", self.c, self.k, scale=self.scale)
