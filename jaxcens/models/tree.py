"""A built family as a tree of forms, and what a fit must ask of all of them together."""

import functools
from collections.abc import Callable, Collection, Iterator
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxcens.core.pytree import ranges_of, replaced
from jaxcens.core.types import Scalar, Tree
from jaxcens.data.covariates import Covariates, path_of
from jaxcens.data.rows import Rows
from jaxcens.lifetimes.base import Lifetime
from jaxcens.lifetimes.law import Law
from jaxcens.models.builders.parts import Parts
from jaxcens.models.builders.shifted import Shifted
from jaxcens.models.built import by_row, situated
from jaxcens.models.form import Cell, Form, form_of

# A part has collapsed if it rests on so few failure times, and is this narrow beside another.
_FEW, _NARROW = 4.5, 0.1

_MEDIAN = -0.3665  # the log of the cumulative hazard there: log(log(2))


class Node(NamedTuple):
    """One form within a family, with the rows as it sees them.

    ``names`` gives the outermost name of each of its parameters that has one, and ``own`` has those
    that no other branch shares. Its failures are ``sure`` if no other branch may have caused them.
    """

    form: Form
    rows: Tree
    names: dict[str, str]
    own: frozenset[str]
    is_sure: bool
    path: str
    life_in: Callable[[Lifetime, Covariates], Lifetime]


def walk(family: type[Lifetime], rows: Rows | None = None) -> Iterator[Node]:
    """Every form, from the outermost in."""
    form, names = form_of(family), {name: name for name in ranges_of(family)}
    if form:
        yield from _from(Node(form, rows, names, frozenset(names), True, "", lambda life, _: life))


def _from(node: Node) -> Iterator[Node]:
    yield node
    form, rows = node.form, node.rows
    if not form.inner:
        return
    views = [None] * len(form.parts) if rows is None else form.views(rows)
    shared = {node.names.get(name) for name in getattr(form, "shared", ())}
    is_sure = node.is_sure and not (rows is not None and form.is_blind(rows))
    for i, (part, view) in enumerate(zip(form.parts, views, strict=True)):

        def life_in(life: Lifetime, covariates: Covariates, i: int = i) -> Lifetime:
            first = {k: path_of(x).level(0) for k, x in covariates.items()}
            return form.lives(node.life_in(life, covariates), first)[i]

        if inner := form_of(part.family):
            path = f" of {form.noun} {part.label!r}" if isinstance(form, Parts) else ""
            names = part.pick(node.names)
            yield from _from(
                Node(inner, view, names, node.own - shared, is_sure, path + node.path, life_in)
            )


def needy_cells(family: type[Lifetime], rows: Rows, free: Collection[str]) -> list[Cell]:
    """The causes, groups and categories that give a likelihood no maximum unless they fail."""
    return [
        replaced(cell, label=cell.label + node.path)
        for node in walk(family, rows)
        for cell in node.form.cells(node.rows)
        if cell.rule(node.names.get(x) in node.own & set(free) for x in cell.names)
    ]


def bounding_rows(family: type[Lifetime], rows: Rows) -> dict[str, Array]:
    """For each threshold: the rows with a failure that cannot have come before it."""
    found: dict[str, Array] = {}
    for node in walk(family, rows):
        for name in node.form.thresholds if node.is_sure else ():
            if outer := node.names.get(name):
                found[outer] = (node.rows.failed > 0) | found.get(outer, False)
    return found


def _blind_nodes(life: Lifetime, rows: Rows) -> list[Node]:
    return [node for node in walk(type(life), rows) if node.form.is_blind(node.rows)]


def hidden_parts(life: Lifetime, rows: Rows) -> int:
    """How many parts there are that the rows do not tell apart."""
    return sum(len(node.form.parts) for node in _blind_nodes(life, rows))


def _laws(node: Node, life: Lifetime, row: Rows) -> tuple[Lifetime, list[Law]]:
    own = node.life_in(life, row.covariates or {})
    return own, [Law(situated(part, row.covariates)) for part in node.form.lives(own, {})]


