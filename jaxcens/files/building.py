"""The test that a table's columns describe, once each has its role."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from jaxcens.core.types import Tree
from jaxcens.files.cells import Column, decimal_mark
from jaxcens.files.counting import Counts, Roles, counts_of, with_causes
from jaxcens.files.dates import days_of, holds_dates
from jaxcens.files.headers import role_of
from jaxcens.files.sources import Cell
from jaxcens.files.statuses import Fate

_NUMERIC = "time", "since", "entry", "suspensions", "count", "removed", "failed"


class Settings(NamedTuple):
    """The options that say how to read cells."""

    decimal: str | None
    delimiter: str
    failure: Sequence[Cell]
    since: str | int | None  # "previous" or 0, in place of a column
    dates: str | None
    until: object
    named: frozenset[str]


def build(roles: Roles, covariates: Sequence[Column], settings: Settings) -> dict[str, Tree]:
    """The arguments of ``LifeTest``."""
    numeric = [
        roles[x].without_plus()[0] for x in _NUMERIC if x in roles and not holds_dates(roles[x])
    ]
    mark = settings.decimal or decimal_mark(numeric, settings.delimiter)
    if "suspensions" in roles:
        return _side_by_side(roles, mark)
    if "count" in roles:  # a row of no units may hold anything, unless it dates an inspection
        kept = _rows_with_units(roles, mark) | (settings.since == "previous")
        roles = {role: column.take(kept) for role, column in roles.items()}
        covariates = [column.take(kept) for column in covariates]
    found = _rows(roles, mark, settings)
    if "count" in roles:
        found |= {name: found[name] * roles["count"].counts(mark) for name in ("failed", "removed")}
    return found | {"covariates": {x.name: _covariate(x, settings, mark) for x in covariates}}


def _rows_with_units(roles: Roles, mark: str) -> np.ndarray:
    count = roles["count"]
    has_units = count.counts(mark) > 0
    if role_of(count.heading) == "events" and (status := roles.get("event", roles.get("cause"))):
        with_units = set(status.take(has_units).cells)
        count.require(
            np.array([x in with_units for x in status.cells]),
            "leaves it open how many units were censored: give each row's units under count",
        )
    if not has_units.any():
        raise ValueError(f"column {count.label} counts no units at all")
    return has_units


def _side_by_side(roles: Roles, mark: str) -> dict[str, Tree]:
    if extra := [column for role, column in roles.items() if role not in ("time", "suspensions")]:
        raise ValueError(
            f"column {extra[0].label} cannot go with suspensions: give each unit a row"
        )
    parts: list[np.ndarray] = []
    pair = roles["time"], roles["suspensions"]
    filled = np.array([[bool(str(cell).strip()) for cell in column.cells] for column in pair])
    for column, is_filled in zip(pair, filled, strict=True):
        if filled.all(0).any():  # unless each row is one unit, a column has no gaps
            column.require(is_filled | (is_filled[::-1].cumsum()[::-1] == 0), "is not a number")
        column = column.take(is_filled)
        column = column if not parts else column.without_plus()[0]
        parts.append(times := column.numbers(mark))
        column.require(
            (times < np.inf) & ((times > 0) | ((times == 0) & (len(parts) > 1))),
            "is not a positive time",
        )
    failed = np.repeat([1, 0], list(map(len, parts)))
    return {"times": np.concatenate(parts), "removed": 1 - failed, "failed": failed}


def _rows(roles: Roles, mark: str, settings: Settings) -> dict[str, Tree]:
    time, is_dated = roles["time"], holds_dates(roles["time"])
    if is_dated:
        upper, lower, is_open = _from_dates(roles, settings)
    else:
        bare, is_open = time.without_plus()
        upper = bare.numbers(mark, gaps="since" in roles)
        lower = roles["since"].numbers(mark, gaps=True) if "since" in roles else None
    has_since = lower is not None or settings.since is not None
    causes, counts = _fates(roles, mark, settings, has_since, upper, is_open)
    time.require(
        ~is_open | (counts.failed == 0), "is marked as censored, but its row has a failure"
    )
    if settings.since is not None:
        visits = np.unique(np.append(0, upper))
        lower = visits[np.searchsorted(visits, upper) - 1] * (settings.since == "previous")
    times, since, counts = _spans(roles, lower, upper, counts)
    is_time = (times < np.inf) & ((times > 0) | ((times == 0) & (counts.failed == 0)))
    time.require(is_time, "is not a positive time")
    entry = None if is_dated or "entry" not in roles else _entry(roles, mark, times, since, counts)
    found = {"times": times, "removed": counts.removed, "failed": counts.failed}
    return found | {"since": since, "entry": entry, "cause": causes}


def _fates(
    roles: Roles,
    mark: str,
    settings: Settings,
    has_since: bool,
    upper: np.ndarray,
    is_open: np.ndarray,
) -> tuple[np.ndarray | None, Counts]:
    """The causes if there are any, and the counts. ``is_open`` marks times written as censored."""
    failure, cause = settings.failure, roles.get("cause")
    status = next((roles[role] for role in ("event", "censored", "failed") if role in roles), None)
    is_for_cause = bool(
        cause and not (status and status.holds_any(failure)) and cause.holds_any(failure)
    )
    counts = counts_of(roles, mark, () if is_for_cause else failure, has_since)
    if cause is None:
        if counts is None and failure:
            raise ValueError("option failure needs a status: name its column with the option event")
        return None, counts or Counts(1.0 * ~is_open, 1.0 * is_open)
    survived = is_open | ~np.isfinite(upper)
    if counts is None and survived.any() and not failure:
        counts = Counts(1.0 * ~survived, 1.0 * survived)
    wanted = failure if is_for_cause or counts is None else ()
    is_trusted = bool(settings.named & {"cause", "failure"})
    return with_causes(cause, counts, wanted, is_trusted, upper == np.nanmax(upper, initial=0))


def _from_dates(
    roles: Roles, settings: Settings
) -> tuple[np.ndarray, np.ndarray | None, np.ndarray]:
    """Days from the date in to the date out and to any last inspection, and who is still in."""
    columns = [roles[role] for role in ("entry", "time", "since") if role in roles]
    until = Column(0, "until", ["" if settings.until is None else str(settings.until)], [0])
    start, end, *seen, (today,) = days_of([*columns, until], settings.dates)
    columns[0].require(~np.isnan(start), "is not a date")
    is_open = np.isnan(end)
    if np.isnan(today):
        columns[1].require(
            ~is_open,
            "is not a date: for units still running, set the option until to the date of the data",
        )
    end = np.where(is_open, today, end)
    columns[1].require(end >= start, f"is before the date in column {columns[0].label}")
    return (end - start).round(9), (seen[0] - start).round(9) if seen else None, is_open


def _spans(
    roles: Roles, lower: np.ndarray | None, upper: np.ndarray, counts: Counts
) -> tuple[np.ndarray, np.ndarray | None, Counts]:
    """Each row's time and since, from its ends and its status. A missing end is NaN."""
    failed, removed, status, fates = counts
    fates = np.full(len(upper), Fate.UNKNOWN) if fates is None else fates
    is_left = fates == Fate.LEFT
    if lower is None:
        (status or roles["time"]).require(
            fates != Fate.INTERVAL,
            "needs the interval's start: name its column with the option since",
        )
        return upper, np.where(is_left, 0, upper) if is_left.any() else None, counts
    source = roles.get("since", roles["time"])
    source.require(~(lower < 0) | (lower == -np.inf), "is not a time of 0 or more")
    source.require(
        ~(lower > upper) & (lower != np.inf), f"is after the time in column {roles['time'].label}"
    )
    has_lower, has_upper = lower > 0, upper < np.inf
    roles["time"].require(has_upper | (lower >= 0), "leaves its row with no time")
    is_span = has_lower & has_upper & (lower < upper)
    if status is not None:
        is_point = (lower == upper) | np.isnan(lower) | np.isnan(upper)
        wrong = {
            Fate.EXACT: ~is_point,
            Fate.LEFT: is_span | (upper == np.inf),
            Fate.RIGHT: is_span,
            Fate.INTERVAL: ~has_upper | (lower == upper),
            Fate.FAILED: ~has_upper & (failed > 0),
        }
        is_wrong = np.select([fates == fate for fate in wrong], list(wrong.values()), False)
        status.require(
            ~is_wrong, f"contradicts the ends in columns {source.label} and {roles['time'].label}"
        )
    times = np.where(has_upper, upper, lower)
    since = np.where(fates == Fate.EXACT, times, np.where(has_lower & ~is_left, lower, 0))
    outlasted = np.where(~has_upper & (fates < Fate.FAILED), failed, 0)
    return times, since, counts._replace(failed=failed - outlasted, removed=removed + outlasted)


