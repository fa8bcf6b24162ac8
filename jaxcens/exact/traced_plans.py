"""A user's plan in the form that the exact engine takes, or the reason why it has none.

Nothing is taken from the plan's parents or its declarations. Its rules are traced, and whatever
they compare the time with becomes a threshold, as does each deadline.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcens.core import fields
from jaxcens.core.checks import as_array, as_floats, is_traced, unless_traced
from jaxcens.core.compiling import eagerly_unless_traced, jit
from jaxcens.core.pytree import replaced, unchecked
from jaxcens.core.tracking import TrackedValue
from jaxcens.core.types import AnyArray, Scalar
from jaxcens.exact.comparisons import TimeTracker
from jaxcens.plans.base import (
    Plan,
    deadlines_of,
    defines,
    is_valid,
    removal_hooks,
    removal_of,
    stand_in_draw,
)

SIMULATE = "Estimate it with jaxcens.monte_carlo(key, life, plan, replications)."
_DRAWS = 4_000_000  # at most, to check a withdraw against the probabilities beside it


class _RuleTables(NamedTuple):
    """A plan's rules at one time. The tables are by failure and by spare units."""

    removals: TrackedValue | None  # None for a fixed scheme
    chances: TrackedValue | None  # None unless the plan's removals are given that way
    deadlines: TrackedValue


def _rules_at(plan: Plan, tracker: TimeTracker) -> _RuleTables:
    """Trace the rules for every state at once, and follow the time through them."""
    hooks = removal_hooks(plan) if plan.scheduled_removals() is None else ()
    stages, spare = (jnp.arange(x, dtype=jnp.int32) for x in (plan.m, plan.n - plan.m + 1))

    def tables(plan: Plan, time: Array, draw: Array) -> _RuleTables:
        def entries(i: Array, spare: Array) -> tuple[Array | None, Array | None]:
            removals = chances = None
            if "withdraw" in hooks:
                removals = jnp.clip(removal_of(plan, i, time, spare, draw), 0, spare).astype(int)
            if "removal_probabilities" in hooks:
                chances = jnp.asarray(plan.removal_probabilities(i, time, spare), float)
            return removals, chances

        found = jax.vmap(jax.vmap(entries, (None, 0)), (0, None))(stages, spare) if hooks else ()
        return _RuleTables(*(found or (None, None)), deadlines_of(plan))  # type: ignore[arg-type]

    draw = stand_in_draw(plan)
    program, shapes = jax.make_jaxpr(tables, return_shape=True)(plan, tracker.time.value, draw)
    inputs = [
        *map(TrackedValue, jax.tree.leaves(plan)),
        tracker.time,
        TrackedValue(draw, is_random=True),
    ]
    return jax.tree.unflatten(jax.tree.structure(shapes), tracker.run(program, inputs))


def _governing(plan: Plan, rules: _RuleTables) -> TrackedValue | None:
    """The table that the sampler obeys, if the engine can follow it."""
    name, (removals, chances, _) = type(plan).__name__, rules
    for node in filter(None, (removals, chances)):
        if node.lost_in or node.holds_time:
            raise ValueError(
                f"for exact results, the rules of {name} may use time only by comparing it with "
                f"values that do not depend on it, but it goes into {node.lost_in or 'a chance'}. "
                f"{SIMULATE}"
            )
    if removals is None or not removals.is_random:
        return removals or chances
    if chances is None:
        raise ValueError(
            f"the withdraw of {name} is random, and its class does not give removal_probabilities "
            f"beside it, so nothing exact can be computed for it. {SIMULATE}"
        )
    return chances


class _Thresholds(NamedTuple):
    """What a first run of the rules shows. The flags are shapes, so that they are never traced."""

    cuts: Array
    is_random: Array
    has_both: Array


@jit
def _thresholds(plan: Plan) -> _Thresholds:
    tracker = TimeTracker(jnp.zeros(()))
    rules = _rules_at(plan, tracker)
    table = _governing(plan, rules)
    tracker.ranked(rules.deadlines)
    is_random = table is not None and table is rules.chances
    if table and is_random and table.value.shape[2:] != (plan.n - plan.m + 1,):
        raise ValueError(
            f"{type(plan).__name__}.removal_probabilities must give n - m + 1 chances, for 0 to "
            f"{plan.n - plan.m} units"
        )
    cuts = jnp.concatenate([jnp.zeros(0), *(cut.ravel() for cut in tracker.cuts)])
    flags = is_random, is_random and rules.removals is not None
    return _Thresholds(cuts, *(jnp.zeros(int(flag)) for flag in flags))


