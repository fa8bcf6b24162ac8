"""Probability paper: the scale of chances on which a family's distribution function is straight."""

import itertools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jax import Array
from matplotlib.axes import Axes
from scipy.special import expit, logit

from jaxcens.core.pytree import replaced
from jaxcens.core.reporting.interval import Interval
from jaxcens.core.reporting.wording import counted, figure
from jaxcens.core.types import Numbers, Tree
from jaxcens.data.lifetest import LifeTest, has_intervals
from jaxcens.fitting.result import Fit, check_fit
from jaxcens.intervals.interval import Bounds
from jaxcens.lifetimes.base import Lifetime
from jaxcens.lifetimes.estimands import Quantile, Reliability
from jaxcens.lifetimes.law import Law
from jaxcens.models.columns import causes_of
from jaxcens.models.levels import indicators
from jaxcens.models.recipe import recipe_of
from jaxcens.plans.base import Plan
from jaxcens.plot.axes import is_crowded, labelled, legend, literal, time_label, time_span
from jaxcens.plot.observed import plotting_positions, survival_to_entry
from jaxcens.plot.panels import (
    FAILED,
    POINTS,
    SURVIVING,
    At,
    Curve,
    Panel,
    View,
    band_edges,
    band_in_words,
    shade,
    time_scale,
)
from jaxcens.plot.ticks import even_ticks, log_ticks, percent_ticks

_RULINGS = np.sinh(np.linspace(-4, 4, 4 * POINTS))  # logits, for chances from 1e-12 to 1 - 1e-12
_MARKERS = "osD^v<>ph"
_GUIDE: dict[str, Tree] = {"color": "0.3", "linestyle": ":", "linewidth": 1}
_MOST_PARAMETERS = 8  # in the box


def _plainest(life: Lifetime) -> Lifetime:
    """The lifetime whose paper is used. Causes, parts and a cure show as bends on their own."""
    while (recipe := recipe_of(type(life))) and (len(recipe.parts) > 1 or recipe.has_cure_fraction):
        life = recipe.lives(life, {})[0]
    return life


def _rule_paper(ax: Axes, life: Lifetime, data: LifeTest) -> None:
    """Put each chance at the height of the lifetime's own quantile, which is then a straight line.

    For a family that is location-scale in log time, that is its classical paper.
    """
    quantiles = [life.ppf(part) for part in np.split(expit(_RULINGS), 4)]  # in one compiled shape
    with np.errstate(all="ignore"):
        heights = time_scale(data).there(np.concatenate(quantiles))
    rulings, heights = _RULINGS[np.isfinite(heights)], heights[np.isfinite(heights)]
    heights = heights + 1e-9 * np.ptp(heights) * rulings  # so that it rises, even by a threshold
    ax.set_yscale(
        "function",
        functions=(
            lambda p: np.interp(logit(np.clip(p, 0, 1)), rulings, heights),
            lambda height: expit(np.interp(height, heights, rulings)),
        ),
    )
    percent_ticks(ax.yaxis)


class _Line(NamedTuple):
    """A lifetime on the paper, and the times and chances of the failures that go with it."""

    life: Tree
    times: np.ndarray = np.zeros(0)
    failed: np.ndarray = np.zeros(0)

    @classmethod
    def of(cls, life: Lifetime, rows: LifeTest | None) -> "_Line":
        if not (rows and rows.failures):
            return cls(life)
        times, survival = plotting_positions(rows)
        return cls(life, times, 1 - survival_to_entry(life, rows) * survival)

    def grid(self, data: LifeTest, limits: np.ndarray, asked: np.ndarray) -> np.ndarray:
        """Times at which it crosses the paper, and passes its own failures and those asked."""
        ends = np.asarray(self.life.ppf(np.resize(limits, POINTS)))[:2]  # in one compiled shape
        reach = np.r_[np.where(ends < np.inf, ends, time_span(data)[1]), self.times, asked]
        return time_scale(data).grid(reach[reach > data.axis.origin], margin=0.04)

    def draw(
        self, ax: Axes, times: np.ndarray, marker: str, ink: Tree = None, **style: Tree
    ) -> Tree:
        (line,) = ax.plot(times, np.asarray(self.life.cdf(times)), **style)
        if len(self.times):
            color, label = ink or line.get_color(), "data" if ink else None
            ax.plot(self.times, self.failed, marker, color=color, markersize=4, label=label)
        return line.get_color()


