"""The base of plans that run another plan's rules, with some change."""

from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcens.core.checks import is_traced
from jaxcens.core.pytree import replaced
from jaxcens.core.types import AnyArray, Scalar
from jaxcens.data.lifetest import LifeTest
from jaxcens.plans.base import (
    Plan,
    check_plan,
    defines,
    draws_of,
    is_valid,
    log_removal_chance,
    removal_by_key,
    removal_of,
    uniforms_needed,
)


class Amended(Plan):
    """It does what ``plan`` does, but withdraws nothing at the failures where it is not ``_open``.

    Any groups and masks within ``plan`` are lifted out, by ``without_groups``, before it is run.
    """

    plan: Plan

    def _amend(self, plan: Plan, **own: object) -> None:
        check_plan(plan)
        rules, name = plan.without_groups()[0], type(self).__name__
        if not rules.has_one_population:
            raise ValueError(f"{name} cannot wrap {type(rules).__name__}: use it within that")
        if rules.withdraws_at_set_times:
            raise ValueError(f"{name} needs a plan that acts at failures, not at set times")
        self._set(**{"n": plan.n, "m": plan.m, "plan": plan} | own)
        self.__post_init__()
        self._check_unsteered()

    def _check_unsteered(self) -> None:
        rules, count = self.without_groups()[0], self.unobserved_failures
        if count and not is_traced(self):
            ends = [rules.deadline(jnp.asarray(i)) for i in range(count + 1)]
            if not is_traced(ends) and len(set(map(float, ends))) > 1:
                raise ValueError(
                    f"the first {count} failures are unobserved, so they cannot change when the "
                    "test ends"
                )

    def _open(self, i: Array) -> Array | bool:
        """Whether the inner plan's withdrawal is made at this failure."""
        return True

    def _if_open(self, i: Array, rule: Callable[[Array], Array], idle: AnyArray | int = 0) -> Array:
        return jnp.where(self._open(i), rule(jnp.minimum(i, self.plan.m - 1)), idle)

    # Its rules

    def withdraw(self, i: Array, time: Array, spare: Array, key: Array) -> Array:
        return self._if_open(i, lambda i: removal_by_key(self.plan, i, time, spare, key))

    def removal_probabilities(self, i: Array, time: Array, spare: Array) -> Array:
        none = np.arange(self.n - self.unwrapped().m + 1) == 0
        return self._if_open(i, lambda i: self.plan.removal_probabilities(i, time, spare), none)

    def deadline(self, failures: Array) -> Scalar:
        return self.plan.deadline(jnp.minimum(failures, self.plan.m - 1))

    def _defines(self, rule: str) -> bool:
        return defines(self.plan, rule)

    def _uniforms_needed(self) -> int:
        return uniforms_needed(self.plan)

    def _draws(self, key: Array, uniforms: Array, spare: Array) -> Array:
        draws = draws_of(self.plan, key, uniforms, spare)
        return draws[np.arange(self.m).clip(max=self.plan.m - 1)]

    def _withdraw_drawn(self, i: Array, time: Array, spare: Array, draw: Array) -> Array:
        return self._if_open(i, lambda i: removal_of(self.plan, i, time, spare, draw))

    def _log_chance(self, i: Array, time: Array, spare: Array, gone: Array) -> Array:
        return self._if_open(i, lambda i: log_removal_chance(self.plan, i, time, spare, gone))

    def _is_valid(self, spare: Array) -> Array:
        return super()._is_valid(spare) & is_valid(self.plan, spare)

    def scheduled_removals(self) -> AnyArray | None:
        return None if self.run_on_failures else self.plan.scheduled_removals()

    # The plan within it

    def inner_plans(self) -> tuple[Plan, ...]:
        return (self.plan,)

    def unwrapped(self) -> Plan:
        return self.plan.without_groups()[0].unwrapped()

    def map_rules(self, f: Callable[[Plan], Plan]) -> Plan:
        return replaced(self, plan=self.plan.map_rules(f))

    def without_groups(self) -> tuple[Plan, int | None]:
        inner, size = self.plan.without_groups()
        return (self if inner is self.plan else replaced(self, n=inner.n, plan=inner)), size

    def with_groups_of(self, plan: Plan) -> Plan:
        return self.plan.with_groups_of(plan)

    def check_could_give(self, data: LifeTest) -> None:
        self.plan.check_could_give(data)

    def masking_chance(self) -> Scalar | None:
        return self.plan.masking_chance()

    @property
    def unobserved_failures(self) -> int:
        return self.plan.without_groups()[0].unobserved_failures

    @property
    def run_on_failures(self) -> int:
        return self.m - self.unwrapped().m

    def with_padding(self, n: int, m: int) -> Plan | None:
        inner = None if self.run_on_failures else self.plan.with_padding(n, m)
        return inner and replaced(self, n=n, m=m, plan=inner)
