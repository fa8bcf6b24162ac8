"""The nonparametric maximum likelihood estimate, for any mix of censoring and late entry.

It is worked in the jumps of the cumulative hazard, where the log-likelihood is concave even with
late entry: a unit pays for each jump that it is known to have outlived.

Reference: Turnbull (1976), Journal of the Royal Statistical Society B 38, 290-295.
"""

import numpy as np
from numpy.typing import ArrayLike

from jaxcens.core.checks import check_probability
from jaxcens.core.pytree import Pytree
from jaxcens.core.reporting.report import Row, format_cell, rows_of
from jaxcens.data.lifetest import LifeTest, check_data
from jaxcens.data.requirements import require_no_cutoffs
from jaxcens.nonparametric.kaplan_meier import StepCurve, log_log_band, warn_of_gaps
from jaxcens.numerics.search.npmle import Spans, maximize

_MOST_SOLVED = 1000


class Turnbull(StepCurve, Pytree):
    """The ``mass`` in each interval (``since``, ``times``], and the ``survival`` after it.

    That has a ``stderr``, and a pointwise band from ``lower`` to ``upper``. The data do not say
    where in an interval its mass lies. Calling the estimate puts the mass at the upper end, and
    ``bounds`` gives the range.
    """

    since: np.ndarray
    times: np.ndarray
    mass: np.ndarray
    survival: np.ndarray
    log_likelihood: float
    stderr: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    level: float

    def bounds(self, t: ArrayLike) -> tuple[np.ndarray, np.ndarray]:
        """The least and the greatest survival at t, which differ only inside an interval."""
        least = np.append(1, self.survival)[np.searchsorted(self.since, np.asarray(t))]
        return np.minimum(least, self(t)), self(t)

    def _title(self) -> str:
        return (
            f"Turnbull's estimate of survival, with a pointwise {100 * self.level:g}% log-log band"
        )

    def _notes(self) -> list[str]:
        return [f"log-likelihood {format_cell(self.log_likelihood)}"]

    def _rows(self) -> list[Row]:
        figures = {x: getattr(self, x) for x in ("mass", "survival", "stderr", "lower", "upper")}
        return rows_of(since=self.since, time=self.times, **figures)


def _covering(first: np.ndarray, stop: np.ndarray, counts: np.ndarray, size: int) -> np.ndarray:
    """For each cell, the sum of the counts whose run of cells has it."""
    return np.cumsum(np.bincount(first, counts, size + 1) - np.bincount(stop, counts, size + 1))[
        :-1
    ]


