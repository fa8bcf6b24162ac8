"""Reading a test from a file or a data frame."""

import os
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path

import numpy as np

from jaxcens.core.checks import check_choice
from jaxcens.core.pytree import replaced
from jaxcens.core.types import Tree
from jaxcens.data.lifetest import LifeTest, Reading
from jaxcens.files import doubts, frames, roles, sources, table, workbooks
from jaxcens.files.building import Settings, build
from jaxcens.files.cells import Column, spelling
from jaxcens.files.dates import ORDERS, holds_dates
from jaxcens.files.roles import Name
from jaxcens.files.sources import Cell

Names = Name | Iterable[Name]
_DELIMITER_NAMES = {"tab": "\t", "\\t": "\t", "space": sources.SPACE, "none": sources.NO_DELIMITER}


def read(
    path: str | os.PathLike[str] | Tree,
    *,
    time: Name | None = None,
    removed: Name | None = None,
    failed: Name | None = None,
    event: Name | None = None,
    censored: Name | None = None,
    count: Name | None = None,
    since: Name | None = None,
    entry: Name | None = None,
    cause: Name | None = None,
    suspensions: Name | None = None,
    covariates: Names | None = None,
    ignore: Names = (),
    failure: Cell | Iterable[Cell] = None,
    where: Mapping[str | int, Cell | Iterable[Cell]] | None = None,
    dates: str | None = None,
    until: object = None,
    decimal: str | None = None,
    delimiter: str | None = None,
    encoding: str | None = None,
    sheet: str | None = None,
) -> LifeTest:
    """Read a CSV, TSV, text or workbook file, or a data frame. Options settle what it leaves open.

    A column that could change what a row means is used, or else an error asks about it. Printing
    the result shows how each column was understood, and so does its ``reading``.

    Args:
        path: the file, or a pandas or Polars frame.
        time: the column of times, by heading or by number from 1. So too the next eleven.
        removed: units withdrawn.
        failed: units failed.
        event: a status, true for a failure.
        censored: a status, true for a censored unit.
        count: how many units a row stands for.
        since: when a row's failed units were last seen working. In place of a column, "previous"
            is the table's time before, and 0 is the start.
        entry: the age at which units came under observation; or the date in, if time is a date.
        cause: why they failed.
        suspensions: times of other units, which did not fail, beside a column of failure times.
        covariates: columns to carry. By default, all those left over but names, notes and dates.
        ignore: columns to pass over.
        failure: the values of the status or cause that mean failed.
        where: for some columns, the value or values of the rows to keep.
        dates: "dmy" or "mdy", for dates such as 01/02/2024.
        until: the date up to which units with no date out have run.
        decimal: "." or ",".
        delimiter: one character, or "tab", "space" or "none".
        encoding: a Python codec.
        sheet: the name of a workbook's sheet.
    """
    given = {"time": time, "removed": removed, "failed": failed, "event": event, "count": count}
    given |= {"censored": censored, "since": since, "entry": entry, "cause": cause}
    named = {k: x for k, x in (given | {"suspensions": suspensions}).items() if x is not None}
    options = frozenset([*named, *["failure"] * bool(_several(failure))])
    for name, value, choices in (("decimal", decimal, (".", ",")), ("dates", dates, ORDERS)):
        if value is not None:
            check_choice(name, value, choices)
    is_frame = frames.is_frame(path)
    if not (is_frame or isinstance(path, str | os.PathLike)):
        raise ValueError(f"path must be a file's name or a data frame, got {type(path).__name__}")
    try:
        if is_frame:
            columns, delimiter = frames.columns_of(path), ""
        else:
            columns, delimiter = _load(Path(path), time, decimal, delimiter, encoding, sheet)
        is_rule = since in (0, "previous") and all(x.name != since for x in columns)
        rule = named.pop("since") if is_rule else None
        settings = Settings(decimal, delimiter, _several(failure), rule, dates, until, options)
        return _understand(columns, named, covariates, _several(ignore), where or {}, settings)
    except ValueError as error:
        raise ValueError(f"{'the frame' if is_frame else os.fspath(path)}: {error}") from None


def _several(values: Tree) -> list[Cell]:
    if isinstance(values, Iterable) and not isinstance(values, str):
        return list(values)
    return [] if values is None else [values]


