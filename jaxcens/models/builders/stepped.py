"""Step stress that only changes how fast a unit's life is used up."""

import dataclasses

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcens.core.fields import POSITIVE, TIME, Range
from jaxcens.core.types import Scalar
from jaxcens.lifetimes.base import Lifetime
from jaxcens.models.recipe import Recipe
from jaxcens.numerics.elementary import log
from jaxcens.numerics.logspace import at_least, at_most, epsilon, log_largest, safe_log


@dataclasses.dataclass(frozen=True)
class Stepped(Recipe):
    """The life at the first step, which ages ``factor_i`` times as fast from ``change_i`` on."""

    count: int  # of changes

    @property
    def title(self) -> str:
        return f"stepped({self.families[0].__name__})"

    def declared(self) -> list[tuple[str, Range]]:
        steps = range(1, self.count + 1)
        own = [x for i in steps for x in ((f"change_{i}", TIME), (f"factor_{i}", POSITIVE))]
        return super().declared() + own

    def _steps(self, life: Lifetime) -> list[tuple[Scalar, Scalar, Scalar]]:
        """For each step: its start, its length, and how many times as fast it ages a unit."""
        steps, never = range(1, self.count + 1), np.exp(0.4 * log_largest())
        starts: list[Scalar] = [0.0, *(at_most(getattr(life, f"change_{i}"), never) for i in steps)]
        lengths = [end - start for start, end in zip(starts, [*starts[1:], np.inf], strict=True)]
        factors = [1.0, *(getattr(life, f"factor_{i}") for i in steps)]
        return list(zip(starts, lengths, factors, strict=True))

    def _exposure(self, life: Lifetime, x: Array) -> Array:
        """The log of the time at the first step that would use up as much life."""
        t, steps = jnp.exp(at_most(x, 0.7 * log_largest())), self._steps(life)
        used = sum(
            factor * at_most(at_least(t - start, 0), length) for start, length, factor in steps
        )
        is_first = t <= steps[1][0]
        return jnp.where(is_first, x, log(jnp.where(is_first, 1, used)))

    def _elapsed(self, life: Lifetime, exposure: Array) -> Array:
        """The log time at which a unit has had a log ``exposure``: the inverse of ``_exposure``."""
        left, steps = jnp.exp(at_most(exposure, 0.7 * log_largest())), self._steps(life)
        t = jnp.zeros_like(left)
        is_first = (left <= steps[1][0]) | (exposure == jnp.inf)
        for _, length, factor in steps:
            spent = at_most(at_least(left, 0) / factor, length)
            t, left = t + spent, jnp.where(spent < length, 0, left - factor * spent)
        return jnp.where(is_first, exposure, log(jnp.where(is_first, 1, t)))

    def log_cumulative(self, life: Lifetime, x: Array) -> Array:
        return self.laws(life)[0].log_cumulative(self._exposure(life, x))

    def cumulative(self, life: Lifetime, x: Array) -> Array:
        return self.laws(life)[0].cumulative(self._exposure(life, x))

    def log_hazard(self, life: Lifetime, x: Array) -> Array:
        t, pace = jnp.exp(x - 2 * epsilon() * (2 + abs(x))), jnp.zeros_like(x)
        for start, _, factor in self._steps(life)[1:]:
            pace = jnp.where(t > start, log(factor), pace)
        return self.laws(life)[0].log_hazard(self._exposure(life, x)) + pace

    def cause_shares(self, life: Lifetime, x: Array) -> dict[str, Array]:
        return super().cause_shares(life, self._exposure(life, x))

    def log_time(self, life: Lifetime, log_cumhaz: Array) -> Array:
        return self._elapsed(life, self.laws(life)[0].log_time(log_cumhaz))

    def ends(self, life: Lifetime) -> tuple[Scalar, Scalar]:
        low, high = (
            self._elapsed(life, safe_log(jnp.asarray(x, float))) for x in super().ends(life)
        )
        return jnp.exp(low), jnp.exp(high)

    def breaks(self, life: Lifetime) -> list[Array]:
        changes = [log(start) for start, _, _ in self._steps(life)[1:]]
        return changes + [self._elapsed(life, x) for x in super().breaks(life)]
