"""Adaptive integration over a box in up to three dimensions, on the host, in log space.

Each box has a five-point Lobatto rule on every axis, and is halved where that differs most from
Simpson's. A narrow ridge can pass between a box's nodes unseen, so boxes also answer to witnesses:
points known to be higher than any of their nodes. Every box is a witness to its neighbours, through
the nodes on its faces, and so mass that has been found once is followed wherever it leads.
"""

import copy
import itertools
from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np
import scipy  # whose modules load on first use

LogFunction = Callable[[np.ndarray], np.ndarray]
_NODES = (1 + np.array([-1, -((3 / 7) ** 0.5), 0, (3 / 7) ** 0.5, 1])) / 2
_LOBATTO, _SIMPSON = np.array([9, 49, 64, 49, 9]) / 180, np.array([1, 0, 4, 0, 1]) / 6
BATCH = 2**14
_FIRST_HALVINGS = 3
_MOST_ROUNDS = 400
_MOST_BOXES = 60_000
_SURPRISE = 1.5  # how much higher than a box's nodes a witness must be, in logs


def in_batches(f: Callable[[np.ndarray], jax.Array], s: np.ndarray) -> np.ndarray:
    """A compiled function of any number of points, in batches of one size."""
    batches = [s[i : i + BATCH] for i in range(0, max(len(s), 1), BATCH)]
    batches[-1] = np.pad(batches[-1], ((0, BATCH - len(batches[-1])), (0, 0)))
    with jax.core.eval_context():
        return np.concatenate(jax.device_get([f(x) for x in batches]), dtype=float)[: len(s)]


class Witnesses(NamedTuple):
    """Points, the log of the integrand there, and how far on each axis that may hold."""

    points: np.ndarray
    logs: np.ndarray
    widths: np.ndarray


class _Leaves(NamedTuple):
    """The boxes in use. ``place`` is each one's entry in the tree."""

    place: np.ndarray
    low: np.ndarray
    width: np.ndarray
    logs: np.ndarray  # at the nodes; NaN where the integrand failed
    peak: np.ndarray
    mass: np.ndarray  # in units of exp(peak), as is the next
    error: np.ndarray  # by axis
    face_nodes: np.ndarray  # the highest node on each face


