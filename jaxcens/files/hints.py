"""Warnings for a table that has been read, but whose values hint that it means something else.

Headings come in every language, so these go by the values. Each stops once its column has a role.
"""

import collections
import itertools
import re
from collections.abc import Iterator, Mapping

import numpy as np

from jaxcens.data.requirements import STRESS
from jaxcens.files.ambiguities import OR_NOT, marks_survivors
from jaxcens.files.cells import HEAD_ROWS, MISSING, Column, is_missing, spelling
from jaxcens.files.dates import holds_dates
from jaxcens.files.headers import Guess, is_age, is_amount, is_grouping, plain_name, role_of
from jaxcens.files.roles import RoleAssignment, labels
from jaxcens.files.statuses import share_of_flags

_COUNTED = {
    "count": "how many each row stands for",
    "removed": "those withdrawn at each time",
    "failed": "those that failed at each time",
}


def _is_headed_cutoff(column: Column) -> bool:
    return plain_name(column.heading).startswith("cutoff")


def _could_count(column: Column, guess: Guess) -> bool:
    """Whether a column has whole numbers that could be counts, by their look and its heading."""
    values = np.array(column.whole_numbers() or [0])
    if column.kind or column.head_has_gaps or values.max() <= 1 or not column.heading:
        return False
    if guess in ("events", "tally") or (guess == "group" and is_amount(column.heading)):
        return True
    if guess not in ("", "group") or STRESS.search(column.name) or _is_headed_cutoff(column):
        return False
    levels, repeats = np.unique(values, return_counts=True)
    steps, is_distinct = np.diff(values), len(levels) == len(values)
    is_serial = (
        is_distinct
        and len(values) > 2
        and (
            np.all(steps == 1)
            or (len(values) > 8 and np.ptp(values) < 1.2 * len(values))
            or (values.min() >= 1000 and len(str(values.min())) == len(str(values.max())))
        )
    )
    is_in_blocks = np.count_nonzero(steps) < len(levels) and repeats.min() > 1
    is_cyclic = np.array_equal(values[len(levels) :], values[: -len(levels)])
    is_even = len(values) >= 5 * len(levels) and 3 * repeats.min() >= repeats.max()
    is_designed = len(levels) > 1 and len(values) > 5 and (is_in_blocks or is_cyclic or is_even)
    is_few = len(values) >= 2 * len(levels) and (levels[0] >= 10 or is_designed)
    is_years = levels[0] >= 1900 and levels[-1] <= 2100
    return not (is_serial or is_few or is_years)


def _meanings(
    assignment: RoleAssignment, column: Column, guess: Guess, units: int
) -> dict[str, int]:
    """For each role of a count that the column could fill, what n would then be."""
    rows, removed = len(column.cells), assignment.roles.get("removed")
    has_status = assignment.has("event", "censored", "cause")
    if assignment.has("count", "suspensions") or (
        removed and (has_status or assignment.has("failed"))
    ):
        return {}
    if removed:  # each row is taken as one failure; a row with none must withdraw some
        values = column.rough()
        is_empty = (values == 0) & (removed.rough()[: len(values)] == 0)
        is_flags = set(values.tolist()) == {0, 1} and len(values) < 30
        is_possible = not is_empty.any() and (is_flags or _could_count(column, guess))
        return {"failed": units - rows + _sum_of(column)} if is_possible else {}
    if not _could_count(column, guess):
        return {}
    found = {"count": _sum_of(column)} if units == rows else {}
    return found | ({} if has_status else {"removed": units + _sum_of(column)})


def _sum_of(column: Column) -> int:
    return int(np.nansum(column.rough(len(column.cells))))


def _of_counts(assignment: RoleAssignment, rest: Mapping[Column, Guess], units: int) -> str | None:
    """One warning for all the columns that could count units."""
    found = {column: _meanings(assignment, column, guess, units) for column, guess in rest.items()}
    found = {column: meanings for column, meanings in found.items() if meanings}
    if not found:
        return None
    text = f"column {labels(list(found), ' or ')} may count units, but n is {units} without it."
    for role in next(iter(found.values())):
        sizes = " or ".join(str(meanings[role]) for meanings in found.values())
        text += f" If it is {_COUNTED[role]}, n would be {sizes}: name it with the option {role}."
    return f"{text} {OR_NOT}"


