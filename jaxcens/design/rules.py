"""The best rule of all: withdrawals that respond to the times of the failures."""

import dataclasses
import functools
import math
from typing import cast

import jax
import numpy as np
from scipy.optimize import brentq

from jaxcens.data.lifetest import LifeTest
from jaxcens.design.bounds import RuleSearch, has_single_lives
from jaxcens.design.criteria.planning_values import Lives
from jaxcens.design.criteria.precision import Precision
from jaxcens.design.criteria.time_and_cost import Cost
from jaxcens.design.induction import round_times
from jaxcens.design.layouts import RuleDesign
from jaxcens.design.problem import SLACK, DesignProblem, excess_of
from jaxcens.design.result import Design
from jaxcens.design.tangents import Tangent
from jaxcens.plans.base import Plan
from jaxcens.plans.kinds.progressive import Progressive, TypeII
from jaxcens.plans.kinds.rule import Rule

_MOST_WORK = 3e6  # n m (n - m + 1), which the exact results for each of the periods cost
_RARE = 3e-4  # the chance, in each tail of a failure's time, that gets no rows of its own
_BRACKETS = 2e-3, 2e-2, 0.2, np.inf  # on each side of the cap, as shares of the range of times
_REACH = 25.0  # of the log of the price of time, about the tangent's own


def _table(rules: RuleSearch, weights: np.ndarray) -> np.ndarray:
    """[failure, spare, node]: the spare units kept by the rule that is lowest under the weights."""
    stays, chances = rules.respond(rules.terms_by_life[0], weights)
    spare = np.arange(stays.shape[1], dtype=np.int16)[:, None]
    kept = np.maximum.accumulate(np.where(stays, spare, 0), 1)
    for table, below in zip(kept, chances.cumsum(1), strict=False):
        first, last = np.searchsorted(below, np.array([_RARE, 1 - _RARE]) * below[-1])
        table[:] = table[:, np.arange(len(below)).clip(first, last)]
    return kept


@dataclasses.dataclass(frozen=True, eq=False)
class _Splice:
    """One table up to a time, and another after it. All such rules have one shape."""

    goal: DesignProblem
    n: int
    times: np.ndarray
    early: np.ndarray
    late: np.ndarray
    known: dict[float, float] = dataclasses.field(default_factory=dict, init=False)

    @classmethod
    def of(cls, goal: DesignProblem, n: int, times: np.ndarray, *tables: np.ndarray) -> "_Splice":
        """Without the times at which neither table changes."""
        is_used = np.any(np.diff(tables) != 0, (0, 1, 2))
        return cls(goal, n, times[is_used], *(x[..., np.append(True, is_used)] for x in tables))

    @property
    def origin(self) -> float:
        """A splice at this time is the late table alone."""
        return float(cast(Precision, self.goal.objective).axis.origin)

    def rule(self, at: float) -> Rule:
        k = int(np.searchsorted(self.times, at))
        kept = np.concatenate([self.early[..., : k + 1], self.late[..., k:]], -1)
        return Rule(self.n, np.insert(self.times, k, at), kept)

    def excess(self, at: float) -> float:
        """The exact excess over the caps."""
        if at not in self.known:
            used = self.goal.used(self.rule(at))
            self.known[at] = min(float(excess_of(used, self.goal.limits)), 1)
        return self.known[at]

    def on_the_cap(self, ladder: np.ndarray) -> Rule:
        """The splice just within the caps, given that one table alone is and the other is not."""

        def gap(place: float) -> float:
            at = float(f"{np.interp(place, np.arange(len(ladder)), ladder):.6g}")
            excess = self.excess(
                self.origin if place == 0 else at if place < len(ladder) - 1 else np.inf
            )
            return 0 if -1e-6 < excess <= SLACK else excess

        brentq(gap, 0, len(ladder) - 1, xtol=1e-3, disp=False)
        return self.rule(max((x for x in self.known if self.known[x] <= SLACK), key=self.excess))


