"""The same plan for another number of units."""

import numpy as np

from jaxcens.core.programs import is_built_in
from jaxcens.core.pytree import fields_of, replaced
from jaxcens.core.types import AnyArray
from jaxcens.plans.base import Plan
from jaxcens.plans.kinds.first_failure import FirstFailure
from jaxcens.plans.kinds.flexible import Flexible
from jaxcens.plans.kinds.hybrid import Hybrid, TypeI
from jaxcens.plans.kinds.progressive import Complete, Scheduled
from jaxcens.plans.kinds.timed import Timed


def _spread(counts: AnyArray, length: int, factor: float) -> np.ndarray:
    """Withdrawals times a factor, at the same shares of the way through a test of a new length."""
    places = np.linspace(length - 1, 0, len(counts))[::-1].round().astype(int)
    totals = np.bincount(places, counts, length).cumsum()
    return np.diff(np.floor(totals * factor + 1e-9), prepend=0).astype(np.int32)


def resized(plan: Plan, n: int) -> Plan:
    """Its failures and its withdrawals keep their shares of the units, as nearly as they can."""
    if n == plan.n:
        return plan
    if isinstance(plan, FirstFailure):
        return FirstFailure(resized(plan.plan, n // plan.size), plan.size)
    m = min(max(round(plan.m * n / plan.n), 1), n)
    factor, changes = (n - m) / max(plan.n - plan.m, 1), dict[str, object]()
    if isinstance(plan, Timed):
        changes["removals"] = (plan.removals * n / plan.n).round().astype(np.int32)
    elif isinstance(plan, Scheduled):
        changes["removals"] = _spread(plan.removals, m, factor)
        if isinstance(plan, Hybrid):
            changes["min_failures"] = round(plan.min_failures * m / plan.m)
    elif isinstance(plan, Flexible):
        early, late = (_spread(np.append(x, 0), m, factor)[:-1] for x in (plan.early, plan.late))
        places = np.linspace(0, plan.m - 1, m)[:-1].round().astype(int).clip(max=plan.m - 2)
        changes = {"early": early, "late": late, "thresholds": plan.thresholds[places]}
    elif any(map(np.ndim, fields_of(plan).values())):
        raise ValueError(f"{type(plan).__name__} has arrays, so its n cannot be changed for it")
    return replaced(plan, n=n, m=m, **changes)


def per_unit(plan: Plan) -> tuple[Plan, int]:
    """A plan, and how many copies of it give as much. It is one unit if units never interact."""
    is_untouched = isinstance(plan, Timed) and not (plan.shares[:-1].any() or plan.removals.any())
    if is_built_in(type(plan)) and (is_untouched or isinstance(plan, TypeI | Complete)):
        return resized(plan, 1), plan.n
    return plan, 1
