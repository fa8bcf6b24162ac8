"""A test that acts at failures, as a Markov chain on (failures seen, spare units).

Thresholds cut time into segments with one rule each. On the cumulative hazard, lifetimes are
exponential and have no memory. So each segment starts n fresh *ordinary* lifetimes, which are those
of an uncensored test, and steps through their failures as in ``weights``. Any expectation is then a
positive mixture of one-dimensional integrals.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcens.core.checks import as_floats
from jaxcens.core.compiling import jit
from jaxcens.core.fields import static
from jaxcens.core.loops import scan
from jaxcens.core.pytree import Pytree
from jaxcens.core.types import AnyArray, Tree
from jaxcens.exact.arms import each_arm
from jaxcens.exact.removal_tables import (
    ReadyPlan,
    exact_plan,
    for_solving,
    rank_thresholds,
    rule_at,
    spare_units,
)
from jaxcens.exact.segment import count_chances
from jaxcens.exact.set_times import SetTimeChain
from jaxcens.exact.timeline import Timeline
from jaxcens.exact.unobserved import first_seen_information, stopped_information
from jaxcens.exact.weights import seen_chance
from jaxcens.lifetimes.base import Lifetime, check_lifetime
from jaxcens.lifetimes.law import Law
from jaxcens.models.built import require_no_covariates
from jaxcens.plans.base import Plan, deadlines_of
from jaxcens.plans.padding import PaddedPlan


class FailureChain(Pytree):
    """A solved test. Axes: k segments, j ordinary failures into the segment, i failures seen."""

    timeline: Timeline
    ended: Array  # [k, i] whether a test with i failures is over
    occupancy: Array  # [k, j, i] the chance of having seen i
    flow: Array  # [k, j, i] the chance that the next ordinary failure is seen, after i others
    leaving: Array  # [k, j] the units expected to leave at that failure
    dismissed: Array  # [k] the units expected to leave as the segment starts
    n: Array
    # Only for a test that runs on past its planned failures, and so can run out of units:
    emptying: Array | None  # [k, j, i] the part of ``flow`` in which the last unit fails
    running: Array | None  # [k, i] the chance of having seen i, with units left, as k starts
    unobserved: int = static()

    @property
    @jit
    def seen(self) -> Array:
        """[k, j]: the chance that an ordinary failure is seen."""
        return self.flow.sum(-1)

    @property
    def exits(self) -> tuple[Array, Array]:
        """The units expected to leave at ordinary failures, and as each segment starts."""
        return self.leaving, self.dismissed

    @jit
    def event(self, past: AnyArray) -> tuple[Array, Array]:
        """The chances that an ordinary failure brings an event, and that a segment's start does.

        ``past[k, i]`` is whether a test with i failures has had it.
        """
        weights = jnp.sum(self.flow * (past[:, 1:] & ~past[:, :-1])[:, None], -1)
        return weights, jnp.append(0, jnp.sum(self.occupancy[1:, 0] * (past[1:] & ~past[:-1]), -1))

    @property
    def ending(self) -> tuple[Array, Array]:
        """The chances that the test ends at each ordinary failure, and as each segment starts."""
        weights, atoms = self.event(self.ended)
        if self.emptying is None or self.running is None:
            return weights, atoms
        weights += jnp.sum(self.emptying * ~self.ended[:, None, 1:], -1)
        return weights, jnp.sum(self.running * self._stopping, -1)

    @property
    def _stopping(self) -> Array:
        """[k, i]: whether a test with i failures stops as the segment starts."""
        return jnp.pad(self.ended[1:] & ~self.ended[:-1], ((1, 0), (0, 0)))

    def information(self, free: tuple[str, ...]) -> Array:
        """The expected information."""
        if not self.unobserved:
            return self.timeline.information(self.seen, free)
        return self._information_from_first_seen(free)

    @jit(static="free")
    def _information_from_first_seen(self, free: tuple[str, ...]) -> Array:
        timeline, r = self.timeline, self.unobserved
        stopped = (self.occupancy[:, 0] * self._stopping)[:, : r + 1]
        return (
            timeline.information(self.flow[..., r:].sum(-1), free)
            + first_seen_information(timeline, self.flow[..., r], r, self.n, free)
            + stopped_information(timeline, stopped, self.n, free)
        )

    def expected_log_likelihood(self, other: Lifetime) -> Array:
        """The mean log-likelihood of another lifetime, in tests of this one."""
        if self.unobserved:
            raise ValueError("the bias is not worked out for a plan with Unobserved failures")
        return self.timeline.expected_log_likelihood(self.seen, other)

    def counts_by(self, time: Array) -> Array:
        """The chances of 0, 1, ... failures seen by a time."""
        k, elapsed = self.timeline.locate(time)
        return count_chances(self.flow.shape[1], elapsed) @ self.occupancy[k]


def solve(life: Lifetime, plan: Plan) -> FailureChain | SetTimeChain:
    """Check a user's lifetime and plan, and solve the test."""
    return solve_padded(*checked_and_padded(life, plan))


