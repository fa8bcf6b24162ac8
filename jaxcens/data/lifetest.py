"""The outcome of a life test."""

import functools
from collections.abc import Callable, Mapping
from types import ModuleType
from typing import TYPE_CHECKING, ClassVar, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcens.core.checks import array_module, as_array, is_traced, whole_number
from jaxcens.core.fields import static
from jaxcens.core.pytree import Pytree, replaced
from jaxcens.core.reporting.report import Report, Row, rows_of
from jaxcens.core.types import AnyArray, Numbers, Tree
from jaxcens.data import columns
from jaxcens.data.covariates import Covariate, path_of
from jaxcens.data.labels import Labels
from jaxcens.numerics.time_axes import Axis

if TYPE_CHECKING:
    from scipy.stats import CensoredData

_SCIPY_PARTS = "_uncensored", "_right", "_left", "_interval"


class Reading(NamedTuple):
    """How a file was understood: the heading for each role, what was left out, and in words."""

    columns: dict[str, str | list[str]]
    left_out: list[str]
    notes: list[str]
    unit: str | None = None  # of the times


class LifeTest(Report, Pytree):
    """Rows of a time, the units withdrawn then, and the units that failed then.

    Rows are kept in order of time. A row with both counts 0 is padding, whatever its time, so that
    a batch keeps one shape. Each keyword is another column, and is None unless it is given.

    Args:
        times: positive times, unless ``signed``. Units may also be withdrawn at 0.
        removed: the units withdrawn at each, by default 0.
        failed: the units that failed, by default 1.
        since: the failures fell in (since, time]. Equal to the time is exact; 0 is left-censored.
        entry: the age at which the row's units came under observation (left truncation).
        cutoff: the row was seen only because its units failed by this age (right truncation); inf
            if it would have been seen anyway. A unit withdrawn in such a row failed by then too.
        cause: why they failed: a label, or None if that is unknown.
        covariates: columns of numbers or labels by name, or a ``Steps`` for all rows.
        signed: whether times may be 0 or below, as log times can. Then it is -inf, and not 0, that
            marks a left-censored ``since`` or no late ``entry``. Only a family on the whole line
            fits such times. Positive times need no flag under any family.

    Raises:
        ValueError: for an infinite time, a count that is not whole, or columns that contradict each
            other; or unless ``signed``, a negative time or a failure at 0. It names the row.

    >>> data = LifeTest([2.5, 0.7, 4.0], removed=[0, 2, 1])
    >>> int(data.n), int(data.failures), data.times.tolist()
    (6, 3, [0.7, 2.5, 4.0])
    """

    times: Array
    removed: Array
    failed: Array
    since: Array | None = None
    entry: Array | None = None
    cause: Labels | None = None
    covariates: dict[str, Covariate] | None = None
    cutoff: Array | None = None
    signed: bool = static(default=False)

    reading: ClassVar[Reading | None] = None  # set by ``read``, and no part of the pytree

    def __init__(
        self,
        times: Numbers,
        removed: Numbers | None = None,
        failed: Numbers | None = None,
        *,
        since: Numbers | None = None,
        entry: Numbers | None = None,
        cutoff: Numbers | None = None,
        cause: object = None,
        covariates: Mapping[str, object] | None = None,
        signed: bool = False,
    ) -> None:
        self._set(signed=bool(signed))
        traced = is_traced(times, removed, failed, since, entry, cutoff, cause, covariates)
        given = {"removed": removed, "failed": failed, "since": since, "entry": entry}
        numbers = columns.same_length(traced, times=times, **given, cutoff=cutoff)
        labels = columns.as_causes(cause, numbers[0]), columns.as_covariates(covariates, numbers[0])
        self._arrange(jnp if traced else np, *numbers, *labels)

    def _arrange(
        self, xp: ModuleType, times: AnyArray, removed: Tree, failed: Tree, *rest: Tree
    ) -> None:
        since, entry, cutoff, cause, covariates = rest
        origin = self.axis.origin
        if since is not None and entry is not None:  # it was working when it entered
            since = xp.where((since == origin) & (entry < times), entry, since)
        removed = xp.zeros(times.shape, int) if removed is None else removed
        failed = xp.ones(times.shape, int) if failed is None else failed
        counts = [
            columns.count_requirement("removed", removed),
            columns.count_requirement("failed", failed),
        ]
        rules = list(columns.row_requirements(times, removed, failed, since, entry, cutoff, origin))
        used = removed + failed > 0
        if xp is np:
            columns.require(*counts, *rules)
            if np.any((removed + failed).sum(-1) > columns.MOST_UNITS):
                raise ValueError(f"the counts add up to more than {columns.MOST_UNITS:,} units")
        else:  # a bad traced row gets a bad time, which every verb reports
            sound = functools.reduce(xp.logical_and, (x[0] for x in counts + rules[2:]))
            times, failed = xp.where(sound, times, xp.nan), xp.where(sound, failed, 1)
        order = xp.argsort(xp.where(used, times, xp.inf), axis=-1, stable=True)

        def arranged(column: AnyArray, kind: type = float) -> Array:
            return as_array(xp.take_along_axis(xp.asarray(column), order, -1), kind)

        def either(column: Tree) -> Covariate | None:
            if (path := path_of(column)).varies:
                along = functools.partial(xp.take_along_axis, indices=order[..., None], axis=-2)
                return jax.tree.map(along, column) if path.row_shape else column
            if isinstance(column, Labels):
                return Labels(arranged(column.codes, np.int32), column.names)
            return None if column is None else arranged(column)

        self._set(
            times=arranged(times),
            removed=arranged(removed, np.int32),
            failed=arranged(failed, np.int32),
            since=None if since is None else arranged(xp.where(failed > 0, since, times)),
            entry=None if entry is None else arranged(xp.where(used, entry, origin)),
            cutoff=None if cutoff is None else arranged(xp.where(used, cutoff, xp.inf)),
            cause=either(cause),
            covariates=covariates and {name: either(x) for name, x in covariates.items()},
        )

    @classmethod
    def from_events(
        cls, time: Numbers, event: Numbers, count: Numbers | None = None, **more: Tree
    ) -> Self:
        """Build a test from a time and a status for each unit, as survival software takes them.

        Args:
            time: when each row's units failed or were censored.
            event: 1 for a failure, and 0 for a censored unit.
            count: the units in each row, by default 1.
            **more: any keywords of the constructor, such as ``since`` and ``cause``.

        Returns:
            The test.

        >>> LifeTest.from_events([5, 8, 9], event=[1, 0, 1], count=[1, 4, 2]).removed.tolist()
        [0, 4, 0]
        """
        times, flags, counts = columns.same_length(time=time, event=event, count=count)
        counts = 1 if counts is None else counts
        if isinstance(times, np.ndarray):
            is_flag = (flags == 0) | (flags == 1), "event", flags, "1 (failed) or 0 (censored)"
            columns.require(is_flag, columns.count_requirement("count", np.asarray(counts)))
        return cls(times, removed=(1 - flags) * counts, failed=flags * counts, **more)

    @classmethod
    def from_intervals(
        cls, lower: Numbers, upper: Numbers, count: Numbers | None = None, **more: Tree
    ) -> Self:
        """Build a test from failures that are known only to lie in (lower, upper].

        Args:
            lower: the lower ends. 0 is left-censored, or -inf if the test is ``signed``.
            upper: the upper ends. inf is right-censored, and one equal to the lower end is an exact
                time.
            count: the units in each row, by default 1.
            **more: any keywords of the constructor, such as ``entry``.

        Returns:
            The test.

        >>> LifeTest.from_intervals([0, 2, 5], [2, 5, np.inf], count=[3, 1, 6]).removed.tolist()
        [0, 0, 6]
        """
        low, high, counts = columns.same_length(lower=lower, upper=upper, count=count)
        xp = array_module(low, high, counts)
        if xp is np and more.get("signed"):
            columns.require((high >= low, "upper", high, "no less than lower"))
        elif xp is np:
            columns.require(
                ((low >= 0) & (low < np.inf), "lower", low, "0 or more, and finite"),
                ((high >= low) & (high > 0), "upper", high, "positive and no less than lower"),
            )
        is_open = high == np.inf
        return cls.from_events(xp.where(is_open, low, high), ~is_open, counts, since=low, **more)

    @classmethod
    def from_groups(cls, times: Numbers, removed: Numbers | None, size: int, **more: Tree) -> Self:
        """Build a test from first-failure data, as papers print them.

        Each failure takes the rest of its group with it, so the test counts single units.

        Args:
            times: the first failure in each group that had one.
            removed: the other groups withdrawn at each, or None if there were none.
            size: the units in each group.
            **more: any keywords of the constructor, such as ``cause``.

        Returns:
            The test.

        >>> LifeTest.from_groups([1.5, 2.5, 4.0], removed=[2, 0, 1], size=3).removed.tolist()
        [8, 2, 5]
        """
        times, groups = columns.same_length(times=times, removed=removed)
        groups = np.zeros(np.shape(times)) if groups is None else groups
        if isinstance(groups, np.ndarray):
            columns.require(columns.count_requirement("removed", groups))
        return cls(times, whole_number("size", size) * (groups + 1) - 1, **more)

    @classmethod
    def from_scipy(cls, data: "CensoredData", signed: bool = False) -> Self:
        """Build from a ``scipy.stats.CensoredData``. If ``signed``, it may have negative times."""
        parts = vars(data)  # it has no public accessor for its values
        exact, right, left, spans = (parts[x] for x in _SCIPY_PARTS)
        if not len(left) + len(spans):
            is_exact = np.arange(len(data)) < len(exact)
            return cls.from_events(np.r_[exact, right], is_exact, signed=signed)
        lower = np.r_[exact, right, np.full(len(left), Axis(signed).origin), spans[:, 0]]
        upper = np.r_[exact, right + np.inf, left, spans[:, 1]]
        return cls.from_intervals(lower, upper, signed=signed)

    def to_scipy(self) -> "CensoredData":
        """The same times as a ``scipy.stats.CensoredData``, with one value per unit."""
        from scipy.stats import CensoredData

        if has_late_entry(self) or has_cutoffs(self):
            name = "entry" if has_late_entry(self) else "cutoff"
            raise ValueError(f"to_scipy cannot keep {name}: SciPy's CensoredData has no truncation")
        times, since = np.asarray(self.times), self.times if self.since is None else self.since
        spans = np.repeat(np.c_[since, times], np.asarray(self.failed), 0)
        is_exact, is_left = spans[:, 0] == spans[:, 1], spans[:, 0] == self.axis.origin
        return CensoredData(
            spans[is_exact, 1],
            left=spans[is_left, 1],
            right=np.repeat(times, np.asarray(self.removed)),
            interval=spans[~is_exact & ~is_left],
        )

    @property
    def axis(self) -> Axis:
        """What a likelihood takes as the x of its times."""
        return Axis(self.signed)

    @property
    def failures(self) -> Array:
        """The number of units that failed."""
        return self._total(lambda times, failed, removed: failed.sum(-1))

    @property
    def withdrawn(self) -> Array:
        """The number of units that left unfailed."""
        return self._total(lambda times, failed, removed: removed.sum(-1))

    @property
    def n(self) -> Array:
        """The number of units put on test."""
        return self._total(lambda times, failed, removed: (failed + removed).sum(-1))

    @property
    def duration(self) -> Array:
        """The time at which the last unit left."""
        return self._total(lambda times, failed, removed: times.max(-1), is_latest=True)

    @property
    def time_on_test(self) -> Array:
        """The total running time, from time 0 or each unit's entry until it left or was found."""
        return self._total(
            lambda times, failed, removed: ((failed + removed) * times).sum(-1), self.entry
        )

    def _total(
        self,
        over_rows: Callable[[Array, Array, Array], Array],
        entry: Array | None = None,
        is_latest: bool = False,
    ) -> Array:
        """One concrete test is summed on the host, which compiles nothing.

        Padding is at time 0; or if the total ``is_latest``, before any time at all.
        """
        on_host = self.times.ndim == 1 and not is_traced(self)
        xp: ModuleType = np if on_host else jnp
        times, failed, removed = map(xp.asarray, (self.times, self.failed, self.removed))
        if entry is not None:
            times = times - xp.where(xp.asarray(entry) == -np.inf, 0, xp.asarray(entry))
        padding = self.axis.origin if is_latest else 0
        total = over_rows(xp.where(failed + removed > 0, times, padding), failed, removed)
        return as_array(total, jax.dtypes.canonicalize_dtype(total.dtype)) if on_host else total

    def _title(self) -> str:
        failed, removed = (np.asarray(counts).sum(-1) for counts in (self.failed, self.removed))
        if failed.ndim:
            return f"{failed.size} life tests"
        since = np.asarray(self.times if self.since is None else self.since)
        is_inside = (since > self.axis.origin) & (since < np.asarray(self.times))
        kinds = {"left-censored": since == self.axis.origin, "in intervals": is_inside}
        counts = {name: np.asarray(self.failed)[rows].sum() for name, rows in kinds.items()}
        vague = ", ".join(f"{count} {name}" for name, count in counts.items() if count)
        title = f"n = {failed + removed}: {failed} {'failure' if failed == 1 else 'failures'}"
        title += f" ({vague})" * bool(vague)
        truncation = ", with late entry" * has_late_entry(self)
        truncation += ", right-truncated" * has_cutoffs(self)
        return f"{title}, {removed} withdrawn{truncation}"

    def _extras(self) -> Row:
        names = "since", "entry", "cutoff", "cause", "covariates"
        found = {name: getattr(self, name) for name in names}
        return {name: column for name, column in found.items() if column is not None}

    def _rows(self) -> list[Row]:
        own: Row = {
            "time": self.times,
            "failed": self.failed,
            "removed": self.removed,
        } | self._extras()
        others = {k if k not in own else f"{k}_": x for k, x in own.pop("covariates", {}).items()}
        others = {name: path_of(column).texts() for name, column in others.items()}
        return [row for row in rows_of(**own, **others) if row["failed"] or row["removed"]]

    def _notes(self) -> list[str]:
        return list(self.reading.notes) if self.reading else []

    def _facts(self) -> Row:
        own = {"times": self.times, "removed": self.removed, "failed": self.failed}
        return own | self._extras() | ({"signed": True} if self.signed else {})


