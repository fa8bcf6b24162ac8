"""The greatest height in a region, confirmed by a search that comes to it from outside.

A climb stays inside the region, and so sees only the arm of it that it starts in. Each summit is
therefore challenged: from many other starts, the slack is maximised among points that are at least
as high. If any of those is inside the region, the summit was not the highest, and the climb goes
on from there.

Climbs, challenges and ascents are all legs of one loop, so the costly derivatives compile once.
"""

import enum
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxcens.core.loops import while_loop
from jaxcens.numerics.search.barrier import (
    FIRST_WEIGHT,
    MOST_STEPS,
    BarrierTerms,
    ConstrainedMaximum,
    maximize_inside,
)
from jaxcens.numerics.search.derivatives import TaylorExpansion

_STIFFNESS = 500.0  # of the penalty on a challenge that is lower than the summit
_MARGIN = 2e-4  # the height by which a challenge must win
_CHALLENGE_STEPS = 100
_MOST_RECORDS = 8
_MOST_PEAKS = 8
_SPIKE = 4.0  # a slack that no proper peak comes near
_FAR = 30.0  # in log parameters


class InnerStarts(NamedTuple):
    """Points of the region to climb from, down the first axis."""

    points: Array
    held: Array  # the coordinates that each keeps fixed at first
    wanted: Array
    diverges: Array  # whether it ends a ridge along which the height seemed to grow without end


class Extreme(NamedTuple):
    """What the climbs came to. Each height is -inf if there was no such climb."""

    found: Array  # the highest summit, or inf if a climb reached the ceiling
    reached: Array  # the highest point of a climb that did not finish; inf if nothing is sure
    diverged: Array  # the same, among climbs whose height seems to grow without end
    summit: Array  # the point that has ``found``
    lost_at: Array  # and the one that has ``reached``

    @classmethod
    def unknown(cls, point: Array) -> "Extreme":
        """Before any climb."""
        none = jnp.full((), -jnp.inf, point.dtype)
        return cls(none, none, none, point, point)

    @property
    def highest(self) -> Array:
        """The greatest height that is known to be in the region."""
        return jnp.maximum(self.found, self.reached)

    def after(self, end: ConstrainedMaximum, diverges: Array | bool = False) -> "Extreme":
        """The record with one more climb in it."""
        found, reached = (jnp.where(x, end.value, -jnp.inf) for x in (end.found, ~end.found))
        return Extreme(
            jnp.fmax(self.found, found),
            jnp.fmax(self.reached, reached),
            jnp.fmax(self.diverged, jnp.where(diverges, reached, -jnp.inf)),
            jnp.where(found > self.found, end.point, self.summit),
            jnp.where(reached > self.reached, end.point, self.lost_at),
        )


class PeakKind(NamedTuple):
    """What stands between a peak and being proper."""

    is_sound: Array
    is_ordered: Array  # and so is no copy of another
    is_spike: Array  # it is unsound, and may lead on to where the slack has no bound


class PeakRules(NamedTuple):
    """For a region with pieces that do not count, such as the spikes of an unbounded likelihood.

    A point counts if the slack, ascended from there, leads to a proper peak or to one that a climb
    has shown to be joined to those. If a spike is joined to them, the region ``is_tangled``.
    """

    judge: Callable[[Array], PeakKind]
    joined: Array  # points that are known to count, to look for peaks from; some may be NaN
    is_tangled: Array
    can_outlast_spikes: bool  # whether some heights are still bounded in a tangled region


class _Leg(enum.IntEnum):
    NONE = 0
    CLIMB = 1
    CHALLENGE = 2
    VET_CHALLENGE = 3  # ascend the slack from a winning challenge, to see which piece it is in
    VET_SUMMIT = 4  # and from a summit, to see which peak it is joined to


class _Progress(NamedTuple):
    extreme: Extreme
    to_climb: Array  # by seed
    to_try: Array  # by start of a challenge
    next_leg: Array  # one that follows from the last, and goes before those two lists
    next_start: Array
    next_weight: Array
    records: Array  # how many times a summit has been beaten
    is_tested: Array  # whether any challenge to this summit could be run
    is_tangled: Array
    joined: Array  # the peaks that summits lead to, each as its slack and whether it is in order


def _where(condition: Array, chosen: TaylorExpansion, other: TaylorExpansion) -> TaylorExpansion:
    return jax.tree.map(lambda *x: jnp.where(condition, *x), chosen, other)


