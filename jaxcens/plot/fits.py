"""Data and fitted curves over time."""

import warnings
from collections.abc import Mapping

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import FuncFormatter, MaxNLocator, NullLocator

from jaxcens.core.types import Tree
from jaxcens.data.lifetest import LifeTest, has_cutoffs, has_intervals
from jaxcens.data.requirements import require_no_cutoffs
from jaxcens.data.strata import strata
from jaxcens.fitting.result import Fit, check_fit, has_only_a_bound
from jaxcens.intervals.interval import interval_to_draw
from jaxcens.lifetimes.estimands import Hazard, Quantile, Reliability, setting_of
from jaxcens.models.columns import covariates_of
from jaxcens.nonparametric.kaplan_meier import KaplanMeier, kaplan_meier
from jaxcens.nonparametric.turnbull import Turnbull, turnbull
from jaxcens.plot.axes import band, few, labelled, legend, literal, log_axis, time_label, time_span

_POINTS = 200
MOST_CURVES = 8
_NAMES = {KaplanMeier: "Kaplan-Meier", Turnbull: "Turnbull"}
_SHADE: dict[str, Tree] = {"color": "black", "alpha": 0.1, "linewidth": 0}


At = Mapping[str, object] | None


def _strata(source: Fit | LifeTest, at: At) -> list[tuple[dict[str, object], LifeTest | None]]:
    """The settings to draw, with their rows: those of the data if they are few, and ``at``."""
    if not isinstance(source, Fit):
        require_no_cutoffs(source, "plot.survival of data alone")
        return [({}, source)]
    found: Tree = strata(source.data, covariates_of(type(source.model.template)), MOST_CURVES)
    if has_cutoffs(source.data):  # whose rows do not show what share of all units had failed
        found = [(setting, None) for setting, _ in found]
    if not (found or at):
        raise ValueError(
            f"the data have more than {MOST_CURVES} settings of the covariates: choose one with "
            "at, or see them all with plot.residuals"
        )
    return [*found, *([(dict(at), None)] if at and all(at != x for x, _ in found) else [])]


def _curve(ax: Axes, fit: Fit, method: str, times: np.ndarray, level: float, at: At) -> Tree:
    """Returns the colour for the rows that go with the curve."""
    with warnings.catch_warnings():  # the band just has a gap there, as it does before a threshold
        warnings.filterwarnings("ignore", ".* is NaN, since the estimate has rounded")
        span = interval_to_draw(
            fit, (Hazard if method == "hazard" else Reliability)(times, at), level
        )
    curves = np.array([span.estimate, span.lower, span.upper])
    kind = "lower bound" if span.method == "weibayes" else "band"
    name = setting_of(at) if at else type(fit.distribution).__name__.partition("(")[0]
    label = literal(name if at or span.method == "none" else f"{name}, {100 * level:g}% {kind}")
    color = band(ax, times, *(1 - curves if method == "cdf" else curves), label=label)
    return color if at else "black"


def _span(fit: Fit) -> np.ndarray:
    if not has_only_a_bound(fit):
        check_fit(fit)
    return np.linspace(*time_span(fit.data), _POINTS + 1)[1:]


def _steps(data: LifeTest, level: float = 0.95) -> KaplanMeier | Turnbull:
    return turnbull(data, level) if has_intervals(data) else kaplan_meier(data, level)


def _origin(data: LifeTest) -> float:
    """The earliest entry, which the steps take as given."""
    used = np.asarray(data.failed) + np.asarray(data.removed) > 0
    return data.axis.origin if data.entry is None else float(np.asarray(data.entry)[used].min())


def _survival_to_origin(source: Fit | LifeTest, data: LifeTest, at: At) -> float:
    """What puts steps that start late on the scale of the fit."""
    if not (isinstance(source, Fit) and _origin(data) > data.axis.origin and source.converged):
        return 1.0
    return float(Reliability(_origin(data), at)(source.distribution))


