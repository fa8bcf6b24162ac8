"""Extremes over a likelihood region by differential evolution, which takes no derivative.

Reference: Storn and Price (1997), Journal of Global Optimization 11, 341-359.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

A = np.ndarray
Function = Callable[[A], A]
BOX = 28.0  # no coordinate goes further from 0


class Extremes(NamedTuple):
    """For each task: the greatest value that was seen inside the region, and where."""

    values: A
    points: A


def _trials(points: A, scores: A, rng: np.random.Generator) -> A:
    """For each member: a move toward one of its island's best, plus a difference and some noise."""
    size, shape = points.shape[-2], (*points.shape[:-1], 1)

    def members(index: A) -> A:
        return np.take_along_axis(points, index, -2)

    ranked = np.argsort(-scores, -1)[..., None]
    leaders = members(np.take_along_axis(ranked, rng.integers(size // 4, size=shape), -2))
    first, second = (members(rng.integers(size, size=shape)) for _ in range(2))
    noise = rng.normal(size=points.shape) * 10 ** rng.uniform(-9, 0.5, shape)
    moves = rng.uniform(0.3, 1.1, shape) * (leaders - points) + rng.uniform(0.3, 1.2, shape) * (
        first - second
    )
    return (points + moves + noise).clip(-BOX, BOX)


def _stays_inside(slack: Function, start: A, end: A) -> A:
    """Whether the line between two points of the region seems to stay in it."""
    return np.all([slack(start + share * (end - start)) > 0 for share in (0.2, 0.5, 0.8)], 0)


def evolve(
    measure: Function,
    slack: Function,
    points: A,
    generations: int,
    rng: np.random.Generator,
    is_connected: bool = False,
) -> Extremes:
    """Maximise ``measure`` where ``slack`` is positive. Axes: task, island, member, coordinate.

    Leaving the region costs a price. On every other island it starts low, so that the members come
    to the region from beyond and find arms that its middle does not lead to. If ``is_connected``,
    the members start inside, and move only along lines that stay there.
    """
    values, room = measure(points), slack(points)
    tasks, is_lenient = np.arange(len(points)), (np.arange(points.shape[1]) % 2 == 1)[:, None]
    best = Extremes(np.full(len(points), -np.inf), points[:, 0, 0])
    origin = np.median(values[:, 0], -1)[:, None, None]

    def scores(values: A, room: A, price: A) -> A:
        gain = (
            np.arcsinh(values - origin) + price * room.clip(max=0) - 20 * (price > 20) * (room < 0)
        )
        return np.nan_to_num(gain, nan=-np.inf)

    for generation in range(generations):
        price = np.where(is_lenient, 0.3 * 1e4 ** (generation / generations), 100)
        now = scores(values, room, price)
        trials = _trials(points, now, rng)
        new_values, new_room = measure(trials), np.zeros_like(room)
        is_better = scores(new_values, new_room, price) >= now  # or it would be, at no price
        new_room[is_better] = slack(trials[is_better])
        is_better &= scores(new_values, new_room, price) >= now
        if is_connected:
            is_better &= new_room > 0
            is_better[is_better] = _stays_inside(slack, points[is_better], trials[is_better])
        points = np.where(is_better[..., None], trials, points)
        values, room = np.where(is_better, new_values, values), np.where(is_better, new_room, room)
        inside = np.where((room > 0) & ~np.isnan(values), values, -np.inf).reshape(len(tasks), -1)
        place = points.reshape(len(tasks), -1, points.shape[-1])[tasks, inside.argmax(1)]
        is_record = inside.max(1) > best.values
        best = Extremes(
            np.fmax(inside.max(1), best.values), np.where(is_record[:, None], place, best.points)
        )
    return best


def follow_ridge(
    measure: Function, slack: Function, start: A, rng: np.random.Generator
) -> Extremes:
    """Go on from one extreme, along a ridge too narrow for the noise of ``evolve``.

    Such a ridge is straight in these coordinates: a shape runs off while the scales stay on the
    times of inspections. So the coordinates that are far from 0 all move out by the same step.
    """
    way, best = np.sign(start) * (abs(start) > BOX / 4), start
    for _ in range(400):
        noise = rng.normal(size=(200, len(start))) * 10 ** rng.uniform(-14, -2, (200, 1))
        trials = (best + way * rng.uniform(0.05, 0.3, (200, 1)) + noise).clip(-BOX, BOX)
        room = np.where(measure(trials) > measure(best), slack(trials), -np.inf)
        best = trials[room.argmax()] if room.max() > 0 else best
    return Extremes(np.atleast_1d(measure(best)), best[None])


def wander(slack: Function, points: A, steps: int, rng: np.random.Generator) -> A:
    """Spread points over the connected pieces of the region that they are in, by a random walk."""
    for _ in range(steps):
        first, second = (rng.permutation(points) for _ in range(2))
        sizes = 10 ** rng.uniform(-1.3, 0, (len(points), 1))
        trials = points + sizes * (first - second + 0.1 * rng.normal(size=points.shape))
        trials = trials.clip(-BOX, BOX)
        is_taken = slack(trials) > 0
        is_taken[is_taken] = _stays_inside(slack, points[is_taken], trials[is_taken])
        points = np.where(is_taken[:, None], trials, points)
    return points
