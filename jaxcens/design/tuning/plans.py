"""The best settings of a plan: its times, its stresses, and how its units are shared out."""

import math
from collections.abc import Iterable, Mapping, Sequence

import jax
import numpy as np

from jaxcens.core.checks import as_names, as_numbers, check_choice, whole_number
from jaxcens.core.traced_functions import assuming_classes_unchanged
from jaxcens.core.types import Numbers
from jaxcens.design.criteria import Cost, Lives, Precision
from jaxcens.design.problem import CriterionFunction, DesignProblem
from jaxcens.design.result import Design, tuned_design
from jaxcens.design.tuning.moves import Tuner
from jaxcens.design.tuning.settings import WITHDRAWALS, ArmTuple, names_in, rules_of, tuned_settings
from jaxcens.design.tuning.trials import Evaluator, Trial
from jaxcens.exact.removal_tables import exact_plan
from jaxcens.plans.base import Plan, check_plan


def _names(plan: Plan, over: Iterable[str] | None, bounds: Mapping[str, Numbers]) -> list[str]:
    """What is to be tuned."""
    layout = plan.as_arms()
    known = dict.fromkeys(
        [*(x for arm in layout for x in names_in(arm)), *["n"] * len(layout[1:2])]
    )
    if not known:
        name = type(plan).__name__
        raise ValueError(
            f"plan {name} has no continuous setting: use optimal_scheme or optimal_rule"
        )
    if plan.has_arms:
        usual = [x for x in known if x in (*bounds, "changes", "n")]
    else:
        usual = [x for x in known if x not in WITHDRAWALS]
    names = list(dict.fromkeys(as_names(over))) or usual
    if not names:
        raise ValueError(f"over must say what to tune: any of {', '.join(known)}")
    for name in names:
        check_choice("setting in over:", name, known)
    for name in bounds:
        check_choice("setting in bounds:", name, [x for x in names if x not in ("n", *WITHDRAWALS)])
    if {"n", "thresholds"} <= set(names):
        raise ValueError("an arm's units set how many thresholds it has: tune one, then the other")
    for name, other in zip(WITHDRAWALS, WITHDRAWALS[::-1], strict=True):
        is_used = any(
            np.any(getattr(rules_of(x), other)[:-1]) for x in layout if name in names_in(x)
        )
        if name in names and (other in names or is_used):
            raise ValueError(f"a plan withdraws by shares or by removals, so tune {other} alone")
    return names


def _least_units(layout: ArmTuple, free: Sequence[int], share: float) -> int:
    """The fewest units that a free arm may have."""
    n, shared = sum(arm.plan.n for arm in layout), sum(layout[i].plan.n for i in free)
    if not 0 <= as_numbers("least_share", share).item() <= 1:
        raise ValueError(f"least_share must be from 0 to 1, got {share}")
    least, most = max(math.ceil(share * n - 1e-9), 1), shared // len(free)
    if least > most:
        raise ValueError(
            f"least_share = {share:g} is impossible: the most that can be reached is "
            f"{most / n:.8g}, or {most} units in each of {len(free)} arms"
        )
    return least


def _check_found(evaluator: Evaluator, trial: Trial, plan: Plan) -> None:
    """Refuse a design that misses a limit, or has no finite value."""
    goal, caps = evaluator.goal, len(evaluator.goal.caps)
    if trial.rank[0]:
        beside = " together with the other limits" * (caps + bool(evaluator.least_failures) > 1)
        if trial.excess.argmax() < caps:
            goal.check_reachable(goal.used(plan), f"by {plan}{beside}")
        most = evaluator.least_failures * (1 - trial.excess[caps:].max(initial=0))
        raise ValueError(
            f"least_failures = {evaluator.least_failures:g} is impossible{beside}: the most that "
            f"can be reached is {most:.6g}, by {plan}"
        )
    total = evaluator.totals(trial.layout)
    if isinstance(goal.objective, Precision) and not goal.objective.is_identified(total):
        raise ValueError(
            "the criterion is infinite, since no such design can identify the model: it needs more "
            "levels of each stress or more inspections, or else some parameters held fixed"
        )
    if not trial.value < np.inf:
        raise ValueError("the criterion is infinite or undefined for all settings within the caps")


