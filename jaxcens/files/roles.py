"""Which column is which. Options come first, then headings, then what the cells show."""

import dataclasses
from collections.abc import Mapping, Sequence

from jaxcens.files.cells import Column, looks_numeric
from jaxcens.files.dates import holds_dates
from jaxcens.files.durations import guess_for
from jaxcens.files.headers import (
    Guess,
    date_role,
    is_age,
    is_failure_date,
    plain_name,
    role_of,
    words_of,
)
from jaxcens.files.statuses import is_spelled_out, share_of_flags

Name = str | int
OUTCOME_ROLES = "removed", "failed", "event", "censored"


def find(columns: Sequence[Column], option: str, name: Name) -> Column:
    """A column by its heading, or by its number from 1."""
    if isinstance(name, int):
        matches = [column for column in columns if column.number == name]
    else:
        matches = [column for column in columns if column.name == name]
        matches = matches or [x for x in columns if plain_name(x.heading) == plain_name(name)]
    if len(matches) != 1:
        raise ValueError(
            f"option {option} = {name!r} must pick one of the columns {labels(columns)}"
        )
    return matches[0]


def labels(columns: Sequence[Column], joint: str = ", ") -> str:
    """The columns, for a message."""
    return joint.join(column.label for column in columns)


@dataclasses.dataclass
class RoleAssignment:
    """The column in each role, and the guess at each of the ``rest``."""

    roles: dict[str, Column]
    rest: dict[Column, Guess]
    named: frozenset[str]  # the options given

    def guessed(self, *guesses: str) -> list[Column]:
        """The remaining columns with these guesses."""
        return [column for column, guess in self.rest.items() if guess in guesses]

    def has(self, *roles: str) -> bool:
        """Whether any of these roles is filled."""
        return any(role in self.roles or role in self.named - {"failure"} for role in roles)

    def assign(self, role: str, found: Sequence[Column]) -> None:
        """Give an open role to the one column found."""
        if self.has(role) or not found:
            return
        if len(found) > 1:
            raise ValueError(
                f"columns {labels(found, ' and ')} could each be {role}: set the option {role}"
            )
        self.roles[role] = found[0]
        del self.rest[found[0]]


def assign(
    columns: Sequence[Column], chosen: Mapping[str, Column], options: frozenset[str], delimiter: str
) -> RoleAssignment:
    """Give roles to the columns that no option has ``chosen`` or put aside."""
    rest = {column: guess_for(column) for column in columns}
    for column, guess in list(rest.items()):
        if column.is_empty and not (column.heading and guess in ("lower", "upper", "time")):
            del rest[column]
        elif holds_dates(column):
            rest[column] = "note"
    assignment = RoleAssignment(dict(chosen), rest, options)
    is_lone = len(rest) == 1 and not assignment.guessed(
        "censored", "removed", "suspensions", "note"
    )
    unfilled = [x for x in columns if x.is_empty and role_of(x.heading) in OUTCOME_ROLES]
    if (
        rest
        and not (chosen or unfilled)
        and (is_lone or not any(column.heading for column in columns))
    ):
        return RoleAssignment(_guess_unheaded(list(rest), delimiter), {}, options)
    _assign_bounds(assignment)
    _assign_dates(assignment)
    _assign_side_by_side(assignment)
    _assign_time(assignment, columns)
    if not assignment.has("suspensions"):
        _assign_outcomes(assignment)
    has_outcome = assignment.has(*OUTCOME_ROLES, "cause", "since", "suspensions")
    if unfilled and not (has_outcome or assignment.guessed("unclear flag")):
        unfilled[0].reject(0, "is not a status: fill the column in, or use the option ignore")
    return assignment


def _guess_unheaded(columns: list[Column], delimiter: str) -> dict[str, Column]:
    """Without a header, only layouts that can be read one way."""
    time, *rest = columns
    if not rest:
        return {"time": time}
    if len(rest) <= 2 and share_of_flags(rest[0]) == 1 and rest[0].whole_numbers() is None:
        return dict(zip(("time", "event", "count"), columns, strict=False))
    values = rest[0].whole_numbers() or [1]
    split_decimals = delimiter == "," and time.whole_numbers() is not None
    is_count = min(values) == 0 and max(values) > 1
    if len(rest) == 1 and is_count and not split_decimals and not _is_ordered(time, rest[0]):
        return {"time": time, "removed": rest[0]}
    raise ValueError(
        "it has no header that names a time: add one, or number the columns with the options time "
        "and removed or event. For one column with decimal commas, set the option decimal to ','"
    )


