"""The cheapest test that reaches a given precision."""

import dataclasses
import math
from typing import cast

import jax
import numpy as np

from jaxcens.core.checks import as_numbers, whole_number
from jaxcens.core.pytree import replaced
from jaxcens.design.caps import SLACK, Goal
from jaxcens.design.criteria import Cost, Criterion
from jaxcens.design.heuristic import best_of, polish, two_point_schemes
from jaxcens.design.result import Design
from jaxcens.design.scoring import Problem
from jaxcens.lifetimes.families.exponential import Exponential
from jaxcens.plans.progressive import Progressive, TypeII

_SEEDS = 120
_PROMISING = 0.02  # an excess that local search might remove
_NO_LIMIT = 1e300


def cheapest_test(
    criterion: Criterion,
    target: float,
    *,
    cost: Cost | None = None,
    max_time: float | None = None,
    max_units: int = 256,
) -> Design:
    """The cheapest n, m and removals that bring a built-in criterion down to ``target``.

    Without ``cost``, that is the fewest units, then the fewest failures. The design's ``value`` is
    its cost. Each size gets a local search, so the answer is not proven.

    >>> import jaxcens as jc
    >>> plan = jc.cheapest_test(jc.criteria.A(jc.Exponential(1.0)), 0.1).plan
    >>> plan.n, plan.m
    (10, 10)
    """
    if not isinstance(criterion, Criterion):
        raise ValueError(f"criterion must be one of jaxcens.criteria, got {criterion!r}")
    if not 0 < as_numbers("target", target).item() < math.inf:
        raise ValueError(f"target must be positive and finite, got {target}")
    limit = whole_number("max_units", max_units)
    with jax.enable_x64(True):
        goal = Goal.of(criterion, None, max_time, cost, None)
        price = cost or Cost(Exponential(1.0), per_unit=1.0, per_failure=1e-6)
        caps = {"target": (criterion, float(target)), **goal.caps}
        goal = dataclasses.replace(goal, objective=price, caps=caps)
        best: Design | None = None
        most = 0  # failures that fit in the time: one more unit allows one more at most
        for n in range(1, limit + 1):
            best, most = _cheapest_of_size(goal, n, most + 1, best)
    if best is None:
        raise ValueError(
            f"target = {target:g} is out of reach with max_units = {limit}"
            + (f" and max_time = {max_time:g}" if max_time else "")
        )
    return best


def _cheapest_of_size(
    goal: Goal, n: int, most: int, best: Design | None
) -> tuple[Design | None, int]:
    """Improve on ``best`` with n units, trying fewer and fewer failures while precision lasts."""
    price = cast(Cost, goal.objective)
    padded = max(32, 2 ** (n - 1).bit_length())
    for m in range(most, 0, -1):
        bar = best.value if best else math.inf
        if (price.per_unit - price.salvage) * n + (price.per_failure + price.salvage) * m >= bar:
            continue
        problem = Problem.of(goal, n, m, padded)
        target, *others = np.asarray(problem.limits)
        untargeted, untimed = (
            replaced(problem, limits=np.array(limits))
            for limits in ([_NO_LIMIT, *others], [target, *[_NO_LIMIT] * len(others)])
        )
        (least,), (overtime,) = untargeted.score(TypeII(n, m).removals[None])
        most = m - 1 if overtime > SLACK else most
        if least >= bar or overtime > SLACK:
            continue
        seeds = two_point_schemes(n, m, _SEEDS)
        if untimed.score(seeds)[1].min() > _PROMISING:
            break
        seed = best_of(problem, seeds)
        if problem.score(seed)[1][0] <= _PROMISING:
            scheme = polish(problem, seed[0])
            (value,), (excess,) = problem.score(scheme[None])
            if excess <= SLACK and value < bar:
                best = Design(Progressive(scheme), float(value), "local search", goal)
    return best, most
