"""How a family is built from others: its parameters, its distribution, and how to fit it."""

import dataclasses
import functools
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import NamedTuple, Self, cast

import jax.numpy as jnp
from jax import Array, lax

from jaxcens.core.checks import T
from jaxcens.core.fields import Range, static
from jaxcens.core.loops import varying_alike
from jaxcens.core.pytree import Pytree, ranges_of, replaced
from jaxcens.core.types import Scalar, Tree
from jaxcens.data.covariates import Covariates
from jaxcens.data.lifetest import LifeTest
from jaxcens.data.rows import Rows
from jaxcens.lifetimes.base import Lifetime, axis_of, template_of
from jaxcens.lifetimes.hooks import Hook, hooks_of
from jaxcens.lifetimes.law import Law
from jaxcens.lifetimes.structure import recipe_in
from jaxcens.numerics.logspace import safe_log
from jaxcens.numerics.search.roots import find_root
from jaxcens.numerics.time_axes import Axis

Family = type[Lifetime]
Values = Mapping[str, Scalar]
Starts = dict[str, Array]
"""Values of every parameter, with an entry for each start."""
StartFinder = Callable[[Family, Rows, Values], Starts]
"""Gives the starts of any family for some rows, with some of its parameters held."""
TIME_SCALES = frozenset({"scale", "rate", "mu"})
"""Parameters that only stretch time. Letting these alone vary between units adds no second peak."""


class Part(NamedTuple):
    """A family within another. ``names`` gives the outer name of each parameter that has one."""

    family: Family
    names: dict[str, str]
    label: str = ""

    def pick(self, values: Mapping[str, T]) -> dict[str, T]:
        """The values that belong to this part, under the part's own names for them."""
        return {inner: values[outer] for inner, outer in self.names.items() if outer in values}

    def place(self, values: Mapping[str, T]) -> dict[str, T]:
        """Values under the part's own names, renamed as the whole family has them."""
        return {self.names[inner]: x for inner, x in values.items() if inner in self.names}

    def of(self, life: Lifetime, **others: Scalar) -> Lifetime:
        """This part's lifetime, within a lifetime of the whole family."""
        return replaced(template_of(self.family), **self.pick(life.params), **others)


class DesignBlock(Pytree):
    """A linear predictor: its coefficients and terms, its design matrix, and the rows' weights."""

    names: tuple[str, ...] = static()
    terms: tuple[str, ...] = static()
    columns: Array
    weights: Array


class Subgroup(Pytree):
    """A cause, group or category that needs a failure if the likelihood is to have a maximum.

    It does so when ``rule``, which is all or any, holds of which parameters in ``names`` are free.
    """

    label: str = static()
    names: tuple[str, ...] = static()
    rule: Callable[[Iterator[bool]], bool] = static()
    failures: Array


def by_fields(self: Tree) -> tuple[type, tuple[object, ...]]:
    """Pickle a dataclass as the call that makes it, with nothing that it has cached."""
    return type(self), tuple(getattr(self, field.name) for field in dataclasses.fields(self))


def time_scale_of(family: Family) -> str | None:
    """The name of the parameter that only stretches time, or on the whole line only moves it."""
    return next((name for name in ("scale", "mu", "rate") if name in ranges_of(family)), None)


def plain_families(family: Family) -> set[Family]:
    """Those that a family is built from, at any depth; or the family itself."""
    recipe = recipe_of(family)
    return set().union(*map(plain_families, recipe.families)) if recipe else {family}


def recipe_of(family: type) -> "Recipe | None":
    """The recipe that a family is built by, or None if it is not built from others."""
    return cast(Recipe | None, recipe_in(family))


