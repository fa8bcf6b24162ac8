"""Families of positive times, placed on the whole line: from 0, or from a signed threshold."""

import dataclasses
from collections.abc import Callable, Mapping, Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcens.core.fields import REAL, Range
from jaxcens.core.pytree import unchecked
from jaxcens.core.types import Scalar
from jaxcens.data.rows import Rows
from jaxcens.lifetimes.base import Lifetime, axis_of
from jaxcens.models.builders.threshold_starts import GAPS, fewest_gaps, rows_past
from jaxcens.models.built import family_of
from jaxcens.models.recipe import Family, Recipe, StartFinder, Starts, Values, equal_length
from jaxcens.numerics.elementary import log
from jaxcens.numerics.logspace import log_largest
from jaxcens.numerics.time_axes import Axis


def on_one_axis(families: Sequence[Family]) -> tuple[Family, ...]:
    """The families as they are; or if any is on the whole line, with all of them there."""
    if not any(axis_of(x).is_signed for x in families):
        return tuple(families)
    return tuple(x if axis_of(x).is_signed else family_of(FromZero((x,))) for x in families)


def members_on_one_axis(lives: Sequence[Lifetime]) -> list[Lifetime]:
    """The same for lifetimes."""
    pairs = zip(on_one_axis([type(life) for life in lives]), lives, strict=True)
    return [life if type(life) is own else unchecked(own, **life.params) for own, life in pairs]


def _log_age(start: Scalar, t: Array) -> tuple[Array, Array]:
    """The log of the time past a start, and where t is past it."""
    is_past = ~(t <= start)
    return log(jnp.where(is_past, t - start, 1)), is_past


def _aged(rows: Rows, start: Scalar) -> Rows:
    return rows_past(rows, *_log_age(start, rows.log_times))


@dataclasses.dataclass(frozen=True)
class FromZero(Recipe):
    """The inner family itself, with x = t, so that it can be a part beside one that is signed."""

    axis = Axis.WHOLE_LINE

    @property
    def title(self) -> str:
        return self.families[0].__name__

    def as_given(self, life: Lifetime) -> Lifetime:
        return self.lives(life, {})[0] if type(self) is FromZero else life

    def start(self, life: Lifetime) -> Scalar:
        """The time at which the inner family's age is 0."""
        return 0.0

    def log_cumulative(self, life: Lifetime, x: Array) -> Array:
        age, is_past = _log_age(self.start(life), x)
        return jnp.where(is_past, self.laws(life)[0].log_cumulative(age), -jnp.inf)

    def cumulative(self, life: Lifetime, x: Array) -> Array:
        age, is_past = _log_age(self.start(life), x)
        return jnp.where(is_past, self.laws(life)[0].cumulative(age), 0)

    def log_hazard(self, life: Lifetime, x: Array) -> Array:
        (age, is_past), (law,) = _log_age(self.start(life), x), self.laws(life)
        before = jnp.where(x == self.start(life), law.log_hazard_at_zero(), -jnp.inf)
        return jnp.where(is_past, law.log_hazard(age), before)

    def cause_shares(self, life: Lifetime, x: Array) -> dict[str, Array]:
        age, is_past = _log_age(self.start(life), x)
        return super().cause_shares(life, jnp.where(is_past, age, -0.3 * log_largest()))

    def log_time(self, life: Lifetime, log_cumhaz: Array) -> Array:
        return self.start(life) + jnp.exp(self.laws(life)[0].log_time(log_cumhaz))

    def ends(self, life: Lifetime) -> tuple[Scalar, Scalar]:
        low, high = super().ends(life)
        return low + self.start(life), high + self.start(life)

    def breaks(self, life: Lifetime) -> list[Array]:
        return [self.start(life) + x for x in (jnp.zeros(()), *map(jnp.exp, super().breaks(life)))]

    def offsets(self, of_family: Callable[[Family], Mapping[str, bool]]) -> dict[str, bool]:
        return {}

    def rows_by_part(self, rows: Rows) -> list[Rows]:
        return [_aged(rows, 0.0)]

    def starts(self, rows: Rows, held: Values, rough: StartFinder) -> Starts:
        """If no failure is at a positive time, their sizes stand in."""
        is_lost = ~jnp.any((rows.log_times > 0) & (rows.failed > 0))
        times = jnp.where(is_lost, abs(rows.log_times), rows.log_times)
        return rough(self.families[0], _aged(rows._replace(log_times=times), 0.0), held)


@dataclasses.dataclass(frozen=True)
class SignedThreshold(FromZero):
    """The recipe of ``shifted(signed=True)``: H(t) is the inner family's at t - threshold."""

    has_one_peak = False
    thresholds = ("threshold",)

    @property
    def title(self) -> str:
        return f"shifted({self.families[0].__name__}, signed=True)"

    def declared(self) -> list[tuple[str, Range]]:
        return [*super().declared(), ("threshold", REAL)]

    def start(self, life: Lifetime) -> Scalar:
        return life.params["threshold"]

    def offsets(self, of_family: Callable[[Family], Mapping[str, bool]]) -> dict[str, bool]:
        return {"threshold": True}

    def _before(self, rows: Rows, gaps: np.ndarray | float) -> Array:
        """Thresholds that are so many spreads before the first failure."""
        first = jnp.where(rows.failed > 0, rows.log_times, jnp.inf).min()
        after = jnp.where(rows.failed > 0, rows.log_times - first, 0)
        spread = rows.failed @ after / rows.failed.sum()
        return first - jnp.where(spread > 0, spread, 1 + abs(first)) * jnp.asarray(gaps, float)

    def rows_by_part(self, rows: Rows) -> list[Rows]:
        return [_aged(rows, self._before(rows, 0.3))]

    def starts(self, rows: Rows, held: Values, rough: StartFinder) -> Starts:
        return self._starts(rows, held, rough, GAPS)

    def fewer_starts(self, rows: Rows, held: Values, rough: StartFinder) -> Starts:
        return self._starts(rows, held, rough, fewest_gaps(self.families[0]))

    def _starts(self, rows: Rows, held: Values, rough: StartFinder, gaps: np.ndarray) -> Starts:
        def one(threshold: Array) -> Starts:
            own = rough(self.families[0], _aged(rows, threshold), self.parts[0].pick(held))
            return equal_length({"threshold": threshold, **own})

        if "threshold" in held:
            return one(jnp.asarray(held["threshold"], float))
        return {name: x.ravel() for name, x in jax.vmap(one)(self._before(rows, gaps)).items()}
