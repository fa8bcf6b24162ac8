"""The duration of a test, its failures and its time on test."""

import functools
from collections.abc import Iterable

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jaxcens.core.checks import as_array, whole_number
from jaxcens.core.compiling import jit
from jaxcens.core.padded_lengths import trimmed
from jaxcens.core.types import Scalar
from jaxcens.exact.arms import Latest, each_arm
from jaxcens.exact.chain import FailureChain, by_failure, solve, solve_chain
from jaxcens.exact.events import ChainEvent, EventTime
from jaxcens.exact.removal_tables import exact_plan
from jaxcens.exact.set_times import SetTimeChain
from jaxcens.lifetimes.base import Lifetime
from jaxcens.lifetimes.estimands import checked_time
from jaxcens.plans.base import Plan, has_own_rules
from jaxcens.plans.kinds.flexible import Flexible
from jaxcens.plans.kinds.progressive import Complete, TypeII
from jaxcens.plans.padding import PaddedPlan


def _solved(life: Lifetime, plan: Plan) -> list[FailureChain | SetTimeChain]:
    return [solve(*arm) for arm in each_arm(life, plan)]


def _sum(values: Iterable[Array]) -> Array:
    return functools.reduce(jnp.add, values)


def duration(life: Lifetime, plan: Plan) -> EventTime:
    """The exact distribution of the time at which a test ends.

    Args:
        life: the units' lifetime.
        plan: how the test is run.

    Returns:
        An ``EventTime``, with a mean, quantiles and a distribution function.

    Raises:
        ValueError: if the plan is too large or has no exact results, for which there is
            ``monte_carlo``.

    >>> import jaxcens as jc
    >>> end = jc.duration(jc.Exponential(1.0), jc.TypeII(10, 5))
    >>> print(f"90% sure to end by {end.ppf(0.9):.4f}")
    90% sure to end by 1.0378
    """
    ends = tuple(ChainEvent(x.timeline, *x.ending) for x in _solved(life, plan))
    return ends[0] if len(ends) == 1 else Latest(ends)


def failure_time(life: Lifetime, plan: Plan, i: int) -> EventTime:
    """The exact distribution of the time of one failure, given that the test sees it.

    Args:
        life: the units' lifetime.
        plan: a plan of one arm that acts at failures.
        i: which failure, from 1 to m.

    Returns:
        An ``EventTime``, whose ``probability`` is the chance that the test gets that far.

    Raises:
        ValueError: for a plan that withdraws at set times, or has no exact results.

    >>> import jaxcens as jc
    >>> print(f"{jc.failure_time(jc.Exponential(1.0), jc.TypeII(10, 5), 1).mean():.4f}")
    0.1000
    """
    chain = solve_chain(*by_failure(life, plan, "failure_time"))
    if whole_number("i", i) > plan.m:
        raise ValueError(f"i must be at most m = {plan.m}, got {i}")
    shape = chain.ended.shape
    return ChainEvent(
        chain.timeline, *chain.event(np.broadcast_to(np.arange(shape[1]) >= i, shape))
    )


def expected_time(life: Lifetime, plan: Plan) -> Array:
    """The expected duration of a test, exactly. It is differentiable in the lifetime and the plan.

    Args:
        life: the units' lifetime.
        plan: how the test is run.

    Returns:
        The mean time at which it ends, which is inf where that mean does not exist.

    Raises:
        ValueError: if the plan is too large or has no exact results, for which there is
            ``monte_carlo``.

    >>> import jaxcens as jc
    >>> life = jc.ExponentiatedWeibull(0.8, 1.7)
    >>> print(f"{jc.expected_time(life, jc.BinomialRemovals(50, 25, 0.1)):.7f}")
    3.4307963
    """
    return duration(life, plan).mean()


def expected_failures(life: Lifetime, plan: Plan) -> Array:
    """The expected number of failures in a test, exactly.

    Args:
        life: the units' lifetime.
        plan: how the test is run.

    Returns:
        The mean count, which is m unless the plan can stop early.

    Raises:
        ValueError: if the plan is too large or has no exact results, for which there is
            ``monte_carlo``.

    >>> import jaxcens as jc
    >>> print(f"{jc.expected_failures(jc.Exponential(1.0), jc.TypeI(10, 1.0)):.4f}")
    6.3212
    """
    return _sum(x.timeline.total(x.seen) for x in _solved(life, plan))