@dataclasses.dataclass(frozen=True)
class Recipe:
    """A builder and its arguments, as in ``shifted(Weibull)``. Equal recipes give one class.

    Each builder has a subclass. The defaults suit one that wraps a single family.
    """

    families: tuple[Family, ...]

    __reduce__ = by_fields

    # The class

    @property
    def title(self) -> str:
        """The call that builds the family."""
        raise NotImplementedError

    @functools.cached_property
    def parts(self) -> list[Part]:
        """Each of the families, with the names that its parameters have in the whole."""
        return [
            Part(family, {name: name for name in ranges_of(family)}) for family in self.families
        ]

    def declared(self) -> list[tuple[str, Range]]:
        """The built family's parameters in order, each with its range."""
        return list(ranges_of(self.families[0]).items())

    def check(self, life: Lifetime) -> None:
        """Refuse concrete parameters that are each in range, but not together."""

    @property
    def inner(self) -> list["Recipe"]:
        """The recipes of those parts that are themselves built."""
        return list(filter(None, map(recipe_of, self.families)))

    def templates(self) -> list[Lifetime]:
        """A member of each part's family, so that a user's own can be retraced."""
        return list(map(template_of, self.families))

    def probes(self) -> list[Hook]:
        """Calls of any user's functions that the recipe holds, so that they can be retraced."""
        return []

    def rebuilt(self, families: Sequence[Family]) -> Self:
        """This recipe, applied to other families."""
        return dataclasses.replace(self, families=tuple(families))

    @functools.cached_property
    def axis(self) -> Axis:
        """What its x is, which is the same for all its families."""
        return axis_of(self.families[0])

    # Columns

    @functools.cached_property
    def covariates(self) -> tuple[str, ...]:
        """The covariates that the built family may read."""
        return tuple(dict.fromkeys(name for recipe in self.inner for name in recipe.covariates))

    @functools.cached_property
    def causes(self) -> tuple[str, ...]:
        """The causes of failure that the built family tells apart."""
        return self.inner[0].causes if self.inner else ()

    def examples(self) -> dict[str, list[object]]:
        """A few values that each covariate could have."""
        return {name: x for recipe in self.inner for name, x in recipe.examples().items()}

    def for_data(self, data: LifeTest) -> Self:
        """The recipe with whatever the data settle filled in, such as a category's levels."""
        return self

    def lives(self, life: Lifetime, covariates: Covariates) -> list[Lifetime]:
        """The parts of a lifetime, which may still read covariates of their own."""
        return [part.of(life) for part in self.parts]

    def without(self, life: Lifetime, causes: Sequence[object]) -> Lifetime:
        """The lifetime if some of its causes of failure no longer acted."""
        advice = "use life.at(...).without(cause)" if self.causes else "build it with competing"
        raise ValueError(f"{self.title} has no causes of its own to take out: {advice}")

    def as_given(self, life: Lifetime) -> Lifetime:
        """A part in the family that the user gave for it, without any wrapper of the package's."""
        return life

    def at(self, life: Lifetime, covariates: Covariates) -> Lifetime | None:
        """The lifetime at these covariates; or None, to apply this recipe to its parts at them."""
        return None

    # The law, in log time, of a lifetime that reads no covariate

    def laws(self, life: Lifetime) -> list[Law]:
        """The ``Law`` of each part of a lifetime."""
        return [Law(part) for part in self.lives(life, {})]

    def log_cumulative(self, life: Lifetime, x: Array) -> Array:
        """The log of the cumulative hazard at log time x."""
        raise NotImplementedError

    def cumulative(self, life: Lifetime, x: Array) -> Array:
        """The cumulative hazard at log time x."""
        return jnp.exp(self.log_cumulative(life, x))

    def likelihood_terms(self, life: Lifetime, x: Array) -> tuple[Array, Array] | None:
        """The logs of the density and the survival at log time x, if those take less work."""
        return None

    def log_hazard(self, life: Lifetime, x: Array) -> Array:
        """The log of the hazard at log time x."""
        raise NotImplementedError

    def first_guess(self, life: Lifetime, log_cumhaz: Array) -> Array:
        """Where the search in ``log_time`` starts: at the earliest of the parts' own answers."""
        times = [
            law.log_time(
                jnp.minimum(log_cumhaz, law.reachable(0.0)) if law.has_cure_fraction else log_cumhaz
            )
            for law in self.laws(life)
        ]
        return jnp.nan_to_num(functools.reduce(jnp.fmin, times), posinf=0, neginf=0)

    def log_time(self, life: Lifetime, log_cumhaz: Array) -> Array:
        """The inverse of ``log_cumulative``."""
        still, target = lax.stop_gradient((life, log_cumhaz))
        start = self.first_guess(still, target)
        is_past = self.has_cure_fraction and log_cumhaz >= safe_log(self.total_hazard(life))
        goal = jnp.where(is_past, Law(still).reachable(0.0), log_cumhaz)
        root = find_root(
            lambda x: self.log_cumulative(life, x) - goal,
            varying_alike(start + jnp.zeros_like(goal), life),
        )
        return jnp.where(is_past, jnp.inf, root)

    def is_proper(self, life: Lifetime) -> Array:
        """Elementwise, whether every part is a sound lifetime."""
        return functools.reduce(jnp.logical_and, (law.is_proper() for law in self.laws(life)))

    def ends(self, life: Lifetime) -> tuple[Scalar, Scalar]:
        """The least and the greatest lifetime."""
        lows, highs = zip(*(law.ends for law in self.laws(life)), strict=True)
        return functools.reduce(jnp.minimum, lows), functools.reduce(jnp.maximum, highs)

    def total_hazard(self, life: Lifetime) -> Scalar:
        """The cumulative hazard at time inf."""
        return self.laws(life)[0].total_hazard

    def breaks(self, life: Lifetime) -> list[Array]:
        """The log times at which the hazard is not smooth, where an integral should be cut."""
        return [x for law in self.laws(life) for x in law.breaks()]

    @functools.cached_property
    def has_cure_fraction(self) -> bool:
        """Whether some units may never fail."""
        return any(recipe.has_cure_fraction for recipe in self.inner)

    def cause_shares(self, life: Lifetime, x: Array) -> dict[str, Array]:
        """The log of each cause's share of the hazard."""
        return self.inner[0].cause_shares(self.lives(life, {})[0], x)

    # Fitting

    @property
    def has_one_peak(self) -> bool:
        """Whether its likelihood is as well behaved as its families declare theirs to be."""
        return all(hooks_of(x).written.get("limiting_families") == {} for x in self.families)

    @property
    def thresholds(self) -> tuple[str, ...]:
        """The parameters before which nothing can fail."""
        return self.inner[0].thresholds if self.inner else ()

    def offsets(self, of_family: Callable[[Family], Mapping[str, bool]]) -> dict[str, bool]:
        """On the whole line: the real parameters that are times, and whether each is a location."""
        found = (part.place(of_family(part.family)) for part in self.parts)
        return {name: x for own in found for name, x in own.items()}

    @property
    def shares(self) -> tuple[str, ...]:
        """The recipe's own parameters that are shares of a whole, and so add up to 1 at most."""
        return ()

    def rows_by_part(self, rows: Rows) -> list[Rows]:
        """For each part, the rows with the counts that bear on it."""
        return [rows for _ in self.families]

    def is_unlabelled(self, rows: Rows) -> bool:
        """Whether the rows do not say which part each failure came from."""
        return False

    def responsibilities(self, life: Lifetime, laws: Sequence[Law], x: Array) -> list[Array]:
        """For unlabelled rows: the log of the chance that a failure at x came from each part."""
        raise NotImplementedError

    def blocks(self, rows: Rows) -> list[DesignBlock]:
        """The recipe's own linear predictors, on these rows."""
        return []

    def subgroups(self, rows: Rows) -> list[Subgroup]:
        """The causes, groups or categories that it gives parameters of their own."""
        return []

    def starts(self, rows: Rows, held: Values, rough: StartFinder) -> Starts:
        """Starting values for these rows: several sets, if one search may not be enough."""
        raise NotImplementedError

    def fewer_starts(self, rows: Rows, held: Values, rough: StartFinder) -> Starts:
        """Starts for the likelihood of right-censored rows, of which the recipe may know more."""
        return self.starts(rows, held, rough)


def ranges_in(recipe: Recipe) -> dict[str, Range]:
    """The range of each of a recipe's parameters, no two of which may share a name."""
    names = [name for name, _ in recipe.declared()]
    for name in names:
        if names.count(name) > 1:
            raise ValueError(f"{recipe.title} would have two parameters named {name}: rename one")
    return dict(recipe.declared())


def equal_length(starts: Mapping[str, Scalar]) -> Starts:
    """Starts of one length. The shorter lists repeat."""
    count = max(jnp.size(x) for x in starts.values())
    return {name: jnp.resize(jnp.asarray(x, float), (count,)) for name, x in starts.items()}