def _entry(
    roles: Roles, mark: str, times: np.ndarray, since: np.ndarray | None, counts: Counts
) -> np.ndarray:
    """An empty cell is a unit that was watched from new."""
    column = roles["entry"]
    entry = column.with_cells([x if str(x).strip() else 0.0 for x in column.cells]).numbers(mark)
    if kind := roles.get("truncation"):
        words = {cell: int(x.startswith("l")) for cell, x in kind.spellings().items()}
        kind.require(
            (kind.mapped(words, 0) == 1) | (entry == 0),
            "is not left truncation, the only kind that can be read",
        )
    column.require(entry >= 0, "is not a time of 0 or more")
    column.require(entry <= times, f"is after the time in column {roles['time'].label}")
    if since is not None:
        column.require(
            (entry <= since) | (counts.failed == 0),
            "is after the start of the interval in which the row's units failed",
        )
    return entry


def _covariate(column: Column, settings: Settings, mark: str) -> Sequence[Cell] | np.ndarray:
    """Numbers if they all are, and otherwise labels."""
    for candidate in dict.fromkeys([mark, settings.decimal or ".", settings.decimal or ","]):
        try:
            return column.numbers(candidate, gaps=True)
        except ValueError:
            continue
    labels: Mapping[Cell, Cell] = column.labels()
    return np.array(
        [labels[cell] if labels[cell] is None else str(labels[cell]) for cell in column.cells],
        object,
    )
