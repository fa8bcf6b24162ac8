"""The greatest value of one function where another is positive, by an interior-point method.

Every accepted point is inside the region, so a search that fails still proves a lower bound.

Reference: Nocedal and Wright (2006), Numerical Optimization, chapter 19.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxcens.core.loops import while_loop
from jaxcens.core.types import Scalar
from jaxcens.numerics.linalg import factorize
from jaxcens.numerics.logspace import epsilon, log_largest
from jaxcens.numerics.search.derivatives import TaylorExpansion
from jaxcens.numerics.search.profiles import holding

MOST_STEPS = 300
FIRST_WEIGHT = 0.1


class ConstrainedMaximum(NamedTuple):
    """The highest value reached and where, and whether it is a maximum."""

    value: Array
    point: Array
    found: Array
    notes: Array  # the terrain's, at that point
    milestones: Array  # [2, 3]: the distance from 0 and the notes, as that distance last doubled


class BarrierTerms(NamedTuple):
    """At one point: what is climbed, what must stay above 0, and two numbers to report back."""

    height: TaylorExpansion
    slack: TaylorExpansion
    notes: Array

    def merit(self, weight: Array) -> Array:
        """The height, less a barrier that grows without end at the region's edge."""
        return self.height.value + weight * jnp.log(self.slack.value)


class _BarrierState(NamedTuple):
    best: Array
    terrain: BarrierTerms  # at the best point
    trial: Array
    multiplier: Array
    proposed: Array  # the multiplier, if the trial is accepted
    weight: Array  # of the barrier
    held: Array
    radius: Array
    steps: Array
    done: Array
    summit: ConstrainedMaximum


def maximize_inside(
    terrain_at: Callable[[Array], BarrierTerms],
    start: Array,
    held: Array,
    ceiling: Array,
    first_weight: Scalar = FIRST_WEIGHT,
    most_steps: Scalar = MOST_STEPS,
) -> ConstrainedMaximum:
    """Maximise the height while the slack stays above 0. Both should vary by about 1.

    The ``held`` coordinates stay put until the search has settled, which keeps it near ``start``.
    A height that reaches ``ceiling`` counts as infinite.
    """
    least_weight = epsilon() ** 0.24

    def step(state: _BarrierState) -> _BarrierState:
        new = terrain_at(state.trial)
        merit = new.merit(state.weight)
        unbounded = (new.slack.value > 0) & (new.height.value >= ceiling)
        sound = jnp.isfinite(merit + sum(x.sum() for x in jax.tree.leaves(new[:2])))
        distance = abs(state.trial).max()
        sound &= distance < 0.99 * log_largest()  # past which a parameter overflows
        accept = sound & ~(merit < state.terrain.merit(state.weight) - 100 * epsilon())
        best, terrain, multiplier = jax.tree.map(
            lambda *x: jnp.where(accept, *x),
            (state.trial, new, state.proposed),
            (state.best, state.terrain, state.multiplier),
        )

        # The primal-dual Newton step, in two parts: up the height, and away from the edge.
        (value, rise, bend), (room, opening, curve), notes = terrain
        multiplier = multiplier.clip(state.weight / room / 20, 20 * state.weight / room)
        system = multiplier * (jnp.outer(opening, opening) / room - curve) - bend
        factors = factorize(holding(system, state.held))
        upward, inward = (
            jnp.stack(factors.solve(jnp.where(state.held, 0, x))) for x in (rise, opening / room)
        )

        # Once the point is the best for this weight, the barrier is lowered.
        gain = (rise + state.weight * opening / room) @ (upward + state.weight * inward)
        is_centred, is_held = gain < 0.05 * state.weight, state.held.any()
        release = is_centred & is_held & (state.weight < 0.02)
        is_last = state.weight <= least_weight
        weight = jnp.where(is_centred & ~release & ~is_last, state.weight / 10, state.weight)
        found = (value > -jnp.inf) & is_last & ~is_held & (gain < 0.1 * least_weight**2)
        escaped = accept & (distance > 0.96 * log_largest())
        found &= ~escaped

        # The trust radius grows past an accepted step, and shrinks inside a rejected one.
        tried, direction = abs(state.trial - state.best).max(), upward + weight * inward
        radius = jnp.where(accept, jnp.maximum(state.radius, 2 * tried), 0.3 * tried)
        share = jnp.minimum(1, radius / abs(direction).max())
        full = (weight - multiplier * (opening @ direction)) / room
        stuck = ~accept & ((state.steps == 0) | (radius < 100 * epsilon()))
        # The step to a weight of 0 would add this much, and leave an error of the weight squared.
        # It is about the weight at most, but comes out more on a ridge, where the multiplier lags.
        rest = jnp.minimum(rise @ upward, 1.01 * weight)
        reached = jnp.where(unbounded, jnp.inf, value + jnp.where(found, rest, 0))
        milestones = state.summit.milestones
        passed = jnp.stack([milestones[1], jnp.append(distance, notes)])
        milestones = jnp.where(accept & (distance > 2 * milestones[1, 0]), passed, milestones)
        return _BarrierState(
            best,
            terrain,
            best + share * direction,
            multiplier,
            multiplier + share * (full - multiplier),
            weight,
            state.held & ~release,
            radius,
            state.steps + 1,
            found | unbounded | stuck | escaped | (state.steps >= most_steps),
            ConstrainedMaximum(
                reached,
                jnp.where(unbounded, state.trial, best),
                found | unbounded,
                jnp.where(unbounded, new.notes, notes),
                milestones,
            ),
        )

    one, no = jnp.ones((), start.dtype), jnp.asarray(False)
    nowhere = jnp.zeros_like(start), jnp.zeros(start.shape * 2, start.dtype)
    blank = jnp.full(2, jnp.nan, start.dtype)
    unseen = BarrierTerms(
        TaylorExpansion(-jnp.inf * one, *nowhere), TaylorExpansion(one, *nowhere), blank
    )
    # From the top of a quadratic region, a multiplier of 0.6 leads straight to the first centre.
    settings = 0.6 * one, 0.6 * one, first_weight * one, held, one, jnp.int32(0), no
    first = _BarrierState(
        start,
        unseen,
        start,
        *settings,
        ConstrainedMaximum(-jnp.inf * one, start, no, blank, jnp.zeros((2, 3), start.dtype)),
    )
    return while_loop(lambda state: ~state.done, step, first).summit
