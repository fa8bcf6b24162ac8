"""Location-scale families on the whole line, for strengths, log times and other signed values.

Their hooks take x = t, and so are written in z = (t - mu) / sigma.
"""

import math
from typing import ClassVar

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcens.core.fields import positive, real
from jaxcens.core.types import Scalar
from jaxcens.lifetimes.base import Lifetime, ScipyDistribution, frozen_scipy
from jaxcens.lifetimes.hooks import Limits
from jaxcens.numerics.elementary import wide_divide, wide_log
from jaxcens.numerics.logspace import log_expm1_exp, log_softplus, softplus
from jaxcens.numerics.normal import (
    normal_at_hazard,
    normal_at_log_hazard,
    normal_log_density,
    normal_log_survival,
    normal_tail,
)


class _LocationScale(Lifetime):
    """A location plus a scale times one standard variable."""

    mu: Scalar = real()
    sigma: Scalar = positive()

    support = (-math.inf, math.inf)

    def _z(self, x: Array) -> Array:
        return (x - self.mu) * wide_divide(1.0, self.sigma)


class ExtremeValue(_LocationScale):
    """The smallest extreme value distribution: S(t) = exp(-exp((t - mu) / sigma)).

    It is that of the log of a Weibull life, whose shape is 1 / sigma and whose scale is exp(mu).

    Args:
        mu: the value below which 63.2% lie.
        sigma: the scale. It must be positive.

    >>> import jaxcens as jc
    >>> print(f"{jc.ExtremeValue(mu=0.0, sigma=1.0).ppf(0.1):.4f}")
    -2.2504
    """

    limiting_families: ClassVar[Limits] = {}

    def log_cumulative_hazard_at_log(self, x: Array) -> Array:
        return self._z(x)

    def log_hazard_at_log(self, x: Array) -> Array:
        return self._z(x) - wide_log(self.sigma)

    def log_time_at_log(self, log_cumhaz: Array) -> Array:
        return self.mu + self.sigma * log_cumhaz

    def mean(self) -> Array:
        return jnp.asarray(self.mu - np.euler_gamma * self.sigma)

    @classmethod
    def starting_guess(cls, rough: "ExtremeValue") -> tuple[Scalar, ...]:
        return rough.mu, rough.sigma

    def to_scipy(self) -> ScipyDistribution:
        return frozen_scipy("gumbel_l", location=self.mu, scale=self.sigma)


class Normal(_LocationScale):
    """The normal distribution.

    Args:
        mu: the mean.
        sigma: the standard deviation. It must be positive.

    >>> import jaxcens as jc
    >>> strengths = jc.LifeTest([-1.0, 0.5, 2.0], signed=True)
    >>> print(jc.fit(jc.Normal, strengths).distribution)
    Normal(mu=0.5, sigma=1.224745)
    """

    limiting_families: ClassVar[Limits] = {}

    def cumulative_hazard_at_log(self, x: Array) -> Array:
        return normal_tail(self._z(x)).cumulative_hazard()

    def log_cumulative_hazard_at_log(self, x: Array) -> Array:
        return normal_tail(self._z(x)).log_cumulative_hazard()

    def log_hazard_at_log(self, x: Array) -> Array:
        return normal_tail(self._z(x)).log_hazard() - wide_log(self.sigma)

    def likelihood_terms_at_log(self, x: Array) -> tuple[Array, Array]:
        z = self._z(x)
        return normal_log_density(z) - wide_log(self.sigma), normal_log_survival(z)

    def log_time_at(self, cumhaz: Array) -> Array:
        return self.mu + self.sigma * normal_at_hazard(cumhaz)

    def log_time_at_log(self, log_cumhaz: Array) -> Array:
        return self.mu + self.sigma * normal_at_log_hazard(log_cumhaz)

    def mean(self) -> Array:
        return self.mu + jnp.zeros_like(self.sigma)

    @classmethod
    def starting_guess(cls, rough: ExtremeValue) -> tuple[Scalar, ...]:
        return rough.mu - 0.5 * rough.sigma, 1.3 * rough.sigma

    def to_scipy(self) -> ScipyDistribution:
        return frozen_scipy("norm", location=self.mu, scale=self.sigma)


class Logistic(_LocationScale):
    """The logistic distribution: S(t) = 1 / (1 + exp((t - mu) / sigma)).

    Args:
        mu: the mean, which is also the median.
        sigma: the scale, which is the standard deviation over 1.814. It must be positive.

    >>> import jaxcens as jc
    >>> print(f"{jc.Logistic(mu=0.0, sigma=1.0).ppf(0.1):.4f}")
    -2.1972
    """

    limiting_families: ClassVar[Limits] = {}

    def cumulative_hazard_at_log(self, x: Array) -> Array:
        return softplus(self._z(x))

    def log_cumulative_hazard_at_log(self, x: Array) -> Array:
        return log_softplus(self._z(x))

    def log_hazard_at_log(self, x: Array) -> Array:
        return -softplus(-self._z(x)) - wide_log(self.sigma)

    def log_time_at_log(self, log_cumhaz: Array) -> Array:
        return self.mu + self.sigma * log_expm1_exp(log_cumhaz)

    def mean(self) -> Array:
        return self.mu + jnp.zeros_like(self.sigma)

    @classmethod
    def starting_guess(cls, rough: ExtremeValue) -> tuple[Scalar, ...]:
        return rough.mu - 0.4 * rough.sigma, rough.sigma / 1.3

    def to_scipy(self) -> ScipyDistribution:
        return frozen_scipy("logistic", location=self.mu, scale=self.sigma)