def _has_survivors(assignment: RoleAssignment) -> bool:
    """Whether the table says which units did not fail: in a column, by an open end or by a +."""
    time = assignment.roles["time"]
    is_marked = any(str(cell).rstrip().endswith("+") for cell in time.cells[:HEAD_ROWS])
    return is_marked or time.head_has_gaps or marks_survivors(assignment) or assignment.has("since")


def _as_gaps(assignment: RoleAssignment, column: Column, guess: Guess, units: int) -> str | None:
    if _has_survivors(assignment) or not column.head_has_gaps:
        return None
    gaps = sum(map(is_missing, column.cells))
    return (
        f"is empty in {gaps} of {len(column.cells)} rows, and every unit is read as failed. If the "
        "empty rows are survivors, name it with the option event; if the filled ones are, with the "
        "option censored"
    )


def _as_unit(assignment: RoleAssignment, column: Column, guess: Guess, units: int) -> str | None:
    """Several rows for one unit: by a heading that names units, or as histories that each end."""
    cells = [spelling(cell) for cell in column.cells[:HEAD_ROWS]]
    rows = collections.Counter(cell for cell in cells if cell not in MISSING)
    if units != len(column.cells) or max(rows.values(), default=0) < 2 or column.head_has_gaps:
        return None
    if assignment.has("entry") or is_grouping(column.heading) or len(rows) < 2:
        return None
    if not (
        10 * len(rows) >= len(cells)
        if guess == "name"
        else guess == "" and _are_histories(assignment, cells)
    ):
        return None
    name, count = rows.most_common(1)[0]
    shown = str(column.cells[cells.index(name)]).removesuffix(".0")
    return (
        f"has the same unit in several rows ({shown!r} in {count}), but each row is read as an "
        "independent life from new. If those are repairs of one system, keep only each unit's first"
    )


def _are_histories(assignment: RoleAssignment, cells: list[str]) -> bool:
    """Whether each of several values has just one survivor, which is its latest row."""
    status = assignment.roles.get("event") or assignment.roles.get("censored")
    if status is None or len(set(cells)) < 3:
        return False
    rows = sorted(
        zip(cells, assignment.roles["time"].rough(), map(spelling, status.cells), strict=False)
    )
    histories = [[row[2] for row in own] for _, own in itertools.groupby(rows, lambda x: x[0])]
    (end, *others), earlier = {x[-1] for x in histories}, [y for x in histories for y in x[:-1]]
    return not others and len(earlier) > 2 and end not in earlier


def _as_cutoff(assignment: RoleAssignment, column: Column, guess: Guess, units: int) -> str | None:
    time = assignment.roles["time"]
    if assignment.has("cutoff") or not _is_headed_cutoff(column):
        return None
    if not column.is_numeric or np.any(column.rough() < time.rough()):
        return None
    return "may be the age by which a unit had to fail to be seen: name it with the option cutoff"


def _as_start(assignment: RoleAssignment, column: Column, guess: Guess, units: int) -> str | None:
    """A column that is named like the time, and is always before it or always after."""
    time = assignment.roles["time"]
    ours, theirs = plain_name(time.heading or ""), plain_name(column.heading or "")
    shared = sum(
        1 for _ in itertools.takewhile(lambda x: x[0] == x[1], zip(ours, theirs, strict=False))
    )
    is_alike = shared >= max(3, len(ours) - 3) and guess in ("", "group")
    if assignment.has("since") or not (is_alike and column.is_numeric) or holds_dates(time):
        return None
    gaps = time.rough() - column.rough()
    if np.any(gaps < 0) == np.any(gaps > 0):
        return None
    return (
        f"may be one end of an interval, with column {time.label} the other: name the start with "
        "the option since, and the end with the option time"
    )


def _could_be_ages(column: Column, guess: Guess, time: Column) -> bool:
    """Whether a column has plain numbers under an unknown heading, beside times that are ages."""
    is_unknown = bool(column.heading) and not (guess or column.kind)
    return is_unknown and column.is_numeric and not holds_dates(time)


