"""Columns that have no role, but could change what a row means. Each is asked about."""

import numpy as np

from jaxcens.files.cells import MISSING, Column, spelling
from jaxcens.files.dates import holds_dates
from jaxcens.files.headers import Guess, is_age, measure_of, role_of, words_of
from jaxcens.files.roles import OUTCOME_ROLES, RoleAssignment, labels
from jaxcens.files.statuses import (
    CODES_ADVICE,
    TRUE,
    CensoringStatus,
    has_several_codes,
    hints_at_survival,
    is_spelled_out,
    share_of_flags,
    statuses_named,
)

OR_NOT = "If not, name it with the option covariates or ignore"
_FEW_LABELS = 3


def settle(assignment: RoleAssignment) -> None:
    """Raise for the first ambiguity. With the option failure, a lone likely status becomes one."""
    if (
        "failure" in assignment.named
        and not assignment.has("event", "censored", "cause")
        and not marks_survivors(assignment)
    ):
        assignment.assign(
            "event", [x for x, guess in assignment.rest.items() if _could_be_status(x, guess)]
        )
    time = assignment.roles["time"]
    if (
        role_of(time.heading) == "inspection"
        and not assignment.has("since")
        and "time" not in assignment.named
    ):
        raise ValueError(
            f"column {time.label} holds inspections, so failures came before them: set the option "
            "since to 'previous' if the same units were seen at each, or to 0 if each was seen "
            "once. If the times are exact, name the column with the option time"
        )
    if len(flags := _flags_of_causes(assignment)) > 1:
        raise ValueError(
            f"columns {labels(flags, ' and ')} may each mark a cause of failure: name them all "
            "with the option cause. If one says which units failed, name it with the option event. "
            "If not, name them with the option covariates or ignore"
        )
    # The likeliest is asked about first, since its answer may settle the others.
    for column, guess in sorted(
        assignment.rest.items(), key=lambda x: x[1] in ("", "group", "name")
    ):
        if reason := ambiguity_of(assignment, column, guess):
            raise ValueError(f"column {column.label} {reason}. {OR_NOT}")


def ambiguity_of(assignment: RoleAssignment, column: Column, guess: Guess) -> str | None:
    """Why a column with no role cannot be passed over."""
    is_measure = (
        column.kind != "labels" and column.kind == assignment.roles["time"].kind
    ) or not column.kind
    doubts = (_as_time, _as_status, _as_count) if is_measure else (_as_status,)
    found = (doubt(assignment, column, guess) for doubt in doubts if not column.is_empty)
    return next(filter(None, found), None)


def _flags_of_causes(assignment: RoleAssignment) -> list[Column]:
    """In a table with no status, the columns of flags if no row has two of them set."""
    if marks_survivors(assignment):
        return []
    flags = [x for x in assignment.rest if _could_be_status(x, "") and share_of_flags(x) == 1]
    raised = [[spelling(cell) in TRUE for cell in x.cells] for x in flags]
    return flags if flags and np.sum(raised, 0).max() == 1 else []


def _as_time(assignment: RoleAssignment, column: Column, guess: Guess) -> str | None:
    """Why a left-over column may be a start or a second time, if it may."""
    time = assignment.roles["time"]
    start = (
        "may be a start: name it with the option entry if units came under observation at that "
        "age, or with the option since if they were last seen working then"
    )
    end = "may be the end of an interval: name it with the option time, and the start with since"
    if guess == "other censoring":
        return (
            "may be a kind of censoring or truncation that cannot be read so: give lower and upper "
            "ends, or a status of exact, left, right or interval"
        )
    if not column.is_numeric or holds_dates(time):
        return None
    if guess in ("start", "lower", "since", "entry"):
        return start if set(column.spellings().values()) - {"0", *MISSING} else None
    ours, theirs = time.rough(), column.rough()
    is_before, is_after = not np.any(theirs > ours), not np.any(theirs < ours)
    if guess == "age" or (is_before and is_after):
        return None
    is_chosen = "time" in assignment.named
    if guess in ("time", "timelike", "inspection", "suspensions", "upper"):
        is_other_unit = is_chosen and measure_of(column.heading) != measure_of(time.heading)
        if is_before and not is_other_unit:
            return start
        if (is_after and not is_other_unit) or guess == "suspensions":
            return end
    elif guess in ("", "group") and not column.is_serial:
        beside = np.append(np.nan, ours[:-1]) if is_before else np.append(ours[1:], np.nan)
        touches = np.mean((theirs == ours) | (theirs == beside)) >= 0.5
        if touches and len(ours) > 2 and (is_before or is_after):
            return start if is_before else end
        is_varied = len(set(theirs)) > min(10, len(theirs) / 2) and np.all(theirs > 0)
        if is_age(time.heading) and not (is_chosen or guess) and is_varied:
            return f"may be the time, and not column {time.label}: name either with the option time"
    return None