def expected_time_on_test(life: Lifetime, plan: Plan) -> Array:
    """The expected total time on test, exactly: the sum of all the units' running times.

    Args:
        life: the units' lifetime.
        plan: how the test is run.

    Returns:
        The mean total. Each unit counts until it leaves or is found failed.

    Raises:
        ValueError: if the plan is too large or has no exact results, for which there is
            ``monte_carlo``.

    >>> import jaxcens as jc
    >>> print(f"{jc.expected_time_on_test(jc.Exponential(2.0), jc.TypeII(10, 5)):.4f}")
    2.5000
    """
    total = _sum(x.timeline.size * x.timeline.moment(*x.exits, 1.0) for x in _solved(life, plan))
    return total * (plan.n // sets.n) if (sets := plan.on_sets()) else total


@jit
def _counts_by(solved: FailureChain | SetTimeChain, times: Array) -> Array:
    return jnp.vectorize(solved.counts_by, signature="()->(i)")(times)


def failure_count_probabilities(life: Lifetime, plan: Plan, time: ArrayLike) -> Array:
    """The exact distribution of J, the number of failures that a test has seen by some time.

    Args:
        life: the units' lifetime.
        plan: how the test is run.
        time: a time, or an array of them.

    Returns:
        P(J = j) for j = 0..m, on the last axis.

    Raises:
        ValueError: if the plan is too large or has no exact results.

    >>> import jaxcens as jc
    >>> chances = jc.failure_count_probabilities(jc.LogLogistic(2.0, 1.0), jc.Complete(2), 1.0)
    >>> chances.round(6).tolist()
    [0.25, 0.5, 0.25]
    """
    arms = each_arm(life, plan)
    times = as_array(checked_time("time", time, life))

    def of_arm(life: Lifetime, plan: Plan) -> Array:
        solved = solve(life, plan)
        if isinstance(solved, SetTimeChain):
            exact_plan(plan, repeats=times.size * (1 + plan.m // 100))
        return trimmed(_counts_by(solved, times), plan.m + 1)

    convolve = jnp.vectorize(jnp.convolve, signature="(i),(j)->(k)")
    return functools.reduce(convolve, (of_arm(*arm) for arm in arms))


@jit
def _times_by_count(life: Lifetime, padded: PaddedPlan, time: Array) -> Array:
    def given(count: Array) -> Array:
        chain = solve_chain(life, padded, (time, count))
        return ChainEvent(chain.timeline, *chain.ending).mean()

    return lax.map(given, jnp.arange(padded.plan.m + 1))


def expected_time_by_count(life: Lifetime, plan: Plan, time: Scalar) -> Array:
    """The expected duration of a test, given the number J of failures seen by some time.

    Args:
        life: the units' lifetime.
        plan: a plan of one arm that acts at failures.
        time: the time at which the failures are counted.

    Returns:
        E[duration | J = j] for j = 0..m. It is NaN where P(J = j) is 0.

    Raises:
        ValueError: for a plan that withdraws at set times, or has no exact results.

    >>> import jaxcens as jc
    >>> jc.expected_time_by_count(jc.Exponential(1.0), jc.Complete(2), 1.0).round(3).tolist()
    [2.5, 2.0, 0.579]
    """
    pair = by_failure(life, plan, "expected_time_by_count", repeats=getattr(plan, "m", 0) + 1)
    return trimmed(_times_by_count(*pair, as_array(checked_time("time", time, life))), plan.m + 1)


def late_probabilities(life: Lifetime, plan: Flexible) -> Array:
    """The chance that each failure of a flexible plan comes after its threshold.

    Args:
        life: the units' lifetime.
        plan: a ``Flexible`` plan.

    Returns:
        A chance for each of the first m - 1 failures.

    Raises:
        ValueError: for any other plan, or a subclass with rules of its own.

    >>> import jaxcens as jc
    >>> plan = jc.Flexible(10, early=[2, 2], late=[0, 1], thresholds=[0.1, 0.3])
    >>> jc.late_probabilities(jc.Exponential(1.0), plan).round(4).tolist()
    [0.3679, 0.26580000000000004]
    """
    if not isinstance(plan, Flexible) or has_own_rules(plan):
        raise ValueError(f"plan must be Flexible, with the rules of that class, got {plan!r}")
    return jnp.tril(failure_count_probabilities(life, plan, plan.thresholds)).sum(-1)


def time_ratios(life: Lifetime, plan: Plan) -> dict[str, Array]:
    """The ratios of expected test times that Eissa, Wu and Ahmed (2019) tabulate.

    Args:
        life: the units' lifetime.
        plan: the plan to compare with a Type-II and a complete test of its n and m.

    Returns:
        A dict. ``rett1`` is Type-II over complete, ``rett2`` is the plan over complete, and
        ``rett3`` is Type-II over the plan.

    Raises:
        ValueError: if the plan is too large or has no exact results.

    >>> import jaxcens as jc
    >>> print(f"{jc.time_ratios(jc.Exponential(1.0), jc.Progressive([1, 0]))['rett2']:.4f}")
    0.7273
    """
    own = expected_time(life, plan)
    type2, complete = (expected_time(life, p) for p in (TypeII(plan.n, plan.m), Complete(plan.n)))
    return {"rett1": type2 / complete, "rett2": own / complete, "rett3": type2 / own}
