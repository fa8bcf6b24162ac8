"""General progressive censoring, in which the first failures are missed."""

import jax
import numpy as np
from jax import Array

from jaxcens.core.checks import is_traced, whole_number
from jaxcens.core.fields import static
from jaxcens.data.lifetest import LifeTest
from jaxcens.plans.amended import Amended
from jaxcens.plans.base import Plan
from jaxcens.plans.kinds.progressive import Scheduled


class Unobserved(Amended):
    """General progressive censoring: the first r failures are known only to precede the next.

    They count among the plan's m, and nothing is withdrawn at them. In a sample they are
    left-censored, with no cause, at failure r + 1 or at the end of a test that stops sooner.

    Args:
        plan: any plan that acts at failures. A scheme must start with r zeros.
        r: how many failures are missed, from 0 to m - 1.

    Raises:
        ValueError: if those failures would withdraw units or move a deadline; or for a plan with
            set times, groups or several populations.

    Reference: Balakrishnan and Sandhu (1996), Sankhya B 58, 1-9.

    >>> import jax, jaxcens as jc
    >>> plan = Unobserved(jc.Progressive([0, 0, 3, 0, 2]), r=2)
    >>> print(jc.sample(jax.random.key(0), jc.Exponential(1.0), plan).summary().splitlines()[0])
    n = 10: 5 failures (2 left-censored), 5 withdrawn
    """

    r: int = static()

    def __init__(self, plan: Plan, r: int) -> None:
        self._amend(plan, r=whole_number("r", r, least=0))
        rules = self.unwrapped()
        if self.r >= rules.m:
            raise ValueError(f"r must be below m = {rules.m}, so that a failure is seen: got {r}")
        if plan.without_groups()[1]:
            raise ValueError("Unobserved needs single units, and not the groups of FirstFailure")
        if isinstance(rules, Scheduled) and not is_traced(rules) and np.any(rules.removals[:r]):
            raise ValueError(
                f"nothing can be withdrawn at an unobserved failure: start the scheme with 0*{r}"
            )

    @property
    def unobserved_failures(self) -> int:
        return max(self.r, super().unobserved_failures)

    def _open(self, i: Array) -> Array:
        return i >= self.r

    # The plan within might draw all its withdrawals beforehand, as if it could make the first r.
    # So each failure gets a key, and draws for itself.

    def _uniforms_needed(self) -> int:
        return 0

    def _draws(self, key: Array, uniforms: Array, spare: Array) -> Array:
        return jax.random.split(key, self.m)

    def _withdraw_drawn(self, i: Array, time: Array, spare: Array, draw: Array) -> Array:
        return self.withdraw(i, time, spare, draw)

    def check_could_give(self, data: LifeTest) -> None:
        since = data.times if data.since is None else data.since
        missed = int(np.asarray(data.failed)[np.asarray(since) != np.asarray(data.times)].sum())
        if missed != min(self.r, int(data.failures)):
            raise ValueError(
                f"plan misses {self.r} failures, so it cannot have given the data, which have "
                f"{missed} with no exact time"
            )

    def with_units(self, n: int) -> Plan:
        return self if n == self.n else Unobserved(self.plan.with_units(n), self.r)

    def __repr__(self) -> str:
        return f"Unobserved({self.plan!r}, r={self.r})"
