"""What all the plots share."""

import numpy as np
from matplotlib.axes import Axes

from jaxcens.core.types import Tree
from jaxcens.data.lifetest import LifeTest, unit_of
from jaxcens.fitting.result import Fit

_MOST_MARKS = 2000
_MOST_INSIDE = 4  # entries of a legend
_UNSEEN = "\N{ZERO WIDTH SPACE}"


def literal(text: str) -> str:
    """Text that Matplotlib will not read as mathematics, nor hide from a legend for its "_"."""
    text = "".join(c if c.isprintable() else " " for c in text).replace("$", r"\$")
    return _UNSEEN * text.startswith("_") + text


def is_crowded(ax: Axes) -> bool:
    """Whether there are so many curves that a legend or a box would hide some."""
    return len(ax.get_legend_handles_labels()[1]) > _MOST_INSIDE


def legend(ax: Axes, **style: Tree) -> None:
    """A legend with no frame, whose labels may have come from ``literal``.

    A long one stands beside the plot, unless it is in columns.
    """
    style = {"fontsize": "small", "title_fontsize": "small", "alignment": "left"} | style
    if is_crowded(ax) and "ncols" not in style:
        style |= {"loc": "upper left", "bbox_to_anchor": (1.01, 1), "borderaxespad": 0}
    for text in ax.legend(edgecolor="none", framealpha=0.85, **style).get_texts():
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