def _terrain_of(
    leg: Array, goal: Array, height: TaylorExpansion, slack: TaylorExpansion
) -> BarrierTerms:
    """What a leg climbs. Every leg but a true climb is free to leave the region."""
    flat = jax.tree.map(jnp.zeros_like, slack)
    is_challenge = leg == _Leg.CHALLENGE
    penalty = height.through(lambda h: _STIFFNESS / 2 * (goal - h) ** 2)
    penalty = _where(is_challenge & ~(height.value >= goal), penalty, flat)
    # Far outside, the slack falls exponentially, and Newton's method would crawl.
    merit = jax.tree.map(jnp.subtract, slack.through(lambda s: 4 * jnp.arcsinh(s / 4)), penalty)
    has_won = is_challenge & (slack.value > 0) & (height.value > goal + _MARGIN)
    merit = merit._replace(value=jnp.where(has_won, jnp.inf, merit.value))
    return BarrierTerms(
        _where(leg == _Leg.CLIMB, height, merit),
        _where(leg == _Leg.CLIMB, slack, flat._replace(value=flat.value + 1)),
        jnp.stack([height.value, slack.value]),
    )


def _wins(end: ConstrainedMaximum, goal: Array) -> Array:
    """Whether a challenge ended on an arm of the region that passes the goal.

    The penalty lets it stop a little short. The pull of the penalty is then the slope of the
    slack, which tells how much further the slack would last.
    """
    height, slack = end.notes
    short = jnp.maximum(goal - height, 0)
    return (slack > 0) & (slack > _STIFFNESS * short * (short + _MARGIN))


def _runs_away(end: ConstrainedMaximum, value_at: Callable[[Array], Array]) -> Array:
    """Whether a climb that has gone very far was still gaining, with its slack holding up.

    A value with a limit nears it as 1 / distance, and so gains next to nothing as that doubles.
    """
    (then, old_height, old_slack), (height, slack) = end.milestones[0], end.notes
    now = abs(end.point).max()
    gain = (value_at(height) - value_at(old_height)) / jnp.log(now / then)
    return (then > _FAR) & (now > 10 * _FAR) & (gain > 0.6) & (slack > 0.6 * old_slack)


def _vetted(
    state: _Progress, leg: Array, end: ConstrainedMaximum, peak_rules: PeakRules
) -> tuple[_Progress, Array]:
    """The progress after an ascent to a peak, and whether that piece of the region counts."""
    is_sound, is_ordered, is_spike = peak_rules.judge(end.point)
    peak = jnp.stack([end.notes[1], is_ordered])
    is_known = jnp.any(abs(state.joined - peak).max(1) < 1e-3)
    is_joined = (leg == _Leg.VET_SUMMIT) & ~is_known
    state = state._replace(
        is_tangled=state.is_tangled | (is_joined & (is_spike | (peak[0] > _SPIKE))),
        joined=jnp.where(is_joined, jnp.roll(state.joined, 1, 0).at[0].set(peak), state.joined),
    )
    return state, (peak[0] <= _SPIKE) & (is_known | (end.found & is_sound & is_ordered))


