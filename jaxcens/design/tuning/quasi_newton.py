"""The default descent for an exact criterion: optax's L-BFGS on an augmented Lagrangian.

The line search is led from Python, so that the criterion is compiled only once. The limits' prices
are revised whenever progress slows, and L-BFGS keeps what it has learnt of the curvature.
"""

from typing import NamedTuple

import jax
import numpy as np
import optax
from jax import Array

from jaxcens.core.compiling import jit
from jaxcens.core.types import Tree
from jaxcens.design.tuning.descent import MARGIN, Held, Point, Reader

_MEMORY, _TRIES = 30, 12
_STIFFNESS, _MOST_STIFFNESS = 10.0, 1e6
_LONGEST = 0.3  # move in a coordinate. A long one can strand a threshold where it has no effect.


class _Lagrangian(NamedTuple):
    """The height, plus for each limit a price, and a penalty that is smooth where it sets in."""

    prices: np.ndarray
    stiffness: float
    box: np.ndarray

    def pressures(self, point: Point) -> np.ndarray:
        """The slope in each limit's excess, which at the optimum is its true price."""
        return (self.prices + self.stiffness * (point.figures[1:] + MARGIN)).clip(0)

    def gap(self, point: Point) -> float:
        """How far the point is from each limit that has a price, or past one that has none."""
        return abs(self.pressures(point) - self.prices).max(initial=0) / self.stiffness

    def height(self, point: Point) -> float:
        added = np.sum(self.pressures(point) ** 2 - self.prices**2) / (2 * self.stiffness)
        return point.figures[0] + added if point.is_sound else np.inf

    def gradient(self, point: Point) -> np.ndarray:
        return np.append(1, self.pressures(point)) @ point.slopes

    def is_free(self, point: Point) -> np.ndarray:
        """Whether each coordinate is not pressed against the box."""
        gradient, (low, high) = self.gradient(point), self.box
        return ~(((point.x <= low) & (gradient > 0)) | ((point.x >= high) & (gradient < 0)))


def _optimizer() -> optax.GradientTransformation:
    return optax.scale_by_lbfgs(memory_size=_MEMORY)


@jit(effort="hasty")
def _newton_step(state: Tree, gradient: Array, step: Array, change: Array) -> tuple[Array, Tree]:
    """The inverse Hessian times a gradient, which has made this ``change`` over the last step."""
    state = state._replace(params=-step, updates=gradient - change)
    return _optimizer().update(gradient, state, 0 * step)


def _line_search(read: Reader, point: Point, goal: _Lagrangian, move: np.ndarray) -> Point:
    """Shorten a move until it gains, and lengthen it while the way down stays as steep."""
    longest, best, gradient = _LONGEST / abs(move).max(), point, goal.gradient(point)
    share, is_cut = min(1.0, longest), False
    for _ in range(_TRIES):
        tried = read((point.x + share * move).clip(*goal.box))
        promise, rise = gradient @ (tried.x - point.x), goal.height(tried) - goal.height(point)
        if not (rise < 1e-4 * promise and goal.height(tried) < goal.height(best)):
            if best is not point or abs(promise) < 1e-15:
                break
            lowest = promise / (2 * (promise - rise)) if promise < min(rise, 0) else 0.3
            share, is_cut = share * np.clip(lowest, 0.1, 0.5), True  # of the parabola through both
            continue
        best = tried
        if (
            is_cut
            or share >= longest
            or goal.gradient(tried) @ (tried.x - point.x) >= 0.9 * promise
        ):
            break
        share = min(5 * share, longest)
    return best


def quasi_newton(read: Reader, point: Point, box: np.ndarray, steps: int, gain: float) -> Point:
    """Descend until the limits are met, and five steps together ``gain`` no more than that."""
    shapes = jax.eval_shape(_optimizer().init, point.x)
    state = fresh = jax.tree.map(lambda leaf: np.zeros(leaf.shape, leaf.dtype), shapes)
    goal = _Lagrangian(Held.of(point, box, 1e-2).prices[: len(point.figures) - 1], _STIFFNESS, box)
    before, gains, gap = point, list[float](), np.inf
    for _ in range(steps):
        is_free, is_fresh = goal.is_free(point), state is fresh
        gradient, step = goal.gradient(point) * is_free, (point.x - before.x) * is_free
        change = gradient - goal.gradient(before) * is_free
        if not step @ change > 0:  # the height curves down, so take it as all but flat
            change = step * 1e-3 * np.linalg.norm(gradient)
            state, is_fresh = (state, is_fresh) if step.any() else (fresh, True)
        direction, state = _newton_step(state, gradient, step, change)
        move, before = -np.asarray(direction) * is_free, point
        if abs(gradient).max() > 1e-10 and gradient @ move < 0:
            point = _line_search(read, point, goal, move)
        gains.append(goal.height(before) - goal.height(point))
        is_stuck = (point is before and is_fresh) or 0 < gains[-1] < 1e-15
        is_done = is_stuck or (len(gains) >= 5 and sum(gains[-5:]) <= gain)
        if is_done and goal.gap(point) <= max(gain, MARGIN):
            break
        if is_done or sum(gains[-2:]) < goal.stiffness * goal.gap(point) ** 2:
            is_slow, gap = goal.gap(point) > gap / 2, goal.gap(point)
            stiffness = min(goal.stiffness * (3 if is_slow else 1), _MOST_STIFFNESS)
            goal = _Lagrangian(goal.pressures(point), stiffness, box)
    return point
