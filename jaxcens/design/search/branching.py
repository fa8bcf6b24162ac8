"""The proven best scheme by branch and bound: fix the first removals, and relax the rest.

The relaxation is the best rule that sees each failure's rank among all n lifetimes. Every scheme is
such a rule. Ranks are whole numbers, so the bounds are exact, and they tell a rule less than the
times do, so the bounds are tight. The tree has no fixed shape, and is walked in NumPy.
"""

import math
from typing import NamedTuple

import numpy as np

from jaxcens.design.criteria.precision import Precision
from jaxcens.design.problem import SLACK
from jaxcens.design.search.heuristic import best_of
from jaxcens.design.search.scoring import SchemeScorer
from jaxcens.design.tangents import CriteriaOnSums, Tangent, tangents

MOST_BRANCHED = 150  # units
_BATCH, _EARLY_TANGENTS = 2048, 11
_PRICES = 0, 0.3, 0.6, 0.8, 1.25, 1.6, 2.5, 5, 20  # of time, against the best tangent's
_TIE = 1e-10  # in the log of the value


def can_branch(scorer: SchemeScorer) -> bool:
    """Whether the criterion is convex, the size is modest and no expected time is infinite."""
    is_built_in = scorer.function is None and scorer.on_host is None
    return (
        is_built_in
        and isinstance(scorer.criteria[-1], Precision)
        and scorer.n <= MOST_BRANCHED
        and not scorer.criteria[-1].has_batch
        and bool(np.all(abs(np.asarray(scorer.terms)) < 1e100))
    )


class _Ranks:
    """Backward induction on failures seen, spare units and ordinary failures gone by."""

    def __init__(self, scorer: SchemeScorer) -> None:
        self.terms, (m, n, _) = np.asarray(scorer.terms), scorer.terms.shape
        self.m, self.width = m, n - m + 1
        # [g, j, k]: with g on test and j ordinary failures gone, the chance that k is seen next.
        self.steps = np.zeros((n + 1, n + 1, n))
        for j in reversed(range(n)):
            chances = np.minimum(np.arange(n + 1) / (n - j), 1)
            self.steps[:, j] = (1 - chances)[:, None] * self.steps[:, j + 1]
            self.steps[:, j, j] = chances

    def at(self, i: int) -> np.ndarray:
        """The steps to failure i, by spare units."""
        return self.steps[self.m - i : self.m - i + self.width]

    def to_come(self, weights: np.ndarray) -> np.ndarray:
        """[i, spare, j]: the least that failure i and those after it can add."""
        later, tables = np.zeros(self.terms.shape[1]), []
        for i in reversed(range(self.m)):
            tables.append((self.at(i) @ (self.terms[i] @ weights + later)[..., None])[..., 0])
            later = np.minimum.accumulate(tables[-1][:, 1:])
        return np.array(tables[::-1])

    def lowest(self, weights: np.ndarray) -> np.ndarray:
        """The sums of the rule that achieves that."""
        tables, sums = self.to_come(weights), np.zeros(len(weights))
        spare, gone = np.meshgrid(*map(np.arange, tables.shape[1:]), indexing="ij")
        chances = 1.0 * ((spare == self.width - 1) & (gone == 0))
        for i, table in enumerate(np.roll(tables, -1, 0)):
            seen = (chances[:, None] @ self.at(i))[:, 0]
            sums += seen.sum(0) @ self.terms[i]
            kept = np.maximum.accumulate(np.where(table <= np.minimum.accumulate(table), spare, 0))
            chances = np.zeros_like(chances)
            np.add.at(chances, (kept[:, 1:], gone[:, 1:]), seen)
        return sums


class _Prefixes(NamedTuple):
    """In rows: the spare units before each failure so far, and what the earlier ones led to."""

    spare: np.ndarray
    chances: np.ndarray  # of the ordinary failures gone by
    sums: np.ndarray


def _pool(scorer: SchemeScorer, ranks: _Ranks) -> list[Tangent]:
    """A prefix is cut off if any one tangent rules it out, so it pays to have unlike ones."""
    on_sums = CriteriaOnSums(scorer.criteria, scorer.limits, scorer.n, scorer.m, scorer.edges)
    found = [x for x in tangents(on_sums, ranks.lowest, 1e-7) if np.isfinite(x.least)]
    best = sorted(found, key=lambda x: x.least)[-1:]
    priced = [x.priced(k) for x in best for k in _PRICES if x.prices.any()]
    return best + priced + found[:_EARLY_TANGENTS]


def branch_and_bound(
    scorer: SchemeScorer, scheme: np.ndarray, most: int
) -> tuple[np.ndarray, int | None]:
    """Improve on a scheme. The count is of the prefixes opened, or None if ``most`` did not do."""
    ranks, count = _Ranks(scorer), 0
    if not (pool := _pool(scorer, ranks)):
        return scheme, None
    weights, offsets = np.array([x.weights for x in pool]), np.array([x.offset for x in pool])
    tables = [ranks.to_come(x) for x in weights]

    def bar() -> float:
        (value,), (excess,) = scorer.score(scheme[None])
        return math.log(value) - _TIE if excess <= SLACK else math.inf

    first = np.array([[ranks.width - 1]]), np.eye(1, scorer.n + 1), 0 * weights[:1]
    stack, limit = [_Prefixes(*first)], bar()
    while stack:
        spare, chances, sums = stack.pop()
        if (count := count + len(spare)) > most:
            return scheme, None
        if (i := spare.shape[1] - 1) == scorer.m - 1:
            scheme = best_of(scorer, np.vstack([scheme, -np.diff(spare, append=0)]))[0]
            limit = bar()
            continue
        seen = np.zeros_like(chances)
        for units in np.unique(spare[:, -1]):
            own = spare[:, -1] == units
            seen[own, 1:] = chances[own] @ ranks.at(i)[units]
        sums = sums + seen[:, 1:] @ ranks.terms[i]
        bounds = np.where(np.arange(ranks.width) <= spare[:, -1:], -np.inf, np.inf)
        for so_far, table in zip((offsets + sums @ weights.T).T, tables, strict=True):
            bounds = np.maximum(bounds, so_far[:, None] + seen @ table[i + 1].T)
        rows, kept = np.nonzero(bounds < limit)
        order = np.argsort(-bounds[rows, kept])  # so that the most hopeful are opened first
        for part in (order[k : k + _BATCH] for k in range(0, len(order), _BATCH)):
            own = rows[part]
            stack.append(_Prefixes(np.c_[spare[own], kept[part]], seen[own], sums[own]))
    return scheme, count
