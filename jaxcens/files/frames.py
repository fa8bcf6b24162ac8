"""Data frames as columns of cells. They are known by their methods, so no library is imported.

A declared type is believed: categories are labels in their order, whatever they look like.
"""

import dataclasses
import decimal
import numbers

import numpy as np

from jaxcens.core.types import Tree
from jaxcens.files.cells import Column
from jaxcens.files.headers import role_of
from jaxcens.files.sources import Cell

_TALLIES = "count", "unclear count", "events", "failed", "removed", "event", "censored"


def is_frame(source: object) -> bool:
    """Whether this is a pandas or a Polars frame."""
    return any(
        hasattr(type(source), name) for name in ("iloc", "get_columns", "collect", "to_frame")
    )


def _cell(value: Cell) -> Cell:
    if value is None or (
        not isinstance(value, str) and str(value) in ("nan", "<NA>", "NaT", "NaN")
    ):
        return ""
    is_number = isinstance(value, numbers.Real | decimal.Decimal) and not isinstance(value, bool)
    return float(value) if is_number else str(value)


def _label(value: object) -> str:
    cell = _cell(value)
    return f"{cell:.15g}" if isinstance(cell, float) else cell


def _column(number: int, heading: str | None, values: Tree) -> Column:
    kind, given = str(values.dtype).casefold(), values.to_list()
    column = Column(number, heading, given, range(1, len(given) + 1))
    if kind.startswith(("categor", "enum")):
        labels = list(map(_label, given))
        is_declared = kind == "category" or kind.startswith("enum")
        in_order = map(_label, values.dtype.categories.to_list()) if is_declared else labels
        levels = tuple(filter(None, dict.fromkeys(in_order)))
        return dataclasses.replace(column, cells=labels, kind="labels", levels=levels)
    if kind.startswith(("timedelta", "duration")):
        cells = [x.total_seconds() if _cell(x) else "" for x in given]
        return dataclasses.replace(column, cells=cells, kind="seconds")
    cells = list(map(_cell, given))
    if kind.startswith(("float32", "float16", "float[")):  # 0.1 was meant, and not 0.10000000149
        short = np.float16 if "16" in kind else np.float32
        cells = [x if isinstance(x, str) else float(str(short(x))) for x in cells]
    return column.with_cells(cells)


def _index_of(frame: Tree) -> list[tuple[object, Tree]]:
    """The levels of a pandas index that are data, and not the numbers of its rows.

    One with no name is the time if the columns only count units, as ``value_counts`` gives.
    """
    index = frame.index
    found = [(x, index.get_level_values(i)) for i, x in enumerate(index.names) if x is not None]
    if found or type(index).__name__ == "RangeIndex" or index.dtype.kind not in "iufm":
        return found
    guesses = ["count" if name == "proportion" else role_of(name) for name in frame.columns]
    is_measured = index.dtype.kind in "fm" and set(guesses) <= {"", *_TALLIES}
    return [("time", index)] if is_measured or set(guesses) <= set(_TALLIES) else []


def columns_of(frame: Tree) -> list[Column]:
    """The columns, after any that a pandas index holds. Rows count from 1."""
    for step in ("collect", "to_frame"):
        frame = getattr(frame, step)() if hasattr(type(frame), step) else frame
    if hasattr(type(frame), "get_columns"):
        pairs = [(column.name, column) for column in frame.get_columns()]
    else:
        pairs = [*_index_of(frame), *frame.items()]
    if not (pairs and len(frame)):
        raise ValueError("it has no rows of data")
    if [name for name, _ in pairs[1:]] == ["proportion"]:
        raise ValueError("column 2 ('proportion') gives shares, but a test needs counts of units")
    is_headed = not all(isinstance(name, int) for name, _ in pairs)
    return [
        _column(i, str(name) if is_headed else None, values)
        for i, (name, values) in enumerate(pairs, 1)
    ]
