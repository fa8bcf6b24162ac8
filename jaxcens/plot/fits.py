"""Data and fitted curves over time."""

from collections.abc import Callable
from typing import TYPE_CHECKING

import numpy as np
from jax import Array
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from jaxcens.core.reporting.interval import Interval
from jaxcens.core.reporting.wording import counted, percent, sided
from jaxcens.core.types import Numbers, Tree
from jaxcens.data.lifetest import LifeTest
from jaxcens.data.requirements import require_no_cutoffs
from jaxcens.fitting.result import Fit, check_fit
from jaxcens.intervals.interval import Bounds
from jaxcens.lifetimes.estimands import Hazard, Reliability
from jaxcens.plans.base import Plan
from jaxcens.plot.axes import few, labelled, legend, time_label, time_span
from jaxcens.plot.observed import draw_steps, earliest_entry, survival_to_entry
from jaxcens.plot.panels import (
    LOG,
    POINTS,
    SURVIVING,
    At,
    Panel,
    Scale,
    View,
    band_edges,
    band_in_words,
    shade,
    time_scale,
)
from jaxcens.plot.ticks import even_ticks

if TYPE_CHECKING:
    from jaxcens.intervals.forecast import Forecast


def _over_time(
    view: View,
    kind: type[Reliability | Hazard],
    scale: Scale,
    name: str,
    finish: Callable[[Axes, list[Tree]], None],
) -> Panel:
    """A curve and its band for each setting. ``finish`` adds the rest, given their colours."""
    curves, (first, last) = view.curves(), view.span()
    times = np.linspace(first, last, POINTS + 1)[1:]
    nodes = view.nodes(times, view.times, power=1 if view.fit.data.signed else 2)

    def draw(ax: Axes | None, spans: list[Interval]) -> Axes:
        ax, colors, left = labelled(ax, time_label(view.fit), name), [], iter(spans)
        for setting, _, has_band in curves:
            heights = np.asarray(kind(times, setting)(view.life))
            (line,) = ax.plot(times, heights, label=view.name(setting, spans))
            colors.append(line.get_color())
            if has_band:
                shade(
                    ax, band_edges(next(left), nodes, time_scale(view.fit.data), scale), colors[-1]
                )
        ax.set_xlim(first, last)
        even_ticks(ax.xaxis)
        finish(ax, colors)
        legend(ax, title=band_in_words(spans) if curves[0].setting else None)
        return ax

    return Panel([kind(nodes, x.setting) for x in curves if x.has_band], draw)


def _fit_survival_axes(ax: Axes, data: LifeTest) -> None:
    """A few failures among many units must not look like none."""
    lowest = min(np.nanmin(np.append(line.get_ydata(), 1)) for line in ax.lines)
    drop = min(3 * (1 - lowest) or 1.1 * (1 - ax.dataLim.y0) or 1, 1)
    ax.set_ylim(1 - drop, 1 + drop / 50)
    if not data.signed:
        ax.set_xlim(left=0.9 * earliest_entry(data))
    ax.ticklabel_format(axis="y", useOffset=False)


def survival_panel(view: View) -> Panel:
    """The panel of ``survival``, for a fit."""

    def finish(ax: Axes, colors: list[Tree]) -> None:
        for (setting, rows, _), color in zip(view.curves(), colors, strict=True):
            if rows and not any(x.get_label() in ("Kaplan-Meier", "Turnbull") for x in ax.lines):
                height = survival_to_entry(view.life.at(**setting), rows)
                draw_steps(
                    ax, rows, view.span()[0], height=height, color=color if setting else None
                )
        _fit_survival_axes(ax, view.fit.data)

    return _over_time(view, Reliability, SURVIVING, "survival", finish)


def survival(
    source: Fit | LifeTest,
    ax: Axes | None = None,
    *,
    level: float = 0.95,
    at: At = None,
    p: Numbers = (),
    times: Numbers = (),
    method: str = "log",
    side: str = "both",
    plan: Plan | None = None,
    key: Array | None = None,
) -> Axes:
    """Plot fitted survival and its band, over the Kaplan-Meier or Turnbull estimate.

    With late entry the steps start on the fitted curve.

    Args:
        source: a fit; or a test alone, which gets Kaplan-Meier's band and takes only ``level``.
        ax: the axes to draw on, by default new ones.
        level: the confidence of the pointwise band.
        at: covariates to add a curve for. Each setting in the data has one, if there are at most
            eight. With more than three curves, only this one has a band.
        p: fractions failed that the plot must reach: 0.1 for the B10 life.
        times: ages that it must reach.
        method: that of the band, as for ``interval``.
        side: "lower" or "upper" for a one-sided bound.
        plan: the plan that gave the data, for a method that simulates it.
        key: a random key, for such a method.

    Returns:
        The Matplotlib axes.

    Raises:
        ValueError: if the data have too many settings of the covariates, and ``at`` is not given.

    >>> import jaxcens as jc
    >>> fit = jc.fit(jc.Weibull, jc.datasets.insulating_fluid())
    >>> ax = jc.plot.survival(fit)
    >>> ax.get_ylabel()
    'survival'
    """
    if isinstance(source, Fit):
        view = View.of(source, Bounds(method, level, side, plan, key), at, p, times)
        return view.drawn(survival_panel(view), ax)
    require_no_cutoffs(source, "plot.survival of data alone")
    ax = labelled(ax, time_label(source), "survival")
    draw_steps(ax, source, time_span(source)[0], level=level)
    ax.set_xlim(*time_span(source))
    even_ticks(ax.xaxis)
    _fit_survival_axes(ax, source)
    legend(ax)
    return ax


