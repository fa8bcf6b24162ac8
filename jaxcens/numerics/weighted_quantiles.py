"""The distributions of quantities over weighted points: quantiles, and what follows from them.

Counting the points below a value is good to two or three digits, since a count moves in steps. But
a quantile is a smooth function of the normal score z of its chance, and the steps are not. So the
counted quantiles are averaged over a window in z, by a kernel that leaves polynomials of degree
five as they are. The window narrows as points are added.
"""

import functools
import math
from collections.abc import Callable, Sequence
from typing import NamedTuple, Self

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcens.core.backend import fusion_barrier
from jaxcens.core.loops import scan
from jaxcens.numerics.elementary import log, polynomial
from jaxcens.numerics.logspace import epsilon

Risk = Callable[[Array, Array, Array], Array]
"""The expected loss of each of some estimates, given values and their masses; a row a quantity."""

_MOST_SCORE = 6.5  # in size; the chance beyond is 4e-11
_BINS_PER_SCORE = 8
_MARGIN = 1.0  # of the bins past the pilot's points: far out, a factor of e
# The steps of the search for a shortest interval. Three of each must span the error of the last.
_SLIDES = 3.0, 1.4, 0.4, 0.05, 0.003


@functools.cache
def _kernel() -> list[float]:
    """The kernel's integral from 0 to t is t times a polynomial in t ** 2, with these terms."""
    t = np.polynomial.Polynomial([0, 1])
    parts = [(1 - t**2) ** 4 * t ** (2 * k) for k in range(3)]
    moments = [[2 * (part * t ** (2 * k)).integ()(1) for part in parts] for k in range(3)]
    pairs = zip(np.linalg.solve(moments, [1, 0, 0]), parts, strict=True)
    return sum((a * part for a, part in pairs), 0 * t).integ().coef[1::2].tolist()


