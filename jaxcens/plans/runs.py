"""One run of a plan on one population, on the scale of the cumulative hazard."""

import functools

import jax
import jax.numpy as jnp
from jax import Array

from jaxcens.core.backend import fusion_barrier
from jaxcens.core.loops import scan
from jaxcens.core.pytree import replaced, unchecked
from jaxcens.data.lifetest import LifeTest
from jaxcens.lifetimes.base import Lifetime
from jaxcens.lifetimes.law import Law
from jaxcens.numerics.elementary import log
from jaxcens.plans.base import (
    Plan,
    deadlines_of,
    defines,
    draws_of,
    reads_time,
    removal_of,
    uniforms_needed,
)
from jaxcens.plans.causes import with_causes
from jaxcens.plans.padding import PaddedPlan
from jaxcens.plans.streams import side_key, uniforms_at


def time_at_hazard(law: Law, padded: PaddedPlan, cumhaz: Array) -> Array:
    """The time at which a unit of the plan, or one of its groups, reaches a cumulative hazard."""
    cumhaz = cumhaz if padded.size is None else cumhaz / padded.size
    if padded.table is None:
        return law.axis.time(law.sampled_log_time(cumhaz))
    return law.axis.time(padded.table.log_time(law, log(cumhaz)))


def completed(data: LifeTest, padded: PaddedPlan, life: Lifetime) -> LifeTest:
    """A run with its groups counted as units, and NaN times if the lifetime or plan is invalid."""
    if padded.size is not None:
        data = replaced(data, removed=padded.size * (data.removed + data.failed) - data.failed)
    law = Law(life)
    times = jnp.where(law.is_proper() & padded.is_valid, data.times, jnp.nan)
    return replaced(data, times=times, signed=law.axis.is_signed)


@functools.singledispatch
def simulate_run(plan: Plan, padded: PaddedPlan, key: Array, life: Lifetime) -> LifeTest:
    """One run of ``padded``, whose ``plan`` comes first so that its kind can choose the method.

    This one serves every plan that acts at the failures of one population. With g units on test,
    the cumulative hazard rises by Exp(1) / g from one failure to the next. Any other kind of plan
    registers its own run, in its own file.
    """
    law, m, planned = Law(life), padded.m, padded.planned
    spare = padded.n - planned
    time_at = functools.partial(time_at_hazard, law, padded)
    order, later = (jnp.arange(x, dtype=jnp.int32) for x in (plan.m, uniforms_needed(plan)))
    uniforms = uniforms_at(key, jnp.concatenate([order, m + later]))
    waits = -log(uniforms[: plan.m])
    draws = draws_of(plan, side_key(key, 0), uniforms[plan.m :], spare)
    is_timed = reads_time(plan)  # most rules do not, and an inversion can be slow to trace

    def fail(
        state: tuple[Array, Array], step: tuple[Array, Array, Array]
    ) -> tuple[tuple[Array, Array], tuple[Array, Array]]:
        (cumhaz, spare), (i, wait, draw) = state, step
        on_test = jnp.where(i < planned, spare + planned - i, 0)
        if plan.run_on_failures:
            on_test = jnp.where(i < planned, on_test, spare)
            spare -= (i >= planned) & (spare > 0)
        cumhaz += jnp.where(on_test > 0, wait / on_test.clip(min=1), 0)
        wanted = removal_of(plan, i, time_at(cumhaz) if is_timed else cumhaz, spare, draw)
        gone = jnp.minimum(jnp.clip(wanted, 0, 2**30).astype(jnp.int32), spare)
        return (cumhaz, spare - gone), (cumhaz, on_test)

    cumhazes, on_test = scan(fail, (jnp.zeros((), waits.dtype), spare), (order, waits, draws))[1]
    if plan.run_on_failures:  # its units can run out
        m = jnp.sum(on_test > 0, dtype=jnp.int32)
    times, failed = fusion_barrier(time_at(fusion_barrier(cumhazes))), (order < m).astype(jnp.int32)
    if law.has_cure_fraction:  # a failure that never comes misses the last deadline in floats
        never = jnp.finfo(times.dtype).max
        deadlines = jnp.minimum(deadlines_of(plan), never)
        times, on_test, failed = _stop(times, on_test, deadlines, m, law.axis.origin)
        times = jnp.where(times == never, jnp.inf, times)
    elif defines(plan, "deadline"):
        times, on_test, failed = _stop(times, on_test, deadlines_of(plan), m, law.axis.origin)
    removed = on_test - jnp.append(on_test[1:], jnp.int32(0)) - failed
    data = unchecked(LifeTest, times=times, removed=removed, failed=failed)
    data = completed(with_causes(key, life, data, padded.masked), padded, life)
    return _first_missed(data, plan.unobserved_failures) if plan.unobserved_failures else data


def _first_missed(data: LifeTest, count: int) -> LifeTest:
    """A run whose first failures are left-censored at the next, or at its end if that is sooner."""
    seen = jnp.minimum(count, jnp.sum(data.failed + data.removed > 0) - 1)
    is_missed = jnp.arange(len(data.times)) < seen
    times = jnp.where(is_missed, data.times[seen], data.times)
    since = jnp.where(is_missed, data.axis.origin, times)
    cause = jax.tree.map(lambda codes: jnp.where(is_missed, -1, codes), data.cause)
    return replaced(data, times=times, since=since, cause=cause)


def _stop(
    times: Array, on_test: Array, deadlines: Array, m: Array, origin: float
) -> tuple[Array, Array, Array]:
    """Cut a full run short at the first failure that misses its deadline."""
    order = jnp.arange(len(times))
    seen = jnp.minimum(jnp.argmax(jnp.append(times > deadlines, True)), m)
    latest = jnp.append(origin, times)[seen]
    deadline = jnp.where(seen < m, deadlines[seen], origin)
    # Units that outlast a deadline get a row of their own, unless it fell before the last failure.
    rows = seen + ((deadline > latest) | (seen == 0))
    return (
        jnp.where(order < seen, times, jnp.maximum(latest, deadline)),
        jnp.where(order < rows, on_test, 0),
        (order < seen).astype(jnp.int32),
    )
