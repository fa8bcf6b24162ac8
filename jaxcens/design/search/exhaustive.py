"""The best and worst schemes by full enumeration, in bounded memory."""

import itertools
import math
from typing import NamedTuple

import jax
import numpy as np

from jaxcens.core.parallel import Stage, parallel_map
from jaxcens.core.reporting.progress import progress_bar
from jaxcens.design.search.scoring import SchemeScorer
from jaxcens.design.search.tiles import cover, run_tile

_HOST_CALL = 1e6  # the work of one call to a Python function
_MOST_SCHEMES = 10**15
QUICK_WORK = 3e10
MOST_WORK = 2e12  # for each device: about half an hour of one core


class Ranked(NamedTuple):
    """Schemes in rows, and their values."""

    schemes: np.ndarray
    values: np.ndarray

    def first(self, count: int, other: "Ranked") -> "Ranked":
        """The lowest of both sets. Earlier ones win ties."""
        schemes, values = (np.concatenate(pair) for pair in zip(self, other, strict=True))
        order = np.argsort(values, kind="stable")[:count]
        return Ranked(schemes[order], values[order])


def scheme_count(n: int, m: int) -> int:
    """The number of schemes."""
    return math.comb(n - 1, m - 1)


def work_of(scorer: SchemeScorer) -> float:
    """Roughly the nanoseconds that enumeration takes on one core."""
    count = scheme_count(scorer.n, scorer.m)
    if count > _MOST_SCHEMES:
        return math.inf
    return cover(scorer)[1] + bool(scorer.on_host) * count * _HOST_CALL


def too_many(n: int, m: int) -> ValueError:
    """The refusal of a search that would not finish."""
    count = scheme_count(n, m)
    size = f"{count:,}" if count < 10**60 else f"about 1e{math.log10(count):.0f}"
    return ValueError(
        f"n = {n} and m = {m} give {size} schemes, too many to enumerate: use method 'gradient'"
    )


def check_countable(n: int, m: int) -> None:
    """Refuse a hopeless search before any table is built."""
    if scheme_count(n, m) > MOST_WORK * jax.device_count() / 4:
        raise too_many(n, m)


def enumerate_schemes(
    scorer: SchemeScorer, top: int, show: bool | None
) -> tuple[Ranked, Ranked, int]:
    """The ``top`` best, the worst (with its value negated), and the count of feasible schemes."""
    n, m = scorer.n, scorer.m
    if work_of(scorer) > MOST_WORK * jax.device_count():
        raise too_many(n, m)
    best = Ranked(np.zeros((top, m), int), np.full(top, np.inf))
    worst = Ranked(best.schemes[:1], best.values[:1])
    empty, nothing = best, worst

    def digest(
        task: np.ndarray, result: tuple[np.ndarray, ...]
    ) -> tuple[Ranked, Ranked, np.ndarray]:
        grid, heads, tails = result
        values = grid.ravel()

        def schemes(index: np.ndarray) -> np.ndarray:
            columns, rows = np.divmod(index, grid.shape[1])
            return np.concatenate([heads[:, rows], tails[:, columns]]).T.astype(int)

        if scorer.on_host:
            values, index = values.copy(), np.flatnonzero(values == 0)
            values[index] = scorer.on_the_host(schemes(index))
        feasible = values < np.inf
        # The running records only spare work here: whatever they screen out could not have won.
        good = np.flatnonzero(values < best.values[-1])
        good = good[np.argsort(values[good], kind="stable")[:top]]
        bad = np.flatnonzero(feasible & (values > -worst.values[0]))
        bad = bad[np.argsort(-values[bad], kind="stable")[:1]]
        size = np.minimum(grid.shape, (task[4] - task[3], task[2] - task[1])).prod()
        return (
            Ranked(schemes(good), values[good]).first(top, empty),
            Ranked(schemes(bad), -values[bad]).first(1, nothing),
            np.array([size, np.count_nonzero(feasible)]),
        )

    counts = np.zeros(2, np.int64)
    with progress_bar("schemes", scheme_count(n, m), show) as report:
        streams = (
            parallel_map([Stage(run_tile, x)], x.tasks(groups), digest)
            for x, groups in cover(scorer)[0]
        )
        for good, bad, seen in itertools.chain.from_iterable(streams):
            best, worst, counts = best.first(top, good), worst.first(1, bad), counts + seen
            report(int(counts[0]))
    return best, worst, int(counts[1])
