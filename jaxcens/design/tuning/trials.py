"""The value of a layout of arms, and how far it is over each limit."""

import dataclasses
import math
from collections.abc import Callable, Hashable, Sequence
from typing import NamedTuple

import jax
import numpy as np
from jax import Array

from jaxcens.core.traced_functions import is_built_in
from jaxcens.core.types import Numbers, Tree
from jaxcens.design.criteria import Criterion
from jaxcens.design.problem import SLACK, CriterionFunction, DesignProblem
from jaxcens.design.tuning.settings import ArmTuple
from jaxcens.exact.expectations import expected_failures, expected_time
from jaxcens.lifetimes.base import Lifetime
from jaxcens.plans.base import Plan


class Trial(NamedTuple):
    """One set of arms that has been tried, with its value and its excess over each limit.

    With ``units``, each arm counts as having so many, which need not be whole.
    """

    layout: ArmTuple
    units: np.ndarray | None
    value: float
    excess: np.ndarray  # over each cap, and then under each free arm's least failures

    @property
    def rank(self) -> tuple[float, float]:
        """A key to sort by: trials within the limits come first, in order of value."""
        worst = float(self.excess.max(initial=0))
        return worst * (worst > SLACK), self.value


@dataclasses.dataclass
class Evaluator:
    """Gives the ``Trial`` of any arms.

    Information and failures add up over arms, so an arm is worked out again only if it has changed.
    """

    given: Plan
    goal: DesignProblem
    free: Sequence[int]
    least_failures: float
    _known: dict[Hashable, np.ndarray] = dataclasses.field(default_factory=dict)

    def _once(
        self, verb: Callable[..., Array], life: Lifetime, plan: Plan, *more: Hashable
    ) -> np.ndarray:
        """An exact result for a plan, which is worked out only the first time that it is asked."""
        leaves, structure = jax.tree.flatten(plan)
        key = verb, id(life), more, structure, *(np.asarray(x).tobytes() for x in leaves)
        if key not in self._known:
            self._known[key] = np.asarray(verb(life, plan, *more))
        return self._known[key]

    def _parts(self, layout: ArmTuple, units: np.ndarray | None) -> list[tuple[Plan, float]]:
        """For each arm, a plan and how many times it counts."""
        parts: list[tuple[Plan, float]] = []
        for i, arm in enumerate(layout):
            is_sum = is_built_in(type(arm.plan)) and arm.plan.has_independent_units
            own, copies = (arm.plan.with_units(1), arm.plan.n) if is_sum else (arm.plan, 1)
            share = 1 if units is None else units[i] / arm.plan.n
            parts.append((self.given.with_arms([arm._replace(plan=own)]), copies * share))
        return parts

    def totals(self, layout: ArmTuple, units: np.ndarray | None = None) -> Callable[..., Tree]:
        """What a criterion's ``from_totals`` takes."""
        parts = self._parts(layout, units)

        def total(verb: Callable[..., Array], life: Lifetime, *more: Hashable) -> Numbers:
            if verb is expected_time:
                return self._once(verb, life, self.given.with_arms(layout))
            return sum(copies * self._once(verb, life, own, *more) for own, copies in parts)

        return total

    def __call__(self, layout: ArmTuple, units: np.ndarray | None = None) -> Trial:
        plan, total = self.given.with_arms(layout), self.totals(layout, units)

        def measure(criterion: CriterionFunction) -> float:
            is_own = isinstance(criterion, Criterion)
            found = criterion.from_totals(plan, total) if is_own else criterion(plan)  # type: ignore[attr-defined]
            value = np.asarray(found, float).item()
            return math.inf if math.isnan(value) else value

        excess = [(measure(x) - limit) / (abs(limit) or 1) for x, limit in self.goal.caps.values()]
        if self.least_failures and (time_criterion := self.goal.time_criterion):
            parts = self._parts(layout, units)
            for own, copies in (parts[i] for i in self.free):
                counts = np.array(
                    [self._once(expected_failures, x, own) for x in time_criterion.lives]
                )
                excess.append(
                    1 - copies * float(time_criterion.weights @ counts) / self.least_failures
                )
        return Trial(layout, units, measure(self.goal.objective), np.array(excess))
