"""Tables with units across as well as down, rewritten with a row for each group of like units.

A warranty chart has a row for each shipment and a column for each period of return. Other tables
have a column of times for each stress, or a column of flags for each cause.
"""

import re
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jaxcens.data.requirements import STRESS
from jaxcens.data.temperatures import unit_in
from jaxcens.files.cells import Column, is_missing, looks_numeric, spelling
from jaxcens.files.durations import unit_named
from jaxcens.files.headers import TIMES, is_unit, role_of
from jaxcens.files.roles import OUTCOME_ROLES
from jaxcens.files.sources import Cell
from jaxcens.files.statuses import CensoringStatus, read_status

_LEVEL = re.compile(r"(.*?)([-+]?\d+(?:[.,]\d+)?)\s*(\D*)")
_LEAST_SIDE = 3
MOST_CHART_ROWS = 200


class Rewritten(NamedTuple):
    """New columns by role, any covariates, and what to tell the user of them."""

    roles: dict[str, Column]
    covariates: list[Column]
    used: dict[str, list[str]]  # the old columns' names, by what they were taken for
    note: str
    unit: str | None = None


def _count(cell: Cell) -> float:
    """A whole number, NaN for a gap, and -1 for anything else."""
    if is_missing(cell):
        return np.nan
    text = re.sub(r"(?<=\d)[,' ](?=\d{3}\b)", "", str(cell).strip())
    return float(text) if spelling(text).isdecimal() and "," not in text else -1


class Triangle(NamedTuple):
    """The counts of a chart: its columns, and where in them each row's first period is."""

    columns: range
    starts: np.ndarray
    ends: np.ndarray  # past each row's last period
    sizes: list[int]  # the columns before it that could be the units shipped


def _staircase(counts: np.ndarray) -> tuple[np.ndarray, np.ndarray] | None:
    """Each row's periods, if later rows have fewer: by date of return, or by age."""
    rows, width = counts.shape
    steps, is_filled = np.arange(rows).clip(max=width), ~np.isnan(counts)
    below = np.arange(width) < steps[:, None]
    lengths = is_filled.sum(1)
    for is_by_age, filled, values in (
        (0, is_filled, counts),
        (1, is_filled[:, ::-1], counts[:, ::-1]),
    ):
        is_run = np.all(filled == (np.arange(width) >= width - lengths[:, None]))
        is_sparse = not filled[below].any() and 3 * filled[~below].sum() > (~below).sum()
        has_zeros = not np.nansum(values[below]) and np.mean(values[~below] > 0) > 0.7
        if is_run and np.all(np.diff(lengths) < 0):
            skipped = width - lengths
        elif rows <= width + 1 and (is_sparse or has_zeros):
            skipped = steps
        else:
            continue
        return (0 * skipped, width - skipped) if is_by_age else (skipped, width + 0 * skipped)
    return None


def _counts_in(rows: Sequence[Sequence[Cell]]) -> np.ndarray:
    width = max(map(len, rows))
    return np.array([[*map(_count, row), *[np.nan] * (width - len(row))] for row in rows])


def _triangle_in(counts: np.ndarray) -> Triangle | None:
    """A triangle in the last columns of counts, or before their totals. Shipments make it best."""
    (filled,), found = np.nonzero((counts >= 0).any(0)), []
    for first in filled[: 1 - _LEAST_SIDE]:
        last = filled[-1] + 1
        last -= np.array_equal(np.nansum(counts[:, first : last - 1], 1), counts[:, last - 1])
        block = counts[:, first:last]
        if last - first >= _LEAST_SIDE and not np.any(block < 0) and (ends := _staircase(block)):
            is_enough = np.all(counts[:, :first] >= np.nansum(block, 1)[:, None], 0)
            is_serial = np.all(np.diff(counts[:, :first], axis=0) == 1, 0)
            sizes = np.flatnonzero(is_enough & ~is_serial).tolist()
            found.append(Triangle(range(first, last), *ends, sizes))
    return max(found, key=lambda x: bool(x.sizes), default=None)


def chart_of(rows: Sequence[Sequence[Cell]]) -> Triangle | None:
    """The triangle of counts in some rows, of which the last may be their totals."""
    if not _LEAST_SIDE <= len(rows) <= MOST_CHART_ROWS:
        return None
    counts = _counts_in(rows)
    found = _triangle_in(counts[:-1]) if len(rows) > _LEAST_SIDE else None
    if found and np.array_equal(
        np.nansum(counts[:-1, found.columns], 0), counts[-1, found.columns]
    ):
        return found
    return _triangle_in(counts)


