"""The class that each ``Recipe`` becomes, and its lifetimes at given covariates."""

import copyreg
import dataclasses
import functools
import keyword
from collections.abc import Callable
from typing import Any, ClassVar, cast

import jax
import jax.numpy as jnp
from jax import Array

from jaxcens.core.checks import T, as_array, as_floats, is_traced
from jaxcens.core.compiling import broadcasting
from jaxcens.core.pytree import unchecked
from jaxcens.core.traced_functions import is_built_in
from jaxcens.core.types import Numbers, Scalar
from jaxcens.data.covariates import Covariates
from jaxcens.data.lifetest import LifeTest
from jaxcens.data.preparing import with_columns
from jaxcens.data.rows import Rows
from jaxcens.lifetimes.base import Lifetime, template_of
from jaxcens.lifetimes.family_checks import retrace
from jaxcens.models.columns import covariates_of
from jaxcens.models.incidence import incidence
from jaxcens.models.levels import as_covariate, position_of
from jaxcens.models.recipe import Family, Recipe, ranges_in, recipe_of
from jaxcens.numerics.logspace import safe_log


class _PickledByRecipe(type):
    """The metaclass of built families. Each pickles as its recipe, which rebuilds it anywhere."""


class Built(Lifetime, metaclass=_PickledByRecipe):
    """A family that is built from others."""

    built_recipe: ClassVar[Recipe]

    def __post_init__(self) -> None:
        super().__post_init__()
        if not is_traced(self):
            self.built_recipe.check(self)

    @broadcasting
    def at(self, /, **covariates: object) -> Lifetime:
        """The lifetime of a unit with these covariates: numbers, labels or ``Steps``."""
        retrace(self)
        return at_covariates(self, {name: as_covariate(name, x) for name, x in covariates.items()})

    def part(self, name: object) -> Lifetime:
        """The lifetime of one cause, group or part of a mixture."""
        recipe, life = self.built_recipe, cast(Lifetime, self)
        while len(recipe.parts) == 1 and not recipe.parts[0].label and recipe.inner:
            if len(recipe.parts[0].names) < len(template_of(recipe.families[0]).params):
                raise ValueError("its parts depend on covariates: use life.at(...).part(name)")
            recipe, life = recipe.inner[0], recipe.lives(life, {})[0]
        labels = [part.label for part in recipe.parts if part.label]
        if not labels:
            raise ValueError(f"{type(self).__name__} has no named parts")
        part = recipe.lives(life, {})[position_of("part", name, labels)]
        return own.as_given(part) if (own := recipe_of(type(part))) else part

    def without(self, *causes: object) -> Lifetime:
        """The lifetime with some causes of failure designed out, and the rest as they were."""
        return self.built_recipe.without(self, causes)

    def incidence(self, cause: object, t: Numbers) -> Array:
        """The chance of failing by t from one cause, with the others acting too."""
        retrace(self)
        if not (causes := self._ready.causes):
            raise ValueError(f"{type(self).__name__} has no causes: build it with competing")
        return incidence(as_floats(self), causes[position_of("cause", cause, causes)], as_array(t))

    @property
    def _ready(self) -> Recipe:
        require_no_covariates(self)
        return self.built_recipe

    def _to_the_end(
        self, f: Callable[..., Array], x: Array, last: Callable[[Scalar], Scalar]
    ) -> Array:
        """Units that never fail leave a test at time inf, which no formula need see."""
        if not self._ready.has_cure_fraction:
            return f(self, x)
        value = f(self, jnp.where(x == jnp.inf, 0, x))
        return jnp.where(x == jnp.inf, last(self.built_recipe.total_hazard(self)), value)

    def log_cumulative_hazard_at_log(self, x: Array) -> Array:
        return self._to_the_end(self.built_recipe.log_cumulative, x, safe_log)

    def cumulative_hazard_at_log(self, x: Array) -> Array:
        return self._to_the_end(self.built_recipe.cumulative, x, lambda final: final)

    def log_hazard_at_log(self, x: Array) -> Array:
        return self._to_the_end(self.built_recipe.log_hazard, x, lambda _: -jnp.inf)

    def likelihood_terms_at_log(self, x: Array) -> tuple[Array, Array] | None:
        recipe = self._ready
        if not recipe.has_cure_fraction:
            return recipe.likelihood_terms(self, x)
        is_never = x == jnp.inf
        terms = recipe.likelihood_terms(self, jnp.where(is_never, 0, x))
        return terms and (
            jnp.where(is_never, -jnp.inf, terms[0]),
            jnp.where(is_never, -recipe.total_hazard(self), terms[1]),
        )

    def log_time_at_log(self, log_cumhaz: Array) -> Array:
        return self._ready.log_time(self, log_cumhaz)


