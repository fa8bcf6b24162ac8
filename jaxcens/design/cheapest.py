"""The cheapest test that reaches a given precision."""

import bisect
import dataclasses
import functools
import math
from collections.abc import Iterable, Iterator
from typing import cast

import jax
import numpy as np

from jaxcens.core.checks import as_numbers, whole_number
from jaxcens.core.padded_lengths import padded_length
from jaxcens.core.pytree import replaced
from jaxcens.core.traced_functions import assuming_classes_unchanged
from jaxcens.design.criteria.base import Criterion
from jaxcens.design.criteria.simulated import MonteCarlo
from jaxcens.design.criteria.time_and_cost import Cost
from jaxcens.design.problem import SLACK, DesignProblem
from jaxcens.design.result import Design
from jaxcens.design.search.heuristic import best_of, polish, two_point_schemes
from jaxcens.design.search.scoring import SchemeScorer
from jaxcens.lifetimes.families.exponential import Exponential
from jaxcens.plans.kinds.progressive import Progressive, TypeII

_SEEDS, _MOVES = 120, 255
_SHARED = 96  # the units of the least table
_PROMISING = 0.02  # an excess that local search might remove
_NO_LIMIT = 1e300
_MOST_RATIO, _MOST_ROUNDS, _MARGIN = 2.0, 30, 1.645  # the last is in standard errors


def cheapest_test(
    criterion: Criterion,
    target: float,
    *,
    cost: Cost | None = None,
    max_time: float | None = None,
    max_units: int = 256,
    sure: float | None = None,
) -> Design:
    """The cheapest n, m and removals that bring a criterion down to a target.

    Each size gets a local search, so the answer is not proven. A large-sample criterion promises
    too much of a small test. ``criteria.MSE`` does not, and is met with a margin for its own error.

    Args:
        criterion: one of ``criteria``, other than ``Simulated``.
        target: the value that it must be at or below.
        cost: a ``criteria.Cost``. Without it, cheapest means the fewest units, then the fewest
            failures.
        max_time: a cap on the expected duration.
        max_units: the most units that may be used.
        sure: with ``max_time``, the share of tests that must be done by then, such as 0.9.

    Returns:
        A ``Design`` whose ``value`` is its cost.

    Raises:
        ValueError: if the target is out of reach within those limits.

    >>> import jaxcens as jc
    >>> plan = jc.cheapest_test(jc.criteria.A(jc.Exponential(1.0)), 0.1).plan
    >>> plan.n, plan.m
    (10, 10)
    """
    if not isinstance(criterion, Criterion):
        raise ValueError(f"criterion must be one of jaxcens.criteria, got {criterion!r}")
    if not 0 < as_numbers("target", target).item() < math.inf:
        raise ValueError(f"target must be positive and finite, got {target}")
    limit = whole_number("max_units", max_units)
    with jax.enable_x64(True), assuming_classes_unchanged():
        goal = DesignProblem.of(criterion, None, max_time, cost, None, sure)
        price = cost or Cost(Exponential(1.0), per_unit=1.0, per_failure=1e-6)
        guide = criterion.large_sample()
        if guide is None or (criterion.is_simulated and not isinstance(criterion, MonteCarlo)):
            raise ValueError(
                "a simulated criterion must be one MSE or BayesRisk of a regular model, whose "
                "large-sample variance can guide the search"
            )
        caps = {"target": (guide, float(target)), **goal.caps}
        sizes = _Sizes(dataclasses.replace(goal, objective=price, caps=caps))
        if isinstance(criterion, MonteCarlo):
            best = sizes.confirmed(criterion, limit)
        else:
            best = sizes.cheapest(limit)
    if best is None:
        raise ValueError(
            f"target = {target:g} is out of reach with max_units = {limit}"
            + (f" and max_time = {max_time:g}" if max_time else "")
        )
    return best


def _without(scorer: SchemeScorer, caps: Iterable[int]) -> SchemeScorer:
    limits = np.array(scorer.limits)
    limits[list(caps)] = _NO_LIMIT
    return replaced(scorer, limits=limits)


