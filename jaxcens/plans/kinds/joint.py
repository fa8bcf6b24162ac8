"""Joint progressive censoring: several groups in one test."""

from collections.abc import Hashable, Mapping

from jaxcens.core.checks import whole_number
from jaxcens.core.fields import static
from jaxcens.core.types import Numbers, Tree
from jaxcens.lifetimes.base import Lifetime
from jaxcens.models.columns import covariates_of
from jaxcens.plans.base import Plan, check_plan, inner_plans
from jaxcens.plans.kinds.progressive import Progressive
from jaxcens.plans.kinds.timed import Timed

_MOST_WORK = 10**10


class Joint(Plan):
    """Groups of these ``sizes`` share one test, and withdrawals are at random among all its units.

    ``removals`` is a scheme, or any plan that acts at failures. The groups are the values of the
    covariate ``by``: by default the one that the family reads. A sample has a row for each group at
    each failure, and those not needed are padding.

    Reference: Rasouli and Balakrishnan (2010), Communications in Statistics, Theory and Methods 39.

    >>> plan = Joint({"old": 20, "new": 25}, "2*15")
    >>> plan.n, plan.m
    (45, 15)
    """

    plan: Plan
    labels: tuple[Hashable, ...] = static()
    counts: tuple[int, ...] = static()
    by: str | None = static()

    def __init__(
        self, sizes: Mapping[Tree, int], removals: Numbers | Plan, by: str | None = None
    ) -> None:
        if not (isinstance(sizes, Mapping) and sizes):
            raise ValueError("sizes must map groups to their units, as in {'old': 20, 'new': 25}")
        counts = tuple(whole_number(f"the size of {k}", size) for k, size in sizes.items())
        plan = removals if isinstance(removals, Plan) else Progressive(removals, n=sum(counts))
        check_plan(plan)
        if isinstance(plan, Timed) or inner_plans(plan):
            raise ValueError(
                f"Joint needs a plan that acts on single units at failures, not "
                f"{type(plan).__name__}: use Arms"
            )
        if plan.n != sum(counts):
            raise ValueError(
                f"the plan is for {plan.n} units, but the sizes add up to {sum(counts)}"
            )
        if plan.n * plan.m > _MOST_WORK:
            raise ValueError(f"Joint follows every unit, so n * m must be at most {_MOST_WORK:,}")
        self._set(n=plan.n, m=plan.m, plan=plan, labels=tuple(sizes), counts=counts, by=by)
        self.__post_init__()

    @property
    def sizes(self) -> dict[Hashable, int]:
        """The units in each group."""
        return dict(zip(self.labels, self.counts, strict=True))

    def covariate(self, family: type[Lifetime]) -> str:
        """The name of the column of groups, in a test of this family."""
        read = covariates_of(family)
        return self.by or (read[0] if len(read) == 1 else "group")

    def _inner(self) -> tuple[Plan, ...]:
        return (self.plan,)

    def _rows(self) -> int:
        return self.m * len(self.counts)

    def __repr__(self) -> str:
        return f"Joint({self.sizes!r}, {self.plan!r}{f', by={self.by!r}' * bool(self.by)})"