def _load(
    path: Path,
    time: Name | None,
    decimal: str | None,
    delimiter: str | None,
    encoding: str | None,
    sheet: str | None,
) -> tuple[list[Column], str]:
    """A file's columns, and the delimiter that cut them."""
    if delimiter is not None:
        delimiter = _DELIMITER_NAMES.get(delimiter, delimiter)
        if len(delimiter) > 1 or delimiter in ('"', "\n", "\r"):
            raise ValueError(f"delimiter must be one character, tab, space or none: {delimiter!r}")
    content = sources.load(path)
    if workbooks.is_workbook(content):
        return table.columns_of(
            table.find_sheet(workbooks.sheets(content, sheet), time), time, ""
        ), ""
    lines, delimiter = table.text_rows(sources.decode(content, encoding), delimiter, time, decimal)
    return table.columns_of(lines, time, delimiter), delimiter


def _understand(
    columns: list[Column],
    named: Mapping[str, str | int],
    covariates: Names | None,
    ignore: list[str | int],
    where: Mapping[str | int, Tree],
    settings: Settings,
) -> LifeTest:
    chosen = {role: roles.find(columns, role, name) for role, name in named.items()}
    carried = [roles.find(columns, "covariates", name) for name in _several(covariates)]
    passed = [roles.find(columns, "ignore", name) for name in ignore]
    filters = {roles.find(columns, "where", name): _several(x) for name, x in where.items()}
    taken = [*chosen.values(), *carried]
    if len(set(taken)) < len(taken):
        raise ValueError("two options name the same column")
    open_columns = [x for x in columns if x not in taken and x not in passed]
    casting = roles.assign(open_columns, chosen, settings.named, settings.delimiter)
    spare = dict(casting.rest)
    casting.rest = {x: guess for x, guess in spare.items() if x not in filters}
    doubts.settle(casting)
    if covariates is None:
        unused = {x: guess for x, guess in spare.items() if x not in casting.roles.values()}
        carried = [x for x, guess in unused.items() if _is_worth_carrying(x, guess)]
    if casting.has("suspensions"):  # a row then holds two units, and a covariate could be either's
        carried = []
    names = [column.name for column in carried]
    carried = [x for i, x in enumerate(carried) if names.index(x.name) == i]
    kept = _kept_rows(filters, len(columns[0].cells))
    arguments = build(
        {role: column.take(kept) for role, column in casting.roles.items()},
        [column.take(kept) for column in carried],
        settings,
    )
    return replaced(LifeTest(**arguments), reading=_account(columns, casting.roles, carried, kept))


def _is_worth_carrying(column: Column, guess: str) -> bool:
    """Names of single units, notes and dates are not."""
    is_name = guess == "name" or not column.heading or (column.is_serial and not guess)
    is_unique = len(set(column.cells)) > len(column.cells) / 2
    return not (column.is_empty or guess == "note" or (is_name and is_unique))


def _kept_rows(filters: Mapping[Column, list[Cell]], size: int) -> np.ndarray:
    kept = np.ones(size, bool)
    for column, values in filters.items():
        wanted = {spelling(value) for value in values}
        kept &= column.mapped({k: x in wanted for k, x in column.spellings().items()}, 0) == 1
        if not kept.any():
            raise ValueError(
                f"option where keeps no row: column {column.label} has {column.examples()}"
            )
    return kept


def _account(
    columns: Sequence[Column], cast: Mapping[str, Column], carried: list[Column], kept: np.ndarray
) -> Reading:
    names: dict[str, str | list[str]] = {role: column.name for role, column in cast.items()}
    names = {"time": names["time"]} | names  # the time is listed first
    if carried:
        names["covariates"] = [x.name for x in carried]
    unused = (x for x in columns if x not in cast.values() and x not in carried)
    left_out = [x.name for x in unused if x.heading or not x.is_empty]
    shown = (f"{role} = {', '.join(map(repr, _several(x)))}" for role, x in names.items())
    notes = [f"Columns: {'; '.join(shown)}."]
    notes += [f"Left out: {', '.join(map(repr, left_out))}."] * bool(left_out)
    notes += [f"Kept {kept.sum()} of {len(kept)} rows."] * (not kept.all())
    notes += ["Times are in days."] * holds_dates(cast["time"])
    return Reading(names, left_out, notes)
