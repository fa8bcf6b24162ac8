"""The one sampler, for every plan and family."""

import jax
import jax.numpy as jnp
from jax import Array

from jaxcens.core.checks import as_floats
from jaxcens.core.compiling import jit, scan
from jaxcens.core.pytree import unchecked
from jaxcens.data.lifetest import LifeTest
from jaxcens.lifetimes.base import Lifetime, check_lifetime
from jaxcens.lifetimes.law import Law
from jaxcens.numerics.elementary import log
from jaxcens.plans.base import (
    Plan,
    check_plan,
    deadlines_of,
    defines,
    draws_of,
    is_valid,
    uniforms_needed,
)


def sample(key: Array, life: Lifetime, plan: Plan) -> LifeTest:
    """Simulate one test. The result has ``plan.m`` rows, padded if the test stops early.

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
    return simulate(key, *as_floats((life, plan)))


def side_key(key: Array, index: int) -> Array:
    """A key for other needs of a test, from counters far past those that its sample uses."""
    return jax.random.fold_in(key, jnp.uint32(2**32 - 1 - index))


@jit
def simulate(key: Array, life: Lifetime, plan: Plan) -> LifeTest:
    """``sample`` without the checks."""
    m = plan.m
    tiny = jnp.finfo(jnp.result_type(float)).tiny
    uniforms = jax.random.uniform(key, (m + uniforms_needed(plan),), minval=tiny)
    waits, draws = -log(uniforms[:m]), draws_of(plan, side_key(key, 0), uniforms[m:])
    order = jnp.arange(m, dtype=jnp.int32)

    def time_at(clock: Array) -> Array:
        return jnp.exp(Law(life).sampled_log_time(clock))

    def fail(
        state: tuple[Array, Array], step: tuple[Array, Array, Array]
    ) -> tuple[tuple[Array, Array], tuple[Array, Array]]:
        (clock, spare), (i, wait, draw) = state, step
        on_test = spare + m - i
        clock += wait / on_test
        # The compiler drops this inversion for the many rules that ignore the time.
        wanted = plan.withdraw(i, time_at(clock), spare, draw)
        gone = jnp.minimum(jnp.clip(wanted, 0, 2**30).astype(jnp.int32), spare)
        return (clock, spare - gone), (clock, on_test)

    start = jnp.zeros((), waits.dtype), jnp.int32(plan.n - m)
    clocks, on_test = scan(fail, start, (order, waits, draws))[1]
    times = time_at(clocks)
    failed = jnp.ones(m, jnp.int32)
    if defines(plan, "deadline"):
        times, on_test, failed = _stop(times, on_test, deadlines_of(plan))
    removed = on_test - jnp.append(on_test[1:], jnp.int32(0)) - failed
    times = jnp.where(Law(life).is_proper() & is_valid(plan), times, jnp.nan)
    return unchecked(LifeTest, times=times, removed=removed, failed=failed)


def _stop(times: Array, on_test: Array, deadlines: Array) -> tuple[Array, Array, Array]:
    """Cut a full run short at the first failure that misses its deadline."""
    order = jnp.arange(len(times))
    seen = jnp.argmax(jnp.append(times > deadlines, True))
    latest = jnp.append(0, times)[seen]
    deadline = jnp.append(deadlines, 0)[seen]
    # Units that outlast a deadline get a row of their own, unless it fell before the last failure.
    rows = seen + ((deadline > latest) | (seen == 0))
    return (
        jnp.where(order < seen, times, jnp.maximum(latest, deadline)),
        jnp.where(order < rows, on_test, 0),
        (order < seen).astype(jnp.int32),
    )
