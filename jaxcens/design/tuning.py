"""The best continuous settings of a plan: its removal probability or its thresholds."""

import functools
from collections.abc import Iterable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.flatten_util import ravel_pytree

from jaxcens.core.checks import as_floats, as_names, check_choice, whole_number
from jaxcens.core.fields import TIME, static
from jaxcens.core.programs import Program
from jaxcens.core.pytree import Pytree, checked, ranges_of, with_values
from jaxcens.core.types import AnyArray
from jaxcens.design.caps import SLACK, Goal, Objective, best_first, excess_of, traced_objective
from jaxcens.design.criteria import Cost, Criterion, Lives
from jaxcens.design.descent import descend, onto_cap, read
from jaxcens.design.result import Design
from jaxcens.exact.rules import check_exact
from jaxcens.plans.base import Plan, check_plan
from jaxcens.plans.first_failure import FirstFailure
from jaxcens.plans.timed import Timed

_SCOUTS = 24
_EDGE = 1e3  # a coordinate at which a setting is exactly at the end of its range


class _Tuning(Pytree):
    """A goal over some of a plan's settings, as a function of unconstrained coordinates."""

    plan: Plan
    objective: Criterion | Program
    caps: list[Criterion]
    limits: Array
    names: tuple[str, ...] = static()

    def at(self, x: AnyArray) -> Plan:
        unravel = ravel_pytree([getattr(self.plan, name) for name in self.names])[1]
        parts = zip(self.names, unravel(jnp.asarray(x)), strict=True)
        return with_values(
            self.plan, self.names, (ranges_of(self.plan)[k].constrain(u) for k, u in parts)
        )

    def measure(self, x: Array) -> tuple[Array, Array]:
        plan = self.at(x)
        used = jnp.array([cap(plan) for cap in self.caps], float)
        return jnp.asarray(self.objective(plan), float), excess_of(used, self.limits)

    def concrete(self, given: Plan, x: np.ndarray) -> Plan:
        """The user's own plan, with the settings at ``x``."""
        found = self.at(x)
        return with_values(
            given,
            self.names,
            (checked(k, getattr(found, k), ranges_of(given)[k]) for k in self.names),
        )


def _center(plan: Plan, name: str, goal: Goal) -> np.ndarray:
    """The coordinates of the given setting, or of a typical one if it is at an end of its range."""
    allowed = ranges_of(plan)[name]
    given = np.ravel(allowed.unconstrain(jnp.asarray(getattr(plan, name), float)))
    typical = 0.0
    if allowed is TIME and goal.clock is not None and not np.isfinite(given).all():
        typical = float(np.log(goal.clock.lives[0].ppf(plan.m / (plan.n + 1))))
    return np.where(np.isfinite(given), given, typical)


def _offsets(size: int) -> np.ndarray:
    """Moves of all the settings together over a wide range, and the same again with scatter."""
    together = np.append(0, np.linspace(-5, 4, _SCOUTS - 1))[:, None] * np.ones(size)
    return np.concatenate(
        [together, together / 2 + np.random.default_rng(0).normal(size=together.shape)]
    )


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
    """
    check_plan(plan)
    if isinstance(plan, Timed | FirstFailure):
        raise ValueError(
            f"optimal_plan does not tune {type(plan).__name__}: call the criterion on each plan"
        )
    names = as_names(over) or tuple(ranges_of(plan))
    if not sum(np.size(getattr(plan, name)) for name in ranges_of(plan)):
        raise ValueError(
            f"plan {type(plan).__name__} has no continuous setting: use optimal_scheme"
        )
    for name in names:
        check_choice("setting in over:", name, ranges_of(plan))
    count = min(whole_number("starts", starts), _SCOUTS)
    with jax.enable_x64(True):
        goal = Goal.of(criterion, life, max_time, cost, max_cost)
        check_exact(plan)
        objective = (
            as_floats(criterion)
            if isinstance(criterion, Criterion)
            else traced_objective(criterion, plan)
        )
        caps = as_floats([measure for measure, _ in goal.caps.values()])
        tuning = _Tuning(as_floats(plan), objective, caps, goal.limits, names)
        reader = functools.partial(read, _Tuning.measure, tuning)

        def ranked(points: np.ndarray) -> tuple[np.ndarray, ...]:
            """Points, values and excesses: those within the caps first, by value."""
            batches = np.resize(points, (-(-len(points) // count), count, points.shape[1]))
            values, excess = np.concatenate([reader(x)[:2] for x in batches], 1)[:, : len(points)]
            order = best_first(values, excess)
            return points[order], values[order], excess[order]

        center = np.concatenate([_center(plan, name, goal) for name in names])
        nudged = onto_cap(reader, np.tile(center, (count, 1)))[:1]  # a guess may be just over
        scouts = np.concatenate([center + _offsets(len(center)), nudged])
        best, last = descend(reader, ranked(scouts)[0][:count])
        ends = np.outer([-_EDGE, _EDGE], np.ones_like(center))  # these come first, and so win ties
        points, values, excess = ranked(np.concatenate([ends, best, onto_cap(reader, last)]))
        found = tuning.concrete(plan, points[0])
        if excess[0] > SLACK:
            goal.check_reachable(goal.used(found), f"by {found}")
    if not values[0] < np.inf:
        raise ValueError("the criterion is infinite or undefined for all settings within the caps")
    return Design(found, float(values[0]), "gradient", goal)
