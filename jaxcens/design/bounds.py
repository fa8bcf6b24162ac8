"""A value that no rule for withdrawals can get below, for n units and m failures."""

import dataclasses
import functools
import itertools
import math
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcens.core.checks import as_floats
from jaxcens.core.compiling import jit
from jaxcens.design.criteria.base import Parametric
from jaxcens.design.criteria.precision import Precision
from jaxcens.design.criteria.time_and_cost import Time
from jaxcens.design.induction import best_rule, cumhaz_nodes, greatest_reward
from jaxcens.design.problem import DesignProblem
from jaxcens.design.tangents import CriteriaOnSums, Tangent, tangents
from jaxcens.lifetimes.base import Lifetime
from jaxcens.lifetimes.integrals import nodes_of
from jaxcens.lifetimes.law import Law
from jaxcens.plans.kinds.progressive import TypeII

_NODES, _FEWEST_NODES, _BOUND_NODES = 513, 129, 1025
_MOST_STATES = 2e7  # in the search for a tangent, which fewer nodes spoil only to second order
_MOST_CELLS = 500_000  # of failures by spare units
_ROUNDING = 1e-8


class FailureTerms(NamedTuple):
    """For one lifetime, at nodes of its cumulative hazard: what a failure adds to each sum."""

    cumhazes: np.ndarray
    log_times: np.ndarray
    terms: np.ndarray  # [2, node, sum]: for every failure, and for the last one besides


@jit(static=("places", "n", "count"))
def _failure_terms(
    life: Lifetime,
    criteria: tuple[Parametric, ...],
    places: tuple[tuple[bool, ...], ...],
    n: int,
    count: int,
) -> tuple[tuple[Array, Array], list[Array]]:
    cumhazes = cumhaz_nodes(life, n, count, [x for own in criteria for x in own.breaks()])
    x, usable = nodes_of(Law(life), jnp.log(cumhazes))
    terms = [c.failure_terms(own, x, usable) for c, own in zip(criteria, places, strict=True)]
    return (cumhazes, jax.lax.cummax(jnp.where(usable, x, -jnp.inf))), terms


@dataclasses.dataclass(frozen=True)
class RuleSearch:
    """The search over all rules for a design problem. Each lifetime may have its own rule."""

    on_sums: CriteriaOnSums
    terms_by_life: list[FailureTerms]
    n: int
    m: int

    @classmethod
    def of(cls, goal: DesignProblem, n: int, m: int, nodes: int | None = None) -> Self:
        nodes = nodes or int(np.clip(_MOST_STATES / m / (n - m + 1), _FEWEST_NODES, _NODES))
        given = [*(measure for measure, _ in goal.caps.values()), goal.objective]
        planned = [x for x in given if isinstance(x, Parametric)]
        criteria, terms_by_life = as_floats(tuple(planned)), []
        for life in dict.fromkeys(life for x in planned for life in x.lives):
            places = tuple(tuple(own == life for own in x.lives) for x in planned)
            grid, terms = jax.device_get(
                _failure_terms(as_floats(life), criteria, places, n, nodes)
            )
            terms_by_life.append(FailureTerms(grid[0], grid[1], np.concatenate(terms, -1)))
        edges = tuple(itertools.accumulate((x.shape[-1] for x in terms), initial=0))
        return cls(CriteriaOnSums(criteria, goal.limits, n, m, edges), terms_by_life, n, m)

    def respond(self, own_terms: FailureTerms, weights: np.ndarray) -> tuple[Array, np.ndarray]:
        """The rule that is lowest under some weights, and the chances of each failure's node."""
        stays, chances = best_rule(own_terms.cumhazes, -own_terms.terms @ weights, self.n, self.m)
        return stays, np.asarray(chances)

    def lowest(self, weights: np.ndarray) -> np.ndarray:
        """The sums of the rule whose weighted total of them is lowest."""
        each = ((x.terms, self.respond(x, weights)[1]) for x in self.terms_by_life)
        return np.sum([p.sum(0) @ terms[0] + p[-1] @ terms[1] for terms, p in each], 0)

    def trial_prices(self, tangent: Tangent) -> np.ndarray:
        """Prices on the caps to search about: the tangent's, or small ones if no cap binds."""
        if tangent.prices.any():
            return tangent.prices
        quickest = self.lowest(0 * tangent.weights)
        return 1e-3 * np.asarray(self.on_sums.read(quickest)[1])[:-1].sum(0)

    def least(self, tangent: Tangent) -> float:
        """A tangent's least value."""
        gains = (
            greatest_reward(x.cumhazes, -x.terms @ tangent.weights, self.n, self.m)
            for x in self.terms_by_life
        )
        return tangent.offset - sum(map(float, gains))

    @functools.cached_property
    def tangent(self) -> Tangent | None:
        """The best that is found, or None if the criterion is infinite."""
        tolerance = 1e-6 if len(self.terms_by_life[0].cumhazes) >= _NODES else 1e-4
        found = (x for x in tangents(self.on_sums, self.lowest, tolerance) if np.isfinite(x.least))
        return max(found, key=lambda x: x.least, default=None)


def has_single_lives(goal: DesignProblem) -> bool:
    """Whether no planning values are a batch, whose members' best rules would be too many."""
    criteria = goal.objective, *(measure for measure, _ in goal.caps.values())
    return not any(isinstance(x, Parametric) and x.has_batch for x in criteria)


def bound_of(goal: DesignProblem, n: int, m: int) -> float | None:
    """The bound, or None for a goal that has none.

    It is worked on two grids. Their difference is about three times the finer one's error, and all
    of it is taken off.
    """
    with jax.enable_x64(True):
        if not all(isinstance(measure, Time) for measure, _ in goal.caps.values()):
            return None
        if isinstance(goal.objective, Time):
            return float(goal.objective(TypeII(n, m)))
        if not isinstance(goal.objective, Precision) or m * (n - m + 1) > _MOST_CELLS:
            return None
        if not has_single_lives(goal) or (tangent := RuleSearch.of(goal, n, m).tangent) is None:
            return None
        rough, fine = (
            RuleSearch.of(goal, n, m, count).least(tangent)
            for count in (_BOUND_NODES, 2 * _BOUND_NODES - 1)
        )
    return math.exp(fine - abs(fine - rough) - _ROUNDING)
