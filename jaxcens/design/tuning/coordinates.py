"""All that a descent moves, as a point in a box: the settings, and the arms' shares of units."""

import dataclasses
from collections.abc import Sequence

import numpy as np
from scipy.linalg import block_diag

from jaxcens.design.tuning.settings import ArmTuple, TunedSetting

Ties = tuple[np.ndarray, np.ndarray]
"""A matrix and a vector, which give the settings' coordinates from those that a search moves."""


@dataclasses.dataclass(frozen=True)
class Coordinates:
    """With ``fewest``, the units that ``free`` arms have beyond those are shared in fractions."""

    tuned: Sequence[TunedSetting]
    layout: ArmTuple
    free: Sequence[int]
    fewest: np.ndarray | None = None
    ties: Ties | None = None

    @property
    def _edges(self) -> np.ndarray:
        return np.cumsum([setting.slot.size for setting in self.tuned], dtype=int)

    @property
    def _spare(self) -> np.ndarray:
        return np.array([arm.plan.n for arm in self.layout]) - self.fewest

    @property
    def box(self) -> np.ndarray:
        """[2, coordinate]."""
        shares = np.tile([[0.0], [1.0]], len(self.free) * (self.fewest is not None))
        return np.hstack([*(setting.box for setting in self.tuned), shares])

    def of(self, layout: ArmTuple, units: np.ndarray | None) -> np.ndarray:
        """The coordinates of some arms."""
        parts = [np.zeros(0), *(setting.read(layout) for setting in self.tuned)]
        if self.fewest is not None:
            spare = (self._spare if units is None else units - self.fewest).clip(0)
            parts.append(spare[list(self.free)] / (spare.sum() or 1))
        return np.concatenate(parts)

    def at(self, x: np.ndarray) -> tuple[ArmTuple, np.ndarray | None, np.ndarray]:
        """The arms and any fractional units at a point, and the slopes there of a trial's step."""
        own, shares = np.split(x, [sum(setting.slot.size for setting in self.tuned)])
        own = own if self.ties is None else self.ties[0] @ own + self.ties[1]
        layout, blocks, units = self.layout, [np.zeros((0, 0))], None
        for setting, part in zip(self.tuned, np.split(own, self._edges), strict=False):
            layout = setting.written(layout, part)
            blocks.append(setting.slopes(part))
        by_settings, by_shares = block_diag(*blocks), np.zeros((len(layout), len(shares)))
        if self.fewest is not None:
            arms, total = np.eye(len(layout))[:, list(self.free)], np.sum(shares + 1e-12)
            portions = arms @ (shares + 1e-12) / total
            units = self.fewest + self._spare.sum() * portions
            by_shares = self._spare.sum() * (arms - portions[:, None]) / max(total, 1e-3)
            by_shares /= units[:, None]
        by_settings = by_settings if self.ties is None else by_settings @ self.ties[0]
        return layout, units, block_diag(by_settings, by_shares)
