"""The best continuous settings of a plan: its removal probability or its thresholds."""

from collections.abc import Iterable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.flatten_util import ravel_pytree

from jaxcens.core.checks import as_floats, as_names, check_choice, whole_number
from jaxcens.core.fields import TIME
from jaxcens.core.pytree import checked
from jaxcens.design.criteria import Cost, Lives
from jaxcens.design.descent import descend, onto_cap
from jaxcens.design.goal import SLACK, Goal, Objective, excess_of
from jaxcens.design.result import Design
from jaxcens.exact.rules import check_exact
from jaxcens.plans.base import Plan

_SCOUTS = 48
_EDGE = 1e3  # a coordinate at which a setting is exactly at the end of its range


def _center(plan: Plan, name: str, goal: Goal) -> Array:
    """The coordinates of the given setting, or of a typical one if it is at an end of its range."""
    allowed = plan._ranges[name]
    given = allowed.unconstrain(jnp.asarray(getattr(plan, name), float))
    typical = 0.0
    if allowed is TIME and goal.clock is not None:
        typical = float(jnp.log(goal.clock.lives[0].ppf(plan.m / (plan.n + 1))))
    return jnp.where(jnp.isfinite(given), given, typical)


def optimal_plan(
    plan: Plan,
    criterion: Objective,
    *,
    max_time: float | None = None,
    over: Iterable[str] | None = None,
    life: Lives | None = None,
    cost: Cost | None = None,
    max_cost: float | None = None,
    starts: int = 4,
) -> Design:
    """Tune a plan's probabilities and thresholds by gradient descent. It works in float64.

    ``plan`` gives the kind, the removals and a first guess. ``over`` names the settings to tune,
    by default all. The other arguments are those of ``optimal_scheme``.

    >>> import jaxcens as jc
    >>> life = jc.Weibull(2.0, 1.0)
    >>> design = jc.optimal_plan(jc.BinomialRemovals(20, 8, 0.5), jc.criteria.D(life), max_time=1.0)
    >>> print(f"{design.expected_time:.4f}")
    1.0000
    """
    check_exact(plan)
    names = as_names(over) or tuple(plan._ranges)
    if not names:
        raise ValueError(
            f"plan {type(plan).__name__} has no continuous setting: use optimal_scheme"
        )
    for name in names:
        check_choice("setting in over:", name, plan._ranges)
    with jax.enable_x64(True):
        goal = Goal.of(criterion, life, max_time, cost, max_cost)
        center, unravel = ravel_pytree([_center(plan, name, goal) for name in names])
        base = as_floats(plan)

        def at(x: Array) -> Plan:
            parts = zip(names, unravel(x), strict=True)
            return base._with(names, (plan._ranges[name].constrain(u) for name, u in parts))

        def measure(x: Array) -> tuple[Array, Array]:
            return jnp.asarray(criterion(at(x)), float), excess_of(goal.used(at(x)), goal.limits)

        def refine(x: Array) -> Array:
            best, last = descend(measure, x)
            return jnp.stack([best, onto_cap(measure, last) if goal.caps else last])

        survey = jax.jit(lambda xs: lax.map(lambda x: (*measure(x), goal.used(at(x))), xs))
        count = min(whole_number("starts", starts), _SCOUTS // 3)
        scouts = center + _offsets(len(center))
        values, excess, _ = survey(scouts)
        chosen = scouts[jnp.lexsort((values, excess.clip(min=0)))[:count]]
        refined = jax.jit(jax.vmap(refine))(chosen).reshape(-1, len(center))
        # The ends of the ranges come first and so win ties. Padding keeps one compiled shape.
        ends = jnp.outer(jnp.array([-_EDGE, _EDGE]), jnp.ones_like(center))
        points = jnp.resize(jnp.concatenate([ends, chosen[:1], refined]), scouts.shape)
        values, excess, used = survey(points)
        goal.check_reachable(jnp.nanmin(used, 0), f"among {type(plan).__name__} plans like this")
        values = jnp.where((excess <= SLACK) & ~jnp.isnan(values), values, jnp.inf)
        if values.min() == jnp.inf:
            raise ValueError(
                "the criterion is infinite or undefined for all settings within the caps"
            )
        best = at(points[values.argmin()])
        settings = {name: checked(name, getattr(best, name), plan._ranges[name]) for name in names}
        return Design(plan._replace(**settings), float(values.min()), "gradient", goal)


def _offsets(size: int) -> np.ndarray:
    """Moves of all the settings together over a wide range, half of them with scatter too."""
    together = np.linspace(-5, 4, _SCOUTS // 2 - 1)[:, None] * np.ones(size)
    scatter = np.random.default_rng(0).normal(size=(_SCOUTS // 2, size))
    return np.concatenate(
        [np.zeros((1, size)), together, np.resize(together / 2, scatter.shape) + scatter]
    )
