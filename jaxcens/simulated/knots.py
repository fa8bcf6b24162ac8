"""The times that a failure must not be moved across, and how they pull on it.

A *knot* is a time at which the test would have gone another way, or its likelihood would jump: a
threshold, a deadline, a step in the stress, an end of the support, or a break in the hazard.
"""

import functools
from typing import cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcens.core.jaxprs import inputs_read
from jaxcens.core.traced_functions import is_built_in
from jaxcens.core.types import Tree
from jaxcens.data.lifetest import LifeTest
from jaxcens.lifetimes.base import Lifetime
from jaxcens.lifetimes.hooks import IN_LOG_TIME
from jaxcens.lifetimes.law import Law
from jaxcens.models.recipe import Recipe
from jaxcens.numerics.logspace import epsilon
from jaxcens.plans.base import (
    Plan,
    has_removal_chances,
    removal_of,
    stand_in_draw,
)
from jaxcens.plans.kinds.timed import Timed
from jaxcens.plans.padding import PaddedPlan
from jaxcens.simulated.crossings import Crossings, crossings_of
from jaxcens.simulated.runs import Run, runs_of

_FEW_KNOTS = 4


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
    axis = law.axis
    ends = [x for x in law.ends if not (isinstance(x, int | float) and x in (axis.origin, np.inf))]
    margins = [time - x for x in (*ends, *map(axis.time, law.breaks()))]
    if not _is_piecewise(law):
        return margins
    found = crossings_of(
        lambda t, life, _: Law(life, law.hooks).cumulative(axis.x(t)), time, law.life
    )
    return margins + found.margins


def _plan_margins(run: Run, times: Array) -> list[Array]:
    """Those of the deadlines or set times, and of the rule for withdrawals."""
    plan, limits = run.rules, run.limits
    found = [] if limits is None else [times - limits]
    if plan.withdraws_at_set_times:
        return found
    has_many_deadlines = inputs_read(jax.make_jaxpr(lambda i: plan.deadline(i))(0).jaxpr)[0]

    def at_failure(time: Array, i: Array, spare: Array) -> list[Array]:
        margins = _rule_crossings(plan, time, i, spare).margins
        if has_many_deadlines:  # past the next deadline, a failure ends the test itself
            own, following = plan.deadline(i), plan.deadline(jnp.minimum(i + 1, plan.m - 1))
            margins.append(time - jnp.where(following == own, jnp.inf, following))
        return [jnp.where(i < run.padded.m - 1, x, jnp.inf) for x in margins]

    return found + jax.vmap(at_failure)(times, *run.states[:2])


def margins_of(run: Run, times: Array) -> list[Array]:
    """For a failure at these times, functions that are 0 at its knots, by stage on the last axis.

    A few stay apart, since XLA is slow to sum along a short axis.
    """
    found = [x for law in run.laws for x in jax.vmap(functools.partial(_life_margins, law))(times)]
    found += _plan_margins(run, times)
    if len(found) <= _FEW_KNOTS and all(x.ndim == 1 for x in found):
        return found
    return [jnp.concatenate([x.reshape(len(times), -1).T for x in found])]


def pull_of(run: Run, times: Array) -> tuple[Array, Array]:
    """The sum of the knots' nearness, and that of their speeds times their nearness.

    A knot's nearness is the run's unit over its distance, and falls faster once that is below 1.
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

    units = run.units_at(times)
    still = jax.jvp(functools.partial(margins_of, _still(run)), (times,), (units,))
    nearness, pulls = zip(*map(of_knots, margins_of(run, times), *still), strict=True)
    return functools.reduce(jnp.add, nearness), -units * functools.reduce(jnp.add, pulls)


def _still(run: Run) -> Run:
    laws = [Law(lax.stop_gradient(law.life), law.hooks) for law in run.laws]
    return run._replace(laws=laws, padded=lax.stop_gradient(run.padded))


def unweighted(life: Lifetime, padded: PaddedPlan, data: LifeTest) -> tuple[Array, bool]:
    """Numbers that must not move, since no weight could make up for it; and whether times must not.

    They are whatever a random rule draws with, a chance of 0, and a knot at time 0. The last two
    would bring tests of a kind that is never drawn.
    """
    found, is_lost = [jnp.zeros(0)], False
    for run in runs_of(life, padded, data):
        plan, times = run.rules, jnp.where(run.fails, run.times, 1)
        leaving = cast(Timed, plan).leaving_chances() if plan.withdraws_at_set_times else None
        for chance in jax.tree.leaves([run.padded.masked, leaving]):
            found.append(jnp.where((chance == 0) | (chance == 1), chance, 0))
        if plan.is_inspected:
            continue
        if not run.axis.is_signed:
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
