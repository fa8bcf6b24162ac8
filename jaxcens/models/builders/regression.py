"""Parameters that depend on covariates."""

import dataclasses
import functools
from collections.abc import Callable, Mapping
from typing import Self

import jax
import jax.numpy as jnp
from jax import Array

from jaxcens.core.checks import check_choice
from jaxcens.core.fields import LINEAR, REAL, Range
from jaxcens.core.pytree import ranges_of
from jaxcens.core.types import Scalar
from jaxcens.data.covariates import Covariates, path_of, paths_in
from jaxcens.data.lifetest import LifeTest
from jaxcens.data.rows import Rows
from jaxcens.lifetimes.base import Lifetime, template_of
from jaxcens.lifetimes.hooks import Hook
from jaxcens.models.builders.exposure import under_paths
from jaxcens.models.built import at_covariates, family_of
from jaxcens.models.levels import column_of
from jaxcens.models.recipe import (
    TIME_SCALES,
    DesignBlock,
    Family,
    Part,
    Recipe,
    StartFinder,
    Starts,
    Subgroup,
    Values,
    equal_length,
    recipe_of,
)
from jaxcens.models.terms import Category, Formula, FunctionTerm, Term, parse
from jaxcens.numerics.linalg import factorize, weighted_sum


def regression(family: Family, /, **terms: Formula) -> Family:
    """Build a family in which parameters depend on covariates.

    A positive parameter's log is linear in its terms; so is a probability's logit, or a real
    parameter itself. A term is a covariate, ``log(x)``, ``arrhenius(x)`` = 11604.518 / x in kelvin,
    or a category. That x is in Celsius, unless its name says otherwise or ``arrhenius(x, K)`` or
    ``(x, F)`` does. A covariate that holds labels is a category, and ``category(x)`` makes one of
    numbers. A fit finds the levels; ``category(x, a, b, c)`` lists them, with the baseline first.

    Args:
        family: the family at any one setting of the covariates.
        **terms: for each parameter that varies, its terms joined by "+". A dict from names to JAX
            functions gives any other term: ``{"load": lambda amps, volts: amps * volts}``.

    Returns:
        A family whose coefficients are named as in ``scale_intercept`` and ``scale_temp``. A
        member's ``at`` gives the lifetime at some covariates.

    Raises:
        ValueError: for a parameter that the family does not have, or a term that cannot be read.

    Reference: Meeker and Escobar (1998), Statistical Methods for Reliability Data, chapters 17-19.

    >>> import jaxcens as jc
    >>> Motor = regression(jc.Weibull, scale="arrhenius(temp)")
    >>> life = jc.fit(Motor, jc.datasets.motor_insulation()).distribution
    >>> print(f"{life.scale_temp:.4f} eV; B10 at 130 C: {life.at(temp=130).ppf(0.1):.0f} hours")
    0.8379 eV; B10 at 130 C: 22797 hours
    """
    ranges = ranges_of(template_of(family))
    for name in terms:
        check_choice(f"{family.__name__} parameter", name, ranges)
    formulas = tuple((name, parse(terms[name])) for name in ranges if name in terms)
    return family_of(Regression((family,), formulas)) if formulas else family


def coefficient_roles(family: Family) -> dict[str, tuple[str, Term]]:
    """Those of every regression within a family, by the coefficients' names in the whole."""
    if (recipe := recipe_of(family)) is None:
        return {}
    found = recipe.coefficient_roles() if isinstance(recipe, Regression) else {}
    for part in recipe.parts:
        found |= part.place(coefficient_roles(part.family))
    return found


def _link(allowed: Range) -> Range:
    """The map from a linear predictor to a parameter."""
    return LINEAR if allowed is REAL else allowed


