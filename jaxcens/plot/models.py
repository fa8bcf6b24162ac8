"""What a built family adds: life against stress, the incidence of causes, and residuals."""

import functools
import itertools
from collections.abc import Mapping, Sequence

import jax
import numpy as np
from jax import Array
from matplotlib.axes import Axes

from jaxcens.checking.residuals import residuals as cox_snell
from jaxcens.core.checks import check_choice
from jaxcens.core.reporting.interval import Interval
from jaxcens.core.reporting.wording import percent
from jaxcens.core.types import Numbers, Tree
from jaxcens.data.covariates import path_of
from jaxcens.data.labels import Labels
from jaxcens.data.lifetest import LifeTest, has_cutoffs, has_intervals
from jaxcens.data.preparing import with_columns
from jaxcens.data.temperatures import SCALES, unit_in
from jaxcens.fitting.result import Fit, check_fit
from jaxcens.intervals.interval import Bounds
from jaxcens.lifetimes.base import Lifetime
from jaxcens.lifetimes.estimands import Incidence, Quantile, setting_of
from jaxcens.models.builders.regression import coefficient_roles
from jaxcens.models.columns import causes_of
from jaxcens.models.levels import position_of
from jaxcens.models.recipe import recipe_of
from jaxcens.models.terms import Arrhenius
from jaxcens.nonparametric.aalen_johansen import MASKED, aalen_johansen
from jaxcens.plans.base import Plan
from jaxcens.plot.axes import few, labelled, legend, literal, time_label, time_span
from jaxcens.plot.observed import plotting_positions
from jaxcens.plot.panels import (
    FAILED,
    LOG,
    PLAIN,
    Panel,
    Scale,
    View,
    band_edges,
    band_in_words,
    shade,
    time_scale,
)
from jaxcens.plot.ticks import even_ticks, log_ticks

_POINTS = 60


def stresses_of(fit: Fit) -> dict[str, np.ndarray]:
    """The levels of each numeric covariate that a fit can be asked about at any value."""
    found, form = {}, recipe_of(type(fit.model.template))
    free = [k for k, x in form.examples().items() if isinstance(x[0], float)] if form else []
    columns = with_columns(fit.data, covariates=free).covariates or {}
    for name, column in columns.items():
        path = path_of(column)
        levels = path.levels if path.is_stepwise else path.level_at(fit.data.times)
        if not isinstance(levels, Labels):
            found[name] = np.asarray(levels)
    return found


def _stress_scale(fit: Fit, stress: str) -> tuple[Scale, str]:
    """The scale on which the model is straight in a stress, and the label of its axis."""
    roles = coefficient_roles(type(fit.model.template)).values()
    terms = [term for _, term in roles if term.name == stress]
    if terms and isinstance(terms[0], Arrhenius):
        unit = terms[0].unit
        zero, degrees = (
            SCALES[unit][1],
            "" if unit_in(stress) else f" ({'°' * (unit != 'K')}{unit})",
        )
        scale = Scale(lambda x: -1 / np.maximum(x - zero, 1e-9), lambda y: zero - 1 / y)
        return scale, f"{stress}{degrees}, on an Arrhenius scale"
    return LOG if terms and terms[0].kind == "log" else PLAIN, stress


def _quantiles(
    p: float, at: Mapping[str, Tree], stress: str, x: np.ndarray, life: Lifetime
) -> Array:
    return jax.vmap(lambda value: Quantile(p, {**at, stress: value})(life))(x)