def hazard_panel(view: View) -> Panel:
    """The panel of ``hazard``."""
    check_fit(view.fit)

    def finish(ax: Axes, colors: list[Tree]) -> None:
        top = 3 * np.quantile([line.get_ydata() for line in ax.lines[-len(colors) :]], 0.9)
        ax.set_ylim(0, min(top, ax.get_ylim()[1]))

    return _over_time(view, Hazard, LOG, "hazard", finish)


def hazard(
    fit: Fit,
    ax: Axes | None = None,
    *,
    level: float = 0.95,
    at: At = None,
    p: Numbers = (),
    times: Numbers = (),
    method: str = "log",
    side: str = "both",
    plan: Plan | None = None,
    key: Array | None = None,
) -> Axes:
    """Plot the fitted hazard and its band.

    Args:
        fit: a converged fit.
        ax: the axes to draw on, by default new ones.
        level: the confidence of the pointwise band.
        at: covariates to add a curve for, as for ``survival``.
        p: fractions failed that the plot must reach: 0.1 for the B10 life.
        times: ages that it must reach.
        method: that of the band, as for ``interval``.
        side: "lower" or "upper" for a one-sided bound.
        plan: the plan that gave the data, for a method that simulates it.
        key: a random key, for such a method.

    Returns:
        The Matplotlib axes.

    Raises:
        ValueError: if the data have too many settings of the covariates, and ``at`` is not given.

    >>> import jaxcens as jc
    >>> fit = jc.fit(jc.Weibull, jc.datasets.insulating_fluid())
    >>> ax = jc.plot.hazard(fit)
    >>> ax.get_ylabel()
    'hazard'
    """
    view = View.of(fit, Bounds(method, level, side, plan, key), at, p, times)
    return view.drawn(hazard_panel(view), ax)


def timeline(data: LifeTest, ax: Axes | None = None) -> Axes:
    """Plot the units on test over time, with each withdrawal, and each failure when it was seen.

    Args:
        data: one test.
        ax: the axes to draw on, by default new ones.

    Returns:
        The Matplotlib axes.

    >>> import jaxcens as jc
    >>> ax = jc.plot.timeline(jc.datasets.insulating_fluid())
    >>> ax.get_ylabel()
    'units on test'
    """
    ax = labelled(ax, time_label(data), "units on test")
    times, failed, removed = (np.asarray(c) for c in (data.times, data.failed, data.removed))
    units, start = failed + removed, time_span(data)[0]
    entry = np.full(len(times), start) if data.entry is None else np.maximum(data.entry, start)
    used = units > 0
    ages = np.r_[entry[used], times[used]]
    # At one time units enter, then fail, and then are withdrawn, whatever the order of the rows.
    order = np.lexsort((np.r_[np.zeros(used.sum()), 1 + (failed == 0)[used]], ages))
    running = np.cumsum(np.r_[units[used], -units[used]][order])
    left = np.zeros_like(units)
    left[used] = running[np.argsort(order)[used.sum() :]]
    path = few(*(x[np.append(np.diff(ages[order]) > 0, True)] for x in (ages[order], running)))
    times, failed, removed, left = few(*(c[used] for c in (times, failed, removed, left)))
    ax.step(*path, where="post", color="0.6", linewidth=1)
    gone = removed > 0
    ax.vlines(times[gone], left[gone], (left + removed)[gone], linewidth=4, label="withdrawn")
    ax.plot(
        times[failed > 0], (left + removed + failed)[failed > 0], "x", color="C3", label="failure"
    )
    ax.set(xlim=(start, None), ylim=(0, None))
    even_ticks(ax.xaxis)
    ax.yaxis.set_major_locator(MaxNLocator(integer=True))
    legend(ax)
    return ax


def forecast(coming: "Forecast", ax: Axes | None = None) -> Axes:
    """Plot the failures to expect from now on, with their prediction bounds.

    Args:
        coming: the result of ``forecast``.
        ax: the axes to draw on, by default new ones.

    Returns:
        The Matplotlib axes.

    >>> import jaxcens as jc
    >>> fit = jc.fit(jc.Exponential, jc.datasets.insulating_fluid())
    >>> jc.plot.forecast(jc.forecast(fit, [1, 2, 3], method="plug-in")).get_xlabel()
    'time from now'
    """
    label = f"time from now ({coming.unit})" if coming.unit else "time from now"
    ax = labelled(ax, label, f"failures among {counted(coming.units, 'unit')}")
    x, y, *ends = (
        np.append(0, x) for x in (coming.horizons, coming.expected, coming.lower, coming.upper)
    )
    if coming.side != "both":
        ends[coming.side == "lower"] = y
    (line,) = ax.plot(x, y, marker="o" * (len(x) <= 40), markersize=4, label="expected")
    shade(ax, (x, *ends), line.get_color())
    ax.set(xlim=(0, 1.02 * x[-1]), ylim=(0, None))
    even_ticks(ax.xaxis)
    bounds = sided("bounds", coming.side)
    legend(ax, loc="upper left", title=f"{percent(coming.level)} prediction {bounds}")
    return ax