def _is_ordered(time: Column, other: Column) -> bool:
    """Whether the other column starts each row where the one before ended."""
    return len(time.cells) > 2 and bool((time.rough()[:-1] == other.rough()[1:]).all())


def _assign_bounds(assignment: RoleAssignment) -> None:
    """Lower and upper ends, entry, and what is only named like them."""
    rest, lowers = assignment.rest, assignment.guessed("lower")
    letters = {plain_name(column.heading): column for column in rest}
    if "l" in letters and "r" in letters and not assignment.guessed("upper", "time"):
        rest[letters["r"]] = "upper"
    timed = assignment.roles.get("time")
    is_paired = assignment.guessed("upper") or (
        timed and role_of(timed.heading) in ("upper", "removed")
    )
    for column in lowers:
        if not is_paired and "lower" not in words_of(column.heading):
            rest[column] = "start"
    if assignment.has("since") or assignment.guessed("lower", "since", "start"):
        assignment.assign("time", [] if assignment.guessed("time") else assignment.guessed("upper"))
    assignment.assign("since", assignment.guessed("lower", "since"))
    assignment.assign("entry", assignment.guessed("entry"))
    assignment.assign("cutoff", assignment.guessed("cutoff"))
    if assignment.has("entry"):
        assignment.assign("truncation", assignment.guessed("truncation kind"))


def _assign_dates(assignment: RoleAssignment) -> None:
    """Dates in and out give the time, unless a column plainly does."""
    timed = assignment.roles.get("time")
    if not (holds_dates(timed) if timed else not assignment.guessed("time", "inspection")):
        return
    dated = [column for column in assignment.guessed("note") if holds_dates(column)]
    found = {role: [x for x in dated if date_role(x.heading) == role] for role in ("entry", "time")}
    if all(found[role] or assignment.has(role) for role in found):
        for role, candidates in found.items():
            assignment.assign(role, candidates)
    elif timed or (dated and not assignment.guessed("timelike", "age")):
        found_in = labels([*dated, *filter(None, [timed])])
        raise ValueError(
            f"the times would have to come from the dates in columns {found_in}: "
            "name the date in with the option entry, and the date out with the option time"
        )


def _assign_side_by_side(assignment: RoleAssignment) -> None:
    """Failure times in one column, and suspension times in another."""
    others = assignment.guessed("suspensions", "censored", "removed")
    if assignment.has("suspensions"):
        assignment.assign("time", assignment.guessed("time") or assignment.guessed("failed"))
    if (
        assignment.has("suspensions", "since", *OUTCOME_ROLES)
        or len(others) != 1
        or assignment.guessed("event")
    ):
        return
    (other,), times = others, [*assignment.guessed("time", "timelike", "inspection", "age")]
    times = [assignment.roles["time"]] if "time" in assignment.roles else times
    is_told = assignment.rest[other] == "suspensions"
    if (
        share_of_flags(other) > 0.5
        or len(times) > 1
        or (times and assignment.guessed("failed", "events"))
    ):
        return
    if not times:
        if (
            any(x.is_numeric for x in assignment.guessed(""))
            or len(assignment.guessed("failed")) != 1
        ):
            return
        times, is_told = assignment.guessed("failed"), True
    is_ragged = times[0].has_gaps
    if "censoring" in words_of(other.heading) or (not is_told and not is_ragged):
        is_told = is_ragged
        values = other.rough()
        could_count = 0 in values or (assignment.rest[other] == "removed" and not other.has_gaps)
        if not is_ragged and not could_count and other.is_numeric:
            raise ValueError(
                f"column {other.label} may hold the times of other units, which did not fail: "
                "name it with the option suspensions. If it counts units, use the option removed"
            )
    if is_told or is_ragged:
        assignment.assign("time", times)
        assignment.assign("suspensions", [other])


