"""What data show of the plan that gave them, and whether a given plan could have."""

import numpy as np
from jax import Array

from jaxcens.core.checks import is_traced
from jaxcens.core.compiling import is_outermost
from jaxcens.data.kinds import require_exact
from jaxcens.data.lifetest import LifeTest, has_late_entry
from jaxcens.exact.weights import MOST_CELLS
from jaxcens.fitting.result import Fit
from jaxcens.lifetimes.base import check_lifetime
from jaxcens.plans.base import Plan, check_plan
from jaxcens.plans.first_failure import can_stop_early
from jaxcens.plans.padding import Padded, for_sampling
from jaxcens.plans.timed import Inspections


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
    check_source(fit.data, plan)
    check_lifetime(fit.distribution)
    return for_sampling(plan, key) if is_outermost() else Padded.exactly(plan)


def check_source(data: LifeTest, plan: Plan) -> None:
    """Require a plan with the units, the failures and the inspections of the data."""
    check_plan(plan)
    name = type(plan).__name__
    if has_late_entry(data):
        raise ValueError("data with entry cannot be replayed, as no plan has it: use 'profile'")
    if not isinstance(plan, Inspections):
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
