"""The lifetime of the units that are still running at some age, on the clock of their test."""

import dataclasses

import jax.numpy as jnp
from jax import Array

from jaxcens.core.fields import SIGNED_TIME, TIME, Range
from jaxcens.core.pytree import unchecked
from jaxcens.core.types import Scalar
from jaxcens.lifetimes.base import Lifetime
from jaxcens.models.built import family_of
from jaxcens.models.recipe import Recipe
from jaxcens.numerics.logspace import at_least, safe_log

AGE = "survived_to"


def survivors(life: Lifetime, age: Scalar) -> Lifetime:
    """The lifetime given survival to some age. Its hazard from then on is unchanged."""
    ages = age + jnp.zeros_like(next(iter(life.params.values())), float)
    return unchecked(family_of(Survivors((type(life),))), **life.params, **{AGE: ages})


@dataclasses.dataclass(frozen=True)
class Survivors(Recipe):
    """The recipe of ``survivors``: H(t) is the inner family's, less its value at the age."""

    @property
    def title(self) -> str:
        return f"survivors({self.families[0].__name__})"

    def declared(self) -> list[tuple[str, Range]]:
        return [*super().declared(), (AGE, SIGNED_TIME if self.axis.is_signed else TIME)]

    def _spent(self, life: Lifetime) -> Array:
        return self.laws(life)[0].cumulative(self.axis.x(life.params[AGE]))

    def cumulative(self, life: Lifetime, x: Array) -> Array:
        is_later = x > self.axis.x(life.params[AGE])
        rise = self.laws(life)[0].cumulative(jnp.where(is_later, x, self.axis.x(life.params[AGE])))
        return jnp.where(is_later, at_least(rise - self._spent(life), 0), 0)

    def log_cumulative(self, life: Lifetime, x: Array) -> Array:
        return safe_log(self.cumulative(life, x))

    def log_hazard(self, life: Lifetime, x: Array) -> Array:
        return self.laws(life)[0].log_hazard(x)

    def log_time(self, life: Lifetime, log_cumhaz: Array) -> Array:
        x = self.laws(life)[0].log_time(jnp.logaddexp(log_cumhaz, safe_log(self._spent(life))))
        return at_least(x, self.axis.x(life.params[AGE]))

    def total_hazard(self, life: Lifetime) -> Scalar:
        return super().total_hazard(life) - self._spent(life)

    def ends(self, life: Lifetime) -> tuple[Scalar, Scalar]:
        low, high = super().ends(life)
        return at_least(low, life.params[AGE]), high
