"""The plan that stands in for the real one, when only the data are known."""

from typing import NamedTuple

import jax
import numpy as np

from jaxcens.core.padded_lengths import padded_length
from jaxcens.core.pytree import unchecked
from jaxcens.data.lifetest import LifeTest
from jaxcens.data.strata import setting_codes, strata
from jaxcens.plans.base import MOST_FAILURES, Plan
from jaxcens.plans.kinds.arms import Arms
from jaxcens.plans.kinds.as_censored import AsCensored
from jaxcens.plans.kinds.progressive import Progressive

_MOST_SETTINGS = 32  # past which the covariates are taken to be continuous


def stand_in_plan(data: LifeTest) -> tuple[Plan, str]:
    """A plan that could have given concrete data from ``with_columns``, and a sentence on it.

    Data that withdraw units only at failures give their own scheme, at each setting of the
    covariates. In any others, each unit keeps its entry, its censoring time and its inspections.
    """
    arms = strata(data, data.covariates or (), _MOST_SETTINGS)
    if not (arms and all(_withdraws_at_failures(own) for _, own in arms)):
        return _as_censored(data), "With no plan given, units are replayed as they were censored."
    plans = [(Progressive(realized_scheme(own)[1]), setting) for setting, own in arms]
    note = "With no plan given, the data's withdrawals are replayed as a fixed scheme."
    return Arms(plans) if data.covariates else plans[0][0], note


def realized_scheme(data: LifeTest, *, strict: bool = True) -> tuple[np.ndarray, np.ndarray]:
    """Each failure's time, and the units withdrawn at it (at the last of those that tie).

    Unless ``strict``, units withdrawn between failures count at the failure before.
    """
    times, removed, failed = (np.asarray(c) for c in (data.times, data.removed, data.failed))
    if not 0 < failed.sum() <= MOST_FAILURES:
        raise ValueError(f"data must have from 1 to {MOST_FAILURES:,} failures, not {failed.sum()}")
    failures, exits = np.repeat(times, failed), times[removed > 0]
    index = np.searchsorted(failures, exits, side="right") - 1
    if strict and np.any(stray := failures[index] != exits):
        raise ValueError(
            "data are not a progressive Type-II sample, since units were withdrawn at "
            f"{exits[stray][0]:g}, when none failed"
        )
    counts = np.bincount(index + 1, removed[removed > 0], len(failures) + 1)[1:]
    return failures, counts.astype(int)


def _withdraws_at_failures(data: LifeTest) -> bool:
    times, failed, removed = map(np.asarray, (data.times, data.failed, data.removed))
    is_plain = data.since is None and data.entry is None and failed.any()
    return bool(is_plain and np.isin(times[removed > 0], times[failed > 0]).all())


class _Units(NamedTuple):
    """A test with its failures and its withdrawals in rows of their own."""

    row: np.ndarray  # of the data
    size: np.ndarray
    has_failed: np.ndarray
    since: np.ndarray
    time: np.ndarray

    @classmethod
    def of(cls, data: LifeTest) -> "_Units":
        counts, times = np.r_[data.failed, data.removed], np.asarray(data.times, float)
        has_failed, row = np.divmod(np.flatnonzero(counts), len(times))
        since = times if data.since is None else np.asarray(data.since, float)
        return cls(row, counts[counts > 0], has_failed == 0, since[row], times[row])

    def take(self, index: np.ndarray) -> "_Units":
        return _Units(*(column[index] for column in self))


def _censoring_times(units: _Units) -> np.ndarray:
    """When each unit was to be withdrawn.

    For one that failed first, it is the median of the withdrawals' own Kaplan-Meier curve from
    then on, or inf. In a test that ends at a set time with no earlier withdrawals, that is the end.
    """
    ages, place = np.unique(units.time, return_inverse=True)
    withdrawn = np.bincount(place, units.size * ~units.has_failed)
    later = units.size.sum() - np.cumsum(np.bincount(place, units.size))
    staying = np.cumprod(1 - withdrawn / (withdrawn + later).clip(1))
    median = np.searchsorted(-staying, -np.append(1, staying)[place] / 2)
    return np.where(units.has_failed, np.append(ages, np.inf)[median], units.time)


