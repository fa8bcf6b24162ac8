"""The results of designs."""

import functools
import math
from collections.abc import Mapping
from typing import NamedTuple, cast

import jax
import numpy as np
from jax import Array

from jaxcens.core.fields import static
from jaxcens.core.pytree import Pytree
from jaxcens.core.reporting.report import Report, Row
from jaxcens.core.types import Numbers
from jaxcens.design.bounds import bound_of
from jaxcens.design.checking import DesignCheck, check_design
from jaxcens.design.criteria.base import Criterion
from jaxcens.design.criteria.precision import Precision
from jaxcens.design.criteria.running import now_of
from jaxcens.design.criteria.time_and_cost import Cost, chance_of_overrun
from jaxcens.design.problem import CriterionFunction, DesignProblem, parts_of
from jaxcens.design.sheets.sheet import RunSheet, design_sheet
from jaxcens.exact.removal_tables import require_exact_results
from jaxcens.lifetimes.estimands import Of
from jaxcens.lifetimes.law import Law
from jaxcens.plans.base import Plan, can_stop_early
from jaxcens.plans.kinds.progressive import Progressive, TypeII
from jaxcens.plans.scheme import shorthand

_FEW = 20  # failures, below which a large-sample variance is often a tenth too small or more


class Scheme(NamedTuple):
    """A scheme and its value."""

    removals: tuple[int, ...]
    value: float


