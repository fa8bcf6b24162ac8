"""A compromise plan, whose inner arms are evenly spaced between the outer two.

A criterion wants no more levels than the model has coefficients, so it would put any other arm on
top of one of those. But such an arm is there to show whether the model is wrong.
"""

from collections.abc import Sequence

import numpy as np

from jaxcens.design.tuning.coordinates import Ties
from jaxcens.design.tuning.settings import ArmTuple, TunedSetting

_MERGED = 0.25  # of the gap that even spacing would give


def _levels(layout: ArmTuple) -> dict[str, np.ndarray]:
    """The covariates that are one number in each arm."""
    names = (k for k in layout[0].setting if all(isinstance(x.setting[k], float) for x in layout))
    return {name: np.array([arm.setting[name] for arm in layout]) for name in names}


def has_merged_arms(given: ArmTuple, found: ArmTuple) -> bool:
    """Whether two arms that were given different levels have come to nearly the same ones."""
    before, after = (np.transpose(list(_levels(x).values())) for x in (given, found))
    if len(given) < 3 or not after.size:
        return False
    is_near = abs(after[:, None] - after) <= _MERGED * np.ptp(after, 0) / (len(given) - 1)
    return bool(np.any(is_near.all(-1) & (before[:, None] != before).any(-1)))


def even_spacing(given: ArmTuple, tuned: Sequence[TunedSetting]) -> Ties | None:
    """Ties that space the arms in their order. None unless one stress varies, in one range."""
    levels = _levels(given)
    own = [x for x in tuned if x.slot.name in levels]
    if len({(x.slot.name, x.low, x.high) for x in own}) != 1 or own[0].low == own[0].high:
        return None
    stress, first = levels[own[0].slot.name], own[0]
    starts = np.cumsum([0, *(x.slot.size for x in tuned)])
    places = {
        x.slot.arms[0]: i for x, i in zip(tuned, starts, strict=False) if x.slot.name in levels
    }
    matrix, vector = np.eye(starts[-1]), np.zeros(starts[-1])
    distinct, ranks = np.unique(stress, return_inverse=True)
    outer = int(stress.argmin()), int(stress.argmax())
    for arm in places.keys() - set(outer):
        matrix[places[arm]], share = 0, ranks[arm] / (len(distinct) - 1)
        for end, weight in zip(outer, (1 - share, share), strict=True):
            if end in places:
                matrix[places[arm], places[end]] += weight
            else:
                vector[places[arm]] += weight * (stress[end] - first.low) / (first.high - first.low)
    return matrix, vector
