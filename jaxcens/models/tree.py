"""A built family as a tree of recipes, and what a fit must ask of all of them together."""

import functools
from collections.abc import Callable, Collection, Iterator
from typing import NamedTuple, cast

import jax.numpy as jnp
from jax import Array, lax

from jaxcens.core.checks import T
from jaxcens.core.pytree import ranges_of, replaced
from jaxcens.core.types import Scalar, Tree
from jaxcens.data.covariates import Covariates, path_of
from jaxcens.data.rows import Rows
from jaxcens.lifetimes.base import Lifetime
from jaxcens.lifetimes.law import Law
from jaxcens.models.builders.delayed import Threshold
from jaxcens.models.builders.groups import Groups
from jaxcens.models.builders.parts import Parts
from jaxcens.models.built import at_covariates, by_row
from jaxcens.models.recipe import Recipe, Subgroup, recipe_of

# A part has collapsed if it rests on so few failure times, and is this narrow beside another.
_FEW, _NARROW = 4.5, 0.1

_MEDIAN = -0.3665  # the log of the cumulative hazard there: log(log(2))


class Component(NamedTuple):
    """One recipe within a built family, with the rows that bear on it.

    ``names`` gives the outermost name of each of its parameters that has one, and ``own`` has the
    names that no other branch shares. It ``is_sure`` if no other branch may have caused its
    failures.
    """

    recipe: Recipe
    rows: Tree
    names: dict[str, str]
    own: frozenset[str]
    is_sure: bool
    path: str
    life_in: Callable[[Lifetime, Covariates], Lifetime]


def components_of(family: type[Lifetime], rows: Rows | None = None) -> Iterator[Component]:
    """Every recipe within a family, from the outermost in."""
    recipe, names = recipe_of(family), {name: name for name in ranges_of(family)}
    if recipe:
        yield from _from(
            Component(recipe, rows, names, frozenset(names), True, "", lambda life, _: life)
        )


def _from(node: Component) -> Iterator[Component]:
    yield node
    recipe, rows = node.recipe, node.rows
    if not recipe.inner:
        return
    rows_by_part = [None] * len(recipe.parts) if rows is None else recipe.rows_by_part(rows)
    shared = {node.names.get(name) for name in getattr(recipe, "shared", ())}
    is_sure = node.is_sure and not (rows is not None and recipe.is_unlabelled(rows))
    for i, (part, view) in enumerate(zip(recipe.parts, rows_by_part, strict=True)):

        def life_in(life: Lifetime, covariates: Covariates, i: int = i) -> Lifetime:
            first = {k: path_of(x).early_level() for k, x in covariates.items()}
            return recipe.lives(node.life_in(life, covariates), first)[i]

        if inner := recipe_of(part.family):
            path = f" of {recipe.noun} {part.label!r}" if isinstance(recipe, Parts) else ""
            names = part.pick(node.names)
            yield from _from(
                Component(inner, view, names, node.own - shared, is_sure, path + node.path, life_in)
            )


def has_unlike_groups(family: type[Lifetime]) -> bool:
    """Whether a unit's group may decide its family, and not only its parameters."""
    recipes = (node.recipe for node in components_of(family))
    return any(isinstance(x, Groups) and len(set(x.families)) > 1 for x in recipes)


def subgroups_needing_failures(
    family: type[Lifetime], rows: Rows, free: Collection[str]
) -> list[Subgroup]:
    """The causes, groups and categories that give a likelihood no maximum unless they fail."""
    return [
        replaced(subgroup, label=subgroup.label + node.path)
        for node in components_of(family, rows)
        for subgroup in node.recipe.subgroups(node.rows)
        if subgroup.rule(node.names.get(x) in node.own & set(free) for x in subgroup.names)
    ]


def bounding_rows(family: type[Lifetime], rows: Rows) -> dict[str, Array]:
    """For each threshold: the rows with a failure that cannot have come before it."""
    found: dict[str, Array] = {}
    for node in components_of(family, rows):
        for name in node.recipe.thresholds if node.is_sure else ():
            if outer := node.names.get(name):
                found[outer] = (node.rows.failed > 0) | found.get(outer, False)
    return found


def _unlabelled_components(life: Lifetime, rows: Rows) -> list[Component]:
    return [
        node for node in components_of(type(life), rows) if node.recipe.is_unlabelled(node.rows)
    ]


def hidden_parts(life: Lifetime, rows: Rows) -> int:
    """How many parts there are that the rows do not tell apart."""
    return sum(len(node.recipe.parts) for node in _unlabelled_components(life, rows))


def _laws(node: Component, life: Lifetime, row: Rows) -> tuple[Lifetime, list[Law]]:
    own = node.life_in(life, row.covariates or {})
    return own, [Law(at_covariates(part, row.covariates)) for part in node.recipe.lives(own, {})]


def _over_rows(life: Lifetime, rows: Rows, f: Callable[[Rows], T]) -> T:
    """``f`` of each row, if rows differ in their covariates, and else of them all at once."""
    return by_row(life, rows, lambda _, row: f(row))


def _mean(values: Array, rows: Rows) -> Array:
    return jnp.sum(jnp.where(rows.leaving > 0, values, 0) * rows.leaving) / rows.leaving.sum()