class Cubature:
    """The integral of exp(f) from ``-reach`` to ``reach``. ``f`` takes points in rows."""

    def __init__(self, f: LogFunction, reach: np.ndarray, witnesses: Witnesses) -> None:
        self.f, self.witnesses, size = f, witnesses, len(reach)
        index = np.array(list(itertools.product(range(5), repeat=size)))
        self.nodes, self.weights = _NODES[index], _LOBATTO[index].prod(1)
        self.changes = self.weights[:, None] * (_SIMPSON[index] / _LOBATTO[index] - 1)
        self.faces = np.array([np.flatnonzero(x == end) for x in index.T for end in (0, 4)])
        # The tree: for each entry, the axis and position of its cut, and its first child.
        self.axis, self.cut, self.child = np.zeros(1, int), np.zeros(1), np.full(1, -1)
        place, low, width = np.zeros(1, int), -reach[None], 2 * reach[None]
        for axis in list(range(size)) * _FIRST_HALVINGS:
            place, low, width = self._halved(place, low, width, np.full(len(place), axis))
        self.leaves = self._measured(place, low, width, self._at_nodes(f, low, width))
        self.error = np.inf

    def _at_nodes(self, f: LogFunction, low: np.ndarray, width: np.ndarray) -> np.ndarray:
        points = low[:, None] + width[:, None] * self.nodes
        return f(points.reshape(-1, low.shape[1])).reshape(len(low), -1)

    def _measured(
        self, place: np.ndarray, low: np.ndarray, width: np.ndarray, logs: np.ndarray
    ) -> _Leaves:
        known = np.nan_to_num(logs, nan=-np.inf, posinf=1e300, neginf=-np.inf)
        peak = known.max(1)
        values = np.exp(known - np.nan_to_num(peak)[:, None]) * width.prod(1)[:, None]
        faces = self.faces[np.arange(len(self.faces)), known[:, self.faces].argmax(2)]
        return _Leaves(
            place, low, width, logs, peak, values @ self.weights, abs(values @ self.changes), faces
        )

    def _halved(
        self, place: np.ndarray, low: np.ndarray, width: np.ndarray, axis: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        rows, first = np.arange(len(place)), len(self.child)
        half = width * (np.arange(width.shape[1]) == axis[:, None]) / 2
        self.axis, self.cut, self.child = (
            np.pad(x, (0, 2 * len(place)), constant_values=-1)
            for x in (self.axis, self.cut, self.child)
        )
        self.axis[place], self.cut[place] = axis, (low + half)[rows, axis]
        self.child[place] = first + 2 * rows
        lows = np.stack([low, low + half], 1).reshape(-1, low.shape[1])
        return first + np.arange(len(lows)), lows, np.repeat(width - half, 2, 0)

    def _locate(self, points: np.ndarray) -> np.ndarray:
        """The leaf that holds each point."""
        place, rows = np.zeros(len(points), int), np.arange(len(points))
        while len(rows := rows[self.child[place[rows]] >= 0]):
            here = place[rows]
            place[rows] = self.child[here] + (points[rows, self.axis[here]] > self.cut[here])
        leaf = np.zeros(len(self.child), int)
        leaf[self.leaves.place] = np.arange(len(self.leaves.place))
        return leaf[place]

    @property
    def log_total(self) -> float:
        """The log of the integral."""
        return float(scipy.special.logsumexp(self.leaves.peak, b=self.leaves.mass))

    def _from_faces(self, floor: float) -> Witnesses:
        """The highest node on each face of each box, moved just outside, if it has any weight."""
        leaves = self.leaves
        logs = np.take_along_axis(leaves.logs, leaves.face_nodes, 1)
        box, face = np.nonzero(logs + np.log(leaves.width).sum(1)[:, None] > floor)
        points = self.nodes[leaves.face_nodes[box, face]].clip(1e-6, 1 - 1e-6)
        points[np.arange(len(box)), face // 2] = np.where(face % 2, 1 + 1e-6, -1e-6)
        return Witnesses(
            leaves.low[box] + leaves.width[box] * points, logs[box, face], leaves.width[box]
        )

    def _errors(self, tolerance: float) -> np.ndarray:
        """The share of the integral that each box may have wrong, by the axis to halve it on."""
        leaves, total = self.leaves, max(self.log_total, -1e300)
        errors = leaves.error * np.exp(np.minimum(leaves.peak - total, 300))[:, None]
        both = zip(self.witnesses, self._from_faces(total + np.log(tolerance * 1e-4)), strict=True)
        points, logs, widths = map(np.concatenate, both)
        box = self._locate(points)
        unseen = logs > leaves.peak[box] + _SURPRISE
        box, logs, widths = box[unseen], logs[unseen], widths[unseen]
        logs = logs + np.log(np.minimum(widths, leaves.width[box])).sum(1) - total
        np.maximum.at(
            errors, (box, (leaves.width[box] / widths).argmax(1)), np.exp(logs.clip(max=0))
        )
        return errors

    def refine(self, tolerance: float) -> None:
        """Halve boxes until the relative ``error`` is under the tolerance, or work runs out."""
        for _ in range(_MOST_ROUNDS):
            errors = self._errors(tolerance)
            sums = errors.sum(1)
            self.error = float(sums.sum())
            if not self.error > tolerance or len(sums) > _MOST_BOXES:
                return
            order = np.argsort(-sums)
            enough = min(0.9 * self.error, self.error - tolerance / 2)
            chosen = order[: min(np.searchsorted(np.cumsum(sums[order]), enough) + 8, 5000)]
            place, low, width = (x[chosen] for x in self.leaves[:3])
            place, low, width = self._halved(place, low, width, errors[chosen].argmax(1))
            new = self._measured(place, low, width, self._at_nodes(self.f, low, width))
            kept = (np.delete(x, chosen, 0) for x in self.leaves)
            self.leaves = _Leaves(*map(np.concatenate, zip(kept, new, strict=True)))

    def times(self, g: LogFunction) -> "Cubature":
        """A cubature of exp(f + g) on these boxes, which is not yet refined."""

        def plus(logs: np.ndarray, more: np.ndarray) -> np.ndarray:
            return np.where(logs == -np.inf, logs, logs + more)

        other, (place, low, width, logs) = copy.copy(self), self.leaves[:4]
        other.f = lambda points: plus(self.f(points), g(points))
        other.witnesses = self.witnesses._replace(
            logs=plus(self.witnesses.logs, g(self.witnesses.points))
        )
        other.leaves = self._measured(place, low, width, plus(logs, self._at_nodes(g, low, width)))
        return other

    def weighted_nodes(
        self, least: float, outside: np.ndarray | None = None
    ) -> tuple[np.ndarray, np.ndarray]:
        """The nodes that carry at least this share of the integral, and their shares.

        ``outside`` keeps only those beyond a box, given by its two corners.
        """
        _, low, width, logs, peak, mass = self.leaves[:6]
        kept = mass * np.exp(peak - self.log_total) > least
        if outside is not None:
            kept &= np.any((low < outside[0]) | (low + width > outside[1]), 1)
        low, width = low[kept], width[kept]
        shares = np.exp(logs[kept] - self.log_total) * np.outer(width.prod(1), self.weights)
        box, node = np.nonzero(shares > least)
        points, shares = low[box] + width[box] * self.nodes[node], shares[box, node]
        kept = slice(None) if outside is None else np.any(points != points.clip(*outside), 1)
        return points[kept], shares[kept]

    @property
    def cliff(self) -> float:
        """The integrand's height beside any failure to compute it, relative to its greatest."""
        beside = self.leaves.peak[~np.all(self.leaves.logs < np.inf, 1)]
        return float(np.exp(beside.max(initial=-np.inf) - self.leaves.peak.max()))

    def scatter(self, count: int, seed: int) -> tuple[np.ndarray, np.ndarray]:
        """About ``count`` evenly spread points, weighted so that each box keeps its mass.

        Nodes line up, and so make steps in a distribution function. These do not.
        """
        leaves, size = self.leaves, self.nodes.shape[1]
        shares = leaves.mass * np.exp(leaves.peak - self.log_total)
        effort = np.where(shares > 1e-13, shares, 0) ** 0.6
        counts = np.ceil(count * effort / effort.sum()).astype(int)
        box = np.repeat(np.arange(len(counts)), counts)
        rank = np.arange(len(box)) - np.repeat(np.cumsum(counts) - counts, counts)
        # Powers of a root of x^(d + 1) = x + 1 step through the cube as the golden ratio does.
        steps = np.roots([1, *[0] * (size - 1), -1, -1]).real.max() ** -np.arange(1.0, size + 1)
        shifts = np.random.default_rng(seed).random(leaves.low.shape)
        points = leaves.low[box] + leaves.width[box] * ((shifts[box] + rank[:, None] * steps) % 1)
        weights = np.nan_to_num(np.exp(np.minimum(self.f(points) - leaves.peak[box], 300)))
        totals = np.bincount(box, weights, len(counts)).clip(1e-300)
        return points, weights * (shares / totals)[box]