def _best_within(goal: DesignProblem, rules: RuleSearch, tangent: Tangent) -> Rule:
    """Splice two rules, whose prices of time put them just on either side of the cap."""
    times = round_times(rules.terms_by_life[0].log_times, cast(Precision, goal.objective).axis)
    prices = rules.trial_prices(tangent)

    @functools.cache
    def rough_excess(x: float) -> float:
        sums = rules.lowest(tangent.slopes + math.exp(x) * prices)
        return float(np.asarray(rules.on_sums.read(sums)[0])[:-1].max(initial=-1))

    def table_at(excess: float) -> np.ndarray:
        if rough_excess(-_REACH) <= excess:
            return _table(rules, tangent.slopes)
        if rough_excess(_REACH) >= excess:
            return _table(rules, 0 * prices)
        x = brentq(lambda x: np.arcsinh(rough_excess(x) - excess), -_REACH, _REACH, xtol=1e-4)
        return _table(rules, tangent.slopes + math.exp(x + math.copysign(1e-4, -excess)) * prices)

    span = np.clip(rough_excess(-_REACH) - rough_excess(_REACH), 1e-6, 1)
    for width in span * np.array(_BRACKETS):
        splice = _Splice.of(goal, rules.n, times, table_at(width), table_at(-width))
        if splice.excess(np.inf) <= SLACK and rough_excess(-_REACH) <= width:
            return splice.rule(np.inf)
        if splice.excess(splice.origin) <= SLACK < splice.excess(np.inf):
            break
    ladder = np.unique(times[np.isfinite(times)])
    found = splice.on_the_cap(ladder)
    if _length(found) <= max(_length(splice.rule(at)) for at in (splice.origin, np.inf)):
        return found
    # The splice fell between the two tables' times for one change, and so makes it three times.
    other = dataclasses.replace(splice, early=splice.late, late=splice.early).on_the_cap(ladder)
    return min(found, other, key=_length)


def _length(rule: Rule) -> int:
    return len(rule.table().rows())


def optimal_rule(
    n: int,
    m: int,
    criterion: Precision,
    *,
    max_time: float | None = None,
    life: Lives | None = None,
    cost: Cost | None = None,
    max_cost: float | None = None,
    sure: float | None = None,
    given: LifeTest | None = None,
) -> Design:
    """The best of all the plans that run n units to failure m, and withdraw only at failures.

    A rule chooses each withdrawal from the failure's number, its time and the units still running.
    It is found by backward induction, in float64.

    Args:
        n: units on test.
        m: failures to observe.
        criterion: ``D``, ``A`` or ``QuantileVariance``, for one lifetime.
        max_time: a cap on the expected duration.
        life: the lifetime that time is reckoned under, which must be the criterion's own.
        cost: the ``criteria.Cost`` that ``max_cost`` caps.
        max_cost: a cap on the expected cost.
        sure: with ``max_time``, the share of tests that must be done by then, such as 0.9.
        given: a test so far, with its running units entered as withdrawn at the present time. The
            design is then for the rest of it. Times count from its start, and values are those of
            the whole test.

    Returns:
        A ``Design`` whose plan is a ``Rule``. Its value and its time are exact, and ``bound`` shows
        how near the best they are.

    Raises:
        ValueError: for any other criterion, an impossible cap, or n m (n - m + 1) over 3 million.

    >>> import jaxcens as jc
    >>> design = jc.optimal_rule(15, 5, jc.criteria.D(jc.Weibull(1.0, 1.0)), max_time=0.917)
    >>> print(f"{design.value:.4f}")  # the best fixed scheme has 0.0217
    0.0201
    """
    size = Plan(n, m)
    n, m = size.n, size.m
    if not isinstance(criterion, Precision):
        raise ValueError(
            "criterion must be D, A or QuantileVariance. The quickest and cheapest rule is Type-II "
            "censoring, and optimal_scheme takes any other criterion"
        )
    if n * m * (n - m + 1) > _MOST_WORK:
        raise ValueError(
            f"n = {n} and m = {m} are too large for a rule: n m (n - m + 1) must be at most "
            f"{_MOST_WORK:,.0f}. The bound of optimal_scheme says what a rule could gain"
        )
    with jax.enable_x64(True):
        goal = DesignProblem.of(criterion, life, max_time, cost, max_cost, sure).after(given, size)
        rules = RuleSearch.of(goal, n, m) if has_single_lives(goal) else None
        if rules is None or len(rules.terms_by_life) > 1:
            raise ValueError(
                "optimal_rule needs one lifetime for the criterion and the caps, since under "
                "several the best rule reads every earlier time: use optimal_scheme"
            )
        goal.check_reachable(goal.used(Progressive(TypeII(n, m).removals)), "by Type-II censoring")
        if rules.tangent is None:
            raise ValueError("the criterion is infinite or undefined for every rule")
        plan = _best_within(goal, rules, rules.tangent)
        return RuleDesign(
            plan, float(cast(Precision, goal.objective)(plan)), "backward induction", goal
        )
