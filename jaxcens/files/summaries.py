"""Rows that sum up the others, such as a total or a mean. They are noticed by their values."""

import re
from collections.abc import Sequence

import numpy as np

from jaxcens.files.cells import Column, looks_numeric, spelling

_MOST_ROWS = 8  # of summaries, at the foot of a table
_SHORT = 1000  # rows, up to which every table is added up
_WORDS = re.compile(
    r"((grand|sub)[ -]?)?(totals?|sum|summe|gesamt|somme|suma|totale|totaal|mean|average|avg|"
    r"median|mittelwert|moyenne|std\.? ?dev\.?|stdev|min(imum)?|max(imum)?)( \S+)?:?"
)


def _is_summary_of(value: float, others: np.ndarray, text: str, is_labelled: bool) -> bool:
    """Whether a value is the sum or the mean, to its printed digits, and hardly by chance."""
    rows, others = len(others), others[~np.isnan(others)]
    if not value:  # a column of zeros, as of entry times, adds up in every row
        return False
    if np.isnan(value) or (len(others) < 1 if is_labelled else rows < 3 or len(others) < 2):
        return False
    digits = len(text.partition(".")[2])
    rounding = 0.5 * 10.0**-digits if digits or is_labelled else 0
    is_telling = is_labelled or np.ptp(others) > 100 * 10.0**-digits
    is_mean = is_telling and abs(others.mean() - value) <= max(0.5 * 10.0**-digits, 1e-12 * value)
    return is_mean or abs(others.sum() - value) <= rounding + 1e-12 * value


def _is_labelled(columns: Sequence[Column], row: int) -> bool:
    return any(_WORDS.fullmatch(str(x.cells[row]).strip().casefold()) for x in columns)


def _stands_out(columns: Sequence[Column], row: int, body: slice) -> bool:
    """Whether a row has a gap where the others have none, or text where they have numbers."""
    for column in columns:
        cell, others = column.cells[row], column.cells[body][:100]
        if not str(cell).strip() and all(str(x).strip() for x in others):
            return True
        if not looks_numeric(cell) and str(cell).strip() and all(map(looks_numeric, others)):
            return True
    return False


def summary_rows(columns: Sequence[Column], times: Sequence[Column]) -> tuple[list[int], bool]:
    """The indices of rows that sum up the rest, and whether more than one number says so.

    Small counts add up by chance, so a row with no label is judged by its ``times`` alone.
    """
    time, size = times[0], len(columns[0].cells)
    tail = range(max(size - _MOST_ROWS, 2), size)
    if size > _SHORT and not any(
        _is_labelled(columns, row) or _stands_out(columns, row, slice(100)) for row in tail
    ):
        foot = time.with_cells(time.cells[-1:]).rough()
        if not foot[0] > np.nansum(time.rough()):
            return [], False
    numbers = {x: x.rough(size) for x in columns if x.is_numeric and (x in times or size <= _SHORT)}

    def sums_up(row: int, body: np.ndarray | slice, is_labelled: bool) -> bool:
        adding_up = [0 < x[row] == np.nansum(x[body]) for k, x in numbers.items() if k in times]
        return sum(adding_up) > 1 or any(  # two columns hardly do by chance, even in a short table
            _is_summary_of(values[row], values[body], spelling(x.cells[row]), is_labelled)
            for x, values in numbers.items()
            if x in times or is_labelled
        )

    # Labelled rows can be anywhere. Each sums up all the plain rows, or those since the last.
    labelled = [
        row for row in (range(size) if size <= _SHORT else tail) if _is_labelled(columns, row)
    ]
    if 0 < len(labelled) <= size / 2 + 3:
        plain = np.setdiff1d(np.arange(size), labelled)
        runs = (
            plain[(a < plain) & (plain < b)]
            for a, b in zip([-1, *labelled], labelled, strict=False)
        )
        pairs = zip(labelled, runs, strict=True)
        if any(sums_up(row, body, True) for row, run in pairs for body in (plain, run)):
            return labelled, True
    for first in tail:
        rows = list(range(first, size))
        if sums_up(first, slice(first), False):
            is_sure = all(_stands_out(columns, row, slice(first)) for row in rows)
            if is_sure or all(sums_up(row, slice(first), False) for row in rows):
                return rows, is_sure
    if size > 3 and sums_up(0, slice(1, None), False):
        return [0], _stands_out(columns, 0, slice(1, None))
    return [], False
