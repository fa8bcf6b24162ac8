"""From a table's columns and the user's options to a test, with an account of how it was read."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from jaxcens.core.pytree import replaced
from jaxcens.data.lifetest import LifeTest, Reading
from jaxcens.files import ambiguities, hints, roles, wide
from jaxcens.files.building import TIME_ROLES, CellOptions, build
from jaxcens.files.cells import Column, spelling
from jaxcens.files.dates import holds_dates
from jaxcens.files.durations import guess_for, with_durations_as_numbers
from jaxcens.files.headers import Guess
from jaxcens.files.roles import Name, RoleAssignment
from jaxcens.files.sources import Cell
from jaxcens.files.statuses import by_presence, decoded
from jaxcens.files.summaries import summary_rows


class ColumnOptions(NamedTuple):
    """The options that say which columns and rows are which."""

    roles: Mapping[str, Name]
    causes: list[Name]
    covariates: list[Name] | None
    ignore: list[Name]
    where: Mapping[Name, list[Cell]]
    codes: Mapping[Cell, str] | None
    wide: str | None
    totals: bool | None


def understand(
    columns: list[Column], choices: ColumnOptions, settings: CellOptions
) -> tuple[LifeTest, list[str]]:
    """The test, and any warnings about it."""
    timed = [roles.find(columns, x, choices.roles[x]) for x in TIME_ROLES if x in choices.roles]
    columns = [with_durations_as_numbers(column, column in timed) for column in columns]
    passed = [roles.find(columns, "ignore", name) for name in choices.ignore]
    if set(choices.roles) <= {"count"} and not choices.causes:
        shown = [x for x in columns if x not in passed]
        size = roles.find(columns, "count", choices.roles["count"]) if choices.roles else None
        if found := wide.from_groups(shown, choices.wide) or wide.from_chart(shown, size):
            return _from_wide(columns, found, choices, settings), []
    if choices.wide:
        raise ValueError("option wide takes every column as times, so no option can name one")
    return _from_rows(columns, choices, settings)


def _from_wide(
    columns: list[Column], found: wide.Rewritten, choices: ColumnOptions, settings: CellOptions
) -> LifeTest:
    own = [*found.roles.values(), *found.covariates]
    filters = {}
    for name, values in choices.where.items():
        is_new = any(x.name == name for x in found.covariates)
        column = roles.find(own if is_new else columns, "where", name)
        cells = dict(zip(column.rows, column.cells, strict=True))
        filters[column if is_new else column.with_cells([cells[x] for x in own[0].rows])] = values
    kept = _kept_rows(filters, len(own[0].cells))
    arguments = build(
        {role: column.take(kept) for role, column in found.roles.items()},
        [column.take(kept) for column in found.covariates],
        settings,
    )
    used = {name for names in found.used.values() for name in names}
    unused = [x for x in columns if x.name not in used]
    unit = arguments.pop("unit") or found.unit
    return replaced(LifeTest(**arguments), reading=_account(found.used, unused, [found.note], unit))


def _assign(columns: list[Column], choices: ColumnOptions, settings: CellOptions) -> RoleAssignment:
    """Give each column its role. Those named as covariates, or to be ignored, get none."""
    chosen = {role: roles.find(columns, role, name) for role, name in choices.roles.items()}
    flags, named, passed = (
        [roles.find(columns, option, name) for name in names or ()]
        for option, names in (
            ("cause", choices.causes),
            ("covariates", choices.covariates),
            ("ignore", choices.ignore),
        )
    )
    taken = [*chosen.values(), *flags, *named]
    if len(set(taken)) < len(taken):
        raise ValueError("two options name the same column")
    if flags:
        chosen["cause"] = flags[0] if len(flags) == 1 else wide.one_cause_column(flags)
    open_columns = [x for x in columns if x not in taken and x not in passed]
    return roles.assign(open_columns, chosen, settings.named, settings.delimiter)


def _from_rows(
    columns: list[Column], choices: ColumnOptions, settings: CellOptions
) -> tuple[LifeTest, list[str]]:
    """An ordinary table, with a row for each unit or group of like units."""
    assignment, notes, cautions = _assign(columns, choices, settings), [], []
    time, size = assignment.roles["time"], len(columns[0].cells)
    times = [assignment.roles[role] for role in TIME_ROLES if role in assignment.roles]
    summaries, is_sure = ([], False) if choices.totals is False else summary_rows(columns, times)
    if summaries:
        places = (
            f"row{'s' * (len(summaries) > 1)} {', '.join(str(time.rows[i]) for i in summaries)}"
        )
        if is_sure or choices.totals:
            columns = [x.take(~np.isin(np.arange(size), summaries)) for x in columns]
            assignment = _assign(columns, choices, settings)
            notes.append(f"Left out {places}, as a summary of the others.")
        else:
            cautions.append(
                f"column {time.label} has the sum or the mean of its other rows in {places}, which "
                "the test counts as units. Set the option totals to true to leave that out, or to "
                "false to keep it"
            )
    filters = {roles.find(columns, "where", name): x for name, x in choices.where.items()}
    spare = dict(assignment.rest)
    assignment.rest = {x: guess for x, guess in spare.items() if x not in filters}
    ambiguities.settle(assignment)
    kept = _kept_rows(filters, len(columns[0].cells))
    cast = _spelled_out(assignment, choices)
    named = [roles.find(columns, "covariates", name) for name in choices.covariates or ()]
    carried = _carried(assignment, spare, None if choices.covariates is None else named)
    arguments = build(
        {role: column.take(kept) for role, column in cast.items()},
        [column.take(kept) for column in carried],
        settings,
    )
    unit, data = arguments.pop("unit"), LifeTest(**arguments)

    rest = {column.take(kept): guess for column, guess in assignment.rest.items()}
    cautions += hints.hints_of_rest(assignment, rest, int(data.n))
    cautions += hints.hints_of_roles(assignment, [*settings.failure])
    flags = [roles.find(columns, "cause", name) for name in choices.causes]
    used: dict[str, str | list[str]] = {"time": time.name}  # which is listed first
    used |= {role: column.name for role, column in cast.items()}
    used |= {"cause": [x.name for x in flags]} if len(flags) > 1 else {}
    used |= {"covariates": [x.name for x in carried]} if carried else {}
    unused = [x for x in columns if x not in (*assignment.roles.values(), *carried, *flags)]
    notes += [f"Kept {kept.sum()} of {len(kept)} rows."] * (not kept.all())
    return replaced(data, reading=_account(used, unused, notes, unit)), cautions


def _spelled_out(assignment: RoleAssignment, choices: ColumnOptions) -> dict[str, Column]:
    """The columns by role, with a status in words if it is in codes or is marked by gaps."""
    cast = dict(assignment.roles)
    status = next((role for role in ("event", "censored", "failed") if role in cast), None)
    if choices.codes:
        if status is None:
            raise ValueError("option codes needs a status: name its column with the option event")
        cast["event"] = decoded(cast.pop(status), choices.codes)
    elif status in ("event", "censored") and "failure" not in assignment.named:
        is_meant = status in assignment.named or holds_dates(cast[status])
        cast[status] = by_presence(cast[status]) if is_meant else cast[status]
    return cast


def _carried(
    assignment: RoleAssignment, spare: Mapping[Column, Guess], named: list[Column] | None
) -> list[Column]:
    """The covariates. Naming only columns that would be asked about is an answer, not a choice."""

    def is_asked(column: Column) -> bool:
        hinted = hints.hints_of_rest(assignment, {column: guess_for(column)}, len(column.cells))
        return bool(ambiguities.ambiguity_of(assignment, column, guess_for(column))) or any(hinted)

    # A row with suspensions holds two units, and a covariate could be either's.
    if assignment.has("suspensions"):
        return []
    carried = named or []
    if named is None or (named and all(map(is_asked, named))):
        unused = (x for x in spare if x not in assignment.roles.values())
        carried = [*carried, *(x for x in unused if _is_worth_carrying(x, spare[x]))]
        carried.sort(key=lambda column: column.number)
    names = [column.name for column in carried]
    return [x for i, x in enumerate(carried) if names.index(x.name) == i]


def _is_worth_carrying(column: Column, guess: str) -> bool:
    """Names of single units, notes and dates are not."""
    is_name = guess == "name" or not column.heading or (column.is_serial and not guess)
    is_unique = len(set(column.cells)) > len(column.cells) / 2 and column.kind != "labels"
    return not (column.is_empty or guess == "note" or (is_name and is_unique))


def _kept_rows(filters: Mapping[Column, list[Cell]], size: int) -> np.ndarray:
    kept = np.ones(size, bool)
    for column, values in filters.items():
        wanted = {spelling(value) for value in values}
        is_wanted = {cell: text in wanted for cell, text in column.spellings().items()}
        if set(map(str, values)) <= set(column.levels):  # "1.1" and "1.10" may both be labels
            is_wanted = dict.fromkeys(map(str, values), True)
        kept &= column.mapped(is_wanted, 0) == 1
        if not kept.any():
            raise ValueError(
                f"option where keeps no row: column {column.label} has {column.examples()}"
            )
    return kept


def _account(
    used: Mapping[str, str | list[str]],
    unused: Sequence[Column],
    notes: list[str],
    unit: str | None,
) -> Reading:
    left_out = [x.name for x in unused if x.heading or not x.is_empty]
    lists = {role: [x] if isinstance(x, str) else x for role, x in used.items()}
    shown = (f"{role} = {', '.join(map(repr, names))}" for role, names in lists.items())
    lines = [f"Columns: {'; '.join(shown)}."]
    lines += [f"Left out: {', '.join(map(repr, left_out))}."] * bool(left_out)
    return Reading(
        dict(used), left_out, [*lines, *notes, *[f"Times are in {unit}."] * bool(unit)], unit
    )