def life_stress_panel(view: View, stress: str | None = None) -> Panel:
    """The panel of ``life_stress``."""
    fit, at = view.fit, view.at
    check_fit(fit)
    if not (stresses := stresses_of(fit)):
        raise ValueError("life_stress needs a fit of a regression on a covariate that has numbers")
    check_choice("stress", name := stress or next(iter(stresses)), stresses)
    scale, label = _stress_scale(fit, name)
    reach = np.append(stresses[name], np.asarray(at.get(name, []), float))
    x = scale.grid(reach, _POINTS)
    x[[0, -1]] = reach.min(), reach.max()
    nodes = view.nodes(x)

    def draw(ax: Axes | None, spans: list[Interval]) -> Axes:
        ax = labelled(ax, label, time_label(fit))
        for p, span in itertools.zip_longest(view.p, spans):
            lives = np.asarray(_quantiles(p, at, name, x, view.life))
            (line,) = ax.plot(x, lives, label=f"{percent(p)} failed")
            if span is not None:
                shade(ax, band_edges(span, nodes, scale, time_scale(fit.data)), line.get_color())
        if stresses[name].ndim == 1:  # a unit under steps has no one stress
            _mark_units(ax, fit.data, stresses[name], {k: v for k, v in at.items() if k != name})
        if name in at:
            ax.axvline(reach[-1], color="black", linestyle="--", linewidth=1, label="use")
        if scale not in (PLAIN, LOG):
            ax.set_xscale("function", functions=scale)
        (log_ticks if scale is LOG else even_ticks)(ax.xaxis)
        (even_ticks if fit.data.signed else log_ticks)(ax.yaxis)
        legend(ax, title=band_in_words(spans))
        return ax

    return Panel(
        [functools.partial(_quantiles, p, at, name, nodes) for p in view.p if view.has_bands], draw
    )


def life_stress(
    fit: Fit,
    stress: str | None = None,
    ax: Axes | None = None,
    *,
    at: Mapping[str, Tree] | None = None,
    p: Sequence[float] = (0.1, 0.5),
    level: float = 0.95,
    method: str = "log",
    side: str = "both",
    plan: Plan | None = None,
    key: Array | None = None,
) -> Axes:
    """Plot quantiles of life against a stress, with their bands, over the units' own times.

    The stress is on the scale of its term, such as Arrhenius's, so that the lines are straight.

    Args:
        fit: a converged fit of a family that reads a numeric covariate.
        stress: which covariate, by default the first.
        ax: the axes to draw on, by default new ones.
        at: the other covariates. If it has the stress too, the curves reach that value.
        p: the fractions failed, each of which has a curve.
        level: the confidence of the pointwise band.
        method: that of the band, as for ``interval``.
        side: "lower" or "upper" for a one-sided bound.
        plan: the plan that gave the data, for a method that simulates it.
        key: a random key, for such a method.

    Returns:
        The Matplotlib axes.

    Raises:
        ValueError: if the fit has no such stress.

    >>> import jaxcens as jc
    >>> Motor = jc.regression(jc.Weibull, scale="arrhenius(temp)")
    >>> fit = jc.fit(Motor, jc.datasets.motor_insulation())
    >>> ax = jc.plot.life_stress(fit, at={"temp": 130})
    >>> ax.get_ylabel()
    'time'
    """
    view = View.of(fit, Bounds(method, level, side, plan, key), at, p)
    return view.drawn(life_stress_panel(view, stress), ax)


def _mark_units(ax: Axes, data: LifeTest, stress: np.ndarray, others: Mapping[str, object]) -> None:
    """The rows that match the other covariates."""
    rows = np.ones(len(stress), bool)
    for name in set(others) & set(data.covariates or {}):
        rows &= np.asarray((data.covariates or {})[name], object) == others[name]
    for counts, style, label in ((data.failed, "kx", "failed"), (data.removed, "k^", "withdrawn")):
        if (shown := rows & (np.asarray(counts) > 0)).any():
            points = few(stress[shown], np.asarray(data.times)[shown])
            ax.plot(*points, style, markersize=5, markerfacecolor="white", label=label)


def _draw_incidence_steps(ax: Axes, data: LifeTest, causes: Sequence[str], level: float) -> None:
    """Aalen-Johansen's steps, in the colours of any fitted ``causes``, or else with bands."""
    curves, start, end = aalen_johansen(data, level), time_span(data)[0], float(data.duration)
    for i, name in enumerate(curves.incidence):
        is_fitted = causes and name != MASKED
        color = f"C{position_of('cause', name, causes) if is_fitted else len(causes) + i}"
        x, *heights = few(
            curves.times, *(x[name] for x in (curves.incidence, curves.lower, curves.upper))
        )
        x, (y, low, high) = np.r_[start, x, end], (np.r_[0, y, y[-1]] for y in heights)
        label = None if is_fitted else literal(name)
        ax.step(x, y, where="post", color=color, linewidth=1, label=label)
        if not causes:
            ax.fill_between(x, low, high, step="post", color=color, alpha=0.12, linewidth=0)


