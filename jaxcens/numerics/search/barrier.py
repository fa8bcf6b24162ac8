"""The greatest value of one function where another is positive, by an interior-point method.

Every accepted point is inside the region, so a search that fails still proves a lower bound.

Reference: Nocedal and Wright (2006), Numerical Optimization, chapter 19.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxcens.core.loops import while_loop
from jaxcens.numerics.linalg import factorize
from jaxcens.numerics.logspace import epsilon
from jaxcens.numerics.rewrite import merged
from jaxcens.numerics.search.jets import Objective, derivatives
from jaxcens.numerics.search.ridges import holding

_MOST_STEPS = 300
_FIRST_WEIGHT = 0.1
Jet = tuple[Array, Array, Array]


class Summit(NamedTuple):
    """The highest value reached and where, and whether it is a maximum."""

    value: Array
    point: Array
    found: Array


class _Climb(NamedTuple):
    best: Array
    jets: tuple[Jet, Jet]  # of the height and of the slack, at the best point
    trial: Array
    multiplier: Array
    proposed: Array  # the multiplier, if the trial is accepted
    weight: Array  # of the barrier
    held: Array
    radius: Array
    steps: Array
    done: Array
    summit: Summit


def climb(height: Objective, slack: Objective, start: Array, held: Array, ceiling: Array) -> Summit:
    """Maximise ``height`` while ``slack`` stays above 0. Both should vary by about 1.

    The ``held`` coordinates stay put until the search has settled, which keeps it near ``start``.
    A height that reaches ``ceiling`` counts as infinite.
    """
    least_weight = epsilon() ** 0.24

    def step(state: _Climb) -> _Climb:
        jets = merged(lambda u: (derivatives(height, u), derivatives(slack, u)), state.trial)

        def merit(jets: tuple[Jet, Jet]) -> Array:
            return jets[0][0] + state.weight * jnp.log(jets[1][0])

        unbounded = (jets[1][0] > 0) & (jets[0][0] >= ceiling)
        sound = jnp.isfinite(merit(jets) + sum(x.sum() for x in jax.tree.leaves(jets)))
        accept = sound & ~(merit(jets) < merit(state.jets) - 100 * epsilon())
        best, jets, multiplier = jax.tree.map(
            lambda new, old: jnp.where(accept, new, old),
            (state.trial, jets, state.proposed),
            (state.best, state.jets, state.multiplier),
        )
        (value, rise, bend), (room, opening, curve) = jets
        multiplier = multiplier.clip(state.weight / room / 20, 20 * state.weight / room)
        system = multiplier * (jnp.outer(opening, opening) / room - curve) - bend
        factors = factorize(holding(system, state.held))
        upward, inward = (
            jnp.stack(factors.solve(jnp.where(state.held, 0, x))) for x in (rise, opening / room)
        )

        gain = (rise + state.weight * opening / room) @ (upward + state.weight * inward)
        is_centred, is_held = gain < 0.05 * state.weight, state.held.any()
        release = is_centred & is_held & (state.weight < 0.02)
        is_last = state.weight <= least_weight
        weight = jnp.where(is_centred & ~release & ~is_last, state.weight / 10, state.weight)
        found = is_last & ~is_held & (gain < 0.1 * least_weight**2)

        tried, direction = abs(state.trial - state.best).max(), upward + weight * inward
        radius = jnp.where(accept, jnp.maximum(state.radius, 2 * tried), 0.3 * tried)
        share = jnp.minimum(1, radius / abs(direction).max())
        full = (weight - multiplier * (opening @ direction)) / room
        stuck = ~accept & ((state.steps == 0) | (radius < 100 * epsilon()))
        # The step to a weight of 0 would add this much, and leave an error of the weight squared.
        # It is about the weight at most, but comes out more on a ridge, where the multiplier lags.
        rest = jnp.minimum(rise @ upward, 1.01 * weight)
        reached = jnp.where(unbounded, jnp.inf, value + jnp.where(found, rest, 0))
        return _Climb(
            best,
            jets,
            best + share * direction,
            multiplier,
            multiplier + share * (full - multiplier),
            weight,
            state.held & ~release,
            radius,
            state.steps + 1,
            found | unbounded | stuck | (state.steps >= _MOST_STEPS),
            Summit(reached, best, found | unbounded),
        )

    one, no = jnp.ones((), start.dtype), jnp.asarray(False)
    nowhere = jnp.zeros_like(start), jnp.zeros(start.shape * 2, start.dtype)
    jets = (-jnp.inf * one, *nowhere), (one, *nowhere)
    # From the top of a quadratic region, a multiplier of 0.6 leads straight to the first centre.
    settings = 0.6 * one, 0.6 * one, _FIRST_WEIGHT * one, held, one, jnp.int32(0), no
    first = _Climb(start, jets, start, *settings, Summit(-jnp.inf * one, start, no))
    return while_loop(lambda state: ~state.done, step, first).summit
