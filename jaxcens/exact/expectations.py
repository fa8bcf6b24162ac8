"""Expected time, failures and time on test."""

import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from jaxcens.core.checks import as_array
from jaxcens.core.compiling import jit
from jaxcens.core.fields import TIME
from jaxcens.core.pytree import checked
from jaxcens.core.sizes import trimmed
from jaxcens.core.types import Scalar
from jaxcens.exact.chain import Chain, by_failure, run, solve
from jaxcens.exact.events import EventTime, duration
from jaxcens.exact.rules import check_exact
from jaxcens.exact.stages import Stages
from jaxcens.lifetimes.base import Lifetime
from jaxcens.plans.base import Plan
from jaxcens.plans.flexible import Flexible
from jaxcens.plans.padding import Padded
from jaxcens.plans.progressive import Complete, TypeII


def expected_time(life: Lifetime, plan: Plan) -> Array:
    """The expected duration of the test. It is inf where the mean does not exist.

    >>> import jaxcens as jc
    >>> life = jc.ExponentiatedWeibull(0.8, 1.7)
    >>> print(f"{jc.expected_time(life, jc.BinomialRemovals(50, 25, 0.1)):.7f}")
    3.4307963
    """
    return duration(life, plan).mean()


def expected_failures(life: Lifetime, plan: Plan) -> Array:
    """The expected number of failures, which is m unless the plan can stop early."""
    solved = solve(life, plan)
    return solved.timeline.total(solved.seen)


def expected_time_on_test(life: Lifetime, plan: Plan) -> Array:
    """The expected running time of all units together, until each leaves or is found failed."""
    solved = solve(life, plan)
    return solved.timeline.size * solved.timeline.moment(*solved.exits, 1.0)


@jit
def _counts_by(solved: Chain | Stages, times: Array) -> Array:
    return jnp.vectorize(solved.counts_by, signature="()->(i)")(times)


def failure_count_probabilities(life: Lifetime, plan: Plan, time: ArrayLike) -> Array:
    """P(J = j) for j = 0..m on the last axis, where J counts the failures seen by ``time``."""
    times = as_array(checked("time", time, TIME))
    solved = solve(life, plan)
    if isinstance(solved, Stages):
        check_exact(plan, repeats=times.size * (1 + plan.m // 100))
    return trimmed(_counts_by(solved, times), plan.m + 1)


@jit
def _times_by_count(life: Lifetime, padded: Padded, time: Array) -> Array:
    def given(count: Array) -> Array:
        chain = run(life, padded, (time, count))
        return EventTime(chain.timeline, *chain.ending).mean()

    return lax.map(given, jnp.arange(padded.plan.m + 1))


def expected_time_by_count(life: Lifetime, plan: Plan, time: Scalar) -> Array:
    """E[duration | J = j] for j = 0..m, with J as above. It is NaN where P(J = j) is 0."""
    pair = by_failure(life, plan, "expected_time_by_count", repeats=getattr(plan, "m", 0) + 1)
    return trimmed(_times_by_count(*pair, as_array(checked("time", time, TIME))), plan.m + 1)


def late_probabilities(life: Lifetime, plan: Flexible) -> Array:
    """For each of the first m - 1 failures of a flexible plan, the chance that it is late."""
    if not isinstance(plan, Flexible):
        raise ValueError(f"plan must be Flexible, got {plan!r}")
    return jnp.tril(failure_count_probabilities(life, plan, plan.thresholds)).sum(-1)


def time_ratios(life: Lifetime, plan: Plan) -> dict[str, Array]:
    """The ratios of expected times of Eissa, Wu and Ahmed (2019), for the plan's n and m.

    ``rett1`` is Type-II over complete, ``rett2`` is the plan over complete, and ``rett3`` is
    Type-II over the plan.
    """
    own = expected_time(life, plan)
    type2, complete = (expected_time(life, p) for p in (TypeII(plan.n, plan.m), Complete(plan.n)))
    return {"rett1": type2 / complete, "rett2": own / complete, "rett3": type2 / own}
