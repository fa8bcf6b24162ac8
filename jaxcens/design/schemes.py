"""The best fixed scheme of a given size."""

import jax
import numpy as np

from jaxcens.core.checks import check_choice, whole_number
from jaxcens.data.lifetest import LifeTest
from jaxcens.design.criteria.planning_values import Lives
from jaxcens.design.criteria.time_and_cost import Cost
from jaxcens.design.problem import SLACK, CriterionFunction, DesignProblem, is_simulated
from jaxcens.design.result import Design, Scheme
from jaxcens.design.search.branching import MOST_BRANCHED, branch_and_bound, can_branch
from jaxcens.design.search.exhaustive import (
    QUICK_WORK,
    check_countable,
    enumerate_schemes,
    scheme_count,
    work_of,
)
from jaxcens.design.search.heuristic import search_schemes
from jaxcens.design.search.racing import race
from jaxcens.design.search.scoring import SchemeScorer
from jaxcens.plans.kinds.progressive import Progressive, TypeII

_MOST_TOP = 10_000
_MOST_NODES = 30_000_000
_QUICK_BRANCHING = 2e9  # of nodes, times n, times spare units
_HOPELESS = 1e16  # schemes, past which a proof comes at once or not at all
_NONE_FEASIBLE = "the criterion is infinite or undefined for every scheme {}within the caps"


def _quick_nodes(n: int, m: int) -> int:
    return int(_QUICK_BRANCHING / n / (n - m + 1) / (20 if scheme_count(n, m) > _HOPELESS else 1))


def optimal_scheme(
    n: int,
    m: int,
    criterion: CriterionFunction,
    *,
    max_time: float | None = None,
    method: str = "auto",
    life: Lives | None = None,
    cost: Cost | None = None,
    max_cost: float | None = None,
    top: int = 5,
    starts: int = 8,
    progress: bool | None = None,
    sure: float | None = None,
    given: LifeTest | None = None,
) -> Design:
    """The removals that minimise a criterion, for n units and m failures. It works in float64.

    Args:
        n: units on test; with ``given``, those that run on.
        m: failures to observe; with ``given``, those still to come.
        criterion: one of ``criteria``, or any function of a plan. One that is simulated is tried
            on a few dozen likely schemes, unless the method is "exhaustive".
        max_time: a cap on the expected duration.
        method: "exhaustive" tries every scheme. "gradient" optimises a continuous relaxation, then
            rounds and searches locally. "branch-and-bound" goes on from there to a proof, for
            ``D``, ``A`` and ``QuantileVariance``. "auto" enumerates if that takes only seconds, and
            otherwise gives the last a few seconds.
        life: the lifetime that time is reckoned under, if not the criterion's own.
        cost: the ``criteria.Cost`` that ``max_cost`` caps.
        max_cost: a cap on the expected cost.
        top: how many of the best schemes an enumeration keeps.
        starts: how many relaxations "gradient" runs. With 0 it is local search alone.
        progress: whether to show a bar. By default one shows on a terminal.
        sure: with ``max_time``, the share of tests that must be done by then, such as 0.9.
        given: a test so far, with its running units entered as withdrawn at the present time. The
            design is then for the rest of it. Times count from its start, and values are those of
            the whole test.

    Returns:
        A ``Design``, whose ``removals`` are the scheme. ``proven`` says whether it is known to be
        best.

    Raises:
        ValueError: if a cap is impossible, with the least that can be reached; or if the search is
            too large.

    >>> import jaxcens as jc
    >>> design = jc.optimal_scheme(15, 5, jc.criteria.D(jc.Weibull(1.0, 1.0)), max_time=0.917)
    >>> design.removals, design.proven
    ((0, 7, 1, 0, 2), True)
    """
    check_choice("method", method, ("auto", "exhaustive", "gradient", "branch-and-bound"))
    if whole_number("top", top) > _MOST_TOP:
        raise ValueError(f"top must be at most {_MOST_TOP:,}, got {top}")
    starts = whole_number("starts", starts, least=0)
    quickest = Progressive(TypeII(n, m).removals)
    if method == "exhaustive":
        check_countable(quickest.n, quickest.m)
    with jax.enable_x64(True):
        goal = DesignProblem.of(criterion, life, max_time, cost, max_cost, sure)
        goal = goal.after(given, quickest)
        by_simulation = is_simulated(criterion)
        if by_simulation and method != "branch-and-bound":
            goal.check_reachable(goal.used(quickest), "by Type-II censoring")
            plan, value = race(goal, quickest.n, quickest.m, method == "exhaustive")
            if not value < np.inf:
                raise ValueError(_NONE_FEASIBLE.format("that was tried "))
            return Design(plan, value, "simulation", goal)
        scorer = None if by_simulation else SchemeScorer.of(goal, quickest.n, quickest.m)
        goal.check_reachable(goal.used(quickest), "by Type-II censoring")
        if scorer is None or (method == "branch-and-bound" and not can_branch(scorer)):
            raise ValueError(
                "branch-and-bound needs the criterion D, A or QuantileVariance under a few "
                f"lifetimes, finite expected times, and n at most {MOST_BRANCHED}: use method "
                "'gradient'"
            )
        if method != "exhaustive" and (method != "auto" or work_of(scorer) > QUICK_WORK):
            scheme, nodes = search_schemes(scorer, starts), None
            if method != "gradient" and can_branch(scorer):
                most = _quick_nodes(scorer.n, scorer.m) if method == "auto" else _MOST_NODES
                scheme, nodes = branch_and_bound(scorer, scheme, most)
            (value,), (excess,) = scorer.score(scheme[None])
            if value == np.inf or excess > SLACK:
                raise ValueError(_NONE_FEASIBLE.format("that was tried "))
            method = "branch-and-bound" if nodes else "gradient"
            return Design(Progressive(scheme), float(value), method, goal, bool(nodes), nodes=nodes)
        best, worst, feasible = enumerate_schemes(scorer, int(top), progress)
    if not feasible:
        raise ValueError(_NONE_FEASIBLE.format(""))
    ranked = tuple(map(Scheme, map(tuple, best.schemes.tolist()), best.values.tolist()))[:feasible]
    last = Scheme(tuple(worst.schemes[0].tolist()), -float(worst.values[0]))
    plan = Progressive(ranked[0].removals)
    return Design(plan, ranked[0].value, "exhaustive", goal, True, ranked, last, feasible)
