"""Reading a test from a file or a data frame."""

import os
import warnings
from collections.abc import Iterable, Mapping
from pathlib import Path

from jaxcens.core.checks import check_choice
from jaxcens.core.types import Tree
from jaxcens.data.lifetest import LifeTest
from jaxcens.files import frames, sources, table, workbooks
from jaxcens.files.building import CellOptions
from jaxcens.files.cells import Column
from jaxcens.files.dates import ORDERS, SYSTEMS
from jaxcens.files.roles import Name
from jaxcens.files.sources import Cell
from jaxcens.files.understanding import ColumnOptions, understand
from jaxcens.numerics.time_axes import Axis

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
    cutoff: Name | None = None,
    cause: Names | None = None,
    suspensions: Name | None = None,
    covariates: Names | None = None,
    ignore: Names = (),
    failure: Cell | Iterable[Cell] = None,
    codes: Mapping[Cell, str] | None = None,
    wide: str | None = None,
    totals: bool | None = None,
    where: Mapping[str | int, Cell | Iterable[Cell]] | None = None,
    dates: str | Iterable[str] | None = None,
    until: object = None,
    decimal: str | None = None,
    delimiter: str | None = None,
    encoding: str | None = None,
    sheet: str | None = None,
    signed: bool = False,
) -> LifeTest:
    """Read a CSV, TSV, text or workbook file, or a data frame. Options settle what it leaves open.

    A column that could change what a row means is used, or an error or a warning asks about it.
    Printing the result shows how each column was understood, and so does its ``reading``.

    Args:
        path: the file, or a pandas or Polars frame.
        time: the column of times, by heading or by number from 1. So too the next twelve.
        removed: units withdrawn.
        failed: units failed.
        event: a status, true for a failure; or a column that is filled only for failures.
        censored: a status, true for a censored unit.
        count: how many units a row stands for.
        since: when a row's failed units were last seen working. In place of a column, "previous" is
            the table's time before, and 0 is the start.
        entry: the age at which units came under observation; or the date in, if time is a date.
        cutoff: the age by which a unit had to fail to be seen at all.
        cause: why they failed; or several columns, each with a flag for one cause.
        suspensions: times of other units, which did not fail, beside a column of failure times.
        covariates: columns to carry. By default, all those left over but names, notes and dates.
            Naming only columns that were asked about adds them to those.
        ignore: columns to pass over.
        failure: the values of the status or cause that mean failed.
        codes: the meaning of each value of the status: "exact", "left", "right" or "interval".
        wide: what the columns differ in, if each holds the times of one group.
        totals: whether a row that is the sum or the mean of the others is a summary, to leave out.
        where: for some columns, the value or values of the rows to keep.
        dates: "dmy" or "mdy", for dates such as 01/02/2024; or "years", "unix", "excel" or
            "excel-1904", for dates that are plain numbers; or one of each.
        until: the date up to which units with no date out have run.
        decimal: "." or ",".
        delimiter: one character, or "tab", "space" or "none".
        encoding: a Python codec.
        sheet: the name of a workbook's sheet.
        signed: whether times may be 0 or below. A left-censored row then has an empty ``since``.

    Returns:
        A ``LifeTest``, whose ``reading`` has the ``columns`` by role, those ``left_out``, and the
        ``unit`` of the times if that is known.

    Raises:
        ValueError: for a bad cell, with its row and column; or for a table that could mean two
            things, with the option that settles it.

    >>> import pandas as pd
    >>> data = read(pd.DataFrame({"Hours": [410, 760, 900], "Status": ["F", "F", "S"]}))
    >>> int(data.failures), data.reading.unit
    (2, 'hours')
    """
    given = {"time": time, "removed": removed, "failed": failed, "event": event, "count": count}
    given |= {"censored": censored, "since": since, "entry": entry, "cutoff": cutoff}
    named = {k: x for k, x in (given | {"suspensions": suspensions}).items() if x is not None}
    failures, systems = _several(failure), _several(dates)
    if codes and failures:
        raise ValueError("give codes or failure, not both")
    options = frozenset(
        [*named, *["cause"] * (cause is not None), *["failure"] * bool(failures or codes)]
    )
    if decimal is not None:
        check_choice("decimal", decimal, (".", ","))
    for system in systems:
        check_choice("dates", system, (*ORDERS, *SYSTEMS))
    is_frame = frames.is_frame(path)
    if not (is_frame or isinstance(path, str | os.PathLike)):
        raise ValueError(f"path must be a file's name or a data frame, got {type(path).__name__}")
    source = "the frame" if is_frame else os.fspath(path)
    try:
        if is_frame:
            columns, delimiter, spreadsheet = frames.columns_of(path), "", "excel"
        else:
            heading = table.WIDE if wide else time
            columns, delimiter, spreadsheet = _load(
                Path(path), heading, decimal, delimiter, encoding, sheet
            )
        is_rule = since in (0, "previous") and all(x.name != since for x in columns)
        rule = named.pop("since") if is_rule else None
        settings = CellOptions(
            decimal,
            delimiter,
            failures,
            rule,
            systems,
            until,
            options,
            spreadsheet,
            Axis(bool(signed)),
        )
        carried = None if covariates is None else _several(covariates)
        filters = {name: _several(values) for name, values in (where or {}).items()}
        choices = ColumnOptions(
            named, _several(cause), carried, _several(ignore), filters, codes, wide, totals
        )
        data, cautions = understand(columns, choices, settings)
    except ValueError as error:
        raise ValueError(f"{source}: {error}") from None
    for caution in cautions:
        warnings.warn(f"{source}: {caution}", stacklevel=2)
    return data


def _several(values: object) -> list[Cell]:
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
) -> tuple[list[Column], str, str]:
    """A file's columns, the delimiter that cut them, and how its spreadsheet numbers the days."""
    if delimiter is not None:
        delimiter = _DELIMITER_NAMES.get(delimiter, delimiter)
        if len(delimiter) > 1 or delimiter in ('"', "\n", "\r"):
            raise ValueError(f"delimiter must be one character, tab, space or none: {delimiter!r}")
    content = sources.load(path)
    if workbooks.is_workbook(content):
        lines = table.find_sheet(workbooks.sheets(content, sheet), time)
        system = "excel-1904" if workbooks.counts_days_from_1904(content) else "excel"
        return table.columns_of(lines, time, ""), "", system
    rows, delimiter = table.text_rows(sources.decode(content, encoding), delimiter, time, decimal)
    return table.columns_of(rows, time, delimiter), delimiter, "excel"