def _as_entry(assignment: RoleAssignment, column: Column, guess: Guess, units: int) -> str | None:
    """An unknown column that is never after the time, though it comes near it."""
    time = assignment.roles["time"]
    if assignment.has("entry") or not _could_be_ages(column, guess, time):
        return None
    ages, ends = column.rough(), time.rough()
    ends = np.fmin(ends, assignment.roles["since"].rough()) if "since" in assignment.roles else ends
    is_before = not np.any((ages < 0) | ((ages > ends) & (ends > 0)))
    is_count = column.whole_numbers() is not None and np.nanmax(ages, initial=0) < 10
    if not (is_before and np.any(ages > 0.3 * ends)) or is_count:
        return None
    return (
        f"is never after the time in column {time.label}, so it may be a start: name it with the "
        "option entry if units came under observation at that age, or with the option since if "
        "they were last seen working then"
    )


def _as_time(assignment: RoleAssignment, column: Column, guess: Guess, units: int) -> str | None:
    """A column of numbers, where the one that is taken for the time may only describe the units."""
    time = assignment.roles["time"]
    if not (column.is_numeric and column.heading) or holds_dates(time):
        return None
    if guess == "upper" and is_age(time.heading) and "time" not in assignment.named:
        return f"may be the time, and not column {time.label}: name either with the option time"
    if guess or not re.fullmatch(r"years?", plain_name(time.heading or "")):
        return None
    if not all(1900 <= x <= 2100 for x in time.whole_numbers() or [0]):
        return None
    return (
        f"may be the time, since column {time.label} seems to hold calendar years: name it with "
        "the option time"
    )


def _as_suspensions(
    assignment: RoleAssignment, column: Column, guess: Guess, units: int
) -> str | None:
    """An unknown column that looks like the times, beside one that is headed as the failures'."""
    time = assignment.roles["time"]
    if not _could_be_ages(column, guess, time):
        return None
    if "fail" not in plain_name(time.heading or "") or _has_survivors(assignment):
        return None
    ages, ends = column.rough(), time.rough()
    is_like = np.all(ages > 0) and ages.max() >= ends.min() / 2 and ages.min() <= 2 * ends.max()
    if not is_like or 2 * len(np.unique(ages)) <= len(ages):
        return None
    return (
        "may hold the times of survivors, but every unit is read as failed: name it with the "
        "option suspensions"
    )


def hints_of_rest(
    assignment: RoleAssignment, rest: Mapping[Column, Guess], units: int
) -> Iterator[str]:
    """What to say of the columns with no role, in a table that has been read as so many units."""
    rest = {column: guess for column, guess in rest.items() if not column.is_empty}
    for column, guess in rest.items():
        hints = _as_time, _as_start, _as_cutoff, _as_gaps, _as_unit, _as_entry, _as_suspensions
        if reason := next(filter(None, (x(assignment, column, guess, units) for x in hints)), None):
            yield f"column {column.label} {reason}. {OR_NOT}"
    yield from filter(None, [_of_counts(assignment, rest, units)])


def hints_of_roles(assignment: RoleAssignment, failure: list[object]) -> Iterator[str]:
    """What to say of the columns that do have roles."""
    roles = assignment.roles
    if "time" not in assignment.named and role_of(roles["time"].heading) in (
        "count",
        "events",
        "tally",
    ):
        yield (
            f"column {roles['time'].label} is read as the times, though it is headed as a count: "
            "add a column of times, or name it with the option time"
        )
    status = roles.get("event")
    if status and len(failure) > 1 and status.is_numeric and share_of_flags(status) < 1:
        yield (
            f"the values {' and '.join(map(str, failure))} of column {status.label} are all read "
            "as exact failures. If one means left-censored, set the option codes in place of "
            "failure"
        )
    if cause := roles.get("cause"):
        spellings = collections.defaultdict(list)
        for label in dict.fromkeys(cause.labels().values()):
            if isinstance(label, str) and not re.fullmatch(r"[-+\d.,]+", label):
                spellings[re.sub(r"[\s._,;:]|-(?=\w)", "", label.casefold())].append(label)
        for alike in (x for x in spellings.values() if len(x) > 1):
            yield (
                f"column {cause.label} has the causes {' and '.join(map(repr, alike))}, which are "
                "read as different: if they are one, spell them alike"
            )