@functools.cache
def family_of(recipe: Recipe) -> Family:
    """The family that a recipe builds. It counts as built in only if all that it holds is."""
    ranges = ranges_in(recipe)
    for name in ranges:
        if not name.isidentifier() or keyword.iskeyword(name) or name in ("params", *vars(Built)):
            raise ValueError(f"{recipe.title} cannot have a parameter named {name}: rename it")
    is_ours = all(map(is_built_in, recipe.families)) and not recipe.probes()
    body = {name: dataclasses.field(metadata={"range": x}) for name, x in ranges.items()} | {
        "__annotations__": dict.fromkeys(ranges, float),
        "__module__": __name__ if is_ours else "<built>",
        "__doc__": f"The family that {recipe.title} gives.",
        "built_recipe": recipe,
        "limiting_families": {} if recipe.has_one_peak else None,
    }
    return cast(Family, _PickledByRecipe(recipe.title, (Built,), body))


def _reduce(cls: type) -> str | tuple[Callable[..., Any], tuple[Recipe]]:
    return (family_of, (cls.built_recipe,)) if "built_recipe" in vars(cls) else cls.__qualname__  # type: ignore[attr-defined]


copyreg.pickle(_PickledByRecipe, _reduce)


def at_covariates(life: Lifetime, covariates: Covariates | None) -> Lifetime:
    """``life.at``, for any family and for covariates that have been checked."""
    recipe = recipe_of(type(life))
    if not (recipe and recipe.covariates):
        return life
    own = recipe.at(life, covariates or {})
    if own is not None:
        return own
    lives = [at_covariates(part, covariates) for part in recipe.lives(life, covariates or {})]
    plain = recipe.rebuilt([type(part) for part in lives])
    values = life.params
    for part, found in zip(plain.parts, lives, strict=True):
        values |= part.place(found.params)
    return unchecked(family_of(plain), **{name: values[name] for name, _ in plain.declared()})


def require_no_covariates(life: Lifetime) -> None:
    """Refuse a lifetime that still depends on covariates."""
    if names := covariates_of(type(life)):
        raise ValueError(
            f"{type(life).__name__} depends on {', '.join(names)}: use life.at({names[0]}=...), "
            "or a plan that sets it, such as Arms or Joint"
        )


def family_for(family: Family, data: LifeTest) -> Family:
    """The family with a coefficient for each level that its categories have in the data."""
    template_of(family)
    recipe = recipe_of(family)
    if not (recipe and recipe.covariates):
        return family
    data = with_columns(data, covariates=data.covariates or ())  # an empty row brings no level
    settled = recipe.rebuilt([family_for(x, data) for x in recipe.families]).for_data(data)
    return family if settled == recipe else family_of(settled)


def by_row(life: Lifetime, rows: Rows, f: Callable[[Lifetime, Rows], T]) -> T:
    """``f(life, rows)`` for an elementwise ``f``, with each row's life at its own covariates."""
    if not covariates_of(type(life)):
        return f(life, rows)
    return jax.vmap(lambda row: f(at_covariates(life, row.covariates), row))(rows)
