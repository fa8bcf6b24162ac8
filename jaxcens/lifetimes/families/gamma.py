"""The gamma family."""

from typing import ClassVar

import jax.numpy as jnp
from jax import Array
from jax.scipy.special import gammaln

from jaxcens.core.fields import positive
from jaxcens.core.types import Scalar
from jaxcens.lifetimes.base import Lifetime, ScipyDistribution, frozen_scipy
from jaxcens.lifetimes.families.weibull import Weibull
from jaxcens.lifetimes.hooks import Limits
from jaxcens.numerics.elementary import log, wide_log
from jaxcens.numerics.gamma import gamma_tail
from jaxcens.numerics.gamma_series import gamma_by_series
from jaxcens.numerics.logspace import log1mexp_exp
from jaxcens.numerics.search.roots import find_root
from jaxcens.numerics.special import Tail


class Gamma(Lifetime):
    """The gamma distribution, with a density proportional to t ** (shape - 1) * exp(-rate * t).

    Args:
        shape: the hazard rises with age if this is above 1, and falls if it is below. It must be
            positive.
        rate: 1 over the scale. It must be positive.

    >>> import jaxcens as jc
    >>> print(jc.Gamma(shape=3.0, rate=2.0).mean())
    1.5
    """

    shape: Scalar = positive()
    rate: Scalar = positive()

    limiting_families: ClassVar[Limits] = {}

    def _tail(self, x: Array) -> Tail:
        return gamma_tail(self.shape, x + wide_log(self.rate))

    def cumulative_hazard_at_log(self, x: Array) -> Array:
        return self._tail(x).cumulative_hazard()

    def log_cumulative_hazard_at_log(self, x: Array) -> Array:
        return self._tail(x).log_cumulative_hazard()

    def log_hazard_at_log(self, x: Array) -> Array:
        return self._tail(x).log_hazard() - x

    def quick_likelihood_terms_at_log(self, x: Array) -> tuple[Array, Array]:
        log_density, log_survival = gamma_by_series(self.shape, x + wide_log(self.rate))
        return log_density - x, log_survival

    def log_time_at_log(self, log_cumhaz: Array) -> Array:
        lower = (log1mexp_exp(log_cumhaz) + gammaln(self.shape + 1)) / self.shape
        upper = log(self.shape + jnp.exp(log_cumhaz))
        # Wilson and Hilferty (1931): the cube root is nearly normal, here with Tukey's quantiles.
        cumhaz, variance = jnp.exp(log_cumhaz), 1 / (9 * self.shape)
        z = 4.91 * (jnp.exp(0.14 * log1mexp_exp(log_cumhaz)) - jnp.exp(-0.14 * cumhaz))
        middle = log(self.shape * (1 - variance + z * jnp.sqrt(variance)) ** 3)
        start = jnp.fmax(middle, jnp.where(log_cumhaz < 3, lower, upper)) - wide_log(self.rate)
        return find_root(lambda x: self.log_cumulative_hazard_at_log(x) - log_cumhaz, start)

    def mean(self) -> Array:
        return jnp.divide(self.shape, self.rate)

    @classmethod
    def starting_guess(cls, rough: Weibull) -> tuple[Scalar, ...]:
        shape = (rough.shape + rough.shape**2) / 2
        return shape, shape / rough.scale

    def to_scipy(self) -> ScipyDistribution:
        return frozen_scipy("gamma", self.shape, scale=1 / self.rate)
