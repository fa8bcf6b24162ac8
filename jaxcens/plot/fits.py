"""Data and fitted curves over time."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import FuncFormatter, LogFormatter, MaxNLocator, NullLocator

from jaxcens.data.lifetest import LifeTest
from jaxcens.fitting.result import Fit, check_fit, has_only_a_bound
from jaxcens.intervals.asking import interval
from jaxcens.lifetimes.quantity import Hazard, Reliability
from jaxcens.nonparametric.kaplan_meier import kaplan_meier
from jaxcens.plot.axes import labelled, literal

_POINTS = 200
_MOST_MARKS = 2000
_PERCENTS = np.array([1e-4, 1e-3, 0.01, 0.1, 0.5, 1, 2, 5, 10, 20, 30, 50, 70, 90, 99, 99.9])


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


def survival(source: Fit | LifeTest, ax: Axes | None = None, *, level: float = 0.95) -> Axes:
    """Fitted survival with its pointwise band, over Kaplan-Meier. Data alone get their own band."""
    ax = labelled(ax, "time", "survival")
    data = source.data if isinstance(source, Fit) else source
    curve, end = kaplan_meier(data, level), float(data.duration)
    times, *steps = _few(curve.times, curve.survival, curve.lower, curve.upper)
    x = np.r_[0, times, end]
    middle, lower, upper = (np.r_[1, y, y[-1] if len(y) else 1] for y in steps)
    if isinstance(source, Fit):
        _curve(ax, source, "sf", _span(source), level)
    else:
        ax.fill_between(x, lower, upper, step="post", color="black", alpha=0.1, linewidth=0)
    if not any(line.get_label() == "Kaplan-Meier" for line in ax.lines):
        ax.step(x, middle, where="post", color="black", linewidth=1, label="Kaplan-Meier")
        (exits,) = _few(np.asarray(data.times)[np.asarray(data.removed) > 0])
        ax.plot(
            exits,
            curve(exits),
            "ko",
            markersize=5,
            markerfacecolor="white",
            label="withdrawals" if len(exits) else None,
        )
    ax.set(xlim=(0, 1.05 * end), ylim=(0, 1.02))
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


def probability(fit: Fit, ax: Axes | None = None, *, level: float = 0.95) -> Axes:
    """The fit and the midpoints of Kaplan-Meier's steps, on Weibull paper."""
    check_fit(fit)
    ax = labelled(ax, "time", "percent failed")
    curve = kaplan_meier(fit.data)
    times, failed = _few(curve.times, 1 - (curve.survival + np.r_[1, curve.survival[:-1]]) / 2)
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
    ax.set_yticks(_PERCENTS / 100)
    ax.yaxis.set_major_formatter(FuncFormatter(lambda p, _: f"{100 * p:g}"))
    ax.yaxis.set_minor_locator(NullLocator())
    ax.set_ylim(failed[0] / 2, 1 - (1 - failed[-1]) ** 1.8)
    ax.grid(alpha=0.25)
    ax.legend(frameon=False)
    return ax


def timeline(data: LifeTest, ax: Axes | None = None) -> Axes:
    """The units on test over time, with each failure and withdrawal marked."""
    ax = labelled(ax, "time", "units on test")
    times, failed, removed = (np.asarray(c) for c in (data.times, data.failed, data.removed))
    n, used = int(data.n), failed + removed > 0
    left = n - np.cumsum(failed + removed)
    times, failed, removed, left = _few(*(c[used] for c in (times, failed, removed, left)))
    ax.step(np.r_[0, times], np.r_[n, left], where="post", color="0.6", linewidth=1)
    gone = removed > 0
    ax.vlines(times[gone], left[gone], (left + removed)[gone], linewidth=4, label="withdrawn")
    ax.plot(
        times[failed > 0], (left + removed + failed)[failed > 0], "x", color="C3", label="failure"
    )
    ax.set(xlim=(0, None), ylim=(0, None))
    ax.yaxis.set_major_locator(MaxNLocator(integer=True))
    ax.legend(frameon=False)
    return ax
