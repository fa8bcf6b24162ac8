"""How one simulated test changes, to first order, with the lifetime and the plan.

The same units fail and leave, and only the times move. They must not cross anything at which the
test would have gone another way: a threshold, a deadline, a step in the stress, an end of the
support, or the failure before. So time is *bent*. Each failure moves at a mean of the speeds of
those knots, weighted by their nearness. Far from them it drifts as the lifetime's quantiles do.

The moved test is then weighted by its likelihood, times the Jacobian of the bend. Whatever the
drift, the weighted mean of a statistic has an unbiased gradient. A drift that follows the quantiles
leaves the weights little to do, and so makes the least noise.

Each function here takes the lifetime and the plan as they are being differentiated. Every move and
every log weight has the value 0, and matters only for its derivative.
"""

import functools
import itertools
from collections.abc import Callable, Iterator
from typing import NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcens.core.loops import scan
from jaxcens.core.pytree import replaced, unchecked
from jaxcens.core.traced_functions import is_built_in
from jaxcens.core.types import Tree
from jaxcens.data.labels import Labels
from jaxcens.data.lifetest import LifeTest
from jaxcens.data.rows import Rows
from jaxcens.fitting.objectives.likelihood import row_log_likelihood, total_log_likelihood
from jaxcens.lifetimes.base import Lifetime
from jaxcens.lifetimes.hooks import IN_LOG_TIME
from jaxcens.lifetimes.law import Law
from jaxcens.models.built import at_covariates
from jaxcens.models.columns import causes_of
from jaxcens.models.levels import as_covariate
from jaxcens.models.recipe import Recipe
from jaxcens.numerics.elementary import log
from jaxcens.numerics.logspace import epsilon
from jaxcens.plans.base import (
    Plan,
    deadlines_of,
    defines,
    has_removal_chances,
    log_removal_chance,
    removal_of,
    stand_in_draw,
)
from jaxcens.plans.kinds.arms import stacked
from jaxcens.plans.kinds.timed import Timed
from jaxcens.plans.padding import PaddedArms, PaddedPlan
from jaxcens.simulated.crossings import Crossings, crossings_of

_LOG_CUMHAZES = np.array([-2.5, -0.5])  # of the two quantiles that the drift follows
_FEW_KNOTS = 4


@jax.custom_jvp
def _change(x: Array) -> Array:
    """0, with the derivative of x. Since x itself is not needed, it is never computed."""
    return jnp.zeros_like(x)


_change.defjvp(lambda x, dx: (jnp.zeros_like(*x), *dx))


class _Run(NamedTuple):
    """Units that are on test together. A *stage* ends at a failure or at a set time."""

    life: Lifetime
    laws: list[Law]  # of each group
    padded: PaddedPlan
    data: LifeTest

    @property
    def rules(self) -> Plan:
        return (self.padded.plan.inner_plans() or (self.padded.plan,))[0]

    @property
    def times(self) -> Array:
        """When each stage ended. A stage has a row for each group."""
        return self.data.times[:: len(self.laws)]

    def _by_stage(self, counts: Array) -> Array:
        return counts.reshape(-1, len(self.laws)).sum(1, dtype=jnp.int32)

    @property
    def fails(self) -> Array:
        """Whether each stage ended at a failure."""
        return self._by_stage(self.data.failed) > 0

    @property
    def states(self) -> tuple[Array, Array, Array]:
        """For each stage: the earlier failures, the spare units, and how many of those left."""
        leaving = self._by_stage(self.data.failed + self.data.removed)
        leaving = leaving if self.padded.size is None else leaving // self.padded.size
        i = jnp.arange(len(leaving), dtype=jnp.int32)
        spare = self.padded.n - jnp.cumsum(leaving) + leaving - (self.padded.m - i)
        return i, spare.clip(0).astype(jnp.int32), (leaving - 1).clip(0, spare.clip(0))

    @property
    def is_open(self) -> Array:
        """Whether each stage ended at a failure that the test went on from."""
        leaving = self._by_stage(self.data.failed + self.data.removed)
        return self.fails & (jnp.append(leaving[1:], 0) > 0)

    @property
    def limits(self) -> Array | None:
        """For each stage, the time at which it would have ended without a failure."""
        plan: Tree = self.rules
        if plan.withdraws_at_set_times:
            return plan.times[jnp.searchsorted(lax.stop_gradient(plan.times[:-1]), self.times)]
        return deadlines_of(plan) if defines(plan, "deadline") else None


