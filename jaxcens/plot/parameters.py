"""What the data say about parameters: likelihoods and posteriors."""

import jax
import jax.numpy as jnp
import numpy as np
from matplotlib.axes import Axes
from matplotlib.axis import Axis

from jaxcens.bayes import priors
from jaxcens.bayes.posterior import Posterior
from jaxcens.core.checks import check_choice, check_probability
from jaxcens.core.pytree import ranges_of
from jaxcens.core.reporting.interval import normal_quantiles
from jaxcens.core.types import Scalar
from jaxcens.fitting.result import Fit, check_fit, with_padding
from jaxcens.intervals.curves import profile_curve, profile_surface
from jaxcens.intervals.regions import Region
from jaxcens.intervals.targets import find_targets
from jaxcens.lifetimes.estimands import Of, label_of
from jaxcens.plot.axes import labelled, legend
from jaxcens.plot.ticks import even_ticks, log_ticks

_WIDE = 30  # a ratio of ends past which an axis is logarithmic


def _rule_axis(axis: Axis, values: np.ndarray) -> None:
    """Give an axis the scale and the ticks that suit its values."""
    low, high = np.nanmin(values), np.nanmax(values)
    (log_ticks if low > 0 and high > _WIDE * low else even_ticks)(axis)


def _frame(ax: Axes, xs: np.ndarray, ys: np.ndarray) -> None:
    """Make the axes just hold some points."""
    _rule_axis(ax.xaxis, xs)
    _rule_axis(ax.yaxis, ys)
    ax.set(xlim=(xs.min(), xs.max()), ylim=(ys.min(), ys.max()))


def profile(fit: Fit, of: Of, ax: Axes | None = None, *, level: float = 0.95) -> Axes:
    """Plot the profile log-likelihood of a quantity, and the cut that gives its interval.

    Args:
        fit: a converged fit by likelihood.
        of: a parameter's name, or a function of the lifetime.
        ax: the axes to draw on, by default new ones.
        level: the confidence of the cut.

    Returns:
        The Matplotlib axes.

    Raises:
        ValueError: for a fit by another method.

    >>> import jaxcens as jc
    >>> fit = jc.fit(jc.Weibull, jc.datasets.insulating_fluid())
    >>> ax = jc.plot.profile(fit, "shape")
    >>> ax.get_ylabel()
    'profile log-likelihood, from its maximum'
    """
    check_fit(fit)
    fit.model.objective.check_interval("profile")
    check_probability("level", level)
    targets = find_targets([of], fit.distribution, fit.model)
    cut = float(normal_quantiles(level)[1]) ** 2
    goals = cut**0.5 * jnp.sinh(jnp.linspace(-2, 2, 121))
    values, deviance = jax.device_get(profile_curve(with_padding(fit), targets, goals))
    shown = deviance < 2.2 * cut
    ax = labelled(ax, label_of(of), "profile log-likelihood, from its maximum")
    ax.plot(values[shown], -deviance[shown] / 2)
    ax.axhline(-cut / 2, color="black", linestyle="--", linewidth=1, label=f"{100 * level:g}% cut")
    _rule_axis(ax.xaxis, values[shown])
    legend(ax)
    return ax


def contours(
    fit: Fit,
    x: str | None = None,
    y: str | None = None,
    ax: Axes | None = None,
    *,
    levels: tuple[float, ...] = (0.5, 0.9, 0.95, 0.99),
) -> Axes:
    """Plot likelihood-ratio confidence regions for two parameters, with any others profiled out.

    Args:
        fit: a converged fit by likelihood.
        x: the parameter across, by default the first free one.
        y: the parameter up, by default the next.
        ax: the axes to draw on, by default new ones.
        levels: the confidence of each region.

    Returns:
        The Matplotlib axes.

    Raises:
        ValueError: for a fit by another method, or one with a single free parameter.

    >>> import jaxcens as jc
    >>> fit = jc.fit(jc.Weibull, jc.datasets.insulating_fluid())
    >>> ax = jc.plot.contours(fit)
    >>> ax.get_ylabel()
    'scale'
    """
    check_fit(fit)
    fit.model.objective.check_interval("profile")
    check_probability("levels", levels)
    names = [name for name in (x, y) if name]
    for name in names:
        check_choice("parameter", name, fit.free)
    others = iter(name for name in fit.free if name not in names)
    x, y = x or next(others, None), y or next(others, None)
    if x is None or y is None or x == y:
        raise ValueError("contours need two different free parameters")
    cuts = -2 * np.log1p(-np.sort(levels))  # chi-square quantiles
    steps = cuts[-1] ** 0.5 * jnp.sinh(jnp.linspace(-1.7, 1.7, 61))
    xs, ys, deviance = jax.device_get(profile_surface(with_padding(fit), (x, y), steps))
    ax = labelled(ax, x, y)
    lines = ax.contour(xs, ys, np.sqrt(deviance.clip(0)), np.sqrt(cuts), colors="C0")
    ax.plot(fit.params[x], fit.params[y], "k+", markersize=10)
    inside = deviance <= 1.3 * cuts[-1]
    _frame(ax, xs[inside], ys[inside])
    labels = [f"{100 * level:g}%" for level in sorted(levels)]
    ax.clabel(lines, fmt=dict(zip(lines.levels, labels, strict=True)), fontsize=8)
    return ax


