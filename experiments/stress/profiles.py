"""Profile intervals by brute force: a grid over the shapes, and bisection in the last parameter."""

from collections.abc import Callable, Sequence

import numpy as np

from experiments.stress.families import A, Family, Parameters, Sample

Measure = Callable[[Parameters], A]
_CLOCKS = np.linspace(-22, 4, 14)


def _slices(family: Family, sample: Sample, chart: Parameters, cut: float) -> tuple[A, list[A]]:
    """At points of the chart: the best log-likelihood, and where on each side it meets the cut."""
    outer, shape = (
        family.chart(chart, sample.middle),
        np.broadcast_shapes((1,), *map(np.shape, chart)),
    )

    def at(y: A) -> list[A]:
        return [*outer, family.last(outer, y + np.zeros(shape), sample.middle)]

    def height(y: A) -> A:
        return sample.log_likelihood(family, at(y))

    best = _CLOCKS[height(_CLOCKS.reshape(-1, *[1] * len(shape))).argmax(0)]
    low, high = best - 2, best + 2
    for _ in range(20):  # the sign of the slope, from two close points
        middle, gap = (low + high) / 2, (high - low) / 50
        left, right = height(np.stack([middle - gap, middle + gap]))
        rises = np.where(left == right, middle < best, right > left)
        low, high = np.where(rises, middle - gap, low), np.where(rises, high, middle + gap)
    heights = height(np.stack([low, high]))
    inner = np.where(heights[0] > heights[1], low, high)
    inner, beyond = np.stack([inner, inner]), np.stack([inner - 24, inner + 8])
    for _ in range(22):
        middle = (inner + beyond) / 2
        is_above = height(middle) > cut
        inner, beyond = np.where(is_above, middle, inner), np.where(is_above, beyond, middle)
    return heights.max(0), at(inner)


def _scores(
    family: Family, sample: Sample, chart: Parameters, cut: float, measures: Sequence[Measure]
) -> A:
    """On a new first axis: how low and how high each measure gets, then the log-likelihood.

    Below the cut every score is the log-likelihood, far down, so that a search climbs toward it.
    """
    top, ends = _slices(family, sample, chart, cut)
    values = [way * (f(ends) + np.zeros_like(ends[-1])) for f in measures for way in (-1, 1)]
    rows = [np.where(top > cut, np.fmax(*x).clip(-1e6, 1e6), top - 1e7) for x in values]
    return np.nan_to_num(np.array([*rows, top]), nan=-np.inf, neginf=-np.inf)


def _evenly(ends: A, count: int) -> A:
    return np.linspace(ends[0], ends[1], count)


def _summits(score: Callable[[A], A], nodes: A, values: A, rounds: int) -> tuple[A, A]:
    """Refine each task's best node on the last axis, by ever finer grids around it."""
    step, moves = nodes[..., 1:2] - nodes[..., :1], np.linspace(-1, 1, 7)
    low, high = nodes[..., :1], nodes[..., -1:]
    for _ in range(rounds):
        best = np.take_along_axis(nodes + np.zeros(values.shape), values.argmax(-1)[..., None], -1)
        nodes, step = (best + step * moves).clip(low, high), step / 3
        values = score(nodes)
    return np.take_along_axis(nodes, values.argmax(-1)[..., None], -1)[..., 0], values.max(-1)


def extremes(
    family: Family, sample: Sample, cut: float, measures: Sequence[Measure], fine: bool = False
) -> tuple[A, A]:
    """How low and how high each measure gets above the cut, then the highest log-likelihood.

    The shape that can run off has a line of its own. The second result is the same as the first,
    but short of the far end of that line if the extreme lay there. ``fine`` takes a denser grid.
    """
    roles, count = list(family.roles.values())[:-1], 2 * len(measures) + 1
    if not roles:
        return (_scores(family, sample, [], cut, measures)[:, 0],) * 2
    main = roles.index("shape") if "shape" in roles else 0

    def scores(*coordinates: A) -> A:
        """All the tasks at shared points, or each at its own along the first axis."""
        chart = coordinates[::-1] if main else coordinates
        every = _scores(family, sample, np.broadcast_arrays(*chart), cut, measures)
        return every[:, 0] if every.shape[1] == 1 else every[np.arange(count), np.arange(count)]

    def along(line: A) -> A:
        """The scores at points of the line, each at its best value of the other coordinate."""
        if len(roles) == 1:
            return scores(line)

        def tops(other: A) -> A:
            chart = np.broadcast_arrays(line[..., None], other)
            return _slices(family, sample, chart[::-1] if main else chart, cut)[0]

        # First the peak of the likelihood, then a grid over the slice around it.
        nodes = _evenly(family.box[1 - main], 14)
        peak = _summits(tops, nodes, tops(nodes), 4 if fine else 2)[0][..., None]
        nodes = peak + np.linspace(-1, 1, 41 if fine else 15) * 3.5 / sample.failed.sum() ** 0.5
        rounds = 6 if fine else 0 if len(line) == 1 < count else 3
        return _summits(
            lambda x: scores(line[..., None], x), nodes, scores(line[..., None], nodes), rounds
        )[1]

    line = _evenly(family.box[main], 500 if len(roles) == 1 else 81 if fine else 41)[None]
    place, found = _summits(along, line, along(line), 7 if len(roles) == 1 else 5 if fine else 2)
    is_endless = abs(np.sinh(family.box[main])) > 17 if "shape" in roles else family.box[0] < -20
    at_end = (abs(place[:, None] - family.box[main]) < 0.3) & is_endless
    inward = np.where(at_end, -np.sign(family.box[main]), 0).sum(1)
    nearer = along((place + inward * (0.35 if "shape" in roles else 6))[:, None])[:, 0]
    return found, np.where(inward == 0, found, nearer)
