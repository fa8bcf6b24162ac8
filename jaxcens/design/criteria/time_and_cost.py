"""How long a test takes, and what it costs."""

from collections.abc import Sequence
from typing import Self

import jax
import jax.numpy as jnp
from jax import Array

from jaxcens.core.compiling import jit
from jaxcens.core.fields import NONNEGATIVE, nonnegative
from jaxcens.core.pytree import checked, ranges_of, replaced
from jaxcens.core.types import Count, Numbers, Scalar
from jaxcens.data.lifetest import LifeTest
from jaxcens.design.criteria.base import Parametric, Total, totals_for
from jaxcens.design.criteria.planning_values import Lives
from jaxcens.exact.events import EventTime
from jaxcens.exact.expectations import duration, expected_failures, expected_time
from jaxcens.exact.mixtures import Mixed
from jaxcens.exact.segment import Segment, count_chances, cumhaz_at
from jaxcens.lifetimes.base import Lifetime
from jaxcens.lifetimes.law import Law
from jaxcens.plans.base import Plan

_ENDLESS = 1e200  # an infinite mean, in a table where a weight of 0 must cancel it


class Time(Parametric):
    """The expected duration of the test, as a criterion. Call it on a plan for its value.

    Args:
        life: the planning lifetime; or several, one with arrays of parameters, or a ``Posterior``.
        weights: with several, a positive weight for each. By default they count equally.

    >>> import jaxcens as jc
    >>> print(f"{Time(jc.Exponential(1.0))(jc.TypeII(2, 1)):.2f}")
    0.50
    """

    in_words = "the expected time"
    sum_count = 1

    def __init__(self, life: Lives | Parametric, *, weights: Numbers | None = None) -> None:
        self._plan_with(life, weights)

    def from_totals(self, plan: Plan, total: Total) -> Array:
        return self._mean(self._each(lambda life: total(expected_time, life)))

    def duration(self, total: Total) -> EventTime:
        """The distribution of the duration, over the planning values."""
        ends = self._each(lambda life: total(duration, life))
        if len(ends) == 1 and not self.has_batch:
            return ends[0]
        return Mixed.of(ends, self.weights, self.shares)

    def scheme_terms(self, units: int, last: Array) -> Array:
        def of_each_rank(life: Lifetime) -> Array:
            means = Segment.of(life, units).moments(1.0, Law(life).axis).value()
            return jnp.where(Law(life).total_hazard < jnp.inf, jnp.inf, means)

        means = self._mean(self._each(of_each_rank))
        return last[:, None, None] * jnp.where(means < jnp.inf, means, _ENDLESS)[:, None]

    def failure_terms(self, is_own: Sequence[bool], log_times: Array, usable: Array) -> Array:
        times = self.axis.time(jax.lax.cummax(jnp.where(usable, log_times, -jnp.inf)))
        last = times.clip(-(_ENDLESS**0.4), _ENDLESS**0.4) * jnp.dot(
            self.weights, jnp.array(is_own)
        )
        return jnp.stack([0 * last, last])[..., None]

    def from_sums(self, sums: Array, n: Count, m: Count) -> Array:
        return jnp.where(sums[0] > _ENDLESS**0.5, jnp.inf, sums[0])


class Cost(Time):
    """The expected cost of the test, as a criterion. Call it on a plan for its value.

    The cost is per_unit * n + per_failure * failures + per_hour * duration - salvage * withdrawals.
    No price may be negative.

    Args:
        life: the planning lifetime; or several, one with arrays of parameters, or a ``Posterior``.
        per_unit: the price of putting a unit on test.
        per_failure: the price of each failure.
        per_hour: the price of running the test, for each of the lifetime's units of time.
        salvage: what each withdrawn unit is still worth.
        weights: with several lifetimes, a positive weight for each.

    >>> import jaxcens as jc
    >>> print(f"{Cost(jc.Exponential(1.0), per_unit=5, per_hour=100)(jc.TypeII(2, 1)):.0f}")
    60
    """

    in_words = "the expected cost"

    per_unit: Scalar = nonnegative()
    per_failure: Scalar = nonnegative()
    per_hour: Scalar = nonnegative()
    salvage: Scalar = nonnegative()
    _so_far: tuple[Scalar, Scalar] | None = None  # the units and failures of a running test

    def __init__(
        self,
        life: Lives | Parametric,
        *,
        per_unit: Scalar = 0.0,
        per_failure: Scalar = 0.0,
        per_hour: Scalar = 0.0,
        salvage: Scalar = 0.0,
        weights: Numbers | None = None,
    ) -> None:
        self._plan_with(life, weights)
        for name, price in zip(
            ranges_of(self), (per_unit, per_failure, per_hour, salvage), strict=True
        ):
            self._set(**{name: checked(name, price, NONNEGATIVE)})

    def failures(self, plan: Plan) -> Array:
        """The failures to expect, over the planning values."""
        return self._mean(self._each(lambda life: expected_failures(life, plan)))

    def after(self, data: LifeTest) -> Self:
        return replaced(super().after(data), _so_far=(float(data.n), float(data.failures)))

    def _total(self, n: Scalar, failures: Scalar, time: Array) -> Array:
        if self._so_far:
            n, failures = self._so_far[0], self._so_far[1] + failures
        hours = self.per_hour * jnp.where(self.per_hour > 0, time, 0)
        return (
            self.per_unit * n + self.per_failure * failures + hours - self.salvage * (n - failures)
        )

    def from_totals(self, plan: Plan, total: Total) -> Array:
        failures = self._mean(self._each(lambda life: total(expected_failures, life)))
        return self._total(plan.n, failures, super().from_totals(plan, total))

    def from_sums(self, sums: Array, n: Count, m: Count) -> Array:
        return self._total(n, m, super().from_sums(sums, n, m))


class SureTime(Time):
    """A cap's measure, when a share ``sure`` of the tests must be done by a ``time``.

    For any plan it is that quantile of the duration. Under a fixed scheme it is instead the time,
    times the chance of overrunning over what is allowed, since that is linear in the mixture
    weights. The two are within the cap for just the same plans.
    """

    time: Scalar
    sure: Scalar

    def __init__(self, life: Parametric, time: Scalar, sure: Scalar) -> None:
        self._plan_with(life, None)
        self._set(time=time, sure=sure)

    def from_totals(self, plan: Plan, total: Total) -> Array:
        return self.duration(total).ppf(self.sure)

    def scheme_terms(self, units: int, last: Array) -> Array:
        def late(life: Lifetime) -> Array:
            return jnp.cumsum(count_chances(units, cumhaz_at(life, jnp.asarray(self.time))))[:-1]

        return last[:, None, None] * self._mean(self._each(late))[:, None]

    def failure_terms(self, is_own: Sequence[bool], log_times: Array, usable: Array) -> Array:
        is_late = jax.lax.cummax(jnp.where(usable, log_times, -jnp.inf)) > self.axis.x(self.time)
        last = is_late * jnp.dot(self.weights, jnp.array(is_own))
        return jnp.stack([0 * last, last])[..., None]

    def breaks(self) -> list[Array]:
        return [self.axis.x(self.time)]

    def from_sums(self, sums: Array, n: Count, m: Count) -> Array:
        return self.time * sums[0] / (1 - self.sure)


@jit
def chance_of_overrun(timing: Time, plan: Plan, time: Scalar) -> Array:
    """The chance that a test is still running after a time, over the planning values."""
    return timing.duration(totals_for(plan)).sf(time)