def incidence_panel(view: View) -> Panel:
    """The panel of ``incidence``, for a fit."""
    check_fit(view.fit)
    data, at, (first, last) = view.fit.data, view.at, view.span()
    if not (causes := causes_of(type(view.life))):
        raise ValueError("incidence needs a fit of a competing family, or data with causes")
    times = np.linspace(first, last, _POINTS + 1)[1:]
    nodes = view.nodes(times, view.times)

    def draw(ax: Axes | None, spans: list[Interval]) -> Axes:
        ax = labelled(ax, time_label(data), "cumulative incidence")
        for i, (cause, span) in enumerate(zip(causes, spans, strict=True)):
            chances = np.asarray(Incidence(cause, times, at)(view.life))
            ax.plot(times, chances, label=literal(cause), color=f"C{i}")
            shade(ax, band_edges(span, nodes, time_scale(data), FAILED), f"C{i}")
        if not (at or has_intervals(data) or has_cutoffs(data) or data.cause is None):
            _draw_incidence_steps(ax, data, causes, float(view.bounds.level))
        ax.set(xlim=(first, last), ylim=(0, None))
        even_ticks(ax.xaxis)
        title = ", ".join(filter(None, [band_in_words(spans), setting_of(at)]))
        legend(ax, title=literal(title), loc="upper left")
        return ax

    return Panel([Incidence(cause, nodes, at) for cause in causes], draw)


def incidence(
    source: Fit | LifeTest,
    ax: Axes | None = None,
    *,
    at: Mapping[str, object] | None = None,
    level: float = 0.95,
    times: Numbers = (),
    method: str = "log",
    side: str = "both",
    plan: Plan | None = None,
    key: Array | None = None,
) -> Axes:
    """Plot the chance of having failed from each cause, over Aalen-Johansen's steps.

    Args:
        source: a fit of a ``competing`` family; or a test alone, which gets the steps' own bands.
        ax: the axes to draw on, by default new ones.
        at: the covariates, for a family that reads any.
        level: the confidence of the pointwise band.
        times: for a fit, ages that the plot must reach.
        method: that of the band, as for ``interval``.
        side: "lower" or "upper" for a one-sided bound.
        plan: the plan that gave the data, for a method that simulates it.
        key: a random key, for such a method.

    Returns:
        The Matplotlib axes.

    Raises:
        ValueError: if there are no causes.

    >>> import jaxcens as jc
    >>> ax = jc.plot.incidence(jc.datasets.shock_absorbers())
    >>> ax.get_ylabel()
    'cumulative incidence'
    """
    if isinstance(source, Fit):
        view = View.of(source, Bounds(method, level, side, plan, key), at, times=times)
        return view.drawn(incidence_panel(view), ax)
    ax = labelled(ax, time_label(source), "cumulative incidence")
    _draw_incidence_steps(ax, source, (), level)
    ax.set(xlim=(time_span(source)[0], float(source.duration)), ylim=(0, None))
    even_ticks(ax.xaxis)
    legend(ax, title=f"{percent(level)} bands", loc="upper left")
    return ax


def residuals(fit: Fit, ax: Axes | None = None) -> Axes:
    """Plot the cumulative hazard of the Cox-Snell residuals. A right model follows the diagonal.

    Args:
        fit: a converged fit.
        ax: the axes to draw on, by default new ones.

    Returns:
        The Matplotlib axes.

    Raises:
        ValueError: for right-truncated data.

    >>> import jaxcens as jc
    >>> fit = jc.fit(jc.Weibull, jc.datasets.insulating_fluid())
    >>> ax = jc.plot.residuals(fit)
    >>> ax.get_ylabel()
    'cumulative hazard of the residuals'
    """
    cumhazes, survival = plotting_positions(cox_snell(fit))
    ax = labelled(ax, "Cox-Snell residual", "cumulative hazard of the residuals")
    ends = [cumhazes[0] / 1.3, cumhazes[-1] * 1.3]
    ax.plot(ends, ends, color="0.6", linewidth=1, label="a right model")
    ax.plot(cumhazes, -np.log(survival), "ko", markersize=4, label="failures")
    log_ticks(ax.xaxis)
    log_ticks(ax.yaxis)
    legend(ax)
    return ax
