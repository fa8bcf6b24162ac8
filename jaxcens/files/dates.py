"""Columns of dates, as days or years."""

import datetime
import re
import warnings
from collections.abc import Collection, Sequence

import numpy as np

from jaxcens.files.cells import MISSING, Column
from jaxcens.files.headers import measure_of, words_of
from jaxcens.files.sources import Cell

ORDERS = "dmy", "mdy"
_ORIGINS = {"excel": (1899, 12, 30), "excel-1904": (1904, 1, 1), "unix": (1970, 1, 1)}
SYSTEMS = "years", *_ORIGINS
_SERIAL = re.compile(r"\d{1,5}(\.\d+)?")
_MONTHS = "jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec"
_PART = rf"\d{{1,4}}|(?:{'|'.join(_MONTHS)})[a-z]*"
_DATE = re.compile(
    rf"({_PART})[-/. ] ?({_PART})[-/., ] ?(\d{{1,4}})"
    r"(?:[ t]+(\d\d?):(\d\d)(?::(\d\d(?:\.\d+)?))? ?([ap]m)?)? ?(z|[-+]\d\d:\d\d)?"
)
_NUMBER = re.compile(r"\d{1,3}([. ])\d{3}[\d., ]*|\d+ .*")


def looks_like_date(cell: Cell) -> bool:
    """Whether a cell has a day, a month and a year."""
    text = str(cell).strip().casefold()
    return bool(_DATE.fullmatch(text)) and not (
        _NUMBER.fullmatch(text) and not re.search("[a-z]", text)
    )


def holds_dates(column: Column) -> bool:
    """Whether most of the filled cells are dates, or are numbers that the heading calls dates."""
    if "date" in words_of(column.heading) and not measure_of(column.heading) and column.is_numeric:
        return True
    return column.head().share(lambda _, text: looks_like_date(text)) > 0.5


def _day(text: str, order: str) -> float | None:
    """Days from year 1, or None if the text is no date in that order."""
    text = re.sub(r"^(\d{4})(\d\d)(\d\d)$", r"\1-\2-\3", text)
    if not (found := _DATE.fullmatch(text)):
        return None
    *parts, hour, minute, second, half, zone = found.groups()
    if parts[0].isdecimal() and len(parts[0]) == 4:
        order = "ymd"
    elif not (parts[0] + parts[1]).isdecimal():
        order = "dmy" if parts[0].isdecimal() else "mdy"
    try:
        year, month, day = (parts[order.index(x)] for x in "ymd")
        date = datetime.date(
            int(year) if len(year) == 4 else datetime.datetime.strptime(year, "%y").year,
            int(month) if month.isdecimal() else _MONTHS.index(month[:3]) + 1,
            int(day),
        )
    except ValueError:
        return None
    hours = int(hour or 0) % (12 if half else 25) + 12 * (half == "pm") + int(minute or 0) / 60
    if zone and zone != "z":
        hours -= int(zone[:3]) + int(zone[0] + zone[4:]) / 60
    return date.toordinal() + (hours + float(second or 0) / 3600) / 24


def _in_years(day: float | None) -> float | None:
    if day is None:
        return None
    year = datetime.date.fromordinal(int(day)).year
    start, end = (datetime.date(x, 1, 1).toordinal() for x in (year, year + 1))
    return year + (day - start) / (end - start)


def _system_of(columns: Sequence[Column], texts: set[str], spreadsheet: str) -> str:
    """What plain numbers among the dates count. It is asked for wherever two systems fit."""
    numbers = np.array([float(text) for text in texts if _SERIAL.fullmatch(text)])
    if np.all((numbers > 30_000) & (numbers < 70_000)):  # 1982 to 2091
        return spreadsheet
    column = next(x for x in columns if any(map(_SERIAL.fullmatch, x.spellings().values())))
    advice = (
        "set the option dates to 'years', to 'unix' for days since 1970 as R counts them, or to "
        "'excel' or 'excel-1904' for a spreadsheet's days"
    )
    if len(numbers) < len(texts):
        raise ValueError(
            f"column {column.label} has numbers for dates ({column.examples()}): {advice}"
        )
    if not np.all((numbers >= 1800) & (numbers <= 2200)):
        return spreadsheet  # the origin then drops out of every difference
    warnings.warn(f"column {column.label} is read as years: to be sure, {advice}", stacklevel=7)
    return "years"


def moments_of(
    columns: Sequence[Column], options: Collection[str], spreadsheet: str
) -> tuple[list[np.ndarray], str]:
    """The columns as numbers, with NaN for a gap, and whether those are days or years.

    They share one order of day and month, and one system for plain numbers. ``options`` may have
    either, and ``spreadsheet`` is the system of the file's own serial numbers.
    """
    spelled = [column.spellings() for column in columns]
    texts = {text for known in spelled for text in known.values()} - MISSING
    system = next((x for x in SYSTEMS if x in options), None) or _system_of(
        columns, texts, spreadsheet
    )
    origin = datetime.date(*_ORIGINS[system]).toordinal() if system in _ORIGINS else 0

    def moment(text: str, order: str) -> float | None:
        if _SERIAL.fullmatch(text):
            return origin + float(text)
        return _day(text, order) if origin else _in_years(_day(text, order))

    orders = [x for x in ORDERS if x in options] or ORDERS
    readings = [{text: moment(text, x) for text in texts} for x in orders]
    faults = [list(x.values()).count(None) for x in readings]
    best = readings[int(np.argmin(faults))]
    found = []
    for column, known in zip(columns, spelled, strict=True):
        days = np.array([best.get(known[cell], np.nan) or -1 for cell in column.cells])
        column.require(days != -1, "is not a date")
        if faults[0] == faults[-1]:
            column.require(
                np.array(
                    [readings[0].get(known[x]) == readings[-1].get(known[x]) for x in column.cells]
                ),
                "could have the day or the month first: set the option dates to 'dmy' or 'mdy'",
            )
        found.append(days)
    return found, "days" if origin else "years"
