"""The test that a table's columns describe, once each has its role."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple, TypeAlias

import numpy as np

from jaxcens.core.types import Tree
from jaxcens.data.columns import AT_ZERO
from jaxcens.data.labels import Labels
from jaxcens.files.cells import Column, decimal_mark
from jaxcens.files.counting import Counts, Roles, counts_of, with_causes
from jaxcens.files.dates import holds_dates, moments_of
from jaxcens.files.durations import unit_named
from jaxcens.files.headers import role_of
from jaxcens.files.roles import labels
from jaxcens.files.sources import Cell
from jaxcens.files.statuses import CensoringStatus
from jaxcens.numerics.time_axes import Axis

Arguments: TypeAlias = dict[str, Tree]
"""The keyword arguments of ``LifeTest``."""

TIME_ROLES = "time", "since", "entry", "cutoff", "suspensions"
_NUMERIC = *TIME_ROLES, "count", "removed", "failed"


class CellOptions(NamedTuple):
    """The options that say how to read cells."""

    decimal: str | None
    delimiter: str
    failure: Sequence[Cell]
    since: str | int | None  # "previous" or 0, in place of a column
    dates: Sequence[str]
    until: object
    named: frozenset[str]
    spreadsheet: str = "excel"  # the system of its serial numbers for days
    axis: Axis = Axis.LOG_TIME


def build(roles: Roles, covariates: Sequence[Column], settings: CellOptions) -> Arguments:
    """The arguments of ``LifeTest``, and the ``unit`` of its times."""
    _require_one_unit(roles)
    numeric = [
        roles[x].without_plus()[0] for x in _NUMERIC if x in roles and not holds_dates(roles[x])
    ]
    mark = settings.decimal or decimal_mark(numeric, settings.delimiter)
    if "suspensions" in roles:
        found = _side_by_side(roles, mark, settings.axis)
        return found | {"unit": _unit_of(roles["time"]), "signed": settings.axis.is_signed}
    if "count" in roles:  # a row of no units may hold anything, unless it dates an inspection
        kept = _rows_with_units(roles, mark) | (settings.since == "previous")
        roles = {role: column.take(kept) for role, column in roles.items()}
        covariates = [column.take(kept) for column in covariates]
    found = _rows(roles, mark, settings) | {"signed": settings.axis.is_signed}
    if "count" in roles:
        found |= {name: found[name] * roles["count"].counts(mark) for name in ("failed", "removed")}
    return found | {"covariates": {x.name: _covariate(x, settings, mark) for x in covariates}}


def _unit_of(time: Column) -> str | None:
    return time.unit or unit_named(time.heading)


def _require_one_unit(roles: Roles) -> None:
    """Durations have been given a unit, which plain numbers beside them might not share."""
    times = [roles[x] for x in TIME_ROLES if x in roles]
    if any(x.kind == "duration" for x in times) and len(set(map(_unit_of, times))) > 1:
        raise ValueError(
            f"columns {labels(times, ' and ')} must be in one unit: give them all as durations, or "
            "name the unit in each heading"
        )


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


def _require_times(column: Column, times: np.ndarray, has_failure: Tree, axis: Axis) -> None:
    fault = "is not a finite time" if axis.is_signed else "is not a positive time"
    column.require(abs(times) < np.inf, fault)
    column.require(
        times >= axis.origin, f"{fault}: for log times and the like, set the option signed"
    )
    column.require((times > axis.origin) | ~np.asarray(has_failure), f"{fault}: {AT_ZERO}")


def _side_by_side(roles: Roles, mark: str, axis: Axis) -> Arguments:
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
        _require_times(column, times, len(parts) == 1, axis)
    failed = np.repeat([1, 0], list(map(len, parts)))
    return {"times": np.concatenate(parts), "removed": 1 - failed, "failed": failed}


def _rows(roles: Roles, mark: str, settings: CellOptions) -> Arguments:
    time, is_dated, origin = roles["time"], holds_dates(roles["time"]), settings.axis.origin
    if is_dated:
        upper, lower, is_open, unit = _from_dates(roles, settings)
    else:
        unit = _unit_of(time)
        bare, is_open = time.without_plus()
        upper = bare.numbers(mark, gaps="since" in roles)
        lower = roles["since"].numbers(mark, gaps=True) if "since" in roles else None
    has_since = lower is not None or settings.since is not None
    causes, counts = _outcomes(roles, mark, settings, has_since, upper, is_open)
    time.require(
        ~is_open | (counts.failed == 0), "is marked as censored, but its row has a failure"
    )
    if settings.since is not None:
        visits = np.unique(np.append(origin, upper))
        lower = visits[np.searchsorted(visits, upper) - 1]
        lower = lower if settings.since == "previous" else np.full(len(upper), float(origin))
    times, since, counts = _spans(roles, lower, upper, counts, origin)
    _require_times(time, times, counts.failed > 0, settings.axis)
    found = {"times": times, "removed": counts.removed, "failed": counts.failed, "since": since}
    if is_dated and "cutoff" in roles:
        raise ValueError(f"column {roles['cutoff'].label} must hold ages, and so must the times")
    truncation = {} if is_dated else _truncation(roles, mark, times, since, counts, origin)
    return found | truncation | {"cause": causes, "unit": unit}


def _outcomes(
    roles: Roles,
    mark: str,
    settings: CellOptions,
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
    roles: Roles, settings: CellOptions
) -> tuple[np.ndarray, np.ndarray | None, np.ndarray, str | None]:
    """The ages at the date out and at any last inspection, who is still in, and the unit."""
    columns = [roles[role] for role in ("entry", "time", "since") if role in roles]
    until = Column(0, "until", ["" if settings.until is None else str(settings.until)], [0])
    moments, unit = moments_of([*columns, until], settings.dates, settings.spreadsheet)
    start, end, *seen, (today,) = moments
    columns[0].require(~np.isnan(start), "is not a date")
    is_open = np.isnan(end)
    if np.isnan(today):
        columns[1].require(
            ~is_open,
            "is not a date: for units still running, set the option until to the date of the data",
        )
    end = np.where(is_open, today, end)
    columns[1].require(end >= start, f"is before the date in column {columns[0].label}")
    return (end - start).round(9), (seen[0] - start).round(9) if seen else None, is_open, unit


def _spans(
    roles: Roles, lower: np.ndarray | None, upper: np.ndarray, counts: Counts, origin: float
) -> tuple[np.ndarray, np.ndarray | None, Counts]:
    """Each row's time and since, from its ends and its status. A missing end is NaN."""
    failed, removed, status, censoring = counts
    censoring = np.full(len(upper), CensoringStatus.UNKNOWN) if censoring is None else censoring
    is_left = censoring == CensoringStatus.LEFT
    if lower is None:
        (status or roles["time"]).require(
            censoring != CensoringStatus.INTERVAL,
            "needs the interval's start: name its column with the option since",
        )
        return upper, np.where(is_left, origin, upper) if is_left.any() else None, counts
    source = roles.get("since", roles["time"])
    source.require(~(lower < origin) | (lower == -np.inf), "is not a time of 0 or more")
    source.require(
        ~(lower > upper) & (lower != np.inf), f"is after the time in column {roles['time'].label}"
    )
    has_lower, has_upper = lower > origin, upper < np.inf
    roles["time"].require(has_upper | has_lower | (lower == 0), "leaves its row with no time")
    is_span = has_lower & has_upper & (lower < upper)
    if status is not None:
        is_point = (lower == upper) | np.isnan(lower) | np.isnan(upper)
        wrong = {
            CensoringStatus.EXACT: ~is_point,
            CensoringStatus.LEFT: is_span | (upper == np.inf),
            CensoringStatus.RIGHT: is_span,
            CensoringStatus.INTERVAL: ~has_upper | (lower == upper),
            CensoringStatus.FAILED: ~has_upper & (failed > 0),
        }
        is_wrong = np.select(
            [censoring == outcome for outcome in wrong], list(wrong.values()), False
        )
        status.require(
            ~is_wrong, f"contradicts the ends in columns {source.label} and {roles['time'].label}"
        )
    times = np.where(has_upper, upper, lower)
    since = np.where(
        censoring == CensoringStatus.EXACT, times, np.where(has_lower & ~is_left, lower, origin)
    )
    outlasted = np.where(~has_upper & (censoring < CensoringStatus.FAILED), failed, 0)
    return times, since, counts._replace(failed=failed - outlasted, removed=removed + outlasted)


