"""The best settings of a plan: its times, its stresses, and how its units are shared out."""

import dataclasses
import math
from collections.abc import Iterable, Mapping, Sequence
from typing import cast

import jax
import numpy as np
import optax

from jaxcens.core.checks import as_names, as_numbers, check_choice, whole_number
from jaxcens.core.traced_functions import assuming_classes_unchanged
from jaxcens.core.types import Numbers
from jaxcens.data.lifetest import LifeTest
from jaxcens.design.criteria.planning_values import Lives, typical
from jaxcens.design.criteria.running import now_of
from jaxcens.design.criteria.simulated import MonteCarlo, Simulated
from jaxcens.design.criteria.time_and_cost import Cost, SureTime
from jaxcens.design.layouts import tuned_design
from jaxcens.design.problem import CriterionFunction, DesignProblem, parts_of
from jaxcens.design.result import Design
from jaxcens.design.tuning.compromise import even_spacing, has_merged_arms
from jaxcens.design.tuning.landscape import OwnOptimizer, adam_for
from jaxcens.design.tuning.moves import Tuner
from jaxcens.design.tuning.settings import WITHDRAWALS, ArmTuple, names_in, rules_of, tuned_settings
from jaxcens.design.tuning.trials import Evaluator, Trial
from jaxcens.exact.removal_tables import require_exact_results
from jaxcens.plans.base import Plan, check_plan

_SAMPLED = (
    "Caution: the criterion calls sample, whose gradient is biased unless the counts are fixed. "
    "Use expectation, or criteria.Simulated."
)
_MERGED = (
    "Caution: two arms have nearly the same levels, so they cannot show whether the model is "
    "wrong. To keep them apart, give each arm its own bounds."
)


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
        usual = [x for x in known if x in (*bounds, "changes", "rate", "n")]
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
    if not trial.is_identified:
        raise ValueError(
            "the criterion is infinite, since no such design can identify the model: it needs more "
            "levels of each stress or more inspections, or else some parameters held fixed"
        )
    if not trial.value < np.inf:
        raise ValueError("the criterion is infinite or undefined for all settings within the caps")


def _for_plan(goal: DesignProblem, plan: Plan) -> DesignProblem:
    """Under a simulated criterion, a plan with no exact results has its time simulated too."""
    try:
        require_exact_results(plan)
    except ValueError:
        parts = parts_of(goal.objective)
        measure, limit = goal.caps.get("max_time", (None, 0.0))
        needs_exact = "max_cost" in goal.caps or isinstance(measure, SureTime)
        if needs_exact or (measure and not parts):
            raise
        if measure and goal.planning:
            source = cast(MonteCarlo, parts[0])
            timing = Simulated(
                goal.planning, _duration, key=source.key, replications=source.replications
            )
            timing = timing if goal.given is None else timing.after(goal.given)
            return dataclasses.replace(goal, caps={"max_time": (timing, limit)})
    return goal


def _duration(data: LifeTest) -> Numbers:
    return data.duration


