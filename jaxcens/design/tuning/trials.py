"""The value of a layout of arms, and how far it is over each limit."""

import contextlib
import dataclasses
import functools
import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import numpy as np

from jaxcens.core.pytree import replaced
from jaxcens.core.types import Tree
from jaxcens.design.caps import SLACK, Goal, Objective
from jaxcens.design.criteria import Criterion
from jaxcens.design.tuning.resizing import per_unit
from jaxcens.design.tuning.settings import Layout, arms_of
from jaxcens.exact.expectations import expected_failures, expected_time
from jaxcens.exact.rules import unpadded
from jaxcens.lifetimes.base import Lifetime
from jaxcens.plans.base import Plan
from jaxcens.plans.kinds.arms import Arms


class Trial(NamedTuple):
    """With ``units``, each arm counts as so many, which need not be whole."""

    layout: Layout
    units: np.ndarray | None
    value: float
    excess: np.ndarray  # over each cap, and then under each free arm's least failures

    @property
    def rank(self) -> tuple[float, float]:
        """Those within the limits come first, by value."""
        worst = float(self.excess.max(initial=0))
        return worst * (worst > SLACK), self.value


@dataclasses.dataclass
class Judge:
    """Information and failures add up over arms, so an arm is worked out again only if it moves."""

    given: Plan
    goal: Goal
    free: Sequence[int]
    least_failures: float
    is_resized: bool
    _known: dict[Tree, np.ndarray] = dataclasses.field(default_factory=dict)

    def plan(self, layout: Layout) -> Plan:
        """The plan that a layout is."""
        if not isinstance(self.given, Arms):
            return layout[0].plan
        plans, settings = zip(*layout, strict=True)
        n, m = sum(x.n for x in plans), sum(x.m for x in plans)
        return replaced(self.given, n=n, m=m, plans=plans, settings=settings, common=())

    @functools.cached_property
    def _steady_size(self) -> tuple[int, int] | None:
        """The n and m of every arm in every trial, if there is such a size."""
        first, *others = {(x.n, x.m) for x, _ in (per_unit(x.plan) for x in arms_of(self.given))}
        return None if others or (self.is_resized and first != (1, 1)) else first

    def _once(self, verb: Callable[..., Tree], life: Lifetime, plan: Plan, *more: Tree) -> Tree:
        leaves, structure = jax.tree.flatten(plan)
        key = verb, id(life), more, structure, *(np.asarray(x).tobytes() for x in leaves)
        if key not in self._known:
            is_steady = all((x.plan.n, x.plan.m) == self._steady_size for x in arms_of(plan))
            with unpadded() if is_steady else contextlib.nullcontext():
                self._known[key] = np.asarray(verb(life, plan, *more))
        return self._known[key]

    def _parts(self, layout: Layout, units: np.ndarray | None) -> list[tuple[Plan, float]]:
        """For each arm, a plan and how many times it counts."""
        parts: list[tuple[Plan, float]] = []
        for i, arm in enumerate(layout):
            own, copies = per_unit(arm.plan)
            share = 1 if units is None else units[i] / arm.plan.n
            parts.append((self.plan((arm._replace(plan=own),)), copies * share))
        return parts

    def totals(self, layout: Layout, units: np.ndarray | None = None) -> Callable[..., Tree]:
        """What a criterion's ``from_totals`` takes."""
        parts = self._parts(layout, units)

        def total(verb: Callable[..., Tree], life: Lifetime, *more: Tree) -> Tree:
            if verb is expected_time:
                return self._once(verb, life, self.plan(layout))
            return sum(copies * self._once(verb, life, own, *more) for own, copies in parts)

        return total

    def __call__(self, layout: Layout, units: np.ndarray | None = None) -> Trial:
        plan, total = self.plan(layout), self.totals(layout, units)

        def measure(criterion: Objective) -> float:
            is_own = isinstance(criterion, Criterion)
            found = criterion.from_totals(plan, total) if is_own else criterion(plan)  # type: ignore[attr-defined]
            value = np.asarray(found, float).item()
            return math.inf if math.isnan(value) else value

        excess = [(measure(x) - limit) / (abs(limit) or 1) for x, limit in self.goal.caps.values()]
        if self.least_failures and (clock := self.goal.clock):
            parts = self._parts(layout, units)
            for own, copies in (parts[i] for i in self.free):
                counts = np.array([self._once(expected_failures, x, own) for x in clock.lives])
                excess.append(1 - copies * float(clock.weights @ counts) / self.least_failures)
        return Trial(layout, units, measure(self.goal.objective), np.array(excess))