def _runs(life: Lifetime, padded: PaddedPlan, data: LifeTest) -> Iterator[_Run]:
    """The arms of a test from ``simulate``, or else the whole of it."""
    plan = padded.plan
    if not isinstance(plan, PaddedArms):
        settings = [{k: as_covariate(k, x) for k, x in own.items()} for own in _groups(life, plan)]
        yield _Run(life, [Law(at_covariates(life, x)) for x in settings], padded, data)
        return
    ends, columns = _row_counts(life, plan).cumsum(), stacked(plan.settings)
    for i, (arm, rows) in enumerate(zip(plan.arms, itertools.pairwise([0, *ends]), strict=True)):
        own = at_covariates(life, jax.tree.map(lambda x, i=i: x[i], columns))
        since = data.since if arm.plan.is_inspected else None
        whole = replaced(data, covariates=None, since=since)
        yield _Run(own, [Law(own)], arm, jax.tree.map(lambda x, y=rows: x[slice(*y)], whole))


def _groups(life: Lifetime, plan: Plan) -> list[Tree]:
    return [{}] if plan.has_one_population else [x for _, x in plan.units_by_setting(type(life))]


def _row_counts(life: Lifetime, plan: PaddedArms) -> np.ndarray:
    causes = max(len(causes_of(type(life))), 1)
    return np.array([arm.rows * (causes if arm.plan.is_inspected else 1) for arm in plan.arms])


def arm_of_each_row(life: Lifetime, padded: PaddedPlan, rows: int) -> np.ndarray:
    """For a test from ``simulate``. A plan without arms has only arm 0."""
    counts = _row_counts(life, padded.plan) if isinstance(padded.plan, PaddedArms) else [rows]
    return np.repeat(np.arange(len(counts)), counts)


def has_failure_times(padded: PaddedPlan) -> bool:
    """Whether any time in its data is random. Under inspections alone, only the counts are."""
    arms = padded.plan.arms if isinstance(padded.plan, PaddedArms) else (padded,)
    return not all(arm.plan.is_inspected for arm in arms)


def _rule_crossings(plan: Plan, time: Array, i: Array, spare: Array) -> Crossings:
    """Those of the rule for withdrawals, at one failure."""
    if has_removal_chances(plan):
        return crossings_of(
            lambda t, x, _: x[0].removal_probabilities(x[1], t, x[2]), time, (plan, i, spare)
        )

    def count(t: Array, x: Tree, draw: Array) -> Array:
        return jnp.asarray(removal_of(x[0], x[1], t, x[2], draw)).astype(jnp.int32)

    return crossings_of(count, time, (plan, i, spare), stand_in_draw(plan))


def _is_piecewise(law: Law) -> bool:
    """Whether a user has written the family, or a part of it, with a choice among formulas."""
    if is_built_in(type(law.life)):
        return False
    if law.recipe:
        return any(map(_is_piecewise, cast(Recipe, law.recipe).laws(law.life)))

    def margins(t: Array, life: Lifetime) -> list[Array]:
        names = law.sources or [IN_LOG_TIME]
        return crossings_of(lambda t, x, _: [law.call(k, x, t) for k in names], t, life).margins

    return bool(jax.eval_shape(margins, jnp.ones(()), law.life))


def _life_margins(law: Law, time: Array) -> list[Array]:
    """Those of the support's ends, and of any breaks in the hazard, declared or not."""
    ends = [x for x in law.ends if not (isinstance(x, int | float) and x in (0, np.inf))]
    margins = [time - x for x in (*ends, *map(jnp.exp, law.breaks()))]
    if not _is_piecewise(law):
        return margins
    found = crossings_of(lambda t, life, _: Law(life, law.hooks).cumulative(log(t)), time, law.life)
    return margins + found.margins


def _plan_margins(run: _Run, times: Array) -> list[Array]:
    """Those of the deadlines or set times, and of the rule for withdrawals."""
    plan, limits = run.rules, run.limits
    found = [] if limits is None else [times - limits]
    if plan.withdraws_at_set_times:
        return found

    def at_failure(time: Array, i: Array, spare: Array) -> list[Array]:
        margins = _rule_crossings(plan, time, i, spare).margins
        if limits is not None:  # past the next deadline, a failure ends the test itself
            own, following = plan.deadline(i), plan.deadline(jnp.minimum(i + 1, plan.m - 1))
            margins.append(time - jnp.where(following == own, jnp.inf, following))
        return [jnp.where(i < run.padded.m - 1, x, jnp.inf) for x in margins]

    return found + jax.vmap(at_failure)(times, *run.states[:2])


