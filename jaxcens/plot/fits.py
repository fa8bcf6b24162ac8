"""Data and fitted curves over time."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import FuncFormatter, LogFormatter, MaxNLocator, NullLocator

from jaxcens.core.types import Tree
from jaxcens.data.lifetest import LifeTest, has_intervals
from jaxcens.fitting.result import Fit, check_fit, has_only_a_bound
from jaxcens.intervals.asking import interval
from jaxcens.lifetimes.quantity import Hazard, Reliability
from jaxcens.nonparametric.kaplan_meier import KaplanMeier, kaplan_meier
from jaxcens.nonparametric.turnbull import Turnbull, turnbull
from jaxcens.plot.axes import labelled, literal

_POINTS = 200
_MOST_MARKS = 2000
_NAMES = {KaplanMeier: "Kaplan-Meier", Turnbull: "Turnbull"}
_SHADE: dict[str, Tree] = {"color": "black", "alpha": 0.1, "linewidth": 0}


def _few(*columns: np.ndarray) -> list[np.ndarray]:
    """Rows spread evenly over the columns, no more than a picture can show."""
    count = len(columns[0])
    index = np.linspace(0, count - 1, min(count, _MOST_MARKS)).round().astype(int)
    return [column[index] for column in columns]


def _curve(ax: Axes, fit: Fit, method: str, times: np.ndarray, level: float) -> None:
    span = interval(fit, Hazard(times) if method == "hazard" else Reliability(times), level=level)
    curves = np.array([span.estimate, span.lower, span.upper])
    estimate, *band = 1 - curves if method == "cdf" else curves
    name = literal(type(fit.distribution).__name__)
    kind = "lower bound" if span.method == "weibayes" else "band"
    (line,) = ax.plot(times, estimate, label=f"{name}, {100 * level:g}% {kind}")
    ax.fill_between(times, *band, color=line.get_color(), alpha=0.18, linewidth=0)


def _span(fit: Fit) -> np.ndarray:
    if not has_only_a_bound(fit):
        check_fit(fit)
    return np.linspace(0, 1.05 * float(fit.data.duration), _POINTS + 1)[1:]


def _steps(data: LifeTest, level: float = 0.95) -> KaplanMeier | Turnbull:
    return turnbull(data) if has_intervals(data) else kaplan_meier(data, level)


def _origin(data: LifeTest) -> float:
    """The earliest entry, which the steps take as given."""
    used = np.asarray(data.failed) + np.asarray(data.removed) > 0
    return 0.0 if data.entry is None else float(np.asarray(data.entry)[used].min())


def _survival_to_origin(source: Fit | LifeTest) -> float:
    """What puts steps that start late on the scale of the fit."""
    if not (isinstance(source, Fit) and _origin(source.data) and source.converged):
        return 1.0
    return float(source.distribution.sf(_origin(source.data)))


def _draw_steps(ax: Axes, source: Fit | LifeTest, data: LifeTest, level: float) -> None:
    curve, end, scale = _steps(data, level), float(data.duration), _survival_to_origin(source)

    def heights(values: np.ndarray) -> np.ndarray:
        (values,) = _few(values)
        return scale * np.r_[1, values, values[-1] if len(values) else 1]

    x, y = np.r_[_origin(data), *_few(curve.times), end], heights(curve.survival)
    if isinstance(curve, Turnbull):  # a box holds each drop, since the data do not place it
        corners = np.c_[*_few(curve.since, curve.times, curve.times * np.nan)].ravel()
        ax.fill_between(corners, np.repeat(y[:-2], 3), np.repeat(y[1:-1], 3), **_SHADE)
    elif source is data:
        ax.fill_between(x, heights(curve.lower), heights(curve.upper), step="post", **_SHADE)
    ax.step(x, y, where="post", color="black", linewidth=1, label=_NAMES[type(curve)])
    (exits,) = _few(np.asarray(data.times)[np.asarray(data.removed) > 0])
    label = "withdrawals" if len(exits) else None
    ax.plot(exits, scale * curve(exits), "ko", markersize=5, markerfacecolor="white", label=label)


def survival(source: Fit | LifeTest, ax: Axes | None = None, *, level: float = 0.95) -> Axes:
    """Fitted survival with its pointwise band, over the Kaplan-Meier or Turnbull estimate.

    Data alone get Kaplan-Meier's band. With late entry the steps start on the fitted curve.
    """
    ax = labelled(ax, "time", "survival")
    data = source.data if isinstance(source, Fit) else source
    if isinstance(source, Fit):
        _curve(ax, source, "sf", _span(source), level)
    if not any(line.get_label() in _NAMES.values() for line in ax.lines):
        _draw_steps(ax, source, data, level)
    # A few failures among many units must not look like none.
    lowest = min(np.nanmin(np.append(line.get_ydata(), 1)) for line in ax.lines)
    drop = min(3 * (1 - lowest) or 1.1 * (1 - ax.dataLim.y0) or 1, 1)
    ax.set(xlim=(0.9 * _origin(data), 1.05 * float(data.duration)), ylim=(1 - drop, 1 + drop / 50))
    ax.ticklabel_format(axis="y", useOffset=False)
    ax.legend(frameon=False)
    return ax


def hazard(fit: Fit, ax: Axes | None = None, *, level: float = 0.95) -> Axes:
    """The fitted hazard with its pointwise band."""
    check_fit(fit)
    times = _span(fit)
    ax = labelled(ax, "time", "hazard")
    _curve(ax, fit, "hazard", times, level)
    top = 3 * float(np.quantile(fit.distribution.hazard(times), 0.9))
    ax.set(xlim=(0, times[-1]), ylim=(0, min(top, ax.get_ylim()[1])))
    ax.legend(frameon=False)
    return ax


def _percent_ticks(low: float, high: float) -> np.ndarray:
    """Round chances between two limits: every power of ten, and more if there is room."""
    powers = 10.0 ** np.arange(-12, -1)
    for steps in ([1], [1, 2, 5], [1, 1.5, 2, 3, 5, 7]):
        ticks = np.r_[np.outer(powers, steps).ravel(), 0.1, 0.2, 0.3, 0.5, 0.7, 0.9, 0.99, 0.999]
        if np.sum((ticks > low) & (ticks < min(high, 0.11))) >= 4 or (
            high > 0.5 and len(steps) > 1
        ):
            break
    return ticks[(ticks >= low) & (ticks <= high)]


def probability(fit: Fit, ax: Axes | None = None, *, level: float = 0.95) -> Axes:
    """The fit on Weibull paper, with the midpoints of exact steps and the ends of Turnbull's."""
    check_fit(fit)
    ax = labelled(ax, "time", "percent failed")
    curve = _steps(fit.data)
    middle = (curve.survival + np.r_[1, curve.survival[:-1]]) / 2
    is_exact = getattr(curve, "since", curve.times) == curve.times
    heights = np.where(is_exact | (curve.survival == 0), middle, curve.survival)
    times, failed = _few(curve.times, 1 - _survival_to_origin(fit) * heights)
    _curve(ax, fit, "cdf", np.geomspace(times[0] / 1.5, times[-1] * 1.5, _POINTS), level)
    ax.plot(times, failed, "ko", markersize=4, label="data")
    ax.set_xscale("log")
    ax.xaxis.set_major_formatter("{x:g}")
    ax.xaxis.set_minor_formatter(LogFormatter(labelOnlyBase=False))
    ax.set_yscale(
        "function",
        functions=(
            lambda p: np.log(-np.log1p(-np.clip(p, 1e-12, 1 - 1e-12))),
            lambda y: -np.expm1(-np.exp(np.minimum(y, 10))),
        ),
    )
    limits = failed[0] / 2, 1 - (1 - failed[-1]) ** 1.8
    ax.set_yticks(_percent_ticks(*limits))
    ax.yaxis.set_major_formatter(FuncFormatter(lambda p, _: f"{100 * p:g}"))
    ax.yaxis.set_minor_locator(NullLocator())
    ax.set_ylim(limits)
    ax.grid(alpha=0.25)
    ax.legend(frameon=False)
    return ax