@dataclasses.dataclass(frozen=True)
class Regression(Recipe):
    """The recipe of ``regression``. ``formulas`` has each varying parameter's terms."""

    formulas: tuple[tuple[str, tuple[Term, ...]], ...]

    @property
    def title(self) -> str:
        texts = (f"{k}={' + '.join(x.text for x in terms) or '1'!r}" for k, terms in self.formulas)
        return f"regression({self.families[0].__name__}, {', '.join(texts)})"

    @functools.cached_property
    def terms(self) -> list[Term]:
        """The terms of all the parameters, apart from their intercepts."""
        return [term for _, terms in self.formulas for term in terms]

    @functools.cached_property
    def coefficients(self) -> dict[str, tuple[str, ...]]:
        """Each parameter's coefficients by name. A covariate's later terms name a transform."""
        found = {}
        for name, terms in self.formulas:
            words = ["intercept"]
            for term in terms:
                words += [f"{term.kind or 'linear'}_{x}" if x in words else x for x in term.words]
            found[name] = tuple(f"{name}_{word}" for word in words)
        return found

    @functools.cached_property
    def parts(self) -> list[Part]:
        kept = (name for name in ranges_of(self.families[0]) if name not in self.coefficients)
        return [Part(self.families[0], {name: name for name in kept})]

    def coefficient_roles(self) -> dict[str, tuple[str, Term]]:
        """For each coefficient but the intercepts: the parameter that it moves, and its term."""
        found: dict[str, tuple[str, Term]] = {}
        for name, terms in self.formulas:
            roles = ((name, term) for term in terms for _ in term.words)
            found |= dict(zip(self.coefficients[name][1:], roles, strict=True))
        return found

    def declared(self) -> list[tuple[str, Range]]:
        return [
            (x, allowed if x == name or allowed is REAL else LINEAR)
            for name, allowed in super().declared()
            for x in self.coefficients.get(name, (name,))
        ]

    def probes(self) -> list[Hook]:
        def probe(term: Term, life: Lifetime) -> list[Array]:
            return term.values(dict.fromkeys(term.reads, jnp.asarray(sum(jax.tree.leaves(life)))))

        return [functools.partial(probe, x) for x in self.terms if isinstance(x, FunctionTerm)]

    @functools.cached_property
    def own(self) -> tuple[str, ...]:
        """The covariates that its own terms may read."""
        return tuple(dict.fromkeys(name for term in self.terms for name in term.reads))

    @functools.cached_property
    def covariates(self) -> tuple[str, ...]:
        return tuple(dict.fromkeys([*self.own, *super().covariates]))

    @property
    def has_one_peak(self) -> bool:
        return set(self.coefficients) <= TIME_SCALES and super().has_one_peak

    @property
    def thresholds(self) -> tuple[str, ...]:
        return tuple(name for name in super().thresholds if name not in self.coefficients)

    def offsets(self, of_family: Callable[[Family], Mapping[str, bool]]) -> dict[str, bool]:
        """A location's intercept is one too. Its other coefficients are differences of times."""
        inner, found = of_family(self.families[0]), super().offsets(of_family)
        for name in inner.keys() & self.coefficients.keys():
            intercept, *slopes = self.coefficients[name]
            found |= dict.fromkeys(slopes, False) | {intercept: inner[name]}
        return found

    def examples(self) -> dict[str, list[object]]:
        return {name: x.examples for x in self.terms for name in x.reads} | super().examples()

    def for_data(self, data: LifeTest) -> Self:
        columns = data.covariates or {}
        settled = ((k, tuple(x.for_data(columns) for x in terms)) for k, terms in self.formulas)
        return dataclasses.replace(self, formulas=tuple(settled))

    def _values(self, terms: tuple[Term, ...], covariates: Covariates) -> list[Scalar]:
        return [1.0, *(value for term in terms for value in term.values(covariates))]

    def lives(self, life: Lifetime, covariates: Covariates) -> list[Lifetime]:
        ranges, values = ranges_of(self.families[0]), {}
        for name, terms in self.formulas:
            slopes = [getattr(life, x) for x in self.coefficients[name]]
            predictor = weighted_sum(slopes, self._values(terms, covariates))
            values[name] = _link(ranges[name]).constrain(predictor)
        return [self.parts[0].of(life, **values)]

    def at(self, life: Lifetime, covariates: Covariates) -> Lifetime:
        return under_paths(
            self, life, self.own, covariates, lambda x: at_covariates(self.lives(life, x)[0], x)
        )

    def blocks(self, rows: Rows) -> list[DesignBlock]:
        """A row under steps counts at its first level and its last; under a ramp, from halfway."""
        given = {k: x for k, x in (rows.covariates or {}).items() if k in self.own}
        early = 0.5 * any(not path.is_stepwise for path in paths_in(given).values())
        ends = self.axis.time(rows.log_times)
        moments = [jnp.where(early, early * ends, 0), ends] if paths_in(given) else [rows.leaving]
        levels = [{k: path_of(x).level_at(t) for k, x in given.items()} for t in moments]

        def design(terms: tuple[Term, ...]) -> Array:
            def row(covariates: Covariates, _: Array) -> Array:
                return jnp.stack(self._values(terms, covariates))

            return jnp.concatenate([jax.vmap(row)(x, rows.leaving) for x in levels])

        weights = jnp.tile(rows.leaving, len(levels))
        return [
            DesignBlock(
                self.coefficients[name],
                ("1", *(x.text for x in terms for _ in x.words)),
                design(terms),
                weights,
            )
            for name, terms in self.formulas
        ]

    def subgroups(self, rows: Rows) -> list[Subgroup]:
        subgroups = []
        for name, term in (
            (k, x) for k, terms in self.formulas for x in terms if isinstance(x, Category)
        ):
            column = path_of(column_of(rows.covariates, term.name)).level_at(
                self.axis.time(rows.log_times)
            )
            others = [f"{name}_{word}" for word in term.words]
            needs = [(f"{name}_intercept", *others), *((x,) for x in others)]
            for level, members, names in zip(term.levels, term.members(column), needs, strict=True):
                subgroups.append(
                    Subgroup(f"{term.name} = {level!r}", names, all, rows.failed @ members)
                )
        return subgroups

    def starts(self, rows: Rows, held: Values, rough: StartFinder) -> Starts:
        """The coefficients that come closest to giving every row the family's pooled start."""
        (part,), ranges = self.parts, ranges_of(self.families[0])
        pooled = rough(part.family, rows, part.pick(held))
        found = {**part.place(pooled), **held}
        for (name, _), block in zip(self.formulas, self.blocks(rows), strict=True):
            names, columns, weights = block.names, block.columns, block.weights
            level = _link(ranges[name]).unconstrain(pooled[name])
            free = [i for i, x in enumerate(names) if x not in held]
            if len(free) == len(names):
                found |= dict.fromkeys(names, 0.0) | {names[0]: level}
            elif free:
                offset = columns @ jnp.array([held.get(x, 0.0) for x in names])
                weighted = columns[:, free].T * weights
                inverse = factorize(weighted @ columns[:, free]).inverse()
                slopes = inverse @ weighted @ (level - offset[:, None])
                found |= {names[i]: x for i, x in zip(free, slopes, strict=True)}
        return equal_length(found)
