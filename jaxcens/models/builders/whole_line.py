"""Families of positive times, placed on the whole line: from 0, or from a signed threshold."""

import dataclasses
from collections.abc import Callable, Mapping, Sequence

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcens.core.fields import REAL, Range
from jaxcens.core.pytree import unchecked
from jaxcens.core.types import Scalar
from jaxcens.data.rows import Rows
from jaxcens.lifetimes.base import Lifetime, axis_of
from jaxcens.models.builders.delayed import Delayed, Threshold
from jaxcens.models.built import family_of
from jaxcens.models.recipe import Family, StartFinder, Starts, Values
from jaxcens.numerics.elementary import log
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


@dataclasses.dataclass(frozen=True)
class _OnTheWholeLine(Delayed):
    """A delay with x = t."""

    axis = Axis.WHOLE_LINE

    def log_age(self, start: Scalar, x: Array) -> tuple[Array, Array, Array]:
        is_past = ~(x <= start)
        return log(jnp.where(is_past, x - start, 1)), is_past, x == start

    def x_at(self, start: Scalar, log_age: Array) -> Array:
        return start + jnp.exp(log_age)


@dataclasses.dataclass(frozen=True)
class FromZero(_OnTheWholeLine):
    """The inner family itself, so that it can be a part beside one that is signed."""

    @property
    def title(self) -> str:
        return self.families[0].__name__

    def as_given(self, life: Lifetime) -> Lifetime:
        return self.lives(life, {})[0]

    def start(self, life: Lifetime) -> Scalar:
        return 0.0

    def offsets(self, of_family: Callable[[Family], Mapping[str, bool]]) -> dict[str, bool]:
        return {}

    def rows_by_part(self, rows: Rows) -> list[Rows]:
        return [self.rows_past(rows, 0.0)]

    def starts(self, rows: Rows, held: Values, rough: StartFinder) -> Starts:
        """If no failure is at a positive time, their sizes stand in."""
        is_lost = ~jnp.any((rows.log_times > 0) & (rows.failed > 0))
        times = jnp.where(is_lost, abs(rows.log_times), rows.log_times)
        return rough(self.families[0], self.rows_past(rows._replace(log_times=times), 0.0), held)


@dataclasses.dataclass(frozen=True)
class SignedThreshold(_OnTheWholeLine, Threshold):
    """The recipe of ``shifted(signed=True)``."""

    @property
    def title(self) -> str:
        return f"shifted({self.families[0].__name__}, signed=True)"

    def declared(self) -> list[tuple[str, Range]]:
        return [*super().declared(), ("threshold", REAL)]

    def offsets(self, of_family: Callable[[Family], Mapping[str, bool]]) -> dict[str, bool]:
        return {"threshold": True}

    def before_failures(self, rows: Rows, gaps: np.ndarray | float) -> Array:
        first = jnp.where(rows.failed > 0, rows.log_times, jnp.inf).min()
        after = jnp.where(rows.failed > 0, rows.log_times - first, 0)
        spread = rows.failed @ after / rows.failed.sum()
        return first - jnp.where(spread > 0, spread, 1 + abs(first)) * jnp.asarray(gaps, float)

    def rows_by_part(self, rows: Rows) -> list[Rows]:
        return [self.rows_past(rows, self.before_failures(rows, 0.3))]
