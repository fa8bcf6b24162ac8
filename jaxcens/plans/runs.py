"""One run of a plan on one population, on the cumulative-hazard clock."""

import functools

import jax
import jax.numpy as jnp
from jax import Array

from jaxcens.core.compiling import stored
from jaxcens.core.loops import scan
from jaxcens.core.pytree import replaced, unchecked
from jaxcens.core.types import Tree
from jaxcens.data.lifetest import LifeTest
from jaxcens.lifetimes.law import Law
from jaxcens.models.columns import causes_of
from jaxcens.numerics.elementary import log
from jaxcens.plans.base import (
    deadlines_of,
    defines,
    draws_of,
    removal_of,
    uniforms_needed,
)
from jaxcens.plans.causes import draw_causes
from jaxcens.plans.kinds.timed import Inspections, Timed, withdrawn_at
from jaxcens.plans.padding import Padded
from jaxcens.plans.streams import side_key, uniforms_at


def _with_causes(key: Array, law: Law, data: LifeTest) -> LifeTest:
    names = causes_of(type(law.life))
    return (
        replaced(data, cause=draw_causes(key, law.life, data.times, data.failed, names))
        if names
        else data
    )


def _time_at(law: Law, size: Array | None, clock: Array) -> Array:
    return jnp.exp(law.sampled_log_time(clock if size is None else clock / size))


def run_at_failures(key: Array, law: Law, padded: Padded) -> LifeTest:
    (plan, n, m, _), time_at = padded, functools.partial(_time_at, law, padded.size)
    order, later = (jnp.arange(x, dtype=jnp.int32) for x in (plan.m, uniforms_needed(plan)))
    uniforms = uniforms_at(key, jnp.concatenate([order, m + later]))
    waits = -log(uniforms[: plan.m])
    draws = draws_of(plan, side_key(key, 0), uniforms[plan.m :], n - m)

    def fail(
        state: tuple[Array, Array], step: tuple[Array, Array, Array]
    ) -> tuple[tuple[Array, Array], tuple[Array, Array]]:
        (clock, spare), (i, wait, draw) = state, step
        on_test = jnp.where(i < m, spare + m - i, 0)
        clock += jnp.where(i < m, wait / on_test.clip(min=1), 0)
        # The compiler drops this inversion for the many rules that ignore the time.
        wanted = removal_of(plan, i, time_at(clock), spare, draw)
        gone = jnp.minimum(jnp.clip(wanted, 0, 2**30).astype(jnp.int32), spare)
        return (clock, spare - gone), (clock, on_test)

    clocks, on_test = scan(fail, (jnp.zeros((), waits.dtype), n - m), (order, waits, draws))[1]
    times, failed = stored(time_at(stored(clocks))), (order < m).astype(jnp.int32)
    if law.can_last:  # a failure that never comes misses the last deadline that floats can hold
        never = jnp.finfo(times.dtype).max
        times, on_test, failed = _stop(times, on_test, jnp.minimum(deadlines_of(plan), never), m)
        times = jnp.where(times == never, jnp.inf, times)
    elif defines(plan, "deadline"):
        times, on_test, failed = _stop(times, on_test, deadlines_of(plan), m)
    removed = on_test - jnp.append(on_test[1:], jnp.int32(0)) - failed
    return _with_causes(key, law, unchecked(LifeTest, times=times, removed=removed, failed=failed))


def _stop(times: Array, on_test: Array, deadlines: Array, m: Array) -> tuple[Array, Array, Array]:
    """Cut a full run short at the first failure that misses its deadline."""
    order = jnp.arange(len(times))
    seen = jnp.minimum(jnp.argmax(jnp.append(times > deadlines, True)), m)
    latest = jnp.append(0, times)[seen]
    deadline = jnp.where(seen < m, deadlines[seen], 0)
    # Units that outlast a deadline get a row of their own, unless it fell before the last failure.
    rows = seen + ((deadline > latest) | (seen == 0))
    return (
        jnp.where(order < seen, times, jnp.maximum(latest, deadline)),
        jnp.where(order < rows, on_test, 0),
        (order < seen).astype(jnp.int32),
    )


def run_at_set_times(key: Array, law: Law, padded: Padded) -> LifeTest:
    """Each step ends at a failure or at the next set time, which the clock has no memory of."""
    plan: Timed = padded.plan  # type: ignore[assignment]
    times, last = plan.times, len(plan.times) - 1
    limits = law.cumulative(log(times)) * (1 if padded.size is None else padded.size)
    waits = -log(uniforms_at(key, jnp.arange(plan.m + len(times), dtype=jnp.int32)))

    def step(state: Tree, wait: Array) -> tuple[Tree, Tree]:
        clock, on_test, k = state
        clock += wait / on_test.clip(min=1)
        fails = (on_test > 0) & (clock <= limits[k])
        gone = jnp.where(fails, 0, withdrawn_at(plan, k, on_test))
        after = (
            jnp.where(fails, clock, limits[k]),
            on_test - fails - gone,
            k + (~fails & (k < last)),
        )
        return after, (jnp.where(fails, clock, 1), k, fails.astype(jnp.int32), gone)

    first = jnp.zeros((), waits.dtype), padded.n, jnp.int32(0)
    clocks, stages, failed, removed = scan(step, first, waits)[1]
    since = jnp.append(0, times[:-1])
    exact = _time_at(law, padded.size, stored(clocks)).clip(since[stages], times[stages])
    exact = jnp.where(failed > 0, exact, times[stages])
    data = _with_causes(key, law, unchecked(LifeTest, times=exact, removed=removed, failed=failed))
    if not isinstance(plan, Inspections):
        return data
    count = 1 if data.cause is None else len(data.cause.names)
    if data.cause is not None:  # the withdrawals join the last cause's row
        stages = count * stages + data.cause.codes % count
    failed, removed = (
        jax.ops.segment_sum(x, stages, count * len(times)) for x in (failed, removed)
    )
    codes = jnp.where(failed > 0, jnp.arange(len(failed), dtype=jnp.int32) % count, -1)
    times, since = (jnp.repeat(x, count) for x in (times, since))
    cause = jax.tree.map(lambda _: codes, data.cause)
    return unchecked(
        LifeTest, times=times, removed=removed, failed=failed, since=since, cause=cause
    )
