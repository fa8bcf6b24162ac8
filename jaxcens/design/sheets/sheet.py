"""The run sheet: a plan's steps with their likely times, and what to expect of the whole."""

import dataclasses
import math
import sys
import textwrap
from collections.abc import Sequence

import jax
import numpy as np
from jax import Array

from jaxcens.core.checks import check_probability
from jaxcens.core.reporting.report import Report, Row
from jaxcens.core.reporting.wording import counted, figure, percent, with_unit
from jaxcens.data.lifetest import LifeTest, unit_of
from jaxcens.design.criteria.base import Parametric
from jaxcens.design.criteria.time_and_cost import Cost
from jaxcens.design.problem import DesignProblem
from jaxcens.design.sheets.instructions import Instructions, Step
from jaxcens.design.sheets.precision import precision_in_words
from jaxcens.design.sheets.simple_rules import simplified
from jaxcens.design.sheets.timing import Runs, Timing, run_count
from jaxcens.plans.base import Plan
from jaxcens.plans.kinds.arms import Arms
from jaxcens.plans.kinds.rule import Rule

_WIDTH = 88  # of the text that is printed
_SURE = 0.995  # a step that is reached this often is shown with no chance


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class RunSheet(Report):
    """The result of ``Design.sheet``: instructions, with a row for each step.

    A row has the ``step``, the ``action``, its median ``likely_time``, the ``earliest`` and
    ``latest`` of nine tests in ten, and the ``chance`` that the test gets that far.

    Attributes:
        plan: the plan that the steps describe. For a rule it is simpler than the design's.
        loss: the share by which that raises the criterion, and else 0.
        precision: what the test should tell, in a sentence; or None with no planning values.
        remarks: the other sentences under the steps.

    >>> import jaxcens as jc
    >>> design = jc.optimal_scheme(6, 2, jc.criteria.D(jc.Weibull(1.0, 1.0)))
    >>> print(design.sheet().rows()[1]["action"])
    At the 1st failure, withdraw 4 of the 5 running, chosen at random.
    """

    plan: Plan
    steps: list[Row]
    unit: str | None
    remarks: list[str]
    precision: str | None = None
    loss: float = 0.0

    is_tabular = False

    def _title(self) -> str:
        return f"Run sheet for {counted(self.plan.n, 'unit')}"

    def _rows(self) -> list[Row]:
        return self.steps

    def _shown_rows(self) -> list[Row]:
        timings = [Timing(*(row[name] for name in Timing._fields)) for row in self.steps]
        columns = {
            "step": [row["step"] for row in self.steps],
            "action": [row["action"] for row in self.steps],
            f"likely time ({self.unit})" if self.unit else "likely time": list(
                map(_likely, timings)
            ),
            "tests that reach it": list(map(_reached, timings)),
        }
        shown = {heading: cells for heading, cells in columns.items() if any(cells)}
        return [dict(zip(shown, row, strict=True)) for row in zip(*shown.values(), strict=True)]

    def _cells(self, most: int = sys.maxsize) -> list[list[str]]:
        return super()._cells(most)

    def _notes(self) -> list[str]:
        return [*filter(None, [self.precision]), *self.remarks]

    def _facts(self) -> Row:
        names = "steps", "unit", "precision", "loss", "remarks"
        return {"plan": repr(self.plan)} | {name: getattr(self, name) for name in names}

    def summary(self) -> str:
        """The steps as a numbered list."""
        lines = [self._title()]
        for row in self.steps:
            timing, text = Timing(*(row[name] for name in Timing._fields)), row["action"]
            text += f" Likely at {_likely(timing, self.unit)}." * bool(_likely(timing))
            text += f" Reached in {_reached(timing)} of tests." * bool(_reached(timing))
            lines.append(_filled(text, f"{row['step']:>2}. "))
        return "\n".join([*lines, *map(_filled, self._notes())])


def _filled(text: str, label: str = "") -> str:
    indents = {"initial_indent": label, "subsequent_indent": " " * len(label)}
    return textwrap.fill(text, _WIDTH, break_on_hyphens=False, **indents)  # type: ignore[arg-type]