def _log_quantiles(node: Component, life: Lifetime, log_cumhaz: float) -> Array:
    """For each part, the log time at which its log H has a value, averaged over the rows."""

    def each(row: Rows) -> list[Array]:
        return [
            x.log_time(x.reachable(0.0) + jnp.asarray(log_cumhaz, float))
            for x in _laws(node, life, row)[1]
        ]

    return jnp.stack([_mean(x, node.rows) for x in _over_rows(life, node.rows, each)])


def _like_parts(node: Component, free: Collection[str]) -> list[list[int]]:
    """Sets of parts that could trade their own parameters, and leave the likelihood as it is."""
    recipe, movable = node.recipe, node.own & set(free)
    assert isinstance(recipe, Parts)
    sets: dict[type, list[int]] = {}
    for i, part in enumerate(recipe.parts):
        names = [
            *(x for x in part.names.values() if x not in recipe.shared),
            *recipe.shares[i : i + 1],
        ]
        if all(node.names.get(name) in movable for name in names):
            sets.setdefault(part.family, []).append(i)
    return [places for places in sets.values() if len(places) > 1]


def can_switch_labels(life: Lifetime, rows: Rows, free: Collection[str]) -> bool:
    """Whether some parts could swap their parameters and leave the likelihood as it is."""
    return any(_like_parts(node, free) for node in _unlabelled_components(life, rows))


def ordered(life: Lifetime, rows: Rows, free: Collection[str]) -> Lifetime:
    """A lifetime with its interchangeable parts put in order of median: the same distribution."""
    for node in _unlabelled_components(life, rows)[::-1]:
        recipe = cast(Parts, node.recipe)
        for places in _like_parts(node, free):
            medians = _log_quantiles(node, lax.stop_gradient(life), _MEDIAN)
            order, values = jnp.argsort(medians[jnp.array(places)]), life.params
            columns = [
                [node.names[recipe.parts[i].names[name]] for i in places]
                for name in recipe.parts[places[0]].names
                if name not in recipe.shared
            ]
            if recipe.shares:  # the last part's share is no parameter, and goes by the name ""
                shares = [node.names.get(name, "") for name in recipe.shares]
                values[""] = 1 - sum(values[name] for name in shares)
                columns.append([[*shares, ""][i] for i in places])
            for names in columns:
                values |= zip(
                    names, jnp.array([values[name] for name in names])[order], strict=True
                )
            life = replaced(life, **{name: values[name] for name in life.params})
    return life


def collapsed_part(life: Lifetime, rows: Rows) -> tuple[Array, Array]:
    """Whether a part is narrow and rests on few failure times, and the most failures that one has.

    With any failures it is a spike, which is how such a likelihood diverges.
    """
    found, failures = jnp.asarray(False), jnp.zeros((), rows.failed.dtype)
    for node in _unlabelled_components(life, rows):

        def responsibilities(row: Rows, node: Component = node) -> Array:
            return jnp.stack(
                node.recipe.responsibilities(*_laws(node, life, row), row.log_times), -1
            )

        x, failed = node.rows.log_times, node.rows.failed[:, None]
        taken = jnp.where(
            failed > 0, failed * jnp.exp(_over_rows(life, node.rows, responsibilities)), 0
        )
        taken = jnp.zeros_like(taken).at[jnp.searchsorted(jnp.sort(x), x)].add(taken).clip(max=1)
        times = taken.sum(0) ** 2 / (taken**2).sum(0)  # how many, in effect
        spreads = _log_quantiles(node, life, 0.5) - _log_quantiles(node, life, -1.5)
        has_collapsed = ~(times > _FEW) & (spreads < _NARROW * spreads.max())
        found |= has_collapsed.any()
        failures = jnp.fmax(failures, jnp.where(has_collapsed, taken.sum(0), 0).max())
    return found, failures


def onset_powers(life: Lifetime, covariates: Covariates) -> dict[str, Scalar]:
    """For each threshold, the power k with which H rises from it. The model is regular if k > 2.

    A threshold that has terms has the name "".
    """
    found: dict[str, list[Array]] = {}
    is_double = jnp.result_type(float) == jnp.float64
    for node in components_of(type(life)):
        if isinstance(node.recipe, Threshold):
            (part,) = node.recipe.lives(node.life_in(life, covariates), {})
            law = Law(at_covariates(part, covariates))
            # The hazard's slope in log time, taken so early that only the leading power is left.
            gaps = jnp.array([60.0, 80.0] if is_double else [12.0, 16.0])
            near, nearer = law.log_hazard(law.log_time(jnp.asarray(law.reachable(0.0))) - gaps)
            power = jnp.nan_to_num(1 + (near - nearer) / (gaps[1] - gaps[0]), nan=jnp.inf)
            found.setdefault(node.names.get("threshold", ""), []).append(power)
    return {name: functools.reduce(jnp.minimum, powers) for name, powers in found.items()}


def free_thresholds(family: type[Lifetime], free: Collection[str]) -> list[str]:
    """The family's thresholds that are estimated. One that has terms has the name ""."""
    names = (
        x.names.get("threshold", "")
        for x in components_of(family)
        if isinstance(x.recipe, Threshold)
    )
    return [name for name in dict.fromkeys(names) if name in ("", *free)]
