"""The outcome of a life test."""

from collections.abc import Callable
from typing import TYPE_CHECKING, Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcens.core.checks import as_array, as_numbers, holds_counts, is_traced
from jaxcens.core.compiling import is_outermost
from jaxcens.core.pytree import Pytree, replaced
from jaxcens.core.report import Report, Row, rows_of
from jaxcens.core.sizes import capacity
from jaxcens.core.types import AnyArray, Numbers, Tree

if TYPE_CHECKING:
    from scipy.stats import CensoredData

_MOST_UNITS = 2**31 - 1
_LEAST_ROWS = 64


class LifeTest(Report, Pytree):
    """Rows of a time, the units withdrawn then, and the units that failed then.

    This holds the outcome of any plan, and any right-censored data. Rows are kept in order of time.
    A row with both counts 0 is padding, whatever its time, so that a batch keeps one shape.

    >>> data = LifeTest([2.5, 0.7, 4.0], removed=[0, 2, 1])
    >>> int(data.n), int(data.failures), data.times.tolist()
    (6, 3, [0.7, 2.5, 4.0])
    """

    times: Array
    removed: Array
    failed: Array

    def __init__(
        self, times: Numbers, removed: Numbers | None = None, failed: Numbers | None = None
    ) -> None:
        self._arrange(*_columns(times=times, removed=removed, failed=failed))

    def _arrange(self, times: AnyArray, removed: Tree, failed: Tree) -> None:
        xp: Any = np if isinstance(times, np.ndarray) else jnp
        removed = xp.zeros(times.shape, int) if removed is None else removed
        failed = xp.ones(times.shape, int) if failed is None else failed
        whole = _is_count(removed) & _is_count(failed)
        used = removed + failed > 0
        if xp is np:
            _require(_is_count(removed), "removed", removed, "a whole number of 0 or more")
            _require(_is_count(failed), "failed", failed, "a whole number of 0 or more")
            _require(~used | ((times > 0) & (times < np.inf)), "time", times, "positive and finite")
            if np.any((removed + failed).sum(-1) > _MOST_UNITS):
                raise ValueError(f"the counts add up to more than {_MOST_UNITS:,} units")
        else:  # a bad traced count becomes a bad time, which every verb reports
            times, failed = xp.where(whole, times, xp.nan), xp.where(whole, failed, 1)
        order = xp.argsort(xp.where(used, times, xp.inf), axis=-1, stable=True)
        times, removed, failed = (
            xp.take_along_axis(c, order, -1) for c in (times, removed, failed)
        )
        self._set(
            times=as_array(times),
            removed=as_array(removed, np.int32),
            failed=as_array(failed, np.int32),
        )

    @classmethod
    def from_events(cls, time: Numbers, event: Numbers, count: Numbers | None = None) -> Self:
        """Build from times, flags (1 for a failure, 0 for a censored unit) and optional counts."""
        times, flags, counts = _columns(time=time, event=event, count=count)
        counts = 1 if counts is None else counts
        if isinstance(times, np.ndarray):
            _require((flags == 0) | (flags == 1), "event", flags, "1 (failed) or 0 (censored)")
            _require(
                _is_count(np.asarray(counts)),
                "count",
                np.asarray(counts),
                "a whole number of 0 or more",
            )
        return cls(times, removed=(1 - flags) * counts, failed=flags * counts)

    @classmethod
    def from_scipy(cls, data: "CensoredData") -> Self:
        """Build from a ``scipy.stats.CensoredData`` with no left- or interval-censored values."""
        # CensoredData has no public accessor for its values.
        parts = vars(data)
        if len(parts["_left"]) or len(parts["_interval"]):
            raise ValueError("data has left- or interval-censored values; only right is supported")
        times = np.concatenate([parts["_uncensored"], parts["_right"]])
        return cls.from_events(times, np.arange(len(times)) < len(parts["_uncensored"]))

    def to_scipy(self) -> "CensoredData":
        """The same data as a ``scipy.stats.CensoredData``, with one value per unit."""
        from scipy.stats import CensoredData

        times = np.asarray(self.times)
        failures, right = (np.repeat(times, np.asarray(c)) for c in (self.failed, self.removed))
        return CensoredData(failures, right=right)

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
        return self._total(lambda times, failed, removed: times.max(-1))

    @property
    def time_on_test(self) -> Array:
        """The running time of all units together."""
        return self._total(lambda times, failed, removed: ((failed + removed) * times).sum(-1))

    def _total(self, over_rows: Callable[[Tree, Tree, Tree], Tree]) -> Array:
        """One concrete test is summed on the host, which compiles nothing. Padding is at time 0."""
        on_host = self.times.ndim == 1 and not is_traced(self)
        xp: Any = np if on_host else jnp
        times, failed, removed = map(xp.asarray, (self.times, self.failed, self.removed))
        total = over_rows(xp.where(failed + removed > 0, times, 0), failed, removed)
        return as_array(total, jax.dtypes.canonicalize_dtype(total.dtype)) if on_host else total

    def _title(self) -> str:
        failed, removed = (np.asarray(counts).sum(-1) for counts in (self.failed, self.removed))
        if failed.ndim:
            return f"{failed.size} life tests"
        return f"n = {failed + removed}: {failed} failures, {removed} withdrawn"

    def _rows(self) -> list[Row]:
        rows = rows_of(time=self.times, failed=self.failed, removed=self.removed)
        return [row for row in rows if row["failed"] or row["removed"]]

    def _facts(self) -> Row:
        return {"times": self.times, "removed": self.removed, "failed": self.failed}