def _refuse_to_pass_over(times: Sequence[Column], ages: Sequence[Column]) -> None:
    """An age must not stand in for a column of times that could not be read."""
    unread = [x for x in times if not x.is_numeric and not share_of_flags(x)]
    if unread and all(is_age(x.heading) for x in ages):
        raise ValueError(
            f"column {unread[0].label} is headed as a time, but holds no plain numbers: name it, "
            f"or else column {ages[0].label}, with the option time"
        )


def _assign_time(assignment: RoleAssignment, columns: Sequence[Column]) -> None:
    has_status = assignment.has("event", "censored") or assignment.guessed("event", "unclear flag")
    ranks = [("time", "inspection"), ("timelike", *["suspensions"] * bool(has_status)), ("age",)]
    for strict in (True, False):
        for guesses in ranks:
            found = assignment.guessed(*guesses)
            if found and guesses == ("age",) and not assignment.has("time"):
                _refuse_to_pass_over(assignment.guessed(*ranks[0], "timelike"), found)
            found = [x for x in found if not is_age(x.heading)] or found
            numeric = [x for x in found if any(map(looks_numeric, x.cells[:100]))]
            assignment.assign(
                "time",
                [x for x in numeric if share_of_flags(x) < 1] if strict else numeric or found,
            )
    if "time" not in assignment.roles:
        filled = [x for x in columns if not x.is_empty]
        is_wide = all(x.is_numeric for x in filled) and not assignment.guessed(
            "count", *OUTCOME_ROLES
        )
        raise ValueError(
            f"none of the columns {labels(columns)} is headed as a time: set the option time, and "
            "if failures fell in intervals, the option since for their starts"
            + ". If each column has one group's times, set the option wide to what they differ in"
            * is_wide
        )


def _assign_outcomes(assignment: RoleAssignment) -> None:
    for column in assignment.guessed("cause"):
        if share_of_flags(column, words_only=True) == 1 and is_spelled_out(column):
            assignment.rest[column] = "" if assignment.guessed("event") else "event"
    for role in ("count", *OUTCOME_ROLES):
        assignment.assign(role, assignment.guessed(role))
    assignment.assign("cause", assignment.guessed("cause"))
    if not assignment.has("event"):
        flags = assignment.guessed("unclear flag")
        is_told = "failure" in assignment.named and not assignment.has("censored")
        assignment.assign("event", [x for x in flags if is_told or share_of_flags(x, True) > 0.5])
    if not assignment.has("event", "censored", "failed"):
        unknown = assignment.guessed("", "group", "name", "other censoring")
        spelled = [x for x in unknown if share_of_flags(x, True) == 1 and is_spelled_out(x)]
        assignment.assign("event", [x for x in spelled if not _is_sides(x)])
    is_units = assignment.has("event", "cause") and not assignment.has("removed", "censored")
    amounts = [
        x for x in assignment.guessed("events") if not (is_units and _is_history(assignment, x))
    ]
    assignment.assign("count" if is_units else "failed", amounts)
    if not assignment.has("count", "cause", *OUTCOME_ROLES):
        tallies = [x for x in assignment.guessed("tally") if max(x.whole_numbers() or [0]) > 1]
        assignment.assign("count", tallies if len(tallies) == 1 else [])
    if not assignment.has("cause", *OUTCOME_ROLES) and not holds_dates(assignment.roles["time"]):
        dated = [x for x in assignment.guessed("note") if holds_dates(x) and x.head_has_gaps]
        assignment.assign("event", [x for x in dated if is_failure_date(x.heading)])


def _is_history(assignment: RoleAssignment, column: Column) -> bool:
    """Whether a number of failures is a fact about each unit, and not the units in each row.

    It then has zeros in only some of the rows of a status, or repeats for each unit that does.
    """
    status, values = assignment.roles.get("event") or assignment.roles.get("cause"), column.rough()
    pairs = set(zip(status.cells, values == 0, strict=False)) if status else set()
    if any((cell, not is_zero) in pairs for cell, is_zero in pairs) and assignment.guessed("name"):
        return True
    for name in assignment.guessed("name"):
        units = set(name.cells[: len(values)])
        if (
            len(values) > len(units) == len(set(zip(name.cells, values, strict=False)))
            and values.max() > 1
        ):
            return True
    return False


def _is_sides(column: Column) -> bool:
    """Left and right alone could be the sides of a vehicle."""
    return set(column.spellings().values()) <= {"left", "right"}
