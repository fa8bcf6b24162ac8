"""How one simulated test changes, to first order, with the lifetime and the plan.

The same units fail and leave, and only the times move. They must not cross a knot, such as a
threshold, or the failure before. So time is *bent*. Each failure moves at a mean of the speeds of
those, weighted by their nearness. Far from them it drifts as the lifetime's quantiles do.

The moved test is then weighted by its likelihood, times the Jacobian of the bend. Whatever the
drift, the weighted mean of a statistic has an unbiased gradient. A drift that follows the quantiles
leaves the weights little to do, and so makes the least noise.

Each function here takes the lifetime and the plan as they are being differentiated. Every move and
every log weight has the value 0, and matters only for its derivative.
"""

from collections.abc import Callable
from typing import cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcens.core.loops import scan
from jaxcens.core.pytree import replaced
from jaxcens.core.types import Tree
from jaxcens.data.labels import Labels
from jaxcens.data.lifetest import LifeTest
from jaxcens.data.rows import Rows
from jaxcens.fitting.objectives.likelihood import row_log_likelihood, total_log_likelihood
from jaxcens.lifetimes.base import Lifetime
from jaxcens.numerics.time_axes import Axis
from jaxcens.plans.base import (
    has_removal_chances,
    log_removal_chance,
)
from jaxcens.plans.kinds.arms import stacked
from jaxcens.plans.kinds.timed import Timed
from jaxcens.plans.padding import PaddedArms, PaddedPlan
from jaxcens.simulated.knots import margins_of, pull_of
from jaxcens.simulated.runs import Run, arm_of_each_row, runs_of

_LOG_CUMHAZES = np.array([-2.5, -0.5])  # of the two quantiles that the drift follows


@jax.custom_jvp
def _change(x: Array) -> Array:
    """0, with the derivative of x. Since x itself is not needed, it is never computed."""
    return jnp.zeros_like(x)


_change.defjvp(lambda x, dx: (jnp.zeros_like(x[0]), dx[0]))


def _drift(run: Run, pace: Array) -> Callable[[Array], Array]:
    """The speed of each log time that is linear in it, and keeps up with two quantiles."""
    each = [
        law.log_time(law.reachable(0.0) + jnp.asarray(_LOG_CUMHAZES, float)) for law in run.laws
    ]
    x = jnp.mean(jnp.stack(each), 0)
    (first, last), (early, late) = lax.stop_gradient(x), pace * _change(x)
    slope = (late - early) * jnp.where(last > first, 1 / (last - first), 0)
    return lambda x: early + slope * (jnp.where(jnp.isfinite(x), x, first) - first)


def _per_x(axis: Axis, times: Array) -> Array:
    """How fast some times move with their x."""
    return jnp.ones_like(times) if axis.is_signed else times


def _speeds(run: Run, log_times: Array, pace: Array) -> tuple[Array, Array]:
    """The speed of each stage's end, and that of the log of the bend's Jacobian."""
    fails, limits, start, axis = run.fails, run.limits, run.start, run.axis
    typical = jnp.max(jnp.where(fails, run.times, axis.origin))
    times = jnp.where(fails, run.times, jnp.where(typical > axis.origin, typical, 1))
    ones, drift = jnp.ones_like(times), _drift(run, pace)
    paces, stretches = jax.jvp(drift, (log_times,), (ones,))
    if not jax.eval_shape(lambda t: margins_of(run, t), times):
        speeds = _per_x(axis, jnp.where(run.times < jnp.inf, run.times, 0)) * paces
        # log_pace is linear in x, so this is the rate at which it changes.
        return speeds, jnp.sum(jnp.where(fails, axis.log_pace(paces) + stretches, 0))
    before = jnp.append(lax.stop_gradient(start), run.times[:-1])
    before = jnp.where(fails, before, times)
    drifted = drift(jnp.append(axis.x(lax.stop_gradient(start)), log_times[:-1]))
    drifted = jnp.where(before > axis.origin, _per_x(axis, before) * drifted, 0)
    units, is_free = run.units_at(times), before == -jnp.inf
    strides = units / _per_x(axis, times)  # of x, in one unit

    def line(factor: Array) -> tuple[Array, Array]:
        """Moved on by factor - 1 units, a failure's speed is a share of the last, plus a rest."""
        t = times + (factor - 1) * units
        gap = jnp.where(is_free, 1, (t - jnp.where(is_free, 0, before)) / run.units_at(t))
        nearness, pull = pull_of(run, t)
        share, own = 1 / (1 + gap * nearness), paces + (factor - 1) * strides * stretches
        return share, share * (_per_x(axis, t) * own - drifted + gap * pull)

    (shares, rest), (share_slopes, rest_slopes) = jax.jvp(line, (ones,), (ones,))
    is_set = False if limits is None else (run.times == limits) & (limits < jnp.inf)
    shares = jnp.where(fails, lax.stop_gradient(shares), 1 - is_set)
    rest = jnp.where(fails, rest, 0 if limits is None else jnp.where(is_set, _change(limits), 0))

    def follow(earlier: Array, x: tuple[Array, Array]) -> tuple[Array, tuple[Array, Array]]:
        speed = x[0] * earlier + x[1]
        return speed, (earlier, speed)

    earlier, speeds = scan(follow, _change(start), (shares, rest))[1]
    slopes = (lax.stop_gradient(share_slopes) * earlier + rest_slopes) / units
    return speeds, jnp.sum(jnp.where(fails, slopes, 0))


