"""Data frames as columns of cells. They are known by their methods, so no library is imported."""

import numbers

from jaxcens.core.types import Tree
from jaxcens.files.cells import Column
from jaxcens.files.sources import Cell


def is_frame(source: object) -> bool:
    """Whether this is a pandas or a Polars frame."""
    return any(
        hasattr(type(source), name) for name in ("iloc", "get_columns", "collect", "to_frame")
    )


def _cell(value: object) -> Cell:
    if value is None or (not isinstance(value, str) and str(value) in ("nan", "<NA>", "NaT")):
        return ""
    is_number = isinstance(value, numbers.Real) and not isinstance(value, bool)
    return float(value) if is_number else str(value)  # type: ignore[arg-type]


def columns_of(frame: Tree) -> list[Column]:
    """The columns, and a pandas index if it has a name. Rows count from 1."""
    for step in ("collect", "to_frame"):
        frame = getattr(frame, step)() if hasattr(type(frame), step) else frame
    if hasattr(type(frame), "get_columns"):
        pairs = [(column.name, column) for column in frame.get_columns()]
    else:
        levels = enumerate(frame.index.names)
        pairs = [(name, frame.index.get_level_values(i)) for i, name in levels if name is not None]
        pairs += frame.items()
    if not (pairs and len(frame)):
        raise ValueError("it has no rows of data")
    rows, is_headed = range(1, len(frame) + 1), not all(isinstance(x, int) for x, _ in pairs)
    return [
        Column(i, str(name) if is_headed else None, list(map(_cell, values.to_list())), rows)
        for i, (name, values) in enumerate(pairs, 1)
    ]
