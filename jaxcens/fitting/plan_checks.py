"""The plan that gave some data: whether a user's could have, and what to replay without one."""

import collections
from typing import NamedTuple

import jax
import numpy as np
from jax import Array

from jaxcens.core.checks import is_traced, unless_traced
from jaxcens.data.covariates import Covariate, path_of, paths_in
from jaxcens.data.lifetest import LifeTest, has_late_entry
from jaxcens.data.requirements import require_exact, require_no_cutoffs
from jaxcens.fitting.result import Fit
from jaxcens.lifetimes.base import check_lifetime
from jaxcens.models.columns import causes_of, columns_for, covariates_of
from jaxcens.models.levels import column_of, text_of
from jaxcens.plans.base import Plan, can_stop_early, check_plan
from jaxcens.plans.example_data import gives_intervals, masks_causes
from jaxcens.plans.kinds.arms import Arms
from jaxcens.plans.padding import PaddedPlan, for_sampling
from jaxcens.plans.stand_in import stand_in_plan


class Replay(NamedTuple):
    """The plan that a method runs again, as given and ready to run, and how it was chosen."""

    plan: Plan
    padded: PaddedPlan
    note: str | None = None


def plan_of(fit: Fit, plan: Plan | None) -> tuple[Plan, str | None]:
    """A user's plan, checked against the fitted data; or else a stand-in, with a note on it."""
    family = type(fit.model.template)
    if plan is None:
        if is_traced(fit.data):
            raise ValueError("traced data cannot stand in for their plan: give plan")
        require_no_cutoffs(fit.data, "a replay of the test")
        return stand_in_plan(columns_for(family, fit.data))
    check_plan(plan)
    paths = {k: x for k, x in paths_in(fit.data.covariates).items() if k in covariates_of(family)}
    if paths and not plan.has_arms:  # the data know the steps of a single test
        plan = Arms([(plan, jax.tree.map(lambda x: x[0] if x.ndim > 1 else x, paths))])
    plan = plan.for_family(family)  # a smaller model may be run under it, with the same columns
    check_source(fit.data, plan)
    _check_settings(fit.data, family, plan)
    return plan, None


def check_replay(fit: Fit, plan: Plan | None, key: Array | None) -> Replay:
    """Require a key, and get the plan that gave the fitted data ready to be run."""
    if key is None:
        raise ValueError("this method replays the test, so it needs key, as in jax.random.key(0)")
    plan, note = plan_of(fit, plan)
    check_lifetime(fit.distribution)
    takes_padding = fit.model.objective.takes_padding
    return Replay(plan, for_sampling(plan, key) if takes_padding else PaddedPlan.of(plan), note)


def check_source(data: LifeTest, plan: Plan) -> None:
    """Require a plan with the units, the failures and the inspections of the data."""
    check_plan(plan)
    name = type(plan).__name__
    require_no_cutoffs(data, f"a replay of plan {name}")
    if has_late_entry(data):
        raise ValueError(f"plan {name} cannot have given data with entry: leave out plan")
    if not gives_intervals(plan):
        require_exact(data, f"plan {name}", "give the Inspections plan, an Unobserved one, or none")
    if is_traced(data):
        return
    failures, withdrawn = (int(np.asarray(counts).sum()) for counts in (data.failed, data.removed))
    n = failures + withdrawn
    if n != plan.n or failures > plan.m or (failures < plan.m and not can_stop_early(plan)):
        raise ValueError(
            f"plan has n = {plan.n} and m = {plan.m}, so it cannot have given the data, which "
            f"have {n} units and {failures} failures"
        )
    if not is_traced(plan):
        plan.check_could_give(data)


@unless_traced
def _check_settings(data: LifeTest, family: type, plan: Plan) -> None:
    """Require as many units at each level of each covariate as the data have."""

    def texts(column: Covariate) -> list[str]:
        return [text_of(value) for value in path_of(column).texts().ravel().tolist()]

    units = np.asarray(data.failed) + np.asarray(data.removed)
    for name in set(covariates_of(family)) & set(data.covariates or {}):
        planned, seen = collections.Counter[str](), collections.Counter[str]()
        for size, setting in plan.units_by_setting(family):
            planned[texts(column_of(setting, name))[0]] += size
        levels = np.resize(texts(column_of(data.covariates, name)), len(units))
        for level, size in zip(levels, units.tolist(), strict=True):
            seen[str(level)] += size
        if +planned != +seen:
            raise ValueError(
                f"plan cannot have given the data: its units by {name} are {dict(planned)}, and "
                f"theirs {dict(+seen)}"
            )
    is_masked = data.cause is not None and np.any(
        (np.asarray(data.cause.codes) < 0) & (np.asarray(data.failed) > 0)
    )
    is_inspected = any(arm.plan.is_inspected for arm in plan.as_arms())
    if is_masked and is_inspected and causes_of(family) and not masks_causes(plan):
        raise ValueError("masked causes cannot be replayed under Inspections: wrap it in Masked")
