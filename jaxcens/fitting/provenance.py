"""What data show of the plan that gave them, and whether a given plan could have."""

import collections

import jax
import numpy as np
from jax import Array

from jaxcens.core.checks import is_traced
from jaxcens.core.compiling import is_outermost
from jaxcens.core.pytree import replaced
from jaxcens.core.types import Tree
from jaxcens.data.kinds import require_exact, require_no_cutoffs
from jaxcens.data.lifetest import LifeTest, has_late_entry
from jaxcens.data.steps import Steps
from jaxcens.exact.weights import MOST_CELLS
from jaxcens.fitting.result import Fit
from jaxcens.lifetimes.base import check_lifetime
from jaxcens.models.columns import causes_of, covariates_of
from jaxcens.models.levels import column_of, text_of
from jaxcens.plans.base import Plan, check_plan
from jaxcens.plans.kinds.arms import Arms
from jaxcens.plans.kinds.first_failure import can_stop_early
from jaxcens.plans.kinds.joint import Joint
from jaxcens.plans.kinds.timed import Inspections
from jaxcens.plans.outline import is_inspected, populations
from jaxcens.plans.padding import Padded, for_sampling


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


def check_replay(fit: Fit, plan: Plan | None, key: Array | None) -> Padded:
    """Require a key, and a plan that could have given the fitted data. Get it ready to be run."""
    if plan is None or key is None:
        raise ValueError(
            "this method replays the test, so it needs plan (the plan that gave the data) and "
            "key (as in jax.random.key(0))"
        )
    check_plan(plan)
    family, columns = type(fit.model.template), fit.data.covariates or {}
    steps = {
        k: x for k, x in columns.items() if isinstance(x, Steps) and k in covariates_of(family)
    }
    if steps and not isinstance(plan, Arms):  # the data know the steps of a single test
        first = jax.tree.map(lambda x: x[0] if x.ndim > 1 else x, steps)
        plan = Arms([(plan, first)])
    if isinstance(plan, Joint):  # a smaller model may be run under it, and must name its groups so
        plan = replaced(plan, by=plan.covariate(family))
    check_source(fit.data, plan)
    if not is_traced(fit.data, plan):
        _check_settings(fit.data, family, plan)
    check_lifetime(fit.distribution)
    return for_sampling(plan, key) if is_outermost() else Padded.exactly(plan)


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
    if isinstance(plan, Inspections) and not is_traced(plan):
        _check_inspected(data, np.append(0, plan.times))


def _check_settings(data: LifeTest, family: type, plan: Plan) -> None:
    """Require as many units at each level of each covariate as the data have."""

    def texts(column: Tree) -> list[str]:
        values = column.texts() if isinstance(column, Steps) else np.asarray(column, object)
        return [text_of(value) for value in values.ravel()]

    units = np.asarray(data.failed) + np.asarray(data.removed)
    for name in set(covariates_of(family)) & set(data.covariates or {}):
        planned, seen = collections.Counter[str](), collections.Counter[str]()
        for size, setting in populations(family, plan):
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


def _check_inspected(data: LifeTest, visits: np.ndarray) -> None:
    times, failed, removed = (np.asarray(c) for c in (data.times, data.failed, data.removed))
    since = times if data.since is None else np.asarray(data.since)
    index = np.searchsorted((visits[1:] + visits[:-1]) / 2, times)
    is_stray = (failed + removed > 0) & ~np.isclose(times, visits[index], 1e-5, 0)
    is_stray |= (failed > 0) & ~np.isclose(since, visits[index - 1], 1e-5, 0)
    if is_stray.any():
        raise ValueError(
            f"plan Inspections cannot have given the data: the row at {times[is_stray][0]:g} does "
            "not run from one of its inspections to the next"
        )
