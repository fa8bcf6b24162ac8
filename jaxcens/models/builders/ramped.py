"""Stress that rises steadily, by cumulative exposure.

A unit at time t is as old as one that had been at the present level for the time E(t), which is the
integral up to t of the life at the present level over the life at each earlier one. The level at
time 0 is never needed, so a ramp can start where life is endless.
"""

import dataclasses
import functools
from typing import cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcens.core.fields import SETTING, Range
from jaxcens.core.pytree import in_range, unchecked
from jaxcens.core.types import Scalar, Tree
from jaxcens.data.covariates import Covariates
from jaxcens.data.labels import Labels
from jaxcens.data.ramp import Ramp
from jaxcens.lifetimes.base import Lifetime
from jaxcens.lifetimes.law import Law
from jaxcens.models.built import at_covariates, family_of
from jaxcens.models.incidence import cause_shares
from jaxcens.models.recipe import Recipe
from jaxcens.numerics.elementary import log
from jaxcens.numerics.logspace import at_most, log_largest
from jaxcens.numerics.quadrature import tanh_sinh_rule

_RULE = 0.1, 3.0  # its step and reach


def under_ramps(life: Lifetime, covariates: Covariates) -> Lifetime:
    """The lifetime at covariates of which some are ramps, and the rest constant."""
    kinds, values = [], life.params
    for i, (name, given) in enumerate(covariates.items()):
        kinds.append((name, given.names if isinstance(given, Labels) else None))
        start = given.codes if isinstance(given, Labels) else given
        pair = (given.start, given.rate) if isinstance(given, Ramp) else (start, 0.0)
        values[f"start_{i}"], values[f"rise_{i}"] = (jnp.asarray(x, float) for x in pair)
    return unchecked(family_of(Ramped((type(life),), tuple(kinds))), **values)


@dataclasses.dataclass(frozen=True)
class Ramped(Recipe):
    """A family that reads covariates, where covariate i is ``start_i`` + ``rise_i`` t."""

    columns: tuple[tuple[str, Tree], ...]  # each covariate's name, and its labels if it has any

    covariates = ()

    @property
    def title(self) -> str:
        return f"ramped({self.families[0].__name__})"

    def declared(self) -> list[tuple[str, Range]]:
        own = [f"{word}_{i}" for i in range(len(self.columns)) for word in ("start", "rise")]
        return super().declared() + [(name, SETTING) for name in own]

    def _ramps(self, life: Lifetime) -> list[tuple[Tree, Tree]]:
        values = life.params
        return [(values[f"start_{i}"], values[f"rise_{i}"]) for i in range(len(self.columns))]

    def _at(self, life: Lifetime, t: Array) -> Lifetime:
        """The lifetime under the levels of time t, if they were held."""
        levels = {
            name: Labels(jnp.asarray(start, jnp.int32), labels) if labels else start + rise * t
            for (name, labels), (start, rise) in zip(self.columns, self._ramps(life), strict=True)
        }
        return at_covariates(self.parts[0].of(life), levels)

    def _typical_time(self, life: Lifetime) -> Array:
        """One at which the levels are sound: when the first has risen by its start, or by 1."""
        ramps = self._ramps(lax.stop_gradient(life))
        times = (jnp.maximum(abs(start), 1) / jnp.asarray(rise) for start, rise in ramps)
        first = functools.reduce(jnp.minimum, times)
        return jnp.where(first < jnp.inf, first, 1)

    def lives(self, life: Lifetime, covariates: Covariates) -> list[Lifetime]:
        return [self._at(life, self._typical_time(life))]

    def _log_life(self, life: Lifetime, t: Array) -> Array:
        """The log of a quantile under the levels of time t."""
        law = Law(own := self._at(life, t))
        return law.log_time(law.reachable(0.0) + jnp.zeros(in_range(own).shape))

    def _aged(self, life: Lifetime, x: Array) -> tuple[Lifetime, Array]:
        """The lifetime at the levels of log time x, and the log of a unit's age on its scale."""
        t, still = jnp.exp(at_most(x, 0.7 * log_largest())), lax.stop_gradient(life)
        log_y, log_dy = tanh_sinh_rule(*_RULE)
        shares, log_weights = -np.expm1(-np.exp(log_y)), log_dy - np.exp(log_y)
        now = self._log_life(life, t)

        def term(share: Array, log_weight: Array) -> Array:
            # Where a level is so low that the life overflows, no unit ages.
            is_usable = (
                abs(self._log_life(still, lax.stop_gradient(t) * share)) < 0.9 * log_largest()
            )
            then = self._log_life(life, t * jnp.where(is_usable, share, 1))
            return jnp.where(is_usable, log_weight + now - then, -log_largest())

        terms = jax.vmap(term)(jnp.asarray(shares, float), jnp.asarray(log_weights, float))
        return self._at(life, t), x + jax.nn.logsumexp(terms, 0)

    def log_cumulative(self, life: Lifetime, x: Array) -> Array:
        present, age = self._aged(life, x)
        # A life that is endless at the present level has not begun to be used up.
        return jnp.where(
            in_range(present) | (x > log(self._typical_time(life))),
            Law(present).log_cumulative(age),
            -jnp.inf,
        )

    def log_hazard(self, life: Lifetime, x: Array) -> Array:
        present, age = self._aged(life, x)
        return Law(present).log_hazard(age)

    def cause_shares(self, life: Lifetime, x: Array) -> dict[str, Array]:
        return cause_shares(*self._aged(life, x))

    def first_guess(self, life: Lifetime, log_cumhaz: Array) -> Array:
        return jnp.minimum(super().first_guess(life, log_cumhaz), log(self._typical_time(life)))

    def ends(self, life: Lifetime) -> tuple[Scalar, Scalar]:
        return 0.0, np.inf

    def breaks(self, life: Lifetime) -> list[Array]:
        (law,) = self.laws(life)
        if not (own := law.breaks()):
            return []
        return cast(list[Array], list(self.log_time(life, law.log_cumulative(jnp.stack(own)))))
