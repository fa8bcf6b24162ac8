"""The data as they are drawn beside a fit: steps, and points for probability paper."""

import numpy as np
from matplotlib.axes import Axes

from jaxcens.core.reporting.wording import percent
from jaxcens.core.types import Tree
from jaxcens.data.lifetest import LifeTest, has_intervals
from jaxcens.lifetimes.base import Lifetime
from jaxcens.nonparametric.kaplan_meier import KaplanMeier, kaplan_meier
from jaxcens.nonparametric.turnbull import Turnbull, turnbull
from jaxcens.plot.axes import few

_NAMES = {KaplanMeier: "Kaplan-Meier", Turnbull: "Turnbull"}
_BOX: dict[str, Tree] = {"color": "black", "alpha": 0.1, "linewidth": 0}
_BAND: dict[str, Tree] = {"color": "C0", "alpha": 0.18, "linewidth": 0}


def _steps(data: LifeTest, level: float = 0.95) -> KaplanMeier | Turnbull:
    return turnbull(data, level) if has_intervals(data) else kaplan_meier(data, level)


def earliest_entry(data: LifeTest) -> float:
    """The age that the steps take as given."""
    used = np.asarray(data.failed) + np.asarray(data.removed) > 0
    return data.axis.origin if data.entry is None else float(np.asarray(data.entry)[used].min())


def survival_to_entry(life: Lifetime, data: LifeTest) -> float:
    """What puts steps that start late on the scale of a fit. With no estimate it is 1."""
    if (age := earliest_entry(data)) == data.axis.origin:
        return 1.0
    return float(np.nan_to_num(life.sf(age), nan=1))


def draw_steps(
    ax: Axes,
    data: LifeTest,
    start: float,
    *,
    height: float = 1.0,
    color: Tree = None,
    level: float | None = None,
) -> None:
    """Draw the survival that assumes no family, from a ``height`` at or after a ``start``.

    With a ``level`` it has its own band. With a ``color`` it is one of several, and has no label.
    """
    curve = _steps(data, level or 0.95)

    def heights(values: np.ndarray) -> np.ndarray:
        (values,) = few(values)
        return height * np.r_[1, values, values[-1] if len(values) else 1]

    start = max(earliest_entry(data), start)
    x, y = np.r_[start, *few(curve.times), float(data.duration)], heights(curve.survival)
    if isinstance(curve, Turnbull):  # a box holds each drop, since the data do not place it
        corners = np.c_[*few(curve.since.clip(start), curve.times, curve.times * np.nan)].ravel()
        name = None if color else "where each drop may lie"
        ax.fill_between(corners, np.repeat(y[:-2], 3), np.repeat(y[1:-1], 3), label=name, **_BOX)
    if level:
        lower, upper = heights(curve.lower), heights(curve.upper)
        ax.fill_between(x, lower, upper, step="post", label=f"{percent(level)} band", **_BAND)
    label, ink = None if color else _NAMES[type(curve)], color or "black"
    ax.step(x, y, where="post", color=ink, linewidth=1, label=label)
    (exits,) = few(np.asarray(data.times)[np.asarray(data.removed) > 0])
    style: dict[str, Tree] = {
        "color": ink,
        "label": "withdrawals" if len(exits) and label else None,
    }
    ax.plot(exits, height * curve(exits), "o", markersize=5, markerfacecolor="white", **style)


def plotting_positions(data: LifeTest) -> list[np.ndarray]:
    """Times and survival: the midpoints of exact steps, and the ends of Turnbull's."""
    curve = _steps(data)
    middle = (curve.survival + np.r_[1, curve.survival][:-1]) / 2
    is_exact = getattr(curve, "since", curve.times) == curve.times
    return few(curve.times, np.where(is_exact | (curve.survival == 0), middle, curve.survival))
