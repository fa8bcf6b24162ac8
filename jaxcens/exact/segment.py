"""The ordinary order statistics of n units, within one stretch of the cumulative-hazard clock."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcens.core.pytree import with_values
from jaxcens.core.types import Scalar, Tree
from jaxcens.lifetimes.base import Lifetime
from jaxcens.lifetimes.law import Law
from jaxcens.numerics.elementary import log, log1mexp, log1p
from jaxcens.numerics.logspace import at_least, at_most, epsilon
from jaxcens.numerics.quadrature import LONGEST_CLOCK, Integral, clock_rule, sum_terms
from jaxcens.numerics.special import log_choose

FOREVER = 10 * LONGEST_CLOCK  # stands for an infinite clock, and keeps the arithmetic finite


def clock_at(life: Lifetime, time: Array) -> Array:
    """The cumulative hazard, capped at FOREVER, with a finite gradient at times 0 and inf."""
    still = lax.stop_gradient(life)
    inside = (time > 0) & (still.cumulative_hazard(lax.stop_gradient(time)) < FOREVER)
    clock = life.cumulative_hazard(jnp.where(inside, time, Law(still).time(jnp.ones(()))))
    slope = jnp.nan_to_num(still.hazard(0.0), posinf=0)
    return jnp.where(
        inside, clock, jnp.where(time > 0, FOREVER, slope * jnp.where(time == 0, time, 0))
    )


def _share(length: Array) -> tuple[Array, Array]:
    """The chance of failing within ``length``, and a floored copy that is safe to take logs of."""
    share = -jnp.expm1(-length)
    return share, at_least(share, epsilon() ** 3)


def binomial_chances(log_ways: Tree, failing: Tree, lasting: Tree, length: Array) -> Array:
    """The chance that so many units fail within ``length`` of the clock, and so many outlast it."""
    share, floored = _share(length)
    # One factor of the share stays outside the exponential, for the gradient at length 0.
    log_rest = log_ways + (failing - 1).clip(0) * jnp.log(floored) - lasting * length
    return jnp.where(failing > 0, share, 1) * jnp.exp(log_rest)


def count_chances(n: int, length: Array) -> Array:
    """The chances that 0..n of n units fail within it."""
    count = np.arange(n + 1)
    return binomial_chances(log_choose(n, count), count, n - count, length)


class Segment(NamedTuple):
    """A quadrature rule for each order statistic, all on the same nodes."""

    log_times: Array
    usable: Array
    log_weights: Array  # by order statistic and node; they sum to its chance here, over ``share``
    share: Array

    @classmethod
    def of(
        cls, life: Lifetime, n: int, start: Scalar = 0.0, length: Scalar = FOREVER, size: Scalar = 1
    ) -> "Segment":
        """Map the rule on (0, inf) into the segment by the truncated exponential's quantiles.

        The clock is that of a group of ``size`` units.
        """
        log_y, log_dy = (jnp.asarray(part, float) for part in clock_rule(n))
        y = jnp.exp(log_y)
        share, floored = _share(jnp.asarray(length, float))
        log_gone = jnp.log(floored) + log1mexp(y)
        gone = jnp.exp(log_gone)
        late = -jnp.logaddexp(-length, jnp.log(floored) - y)
        clock = jnp.where(gone < 0.5, -log1p(-at_most(gone, 0.5)), late)
        before = np.arange(n)[:, None]
        log_density = log_choose(n - 1, before) + before * log_gone - (n - 1 - before) * clock
        log_clock = log(at_least((start + clock) / size, jnp.finfo(y.dtype).tiny ** 0.5))
        return cls(*Law(life).nodes(log_clock), np.log(n) + log_density - y + log_dy, share)

    def moments(self, order: Array | float) -> Integral:
        """Each order statistic's E[T ** order], counting only the times within the segment."""
        sums = sum_terms(self.log_weights + order * self.log_times, self.usable)
        return Integral(*(self.share * part for part in sums))

    def information(self, life: Lifetime, free: tuple[str, ...]) -> Array:
        """Each order statistic's expected outer product of the gradient of the log hazard."""

        def log_hazard(values: Array) -> Array:
            return Law(with_values(life, free, values)).log_hazard(self.log_times)

        slopes = jax.jacfwd(log_hazard)(jnp.array([getattr(life, name) for name in free]))
        weights = jnp.where(self.usable, jnp.exp(self.log_weights), 0)
        slopes = jnp.where(jnp.any(weights > 0, 0)[:, None], slopes, 0)
        return self.share * jnp.tensordot(weights, slopes[:, :, None] * slopes[:, None, :], 1)