def _draw_steps(
    ax: Axes, source: Fit | LifeTest, data: LifeTest, level: float, at: At, color: Tree
) -> None:
    curve, end = _steps(data, level), float(data.duration)
    scale = _survival_to_origin(source, data, at)

    def heights(values: np.ndarray) -> np.ndarray:
        (values,) = few(values)
        return scale * np.r_[1, values, values[-1] if len(values) else 1]

    start = max(_origin(data), time_span(source.data if isinstance(source, Fit) else data)[0])
    x, y = np.r_[start, *few(curve.times), end], heights(curve.survival)
    if isinstance(curve, Turnbull):  # a box holds each drop, since the data do not place it
        corners = np.c_[*few(curve.since.clip(start), curve.times, curve.times * np.nan)].ravel()
        ax.fill_between(corners, np.repeat(y[:-2], 3), np.repeat(y[1:-1], 3), **_SHADE)
    if source is data:
        ax.fill_between(x, heights(curve.lower), heights(curve.upper), step="post", **_SHADE)
    ax.step(x, y, where="post", color=color, linewidth=1, label=None if at else _NAMES[type(curve)])
    (exits,) = few(np.asarray(data.times)[np.asarray(data.removed) > 0])
    style = {"color": color, "label": "withdrawals" if len(exits) and not at else None}
    ax.plot(exits, scale * curve(exits), "o", markersize=5, markerfacecolor="white", **style)


def survival(
    source: Fit | LifeTest, ax: Axes | None = None, *, level: float = 0.95, at: At = None
) -> Axes:
    """Plot fitted survival and its band, over the Kaplan-Meier or Turnbull estimate.

    With late entry the steps start on the fitted curve.

    Args:
        source: a fit; or a test alone, which gets Kaplan-Meier's band.
        ax: the axes to draw on, by default new ones.
        level: the confidence of the pointwise band.
        at: covariates to add a curve for. Each setting in the data has one, if they are few.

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
    settings, ax = _strata(source, at), labelled(ax, time_label(source), "survival")
    data, color = source.data if isinstance(source, Fit) else source, "black"
    for setting, rows in settings:
        if isinstance(source, Fit):
            color = _curve(ax, source, "sf", _span(source), level, setting)
        if rows and not any(line.get_label() in _NAMES.values() for line in ax.lines):
            _draw_steps(ax, source, rows, level, setting, color)
    # A few failures among many units must not look like none.
    lowest = min(np.nanmin(np.append(line.get_ydata(), 1)) for line in ax.lines)
    drop = min(3 * (1 - lowest) or 1.1 * (1 - ax.dataLim.y0) or 1, 1)
    first, last = time_span(data)
    first = first if data.signed else 0.9 * _origin(data)
    ax.set(xlim=(first, last), ylim=(1 - drop, 1 + drop / 50))
    ax.ticklabel_format(axis="y", useOffset=False)
    legend(ax)
    return ax


def hazard(fit: Fit, ax: Axes | None = None, *, level: float = 0.95, at: At = None) -> Axes:
    """Plot the fitted hazard and its band.

    Args:
        fit: a converged fit.
        ax: the axes to draw on, by default new ones.
        level: the confidence of the pointwise band.
        at: covariates to add a curve for. Each setting in the data has one, if they are few.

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
    check_fit(fit)
    times, settings, ax = _span(fit), _strata(fit, at), labelled(ax, time_label(fit), "hazard")
    for setting, _ in settings:
        _curve(ax, fit, "hazard", times, level, setting)
    top = 3 * np.quantile([line.get_ydata() for line in ax.lines[-len(settings) :]], 0.9)
    ax.set(xlim=time_span(fit.data), ylim=(0, min(top, ax.get_ylim()[1])))
    legend(ax)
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