def confirmed_extreme(
    expansions: Callable[[Array, Array], tuple[TaylorExpansion, TaylorExpansion]],
    seeds: InnerStarts,
    starts: Array,
    ceiling: Array,
    value_at: Callable[[Array], Array],
    peak_rules: PeakRules | None = None,
) -> Extreme:
    """Climb from the ``seeds``, then challenge the result from the ``starts`` until it stands.

    ``expansions`` gives the height and the slack at a point, as for ``maximize_inside``. Its second
    argument says whether the point may serve as a witness, and so must be computed soundly. A start
    may be NaN. ``value_at`` turns a height into the value that it stands for, such as a logarithm.
    """
    is_usable = ~jnp.isnan(starts).any(1) & seeds.wanted.any()
    climbs = len(seeds.points)
    if peak_rules is not None:  # its points join the seeds, to be ascended and not climbed
        is_given = ~jnp.isnan(peak_rules.joined).any(1) & seeds.wanted.any()
        more = InnerStarts(
            peak_rules.joined,
            jnp.zeros(peak_rules.joined.shape, bool),
            is_given,
            jnp.zeros_like(is_given),
        )
        seeds = jax.tree.map(lambda *x: jnp.concatenate(x), seeds, more)

    def step(state: _Progress) -> _Progress:
        # Choose a leg: the one that is due, or else a seed's, or else a challenge.
        is_due = state.next_leg != _Leg.NONE
        is_seed = ~is_due & state.to_climb.any()
        is_challenge = ~is_due & ~is_seed
        i, j, goal = state.to_climb.argmax(), state.to_try.argmax(), state.extreme.highest
        leg = jnp.select(
            [is_due, is_challenge, i < climbs],
            [state.next_leg, _Leg.CHALLENGE, _Leg.CLIMB],
            _Leg.VET_SUMMIT,
        )
        start = jnp.where(is_due, state.next_start, jnp.where(is_seed, seeds.points[i], starts[j]))
        is_climb = leg == _Leg.CLIMB
        end = maximize_inside(
            lambda u: _terrain_of(leg, goal, *expansions(u, is_climb)),
            start,
            seeds.held[i] & is_seed,
            jnp.where(is_climb, ceiling, jnp.inf),
            jnp.where(is_seed, FIRST_WEIGHT, jnp.where(is_climb, state.next_weight, 1e-9)),
            jnp.where(is_climb, MOST_STEPS, _CHALLENGE_STEPS),
        )

        # A climb adds to the record. A new summit must face all the challenges again.
        end = end._replace(value=jnp.where(is_climb, end.value, -jnp.inf))
        extreme = state.extreme.after(
            end, (is_seed & seeds.diverges[i]) | _runs_away(end, value_at)
        )
        is_record = extreme.found > goal + _MARGIN
        to_try = state.to_try.at[j].set(state.to_try[j] & ~is_challenge) | (is_record & is_usable)
        records = state.records + (is_record & ~is_seed)
        is_tested = (state.is_tested & ~is_record) | (is_challenge & jnp.isfinite(end.notes[1]))

        # A winning challenge is climbed from, under a barrier low enough to keep it on its arm.
        has_won = is_challenge & _wins(end, goal)
        weight = jnp.where(has_won, end.notes[1].clip(1e-3, FIRST_WEIGHT), state.next_weight)
        following = jnp.where(has_won, _Leg.CLIMB, _Leg.NONE)
        is_unsure = records > _MOST_RECORDS
        if peak_rules is not None:
            state, counts = _vetted(state, leg, end, peak_rules)
            is_vetted = leg == _Leg.VET_CHALLENGE
            is_spoilt = (is_vetted & ~counts) | (not peak_rules.can_outlast_spikes)
            is_unsure |= state.is_tangled & is_spoilt
            following = jnp.select(
                [has_won, is_vetted & counts, is_climb & (end.value > -jnp.inf)],
                [_Leg.VET_CHALLENGE, _Leg.CLIMB, _Leg.VET_SUMMIT],
                _Leg.NONE,
            )
        return _Progress(
            extreme._replace(reached=jnp.where(is_unsure, jnp.inf, extreme.reached)),
            state.to_climb.at[i].set(state.to_climb[i] & ~is_seed),
            to_try,
            following.astype(jnp.int32),
            jnp.where(leg == _Leg.VET_CHALLENGE, start, end.point),
            weight,
            records,
            is_tested,
            state.is_tangled,
            state.joined,
        )

    def unfinished(state: _Progress) -> Array:
        is_left = state.to_climb.any() | state.to_try.any() | (state.next_leg != _Leg.NONE)
        return is_left & (state.extreme.highest < jnp.inf)

    origin, no = seeds.points[0], jnp.asarray(False)
    idle = jnp.int32(_Leg.NONE), origin, origin[0]
    peaks = (
        no if peak_rules is None else peak_rules.is_tangled,
        jnp.full((_MOST_PEAKS, 2), -1, origin.dtype),
    )
    first = _Progress(
        Extreme.unknown(origin), seeds.wanted, is_usable, *idle, jnp.int32(0), no, *peaks
    )
    last = while_loop(unfinished, step, first)
    # A path into a spike is no ridge, whatever the height does along it.
    is_spoilt = last.is_tangled & (last.extreme.diverged > -jnp.inf)
    return last.extreme._replace(
        reached=jnp.where(last.is_tested & ~is_spoilt, last.extreme.reached, jnp.inf),
        diverged=jnp.where(is_spoilt, -jnp.inf, last.extreme.diverged),
    )
