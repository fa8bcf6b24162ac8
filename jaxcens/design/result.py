"""The results of designs."""

import math
from typing import NamedTuple

import jax
import numpy as np

from jaxcens.core.fields import static
from jaxcens.core.pytree import Pytree
from jaxcens.core.report import Report, Row
from jaxcens.core.types import Numbers
from jaxcens.design.caps import Goal, Objective
from jaxcens.plans.base import Plan
from jaxcens.plans.progressive import Progressive, TypeII
from jaxcens.plans.scheme import shorthand


class Scheme(NamedTuple):
    """A scheme and its value."""

    removals: tuple[int, ...]
    value: float


class Design(Report, Pytree):
    """A chosen plan, and the exact value of the criterion under it.

    Only enumeration makes it ``proven``, and only enumeration fills in ``top``, ``worst`` and the
    count of ``feasible`` schemes: those within the caps that have a finite value.
    """

    plan: Plan
    value: float
    method: str = static()
    goal: Goal = static()
    proven: bool = static(default=False)
    top: tuple[Scheme, ...] = ()
    worst: Scheme | None = None
    feasible: int | None = None

    @property
    def removals(self) -> tuple[int, ...]:
        """The plan's removals."""
        return tuple(int(count) for count in self.plan.removals)  # type: ignore[attr-defined]

    @property
    def expected_time(self) -> float:
        """The plan's expected duration, or NaN if no lifetime was given."""
        return _measure(self.goal.clock, self.plan)

    def efficiency(self, plan: Plan | Numbers) -> float:
        """The best value over that of another plan or scheme, whether or not it meets a cap."""
        other = _measure(self.goal.objective, plan if isinstance(plan, Plan) else Progressive(plan))
        return self.value / other if other else math.nan

    @property
    def type2_efficiency(self) -> float:
        """The efficiency of Type-II censoring with the same n and m."""
        return self.efficiency(TypeII(self.plan.n, self.plan.m))

    def _row(self, label: str, plan: Plan) -> Row:
        text = shorthand(plan.removals) if isinstance(plan, Progressive) else repr(plan)
        row = {"rank": label, "plan": text, "value": _measure(self.goal.objective, plan)}
        timing = {"expected_time": _measure(self.goal.clock, plan)} if self.goal.clock else {}
        return row | {"efficiency": self.efficiency(plan)} | timing

    def _title(self) -> str:
        status = "proven optimal" if self.proven else "not proven optimal"
        return f"Design for n = {self.plan.n}, m = {self.plan.m} ({self.method}; {status})"

    def _rows(self) -> list[Row]:
        rows = [self._row("best", self.plan)]
        rows += [self._row(str(i), Progressive(x.removals)) for i, x in enumerate(self.top[1:], 2)]
        rows += [self._row("worst", Progressive(self.worst.removals))] if self.worst else []
        return [*rows, self._row("Type-II", Progressive(TypeII(self.plan.n, self.plan.m).removals))]

    def _notes(self) -> list[str]:
        total = math.comb(self.plan.n - 1, self.plan.m - 1)
        return [f"{self.feasible:,} of {total:,} schemes are feasible."] if self.proven else []

    def _facts(self) -> Row:
        names = "value", "method", "proven", "feasible", "expected_time"
        facts = vars(self.plan) | {name: getattr(self, name) for name in names}
        return facts | {"schemes": self._rows()}


def _measure(criterion: Objective | None, plan: Plan) -> float:
    with jax.enable_x64(True):
        return math.nan if criterion is None else np.asarray(criterion(plan), float).item()


class TradeOff(Report, Pytree):
    """The best ``designs`` under a rising cap on expected time."""

    designs: list[Design]

    def _title(self) -> str:
        return "The best value for each expected time"

    def _rows(self) -> list[Row]:
        return [
            {"expected_time": design.expected_time, "value": design.value}
            | {"removals": shorthand(design.removals), "proven": design.proven}
            for design in self.designs
        ]