def plotting_positions(data: LifeTest) -> list[np.ndarray]:
    """Times and survival: the midpoints of exact steps, and the ends of Turnbull's."""
    curve = _steps(data)
    middle = (curve.survival + np.r_[1, curve.survival][:-1]) / 2
    is_exact = getattr(curve, "since", curve.times) == curve.times
    return few(curve.times, np.where(is_exact | (curve.survival == 0), middle, curve.survival))


def _across(data: LifeTest, ends: np.ndarray, failures: np.ndarray) -> np.ndarray:
    """Times for a curve on probability paper, out to some ends and a little past the failures."""
    if data.signed:
        margin = np.diff(time_span(data))[0] / 10 * np.array([-1, 1])
        reach = np.r_[ends[np.isfinite(ends)], np.add.outer(failures, margin).ravel()]
        return np.linspace(reach.min(), reach.max(), _POINTS)
    reach = np.r_[ends, np.outer(failures, [1 / 1.5, 1.5]).ravel()]
    reach = np.minimum(reach, 1e3 * max(reach.min(), float(data.duration)))
    return np.geomspace(reach.min(), reach.max(), _POINTS)


def probability(fit: Fit, ax: Axes | None = None, *, level: float = 0.95, at: At = None) -> Axes:
    """Plot the fit and the data on Weibull paper, where log(-log S) is against log time.

    For a family on the whole line it is against the time itself, which is extreme-value paper.

    Args:
        fit: a converged fit, of any family.
        ax: the axes to draw on, by default new ones.
        level: the confidence of the pointwise band.
        at: covariates to add a curve for. Each setting in the data has one, if they are few.

    Returns:
        The Matplotlib axes.

    Raises:
        ValueError: if the data have too many settings of the covariates, and ``at`` is not given.

    >>> import jaxcens as jc
    >>> fit = jc.fit(jc.Weibull, jc.datasets.insulating_fluid())
    >>> ax = jc.plot.probability(fit)
    >>> ax.get_ylabel()
    'percent failed'
    """
    check_fit(fit)
    settings, ax = _strata(fit, at), labelled(ax, time_label(fit), "percent failed")
    points = {}
    for i, (setting, rows) in enumerate(settings):
        if rows and rows.failures:
            times, heights = plotting_positions(rows)
            points[i] = times, 1 - _survival_to_origin(fit, rows, setting) * heights
    failed = np.concatenate([y for _, y in points.values()] or [np.array([0.02, 0.9])])
    limits = failed.min() / 2, 1 - (1 - failed.max()) ** 1.8
    wider: Tree = np.array([limits[0] / 8, min(1 - (1 - limits[1]) ** 3, 1 - 1e-6)])
    for i, (setting, _) in enumerate(settings):
        # With several settings, each curve crosses the paper, however few of its units failed.
        ends = Quantile(wider, setting)(fit.distribution) if setting or not points else np.zeros(0)
        times = _across(fit.data, np.asarray(ends), points[i][0] if i in points else np.zeros(0))
        color = _curve(ax, fit, "cdf", times, level, setting)
        if i in points:
            ax.plot(*points[i], "o", color=color, markersize=4, label=None if setting else "data")
    if not fit.data.signed:
        log_axis(ax, "x")
    ax.set_yscale(
        "function",
        functions=(
            lambda p: np.log(-np.log1p(-np.clip(p, 1e-12, 1 - 1e-12))),
            lambda y: -np.expm1(-np.exp(np.minimum(y, 10))),
        ),
    )
    ax.set_yticks(_percent_ticks(*limits))
    ax.yaxis.set_major_formatter(FuncFormatter(lambda p, _: f"{100 * p:g}"))
    ax.yaxis.set_minor_locator(NullLocator())
    ax.set_ylim(limits)
    ax.grid(alpha=0.25)
    above: Tree = {
        "loc": "lower center",
        "bbox_to_anchor": (0.5, 1),
        "ncols": 3,
        "fontsize": "small",
    }
    legend(ax, **(above if len(settings) > 2 else {}))
    return ax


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
    ax.yaxis.set_major_locator(MaxNLocator(integer=True))
    legend(ax)
    return ax
