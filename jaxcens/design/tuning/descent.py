"""Steps of any optax optimiser, within a box and under some limits.

The optimiser sees the gradient less what the limits in force hold back, and each of its steps is
projected on to the limits' tangents. So the search slides along a limit, with no penalty to tune.
"""

from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import numpy as np
from scipy.optimize import nnls

from jaxcens.core.types import Tree

MARGIN = 1e-8  # kept under each limit, relative to it
_LONGEST = 2.0  # move in a coordinate, in one step


class Point(NamedTuple):
    """The height to lower, then the excess over each limit, and the gradient of each in a row."""

    x: np.ndarray
    figures: np.ndarray
    slopes: np.ndarray

    @property
    def is_sound(self) -> bool:
        """Whether every figure is finite."""
        return bool(np.isfinite(self.figures).all())

    @property
    def excess(self) -> float:
        """The most by which any limit is passed."""
        return float(self.figures[1:].max(initial=0))


Reader: TypeAlias = Callable[[np.ndarray], Point]
Stepper: TypeAlias = Callable[[np.ndarray, Tree, Point, np.ndarray], tuple[np.ndarray, Tree]]
"""From a gradient, a state or None, a point and the limits' prices, to a move and a new state."""


def _faces(point: Point, box: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The outward normals of the limits' tangents and of the box, and the room along each."""
    unit = np.eye(len(point.x))
    room = -point.figures[1:] - MARGIN, point.x - box[0], box[1] - point.x
    return np.vstack([point.slopes[1:], -unit, unit]), np.concatenate(room)


def _projected(point: Point, move: np.ndarray, box: np.ndarray) -> np.ndarray:
    """Where a move ends, brought the least distance to within the box and the limits' tangents."""
    normals, room = _faces(point, box)
    sizes = np.linalg.norm(normals, axis=1)
    is_used = (sizes > 1e-12) & np.isfinite(room)
    normals, over = normals[is_used] / sizes[is_used, None], (normals @ move - room)[is_used]
    over /= sizes[is_used]
    if len(point.figures) > 1 and (scale := over.max(initial=0)) > 0:
        # Lawson and Hanson's least distance, by non-negative least squares.
        matrix, last = np.c_[-normals, over / scale].T, np.eye(len(move) + 1)[-1]
        residual = matrix @ nnls(matrix, last, maxiter=50 * len(over))[0] - last
        is_possible = residual[-1] < -1e-10
        back = -scale * residual[:-1] / residual[-1] if is_possible else -over.clip(0) @ normals
        move = move + back * min(1, _LONGEST / abs(back).max(initial=1e-300))
    return (point.x + move).clip(*box)


class Held(NamedTuple):
    """What the limits and the faces of the box that a point is at do to its gradient."""

    gradient: np.ndarray  # what is left of it
    prices: np.ndarray  # of each limit, and then of each face
    normals: np.ndarray  # of those that have a price
    room: np.ndarray

    @classmethod
    def of(cls, point: Point, box: np.ndarray, reach: float) -> "Held":
        """A limit counts if it is within ``reach``, and a face if the point is on it."""
        (normals, room), limits = _faces(point, box), len(point.figures) - 1
        near = np.where(np.arange(len(room)) < limits, reach * np.linalg.norm(normals, axis=1), 0)
        prices, is_near = np.zeros(len(room)), room <= near + 1e-10
        if is_near.any():
            prices[is_near] = nnls(normals[is_near].T, -point.slopes[0], maxiter=50 * len(room))[0]
        gradient = point.slopes[0] + prices @ normals
        return cls(gradient, prices, normals[prices > 0], room[prices > 0])

    def along(self, move: np.ndarray) -> np.ndarray:
        """The nearest move that ends on all those tangents and faces."""
        return move + np.linalg.lstsq(self.normals, self.room - self.normals @ move)[0]


def within_limits(read: Reader, point: Point, box: np.ndarray) -> Point:
    """Newton's steps to within the limits, or else as near as they lead."""
    for _ in range(40):
        if not 0 < point.excess < np.inf:
            break
        move = _projected(point, 0 * point.x, box) - point.x
        tried = (read((point.x + move * share).clip(*box)) for share in (1, 2, 0.3, 0.1, 0.01))
        nearer = next((x for x in tried if x.excess < point.excess * (1 - 1e-6)), None)
        if nearer is None:
            break
        point = nearer
    return point


def stepped(
    read: Callable[[np.ndarray, int], Point],
    point: Point,
    box: np.ndarray,
    steps: int,
    stepper: Stepper,
) -> np.ndarray:
    """Take an optimiser's steps as they come, and give the points on the way, in rows.

    ``read`` also takes the step's number. A step to where a figure is not finite is taken back.
    """
    state, trail, reach = None, [point.x], 1e-6
    for step in range(1, steps + 1):
        held = Held.of(point, box, reach)
        update, state = stepper(held.gradient, state, point, held.prices[: len(point.figures) - 1])
        move = held.along(np.nan_to_num(update).clip(-_LONGEST, _LONGEST))
        if (found := read(_projected(point, move, box), step)).is_sound:
            point, reach = found, 0.5 * float(np.linalg.norm(found.x - point.x)) + 1e-6
        trail.append(point.x)
    return np.array(trail)