class Design(Report, Pytree):
    """A chosen plan, and the value of the criterion under it.

    Attributes:
        plan: the plan, ready for ``sample``, ``study`` or the exact results.
        value: the criterion's value under it, which is exact unless the criterion is simulated.
        method: how it was found.
        proven: whether enumeration or branch and bound has shown it best among the fixed schemes.
        top: after an enumeration, the best few schemes with their values.
        worst: after an enumeration, the worst scheme.
        feasible: after an enumeration, how many schemes are within the caps and have a finite
            value.
        nodes: after branch and bound, how many partial schemes it opened.

    >>> import jaxcens as jc
    >>> design = jc.optimal_scheme(6, 2, jc.criteria.D(jc.Weibull(1.0, 1.0)))
    >>> design.removals, f"{design.type2_efficiency:.2f}"
    ((4, 0), '0.60')
    """

    plan: Plan
    value: float
    method: str = static()
    goal: DesignProblem = static()
    proven: bool = static(default=False)
    top: tuple[Scheme, ...] = ()
    worst: Scheme | None = None
    feasible: int | None = None
    nodes: int | None = None
    _cautions: tuple[str, ...] = static(default=())

    @property
    def removals(self) -> tuple[int, ...]:
        """The plan's removals."""
        return tuple(int(count) for count in self.plan.removals)  # type: ignore[attr-defined]

    @property
    def criterion(self) -> str:
        """What ``value`` measures, in words."""
        objective = self.goal.objective
        if isinstance(objective, Criterion):
            return objective.in_words
        return (
            f"your function {getattr(objective, '__name__', type(objective).__name__).strip('<>')}"
        )

    @functools.cached_property
    def expected_time(self) -> float:
        """The expected duration; or NaN, with no lifetime or for a plan with no exact results."""
        return exact_value(self.goal.time_criterion, self.plan)

    @functools.cached_property
    def overrun(self) -> float:
        """The chance that a test is not done by ``max_time``; or NaN, with no such cap."""
        timing, limit = self.goal.time_criterion, self.goal.max_time
        if timing is None or limit is None:
            return math.nan
        return exact_value(lambda plan: chance_of_overrun(timing, plan, limit), self.plan)

    @functools.cached_property
    def expected_failures(self) -> float:
        """The failures to expect in the whole test; or NaN, if that is not known exactly."""
        seen = 0 if self.goal.given is None else int(self.goal.given.failures)
        timing = self.goal.time_criterion
        is_sure = timing is None or not any(Law(x).has_cure_fraction for x in timing.lives)
        if is_sure and not can_stop_early(self.plan):
            return float(seen + self.plan.m)
        return seen + exact_value(timing and Cost(timing).failures, self.plan)

    @property
    def cautions(self) -> list[str]:
        """What may make the design less good than its value says."""
        is_asymptotic = any(isinstance(x, Precision) for x in parts_of(self.goal.criterion))
        if not (is_asymptotic and self.expected_failures < _FEW):
            return list(self._cautions)
        count = f"{self.expected_failures:.3g}"
        return [
            *self._cautions,
            f"Caution: the precision is a large-sample figure, which with {count} "
            f"failure{'s' * (count != '1')} may be far too good. Check it by simulation.",
        ]

    def check(
        self,
        key: Array,
        replications: int = 10_000,
        *,
        of: Of | Mapping[str, Of] | None = None,
        level: float = 0.95,
    ) -> DesignCheck:
        """Simulate the design under its planning values, and fit each test by maximum likelihood.

        Args:
            key: a random key.
            replications: how many tests to simulate.
            of: a quantity, or several by name. By default they are those of the criterion, or else
                the parameters.
            level: that of the default intervals, whose coverage is measured.

        Returns:
            The real ``mse`` beside the ``promised`` variance, the ``coverage``, and the shares of
            the tests that ``failed`` to give a fit and that ``overrun``.

        Raises:
            ValueError: if the design was made with no lifetime.

        >>> import jaxcens as jc
        >>> design = jc.cheapest_test(jc.criteria.A(jc.Exponential(1.0)), 0.1)
        >>> print(f"{design.check(jax.random.key(0), 100_000).mse['rate']:.2f}")  # it is 1 / 6
        0.17
        """
        return check_design(self.goal, self.plan, key, replications, of, level)

    def sheet(
        self, *, unit: str | None = None, level: float = 0.95, key: Array | None = None
    ) -> RunSheet:
        """The design as numbered steps in words, with the likely time of each and its precision.

        A rule is first simplified until a person can follow it, and the sheet says what that costs.

        Args:
            unit: that of the times, such as "hours".
            level: the confidence with which the precision is stated.
            key: a random key. With it the precision is simulated, as suits few failures.

        Returns:
            A ``RunSheet``, whose ``plan`` is the one that it describes.

        >>> import jaxcens as jc
        >>> design = jc.cheapest_test(jc.criteria.QuantileVariance(jc.Exponential(1.0), 0.1), 0.04)
        >>> print(design.sheet().precision)
        Expect to know B10 within a factor of 1.5 (95% confidence, by large-sample theory).
        """
        cautions = self.cautions if key is None else self._cautions
        return design_sheet(self.goal, self.plan, cautions, unit, level, key)

    @functools.cached_property
    def bound(self) -> float | None:
        """No plan within the caps that runs n units to failure m has a lower value.

        That covers every scheme, and every rule that withdraws at failures. It is None for a plan
        of another kind, and for a criterion that is not known to be convex.
        """
        if can_stop_early(self.plan) or self.plan.inner_plans():
            return None
        return bound_of(self.goal, self.plan.n, self.plan.m)

    @property
    def gap(self) -> float | None:
        """The share of the value by which the bound is below it: the most that is left to gain."""
        return None if self.bound is None else (self.value - self.bound) / (abs(self.value) or 1)

    def efficiency(self, plan: Plan | Numbers) -> float:
        """The best value over that of another plan or scheme, whether or not it meets a cap."""
        other = _measure(self.goal.objective, plan if isinstance(plan, Plan) else Progressive(plan))
        return self._over(other)

    def _over(self, other: float) -> float:
        """The best value over another. A ratio of negative times would mean nothing."""
        return self.value / other if other and self.value >= 0 else math.nan

    @property
    def type2_efficiency(self) -> float:
        """The efficiency of Type-II censoring with the same n and m."""
        return self.efficiency(TypeII(self.plan.n, self.plan.m))

    def _row(self, label: str, plan: Plan) -> Row:
        text = shorthand(cast(Progressive, plan).removals) if plan.is_fixed_scheme else repr(plan)
        value = self.value if plan is self.plan else _measure(self.goal.objective, plan)
        row = {"rank": label, "plan": text, "value": value, "efficiency": self._over(value)}
        if math.isnan(self.expected_time):
            return row
        return row | {"expected_time": _measure(self.goal.time_criterion, plan)}

    def _title(self) -> str:
        status = "proven optimal" if self.proven else "not proven optimal"
        return f"Design for n = {self.plan.n}, m = {self.plan.m} ({self.method}; {status})"

    def _rows(self) -> list[Row]:
        rows = [self._row("best", self.plan)]
        rows += [self._row(str(i), Progressive(x.removals)) for i, x in enumerate(self.top[1:], 2)]
        rows += [self._row("worst", Progressive(self.worst.removals))] if self.worst else []
        if not self.plan.has_one_population:
            return rows
        return [*rows, self._row("Type-II", Progressive(TypeII(self.plan.n, self.plan.m).removals))]

    def _notes(self) -> list[str]:
        return [f"The criterion is {self.criterion}.", *self._assurances()]

    def _assurances(self) -> list[str]:
        notes = []
        if self.proven:
            total = f"{math.comb(self.plan.n - 1, self.plan.m - 1):,} schemes"
            searched = f"{self.nodes or 0:,} partial schemes were enough to cover all {total}."
            notes.append(searched if self.nodes else f"{self.feasible:,} of {total} are feasible.")
        if self.gap is not None:
            notes.append(
                f"No rule for withdrawals can get below {self.bound:.6g}, a gap of {self.gap:.3%}."
            )
        if "target" in self.goal.caps and isinstance(target := self.goal.criterion, Criterion):
            notes.append(
                f"The target is {target.in_words}, at most {self.goal.caps['target'][1]:g}."
            )
        if self.goal.given is not None:
            notes.append(f"This is the rest of a test that has run to {now_of(self.goal.given):g}.")
        if not math.isnan(self.overrun):
            notes.append(
                f"The chance of running past {self.goal.max_time:g} is {self.overrun:.1%}."
            )
        return [*notes, *self.cautions]

    def _facts(self) -> Row:
        names = (
            "criterion",
            "value",
            "method",
            "proven",
            "feasible",
            "expected_time",
            "overrun",
            "bound",
            "gap",
            "cautions",
        )
        fields = {k: repr(x) if isinstance(x, Plan) else x for k, x in vars(self.plan).items()}
        return fields | {name: getattr(self, name) for name in names} | {"schemes": self._rows()}


def _measure(criterion: CriterionFunction | None, plan: Plan) -> float:
    with jax.enable_x64(True):
        return math.nan if criterion is None else np.asarray(criterion(plan), float).item()


def exact_value(criterion: CriterionFunction | None, plan: Plan) -> float:
    """A criterion's value, or NaN for a plan that has no exact results."""
    try:
        require_exact_results(plan)
    except ValueError:
        return math.nan
    return _measure(criterion, plan)
