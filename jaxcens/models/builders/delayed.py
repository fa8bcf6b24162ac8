"""What a threshold has in common on either axis: a family whose age starts at some later time."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcens.core.types import Scalar
from jaxcens.data.rows import Rows
from jaxcens.lifetimes.base import Lifetime
from jaxcens.lifetimes.families.exponential import Exponential
from jaxcens.models.recipe import Recipe, StartFinder, Starts, Values, equal_length
from jaxcens.numerics.logspace import log_largest

_GAPS = np.geomspace(20, 1e-3, 12)  # before the first failure, in units of the failures' spread


@dataclasses.dataclass(frozen=True)
class Delayed(Recipe):
    """H(t) is the inner family's at t less a ``start``. A subclass gives that age from x."""

    def start(self, life: Lifetime) -> Scalar:
        """The time at which the inner family's age is 0."""
        raise NotImplementedError

    def log_age(self, start: Scalar, x: Array) -> tuple[Array, Array, Array]:
        """The log of the time past a start, where x is past it, and where it is just at it."""
        raise NotImplementedError

    def x_at(self, start: Scalar, log_age: Array) -> Array:
        """The inverse of ``log_age``."""
        raise NotImplementedError

    def log_cumulative(self, life: Lifetime, x: Array) -> Array:
        age, is_past, _ = self.log_age(self.start(life), x)
        return jnp.where(is_past, self.laws(life)[0].log_cumulative(age), -jnp.inf)

    def cumulative(self, life: Lifetime, x: Array) -> Array:
        age, is_past, _ = self.log_age(self.start(life), x)
        return jnp.where(is_past, self.laws(life)[0].cumulative(age), 0)

    def log_hazard(self, life: Lifetime, x: Array) -> Array:
        (age, is_past, is_at), (law,) = self.log_age(self.start(life), x), self.laws(life)
        before = jnp.where(is_at, law.log_hazard_at_zero(), -jnp.inf)
        return jnp.where(is_past, law.log_hazard(age), before)

    def cause_shares(self, life: Lifetime, x: Array) -> dict[str, Array]:
        age, is_past, _ = self.log_age(self.start(life), x)
        return super().cause_shares(life, jnp.where(is_past, age, -0.3 * log_largest()))

    def log_time(self, life: Lifetime, log_cumhaz: Array) -> Array:
        return self.x_at(self.start(life), self.laws(life)[0].log_time(log_cumhaz))

    def ends(self, life: Lifetime) -> tuple[Scalar, Scalar]:
        low, high = super().ends(life)
        return low + self.start(life), high + self.start(life)

    def breaks(self, life: Lifetime) -> list[Array]:
        ages = jnp.asarray(-jnp.inf), *super().breaks(life)
        return [self.x_at(self.start(life), age) for age in ages]

    def rows_past(self, rows: Rows, start: Scalar) -> Rows:
        """The rows that are past a start, at their log ages from it, and taken as exact."""
        ages, is_past, _ = self.log_age(start, rows.log_times)
        ages = jnp.where(is_past, ages, jnp.where(is_past, ages, jnp.inf).min())
        aged = rows._replace(log_times=ages, widths=None, log_entries=None, log_cutoffs=None)
        return aged.weighted(is_past * rows.failed, is_past * rows.leaving)


@dataclasses.dataclass(frozen=True)
class Threshold(Delayed):
    """A delay that is the parameter ``threshold``. Its searches start before any failure."""

    has_one_peak = False
    thresholds = ("threshold",)

    def start(self, life: Lifetime) -> Scalar:
        return life.params["threshold"]

    def before_failures(self, rows: Rows, gaps: np.ndarray | float) -> Array:
        """Thresholds that are so many spreads before the first failure."""
        raise NotImplementedError

    def starts(self, rows: Rows, held: Values, rough: StartFinder) -> Starts:
        return self._starts(rows, held, rough, _GAPS)

    def fewer_starts(self, rows: Rows, held: Values, rough: StartFinder) -> Starts:
        """Under a constant hazard the likelihood rises all the way to the first failure."""
        gaps = _GAPS[-1:] if self.families[0] is Exponential else _GAPS
        return self._starts(rows, held, rough, gaps)

    def _starts(self, rows: Rows, held: Values, rough: StartFinder, gaps: np.ndarray) -> Starts:
        def one(threshold: Array) -> Starts:
            own = rough(self.families[0], self.rows_past(rows, threshold), self.parts[0].pick(held))
            return equal_length({"threshold": threshold, **own})

        if "threshold" in held:
            return one(jnp.asarray(held["threshold"], float))
        each = jax.vmap(one)(self.before_failures(rows, gaps))
        return {name: x.ravel() for name, x in each.items()}