@dataclasses.dataclass
class _Sizes:
    """The goal's objective is a cost, and its first cap is the target.

    ``ratios`` has a simulated criterion over that cap's measure, by the failures in the test.
    """

    goal: DesignProblem
    best: Design | None = None
    ratios: dict[int, float] = dataclasses.field(default_factory=dict)
    _tables: dict[int, list[SchemeScorer]] = dataclasses.field(default_factory=dict)

    def _scorer(self, n: int, m: int) -> SchemeScorer:
        """Many sizes share each table, and so each compiled program."""
        if (size := padded_length(n, _SHARED)) not in self._tables:
            marks = np.full(size, False), np.full(size, True)
            self._tables[size] = [SchemeScorer.of(self.goal, size, size, last) for last in marks]
        others, last = self._tables[size]
        terms = np.array(others.terms)
        terms[m - 1] = np.asarray(last.terms)[m - 1]
        limits = np.array(others.limits)
        limits[0] /= self._ratio(m)
        return replaced(others, n=n, m=m, terms=jax.device_put(terms), limits=limits)

    def _ratio(self, m: int) -> float:
        """From the nearest that is known, whose excess over 1 is taken to fall as 1 / m."""
        if m in self.ratios or not self.ratios:
            return self.ratios.get(m, 1.0)
        nearest = min(self.ratios, key=lambda known: abs(math.log(known / m)))
        ratio = min(self.ratios[nearest], _MOST_RATIO)
        return ratio ** (nearest / m) if ratio < 1 else 1 + (ratio - 1) * nearest / m

    def _schemes(self, n: int) -> Iterator[Design]:
        """Ever cheaper ones, from fewer and fewer failures while the precision lasts."""
        price, timing = cast(Cost, self.goal.objective), range(1, len(self.goal.caps))

        def is_too_many(m: int) -> bool:
            """Type-II censoring is the quickest, and so the cheapest."""
            bar = self.best.value if self.best else math.inf
            if (price.per_unit - price.salvage) * n + (
                price.per_failure + price.salvage
            ) * m >= bar:
                return True
            untargeted = _without(self._scorer(n, m), [0])
            (least,), (overtime,) = untargeted.score(TypeII(n, m).removals[None])
            return bool(least >= bar or overtime > SLACK)

        for m in range(bisect.bisect(range(1, n + 1), False, key=is_too_many), 0, -1):
            scorer, seeds = self._scorer(n, m), two_point_schemes(n, m, _SEEDS)
            if _without(scorer, timing).score(seeds)[1].min() > _PROMISING:
                return
            (scheme,) = best_of(scorer, seeds)
            (value,), (excess,) = scorer.score(scheme[None])
            if excess <= _PROMISING and (excess > SLACK or price.per_hour):
                scheme = polish(scorer, scheme, _MOVES)
                (value,), (excess,) = scorer.score(scheme[None])
            if excess <= SLACK and value < (self.best.value if self.best else math.inf):
                yield Design(Progressive(scheme), float(value), "local search", self.goal)

    def cheapest(self, limit: int) -> Design | None:
        """Bisect for the fewest units that will do, and go up from there while that could pay."""
        is_enough = functools.cache(lambda n: next(self._schemes(n), None) is not None)
        low, high = 0, min(_SHARED, limit)
        while not is_enough(high):
            if high == limit:
                return None
            low, high = high, min(padded_length(high + 1, _SHARED), limit)
        for n in range(bisect.bisect(range(high), False, low + 1, key=is_enough), limit + 1):
            for design in self._schemes(n):
                self.best = design
        return self.best

    def confirmed(self, criterion: MonteCarlo, limit: int) -> Design | None:
        """Search, simulate what is found, and search again with that ratio, until it repeats."""
        (guide, target), tried, passed = self.goal.caps["target"], set(), list[Design]()
        for _ in range(_MOST_ROUNDS):
            self.best = None
            if (found := self.cheapest(limit)) is None or (found.plan in tried and passed):
                break
            value, error = map(float, criterion.with_error(found.plan))
            bound = value + _MARGIN * error if value < math.inf else _NO_LIMIT
            ratio, m = bound / float(guide(found.plan)), found.plan.m
            if bound <= target:
                passed.append(found)
            self.ratios[m] = ratio if bound <= target else max(ratio, self.ratios.get(m, 0))
            tried.add(found.plan)
        return min(passed, key=lambda design: design.value, default=None)
