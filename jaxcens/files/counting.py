"""How many units failed and how many were withdrawn in each row."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from jaxcens.files.cells import Column
from jaxcens.files.headers import plain_name, role_of
from jaxcens.files.roles import OUTCOME_ROLES, labels
from jaxcens.files.sources import Cell
from jaxcens.files.statuses import (
    CensoringStatus,
    hints_at_survival,
    read_causes,
    read_status,
    share_of_flags,
)

Roles = Mapping[str, Column]


class Counts(NamedTuple):
    """Each row's failures and withdrawals, and its censoring if a ``status`` column gives that."""

    failed: np.ndarray
    removed: np.ndarray
    status: Column | None = None
    censoring: np.ndarray | None = None


def _by_status(status: Column, censoring: np.ndarray) -> Counts:
    return Counts(
        1.0 * (censoring >= CensoringStatus.FAILED),
        1.0 * (censoring < CensoringStatus.FAILED),
        status,
        censoring,
    )


def counts_of(roles: Roles, mark: str, failure: Sequence[Cell], has_since: bool) -> Counts | None:
    """From the statuses and counts, before any column of whole rows' units. None if it has none."""
    present = {role: roles[role] for role in OUTCOME_ROLES if role in roles}
    failed = None if failure and len(present) == 1 else present.get("failed")
    is_amount = failed is not None and role_of(failed.heading) == "events"
    is_many = failed is not None and max(failed.whole_numbers(most=True) or [0]) > 1
    others = present.get("removed") or present.get("censored")
    if "removed" in present or (
        failed and others and failed.whole_numbers(most=True) and len(present) == 2
    ):
        return _side_counts(roles, present, mark, failure)
    if failed and (is_many or (is_amount and has_since)):
        if len(present) > 1 or "count" in roles:
            other = roles.get("count") or next(x for x in present.values() if x is not failed)
            raise ValueError(
                f"column {failed.label} counts units, beside column {other.label}: if it "
                "is how many each row stands for, name it with the option count; else give "
                "the units withdrawn in a column headed removed, or use the option ignore"
            )
        counts = failed.counts(mark)
        if not (is_amount or has_since):
            failed.require(
                counts > 0,
                "could be a censored unit or no unit: for no unit, name the column with the option "
                "count; else add a column headed removed",
            )
        return Counts(counts, 0 * counts)
    return _agreed(present, failure) if present else None


def _side_counts(roles: Roles, present: Roles, mark: str, failure: Sequence[Cell]) -> Counts:
    """Withdrawals have a column of their own."""
    second = present.get("removed") or present["censored"]
    firsts = [role for role, column in present.items() if column is not second]
    if firsts not in ([], ["failed"], ["event"]):
        raise ValueError(
            f"columns {labels(list(present.values()), ' and ')} cannot be combined: pass over one "
            "with the option ignore"
        )
    removed, first = second.counts(mark), present[firsts[0]] if firsts else None
    is_plural = first is not None and (
        firsts == ["failed"] or plain_name(first.heading) == "events"
    )
    is_flag = first is not None and (not is_plural or share_of_flags(first) == 1)
    if "count" in roles and not (
        is_flag and second is present.get("censored") and removed.max() <= 1
    ):
        raise ValueError(
            f"column {roles['count'].label} could count failures or repeat whole rows: name it "
            "with the option failed, or with ignore"
        )
    if first is None:
        return Counts(np.ones(len(removed)), removed)
    if not (is_flag or failure):
        failed = first.counts(mark)
        if "censored" in present and removed.max() == 1 and failed.min() > 0:
            raise ValueError(
                f"column {second.label} may be a status: if so, name column {first.label} with the "
                "option count. If it counts units, name it with the option removed"
            )
        return Counts(failed, removed)
    found = _by_status(first, read_status(first, True, failure))
    if firsts == ["event"]:
        second.require(found.failed + removed > 0, "leaves a censored row with no unit withdrawn")
    return found._replace(removed=removed)


def _agreed(statuses: Roles, failure: Sequence[Cell]) -> Counts:
    """The counts from one or more status columns, which must all agree."""
    main = statuses.get("event") or next(iter(statuses.values()))
    found = {
        column: read_status(column, role != "censored", failure if column is main else ())
        for role, column in statuses.items()
    }
    for column, censoring in found.items():
        column.require(
            (censoring >= CensoringStatus.FAILED) == (found[main] >= CensoringStatus.FAILED),
            f"contradicts column {main.label}: correct it, or pass over one with the option ignore",
        )
    return _by_status(main, np.max(list(found.values()), 0))


def with_causes(
    column: Column, counts: Counts | None, failure: Sequence[Cell], is_named: bool, last: np.ndarray
) -> tuple[np.ndarray, Counts]:
    """The causes, which mark the survivors if nothing else does. ``last`` rows end the test."""
    causes, censoring = read_causes(column, failure)
    hinted = dict.fromkeys(hints_at_survival(column), 1)
    if counts is not None:
        if failure:  # failures of the other causes count as withdrawals
            others = counts.failed * (censoring < CensoringStatus.FAILED)
            counts = counts._replace(failed=counts.failed - others, removed=counts.removed + others)
            causes[counts.failed == 0] = None
            return causes, counts
        is_failure = counts.failed > 0
        signs = column.mapped(hinted, 0) == 1, censoring == CensoringStatus.CENSORED
        is_sure = counts.status is not None or counts.removed.any()
        is_survivor = np.all(signs, 0) if is_sure else np.any(signs, 0)
        modes = {*causes[is_failure]} - {None}
        is_mode = np.array([x in modes for x in causes])
        column.require(~(is_failure & is_survivor), "marks a survivor, but its row has a failure")
        if not is_named:
            column.require(
                ~is_mode | is_failure | (counts.removed == 0),
                "is a cause of failure, but nothing failed in its row: correct it, or name the "
                "column with the option covariates or cause",
            )
        causes[~is_failure] = None
        return causes, counts
    advice = "set the option failure to the values that mean failed"
    column.require(
        censoring != CensoringStatus.UNKNOWN,
        f"could be a survivor or a failure of unknown cause: {advice}",
    )
    if not failure:
        doubtful = set(hinted)
        if not is_named and censoring.min() >= CensoringStatus.FAILED:
            cells = np.array(column.cells, object)
            doubtful |= {x for x in set(cells[last]) - set(cells[~last]) if np.sum(cells == x) > 1}
        is_doubtful = column.mapped(dict.fromkeys(doubtful, 1), 0) * (
            censoring >= CensoringStatus.FAILED
        )
        column.require(is_doubtful == 0, f"could be a survivor or a cause of failure: {advice}")
    causes[censoring < CensoringStatus.FAILED] = None
    return causes, _by_status(column, censoring)