def _modes(life: Tree, rows: LifeTest | None) -> dict[str, _Line]:
    """Each cause acting alone. To it, the failures from other causes are withdrawals."""
    causes, recipe = causes_of(type(life)), recipe_of(type(life))
    if len(causes) < 2 or not recipe or tuple(x.label for x in recipe.parts) != causes:
        return {}
    views: list[LifeTest | None] = [None] * len(causes)
    if rows and rows.cause is not None and not has_intervals(rows):
        failed = np.asarray(rows.failed)
        own = [failed * np.asarray(x) for x in indicators("cause", rows.cause, causes)]
        if np.array_equal(sum(own), failed):  # no cause is masked
            views = [replaced(rows, failed=x, removed=rows.removed + failed - x) for x in own]
    return {name: _Line.of(life.part(name), x) for name, x in zip(causes, views, strict=True)}


def _parameter_box(ax: Axes, fit: Fit, paper: Lifetime) -> None:
    family = type(paper).__name__
    lines = [f"{family if len(family) < 24 else family.partition('(')[0]} paper"]
    lines += [f"{name} = {figure(float(x))}" for name, x in fit.params.items()][:_MOST_PARAMETERS]
    lines += ["..."] * (len(fit.params) > _MOST_PARAMETERS)
    lines.append(f"{counted(int(fit.data.failures), 'failure')} of {int(fit.data.n):,}")
    place, side = ((1.04, 0), "left") if is_crowded(ax) else ((0.97, 0.04), "right")
    frame = {"boxstyle": "round", "facecolor": "white", "edgecolor": "0.7", "alpha": 0.9}
    text = "\n".join(map(literal, lines))
    style: dict[str, Tree] = {"ha": side, "va": "bottom", "ma": "left", "fontsize": "small"}
    ax.annotate(text, place, xycoords="axes fraction", bbox=frame, **style)


def _limits(view: View, lines: Sequence[_Line], asked: Sequence[_Line]) -> np.ndarray:
    """The chances at the edges of the paper, past the data's and those of what was asked."""
    seen = np.concatenate([line.failed for line in lines])
    at_times = [np.asarray(line.life.cdf(np.array(view.times))) for line in asked if view.times]
    failed = np.concatenate([seen if len(seen) else [0.02, 0.9], view.p, *at_times])
    return np.array([max(failed.min(), 1e-9) / 2, 1 - max((1 - failed.max()) ** 1.8, 1e-7)])


def _shade_band(
    ax: Axes, view: View, of: Quantile | Reliability, span: Interval, color: Tree, reach: np.ndarray
) -> np.ndarray:
    """Draw a band. Returns the times that the paper must reach, now with the B-lives' bounds."""
    scale = time_scale(view.fit.data)
    if isinstance(of, Reliability):
        along, *edges = band_edges(span, np.asarray(of.t), scale, SURVIVING)
        shade(ax, (along, *(1 - x for x in edges)), color)
        return reach
    along, *edges = band_edges(span, of.p, FAILED, scale)
    ends = np.concatenate([np.asarray(x)[np.isin(of.p, view.p)] for x in span])
    reach = np.r_[reach, ends[(ends > view.fit.data.axis.origin) & (ends < np.inf)]]
    first, last = scale.grid(reach, 2, margin=2)  # to which an open end is drawn
    shade(ax, (along, *np.clip(edges, first, last)), color, sideways=True)
    return reach