def region(joint: Region, ax: Axes | None = None) -> Axes:
    """Plot a joint confidence region for two parameters.

    Args:
        joint: a ``Region``.
        ax: the axes to draw on, by default new ones.

    Returns:
        The Matplotlib axes.

    Raises:
        ValueError: unless the region is for just two parameters.

    >>> import jaxcens as jc
    >>> fit = jc.fit(jc.Weibull, jc.datasets.insulating_fluid())
    >>> jc.plot.region(jc.region(fit, "shape", "scale", method="profile")).get_xlabel()
    'shape'
    """
    if not isinstance(joint, Region) or len(joint.names) != 2:
        raise ValueError("plot.region needs the region of two parameters")
    (x, y), fit = joint.names, joint.fit
    xs, ys = np.meshgrid(*(_across(fit, name, *ends) for name, ends in joint.ranges.items()))
    roots = np.sqrt(np.asarray(joint.deviance({x: xs, y: ys})).clip(max=1e4))
    ax, edge = labelled(ax, x, y), float(joint.threshold) ** 0.5
    ax.contourf(xs, ys, roots, [-1, edge], colors="C0", alpha=0.18)
    ax.contour(xs, ys, roots, [edge], colors="C0")
    ax.plot(fit.params[x], fit.params[y], "k+", markersize=10, label="estimate")
    ax.fill([], [], color="C0", alpha=0.18, label=f"{100 * joint.level:g}% {joint.method} region")
    _frame(ax, xs, ys)
    legend(ax)
    return ax


def _across(fit: Fit, name: str, least: Scalar, most: Scalar) -> np.ndarray:
    """Values a little past both ends of a parameter's range. An open end is cut off."""
    allowed = ranges_of(fit.model.template)[name]
    low, center, high = (float(allowed.unconstrain(x)) for x in (least, fit.params[name], most))
    low, high = np.where(np.isfinite([low, high]), [low, high], [center - 5, center + 5])
    return np.asarray(allowed.constrain(low + (high - low) * np.linspace(-0.08, 1.08, 161)))


def posterior(belief: Posterior, of: Of | None = None, ax: Axes | None = None) -> Axes:
    """Plot a posterior density, over the prior if the quantity is a parameter that has its own.

    Args:
        belief: a ``Posterior``.
        of: a parameter's name, or a function of the lifetime. One parameter needs no naming.
        ax: the axes to draw on, by default new ones.

    Returns:
        The Matplotlib axes.

    Raises:
        ValueError: for an approximation, which has no density.

    >>> import jaxcens as jc
    >>> data = jc.datasets.insulating_fluid()
    >>> result = jc.posterior(jc.Exponential, data, jc.priors.Gamma(2, 10))
    >>> ax = jc.plot.posterior(result)
    >>> ax.get_ylabel()
    'density'
    """
    of = belief.resolve(of)
    chances = 1 / (1 + np.exp(np.linspace(7, -7, 81)))
    edges = np.asarray(belief.quantile(chances, of))
    x, density = (edges[1:] + edges[:-1]) / 2, np.diff(chances) / np.diff(edges)
    ax = labelled(ax, label_of(of), "density")
    (line,) = ax.plot(x, density, label="posterior")
    ax.fill_between(x, density, color=line.get_color(), alpha=0.18, linewidth=0)
    prior = belief.prior.get(label_of(of)) if isinstance(belief.prior, dict) else None
    if prior is not None and isinstance(of, str):
        heights = np.exp(jax.vmap(priors.log_density(prior))(jnp.asarray(x)))
        ax.plot(x, heights, "k--", linewidth=1, label="prior")
    ax.set_ylim(0, 1.3 * density[len(x) // 4 : -len(x) // 4].max())
    even_ticks(ax.xaxis)
    legend(ax)
    return ax
