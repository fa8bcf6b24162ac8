"""What data show of the plan that gave them, and whether a given plan could have."""

import numpy as np
from jax import Array

from jaxcens.core.checks import is_traced
from jaxcens.core.compiling import is_outermost
from jaxcens.data.lifetest import LifeTest
from jaxcens.exact.weights import MOST_CELLS
from jaxcens.fitting.result import Fit
from jaxcens.lifetimes.base import check_lifetime
from jaxcens.plans.base import Plan, check_plan, defines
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
    check_source(fit.data, plan)
    check_lifetime(fit.distribution)
    return for_sampling(plan, key) if is_outermost() else Padded.exactly(plan)


def check_source(data: LifeTest, plan: Plan) -> None:
    """Require a plan with the units and failures of the data."""
    check_plan(plan)
    if is_traced(data):
        return
    failures, withdrawn = (int(np.asarray(counts).sum()) for counts in (data.failed, data.removed))
    n = failures + withdrawn
    if n != plan.n or failures > plan.m or (failures < plan.m and not defines(plan, "deadline")):
        raise ValueError(
            f"plan has n = {plan.n} and m = {plan.m}, so it cannot have given the data, which "
            f"have {n} units and {failures} failures"
        )
