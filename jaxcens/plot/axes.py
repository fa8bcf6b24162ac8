"""What all the plots share."""

import numpy as np
from matplotlib.axes import Axes

from jaxcens.core.types import AnyArray, Tree

_MOST_MARKS = 2000


def literal(text: str) -> str:
    """Text that Matplotlib will not read as mathematics."""
    return "".join(c if c.isprintable() else " " for c in text).replace("$", r"\$")


def labelled(ax: Axes | None, x: str, y: str) -> Axes:
    """The given axes or new ones, labelled."""
    if ax is None:
        from matplotlib import pyplot

        ax = pyplot.subplots(layout="constrained")[1]
    ax.set(xlabel=literal(x), ylabel=literal(y))
    ax.spines[["top", "right"]].set_visible(False)
    return ax


def few(*columns: np.ndarray) -> list[np.ndarray]:
    """Rows spread evenly over the columns, no more than a picture can show."""
    count = len(columns[0])
    index = np.linspace(0, count - 1, min(count, _MOST_MARKS)).round().astype(int)
    return [column[index] for column in columns]


def band(ax: Axes, x: np.ndarray, y: AnyArray, *limits: AnyArray, **style: Tree) -> Tree:
    """A curve, shaded between two limits. Returns its colour."""
    (line,) = ax.plot(x, y, **style)
    ax.fill_between(x, limits[0], limits[1], color=line.get_color(), alpha=0.18, linewidth=0)
    return line.get_color()


def log_axis(ax: Axes, name: str) -> None:
    """Make the x or y axis logarithmic, with plain numbers on it."""
    ax.set(**{f"{name}scale": "log"})
    axis = getattr(ax, f"{name}axis")
    axis.set_major_formatter("{x:g}")

    def minor(x: float, _: int) -> str:
        low, high = axis.get_view_interval()
        is_shown = high < 4 * low or (high < 200 * low and f"{x:e}"[0] in "25")
        return f"{x:g}" * bool(is_shown)

    axis.set_minor_formatter(minor)
