"""The one sampler, for every plan and family."""

import functools

import jax
import jax.numpy as jnp
from jax import Array

from jaxcens.core.checks import as_floats
from jaxcens.core.compiling import is_outermost, jit, stored
from jaxcens.core.loops import scan
from jaxcens.core.pytree import replaced, unchecked
from jaxcens.core.sizes import trimmed
from jaxcens.core.types import Tree
from jaxcens.data.labels import Labels
from jaxcens.data.lifetest import LifeTest, in_order, map_rows
from jaxcens.lifetimes.base import Lifetime, check_lifetime
from jaxcens.lifetimes.law import Law
from jaxcens.models.built import causes_of, require_situated, situated
from jaxcens.numerics.elementary import log
from jaxcens.plans.base import (
    Plan,
    check_plan,
    deadlines_of,
    defines,
    draws_of,
    rows_in,
    uniforms_needed,
)
from jaxcens.plans.causes import draw_causes
from jaxcens.plans.kinds.arms import Arms, stacked
from jaxcens.plans.kinds.joint import Joint, run_jointly
from jaxcens.plans.kinds.timed import Inspections, Timed
from jaxcens.plans.padding import Padded, PaddedArms, for_sampling
from jaxcens.plans.streams import arm_keys, is_counted, side_key, uniforms_at


def sample(key: Array, life: Lifetime, plan: Plan) -> LifeTest:
    """Simulate one test. It has ``plan.m`` rows unless the plan says otherwise, some maybe padding.

    The test has the plan's covariates, and the causes of a competing family.
    On the cumulative-hazard clock, with g units on test the next failure comes after Exp(1) / g.

    ``jax.grad`` holds the counts fixed, so it is biased wherever they are random or depend on the
    times. Differentiate ``expected_time`` and the other exact results instead.

    >>> import jaxcens as jc
    >>> data = jc.sample(jax.random.key(0), jc.Weibull(2.0, 1.0), jc.Progressive("2*3"))
    >>> data.removed.tolist()
    [2, 2, 2]
    """
    check_lifetime(life)
    check_plan(plan)
    padded = for_sampling(plan, key) if is_outermost() else Padded.exactly(plan)
    data = (simulate if is_in_order(padded) else _in_order)(key, as_floats(life), padded)
    return map_rows(functools.partial(trimmed, count=_rows_of(life, plan), axis=0), data)


def _rows_of(life: Lifetime, plan: Plan) -> int:
    """An inspection has a row for each cause."""
    causes = max(len(causes_of(type(life))), 1)
    arms = plan.plans if isinstance(plan, Arms) else [plan]
    return sum(rows_in(x) * (causes if isinstance(x, Inspections) else 1) for x in arms)


def is_in_order(padded: Padded) -> bool:
    """Whether ``simulate`` gives the rows by time, with any padding that it adds at the end."""
    return not isinstance(padded.plan, PaddedArms | Joint)


@jit(effort="full")
def _in_order(key: Array, life: Lifetime, padded: Padded) -> LifeTest:
    return in_order(simulate(key, life, padded))


@jit(effort="full")
def simulate(key: Array, life: Lifetime, padded: Padded) -> LifeTest:
    """``sample`` without the checks, and with a row for each stage of the padded plan."""
    if isinstance(padded.plan, PaddedArms):
        return _side_by_side(key, life, padded.plan)
    if isinstance(padded.plan, Joint):
        return run_jointly(key, life, padded.plan)
    require_situated(life)
    run = _at_set_times if isinstance(padded.plan, Timed) else _at_failures
    data = run(key, Law(life), padded)
    if padded.size is not None:
        data = replaced(data, removed=padded.size * (data.removed + data.failed) - data.failed)
    is_sound = Law(life).is_proper() & padded.is_valid
    return replaced(data, times=jnp.where(is_sound, data.times, jnp.nan))


def _side_by_side(key: Array, life: Lifetime, plan: PaddedArms) -> LifeTest:
    """One arm after another. Arms of one kind and size run as a batch, which is compiled once."""
    columns, keys, causes = (
        stacked(plan.settings),
        arm_keys(key, len(plan.arms)),
        causes_of(type(life)),
    )

    def run(key: Array, arm: Padded, setting: Tree) -> LifeTest:
        data = simulate(key, situated(life, setting), arm)
        if causes:  # the groups may list them in other orders
            places = jnp.array([*map(causes.index, data.cause.names), -1], jnp.int32)  # type: ignore[union-attr]
            data = replaced(data, cause=Labels(places[data.cause.codes], causes))  # type: ignore[union-attr]
        by_row = jax.tree.map(lambda x: jnp.broadcast_to(x, (len(data.times), *x.shape)), setting)
        return replaced(data, covariates=by_row)

    if (
        is_counted(key)
        and len(
            {(jax.tree.structure(arm), *map(jnp.shape, jax.tree.leaves(arm))) for arm in plan.arms}
        )
        == 1
    ):
        arms = jax.tree.map(lambda *x: jnp.stack(x), *plan.arms)
        tests = jax.vmap(run)(jnp.stack(keys), arms, columns)
        data = jax.tree.map(lambda x: x.reshape(x.shape[0] * x.shape[1], *x.shape[2:]), tests)
    else:
        each = [
            run(keys[i], arm, jax.tree.map(lambda x, i=i: x[i], columns))
            for i, arm in enumerate(plan.arms)
        ]
        if any(x.since is not None for x in each):
            each = [replaced(x, since=x.times) if x.since is None else x for x in each]
        data = jax.tree.map(lambda *x: jnp.concatenate(x), *each)
    common = {name: jax.tree.map(lambda x: x[0], columns[name]) for name in plan.common}
    return replaced(data, covariates=data.covariates | common or None)


def _with_causes(key: Array, law: Law, data: LifeTest) -> LifeTest:
    names = causes_of(type(law.life))
    return (
        replaced(data, cause=draw_causes(key, law.life, data.times, data.failed, names))
        if names
        else data
    )


def _time_at(law: Law, size: Array | None, clock: Array) -> Array:
    return jnp.exp(law.sampled_log_time(clock if size is None else clock / size))


def _at_failures(key: Array, law: Law, padded: Padded) -> LifeTest:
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
        wanted = plan.withdraw(i, time_at(clock), spare, draw)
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


def _at_set_times(key: Array, law: Law, padded: Padded) -> LifeTest:
    """Each step ends at a failure or at the next set time, which the clock has no memory of."""
    plan: Timed = padded.plan  # type: ignore[assignment]
    times, last = plan.times, len(plan.times) - 1
    limits = law.cumulative(log(times)) * (1 if padded.size is None else padded.size)
    waits = -log(uniforms_at(key, jnp.arange(plan.m + len(times), dtype=jnp.int32)))

    def step(state: Tree, wait: Array) -> tuple[Tree, Tree]:
        clock, on_test, k = state
        clock += wait / on_test.clip(min=1)
        fails = (on_test > 0) & (clock <= limits[k])
        gone = jnp.where(fails, 0, plan.withdraw_at(k, on_test))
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
