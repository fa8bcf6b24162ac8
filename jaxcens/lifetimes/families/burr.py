"""The Burr XII family."""

import math
from typing import ClassVar

import jax.numpy as jnp
from jax import Array
from jax.scipy.special import gammaln

from jaxcens.core.fields import positive
from jaxcens.core.types import Scalar
from jaxcens.lifetimes.base import Lifetime, ScipyDistribution, frozen_scipy
from jaxcens.lifetimes.families.weibull import Weibull
from jaxcens.lifetimes.hooks import Limits
from jaxcens.numerics.elementary import wide_log
from jaxcens.numerics.logspace import log_expm1_exp, log_softplus, softplus


class BurrXII(Lifetime):
    """The Burr XII distribution: S(t) = (1 + (t / scale) ** c) ** -k.

    Every parameter must be positive. The mean is finite only if c * k > 1.

    Args:
        c: the inner shape, which governs early failures.
        k: the outer shape. As it grows, the family tends to the Weibull.
        scale: the unit of time.

    >>> import jaxcens as jc
    >>> print(f"{jc.BurrXII(c=2.0, k=3.0).sf(1.0):.4f}")
    0.1250
    """

    c: Scalar = positive()
    k: Scalar = positive()
    scale: Scalar = positive(default=1.0)

    limiting_families: ClassVar[Limits] = {
        "Weibull": {"k": math.inf, "scale": math.inf},
        "Pareto": {"c": math.inf, "k": 0},
    }

    def _log_z(self, x: Array) -> Array:
        return self.c * (x - wide_log(self.scale))

    def cumulative_hazard_at_log(self, x: Array) -> Array:
        return self.k * softplus(self._log_z(x))

    def log_cumulative_hazard_at_log(self, x: Array) -> Array:
        return wide_log(self.k) + log_softplus(self._log_z(x))

    def log_hazard_at_log(self, x: Array) -> Array:
        return jnp.log(self.c) + wide_log(self.k) - x - softplus(-self._log_z(x))

    def log_time_at_log(self, log_cumhaz: Array) -> Array:
        return wide_log(self.scale) + log_expm1_exp(log_cumhaz - wide_log(self.k)) / self.c

    def mean(self) -> Array:
        margin = self.k - 1 / self.c
        log_mean = gammaln(jnp.where(margin > 0, margin, 1)) + gammaln(1 + 1 / self.c)
        return jnp.where(margin > 0, self.scale * jnp.exp(log_mean - gammaln(self.k)), jnp.inf)

    @classmethod
    def starting_guess(cls, rough: Weibull) -> tuple[Scalar, ...]:
        return rough.shape, 1.5, rough.scale

    def to_scipy(self) -> ScipyDistribution:
        return frozen_scipy("burr12", self.c, self.k, scale=self.scale)