def check_data(data: object) -> None:
    """Require one test, as opposed to a batch or raw numbers."""
    if not isinstance(data, LifeTest):
        raise ValueError(f"data must be a LifeTest, got {type(data).__name__}: use LifeTest(times)")
    if data.times.ndim != 1:
        raise ValueError("data holds a batch of tests: map over it with jax.vmap")


def has_intervals(data: LifeTest) -> bool:
    """Whether any failure is, or if traced may be, known only to an interval."""
    if data.since is None or is_traced(data):
        return data.since is not None
    since, times, failed = map(np.asarray, (data.since, data.times, data.failed))
    return bool(np.any((since != times) & (failed > 0)))


def has_cutoffs(data: LifeTest) -> bool:
    """Whether any row is, or if traced may be, right-truncated."""
    return data.cutoff is not None and (is_traced(data) or bool(np.isfinite(data.cutoff).any()))


def unit_of(data: LifeTest) -> str | None:
    """The unit of the times, if they were read under a heading that gave one."""
    return data.reading.unit if data.reading else None


def in_unit(data: LifeTest, unit: str | None) -> LifeTest:
    """The same test, known to have its times in a unit. They are not converted."""
    if not unit:
        return data
    reading = data.reading or Reading({}, [], [])
    notes = [note for note in reading.notes if note != f"Times are in {reading.unit}."]
    notes.append(f"Times are in {unit}.")
    return replaced(data, reading=reading._replace(notes=notes, unit=unit))


def has_late_entry(data: LifeTest) -> bool:
    """Whether any unit came, or if traced may have come, under observation late."""
    if data.entry is None or is_traced(data):
        return data.entry is not None
    return bool(np.any(np.asarray(data.entry) != data.axis.origin))
