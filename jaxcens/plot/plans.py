"""What plans deliver: durations, studies and designs."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np
from matplotlib.axes import Axes

from jaxcens.core.checks import check_choice
from jaxcens.plot.axes import labelled, legend, literal
from jaxcens.plot.ticks import even_ticks

if TYPE_CHECKING:
    from jaxcens.design.trade_off import TradeOff
    from jaxcens.exact.events import EventTime
    from jaxcens.studies.result import Study


def duration(event: EventTime, ax: Axes | None = None) -> Axes:
    """Plot the chance that a test has ended, or that a failure has come, by each time.

    Args:
        event: the result of ``jaxcens.duration`` or ``failure_time``.
        ax: the axes to draw on, by default new ones.

    Returns:
        The Matplotlib axes.

    >>> import jaxcens as jc
    >>> ax = jc.plot.duration(jc.duration(jc.Exponential(1.0), jc.TypeII(10, 5)))
    >>> ax.get_xlabel()
    'time'
    """
    ax = labelled(ax, "time", "chance that it is over")
    first, last = float(event.ppf(0.001)) if event.axis.is_signed else 0, float(event.ppf(0.99))
    times = np.linspace(first, first + 1.05 * (last - first), 400)
    ax.plot(times, np.asarray(event.cdf(times)))
    ax.set(xlim=(first, times[-1]), ylim=(0, 1.02))
    even_ticks(ax.xaxis)
    ax.grid(alpha=0.25)
    return ax


def sampling(study: Study, name: str | None = None, ax: Axes | None = None) -> Axes:
    """Plot the central 99% of a study's estimates of one quantity.

    Args:
        study: a study that was run with ``keep=True``.
        name: the quantity, by default the first.
        ax: the axes to draw on, by default new ones.

    Returns:
        The Matplotlib axes.

    Raises:
        ValueError: if the estimates were not kept.

    >>> import jax, jaxcens as jc
    >>> study = jc.study(jax.random.key(0), jc.Exponential(1.0), jc.TypeII(20, 11), 1000, keep=True)
    >>> ax = jc.plot.sampling(study)
    >>> ax.get_ylabel()
    'density'
    """
    if study.estimates is None:
        raise ValueError("study has no estimates: run it with keep=True")
    name = name or next(iter(study.estimates))
    check_choice("name", name, study.estimates)
    values = study.estimates[name][np.isfinite(study.estimates[name])]
    if not len(values):
        raise ValueError("study has no converged fit to plot")
    ax = labelled(ax, f"estimate of {name}", "density")
    low, high = np.quantile(values, [0.005, 0.995])
    ax.hist(values, min(60, len(values) // 20 + 5), range=(low, high), density=True, alpha=0.6)
    ax.axvline(study.truth[name], color="black", label="truth")
    ax.axvline(values.mean(), color="C3", linestyle="--", label="mean")
    even_ticks(ax.xaxis)
    legend(ax)
    return ax


def coverage(study: Study, ax: Axes | None = None) -> Axes:
    """Plot each interval method's coverage, give or take two Monte Carlo standard errors.

    Args:
        study: a study with intervals.
        ax: the axes to draw on, by default new ones.

    Returns:
        The Matplotlib axes.

    >>> import jax, jaxcens as jc
    >>> study = jc.study(jax.random.key(0), jc.Exponential(1.0), jc.TypeII(20, 11), 1000, keep=True)
    >>> ax = jc.plot.coverage(study)
    >>> ax.get_xlabel()
    'coverage'
    """
    if not study.coverage:
        raise ValueError("study has no intervals")
    ax = labelled(ax, "coverage", "")
    methods = list(study.coverage)
    for index, name in enumerate(study.truth):
        values = [study.coverage[method][name] for method in methods]
        errors = [2 * study.mcse["coverage"][method][name] for method in methods]
        heights = np.arange(len(methods)) + 0.15 * (index - (len(study.truth) - 1) / 2)
        ax.errorbar(values, heights, xerr=errors, fmt="o", label=literal(name))
    ax.axvline(study.level, color="black", linestyle="--", linewidth=1)
    ax.set_yticks(range(len(methods)), methods)
    ax.set_ylim(len(methods) - 0.5, -0.5)
    even_ticks(ax.xaxis)
    legend(ax, loc="lower center", bbox_to_anchor=(0.5, 1), ncols=3)
    return ax


def trade_off(curve: TradeOff, ax: Axes | None = None) -> Axes:
    """Plot the best value of a criterion against expected time, with the schemes at the two ends.

    Args:
        curve: the result of ``jaxcens.trade_off``.
        ax: the axes to draw on, by default new ones.

    Returns:
        The Matplotlib axes.

    >>> import jaxcens as jc
    >>> ax = jc.plot.trade_off(jc.trade_off(6, 2, jc.criteria.D(jc.Weibull(1.0, 1.0))))
    >>> ax.get_ylabel()
    'criterion (lower is better)'
    """
    ax = labelled(ax, "expected time", "criterion (lower is better)")
    rows = curve.rows()
    times, values = ([row[name] for row in rows] for name in ("expected_time", "value"))
    ax.plot(times, values, "o-")
    even_ticks(ax.xaxis)
    for row, side, shift in ((rows[0], "left", (8, 0)), (rows[-1], "right", (-10, -6))):
        point = row["expected_time"], row["value"]
        ax.annotate(row["removals"], point, shift, textcoords="offset points", ha=side, fontsize=8)
    return ax
