"""Tests in which the causes of some failures are lost."""

from collections.abc import Sequence

from jaxcens.core.checks import is_traced
from jaxcens.core.fields import unit_interval
from jaxcens.core.pytree import replaced
from jaxcens.core.types import Scalar
from jaxcens.data.lifetest import LifeTest
from jaxcens.lifetimes.base import Lifetime
from jaxcens.plans.base import Arm, Plan, Setting, check_plan


class Masked(Plan):
    """Run any plan, and lose each failure's cause with some chance, whatever that cause is.

    The test itself goes as it would have. A masked failure has the cause None.

    Args:
        plan: how the test is run.
        chance: the chance that a cause is lost, from 0 to 1.

    Raises:
        ValueError: if the plan is masked already.

    Reference: Miyakawa (1984), IEEE Transactions on Reliability 33, 293-296.

    >>> import jaxcens as jc
    >>> life = jc.competing(seal=jc.Exponential, shaft=jc.Exponential)(1.0, 1.0)
    >>> jc.fisher_information(life, Masked(jc.Complete(8), chance=0.5)).round(6).tolist()
    [[3.0, 1.0], [1.0, 3.0]]
    """

    plan: Plan
    chance: Scalar = unit_interval()

    _scalars = ("chance",)

    def __init__(self, plan: Plan, chance: Scalar) -> None:
        check_plan(plan)
        if any(arm.plan.masking_chance() is not None for arm in plan.as_arms()):
            raise ValueError("the plan is Masked already: give one chance")
        self._set(n=plan.n, m=plan.m, plan=plan, chance=chance)
        self.__post_init__()

    def masking_chance(self) -> Scalar:
        return self.chance

    def tunable_fields(self) -> list[str]:
        return []

    # In all else it is the plan within.

    has_arms = property(lambda self: self.plan.has_arms)
    has_one_population = property(lambda self: self.plan.has_one_population)
    is_inspected = property(lambda self: self.plan.is_inspected)

    def inner_plans(self) -> tuple[Plan, ...]:
        return (self.plan,)

    def as_arms(self) -> tuple[Arm, ...]:
        arms = self.plan.as_arms()
        return tuple(Arm(replaced(self, n=x.n, m=x.m, plan=x), setting) for x, setting in arms)

    def with_arms(self, arms: Sequence[Arm]) -> Plan:
        return self.plan.with_arms(arms)

    def without_groups(self) -> tuple[Plan, int | None]:
        return self.plan.without_groups()

    def with_groups_of(self, plan: Plan) -> Plan:
        return replaced(self, plan=self.plan.with_groups_of(plan))

    def units_by_setting(self, family: type[Lifetime]) -> list[tuple[int, Setting]]:
        return self.plan.units_by_setting(family)

    def for_family(self, family: type[Lifetime]) -> Plan:
        return replaced(self, plan=self.plan.for_family(family))

    def sample_rows(self) -> int:
        return self.plan.sample_rows()

    def check_could_give(self, data: LifeTest) -> None:
        self.plan.check_could_give(data)

    def with_units(self, n: int) -> Plan:
        return Masked(self.plan.with_units(n), self.chance)

    def __repr__(self) -> str:
        if is_traced(self):
            return super().__repr__()
        return f"Masked({self.plan!r}, chance={self.chance:.7g})"
