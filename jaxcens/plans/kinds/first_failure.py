"""First-failure censoring."""

from jaxcens.core.checks import whole_number
from jaxcens.core.fields import static
from jaxcens.core.pytree import replaced
from jaxcens.core.types import Scalar
from jaxcens.plans.base import Plan, check_plan


class FirstFailure(Plan):
    """First-failure censoring: run a plan on groups, each of which leaves at its first failure.

    A group's hazard is ``size`` times a unit's. ``n`` and the data count single units, so each
    failure withdraws the rest of its group too.

    Args:
        plan: the plan, whose units are the groups.
        size: the units in each group.

    Raises:
        ValueError: for ``Inspections``, ``Unobserved``, ``Arms`` or ``Joint`` as the plan.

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
        if plan.is_inspected:
            raise ValueError(
                "FirstFailure needs exact failure times, since a group that fails between "
                "Inspections hides how many of its units did: use ProgressiveTypeI"
            )
        if plan.without_groups()[0].unobserved_failures or not plan.has_one_population:
            advice = "" if plan.has_one_population else ": use it within Arms"
            raise ValueError(f"FirstFailure cannot group {type(plan).__name__}{advice}")
        size = whole_number("size", size)
        self._set(n=plan.n * size, m=plan.m, plan=plan, size=size)
        self.__post_init__()

    def inner_plans(self) -> tuple[Plan, ...]:
        return (self.plan,)

    def without_groups(self) -> tuple[Plan, int]:
        inner, size = self.plan.without_groups()
        return inner, self.size * (size or 1)

    def with_groups_of(self, plan: Plan) -> Plan:
        return replaced(self, plan=self.plan.with_groups_of(plan))

    def masking_chance(self) -> Scalar | None:
        return self.plan.masking_chance()

    def sample_rows(self) -> int:
        return self.plan.sample_rows()

    def with_units(self, n: int) -> Plan:
        return (
            self if n == self.n else FirstFailure(self.plan.with_units(n // self.size), self.size)
        )

    def __repr__(self) -> str:
        return f"FirstFailure({self.plan!r}, size={self.size})"