def solve_padded(life: Lifetime, padded: PaddedPlan) -> FailureChain | SetTimeChain:
    """Solve a test from ``checked_and_padded``."""
    return (SetTimeChain.of if padded.plan.withdraws_at_set_times else solve_chain)(life, padded)


def by_failure(
    life: Lifetime, plan: Plan, verb: str, repeats: int = 1
) -> tuple[Lifetime, PaddedPlan]:
    """A user's lifetime and plan, checked and padded, for a verb that needs a ``FailureChain``."""
    arms = each_arm(life, plan)
    life, padded = checked_and_padded(*(arms[0] if len(arms) == 1 else (life, plan)), repeats)
    if padded.plan.withdraws_at_set_times:
        raise ValueError(
            f"{verb} does not cover {type(padded.plan).__name__}, which withdraws at set times: "
            "use failure_count_probabilities, or a study with statistics"
        )
    return life, padded


def checked_and_padded(life: Lifetime, plan: Plan, repeats: int = 1) -> tuple[Lifetime, PaddedPlan]:
    """A user's lifetime and plan, checked and ready for a compiled function."""
    check_lifetime(life)
    if isinstance(plan, ReadyPlan):
        return as_floats(life), PaddedPlan(plan.plan, *plan.sizes)
    plan = exact_plan(plan, repeats)
    require_no_covariates(life)
    return as_floats(life), for_solving(plan, repeats)


def solve_chain(
    life: Lifetime, padded: PaddedPlan, given: tuple[Array, Array] | None = None
) -> FailureChain:
    """Solve the test. With ``given`` = (time, count), keep only runs with that count by then."""
    has_cure_fraction = Law(life).has_cure_fraction  # such a test is over at time inf at the latest
    ends = np.full(int(has_cure_fraction), np.inf)
    extra = jnp.append(given[0], ends) if given else ends
    ranked, starts, cut = rank_thresholds(padded.plan, extra)
    timeline = Timeline.of(life, starts, padded.size, padded.masked)
    condition, endless = given and (cut[0], given[1]), starts if has_cure_fraction else None
    tables = _propagate(padded, ranked, timeline.lengths, condition, endless)
    return FailureChain(timeline, **tables, n=padded.n, unobserved=ranked.unobserved_failures)


