"""Designs whose table lays out the plan itself: rules, arms and set times."""

import math
import sys
from typing import cast

from jaxcens.core.reporting.report import Row, Table
from jaxcens.data.covariates import paths_in
from jaxcens.design.criteria.time_and_cost import Cost
from jaxcens.design.problem import DesignProblem
from jaxcens.design.result import Design, exact_value
from jaxcens.plans.base import Plan
from jaxcens.plans.kinds.arms import Arms
from jaxcens.plans.kinds.rule import Rule
from jaxcens.plans.kinds.timed import Timed


class _LaidOut(Design):
    """A design whose table lays out the plan itself."""

    def _notes(self) -> list[str]:
        timing = f", and the expected time {self.expected_time:.6g}" * (
            not math.isnan(self.expected_time)
        )
        return [
            f"The criterion is {self.criterion}.",
            f"Its value is {self.value:.6g}{timing}.",
            *self._assurances(),
        ]

    def _facts(self) -> Row:
        names = (
            "criterion",
            "value",
            "method",
            "proven",
            "expected_time",
            "overrun",
            "bound",
            "gap",
            "cautions",
        )
        facts = {name: getattr(self, name) for name in names}
        return {"n": self.plan.n, "m": self.plan.m} | facts | {"rows": self._rows()}


class RuleDesign(_LaidOut):
    """A design whose plan is a ``Rule``. It prints as the rule's table."""

    @property
    def _table(self) -> Table:
        return cast(Rule, self.plan).table()

    def _title(self) -> str:
        return f"The best rule for n = {self.plan.n}, m = {self.plan.m}"

    def _rows(self) -> list[Row]:
        return self._table.rows()

    def _cells(self, most: int = sys.maxsize) -> list[list[str]]:
        return super()._cells(most)

    def _notes(self) -> list[str]:
        return [*self._table.notes, *super()._notes()]


class ArmsDesign(_LaidOut):
    """A design whose plan has arms. It prints with a row for each."""

    def _title(self) -> str:
        return f"Design for {self.plan.n} units ({self.method}; not proven optimal)"

    def _rows(self) -> list[Row]:
        rows, time_criterion = [], self.goal.time_criterion
        for plan, setting in cast(Arms, self.plan).arms:
            row: Row = {**setting, **{k: str(x.texts()) for k, x in paths_in(setting).items()}}
            row |= {"units": plan.n, "plan": repr(plan)}
            if time_criterion:
                arm = Arms([(plan, setting)])
                row["expected_failures"] = exact_value(Cost(time_criterion).failures, arm)
            rows.append(row)
        return rows


class TimedDesign(_LaidOut):
    """A design whose plan withdraws at set times. It prints with a row for each."""

    def _title(self) -> str:
        return f"Set times for {self.plan.n} units ({self.method}; not proven optimal)"

    def _rows(self) -> list[Row]:
        plan = cast(Timed, self.plan)
        counts, shares = plan.removals[:-1].tolist(), plan.shares[:-1].tolist()
        leaving = [f"{100 * x:.4g}%" for x in shares] if any(shares) else counts
        pairs = zip(plan.times.tolist(), [*leaving, "all"], strict=True)
        return [{"time": time, "withdraw": words} for time, words in pairs]

    def _facts(self) -> Row:
        return vars(self.plan) | super()._facts()


def tuned_design(
    plan: Plan, value: float, method: str, goal: DesignProblem, cautions: tuple[str, ...]
) -> Design:
    """The design of a plan with tuned settings, in the layout that suits its kind."""
    kind = ArmsDesign if plan.has_arms else TimedDesign if plan.withdraws_at_set_times else Design
    return kind(plan, value, method, goal, _cautions=cautions)