def optimal_plan(
    plan: Plan,
    criterion: CriterionFunction,
    *,
    max_time: float | None = None,
    over: Iterable[str] | None = None,
    bounds: Mapping[str, Numbers] | None = None,
    least_share: float = 0.0,
    least_failures: float = 0.0,
    fixed_arms: Iterable[int] = (),
    life: Lives | None = None,
    cost: Cost | None = None,
    max_cost: float | None = None,
    starts: int = 4,
) -> Design:
    """Tune a plan's settings by their gradient, from several starts. It works in float64.

    Args:
        plan: the kind of plan, what is not to be tuned, and a first guess at what is.
        criterion: one of ``criteria``, or any function of a plan.
        max_time: a cap on the expected duration.
        over: what to tune. That is any of the plan's fields, such as "p", "threshold", "times",
            "shares" or the "removals" at set times; and for ``Arms``, also a covariate, "changes"
            for the times of ``Steps``, and "n" for how the units are shared out. By default it is
            the times and probabilities, or for ``Arms`` the last two and all that has bounds.
        bounds: for a setting, a pair (low, high), or one for each arm. A covariate must have them.
        least_share: the least share of all the units that an arm may have. Each keeps one unit.
        least_failures: the fewest failures that an arm may be expected to give.
        fixed_arms: arms to leave just as they are, counted from 0. The least values spare them.
        life: the lifetime that time and failures are reckoned under, if not the criterion's own.
        cost: the ``criteria.Cost`` that ``max_cost`` caps.
        max_cost: a cap on the expected cost.
        starts: how many descents to make.

    Returns:
        A ``Design`` with the tuned plan, which is a local optimum.

    Raises:
        ValueError: if the plan has nothing to tune or no exact results, a limit is impossible, or
            no such design can identify the model.

    >>> import jaxcens as jc
    >>> design = jc.optimal_plan(jc.Inspections(50, [1, 2]), jc.criteria.D(jc.Exponential(1.0)))
    >>> design.plan.times.round(3).tolist()
    [1.018, 2.611]
    """
    check_plan(plan)
    layout, bounds, held = plan.as_arms(), dict(bounds or {}), list(fixed_arms)
    for arm in layout:
        exact_plan(arm.plan)
    names, free = _names(plan, over, bounds), [i for i in range(len(layout)) if i not in held]
    if len(free) + len(set(held)) != len(layout) or not free:
        raise ValueError(f"fixed_arms must be some of 0 to {len(layout) - 1}, and not all: {held}")
    if not 0 <= as_numbers("least_failures", least_failures).item() < math.inf:
        raise ValueError(f"least_failures must be 0 or more, got {least_failures}")
    if least_share and "n" not in names:
        raise ValueError("least_share is for sharing out the units: add 'n' to over")
    least = _least_units(layout, free, least_share) if "n" in names else None
    with jax.enable_x64(True), assuming_classes_unchanged():
        goal = DesignProblem.of(criterion, life, max_time, cost, max_cost)
        if least_failures and goal.time_criterion is None:
            raise ValueError("least_failures needs life, since this criterion has no lifetime")
        lives = goal.time_criterion.lives if goal.time_criterion else ()
        evaluator = Evaluator(plan, goal, free, least_failures)
        smooth = (x for x in names if x not in ("n", *WITHDRAWALS))
        tuned = [
            setting
            for name in smooth
            for setting in tuned_settings(layout, free, name, bounds, lives)
        ]
        search = Tuner(evaluator, tuned, [x for x in names if x in WITHDRAWALS], least, layout)
        trial = search.run(whole_number("starts", starts))
        found = plan.with_arms(trial.layout)
        _check_found(evaluator, trial, found)
    return tuned_design(found, trial.value, goal)