def _over_rows(life: Lifetime, rows: Rows, f: Callable[[Rows], Tree]) -> Tree:
    """``f`` of each row, if rows differ in their covariates, and else of them all at once."""
    return by_row(life, rows, lambda _, row: f(row))


def _mean(values: Array, rows: Rows) -> Array:
    return jnp.sum(jnp.where(rows.leaving > 0, values, 0) * rows.leaving) / rows.leaving.sum()


def _log_quantiles(node: Node, life: Lifetime, log_clock: float) -> Array:
    """For each part, the mean over the rows."""

    def each(row: Rows) -> list[Array]:
        return [
            x.log_time(x.reached(0.0) + jnp.asarray(log_clock, float))
            for x in _laws(node, life, row)[1]
        ]

    return jnp.stack([_mean(x, node.rows) for x in _over_rows(life, node.rows, each)])


def _like_parts(node: Node, free: Collection[str]) -> list[list[int]]:
    """Sets of parts that could trade their own parameters, and leave the likelihood as it is."""
    form, movable = node.form, node.own & set(free)
    assert isinstance(form, Parts)
    sets: dict[type, list[int]] = {}
    for i, part in enumerate(form.parts):
        names = [*(x for x in part.names.values() if x not in form.shared), *form.shares[i : i + 1]]
        if all(node.names.get(name) in movable for name in names):
            sets.setdefault(part.family, []).append(i)
    return [places for places in sets.values() if len(places) > 1]


def can_trade(life: Lifetime, rows: Rows, free: Collection[str]) -> bool:
    """Whether ``ordered`` could change anything."""
    return any(_like_parts(node, free) for node in _blind_nodes(life, rows))


def ordered(life: Lifetime, rows: Rows, free: Collection[str]) -> Lifetime:
    """The same distribution, with like parts that the rows cannot tell apart in order of median."""
    for node in _blind_nodes(life, rows)[::-1]:
        form: Tree = node.form
        for places in _like_parts(node, free):
            medians = _log_quantiles(node, lax.stop_gradient(life), _MEDIAN)
            order, values = jnp.argsort(medians[jnp.array(places)]), life.params
            columns = [
                [node.names[form.parts[i].names[name]] for i in places]
                for name in form.parts[places[0]].names
                if name not in form.shared
            ]
            if form.shares:  # the last part's share is no parameter, and goes by the name ""
                shares = [node.names.get(name, "") for name in form.shares]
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
    for node in _blind_nodes(life, rows):

        def claims(row: Rows, node: Node = node) -> Array:
            return jnp.stack(node.form.claims(*_laws(node, life, row), row.log_times), -1)

        x, failed = node.rows.log_times, node.rows.failed[:, None]
        taken = jnp.where(failed > 0, failed * jnp.exp(_over_rows(life, node.rows, claims)), 0)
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
    for node in walk(type(life)):
        if isinstance(node.form, Shifted):
            (part,) = node.form.lives(node.life_in(life, covariates), {})
            law = Law(situated(part, covariates))
            # The hazard's slope in log time, taken so early that only the leading power is left.
            gaps = jnp.array([60.0, 80.0] if is_double else [12.0, 16.0])
            near, nearer = law.log_hazard(law.log_time(jnp.asarray(law.reached(0.0))) - gaps)
            power = jnp.nan_to_num(1 + (near - nearer) / (gaps[1] - gaps[0]), nan=jnp.inf)
            found.setdefault(node.names.get("threshold", ""), []).append(power)
    return {name: functools.reduce(jnp.minimum, powers) for name, powers in found.items()}


def free_thresholds(family: type[Lifetime], free: Collection[str]) -> list[str]:
    """The names in ``onset_powers`` that are not held."""
    names = (x.names.get("threshold", "") for x in walk(family) if isinstance(x.form, Shifted))
    return [name for name in dict.fromkeys(names) if name in ("", *free)]