def turnbull(data: LifeTest, level: float = 0.95) -> Turnbull:
    """Turnbull's nonparametric maximum likelihood estimate of survival, for any mix of censoring.

    With exact failure times it is Kaplan-Meier's. With late entry, survival is given the earliest
    entry. The errors come from the observed information for the masses that are not 0, and for
    exact times are Greenwood's. They suit units that share a few inspection times. If each unit has
    its own, the band is too narrow.

    Args:
        data: one test.
        level: the confidence of the pointwise log-log band, which is NaN once the curve reaches 0.

    Returns:
        A curve with the ``mass`` in each interval (``since``, ``times``], and the ``survival``
        after it, with its ``stderr``, ``lower`` and ``upper``. Call it for the survival at a time.

    Raises:
        ValueError: for right truncation.

    >>> import jaxcens as jc
    >>> print(f"{1 - jc.turnbull(jc.datasets.plasma_myeloma())(20.5):.6f}")
    0.566108
    """
    check_data(data)
    check_probability("level", level)
    require_no_cutoffs(data, "turnbull")
    used = np.asarray(data.failed) + np.asarray(data.removed) > 0
    times, failed, removed = (
        np.asarray(x, float)[used] for x in (data.times, data.failed, data.removed)
    )
    since = times if data.since is None else np.asarray(data.since, float)[used]
    entry = np.full(len(used), data.axis.origin) if data.entry is None else data.entry
    entry = np.asarray(entry, float)[used]
    if data.entry is not None:
        warn_of_gaps(data)
    # Cell 2k is the point at age k, and cell 2k + 1 is the open stretch from there to the next.
    ages, ranks = np.unique([entry, since, times], return_inverse=True)
    entered, first, stop = 2 * ranks.reshape(3, -1) + 1
    first, size = first - (first == stop), 2 * len(ages) - 1
    outlived = _covering(np.minimum(entered, first), first, failed, size)
    outlived += _covering(entered, stop, removed, size)
    first, stop, failed = first[failed > 0], stop[failed > 0], failed[failed > 0]

    # Between a start and the next stop of any failure's interval, only the cheapest cell can serve.
    is_cut = np.isin(np.arange(size), np.r_[first, stop]) | (np.diff(outlived, prepend=-1) != 0)
    starts = np.flatnonzero(is_cut)
    stops, costs = np.append(starts[1:], size), outlived[starts]
    is_open = np.isin(starts, first) | (np.diff(costs, prepend=np.inf) < 0)
    is_closed = np.isin(stops, stop) | (np.diff(costs, append=np.inf) > 0)
    kept = is_open & is_closed & (_covering(first, stop, failed, size)[starts] > 0)
    starts, stops, costs = starts[kept], stops[kept], costs[kept]

    first, stop = np.searchsorted(starts, [first, stop])
    jumps, log_likelihood = _jumps(first, stop, failed, costs)
    survival = np.exp(-np.cumsum(jumps))
    mass = np.append(1, survival[:-1]) * -np.expm1(-jumps)
    lower, upper = ages[starts[mass > 0] // 2], ages[stops[mass > 0] // 2]
    spread, survival = np.sqrt(_variances(first, stop, failed, jumps))[mass > 0], survival[mass > 0]
    with np.errstate(invalid="ignore"):
        errors = survival * spread, *log_log_band(survival, spread, level)
    return Turnbull(lower, upper, mass[mass > 0], survival, log_likelihood, *errors, level)


def _variances(
    first: np.ndarray, stop: np.ndarray, failed: np.ndarray, jumps: np.ndarray
) -> np.ndarray:
    """The variance of the cumulative hazard after each cell, which is inf once that is.

    A failure informs on the difference of the cumulative hazards at its interval's two ends. So the
    information is the sparse matrix of a network, with a link for each interval. In a long table
    the variances are solved for at some cells, and interpolated between those.
    """
    from scipy.sparse import coo_array
    from scipy.sparse.linalg import splu

    is_finite = np.isfinite(np.cumsum(jumps))
    places = np.append(0, np.cumsum((jumps > 0) & is_finite))
    totals, size = np.append(0, np.cumsum(np.where(is_finite, jumps, 0))), places[-1]
    is_link = np.append(True, is_finite)[stop]
    a, b, rises = (
        places[first[is_link]],
        places[stop[is_link]],
        (totals[stop] - totals[first])[is_link],
    )
    links = failed[is_link] / np.expm1(rises) / -np.expm1(-rises)
    if np.all(b - a == 1):
        variances = np.cumsum(1 / np.bincount(a, links, size))
    else:
        entries = np.r_[links, links, -links, -links], (np.r_[a, b, a, b], np.r_[a, b, b, a])
        solver = splu(coo_array(entries, (size + 1, size + 1)).tocsc()[1:, 1:])
        some = np.unique(np.linspace(0, size - 1, _MOST_SOLVED).round().astype(int))
        solved = [solver.solve(np.eye(1, size, i)[0])[i] for i in some]
        variances = np.interp(np.arange(size), some, solved)
    return np.where(is_finite, np.append(0, variances)[places[1:]], np.inf)


def _jumps(
    first: np.ndarray, stop: np.ndarray, failed: np.ndarray, costs: np.ndarray
) -> tuple[np.ndarray, float]:
    """A cell that no unit outlives has an infinite jump, which settles every failure across it."""
    is_finite = costs > 0
    places = np.append(0, np.cumsum(is_finite))
    is_open = places[stop] - places[first] == stop - first
    jumps = np.where(is_finite, 0, np.inf)
    if not is_open.any():
        return jumps, 0.0
    spans = Spans(places[first[is_open]], places[stop[is_open]], failed[is_open], costs[is_finite])
    jumps[is_finite] = maximize(spans)
    return jumps, spans.value(jumps[is_finite])