def _margins(run: _Run, times: Array) -> list[Array]:
    """For a failure at these times, functions that are 0 at its knots, by stage on the last axis.

    A few stay apart, since XLA is slow to sum along a short axis.
    """
    found = [x for law in run.laws for x in jax.vmap(functools.partial(_life_margins, law))(times)]
    found += _plan_margins(run, times)
    if len(found) <= _FEW_KNOTS and all(x.ndim == 1 for x in found):
        return found
    return [jnp.concatenate([x.reshape(len(times), -1).T for x in found])]


def _pull(run: _Run, times: Array) -> tuple[Array, Array]:
    """The sum of the knots' nearness, and that of their speeds times their nearness.

    A knot's nearness is the time over its distance, and falls away faster once that is below 1.
    """

    def of_knots(moving: Array, margins: Array, slopes: Array) -> list[Array]:
        is_real = jnp.isfinite(margins) & jnp.isfinite(slopes) & (slopes != 0)
        unit = lax.stop_gradient(1 / jnp.where(is_real, abs(slopes), 1))  # so no square overflows
        slopes, sizes = jnp.where(is_real, slopes, 0) * unit, jnp.where(is_real, margins * unit, 1)
        inverses = 1 / jnp.where(abs(sizes) > epsilon(), sizes, epsilon())
        signs = slopes * inverses * lax.rsqrt(1 + (slopes * inverses) ** 2)
        moves = jnp.where(is_real, moving, 0) - jnp.where(is_real, margins, 0)
        both = slopes * inverses * signs, moves * (unit * signs * inverses)
        return [x if x.ndim == 1 else x.sum(0) for x in both]

    still = jax.jvp(functools.partial(_margins, _still(run)), (times,), (times,))
    nearness, pulls = zip(*map(of_knots, _margins(run, times), *still), strict=True)
    return sum(nearness), -times * sum(pulls)


def _still(run: _Run) -> _Run:
    laws = [Law(lax.stop_gradient(law.life), law.hooks) for law in run.laws]
    return run._replace(laws=laws, padded=lax.stop_gradient(run.padded))


def _drift(run: _Run, pace: Array) -> Callable[[Array], Array]:
    """The speed of each log time that is linear in it, and keeps up with two quantiles."""
    each = [
        law.log_time(law.reachable(0.0) + jnp.asarray(_LOG_CUMHAZES, float)) for law in run.laws
    ]
    x = jnp.mean(jnp.stack(each), 0)
    (first, last), (early, late) = lax.stop_gradient(x), pace * _change(x)
    slope = (late - early) * jnp.where(last > first, 1 / (last - first), 0)
    return lambda x: early + slope * (jnp.where(jnp.isfinite(x), x, first) - first)


def _speeds(run: _Run, log_times: Array, pace: Array) -> tuple[Array, Array]:
    """The speed of each stage's end, and that of the log of the bend's Jacobian."""
    fails, limits = run.fails, run.limits
    start = jnp.min(jnp.array([law.ends[0] for law in run.laws], float))
    typical = jnp.max(jnp.where(fails, run.times, 0))
    times = jnp.where(fails, run.times, jnp.where(typical > 0, typical, 1))
    ones, drift = jnp.ones_like(times), _drift(run, pace)
    paces, stretches = jax.jvp(drift, (log_times,), (ones,))
    if not jax.eval_shape(lambda t: _margins(run, t), times):
        is_finite = run.times < jnp.inf
        return jnp.where(is_finite, run.times, 0) * paces, jnp.where(
            fails, paces + stretches, 0
        ).sum()
    before = jnp.append(lax.stop_gradient(start), run.times[:-1])
    before = jnp.where(fails, before, times)
    drifted = before * drift(jnp.append(log(lax.stop_gradient(start)), log_times[:-1]))

    def line(factor: Array) -> tuple[Array, Array]:
        """With its time scaled, a failure's speed is a share of the one before, plus a rest."""
        t, gap = factor * times, (factor - before / times) / factor
        nearness, pull = _pull(run, t)
        share = 1 / (1 + gap * nearness)
        return share, share * (t * (paces + (factor - 1) * stretches) - drifted + gap * pull)

    (shares, rest), (share_slopes, rest_slopes) = jax.jvp(line, (ones,), (ones,))
    is_set = False if limits is None else (run.times == limits) & (limits < jnp.inf)
    shares = jnp.where(fails, lax.stop_gradient(shares), 1 - is_set)
    rest = jnp.where(fails, rest, 0 if limits is None else jnp.where(is_set, _change(limits), 0))

    def follow(earlier: Array, x: tuple[Array, Array]) -> tuple[Array, tuple[Array, Array]]:
        speed = x[0] * earlier + x[1]
        return speed, (earlier, speed)

    earlier, speeds = scan(follow, _change(start), (shares, rest))[1]
    slopes = (lax.stop_gradient(share_slopes) * earlier + rest_slopes) / times
    return speeds, jnp.sum(jnp.where(fails, slopes, 0))