def _likely(timing: Timing, unit: str | None = None) -> str:
    """As in "480 (310 to 700)". A set time is in its action, and is not repeated."""
    if not timing.earliest < timing.latest:
        return ""
    width, size = timing.latest - timing.earliest, abs(timing.likely_time)
    digits = 2 + max(0, round(math.log10(size / width))) if 0 < size * width < math.inf else 2
    median, first, last = (figure(x, digits) for x in timing[:3])
    return f"{with_unit(median, unit)} ({first} to {last})"


def _reached(timing: Timing) -> str:
    """The share of the tests that get as far as a step, unless that is nearly all."""
    if not timing.chance < _SURE:
        return ""
    return percent(round(timing.chance, 2)) if timing.chance > 1 - _SURE else "under 1%"


def sheet_for(
    plan: Plan,
    planning: Parametric | None,
    unit: str | None,
    given: LifeTest | None = None,
    closing: Sequence[str] = (),
) -> RunSheet:
    """The steps of any plan and then some ``closing`` ones, timed under any planning values."""
    timed: list[tuple[str, Timing]] = []
    arms, count, durations = plan.as_arms(), run_count(plan), []
    for number, (own, setting) in enumerate(arms):
        steps, runs = Instructions(own, setting, unit, given).steps(), None
        if planning is not None:
            with jax.enable_x64(True):
                runs = Runs.of(planning, Arms([(own, setting)]) if setting else own, count, number)
            durations.append(runs.durations)
        name = f"Arm {number + 1}: " * (len(arms) > 1)
        steps.sort(key=runs.place if runs else _place)
        timed += [(name + x.action, runs.timing(x) if runs else Timing()) for x in steps]
    timed += [(action, Timing()) for action in closing]
    rows = [{"step": i, "action": text} | x._asdict() for i, (text, x) in enumerate(timed, 1)]
    remarks = ["The arms run side by side, each on its own clock and count."] * (len(arms) > 1)
    if durations:
        whole = Timing.of(np.max(durations, 0), np.ones(count, bool))
        end = _likely(whole, unit) or with_unit(figure(whole.likely_time), unit)
        remarks.append(
            f"The test is likely to end at {end}. Times are the median and the "
            f"middle 90% of {count:,} tests simulated under the planning values."
        )
    return RunSheet(plan, rows, unit, remarks)


def _place(step: Step) -> tuple[bool, float]:
    """With no lifetime to time them, the steps at failures follow those at set times."""
    return step.failure is not None, step.failure or (-math.inf if step.time is None else step.time)


def _followable(goal: DesignProblem, best: Rule) -> tuple[Rule, float, str]:
    """A simpler rule, the share by which it raises the criterion, and a sentence that says so."""
    rule = simplified(goal, best)
    loss = np.divide(goal.objective(rule), goal.objective(best)).item() - 1
    change = f"raises the criterion by {percent(loss, 2)}" if loss > 1e-5 else "costs nothing"
    change += ", and it keeps within the same limits" * bool(goal.caps)
    cases = counted(len(best.table().rows()), "case")
    return rule, loss, f"The best rule has {cases}. Following this simpler one {change}."


def design_sheet(
    goal: DesignProblem,
    plan: Plan,
    cautions: Sequence[str],
    unit: str | None,
    level: float,
    key: Array | None,
) -> RunSheet:
    """The sheet of the plan that answers a design problem."""
    check_probability("level", level)
    if goal.given is not None:
        unit = unit or unit_of(goal.given)
    remarks, loss = [], 0.0
    with jax.enable_x64(True):
        if isinstance(plan, Rule):
            plan, loss, remark = _followable(goal, plan)
            remarks.append(remark)
        measures = goal.objective, *(measure for measure, _ in goal.caps.values())
        if cost := next((x for x in measures if isinstance(x, Cost)), None):
            remarks.append(f"The expected cost is {figure(float(cost(plan)))}.")
        sheet = sheet_for(plan, goal.time_criterion, unit, goal.given)
        precision = precision_in_words(goal, plan, level, key) if goal.planning else None
    remarks = [*sheet.remarks, *remarks, *cautions]
    return dataclasses.replace(sheet, remarks=remarks, precision=precision, loss=loss)
