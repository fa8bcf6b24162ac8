"""Columns of durations, such as 31:15:00, and the unit that a heading gives its times."""

import dataclasses
import re

from jaxcens.files.cells import MISSING, Column
from jaxcens.files.headers import Guess, is_unit, role_of, words_of

DURATION = re.compile(r"(?:(-?\d+) days?,? )?(\d+):([0-5]\d)(?::([0-5]\d(?:\.\d+)?))?")
_SECONDS = {"seconds": 1, "minutes": 60, "hours": 3600, "days": 86400, "weeks": 604800}
_SHORT = {"s": "seconds", "sec": "seconds", "min": "minutes", "h": "hours", "hr": "hours"}
_SCALED = r"(?:hundreds|thousands|millions) of \w+|(?:kilo|mega)[a-z]+"
_LASTING = {"duration", "elapsed", "life", "lifetime", "ttf", "runtime", "running", "survival"}


def unit_named(heading: object) -> str | None:
    """The unit of time or of use in a heading.

    >>> [unit_named(x) for x in ("Running time (h)", "Thousands of Cycles", "Days Upper", "t")]
    ['hours', 'thousands of cycles', 'days', None]
    """
    text = re.sub(r"(?<=[a-z])(?=[A-Z][a-z])|_", " ", str(heading or "")).casefold()
    if scaled := re.search(_SCALED, text):
        return scaled[0]
    words = re.findall(r"[^\W\d_]+", text)
    units = [
        word
        for word in words
        if is_unit(word) and (len(word) > 1 or f"({word})" in text or f"[{word}]" in text)
    ]
    if len(set(units)) != 1 or re.search(r"\d|thousand|million|hundred", text):
        return None  # a multiplier that is not understood would make the unit false
    unit = _SHORT.get(units[0].removesuffix("s") or "s", units[0])
    return unit + "s" * (unit + "s" in _SECONDS or unit in ("month", "year", "cycle", "mile"))


def _seconds(text: str, is_minutes_first: bool) -> float:
    days, first, second, third = DURATION.fullmatch(text).groups()  # type: ignore[union-attr]
    if third is None and is_minutes_first:
        return 60 * int(first) + int(second)
    return 86400 * int(days or 0) + 3600 * int(first) + 60 * int(second) + float(third or 0)


def with_durations_as_numbers(column: Column, is_named: bool) -> Column:
    """The column in its heading's unit, or else in hours, if it holds durations.

    Times of day look the same. So text counts only if some cell passes 24 hours, if the heading
    means a length of time, or if an option has given the column a role.
    """
    seconds = column.cells
    if column.kind != "seconds":
        head = [str(cell).strip() for cell in column.head().cells]
        if not (head and all(map(DURATION.fullmatch, head))):
            return column
        is_minutes_first = bool(re.search(r"(?<![h:])m+:s", str(column.heading), re.I))
        texts = [str(cell).strip() for cell in column.cells]
        seconds = [_seconds(x, is_minutes_first) if DURATION.fullmatch(x) else x for x in texts]
        is_long = any(isinstance(x, float | int) and x >= 86400 for x in seconds)
        words = set(words_of(column.heading))
        is_told = bool(words & _LASTING or unit_named(column.heading) or is_minutes_first)
        if not (is_named or is_long or is_told or not column.heading):
            return column
        for index, cell in enumerate(seconds):
            if isinstance(cell, str) and cell.casefold() not in MISSING:
                column.reject(index, "is not a duration, as the others in its column are")
    unit = unit_named(column.heading)
    unit = unit if unit in _SECONDS and ":" not in str(column.heading) else "hours"
    cells = [x if isinstance(x, str) else x / _SECONDS[unit] for x in seconds]
    return dataclasses.replace(column, cells=cells, kind="duration", unit=unit)


def guess_for(column: Column) -> Guess:
    """The likeliest role of a column. Its declared type outweighs a heading that says nothing."""
    guess = role_of(column.heading)
    return "timelike" if column.kind == "duration" and guess in ("", "time", "age") else guess