def _truncation(
    roles: Roles,
    mark: str,
    times: np.ndarray,
    since: np.ndarray | None,
    counts: Counts,
    origin: float,
) -> dict[str, np.ndarray]:
    """The entries and the cutoffs. An empty cell is a unit that was not truncated on that side."""
    found, sources = {}, dict(roles)
    for role, none in (("entry", float(origin)), ("cutoff", np.inf)):
        if column := roles.get(role):
            cells = [x if str(x).strip() else none for x in column.cells]
            values = column.with_cells(cells).numbers(mark, gaps=role == "cutoff")
            found[role] = np.where(np.isnan(values) & (role == "cutoff"), none, values)
    if kind := roles.get("truncation"):  # one column of ages, and another that says which side
        sides = {k: {"l": 1, "r": 2}.get(x[:1], 0) for k, x in kind.spellings().items()}
        side, ages = kind.mapped(sides, 0), found["entry"]
        kind.require((side > 0) | (ages == origin), "is neither left nor right truncation")
        if np.any(side == 2):
            found["entry"] = np.where(side == 1, ages, origin)
            found["cutoff"] = np.where(side == 2, ages, np.inf)
            sources["cutoff"] = roles["entry"]
    time = f"the time in column {roles['time'].label}"
    if (entry := found.get("entry")) is not None:
        sources["entry"].require(entry >= origin, "is not a time of 0 or more")
        sources["entry"].require(entry <= times, f"is after {time}")
        # A left-censored unit was working at its entry, so it failed between that and the time.
        is_sound = (
            True if since is None else (entry <= since) | ((since == origin) & (entry < times))
        )
        sources["entry"].require(
            is_sound | (counts.failed == 0),
            "is after the start of the interval in which the row's units failed",
        )
    if (cutoff := found.get("cutoff")) is not None:
        sources["cutoff"].require(cutoff >= times, f"is before {time}")
        sources["cutoff"].require(
            (cutoff > times) | (counts.removed == 0),
            "is an age by which the row's units failed, but they are working then: if it is only "
            "when the test ended, name the column with the option ignore",
        )
    return found


def _covariate(column: Column, settings: CellOptions, mark: str) -> Labels | np.ndarray:
    """Numbers if they all are and no type says otherwise, and else labels."""
    if column.kind == "labels":
        codes = column.mapped({label: i for i, label in enumerate(column.levels)}, -1)
        return Labels(codes, column.levels).only(True)
    for candidate in dict.fromkeys([mark, settings.decimal or ".", settings.decimal or ","]):
        try:
            return column.numbers(candidate, gaps=True)
        except ValueError:
            continue
    names: Mapping[Cell, Cell] = column.labels()
    return np.array([None if names[x] is None else str(names[x]) for x in column.cells], object)
