"""Quantiles at one setting as a single vector, and reliabilities likewise.

The time to compile a profile grows with the number of quantities, and hardly with their length.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from jaxcens.core.checks import is_traced
from jaxcens.intervals.targets import Targets
from jaxcens.lifetimes.estimands import Of, Quantile, Reliability


class Place(NamedTuple):
    """Which of the merged quantities holds one that was asked for; and where, unless it is all."""

    quantity: int
    index: np.ndarray | None = None

    def pick(self, values: Array) -> Array:
        """Its own part of that quantity's values."""
        return values if self.index is None else jax.device_put(np.asarray(values)[self.index])

    def entries(self, targets: Targets) -> np.ndarray:
        """Where it is among the entries of all the quantities."""
        own = np.arange(len(targets.scale))[targets.spans[self.quantity]]
        return own if self.index is None else own[self.index.ravel()]


def unmerged(wanted: Sequence[Of]) -> tuple[list[Of], list[Place]]:
    """The quantities as they are."""
    return list(wanted), list(map(Place, range(len(wanted))))


def merged(wanted: Sequence[Of]) -> tuple[list[Of], list[Place]]:
    """Fewer quantities that hold all these, and the place of each among them."""
    kinds: dict[object, list[tuple[int, np.ndarray]]] = {}
    for i, of in enumerate(wanted):
        points = of.p if type(of) is Quantile else of.t if type(of) is Reliability else None
        is_alone = points is None or is_traced(points)
        kind = i if is_alone else (type(of), repr(dict(of.at or {})))  # type: ignore[union-attr]
        kinds.setdefault(kind, []).append((i, np.zeros(0) if is_alone else np.asarray(points)))
    shared, places = list[Of](), dict[int, Place]()
    for members in kinds.values():
        of: Any = wanted[members[0][0]]
        union, is_one = (
            np.unique(np.concatenate([x.ravel() for _, x in members])),
            len(members) == 1,
        )
        for i, points in members:
            places[i] = Place(
                len(shared), None if is_one else np.asarray(np.searchsorted(union, points))
            )
        shared.append(of if is_one else type(of)(union, of.at))
    return shared, [places[i] for i in range(len(wanted))]
