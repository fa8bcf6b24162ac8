"""Step stress that changes more than the time scale, by Nelson's general cumulative exposure.

After a change, a unit goes on as one of the new lifetime would, from the age at which that has the
cumulative hazard that the unit has had.
"""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcens.core.fields import TIME, Range
from jaxcens.core.pytree import ranges_of, unchecked
from jaxcens.core.types import Scalar, Tree
from jaxcens.lifetimes.base import Lifetime
from jaxcens.lifetimes.law import Law
from jaxcens.models.built import family_of
from jaxcens.models.incidence import cause_shares
from jaxcens.models.recipe import Part, Recipe
from jaxcens.numerics.elementary import log
from jaxcens.numerics.logspace import at_least, at_most, epsilon, log_largest


def switched(lives: Sequence[Lifetime], changes: Array) -> Lifetime:
    """The lifetime of a unit that follows each of these in turn."""
    recipe = Switched(tuple(map(type, lives)))
    if recipe.has_cure_fraction:
        raise ValueError(
            "where some units never fail, a stress in Steps may change only the time scale"
        )
    values: dict[str, Scalar] = {f"change_{i}": x for i, x in enumerate(changes, 1)}
    for part, life in zip(recipe.parts, lives, strict=True):
        values |= part.place(life.params)
    return unchecked(family_of(recipe), **values)


class _Step(NamedTuple):
    """A step after the first. If it never comes, the rest are harmless numbers."""

    law: Law
    comes: Array
    start: Array
    age: Array  # that the unit has on this lifetime's scale, as the step starts
    log_cumhaz: Array  # then


@dataclasses.dataclass(frozen=True)
class Switched(Recipe):
    """A lifetime for each step, whose parameters end in its number, and the times of change."""

    @property
    def title(self) -> str:
        return f"switched({', '.join(family.__name__ for family in self.families)})"

    @functools.cached_property
    def parts(self) -> list[Part]:
        return [
            Part(family, {name: f"{name}_{i}" for name in ranges_of(family)})
            for i, family in enumerate(self.families)
        ]

    def declared(self) -> list[tuple[str, Range]]:
        own = [x for part in self.parts for x in part.place(ranges_of(part.family)).items()]
        return own + [(f"change_{i}", TIME) for i in range(1, len(self.parts))]

    @property
    def thresholds(self) -> tuple[str, ...]:
        return ()

    def _steps(self, life: Lifetime) -> tuple[Law, list[_Step]]:
        first, *later = self.laws(life)
        before, began, age, steps = first, jnp.zeros(()), jnp.zeros(()), []
        for i, law in enumerate(later, 1):
            comes = jnp.asarray(change := life.params[f"change_{i}"]) < jnp.inf
            start = jnp.where(comes, change, began + 1)
            reached = age + start - began
            log_cumhaz = before.log_cumulative(log(reached))
            has_aged = comes & (log_cumhaz > -jnp.inf)
            level = jnp.where(has_aged, at_most(log_cumhaz, 0.5 * log_largest()), 0)
            # Short of a threshold, any age before the new one would do. The unit keeps its own.
            idle = jnp.where(comes, jnp.minimum(reached, law.ends[0]), 1)
            age = jnp.where(has_aged, jnp.exp(law.log_time(level)), idle)
            steps.append(_Step(law, comes, start, age, log_cumhaz))
            before, began = law, start
        return first, steps

    def _by_step(self, life: Lifetime, x: Array, f: Callable[[Law, Array], Tree]) -> Tree:
        """``f`` of the lifetime in force at log time x, and the log of the age on its scale."""
        (first, steps), t = self._steps(life), jnp.exp(at_most(x, 0.7 * log_largest()))
        just_before = t * (1 - 2 * epsilon() * (2 + abs(x).clip(max=log_largest())))
        is_after = [step.comes & (just_before > step.start) for step in steps]
        found = f(first, jnp.where(is_after[0], log(steps[0].start), x))
        for step, is_in, is_over in zip(steps, is_after, [*is_after[1:], False], strict=True):
            spent = jnp.where(is_in & ~jnp.asarray(is_over), t - step.start, 1e-3 * step.start)
            own = f(step.law, log(step.age + spent))
            found = jax.tree.map(functools.partial(jnp.where, is_in), own, found)
        return found

    def log_cumulative(self, life: Lifetime, x: Array) -> Array:
        return self._by_step(life, x, Law.log_cumulative)

    def cumulative(self, life: Lifetime, x: Array) -> Array:
        return self._by_step(life, x, Law.cumulative)

    def log_hazard(self, life: Lifetime, x: Array) -> Array:
        return self._by_step(life, x, Law.log_hazard)

    def cause_shares(self, life: Lifetime, x: Array) -> dict[str, Array]:
        shares = self._by_step(life, x, lambda law, age: cause_shares(law.life, age))
        return {name: shares[name] for name in self.causes}

    def _on_clock(self, step: _Step, log_age: Array) -> Array:
        age = jnp.exp(at_most(log_age, 0.7 * log_largest()))
        return log(step.start + at_least(age - step.age, 0))

    def log_time(self, life: Lifetime, log_cumhaz: Array) -> Array:
        first, steps = self._steps(life)
        x = first.log_time(log_cumhaz)
        for step in steps:
            is_in = step.comes & (log_cumhaz > step.log_cumhaz)
            x = jnp.where(is_in, self._on_clock(step, step.law.log_time(log_cumhaz)), x)
        return x

    def ends(self, life: Lifetime) -> tuple[Scalar, Scalar]:
        return jnp.minimum(self.laws(life)[0].ends[0], life.params["change_1"]), np.inf

    def breaks(self, life: Lifetime) -> list[Array]:
        first, steps = self._steps(life)
        own = [(x, [log(x.start), *(self._on_clock(x, y) for y in x.law.breaks())]) for x in steps]
        return first.breaks() + [jnp.where(x.comes, y, jnp.inf) for x, marks in own for y in marks]
