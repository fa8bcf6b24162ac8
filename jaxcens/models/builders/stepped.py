"""Step stress, by cumulative exposure: a step only changes how fast a unit's life is used up.

Reference: Nelson (1980), IEEE Transactions on Reliability 29, 103-108.
"""

import dataclasses
import functools
from collections.abc import Callable, Mapping, Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcens.core.checks import as_floats
from jaxcens.core.compiling import jit
from jaxcens.core.fields import LINEAR, POSITIVE, TIME, UNIT, Range
from jaxcens.core.pytree import ranges_of, unchecked
from jaxcens.core.types import Scalar
from jaxcens.data.covariates import Covariates, paths_in
from jaxcens.lifetimes.base import Lifetime
from jaxcens.lifetimes.law import Law, broadcast_over_parameters
from jaxcens.models.built import at_covariates, family_of
from jaxcens.models.levels import as_covariate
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


def _log_factor(first: Lifetime, other: Lifetime) -> Array:
    """How much faster the other ages, or NaN if it differs in more than its scale."""

    def one(first: Lifetime, other: Lifetime) -> Array:
        log_cumhazes = Law(first).reachable(0.0) + jnp.array([0.0, -2.0, 1.0])
        gaps = Law(first).log_time(log_cumhazes) - Law(other).log_time(log_cumhazes)
        return jnp.where(abs(gaps - gaps[0]).max() < epsilon() ** 0.4, gaps[0], jnp.nan)

    return broadcast_over_parameters(one, first, other)


_compiled_factor = jit(_log_factor)


@functools.cache
def _require_scale(recipe: Recipe, names: tuple[str, ...]) -> None:
    """Try the covariates on a member of the family whose parameters have nothing in common."""
    family, examples = family_of(recipe), recipe.examples()
    scales = {id(LINEAR): 0.01, id(UNIT): 0.3}
    values = {
        name: scales.get(id(allowed), 1.0) * (1 - 0.5 / (i + 1.3))
        for i, (name, allowed) in enumerate(ranges_of(family).items())
    }
    life, first = unchecked(family, **values), {name: x[0] for name, x in examples.items()}

    def at(covariates: Mapping[str, object]) -> Lifetime:
        return as_floats(
            at_covariates(life, {k: as_covariate(k, x) for k, x in covariates.items()})
        )

    with jax.core.eval_context():
        for name, value in ((k, x) for k in names for x in examples[k][1:]):
            a, b = at(first), at(first | {name: value})
            is_known = np.isfinite(jax.tree.leaves((a, b))).all()
            if type(a) is not type(b) or (is_known and np.isnan(_compiled_factor(a, b))):
                raise ValueError(
                    f"Steps need a covariate that changes only the time scale, but in "
                    f"{recipe.title} {name} changes more than that, so cumulative exposure does "
                    "not apply"
                )


def under_steps(
    recipe: Recipe, own: Sequence[str], covariates: Covariates, at: Callable[[Covariates], Lifetime]
) -> Lifetime:
    """``at(covariates)``, by cumulative exposure if any of the form's ``own`` comes in steps."""
    moving = {name: x for name, x in paths_in(covariates).items() if name in recipe.covariates}
    if moving.keys().isdisjoint(own):
        return at(covariates)
    _require_scale(recipe, tuple(moving))
    changes = jnp.concatenate([x.change_times() for x in moving.values()])
    changes = jnp.sort(changes) if len(moving) > 1 else changes

    def step(i: int) -> Lifetime:
        is_alone = len(moving) == 1 or i == 0
        places = {
            k: i if is_alone else jnp.sum(x.change_times() <= changes[i - 1])
            for k, x in moving.items()
        }
        return at({**covariates, **{name: moving[name].level(k) for name, k in places.items()}})

    first = step(0)
    if not len(changes):
        return first
    values = first.params
    for i in range(1, len(changes) + 1):
        values[f"change_{i}"] = changes[i - 1]
        values[f"factor_{i}"] = jnp.exp(_compiled_factor(first, step(i)))
    return unchecked(family_of(Stepped((type(first),), len(changes))), **values)
