"""What all the plots share."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.typing import ColorType

from jaxcens.core.types import AnyArray, Tree
from jaxcens.data.lifetest import LifeTest, unit_of
from jaxcens.fitting.result import Fit

_MOST_MARKS = 2000
_UNSEEN = "\N{ZERO WIDTH SPACE}"


def literal(text: str) -> str:
    """Text that Matplotlib will not read as mathematics, nor hide from a legend for its "_"."""
    text = "".join(c if c.isprintable() else " " for c in text).replace("$", r"\$")
    return _UNSEEN * text.startswith("_") + text


def legend(ax: Axes, **style: Tree) -> None:
    """A legend with no frame, whose labels may have come from ``literal``."""
    for text in ax.legend(frameon=False, **style).get_texts():
        text.set_text(text.get_text().removeprefix(_UNSEEN))


def labelled(ax: Axes | None, x: str, y: str) -> Axes:
    """The given axes or new ones, labelled."""
    if ax is None:
        from matplotlib import pyplot

        ax = pyplot.subplots(layout="constrained")[1]
    ax.set(xlabel=literal(x), ylabel=literal(y))
    ax.spines[["top", "right"]].set_visible(False)
    return ax


def time_label(source: Fit | LifeTest) -> str:
    """The label of an axis of time, with the data's unit if that is known."""
    unit = unit_of(source.data if isinstance(source, Fit) else source)
    return f"time ({unit})" if unit else "time"


def time_span(data: LifeTest) -> tuple[float, float]:
    """The ends of an axis of time that holds a test. It starts at 0 unless the test is signed."""
    if not data.signed:
        return 0.0, 1.05 * float(data.duration)
    used = np.asarray(data.failed) + np.asarray(data.removed) > 0
    ages = np.array([x for x in (data.times, data.since, data.entry) if x is not None])[:, used]
    first, last = ages[np.isfinite(ages)].min(), float(data.duration)
    width = (last - first) or abs(last) or 1
    return first - 0.2 * width, last + 0.05 * width


def few(*columns: np.ndarray) -> list[np.ndarray]:
    """Rows spread evenly over the columns, no more than a picture can show."""
    count = len(columns[0])
    index = np.linspace(0, count - 1, min(count, _MOST_MARKS)).round().astype(int)
    return [column[index] for column in columns]


def band(ax: Axes, x: np.ndarray, y: AnyArray, *limits: AnyArray, **style: Tree) -> ColorType:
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