def _columns(**columns: Numbers | None) -> list[Tree]:
    """Columns of one shape: NumPy arrays, or JAX arrays if any is traced. None stays None."""
    traced = is_traced(columns)
    arrays = {
        name: jnp.asarray(value, int if index and holds_counts(value) else float)
        if traced
        else as_numbers(name, value)
        for index, (name, value) in enumerate(columns.items())
        if value is not None or index == 0
    }
    first, times = next(iter(arrays.items()))
    if times.ndim == 0 or times.size == 0:
        raise ValueError(f"{first} must be a sequence with at least one entry")
    for name, array in arrays.items():
        if array.shape != times.shape:
            raise ValueError(
                f"{first} and {name} must have the same length, "
                f"got shapes {times.shape} and {array.shape}"
            )
    return [arrays.get(name) for name in columns]


def _is_count(values: AnyArray) -> AnyArray:
    return (values >= 0) & (values <= _MOST_UNITS) & (values.round() == values)


def _require(good: AnyArray, name: str, values: AnyArray, rule: str) -> None:
    if not good.all():
        index = tuple(np.argwhere(~good)[0])
        raise ValueError(
            f"{name} must be {rule}, but row {index[-1] + 1} (index {index[-1]}) "
            f"has {values[index]:g}"
        )


def check_data(data: object) -> None:
    """Require one test, as opposed to a batch or raw numbers."""
    if not isinstance(data, LifeTest):
        raise ValueError(f"data must be a LifeTest, got {type(data).__name__}: use LifeTest(times)")
    if data.times.ndim != 1:
        raise ValueError("data holds a batch of tests: map over it with jax.vmap")


def padded(data: LifeTest) -> LifeTest:
    """One test at one of a few lengths, so that tests of many lengths share compiled programs.

    Under a transformation it stays as it is, since the caller then compiles for its own shapes.
    """
    rows = len(data.times)
    extra = capacity(rows, _LEAST_ROWS, leaps=2) - rows
    if not extra or not is_outermost():
        return data
    times, removed, failed = (np.asarray(x) for x in (data.times, data.removed, data.failed))
    return replaced(
        data,
        times=as_array(np.pad(times, (0, extra), "edge"), times.dtype),
        removed=as_array(np.pad(removed, (0, extra)), np.int32),
        failed=as_array(np.pad(failed, (0, extra)), np.int32),
    )