def probability_panel(view: View) -> Panel:
    """The panel of ``probability``."""
    check_fit(view.fit)
    data, curves, asked = view.fit.data, view.curves(), view.focus()
    lines = [_Line.of(view.life.at(**x.setting), x.rows) for x in curves]
    focus = [i for i, x in enumerate(curves) if x.setting in asked]
    modes = _modes(lines[focus[0]].life, curves[focus[0]].rows) if len(focus) == 1 else {}
    limits = _limits(view, [*lines, *modes.values()], [lines[i] for i in focus])
    grids = [x.grid(data, limits, np.array(view.times * (i in focus))) for i, x in enumerate(lines)]

    # A band goes through the table's B-lives, unless it has only reliabilities or there is a cure.
    is_sideways = not (Law(lines[0].life).has_cure_fraction or (view.times and not view.p))
    bands: dict[int, Quantile | Reliability] = {
        i: Quantile(view.nodes(FAILED.grid(limits), view.p), curve.setting)
        if is_sideways
        else Reliability(view.nodes(grids[i], view.times), curve.setting)
        for i, curve in enumerate(curves)
        if curve.has_band
    }

    def draw(ax: Axes | None, spans: list[Interval]) -> Axes:
        ax, colors = labelled(ax, time_label(data), "percent failed"), []
        for i, (curve, line) in enumerate(zip(curves, lines, strict=True)):
            ink, label = None if curve.setting else "black", view.name(curve.setting, spans)
            style = {"color": "black"} if _is_use(curve, curves) else {}
            colors.append(line.draw(ax, grids[i], _MARKERS[i], ink, label=label, **style))
        reach = np.concatenate(grids)
        for (i, of), span in zip(bands.items(), spans, strict=True):
            reach = _shade_band(ax, view, of, span, colors[i], reach)
        for marker, (name, mode) in zip(itertools.cycle(_MARKERS[1:]), modes.items()):
            label = literal(f"{name} alone")
            mode.draw(ax, grids[focus[0]], marker, label=label, linestyle="--", linewidth=1.2)
        for p in view.p:
            ax.axhline(p, **_GUIDE)
        for time in view.times:
            ax.axvline(time, **_GUIDE)
        (even_ticks if data.signed else log_ticks)(ax.xaxis)
        _rule_paper(ax, paper := _plainest(lines[focus[0]].life), data)
        ax.set(xlim=(reach.min(), reach.max()), ylim=limits)
        ax.grid(alpha=0.25)
        legend(ax, loc="upper left", title=band_in_words(spans) if curves[0].setting else None)
        _parameter_box(ax, view.fit, paper)
        return ax

    return Panel(list(bands.values()), draw)


def _is_use(curve: Curve, curves: list[Curve]) -> bool:
    """Whether it is an untested setting, beside some that were tested."""
    return curve.rows is None and any(other.rows for other in curves)


def probability(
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
    """Plot the fit and the data on the family's own probability paper, where the fit is straight.

    Competing causes, a mixture or a cure are drawn on the paper of their first part, so the whole
    bends. Each cause also has a line for what it would do alone. A box gives the parameters.

    Args:
        fit: a converged fit, of any family.
        ax: the axes to draw on, by default new ones.
        level: the confidence of the pointwise band.
        at: covariates to add a line for. Each setting in the data has one, if there are at most
            eight. With more than three lines, only this one has a band.
        p: fractions failed that the paper must reach, and marks: 0.1 for the B10 life.
        times: ages that it must reach, and marks.
        method: that of the band, as for ``interval``. It joins the intervals of the quantiles; or
            of the reliabilities, with a cure or if only ``times`` are given.
        side: "lower" or "upper" for a one-sided bound.
        plan: the plan that gave the data, for a method that simulates it.
        key: a random key, for such a method.

    Returns:
        The Matplotlib axes.

    Raises:
        ValueError: if the data have too many settings of the covariates, and ``at`` is not given.

    >>> import jaxcens as jc
    >>> fit = jc.fit(jc.Weibull, jc.datasets.insulating_fluid())
    >>> ax = jc.plot.probability(fit, p=0.01)
    >>> ax.get_ylabel()
    'percent failed'
    """
    view = View.of(fit, Bounds(method, level, side, plan, key), at, p, times)
    return view.drawn(probability_panel(view), ax)