def _could_be_status(column: Column, guess: Guess) -> bool:
    """Whether a column could be the status of a table that has none."""
    if guess in ("unclear flag", "event") or is_spelled_out(column):
        return True
    if guess == "note":
        return bool(hints_at_survival(column))
    if share_of_flags(column) > 0.5 and not column.is_serial:
        return guess != "group" or share_of_flags(column) == 1
    if column.is_numeric:
        values = set(column.head().rough().tolist())
        is_code = (0 in values or values == {1, 2}) and all(x % 1 == 0 or x != x for x in values)
        return guess in ("", "unclear count", "name", "tally") and is_code and not column.is_serial
    texts = set(column.spellings().values())
    is_few = 1 < len(texts) <= min(_FEW_LABELS, len(column.cells) - 1)
    return bool(hints_at_survival(column)) or (guess == "" and is_few)


def _as_status(assignment: RoleAssignment, column: Column, guess: Guess) -> str | None:
    statuses = [
        assignment.roles[x]
        for x in (*OUTCOME_ROLES, "cause", "suspensions")
        if x in assignment.roles
    ]
    if guess == "cause" and not assignment.has("cause"):
        return (
            "may be the cause of failure: give each unit a row, with a time, a status and a cause"
        )
    if not marks_survivors(assignment):
        is_plain = guess in ("unclear flag", "event") or is_spelled_out(column)
        is_marked = any(not str(x).strip()[-1:].isdecimal() for x in assignment.roles["time"].cells)
        if (is_plain or not is_marked) and _could_be_status(column, guess):
            return (
                "may say which units failed: name it with the option event, censored, removed or "
                "cause, or set the option failure to its values that mean failed"
                + f". {CODES_ADVICE}"
                * has_several_codes(column)
            )
        return None
    if guess == "note" or any(_repeats(column, status) for status in statuses):
        return None
    named = statuses_named(column.head())
    is_sides = guess == "group" and set(named.values()) <= {
        CensoringStatus.LEFT,
        CensoringStatus.RIGHT,
    }
    is_finer = max(named.values(), default=0) > CensoringStatus.EXACT and not is_sides
    is_rival = guess == "unclear flag" or (is_spelled_out(column) and not guess)
    if (
        is_finer
        or (is_rival and not assignment.named & {"event", "censored"})
        or guess == "removed"
    ):
        return (
            f"may say which units failed, and differs from column {statuses[0].label}: name the "
            "true status with the option event, or failure modes with the option cause"
        )
    return None


def marks_survivors(assignment: RoleAssignment) -> bool:
    """Whether some column says which units did not fail."""
    cause, failed = assignment.roles.get("cause"), assignment.roles.get("failed")
    if assignment.has("event", "censored", "removed", "suspensions"):
        return True
    if failed is not None and max(failed.whole_numbers(most=True) or [0]) <= 1:
        return set(failed.spellings().values()) != {"1"} or role_of(failed.heading) != "events"
    return cause is not None and bool(
        "failure" in assignment.named
        or hints_at_survival(cause)
        or "0" in cause.spellings().values()
    )


def _repeats(column: Column, other: Column) -> bool:
    """Whether two columns make the same distinctions."""
    pairs = set(zip(column.cells, other.cells, strict=True))
    return len(pairs) == len(set(column.cells)) == len(set(other.cells))


def _as_count(assignment: RoleAssignment, column: Column, guess: Guess) -> str | None:
    values = np.array(column.whole_numbers(most=True) or [1])
    is_serial = column.is_serial and (len(values) > 15 or np.all(np.diff(values) == 1))
    if np.all(values == 1) or (is_serial and guess not in ("at risk", "count", "events")):
        return None
    is_counted = assignment.has("removed") or (
        assignment.has("failed") and assignment.has("censored")
    )
    if guess in ("at risk", "unclear count") and is_counted and np.all(np.diff(values) <= 0):
        return None  # those on test before each row, which the counts already give
    if guess == "at risk" and is_counted:
        return "may count the units on test, but does not fall as they leave"
    if guess == "at risk":
        return (
            "may count the units on test: add a column headed removed, of those that left unfailed "
            "in each row. If each row is an inspection of new units, also set the option since to 0"
        )
    is_history = (
        guess == "events" and assignment.has("event", "cause") and not assignment.has("count")
    )
    is_named = guess in ("unclear count", "count", "events", "failed") and not is_history
    if "count" in assignment.named or (
        assignment.has("count") and "weight" in words_of(column.heading)
    ):
        return None
    is_alone = list(assignment.rest.values()).count("") == 1 and not (
        is_counted or assignment.has("count")
    )
    is_grouped = not guess and is_alone and values.min() == 1 and np.mean(values == 1) >= 0.4
    if is_named or (is_grouped and values.max() > 4):
        role = "failed" if assignment.has("removed") else "count"
        return f"may count the units in a row: name it with the option {role}"
    return None
