"""Quantiles at one setting as a single vector, and reliabilities likewise.

The time to compile a profile grows with the number of quantities, and hardly with their length.
"""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import numpy as np
from jax import Array

from jaxcens.core.checks import is_traced
from jaxcens.core.types import Tree
from jaxcens.intervals.targets import Targets
from jaxcens.lifetimes.estimands import Of, Quantile, Reliability


class Place(NamedTuple):
    """Which of the merged quantities holds one that was asked for; and where, unless it is all."""

    quantity: int
    within: np.ndarray | None = None

    def pick(self, values: Array) -> Array:
        """Its own part of that quantity's values."""
        return values if self.within is None else jax.device_put(np.asarray(values)[self.within])

    def entries(self, targets: Targets) -> np.ndarray:
        """Where it is among the entries of all the quantities."""
        own = np.arange(len(targets.scale))[targets.spans[self.quantity]]
        return own if self.within is None else own[self.within.ravel()]


def unmerged(wanted: Sequence[Of]) -> tuple[list[Of], list[Place]]:
    """The quantities as they are."""
    return list(wanted), list(map(Place, range(len(wanted))))


def _points(of: Tree) -> Tree:
    """The chances of a quantile, or the ages of a reliability, if it can join others."""
    if type(of) not in (Quantile, Reliability):
        return None
    points, setting = of.p if type(of) is Quantile else of.t, dict(of.at or {})
    is_plain = not is_traced(points, setting) and not any(map(np.ndim, setting.values()))
    return np.asarray(points) if is_plain else None


def _are_alike(a: Tree, b: Tree) -> bool:
    can_join = _points(a) is not None and _points(b) is not None
    return can_join and type(a) is type(b) and dict(a.at or {}) == dict(b.at or {})


def merged(wanted: Sequence[Tree]) -> tuple[list[Of], list[Place]]:
    """Fewer quantities that hold all these, and the place of each among them."""
    shared, places = list[Of](), dict[int, Place]()
    for first, of in enumerate(wanted):
        if first in places:
            continue
        alike = {i: _points(x) for i, x in enumerate(wanted) if _are_alike(of, x)}
        places[first] = Place(len(shared))
        if len(alike) > 1:
            union = np.unique(np.concatenate([x.ravel() for x in alike.values()]))
            places |= {i: Place(len(shared), union.searchsorted(x)) for i, x in alike.items()}
            of = type(of)(union, of.at)
        shared.append(of)
    return shared, [places[i] for i in range(len(wanted))]
