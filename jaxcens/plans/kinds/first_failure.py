"""First-failure censoring."""

from jaxcens.core.checks import whole_number
from jaxcens.core.fields import static
from jaxcens.plans.base import Plan, check_plan, defines, inner_plans, rows_in
from jaxcens.plans.kinds.timed import Inspections


class FirstFailure(Plan):
    """Run ``plan`` on groups of ``size`` units. A group leaves at its first failure.

    ``n`` and the data count single units, so each failure withdraws the rest of its group too. A
    group's hazard is ``size`` times a unit's, which is all that sampling and exact results need.

    Reference: Wu and Kus (2009), Computational Statistics and Data Analysis 53, 3659-3670.

    >>> import jax, jaxcens as jc
    >>> plan = FirstFailure(jc.Progressive([1, 0, 2]), size=5)
    >>> plan.n, jc.sample(jax.random.key(0), jc.Exponential(1.0), plan).removed.tolist()
    (30, [9, 4, 14])
    """

    plan: Plan
    size: int = static()

    def __init__(self, plan: Plan, size: int) -> None:
        check_plan(plan)
        if isinstance(plan, Inspections):
            raise ValueError(
                "FirstFailure needs exact failure times, since a group that fails between "
                "Inspections hides how many of its units did: use ProgressiveTypeI"
            )
        if inner_plans(plan) and not isinstance(plan, FirstFailure):
            raise ValueError(f"FirstFailure cannot group {type(plan).__name__}: use it within Arms")
        size = whole_number("size", size)
        self._set(n=plan.n * size, m=plan.m, plan=plan, size=size)
        self.__post_init__()

    def _inner(self) -> tuple[Plan, ...]:
        return (self.plan,)

    def _rows(self) -> int:
        return rows_in(self.plan)

    def __repr__(self) -> str:
        return f"FirstFailure({self.plan!r}, size={self.size})"


def ungrouped(plan: Plan) -> tuple[Plan, int | None]:
    """The plan whose rules are run, and the size of its groups if it has them."""
    if not isinstance(plan, FirstFailure):
        return plan, None
    inner, size = ungrouped(plan.plan)
    return inner, plan.size * (size or 1)


def can_stop_early(plan: Plan) -> bool:
    """Whether a test can end short of m failures."""
    return defines(plan, "deadline") or any(map(can_stop_early, inner_plans(plan)))