def _log_binomial(chance: Array, hits: Array, misses: Array) -> Array:
    """The log chance of so many hits and misses, up to a constant."""
    inside = jnp.where((chance > 0) & (chance < 1), chance, 0.5)
    return hits * jnp.log(inside) + misses * jnp.log1p(-inside)


def _masking(run: Run) -> Array | float:
    """The log chance that just these causes were lost."""
    if run.padded.masked is None or run.data.cause is None:
        return 0.0
    seen = run.data.failed if run.is_missed is None else run.data.failed * ~run.is_missed
    lost = jnp.sum(seen * (run.data.cause.codes < 0))
    return _log_binomial(run.padded.masked, lost, seen.sum() - lost)


def _inspected_run(run: Run) -> tuple[LifeTest, Array]:
    """Its times are the plan's, so the log chances of its rows are the same in every test."""
    data, plan = run.data, cast(Timed, run.rules)
    visits = plan.times
    count, ones = len(data.times) // len(visits), jnp.ones(len(data.times), jnp.int32)
    times, since = (
        jnp.repeat(x, count) for x in (visits, jnp.append(run.axis.origin, visits[:-1]))
    )
    codes = np.arange(len(times), dtype=np.int32) % count
    names = data.cause.names if data.cause else ()
    cause = Labels(np.where(codes < len(names), codes, -1), names) if names else None
    each = replaced(data, times=times, removed=0 * ones, failed=ones, since=since, cause=cause)
    failing = row_log_likelihood(run.life, Rows.of(each))
    lasting = -run.laws[0].cumulative(run.axis.x(times))
    failing, lasting = (_change(jnp.where(x > -jnp.inf, x, 0)) for x in (failing, lasting))
    log_weight = data.failed @ failing + data.removed @ lasting
    if (chances := plan.leaving_chances()) is not None:
        gone, leaving = (
            x.reshape(-1, count).sum(1) for x in (data.removed, data.failed + data.removed)
        )
        kept = leaving.sum() - jnp.cumsum(leaving)
        log_weight += _log_binomial(chances[:-1], gone[:-1], kept[:-1]).sum()
    return replaced(data, times=times, since=since), log_weight


def _bent_run(run: Run, pace: Array) -> tuple[LifeTest, Array]:
    if run.rules.is_inspected:
        return _inspected_run(run)
    rows, plan, groups = Rows.of(run.data), run.rules, len(run.laws)
    speeds, log_weight = _speeds(run, run.axis.x(run.times), pace)
    speeds, ends = _change(speeds), run.data.times[::groups]
    if (is_missed := run.is_missed) is not None:  # those are censored at the first that is seen
        speeds = jnp.where(is_missed, speeds[is_missed.argmin()], speeds)
    data = replaced(run.data, times=run.data.times + jnp.repeat(speeds, groups))
    if is_missed is not None and run.data.since is not None:
        data = replaced(data, since=jnp.where(is_missed, run.data.since, data.times))
    paces = _per_x(run.axis, jnp.where((ends > 0) & (ends < jnp.inf), ends, 1))
    stretches = jnp.repeat(speeds / paces, groups)
    rows = rows._replace(log_times=rows.log_times + stretches)
    log_weight += total_log_likelihood(rows, run.life)
    if not plan.withdraws_at_set_times and has_removal_chances(plan):
        (i, spare, gone), times = run.states, jnp.where(run.fails, run.times + speeds, 1)
        logs = jax.vmap(lambda *x: log_removal_chance(plan, *x))(i, times, spare, gone)
        log_weight += jnp.sum(jnp.where(run.is_open, logs, 0))
    return data, log_weight


def _covariates(life: Lifetime, padded: PaddedPlan, data: LifeTest) -> Tree:
    """The columns that ``simulate`` gave, as functions of the plan."""
    plan = padded.plan
    if not (isinstance(plan, PaddedArms) and data.covariates):
        return data.covariates
    arms = arm_of_each_row(life, padded, len(data.times))
    return {
        name: jax.tree.map(lambda x, i=0 if name in plan.common else arms: x[i], column)
        for name, column in stacked(plan.settings).items()
    }


def bent(life: Lifetime, padded: PaddedPlan, data: LifeTest, pace: Array) -> tuple[LifeTest, Array]:
    """A test from ``simulate`` as a function of its lifetime and plan, and its log weight.

    The drift is multiplied by ``pace``. With 0, no time moves unless a knot does.
    """
    runs = list(runs_of(life, padded, data))
    tests, log_weights = zip(*(_bent_run(x, pace) for x in runs), strict=True)
    times = jnp.concatenate([x.times for x in tests])
    since = jnp.concatenate([x.times if x.since is None else x.since for x in tests])
    moved = replaced(data, times=times, covariates=_covariates(life, padded, data))
    moved = moved if data.since is None else replaced(moved, since=since)
    return moved, cast(Array, sum(log_weights) + sum(map(_masking, runs)))