class TracedPlan(Plan):
    """Its rules are those of ``plan``, but read their thresholds from ``cuts``.

    ``places`` says which cut stands for each value that the time is compared with. The two places
    past the end stand for inf and NaN.
    """

    plan: Plan
    cuts: AnyArray = fields.threshold()
    places: AnyArray

    def _at(self, time: Array) -> tuple[TrackedValue | None, Array]:
        ranks = jnp.append(self.cuts, jnp.array([jnp.inf, jnp.nan]))[self.places]
        tracker = TimeTracker(jnp.asarray(time, float), ranks)
        rules = _rules_at(self.plan, tracker)
        return _governing(self.plan, rules), jnp.asarray(tracker.ranked(rules.deadlines))

    def table(self, time: Array) -> Array:
        """The removals, or their chances, for every failure and count of spare units.

        Chances that do not add up are NaN.
        """
        table = self._at(time)[0].value  # type: ignore[union-attr]
        if not defines(self, "removal_probabilities"):
            return table
        counts = jnp.arange(table.shape[-1])
        total = jnp.where(counts <= counts[:, None], table, 0).sum(-1, keepdims=True)
        is_sound = (abs(total - 1) < 1e-4) & (abs(table.sum(-1, keepdims=True) - 1) < 1e-4)
        return table * jnp.where(jnp.all(is_sound & (table >= -1e-12)), 1, jnp.nan)

    def deadline(self, failures: Array) -> Scalar:
        return self._at(jnp.zeros(()))[1][failures]

    def withdraw(self, i: Array, time: Array, spare: Array, key: Array) -> Array:
        return self.table(time)[i, spare]

    def inner_plans(self) -> tuple[Plan, ...]:
        return (self.plan,)

    def scheduled_removals(self) -> AnyArray | None:
        return self.plan.scheduled_removals()

    def _is_valid(self, spare: Array) -> Array:
        return is_valid(self.plan, spare)


class RandomTracedPlan(TracedPlan):
    """A ``TracedPlan`` plan whose table holds the chances of each number of removals."""

    def removal_probabilities(self, i: Array, time: Array, spare: Array) -> Array:
        return self.table(time)[i, spare]


def traced_plan(plan: Plan) -> TracedPlan:
    """Trace a plan that acts at failures, and refuse it if the engine cannot follow its rules."""
    with eagerly_unless_traced(plan):
        plan = as_floats(plan)
        values, is_random, _ = _thresholds(plan)
        if is_traced(values):  # so nothing is known of which are equal
            places = jnp.where(jnp.isnan(values), len(values) + 1, jnp.arange(len(values)))
            cuts = jnp.where(jnp.isnan(values), jnp.inf, values)
        else:
            found = np.asarray(values)
            cuts = as_array(np.unique(found[found < np.inf]))
            places = as_array(np.searchsorted(np.append(cuts, np.inf), found), int)
    kind = RandomTracedPlan if len(is_random) else TracedPlan
    return unchecked(kind, n=plan.n, m=plan.m, plan=plan, cuts=cuts, places=places)


def reads_time(plan: Plan) -> bool:
    """Whether a plan's removals depend on the time in any way."""

    def varies(plan: Plan) -> Array:
        rules = _rules_at(plan, TimeTracker(jnp.zeros(())))
        return jnp.zeros(sum(node.varies for node in filter(None, rules)))

    return jax.eval_shape(varies, as_floats(plan)).size > 0


@jit(static="has_both")
def _faults(own: TracedPlan, has_both: bool) -> tuple[Array, Array]:
    """Whether the chances are unsound in any stretch of time, and whether draws belie them."""
    first, last = own.cuts.min(initial=1)[None], own.cuts.max(initial=0)[None]
    edges = jnp.concatenate([jnp.where(first > 0, 0, 2 * first - 2), own.cuts, 2 * last + 2])
    ranked, plan, width = (
        replaced(own, cuts=jnp.arange(len(own.cuts)) + 1.0),
        own.plan,
        own.n - own.m + 1,
    )
    states = jnp.arange(own.m * width, dtype=jnp.int32)
    count = max(_DRAWS // (len(states) * len(edges)), 1)

    def faults_in_stretch(k: Array) -> tuple[Array, Array]:
        chances, time = ranked.table(k + 0.5).reshape(-1, width), (edges[k] + edges[k + 1]) / 2
        if not has_both:
            return jnp.isnan(chances).any(), jnp.asarray(False)

        def seen(state: Array) -> Array:
            keys = jax.random.split(jax.random.fold_in(jax.random.key(0), state), count)
            i, spare = state // width, state % width
            draws = jax.vmap(lambda key: plan.withdraw(i, time, spare, key))(keys)
            return jnp.bincount(jnp.clip(draws, 0, spare).astype(int), length=width)

        # Counts are compared for each state, and for each number withdrawn over all the states.
        counts, means = jax.vmap(seen)(states), count * chances
        pairs = (counts, means), (counts.sum(0), means.sum(0))
        is_off = jnp.array([jnp.any(abs(x - y) > 7 * jnp.sqrt(y) + 15) for x, y in pairs]).any()
        return jnp.isnan(chances).any(), is_off & (edges[k + 1] > edges[k])

    return jax.tree.map(jnp.any, jax.lax.map(faults_in_stretch, jnp.arange(len(edges) - 1)))


@unless_traced
def check_chances(own: TracedPlan) -> None:
    """Require probabilities that add up, and that any random ``withdraw`` beside them obeys."""
    if not defines(own, "removal_probabilities"):
        return
    with jax.core.eval_context():
        unsound, is_belied = jax.device_get(_faults(own, bool(len(_thresholds(own.plan).has_both))))
    name = type(own.plan).__name__
    if unsound:
        raise ValueError(f"{name}.removal_probabilities must add up to 1 over 0..spare units")
    if is_belied:
        raise ValueError(
            f"the withdraw of {name} does not draw from its removal_probabilities. Define one of "
            f"them alone. {SIMULATE}"
        )
