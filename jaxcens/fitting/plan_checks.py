"""What data show of the plan that gave them, and whether a given plan could have."""

import collections

import jax
import numpy as np
from jax import Array

from jaxcens.core.checks import is_traced, unless_traced
from jaxcens.data.covariates import Covariate, path_of, paths_in
from jaxcens.data.lifetest import LifeTest, has_late_entry
from jaxcens.data.requirements import require_exact, require_no_cutoffs
from jaxcens.exact.weights import MOST_CELLS
from jaxcens.fitting.result import Fit
from jaxcens.lifetimes.base import check_lifetime
from jaxcens.models.columns import causes_of, covariates_of
from jaxcens.models.levels import column_of, text_of
from jaxcens.plans.base import Plan, can_stop_early, check_plan
from jaxcens.plans.example_data import is_inspected
from jaxcens.plans.kinds.arms import Arms
from jaxcens.plans.padding import PaddedPlan, for_sampling


def realized_scheme(data: LifeTest, *, strict: bool = True) -> tuple[np.ndarray, np.ndarray]:
    """Each failure's time, and the units withdrawn at it (at the last of those that tie).

    Unless ``strict``, units withdrawn between failures count at the failure before.
    """
    times, removed, failed = (np.asarray(c) for c in (data.times, data.removed, data.failed))
    if not 0 < failed.sum() <= MOST_CELLS:
        raise ValueError(f"data must have from 1 to {MOST_CELLS:,} failures, not {failed.sum()}")
    failures, exits = np.repeat(times, failed), times[removed > 0]
    index = np.searchsorted(failures, exits, side="right") - 1
    if strict and np.any(stray := failures[index] != exits):
        raise ValueError(
            "data are not a progressive Type-II sample, since units were withdrawn at "
            f"{exits[stray][0]:g}, when none failed"
        )
    counts = np.bincount(index + 1, removed[removed > 0], len(failures) + 1)[1:]
    return failures, counts.astype(int)


def check_replay(fit: Fit, plan: Plan | None, key: Array | None) -> PaddedPlan:
    """Require a key, and a plan that could have given the fitted data. Get it ready to be run."""
    if plan is None or key is None:
        raise ValueError(
            "this method replays the test, so it needs plan (the plan that gave the data) and "
            "key (as in jax.random.key(0))"
        )
    check_plan(plan)
    family = type(fit.model.template)
    paths = {k: x for k, x in paths_in(fit.data.covariates).items() if k in covariates_of(family)}
    if paths and not plan.has_arms:  # the data know the steps of a single test
        plan = Arms([(plan, jax.tree.map(lambda x: x[0] if x.ndim > 1 else x, paths))])
    plan = plan.for_family(family)  # a smaller model may be run under it, with the same columns
    check_source(fit.data, plan)
    _check_settings(fit.data, family, plan)
    check_lifetime(fit.distribution)
    return for_sampling(plan, key) if fit.model.objective.takes_padding else PaddedPlan.of(plan)


def check_source(data: LifeTest, plan: Plan) -> None:
    """Require a plan with the units, the failures and the inspections of the data."""
    check_plan(plan)
    name = type(plan).__name__
    require_no_cutoffs(data, f"a replay of plan {name}")
    if has_late_entry(data):
        raise ValueError("data with entry cannot be replayed, as no plan has it: use 'profile'")
    if not is_inspected(plan):
        require_exact(data, f"plan {name}", "give the Inspections plan, or use method 'profile'")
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
    if is_masked and is_inspected(plan) and causes_of(family):
        raise ValueError("masked causes cannot be replayed under Inspections: use 'profile'")