def least_window(bins: int) -> float:
    """The narrowest window in z that so many bins can serve."""
    return 6 * 2 * _MOST_SCORE / (bins // _BINS_PER_SCORE)


def _scores(chances: Array) -> Array:
    """Normal scores to about 1%. Any smooth map like it would serve, and this one is cheap."""
    logits = fusion_barrier(log(chances / (1 - chances))).clip(-99, 99)
    return logits * lax.rsqrt(jnp.sqrt(6.5 + 0.4 * logits**2))


def _cumulative(masses: Array) -> Array:
    """Running sums along rows of a square number of masses, by two small matrix products."""
    side = math.isqrt(masses.shape[-1])
    upper = np.triu(np.ones((side, side)))
    within = masses.reshape(-1, side, side) @ upper
    before = within[..., -1] @ (upper - np.eye(side))
    return (within + before[..., None]).reshape(masses.shape)


def _shared(masses: Array, places: Array, weights: Array | float) -> Array:
    """Add weights to a row of nodes for each quantity, sharing each between the two beside it."""
    last = masses.shape[-1] - 1
    places = fusion_barrier(places.clip(0, last))
    low = places.astype(jnp.int32).clip(0, last - 1)
    index = (low + (last + 1) * np.arange(len(low), dtype=np.int32)[:, None]).reshape(-1, 1)
    shares = (weights * jnp.stack([1 + low - places, places - low])).reshape(2, -1).T
    pairs = lax.ScatterDimensionNumbers((1,), (), (0,))
    added = lax.scatter_add(masses.ravel(), index, shares, pairs, mode="promise_in_bounds")
    return added.reshape(masses.shape)


class Bins(NamedTuple):
    """Nodes for each quantity, at even steps in an *angle*: asinh((y - center) / spread).

    Here y is the quantity on its unbounded scale. Every array is a column, with a row for each.
    """

    unlink: Callable[[Array], Array]  # from y back to the quantity
    center: Array
    spread: Array
    first: Array  # the angle of the first node
    length: Array  # from there to the last

    @classmethod
    def around(
        cls, unlink: Callable[[Array], Array], y: Array, weights: Array, counts: Array
    ) -> Self:
        """Bins about the first of some points, which reach past every one that ``counts``."""
        center = jnp.nan_to_num(y[:, :1], posinf=0, neginf=0)
        gaps = fusion_barrier(jnp.where(jnp.isfinite(y), y - center, 0))
        weights = jnp.where(gaps != 0, weights, 0)
        logs = jnp.stack([weights * jnp.log(jnp.where(gaps != 0, abs(gaps), 1)), weights]).sum(-1)
        # A geometric mean is not swayed by a long tail. For a normal, this is about 2 sigma.
        spread = jnp.nan_to_num(4 * jnp.exp(logs[0] / logs[1]))[:, None]
        spread = jnp.maximum(spread, 10 * epsilon() * abs(center) + jnp.finfo(float).tiny)
        reach = jnp.where(counts, jnp.stack([-gaps, gaps]), 0).max(-1, keepdims=True)
        below, above = jnp.log(1 + 2 * reach / spread) + _MARGIN
        return cls(unlink, center, spread, -below, below + above)

    def angles(self, y: Array) -> Array:
        """Those of some values on the unbounded scales."""
        x = fusion_barrier((y - self.center) / self.spread)
        return jnp.sign(x) * log(abs(x) + jnp.sqrt(1 + x**2))

    def values(self, angles: Array) -> Array:
        """The quantities themselves at some angles."""
        grown = fusion_barrier(jnp.exp(angles))
        return self.unlink(self.center + self.spread * (grown - 1 / grown) / 2)


class Histograms(NamedTuple):
    """The masses at the nodes of some ``Bins``, and the extreme angles that have any."""

    masses: Array
    extremes: Array  # minus the least, and the greatest

    @classmethod
    def empty(cls, quantities: int, nodes: int) -> Self:
        """Histograms with no mass."""
        return cls(jnp.zeros((quantities, nodes)), jnp.full((2, quantities, 1), -jnp.inf))

    def added(self, bins: Bins, y: Array, weights: Array) -> Self:
        """With more points. Half of one that has no value goes to each end, where it is noticed."""
        angles = bins.angles(y)
        ends = jnp.where(np.arange(y.shape[-1]) % 2, jnp.inf, -jnp.inf)
        angles = fusion_barrier(jnp.where(jnp.isnan(angles), ends, angles))
        places = (angles - bins.first) / bins.length * (self.masses.shape[-1] - 1)
        held = jnp.where(weights > 0, jnp.stack([-angles, angles]), -jnp.inf).max(-1, keepdims=True)
        return type(self)(_shared(self.masses, places, weights), jnp.maximum(self.extremes, held))


class Distributions:
    """The distribution of each quantity, smoothed over a ``window`` to either side in z."""

    def __init__(self, bins: Bins, histograms: Histograms, total: Array, window: Array) -> None:
        self.bins, self.extremes, self.window = bins, histograms.extremes, window
        self.masses = histograms.masses / total
        rows, nodes = self.masses.shape
        self.scores = np.linspace(-_MOST_SCORE, _MOST_SCORE, nodes // _BINS_PER_SCORE)
        # The quantile function rises by one bin at each of these scores, but for the last.
        chances = (_cumulative(histograms.masses) / total).clip(0, 1)
        scores = jnp.where(np.arange(nodes) < nodes - 1, _scores(chances), jnp.inf)
        places = jnp.nan_to_num(scores / _MOST_SCORE + 1) / 2 * (len(self.scores) - 1)
        rises = _shared(jnp.zeros((rows, len(self.scores))), places, 1.0)
        flows = jnp.pad(jnp.diff(rises[:, 1:-1]), ((0, 0), (2, 2)))  # which undo the sharing's blur
        self.rises = fusion_barrier((rises - jnp.diff(flows) / 12) * bins.length / (nodes - 1))

    def _angles_at(self, chances: Array) -> Array:
        """The quantiles at some chances, whose axes are [quantity, chance]."""
        z = fusion_barrier(_scores(chances))
        t = ((z[..., None] - self.scores) * (1 / self.window)).clip(-1, 1)
        passed = fusion_barrier(0.5 + t * polynomial(_kernel(), t**2))
        angles = self.bins.first + jnp.einsum("qcs,qs->qc", passed, self.rises)
        return angles.clip(-self.extremes[0], self.extremes[1])

    def _shortest(self, level: Array) -> Array:
        """The chances at the ends of the shortest interval: the HPD one, if there is one mode."""

        def tails(slides: Array) -> Array:
            low = (1 - level) / (1 + jnp.exp(-slides))
            return jnp.concatenate([low, low + level], -1)

        def widths(slides: Array) -> Array:
            lower, upper = jnp.split(self.bins.values(self._angles_at(tails(slides))), 2, -1)
            return upper - lower

        steps = np.maximum(_SLIDES[: None if len(self.scores) > 128 else -1], 3 * epsilon() ** 0.25)
        return tails(_least(widths, jnp.zeros_like(self.bins.first), steps, 3)[0])

    def _decision(self, risk: Risk) -> tuple[Array, Array]:
        """The angle of the estimate with the least expected loss, and that least."""
        bins, count = self.bins, self.masses.shape[-1]
        nodes = bins.values(bins.first + bins.length * np.linspace(0, 1, count))

        def risks(angles: Array) -> Array:
            return risk(bins.values(angles), nodes, self.masses)

        steps = np.maximum(0.5 / 6 ** np.arange(7), epsilon() ** 0.4)
        angles, least = _least(risks, jnp.zeros_like(bins.first), steps, 8)
        is_least = least < risks(angles + np.array([-0.4, 0.4])).min(-1, keepdims=True)
        return jnp.where(is_least, angles, jnp.nan), least[:, 0]

    def _is_placed(self, chances: Array, least: np.ndarray) -> Array:
        """Whether the mass past the bins is too little to move the quantiles at some chances."""
        tails = jnp.maximum(jnp.stack([chances, 1 - chances]), least)
        is_held = self.masses.T[np.array([0, -1]), :, None] <= tails / 100
        return is_held.all(0) & (tails.min(0) > max(1e-8, 100 * epsilon()))

    def _read(self, angles: Array, slopes: Array) -> tuple[Array, Array]:
        """The values at some angles, and the units in which their errors are measured.

        A unit is about the width of a 95% interval. Where that spans powers of ten, it is less:
        a few times the value, or else the ``slopes``, which are in proportion to a chance.
        """
        bins, nodes = self.bins, self.masses.shape[-1] - 1
        values, moved = bins.values(fusion_barrier(angles) + np.array([0, 1e-3])[:, None, None])
        rates = 1e3 * abs(moved - values)
        units = jnp.maximum(3 * abs(values), slopes * rates).clip(max=1.5 * rates)
        # Where much of a tail is in one wide bin, a quantile can be anywhere in that.
        places = jnp.nan_to_num((angles - bins.first) / bins.length * nodes + 0.5).astype(jnp.int32)
        is_crowded = jnp.take_along_axis(self.masses, places, 1, mode="clip") > 0.01
        is_wide = rates * bins.length / nodes > 0.02 * abs(values) + jnp.finfo(float).tiny ** 0.7
        return jnp.where(is_crowded & is_wide, jnp.nan, values), units

    def figures(
        self, given: Array | None, level: Array | None, risks: Sequence[Risk]
    ) -> tuple[Array, Array, list[Array]]:
        """[quantity, figure]: quantiles, the shortest interval's ends and the best estimates.

        With them come the units of their errors, and the least of each risk. A figure that the bins
        cannot place is NaN.
        """
        count = 0 if given is None else len(given)
        chances = jnp.zeros((len(self.masses), count)) + (0 if given is None else given)
        if level is not None:
            chances = jnp.append(chances, self._shortest(level), 1)
        is_end = np.isin(np.arange(chances.shape[1] + len(risks)), range(count, chances.shape[1]))
        nudged = chances + 0.2 * chances * (1 - chances)
        angles, further = jnp.split(self._angles_at(jnp.append(chances, nudged, 1)), 2, 1)
        is_placed = self._is_placed(chances, 5e-4 * is_end[: chances.shape[1]])
        decisions = [self._decision(risk) for risk in risks]
        values, units = self._read(
            jnp.concatenate([jnp.where(is_placed, angles, jnp.nan), *(x[0] for x in decisions)], 1),
            jnp.pad(25 * abs(further - angles), ((0, 0), (0, len(risks))), constant_values=1),
        )
        if level is not None:  # beside a pole, an end can move by powers of ten to no effect
            width = values[:, count + 1, None] - values[:, count, None]
            units = jnp.where(is_end, jnp.maximum(units, width / 2), units)
        return values, units, [x[1] for x in decisions]


def _least(
    f: Callable[[Array], Array], start: Array, steps: np.ndarray, each_side: int
) -> tuple[Array, Array]:
    """Where each row of ``f`` is least, and its value: by grids of ever smaller steps."""
    offsets = np.arange(-each_side, each_side + 1)

    def narrow(center: Array, step: Array) -> tuple[Array, Array]:
        values = fusion_barrier(jnp.nan_to_num(f(center + step * offsets), nan=jnp.inf))
        best = values.argmin(-1, keepdims=True)
        near = jnp.take_along_axis(values, best + np.arange(-1, 2), -1, mode="clip")
        before, least, after = jnp.split(near, 3, -1)
        vertex = jnp.nan_to_num((before - after) / (before + after - 2 * least) / 2).clip(-0.5, 0.5)
        vertex = jnp.where(abs(best - each_side) < each_side, vertex, 0)
        return center + step * (best - each_side + vertex), least

    center, least = scan(narrow, start, jnp.asarray(steps, float))
    return center, least[-1]