@jit(effort="run_fast")
def _propagate(
    padded: PaddedPlan,
    ranked: Plan,
    lengths: Array,
    given: tuple[Array, Array] | None,
    starts: Array | None,
) -> dict[str, Tree]:
    """The fields of a chain. The lifetime enters only through the segments' lengths."""
    n, m, ranks = ranked.n, ranked.m, jnp.arange(len(lengths))
    to_come = padded.m - jnp.arange(m + 1.0)
    ended = (jnp.append(deadlines_of(ranked), 0) <= ranks[:, None]) | (to_come <= 0)
    ended |= starts is not None and (starts == jnp.inf)[:, None]
    runs_on, r, stages = ranked.run_on_failures, ranked.unobserved_failures, np.arange(m)[:, None]
    on_test = spare_units(padded) + to_come[:-1, None]
    if runs_on:
        on_test = spare_units(padded) + (padded.planned - stages).clip(0)
    # Unobserved failures count as on test until they are found, at the next or at a stop.
    found_late, missed = np.where(stages == r, r, -1 * (stages < r)), stages * (stages <= r)

    def segment(state: Array, part: tuple[Array, Array]) -> tuple[Array, dict[str, Tree]]:
        """Carry the chances of [failures seen, spare units] from one threshold to the next."""
        k, length = part
        if given:
            state = jnp.where((k != given[0]) | (jnp.arange(m + 1) == given[1])[:, None], state, 0)
        rule = rule_at(ranked, k + 0.5)
        active = jnp.where(ended[k, :-1, None], 0, on_test)
        leaving = jnp.where(ended[k, 1:, None], on_test, 1 + rule.withdrawn) + found_late
        # A test whose deadline is this segment's start loses all its units then, with no failure.
        stopping = ended[k, :-1] & ~ended[k - 1, :-1] & (k > 0)
        dismissed = jnp.sum(stopping[:, None] * state[:-1] * (on_test + missed))

        @jax.checkpoint
        def step(
            carry: tuple[Array, Array], x: tuple[Array, Array]
        ) -> tuple[tuple[Array, Array], tuple[Tree, ...]]:
            """One more of the n lives ends, which is seen only if that unit is still on test.

            ``mixed`` averages the states over how many lives end within the segment.
            """
            (state, mixed), (running, weight) = carry, x
            chance = seen_chance(active, running)
            flow = state[:-1] * chance
            stay = jnp.concatenate([state[:-1] * (1 - chance), state[-1:]])
            moved, emptying = rule.move(flow), None
            if runs_on:  # each failure past the planned ones takes a spare unit
                moved = jnp.where(stages < m - runs_on, moved, jnp.roll(moved, -1, 1))
                emptying = jnp.sum(flow * (on_test == 1), 1)
            following = stay + jnp.pad(moved, ((1, 0), (0, 0)))
            outputs = state.sum(1), (flow.sum(1), jnp.sum(flow * leaving), emptying)
            return (following, mixed + weight * state), outputs

        running = jnp.arange(n, -1, -1.0).clip(min=1)
        steps = running, count_chances(n, length)
        (_, mixed), (occupancy, flows) = scan(step, (state, 0 * state), steps)
        flow, left, emptying = jax.tree.map(lambda x: x[:-1], flows)
        alive = jnp.append(jnp.sum(state[:-1] * (on_test > 0), 1), 0) if runs_on else None
        tables = {"occupancy": occupancy, "flow": flow, "leaving": left, "dismissed": dismissed}
        return mixed, tables | {"emptying": emptying, "running": alive}

    # Every run starts with no failures and all its spare units. An invalid one has the chance NaN.
    certain = jnp.where(~jnp.isnan(lengths[0]) & padded.is_valid, 1.0, jnp.nan)
    column = jnp.minimum(padded.n - padded.planned, on_test.shape[1] - 1)
    first = jnp.zeros((m + 1, on_test.shape[1])).at[0, column].set(certain)
    tables = scan(segment, first, (ranks, lengths))[1]
    if given:  # runs that end before the time count only if they end on that many failures
        kept = (ranks >= given[0])[:, None, None] | (jnp.arange(m + 1) == given[1])
        after = kept[..., 1:]
        masks = {"occupancy": kept, "running": kept[:, 0], "flow": after, "emptying": after}
        for name, mask in masks.items():
            tables[name] = None if tables[name] is None else tables[name] * mask
    return tables | {"ended": ended}
