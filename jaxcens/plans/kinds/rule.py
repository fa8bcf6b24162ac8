"""A plan that looks up how many units to keep, by the failure, its time and the units running."""

import itertools
import sys
from collections.abc import Iterator

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcens.core import fields
from jaxcens.core.checks import as_numbers, is_traced
from jaxcens.core.reporting.report import Row, Table
from jaxcens.core.types import AnyArray, Numbers
from jaxcens.plans.base import Plan


class _Instructions(Table):
    """A table that is of no use unless it is whole."""

    def _cells(self, most: int = sys.maxsize) -> list[list[str]]:
        return super()._cells(most)


class Rule(Plan):
    """A plan that looks up how many units to keep, by the failure, its time and the units running.

    ``optimal_rule`` gives one, and it prints as its ``table``. A spare unit is one that the later
    failures do not need.

    Args:
        n: the units put on test.
        times: times in order, which cut the test into periods. Each period includes its end.
        kept: ``kept[i, s, k]`` is how many of s spare units stay on test, at a failure in period k
            with i failures before it.

    Raises:
        ValueError: unless ``kept`` has the shape (m - 1, n - m + 1, len(times) + 1), and whole
            entries from 0 to s.

    >>> print(Rule(4, [0.5], [[[0, 0], [1, 1], [0, 2]]]))
    A rule for 4 units
    failure  running  after  until  keep
    1        3        0      0.5    1
    In any other case, keep all. Stop at failure 2.
    """

    times: AnyArray = fields.signed_times()
    kept: AnyArray = fields.counts()

    deterministic = True

    def __init__(self, n: int, times: Numbers, kept: Numbers) -> None:
        cuts, table = as_numbers("times", times), as_numbers("kept", kept)
        if cuts.ndim != 1 or np.any(cuts[1:] < cuts[:-1]):
            raise ValueError(f"times must be a sequence in order, got {times!s}")
        if table.ndim != 3 or table.shape[1:] != (n - len(table), len(cuts) + 1):
            raise ValueError("kept must have the shape (m - 1, n - m + 1, len(times) + 1)")
        if np.any((table % 1 != 0) | (table < 0) | (table > np.arange(table.shape[1])[:, None])):
            raise ValueError("kept[i, s, k] must be a whole number from 0 to s")
        self._set(n=n, m=len(table) + 1, times=cuts, kept=table.astype(np.int32))
        self.__post_init__()

    def withdraw(self, i: Array, time: Array, spare: Array, key: Array) -> Array:
        if self.m == 1:
            return spare
        period = jnp.searchsorted(jnp.asarray(self.times), time, method="scan_unrolled")
        return spare - jnp.asarray(self.kept)[i, jnp.asarray(spare, int), period]

    def tunable_fields(self) -> list[str]:
        return []

    def with_padding(self, n: int, m: int) -> None:
        return None

    def cases(self) -> Iterator[tuple[int, np.ndarray, np.ndarray]]:
        """Each failure but the last: the numbers that can be running, and for each what to keep."""
        kept = np.asarray(self.kept, int)
        spare, periods = np.arange(kept.shape[1]), np.arange(kept.shape[2])
        earliest = np.where(spare == spare[-1], 0, len(periods))
        for i, table in enumerate(kept):
            can_be, needed = earliest[:, None] <= periods, self.m - i - 1
            yield i + 1, spare[can_be[:, -1]] + needed, table[can_be[:, -1]] + needed
            earliest = np.full_like(spare, len(periods))
            np.minimum.at(earliest, table[can_be], np.nonzero(can_be)[1])

    def table(self) -> Table:
        """At this failure, with this many still running, between these times, keep this many."""
        start = -np.inf if np.any(np.asarray(self.times) < 0) else 0
        edges, rows = np.concatenate([[start], self.times, [np.inf]]), list[Row]()
        for failure, running, table in self.cases():
            places: dict[tuple[float, float, int], list[int]] = {}
            for place, keeps in enumerate(table[:, edges[1:] > edges[:-1]]):
                starts = np.flatnonzero(np.diff(keeps, prepend=-1))
                spans = itertools.pairwise([*np.unique(edges)[starts].tolist(), np.inf])
                for span, keep in zip(spans, keeps[starts].tolist(), strict=True):
                    if keep < running[place]:
                        places.setdefault((*span, keep), []).append(place)
            for (after, until, keep), own in sorted(places.items()):
                for run in np.split(running[own], np.flatnonzero(np.diff(own) > 1) + 1):
                    units = " to ".join(map(str, np.unique(run[[0, -1]])))
                    case: Row = {"failure": failure, "running": units}
                    rows.append(case | {"after": after, "until": until, "keep": keep})
        note = f"{'In any other case, keep' if rows else 'Keep'} all. Stop at failure {self.m}."
        return _Instructions(f"A rule for {self.n} units", rows, [note], {"rows": rows})

    def __repr__(self) -> str:
        return f"Rule(n={self.n}, m={self.m})"

    def __str__(self) -> str:
        return repr(self) if is_traced(self) else self.table().summary()

    def __format__(self, _: str) -> str:
        """Within a sentence, it is named and not laid out."""
        return repr(self)