def timeline(data: LifeTest, ax: Axes | None = None) -> Axes:
    """The units on test over time, with each withdrawal marked, and each failure when seen."""
    ax = labelled(ax, "time", "units on test")
    times, failed, removed = (np.asarray(c) for c in (data.times, data.failed, data.removed))
    units, entry = failed + removed, 0 * times if data.entry is None else np.asarray(data.entry)
    used = units > 0
    ages = np.r_[entry[used], times[used]]
    order = np.argsort(ages, stable=True)
    running = np.cumsum(np.r_[units[used], -units[used]][order])
    left = np.zeros_like(units)
    left[used] = running[np.argsort(order)[used.sum() :]]
    path = _few(*(x[np.append(np.diff(ages[order]) > 0, True)] for x in (ages[order], running)))
    times, failed, removed, left = _few(*(c[used] for c in (times, failed, removed, left)))
    ax.step(*path, where="post", color="0.6", linewidth=1)
    gone = removed > 0
    ax.vlines(times[gone], left[gone], (left + removed)[gone], linewidth=4, label="withdrawn")
    ax.plot(
        times[failed > 0], (left + removed + failed)[failed > 0], "x", color="C3", label="failure"
    )
    ax.set(xlim=(0, None), ylim=(0, None))
    ax.yaxis.set_major_locator(MaxNLocator(integer=True))
    ax.legend(frameon=False)
    return ax
