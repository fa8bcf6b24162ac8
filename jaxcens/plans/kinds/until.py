"""Deadlines that depend on the failures so far, which give every hybrid plan."""

from collections.abc import Mapping

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcens.core import fields
from jaxcens.core.checks import array_module, is_traced, whole_number
from jaxcens.core.pytree import checked
from jaxcens.core.types import AnyArray, Scalar
from jaxcens.plans.amended import Amended
from jaxcens.plans.base import Plan, check_plan, defines


class Until(Amended):
    """Run any plan that acts at failures, but end it at a time that depends on the failures seen.

    With at least k failures the test ends at ``deadlines[k]``, or at once if that is past. Of
    several that apply, the earliest holds. So for t1 < t2, ``Until(plan, {0: t2, k: t1})`` ends at
    max(min(X_k, t2), min(X_m, t1)), which is unified hybrid censoring.

    Args:
        plan: the rule for withdrawals.
        deadlines: a time for each of some numbers of failures.
        run_on: if true, failure m withdraws nothing, and the test goes on to its deadline or until
            no unit is left. The new plan's ``m`` is then the most failures that it can see.

    Raises:
        ValueError: for a plan with set times or several populations, or a count of failures that it
            cannot reach.

    Reference: Balakrishnan and Kundu (2013), Computational Statistics and Data Analysis 57.

    >>> import jaxcens as jc
    >>> plan = Until(jc.TypeII(10, 4), {4: 1.0}, run_on=True)  # ends at max(X_4, 1)
    >>> print(f"{jc.expected_failures(jc.Exponential(1.0), plan):.3f}")
    6.363
    """

    failures: AnyArray = fields.counts()
    deadlines: AnyArray = fields.threshold()

    def __init__(self, plan: Plan, deadlines: Mapping[int, Scalar], run_on: bool = False) -> None:
        check_plan(plan)
        if not (isinstance(deadlines, Mapping) and deadlines):
            raise ValueError("deadlines must map failures to times, as in {0: 900, 5: 500}")
        counts = sorted(whole_number("a count in deadlines", k, least=0) for k in deadlines)
        times = [checked("a deadline", deadlines[k], fields.TIME) for k in counts]
        if any(map(np.ndim, times)):
            raise ValueError("a deadline must be one number: map over several with jax.vmap")
        m = _most_failures(plan.without_groups()[0]) if run_on else plan.m
        if counts[-1] > m:
            raise ValueError(f"deadlines has the count {counts[-1]}, but the most is {m} failures")
        self._amend(
            plan, m=m, failures=np.array(counts), deadlines=array_module(times).array(times)
        )

    def deadline(self, failures: Array) -> Scalar:
        own = jnp.where(failures >= jnp.asarray(self.failures), self.deadlines, jnp.inf).min()
        return jnp.minimum(own, super().deadline(failures))

    def _defines(self, rule: str) -> bool:
        return rule == "deadline" or defines(self.plan, rule)

    def _open(self, i: Array) -> Array | bool:
        return self.m == self.plan.m or i < self.plan.m - 1

    def with_units(self, n: int) -> Plan:
        plan = self.plan.with_units(n)
        counts = np.round(np.asarray(self.failures) * plan.m / self.plan.m).astype(int).tolist()
        pairs = sorted(zip(counts, np.asarray(self.deadlines).tolist(), strict=True), reverse=True)
        return self if n == self.n else Until(plan, dict(pairs), self.m > self.plan.m)

    def __repr__(self) -> str:
        if is_traced(self):
            return super().__repr__()
        pairs = (f"{k:g}: {t:.7g}" for k, t in zip(self.failures, self.deadlines, strict=True))
        option = ", run_on=True" * (self.m > self.plan.m)
        return f"Until({self.plan!r}, {{{', '.join(pairs)}}}{option})"


def _most_failures(plan: Plan) -> int:
    """How many failures a plan can see if its last withdraws nothing."""
    removals = plan.scheduled_removals()
    return plan.n if removals is None or is_traced(removals) else plan.m + int(removals[-1])