def _inspected_run(run: _Run) -> tuple[LifeTest, Array]:
    """Its times are the plan's, so the log chances of its rows are the same in every test."""
    data, visits = run.data, cast(Timed, run.rules).times
    count, ones = len(data.times) // len(visits), jnp.ones(len(data.times), jnp.int32)
    times, since = (jnp.repeat(x, count) for x in (visits, jnp.append(0, visits[:-1])))
    codes = np.arange(len(times), dtype=np.int32) % count
    cause = None if data.cause is None else Labels(codes, data.cause.names)
    each = unchecked(LifeTest, times=times, removed=0 * ones, failed=ones, since=since, cause=cause)
    failing = row_log_likelihood(run.life, Rows.of(each))
    lasting = -run.laws[0].cumulative(log(times))
    failing, lasting = (_change(jnp.where(x > -jnp.inf, x, 0)) for x in (failing, lasting))
    log_weight = data.failed @ failing + data.removed @ lasting
    return replaced(data, times=times, since=since), log_weight


def _bent_run(run: _Run, pace: Array) -> tuple[LifeTest, Array]:
    if run.rules.is_inspected:
        return _inspected_run(run)
    rows, plan, groups = Rows.of(run.data), run.rules, len(run.laws)
    is_real = (run.times > 0) & (run.times < jnp.inf)
    speeds, log_weight = _speeds(run, log(run.times), pace)
    speeds = _change(speeds)
    data = replaced(run.data, times=run.data.times + jnp.repeat(speeds, groups))
    stretches = jnp.repeat(speeds / jnp.where(is_real, run.times, 1), groups)
    log_weight += total_log_likelihood(
        rows._replace(log_times=rows.log_times + stretches), run.life
    )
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
    tests, log_weights = zip(*(_bent_run(x, pace) for x in _runs(life, padded, data)), strict=True)
    times = jnp.concatenate([x.times for x in tests])
    since = jnp.concatenate([x.times if x.since is None else x.since for x in tests])
    moved = replaced(data, times=times, covariates=_covariates(life, padded, data))
    moved = moved if data.since is None else replaced(moved, since=since)
    return moved, cast(Array, sum(log_weights))


def unweighted(life: Lifetime, padded: PaddedPlan, data: LifeTest) -> tuple[Array, bool]:
    """Numbers that must not move, since no weight could make up for it; and whether times must not.

    They are whatever a random rule draws with, a chance of 0, and a knot at time 0. The last two
    would bring tests of a kind that is never drawn.
    """
    found, is_lost = [jnp.zeros(0)], False
    for run in _runs(life, padded, data):
        plan, times = run.rules, jnp.where(run.fails, run.times, 1)
        if plan.is_inspected:
            continue
        ends = jnp.array([law.ends[0] for law in run.laws], float)
        found += [jnp.where(x == 0, x, 0) for x in (ends, *_plan_margins(run, 0 * times))]
        if plan.withdraws_at_set_times:
            continue
        states = times, *run.states[:2]
        is_lost |= _rule_crossings(plan, *(x[0] for x in states)).is_lost
        hidden = jax.vmap(lambda *x, plan=plan: _rule_crossings(plan, *x).hidden)(*states)
        if has_removal_chances(plan):
            chances = jax.vmap(plan.removal_probabilities)(states[1], states[0], states[2])
            hidden.append(jnp.where(chances == 0, chances, 0))
        found += [jnp.where(run.is_open[:, None], x.reshape(len(times), -1), 0) for x in hidden]
    return jnp.concatenate([x.ravel() for x in found]), is_lost
