"""Ticks at round numbers: as many as fit, so that their labels never collide."""

import math
from collections.abc import Callable, Iterable, Iterator

import numpy as np
from matplotlib.axis import Axis
from matplotlib.ticker import (
    FixedLocator,
    FuncFormatter,
    Locator,
    MaxNLocator,
    NullFormatter,
    NullLocator,
)

from jaxcens.core.reporting.wording import figure

_LETTER, _GAP = 0.65, 1.0  # the width of a digit, and the least space between labels, in ems
_PERCENTS = 10, 50, 1, 90, 99, 0.1, 99.9, *10.0 ** np.arange(-2, -11, -1), 99.99, 5, 20, 2, 70, 30
_SMALL_PERCENTS = np.outer([5, 2, 3, 7, 1.5], 10.0 ** np.arange(0, -11, -1)).ravel()


class _Spaced(Locator):
    """It asks ``choose`` for ticks between two limits, with a test of whether some would fit."""

    axis: Axis

    def __init__(
        self,
        choose: Callable[[float, float, Callable[[np.ndarray], bool]], np.ndarray],
        label: Callable[[float], str],
    ) -> None:
        self.choose, self.label = choose, label

    def __call__(self) -> list[float]:
        low, high = sorted(self.axis.get_view_interval())
        return self.choose(low, high, self._fit).tolist()

    def _fit(self, ticks: np.ndarray) -> bool:
        axis, is_across = self.axis, self.axis is self.axis.axes.xaxis
        places = axis.get_transform().transform(np.r_[axis.get_view_interval(), np.sort(ticks)])
        inches = axis.axes.bbox.size[int(not is_across)] / axis.axes.figure.dpi
        ems = (
            72
            * inches
            / float(axis.majorTicks[0].label1.get_fontsize())
            / abs(places[1] - places[0])
        )
        sizes = np.array(
            [_LETTER * len(self.label(x)) if is_across else 0.4 for x in np.sort(ticks)]
        )
        return bool(np.all(ems * np.diff(places[2:]) >= (sizes[1:] + sizes[:-1]) / 2 + _GAP))


def _even(low: float, high: float) -> Iterator[np.ndarray]:
    for count in range(8, 0, -1):
        yield np.asarray(MaxNLocator(count, steps=[1, 2, 5, 10]).tick_values(low, high))


def _geometric(low: float, high: float) -> Iterator[np.ndarray]:
    if high < 8 * low:
        yield from _even(low, high)
    powers = np.arange(math.floor(math.log10(low)), math.ceil(math.log10(high)) + 1)
    for digits in ([1, 2, 5], [1, 3]) if high < 3000 * low else ():
        yield np.outer(10.0**powers, digits).ravel()
    for stride in (1, 2, 3, 5, 10, 20, 50, 100):
        yield 10.0 ** powers[powers % stride == 0]


def _first_that_fits(
    options: Callable[[float, float], Iterable[np.ndarray]],
) -> Callable[[float, float, Callable[[np.ndarray], bool]], np.ndarray]:
    def choose(low: float, high: float, fit: Callable[[np.ndarray], bool]) -> np.ndarray:
        within = (x[(x >= low) & (x <= high)] for x in options(low, high))
        return next((x for x in within if len(x) and fit(x)), np.array([(low + high) / 2]))

    return choose


def _chances(low: float, high: float, fit: Callable[[np.ndarray], bool]) -> np.ndarray:
    """The roundest percentages first, and each of the others if there is still room."""
    ticks = np.zeros(0)
    for tick in np.r_[_PERCENTS, _SMALL_PERCENTS] / 100:
        is_wanted = low <= tick <= high and (tick * 100 in _PERCENTS or len(ticks) < 9)
        if is_wanted and fit(np.append(ticks, tick)):
            ticks = np.append(ticks, tick)
    return np.sort(ticks)


def _install(axis: Axis, locator: _Spaced) -> None:
    axis.set_major_locator(locator)
    axis.set_major_formatter(FuncFormatter(lambda x, _: locator.label(x)))
    axis.set_minor_formatter(NullFormatter())


def _number(value: float) -> str:
    return figure(value, 10, most=1e7)


def even_ticks(axis: Axis) -> None:
    """Give an axis ticks at equal steps."""
    _install(axis, _Spaced(_first_that_fits(_even), _number))


def log_ticks(axis: Axis) -> None:
    """Make an axis logarithmic, with plain numbers on it."""
    axis.axes.set(**{"xscale" if axis is axis.axes.xaxis else "yscale": "log"})
    _install(axis, _Spaced(_first_that_fits(_geometric), _number))


def ticks_at(axis: Axis, values: np.ndarray) -> None:
    """Give an axis a tick at each of some rising values, and label those that have room."""

    def choose(low: float, high: float, fit: Callable[[np.ndarray], bool]) -> np.ndarray:
        ticks = np.zeros(0)
        for tick in values[(values >= low) & (values <= high)]:
            ticks = np.append(ticks, tick) if fit(np.append(ticks, tick)) else ticks
        return ticks

    _install(axis, _Spaced(choose, lambda value: figure(value, 3, most=1e7)))
    axis.set_minor_locator(FixedLocator(values.tolist()))


def percent_ticks(axis: Axis) -> None:
    """Label an axis of chances, on any scale, in percent."""
    _install(axis, _Spaced(_chances, lambda chance: _number(100 * chance)))
    axis.set_minor_locator(NullLocator())
