"""A rule that a person can follow, and that is nearly as good as the best one.

At each failure it keeps no more than some number of units. That number depends on the time alone,
changes only at round times, and only ever rises or only falls. Each instruction must earn its
place: the search is backward induction as for the best rule, with a charge for every one.
"""

import functools
import math
from collections.abc import Iterator
from typing import NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcens.core.compiling import jit
from jaxcens.core.loops import repeat, scan
from jaxcens.core.padded_lengths import padded_length
from jaxcens.core.types import AnyArray
from jaxcens.design.bounds import RuleSearch
from jaxcens.design.criteria.precision import Precision
from jaxcens.design.induction import arrivals, cell_shares, round_times, worth_of_waiting
from jaxcens.design.problem import SLACK, DesignProblem, excess_of
from jaxcens.design.tangents import Tangent
from jaxcens.plans.kinds.rule import Rule

_PERIODS = 129  # at most, between which the number to keep may change
_WORTH = 0.002  # of an instruction, as a share of the criterion
_CHARGES = _WORTH * np.array([4, 1, 0.25])
_ROUNDS = 3  # of choosing the instructions, and finding where the failures then fall
_REACH, _HALVINGS = 3.0, 9  # of the search in the log of the price on the caps


def _best_staircase(gains: Array, charge: Array) -> Array:
    """From the gains by period and count: the counts, rising or falling, that gain most in all.

    Each run of one count is charged, unless it is the greatest, which keeps every unit.
    """
    counts = jnp.arange(gains.shape[1])
    charges = jnp.where(counts < counts[-1], charge, 0) - 1e-12 * counts  # a tie keeps more

    def rising(gains: Array) -> tuple[Array, Array]:
        def period(totals: Array, own: Array) -> tuple[Array, Array]:
            best = lax.cummax(totals)
            lower, moved = lax.cummax(jnp.where(totals == best, counts, 0)), best - charges - 1e-9
            return jnp.maximum(totals, moved) + own, jnp.where(moved > totals, lower, counts)

        totals, sources = scan(period, -charges, gains)
        path = lax.scan(lambda k, own: (own[k], k), totals.argmax(), sources, reverse=True)[1]
        return totals.max(), path

    totals, (up, down) = jax.vmap(rising)(jnp.stack([gains, gains[::-1]]))
    return jnp.where(totals[0] >= totals[1], up, down[::-1])


@jit(static=("n", "m"))
def _improved(
    cumhazes: AnyArray,
    periods: AnyArray,
    rewards: AnyArray,
    most: AnyArray,
    charge: Array,
    n: int,
    m: int,
) -> tuple[Array, Array]:
    """From the ``most`` spare units to keep, by failure and period: better ones, and the chances of
    each failure's node under them."""
    shares, spare = cell_shares(cumhazes, n), jnp.arange(n - m + 1)

    def shares_with(to_come: Array) -> Array:
        return lax.dynamic_slice_in_dim(shares, to_come, len(spare), 2)

    def states(most: Array) -> Array:
        """[failure, node, spare]: the chances at each failure, before its withdrawal."""

        def stage(starting: Array, x: tuple[Array, Array]) -> tuple[Array, Array]:
            chances, limit = arrivals(shares_with(x[0]), starting), x[1][periods][:, None]
            over = jnp.where(spare >= limit, chances, 0).sum(1, keepdims=True)
            return jnp.where(spare < limit, chances, jnp.where(spare == limit, over, 0)), chances

        first = jnp.zeros((len(cumhazes), len(spare))).at[0, -1].set(1)
        return scan(stage, first, (jnp.arange(m, 0, -1), jnp.concatenate([most, most[-1:]])))[1]

    def stage(later: Array, x: tuple[Array, Array]) -> tuple[Array, Array]:
        worth, chances = worth_of_waiting(shares_with(x[0]), rewards[0][:, None] + later), x[1]
        above = chances.sum(1, keepdims=True) - chances.cumsum(1)
        gains = jnp.cumsum(chances * worth, 1) + above * worth
        own = _best_staircase(jax.ops.segment_sum(gains - gains[:, -1:], periods, _PERIODS), charge)
        return jnp.take_along_axis(worth, jnp.minimum(spare, own[periods][:, None]), 1), own

    def improve(most: Array) -> Array:
        last = jnp.repeat(rewards[1][:, None], len(spare), 1)
        return scan(stage, last, (jnp.arange(1, m), states(most)[-2::-1]))[1][::-1]

    most = repeat(_ROUNDS, improve, jnp.asarray(most, int))
    return most, states(most).sum(2)


class _Candidate(NamedTuple):
    """The most spare units to keep, by failure and period, and roughly what that gives."""

    most: np.ndarray
    log_value: float
    excess: float  # over the caps


def _candidates(
    search: RuleSearch, tangent: Tangent, periods: np.ndarray, start: np.ndarray
) -> Iterator[_Candidate]:
    """For each charge, those that are met on the way to the price at which the caps just hold."""
    (own,) = search.terms_by_life
    improved = functools.partial(_improved, own.cumhazes, periods, n=search.n, m=search.m)
    prices = search.trial_prices(tangent)
    for charge in _CHARGES:
        low, high = -_REACH, _REACH
        for _ in range(_HALVINGS if prices.any() else 1):
            weights = tangent.slopes + math.exp(middle := (low + high) / 2) * prices
            most, chances = jax.device_get(improved(-own.terms @ weights, start, charge))
            sums = chances.sum(0) @ own.terms[0] + chances[-1] @ own.terms[1]
            *excesses, log_value = np.asarray(search.on_sums.read(sums)[0]).tolist()
            yield (found := _Candidate(most, log_value, max(excesses, default=-1)))
            low, high = (middle, high) if found.excess > 0 else (low, middle)


def _rule_of(n: int, cuts: np.ndarray, most: np.ndarray) -> Rule:
    """With only the cuts that it uses, padded so that like rules share their programs."""
    used = np.flatnonzero(np.diff(most).any(0))
    used = np.pad(
        used if len(used) else [0], (0, padded_length(len(used), 16) - max(len(used), 1)), "edge"
    )
    spare = np.arange(n - len(most))[:, None]
    return Rule(n, cuts[used], np.minimum(spare, most[:, None, np.r_[0, used + 1]]))


def simplified(goal: DesignProblem, best: Rule) -> Rule:
    """A simple rule that the exact results put within the caps. At worst it is Type-II."""
    n, m = best.n, best.m
    if m in (1, n):
        return best
    search = RuleSearch.of(goal, n, m)
    axis, x = cast(Precision, goal.objective).axis, search.terms_by_life[0].log_times
    cuts = round_times(x[np.linspace(0, len(x) - 1, _PERIODS).round().astype(int)], axis)
    times = x if axis.is_signed else np.exp(x)
    start = np.asarray(best.kept)[:, -1, np.searchsorted(best.times, np.append(cuts, np.inf))]

    def merit(candidate: _Candidate) -> float:
        runs = np.diff(candidate.most, prepend=-1) != 0
        return candidate.log_value + _WORTH * np.sum(runs & (candidate.most < n - m))

    found = _candidates(search, cast(Tangent, search.tangent), np.searchsorted(cuts, times), start)
    for candidate in sorted(
        (x for x in found if x.excess < 1e-3 and x.log_value < np.inf), key=merit
    ):
        rule = _rule_of(n, cuts, candidate.most)
        if float(excess_of(goal.used(rule), goal.limits)) <= SLACK:
            return rule
    return _rule_of(n, cuts, np.full_like(start, n - m))