class _Schedule(NamedTuple):
    """Inspections from the origin to inf, and whether times are exact in each stretch between."""

    times: np.ndarray
    is_timed: np.ndarray

    @classmethod
    def through(cls, own: _Units, origin: float) -> "_Schedule":
        """The schedule that gives these rows. What it does elsewhere follows their exact ones."""
        is_vague = own.has_failed & (own.since < own.time)
        is_timed = np.any(own.has_failed & ~is_vague)
        withdrawals = [] if is_timed else own.time[~own.has_failed]
        times = np.unique(
            np.r_[origin, own.since[is_vague], own.time[is_vague], withdrawals, np.inf]
        )
        return cls(times, is_timed & ~np.isin(times, own.since[is_vague]))


def _schedule_numbers(units: _Units) -> np.ndarray:
    """Sort the units into the fewest schedules, so that no two failures' intervals in one overlap.

    Withdrawn units are shared out in the same proportions as the failures.
    """
    intervals = np.c_[units.since, units.time][units.has_failed]
    spans, place = np.unique(intervals, axis=0, return_inverse=True)
    reached: list[float] = []
    numbers = []
    for since, time in spans:
        number = next((i for i, end in enumerate(reached) if end <= since), len(reached))
        reached[number : number + 1] = [time]
        numbers.append(number)
    found, of_failures = np.zeros(len(units.row), int), np.array(numbers, int)[place.ravel()]
    if len(of_failures):
        turns = np.arange(np.sum(~units.has_failed)) * 0.618034 % 1  # evenly spread at any length
        shares = np.cumsum(units.size[units.has_failed]) / units.size[units.has_failed].sum()
        found[units.has_failed] = of_failures
        found[~units.has_failed] = of_failures[np.searchsorted(shares, turns)]
    return found


def _inspected(
    units: _Units, until: np.ndarray, origin: float
) -> tuple[np.ndarray, np.ndarray, list[_Schedule]]:
    """For units at one setting: their censoring times, and which of some schedules each follows."""
    if np.all(units.since[units.has_failed] == origin):  # each unit was looked at once
        return (
            units.time,
            np.zeros(len(until), int),
            [_Schedule(np.r_[origin, np.inf], np.zeros(2))],
        )
    numbers = _schedule_numbers(units)
    schedules = [
        _Schedule.through(units.take(numbers == i), origin) for i in range(numbers.max() + 1)
    ]
    is_endless = np.array([x.is_timed[-2] for x in schedules])[numbers]
    return np.where(is_endless, until, until.clip(max=units.time.max())), numbers, schedules


def _as_censored(data: LifeTest) -> AsCensored:
    units = _Units.of(data)
    settings = setting_codes(data, data.covariates or ())[units.row]
    pools = settings if len(np.unique(settings)) <= _MOST_SETTINGS else 0 * settings
    until, numbers, schedules = np.zeros(len(pools)), 0 * pools, list[_Schedule]()
    for is_in in (pools == pool for pool in np.unique(pools)):
        own = units.take(is_in)
        until[is_in] = _censoring_times(own)
        if data.since is not None:
            until[is_in], found, more = _inspected(own, until[is_in], data.axis.origin)
            numbers[is_in] = len(schedules) + found
            schedules += more

    # Like units make one cohort. Empty cohorts pad them to a standard length.
    entry = np.zeros(len(until)) if data.entry is None else np.asarray(data.entry)[units.row]
    traits = np.c_[settings, until, entry, numbers]
    _, first, place = np.unique(traits, axis=0, return_index=True, return_inverse=True)
    counts = np.bincount(place.ravel(), units.size, padded_length(len(first), 8)).astype(np.int32)
    first = np.resize(first, len(counts))
    n, failures = int(counts.sum()), int(units.size[units.has_failed].sum())
    slots = min(n, failures + 8 * int(failures**0.5) + 16)
    return unchecked(
        AsCensored,
        n=0,  # as a static field, it would make each size a program of its own
        m=padded_length(slots, 32),
        units=counts,
        until=until[first],
        entry=None if data.entry is None else entry[first],
        covariates=jax.tree.map(lambda x: np.asarray(x)[units.row[first]], data.covariates),
        **_as_tables(numbers[first], schedules),
        is_complete=n == failures and data.entry is None and data.since is None,
    )


def _as_tables(numbers: np.ndarray, schedules: list[_Schedule]) -> dict[str, np.ndarray | None]:
    """The fields of an ``AsCensored`` that describe its inspections."""
    if not schedules:
        return dict.fromkeys(("schedule", "schedules", "is_timed"))
    length = padded_length(max(len(x.times) for x in schedules), 8)
    times, is_timed = (
        np.array([np.pad(x, (0, length - len(x)), "edge") for x in column], float)
        for column in zip(*schedules, strict=True)
    )
    return {"schedule": numbers, "schedules": times, "is_timed": is_timed}
