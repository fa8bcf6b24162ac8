"""Reading a test from a file."""

import os
from collections.abc import Iterable
from pathlib import Path

from jaxcens.core.checks import check_choice
from jaxcens.data.lifetest import LifeTest
from jaxcens.files import roles, sources, table, workbooks

Name = str | int | None
_DELIMITER_NAMES = {"tab": "\t", "\\t": "\t", "space": sources.SPACE, "none": sources.NO_DELIMITER}


def read(
    path: str | os.PathLike[str],
    *,
    time: Name = None,
    removed: Name = None,
    failed: Name = None,
    event: Name = None,
    censored: Name = None,
    count: Name = None,
    ignore: str | Iterable[str | int] = (),
    decimal: str | None = None,
    delimiter: str | None = None,
    encoding: str | None = None,
    sheet: str | None = None,
) -> LifeTest:
    """Read a CSV, TSV, text or workbook file. The options are for what the file leaves open.

    The layouts are: time and removed, with failed if it is not always 1; time and a status, with an
    optional count; and times alone, where "500+" is censored.

    Args:
        path: the file.
        time: the column of times, by heading or by number from 1. So too the next six.
        removed: units withdrawn.
        failed: units failed.
        event: a status, true for a failure.
        censored: a status, true for a censored unit.
        count: how many units a row stands for.
        ignore: columns to pass over.
        decimal: "." or ",".
        delimiter: one character, or "tab", "space" or "none".
        encoding: a Python codec.
        sheet: the name of a workbook's sheet.
    """
    given = {"time": time, "removed": removed, "failed": failed}
    given |= {"event": event, "censored": censored, "count": count}
    named = {role: name for role, name in given.items() if name is not None}
    passed = [ignore] if isinstance(ignore, str | int) else list(ignore)
    if decimal is not None:
        check_choice("decimal", decimal, (".", ","))
    if delimiter is not None:
        delimiter = _DELIMITER_NAMES.get(delimiter, delimiter)
        if len(delimiter) > 1 or delimiter in ('"', "\n", "\r"):
            raise ValueError(f"delimiter must be one character, tab, space or none: {delimiter!r}")
    try:
        content = sources.load(Path(path))
        lines: Iterable[sources.Line]
        if workbooks.is_workbook(content):
            lines, delimiter = table.find_sheet(workbooks.sheets(content, sheet), time), ""
        else:
            text = sources.decode(content, encoding)
            lines, delimiter = table.text_rows(text, delimiter, time, decimal)
        columns = roles.assign(table.columns_of(lines, time), named, passed, delimiter)
        return roles.build(columns, decimal, delimiter)
    except ValueError as error:
        raise ValueError(f"{os.fspath(path)}: {error}") from None
