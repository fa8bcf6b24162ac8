"""Rules, accelerated and inspected tests, and the chance of passing a test."""

from __future__ import annotations

from typing import TYPE_CHECKING, cast

import jax.numpy as jnp
import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from jaxcens.data.covariates import path_of
from jaxcens.lifetimes.base import Lifetime
from jaxcens.plans.base import Plan
from jaxcens.plans.kinds.arms import Arms
from jaxcens.plans.kinds.rule import Rule
from jaxcens.plans.kinds.timed import Timed
from jaxcens.plot.axes import labelled, legend, literal
from jaxcens.plot.ticks import even_ticks, log_ticks, ticks_at

if TYPE_CHECKING:
    from jaxcens.design.acceptance import Acceptance
    from jaxcens.design.demonstration import Demonstration
    from jaxcens.design.result import Design

_MOST_NAMED = 12


def rule(design: Design | Rule, ax: Axes | None = None) -> Axes:
    """Plot how many units a rule keeps at each failure, by its time, if none have left yet.

    Args:
        design: the result of ``optimal_rule``, or a ``Rule``.
        ax: the axes to draw on, by default new ones.

    Returns:
        The Matplotlib axes.

    Raises:
        ValueError: for any other plan.

    >>> import jaxcens as jc
    >>> ax = jc.plot.rule(jc.Rule(4, [0.5], [[[0, 0], [1, 1], [0, 2]]]))
    >>> ax.get_ylabel()
    'units to keep running'
    """
    plan = design if isinstance(design, Plan) else design.plan
    if not isinstance(plan, Rule):
        raise ValueError(f"design must be from optimal_rule, but its plan is {plan!r}")
    ax = labelled(ax, "time of the failure", "units to keep running")
    cases = [(i, table[-1]) for i, running, table in plan.cases() if table[-1].min() < running[-1]]
    times = np.asarray(plan.times)
    inside = times[(times != 0) & np.isfinite(times)]
    low, high = (inside.min() / 1.5, inside.max() * 1.5) if len(inside) else (0.1, 10)
    if is_signed := low < 0:
        margin = 0.1 * (np.ptp(inside) or 1)
        low, high = inside.min() - margin, inside.max() + margin
    edges = np.concatenate([[low], times.clip(low, high), [high]])
    colors = colormaps["viridis"](np.linspace(0, 0.9, len(cases)))
    for place, (failure, keeps) in enumerate(cases):
        is_named = place % -(-len(cases) // _MOST_NAMED) == 0
        label = f"failure {failure}" if is_named else None
        ax.stairs(keeps, edges, baseline=None, color=colors[place], linewidth=1.8, label=label)
    (even_ticks if is_signed else log_ticks)(ax.xaxis)
    ax.yaxis.set_major_locator(MaxNLocator(integer=True))
    ax.set(xlim=(low, high), ylim=(0, plan.n), title="" if cases else "Keep all")
    if cases:
        legend(ax, fontsize=8, loc="lower left", ncols=1 + len(cases) // 7)
    return ax


def arms(design: Design | Arms, stress: str | None = None, ax: Axes | None = None) -> Axes:
    """Plot the units at each level of a stress; or if it changes, the stress over time.

    Args:
        design: an ``Arms`` plan, or a design that has one.
        stress: which covariate, by default the first.
        ax: the axes to draw on, by default new ones.

    Returns:
        The Matplotlib axes.

    Raises:
        ValueError: for any other plan, or a covariate that it does not set.

    >>> import jaxcens as jc
    >>> plan = jc.Arms([(jc.TypeI(n, 500.0), {"temp": x}) for n, x in [(20, 170), (10, 220)]])
    >>> ax = jc.plot.arms(plan)
    >>> ax.get_ylabel()
    'units'
    """
    plan = design if isinstance(design, Plan) else design.plan
    covariates = plan.as_arms()[0].setting
    if (stress := stress or next(iter(covariates), "")) not in covariates:
        raise ValueError("design must be of Arms, and stress must be one of its covariates")
    pairs = [(units, path_of(x[stress])) for units, x in plan.units_by_setting(Lifetime)]
    changes = [t for _, path in pairs for t in np.ravel(path.change_times()) if t < np.inf]
    if not all(path.is_stepwise for _, path in pairs):
        ends = [float(arm.plan.deadline(jnp.asarray(0))) for arm in plan.as_arms()]
        ax = labelled(ax, "time", stress)
        for (units, path), end in zip(pairs, ends, strict=True):
            times = np.array([0, end if end < np.inf else path.example_times().max()])
            ax.plot(times, path.level_at(times) + 0 * times, label=f"{units} units")
        even_ticks(ax.xaxis)
        legend(ax)
        return ax
    if changes:
        ax, end = labelled(ax, "time", stress), 1.4 * max(changes)
        for units, path in pairs:
            levels = np.ravel(path.levels).tolist()
            edges = np.array([0, *path.change_times(), end]).clip(max=end)
            ax.step(edges, [*levels, levels[-1]], where="post", label=f"{units} units")
        even_ticks(ax.xaxis)
        legend(ax)
        return ax
    ax, totals = labelled(ax, stress, "units"), dict[float | str, int]()
    for units, x in ((units, path.levels) for units, path in pairs):
        level = literal(x) if isinstance(x, str) else float(f"{x:.4g}")
        totals[level] = totals.get(level, 0) + units
    ax.stem(list(totals), list(totals.values()), basefmt=" ")
    for level, units in totals.items():
        ax.annotate(
            f"{units} at {level}", (level, units), (0, 6), textcoords="offset points", ha="center"
        )
    if not isinstance(next(iter(totals)), str):
        even_ticks(ax.xaxis)
    ax.margins(0.15)
    ax.set_ylim(0, 1.15 * max(totals.values()))
    return ax


def inspections(design: Design | Timed, life: Lifetime, ax: Axes | None = None) -> Axes:
    """Plot where a plan's set times fall on a lifetime's distribution function.

    Args:
        design: a plan with set times, or a design that has one.
        life: the lifetime.
        ax: the axes to draw on, by default new ones.

    Returns:
        The Matplotlib axes.

    Raises:
        ValueError: for any other plan.

    >>> import jaxcens as jc
    >>> ax = jc.plot.inspections(jc.Inspections(50, [1, 2, 3]), jc.Exponential(0.5))
    >>> ax.get_ylabel()
    'fraction failed'
    """
    plan = design if isinstance(design, Plan) else design.plan
    if not plan.withdraws_at_set_times:
        raise ValueError(f"design must have set times, but its plan is {plan!r}")
    ax, visits = labelled(ax, "time", "fraction failed"), np.asarray(cast(Timed, plan).times)
    times, chances = np.linspace(0, 1.1 * visits[-1], 300), np.asarray(life.cdf(visits))
    ax.plot(times, np.asarray(life.cdf(times)))
    ax.stem(visits, chances, linefmt="C3:", markerfmt="C3o", basefmt=" ")
    ticks_at(ax.xaxis, visits)
    ax.set(xlim=(0, times[-1]), ylim=(0, 1.02))
    return ax


def operating_characteristic(test: Acceptance | Demonstration, ax: Axes | None = None) -> Axes:
    """Plot the chance of passing a test by the true quality, with the points that it was made for.

    Args:
        test: the result of ``demonstration`` or ``acceptance``.
        ax: the axes to draw on, by default new ones.

    Returns:
        The Matplotlib axes.

    Raises:
        ValueError: if an acceptance test's two lifetimes are of different families.

    >>> import jaxcens as jc
    >>> ax = jc.plot.operating_characteristic(jc.demonstration(0.9, 1000))
    >>> ax.get_ylabel()
    'chance of passing'
    """
    rows = test.curve().rows()
    name = next(iter(rows[0]))
    ax = labelled(ax, "true B10 life" if name == "B10" else "true reliability", "chance of passing")
    ax.plot([row[name] for row in rows], [row["chance"] for row in rows])
    if hasattr(test, "good"):
        points = [(float(life.ppf(0.1)), test.chance(life)) for life in (test.bad, test.good)]  # type: ignore[union-attr]
    else:
        points = [(test.reliability, 1 - test.confidence)]
    ax.plot(*zip(*points, strict=True), "o", color="C3")
    ax.set_ylim(0, 1.02)
    even_ticks(ax.xaxis)
    ax.grid(alpha=0.25)
    return ax
