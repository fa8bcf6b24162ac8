"""The exponentiated Weibull family."""

import math
from typing import ClassVar

import jax.numpy as jnp
from jax import Array

from jaxcens.core.fields import positive
from jaxcens.core.types import Scalar
from jaxcens.lifetimes.base import Lifetime, ScipyDistribution, frozen_scipy
from jaxcens.lifetimes.families.frechet import Frechet
from jaxcens.lifetimes.families.weibull import Weibull
from jaxcens.lifetimes.hooks import Limits
from jaxcens.numerics.elementary import log1mexp, wide_log
from jaxcens.numerics.logspace import (
    at_least,
    at_most,
    log_complement,
    negligible,
    overshoot,
    swap_tails,
)


class ExponentiatedWeibull(Lifetime):
    """The exponentiated Weibull distribution: F(t) = (1 - exp(-(t / scale) ** shape)) ** power.

    The hazard can rise, fall, have one hump (shape < 1 < shape * power) or be a bathtub (the
    reverse). Every parameter must be positive.

    Args:
        shape: the shape of the underlying Weibull.
        power: the power that its distribution function is raised to.
        scale: the scale of the underlying Weibull.

    >>> import jaxcens as jc
    >>> print(f"{jc.ExponentiatedWeibull(shape=0.8, power=1.7).cdf(1.0):.4f}")
    0.4585
    """

    shape: Scalar = positive()
    power: Scalar = positive()
    scale: Scalar = positive(default=1.0)

    limiting_families: ClassVar[Limits] = {
        "power-function": {"shape": math.inf, "power": 0},
        Frechet: {"shape": 0, "power": math.inf, "scale": 0},
    }

    def _log_z(self, x: Array) -> Array:
        return self.shape * (x - wide_log(self.scale))

    def _hazards(self, x: Array) -> tuple[Array, Array]:
        """The cumulative and log hazards, from z = (t / scale) ** shape.

        Far down, log F is linear in log z; far up, H is linear in z. So z is clamped to the range
        between, and the linear parts are added where they cannot cancel.
        """
        log_z = self._log_z(x)
        log_raised = at_least(log_z, -negligible())
        raised = jnp.exp(log_raised)
        limit = negligible() + at_least(wide_log(self.power), 0)
        z = at_most(raised, limit)
        log_base = log1mexp(z)
        log_cdf = self.power * (log_base - overshoot(-log_z, negligible()))
        cumulative = -log1mexp(-log_cdf)
        constant = jnp.log(self.shape) + wide_log(self.power)
        log_hazard = constant - x + (log_raised - log_base) - z + log_cdf + cumulative
        return cumulative + overshoot(raised, limit), log_hazard

    def cumulative_hazard_at_log(self, x: Array) -> Array:
        return self._hazards(x)[0]

    def log_cumulative_hazard_at_log(self, x: Array) -> Array:
        return swap_tails(wide_log(self.power) + swap_tails(self._log_z(x)))

    def log_hazard_at_log(self, x: Array) -> Array:
        return self._hazards(x)[1]

    def log_time_at_log(self, log_cumhaz: Array) -> Array:
        log_z = swap_tails(swap_tails(log_cumhaz) - wide_log(self.power))
        return wide_log(self.scale) + log_z / self.shape

    def log_time_at(self, cumhaz: Array) -> Array:
        return wide_log(self.scale) + log_complement(log1mexp(cumhaz) / self.power) / self.shape

    @classmethod
    def starting_guess(cls, rough: Weibull) -> tuple[Scalar, ...]:
        return rough.shape, 1.0, rough.scale

    def to_scipy(self) -> ScipyDistribution:
        return frozen_scipy("exponweib", self.power, self.shape, scale=self.scale)