def from_chart(columns: Sequence[Column], size: Column | None) -> Rewritten | None:
    """A warranty chart, if the table is one. ``size`` is the column of units shipped, if named."""
    if len(columns[0].cells) > MOST_CHART_ROWS:
        return None
    cells = list(zip(*(x.cells for x in columns), strict=True))
    if (chart := chart_of(cells)) is None:
        return None
    periods = [columns[i] for i in chart.columns]
    if any(
        role_of(x.heading) in (*OUTCOME_ROLES, *TIMES) and not chart.sizes for x in periods
    ) or any(role_of(x.heading) in OUTCOME_ROLES for x in periods):
        return None
    sizes = [i for i in chart.sizes if size in (None, columns[i])]
    if len(sizes) != 1:
        raise ValueError(
            f"columns {periods[0].label} to {periods[-1].label} are a triangle of counts, as in a "
            "warranty chart. It needs a column before them with the units shipped in each row, no "
            "fewer than were returned: name that with the option count"
        )
    size, counts, rows = columns[sizes[0]], np.nan_to_num(_counts_in(cells)), []
    for row, line, start, end in zip(size.rows, counts, chart.starts, chart.ends, strict=False):
        returns = line[chart.columns][start:end]
        rows += [(row, age, count, 0) for age, count in enumerate(returns, 1)]
        rows.append((row, len(returns), 0, line[sizes[0]] - returns.sum()))
    numbers, *values = zip(*rows, strict=True)
    roles = {
        role: Column(size.number, role, list(map(float, own)), numbers)
        for role, own in zip(("time", "failed", "removed"), values, strict=True)
    }
    used = {"count": [size.name], "failed": [x.name for x in periods]}
    note = "Read as a warranty chart: a return in a shipment's first period is at age 1."
    units = {unit_named(x.heading) for x in (columns[0], *periods)} - {None}
    return Rewritten(roles, [], used, note, units.pop() if len(units) == 1 else "periods")


def stresses_in(headings: Sequence[Cell]) -> tuple[str, list[float]] | None:
    """The name and the levels of a stress, if the headings are such as 80 C, 100 C and 120 C."""
    found = [_LEVEL.fullmatch(str(heading).strip()) for heading in headings]
    if len(found) < 2 or not all(found):
        return None
    parts = [match.groups() for match in found if match]
    words = {(before.strip(" =:_(["), after.strip(" )]")) for before, _, after in parts}
    levels = [float(number.replace(",", ".")) for _, number, _ in parts]
    if len(words) > 1 or len(set(levels)) < len(levels):
        return None
    ((name, unit),) = words
    scale = unit_in(unit)
    if not (scale or unit == "V" or STRESS.search(f"{name} {unit}")) or is_unit(unit):
        return None
    name = name if STRESS.search(name) else "temperature" if scale else "stress"
    return (f"{name} ({scale or unit})" if unit else name), levels


def from_groups(columns: Sequence[Column], name: str | None) -> Rewritten | None:
    """A column of times for each stress, or if ``name`` is given, for each value of that."""
    columns = [x for x in columns if not x.is_empty]
    if len(columns) > 2 and columns[0].is_serial and role_of(columns[0].heading) in ("name", ""):
        columns = columns[1:] if not _LEVEL.fullmatch(columns[0].name) else columns
    stress = stresses_in([x.heading for x in columns])
    if not (stress or name):
        return None
    names = [x.name for x in columns]
    name, levels = name or stress[0], stress[1] if stress else names  # type: ignore[index]
    cells: list[tuple[Cell, Cell, int]] = []
    for column, level in zip(columns, levels, strict=True):
        is_filled = np.array([bool(str(cell).strip()) for cell in column.cells])
        is_past = is_filled[::-1].cumsum()[::-1] == 0
        column.require(is_past | list(map(looks_numeric, column.cells)), "is not a time")
        cells += [
            (x, level, row)
            for x, row in zip(column.take(is_filled).cells, column.rows, strict=False)
        ]
    times, values, rows = zip(*cells, strict=True)
    roles = {"time": Column(columns[0].number, "times", times, rows)}
    note = f"Each column holds the times at one value of {name!r}."
    return Rewritten(
        roles, [Column(0, name, values, rows)], {"time": names, "covariates": [name]}, note
    )


def one_cause_column(flags: Sequence[Column]) -> Column:
    """Columns of flags, one for each cause, as a column of causes. A row with no flag survived."""
    raised = []
    for column in flags:
        cells = [
            "0" if not str(x).strip() else "1" if spelling(x) == "x" else x for x in column.cells
        ]
        raised.append(read_status(column.with_cells(cells), True, ()) >= CensoringStatus.FAILED)
        column.require(np.sum(raised, 0) <= 1, "is a second cause in its row: a unit has only one")
    names = np.select(raised, [x.name for x in flags], "censored").tolist()
    return Column(
        flags[0].number, " | ".join(x.name for x in flags), names, flags[0].rows, "labels"
    )