def _method_of(evaluator: Evaluator) -> str:
    """How the search was led, in the words that a design prints."""
    if evaluator.has_differenced:
        return "gradient and finite differences" if evaluator.in_jax else "finite differences"
    if evaluator.is_noisy:
        return "stochastic gradient" if evaluator.tuned else "simulation"
    is_relaxed = evaluator.resize and not evaluator.is_own
    return "gradient" if evaluator.tuned or is_relaxed else "local search"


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
    starts: int | None = None,
    optimizer: optax.GradientTransformation | None = None,
    steps: int | None = None,
    sure: float | None = None,
    given: LifeTest | None = None,
) -> Design:
    """Tune a plan's settings by their gradient, from several starts. It works in float64.

    The gradient is by autodiff. That of a simulated criterion is an unbiased estimate, from fresh
    tests at each step. Only a function that JAX cannot differentiate gets finite differences.

    Args:
        plan: the kind of plan, what is not to be tuned, and a first guess at what is.
        criterion: one of ``criteria``, or any function of a plan.
        max_time: a cap on the expected duration.
        over: what to tune. That is any of the plan's fields, such as "p", "threshold", "times",
            "shares" or the "removals" at set times; and for ``Arms``, also a covariate, "changes"
            for the times of ``Steps``, "rate" for a ``Ramp``, and "n" for how the units are shared
            out. By default it is the times and probabilities, or for ``Arms`` the last three and
            all that has bounds.
        bounds: for a setting, a pair (low, high), or one for each arm. A covariate must have them.
        least_share: the least share of all the units that an arm may have. Each keeps one unit.
            If arms would then merge, the inner ones are spaced evenly between the outer two.
        least_failures: the fewest failures that an arm may be expected to give.
        fixed_arms: arms to leave just as they are, counted from 0. The least values spare them.
        life: the lifetime that time and failures are reckoned under, if not the criterion's own.
        cost: the ``criteria.Cost`` that ``max_cost`` caps.
        max_cost: a cap on the expected cost.
        starts: how many descents to make: by default 4, or 1 for a simulated criterion.
        optimizer: any optax optimiser. The default is L-BFGS, or Adam for a simulated criterion. It
            moves each setting's share of its range, or for a time, about its log.
        steps: the most in a descent: by default 300, or 100 for a simulated criterion.
        sure: with ``max_time``, the share of tests that must be done by then, such as 0.9.
        given: a test so far, with its running units entered as withdrawn at the present time. The
            plan is then for the rest of it. Times count from its start.

    Returns:
        A ``Design`` with the tuned plan, which is a local optimum.

    Raises:
        ValueError: if the plan has nothing to tune, an exact criterion cannot follow it, a limit is
            impossible, or no such design can identify the model.

    >>> import jaxcens as jc
    >>> design = jc.optimal_plan(jc.Inspections(50, [1, 2]), jc.criteria.D(jc.Exponential(1.0)))
    >>> design.plan.times.round(3).tolist()
    [1.018, 2.611]
    """
    check_plan(plan)
    layout, bounds, held = plan.as_arms(), dict(bounds or {}), list(fixed_arms)
    if any(not x.is_simulated for x in parts_of(criterion)):
        require_exact_results(plan)
    names, free = _names(plan, over, bounds), [i for i in range(len(layout)) if i not in held]
    if len(free) + len(set(held)) != len(layout) or not free:
        raise ValueError(f"fixed_arms must be some of 0 to {len(layout) - 1}, and not all: {held}")
    if not 0 <= as_numbers("least_failures", least_failures).item() < math.inf:
        raise ValueError(f"least_failures must be 0 or more, got {least_failures}")
    if least_share and "n" not in names:
        raise ValueError("least_share is for sharing out the units: add 'n' to over")
    least = _least_units(layout, free, least_share) if "n" in names else None
    with jax.enable_x64(True), assuming_classes_unchanged():
        goal = DesignProblem.of(criterion, life, max_time, cost, max_cost, sure).after(given, plan)
        if least_failures and goal.time_criterion is None:
            raise ValueError("least_failures needs life, since this criterion has no lifetime")
        goal, timing = _for_plan(goal, plan), goal.time_criterion
        lives = [*map(typical, timing.lives, timing.shares)] if timing else []
        now = 0.0 if given is None else now_of(given)
        smooth = (x for x in names if x not in ("n", *WITHDRAWALS))
        tuned = [
            x for name in smooth for x in tuned_settings(layout, free, name, bounds, lives, now)
        ]
        evaluator = Evaluator(plan, goal, free, least_failures, tuned, least is not None)
        usual_starts, usual_steps = (1, 100) if evaluator.is_noisy else (4, 300)
        starts = whole_number("starts", usual_starts if starts is None else starts)
        steps = whole_number("steps", usual_steps if steps is None else steps)
        own = adam_for(steps) if evaluator.is_noisy else None
        own = own if optimizer is None else OwnOptimizer(optimizer, evaluator.in_jax)
        search = Tuner(
            evaluator, tuned, [x for x in names if x in WITHDRAWALS], least, layout, own, steps
        )
        trial, cautions = search.run(starts), (_SAMPLED,) * evaluator.calls_sample
        if (least_share or least_failures) and has_merged_arms(layout, trial.layout):
            if ties := even_spacing(layout, tuned):
                trial = dataclasses.replace(search, ties=ties).run(starts)
            cautions += (_MERGED,) * has_merged_arms(layout, trial.layout)
        found = plan.with_arms(trial.layout)
        _check_found(evaluator, trial, found)
    return tuned_design(found, trial.value, _method_of(evaluator), goal, cautions)
