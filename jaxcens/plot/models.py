"""What a built family adds: life against stress, the incidence of causes, and residuals."""

from collections.abc import Mapping, Sequence

import jax
import numpy as np
from matplotlib.axes import Axes

from jaxcens.checking.residuals import residuals as cox_snell
from jaxcens.core.checks import check_choice
from jaxcens.core.types import Tree
from jaxcens.data.covariates import path_of
from jaxcens.data.labels import Labels
from jaxcens.data.lifetest import LifeTest, has_cutoffs, has_intervals
from jaxcens.data.preparing import with_columns
from jaxcens.fitting.result import Fit, check_fit
from jaxcens.intervals.interval import interval_to_draw
from jaxcens.lifetimes.estimands import Incidence, Quantile, setting_of
from jaxcens.models.columns import causes_of
from jaxcens.models.levels import position_of
from jaxcens.models.recipe import recipe_of
from jaxcens.nonparametric.aalen_johansen import MASKED, aalen_johansen
from jaxcens.plot.axes import band, few, labelled, legend, literal, log_axis, time_label, time_span
from jaxcens.plot.fits import plotting_positions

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


def life_stress(
    fit: Fit,
    stress: str | None = None,
    ax: Axes | None = None,
    *,
    at: Mapping[str, Tree] | None = None,
    p: Sequence[float] = (0.1, 0.5),
    level: float = 0.95,
) -> Axes:
    """Plot quantiles of life against a stress, with their bands, over the units' own times.

    Args:
        fit: a converged fit of a family that reads a numeric covariate.
        stress: which covariate, by default the first.
        ax: the axes to draw on, by default new ones.
        at: the other covariates. If it has the stress too, the curves reach that value.
        p: the fractions failed, each of which has a curve.
        level: the confidence of the pointwise band.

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
    check_fit(fit)
    stresses = stresses_of(fit)
    if not stresses:
        raise ValueError("life_stress needs a fit of a regression on a covariate that has numbers")
    stress, at = stress or next(iter(stresses)), dict(at or {})
    check_choice("stress", stress, stresses)
    reach = np.append(stresses[stress], at.get(stress, []))
    x, ax = np.linspace(reach.min(), reach.max(), _POINTS), labelled(ax, stress, time_label(fit))
    for chance in np.atleast_1d(p):
        span = interval_to_draw(
            fit,
            lambda life, p=chance: jax.vmap(lambda x: Quantile(p, at | {stress: x})(life))(x),  # type: ignore[misc]
            level=level,
        )
        band(ax, x, span.estimate, span.lower, span.upper, label=f"{100 * chance:g}% failed")
    if stresses[stress].ndim == 1:  # a unit under steps has no one stress
        _mark_units(ax, fit.data, stresses[stress], {k: v for k, v in at.items() if k != stress})
    if stress in at:
        ax.axvline(at[stress], color="black", linestyle="--", linewidth=1, label="use")
    if not fit.data.signed:
        log_axis(ax, "y")
    legend(ax, title=f"{100 * level:g}% bands" * (span.method != "none"), fontsize="small")
    return ax


def _mark_units(ax: Axes, data: LifeTest, stress: np.ndarray, others: Mapping[str, object]) -> None:
    """The rows that match the other covariates."""
    rows = np.ones(len(stress), bool)
    for name in set(others) & set(data.covariates or {}):
        rows &= np.asarray((data.covariates or {})[name], object) == others[name]
    for counts, style, label in ((data.failed, "kx", "failed"), (data.removed, "k^", "withdrawn")):
        if (shown := rows & (np.asarray(counts) > 0)).any():
            points = few(stress[shown], np.asarray(data.times)[shown])
            ax.plot(*points, style, markersize=5, markerfacecolor="white", label=label)


def incidence(
    source: Fit | LifeTest,
    ax: Axes | None = None,
    *,
    at: Mapping[str, object] | None = None,
    level: float = 0.95,
) -> Axes:
    """Plot the chance of having failed from each cause, over Aalen-Johansen's steps.

    Args:
        source: a fit of a ``competing`` family; or a test alone, which gets the steps' own bands.
        ax: the axes to draw on, by default new ones.
        at: the covariates, for a family that reads any.
        level: the confidence of the pointwise band.

    Returns:
        The Matplotlib axes.

    Raises:
        ValueError: if there are no causes.

    >>> import jaxcens as jc
    >>> ax = jc.plot.incidence(jc.datasets.shock_absorbers())
    >>> ax.get_ylabel()
    'cumulative incidence'
    """
    data, causes = source.data if isinstance(source, Fit) else source, tuple[str, ...]()
    if isinstance(source, Fit):
        check_fit(source)
        if not (causes := causes_of(type(source.model.template))):
            raise ValueError("incidence needs a fit of a competing family, or data with causes")
    ax, end = labelled(ax, time_label(data), "cumulative incidence"), float(data.duration)
    start = time_span(data)[0]
    times = np.linspace(start, end, _POINTS + 1)[1:]
    for i, cause in enumerate(causes):
        span = interval_to_draw(source, Incidence(cause, times, at), level=level)  # type: ignore[arg-type]
        band(ax, times, span.estimate, span.lower, span.upper, label=literal(cause), color=f"C{i}")
    if not causes or not (at or has_intervals(data) or has_cutoffs(data) or data.cause is None):
        curves = aalen_johansen(data, level)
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
    ax.set(xlim=(start, end), ylim=(0, None))
    title = f"{100 * level:g}% bands" + (f", {setting_of(at)}" if at else "")
    legend(ax, title=literal(title), loc="upper left")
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
    log_axis(ax, "x")
    log_axis(ax, "y")
    legend(ax)
    return ax
