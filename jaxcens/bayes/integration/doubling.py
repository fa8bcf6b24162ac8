"""Sums over blocks of weighted points, whose number doubles until every figure has settled.

The points may be a lattice's, a sampler's, or scattered over boxes. None is kept, so the memory is
that of one block. An error is the figure's shift on the last doubling, which is the error of half
the points. In case that is small by luck, it is at least an eighth of the shift before. But a
quantile can stall at a wrong value for several doublings. So one that the points run out on is also
taken to have gained no more than half its error at each.
"""

import math
from collections.abc import Callable
from typing import NamedTuple, Self

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import Partial

from jaxcens.bayes.losses import Moments
from jaxcens.bayes.question import Answer, Question, Readings
from jaxcens.core.backend import fusion_barrier
from jaxcens.core.compiling import jit
from jaxcens.core.fields import static
from jaxcens.core.loops import fold, map_blocks, while_loop
from jaxcens.core.pytree import Pytree
from jaxcens.core.types import AnyArray, Scalar
from jaxcens.fitting.scales import unlink
from jaxcens.lifetimes.base import Lifetime
from jaxcens.numerics.logspace import epsilon, log_largest
from jaxcens.numerics.weighted_quantiles import Bins, Distributions, Histograms, least_window

MOST_ERROR = 1e-3  # of a figure that is given at all, unless the caller's tolerance is wider
BLOCK = 512
_BINNED = 1e-10  # the bins hold any point with this share of an integral
_TAIL = 0.025  # doubtful mass may all lie in one tail, so a quantile takes it as a share of that


class Accuracy(Pytree):
    """The error to aim for, and the most blocks of points to spend on it.

    A distribution has so many ``bins``, and from one block is smoothed over a ``window`` in z.
    """

    tolerance: Scalar
    most_blocks: Scalar
    bins: int = static(default=2**14)
    window: float = static(default=3.2)


class Block(NamedTuple):
    """Points on the last axis. The weights of each block add up to about the whole mass."""

    log_weights: Array
    readings: Readings
    is_unsure: Array  # whether the weight is only a guess


class Terms(NamedTuple):
    """[integrand, point]. The first integrand is 1, and its integral is the posterior's mass."""

    signs: Array  # 0 for a value that overflows, and NaN for one that is not defined
    logs: Array
    is_doubtful: Array


class Integrands(NamedTuple):
    """A question's integrands, with what a pilot block shows of their sizes.

    A value that cannot be computed is taken to be as large as the largest that can. It is then
    doubtful, as is one that is on its way out of the floats. An expectation stands if next to none
    of it is doubtful: so a quantity may overflow where the posterior has no weight.
    """

    question: Question
    center: Readings
    central: Array
    largest: Array

    @classmethod
    def of(cls, question: Question, pilot: Block) -> Self:
        """The pilot's first point must be a likely one."""
        center = Readings(*(jnp.where(jnp.isfinite(x), x, 0)[:, :1] for x in pilot.readings))
        logs = question.integrands(pilot.readings, center.values)[1]
        largest = jnp.where(logs < jnp.inf, logs, -log_largest()).max(-1, keepdims=True)
        return cls(question, center, logs[:, :1], largest)

    def at(self, block: Block) -> Terms:
        """Each integrand times the weight, at each point."""
        signs, logs = self.question.integrands(block.readings, self.center.values)
        far, copies = 0.3 * log_largest(), (len(self.question.averaged), 1)
        is_wild = jnp.tile(abs(block.readings.logs - self.center.logs) > far, copies)
        is_known = logs < jnp.inf
        is_doubtful = ~is_known | (is_wild & (logs - self.central.clip(-far) > far))
        signs = jnp.where(is_known, signs, jnp.where(jnp.isnan(logs), jnp.nan, 0))
        logs, first = jnp.where(is_known, logs, self.largest), ((1, 0), (0, 0))
        signs, logs, is_doubtful = fusion_barrier((signs, logs, is_doubtful))
        return Terms(
            jnp.pad(signs, first, constant_values=1),
            jnp.pad(logs, first) + block.log_weights,
            jnp.pad(is_doubtful, first) | block.is_unsure,
        )


class Pilot(NamedTuple):
    """What a first block shows. ``shares`` are of each integrand's heaviest point."""

    integrands: Integrands
    offsets: Array  # the logs of those heaviest terms
    shares: Array
    is_hopeless: Array  # whether too much of each integral is doubtful
    block: Block

    @classmethod
    def of(cls, question: Question, block: Block) -> Self:
        """The block's first point must be a likely one."""
        integrands = Integrands.of(question, block)
        terms = fusion_barrier(integrands.at(block))
        offsets = terms.logs.max(-1, keepdims=True)
        offsets = jnp.where(offsets > -jnp.inf, offsets, 0)
        shares = fusion_barrier(jnp.exp(terms.logs - offsets))
        is_hopeless = jnp.any(terms.is_doubtful & (shares > 0.02), -1, keepdims=True)
        return cls(integrands, offsets, shares, is_hopeless, block)

    def counts(self, least: Scalar) -> Array:
        """Whether each point has this share of any integral that may be found."""
        return jnp.any(~self.is_hopeless & (self.shares > least), 0)

    def moments(self, question: Question, ratios: Array) -> list[Moments]:
        """From each integral over the mass, with each in units of its own heaviest term."""
        logs = jnp.log(abs(ratios)) + (self.offsets[1:] - self.offsets[0])[:, 0]
        return question.moments(jnp.sign(ratios), logs, self.integrands.center.values[:, 0])


class Settled(NamedTuple):
    """An answer, the blocks that it took, and the sum of each integrand over them."""

    answer: Answer
    blocks: Array
    totals: Array


class _Sums(NamedTuple):
    totals: Array  # of each integrand, of its size, and of the doubtful part of that
    histograms: Histograms


class _State(NamedTuple):
    """``figures`` has rows for their values, their last shifts, those halved, and errors."""

    blocks: Array
    sums: _Sums
    figures: Array
    risks: Array  # under the user's own losses
    is_open: Array


def settle(
    block_at: Callable[[Array], Block], pilot: Pilot, needed: Array, accuracy: Accuracy
) -> Settled:
    """Answer the pilot's question from the first 1, 2, 4 and so on of a sequence of blocks.

    ``needed`` is 0 for an ordinary point of the pilot. For a mode, it is the number of blocks that
    would account for it; with fewer, its share of each integral is doubtful.
    """
    integrands, question = pilot.integrands, pilot.integrands.question
    count, rows, bins = len(pilot.offsets), len(question.of), None
    most = jnp.maximum(4, accuracy.most_blocks)
    losses = [loss.risks for loss in question.own_losses.values()]
    tolerance = jnp.maximum(accuracy.tolerance, 100 * epsilon())
    limit = jnp.maximum(tolerance, MOST_ERROR)
    room = math.log(accuracy.window / least_window(accuracy.bins))
    narrowing = jnp.minimum(1 / 3, room / jnp.log(most))  # the window's power of the blocks
    if question.needs_distributions:
        weights, y = jnp.where(needed > 0, 0, pilot.shares[0]), pilot.block.readings.linked
        back = Partial(unlink, question.scales[:, None])
        bins = Bins.around(back, y, weights, pilot.counts(_BINNED))

    def add(index: Array, sums: _Sums) -> _Sums:
        block = block_at(index)
        signs, logs, is_doubtful = integrands.at(block)
        sizes = fusion_barrier(jnp.exp(logs - pilot.offsets))
        parts = jnp.where(abs(signs) > 0, signs * sizes, 0), sizes, is_doubtful * sizes
        y, so_far = block.readings.linked, sums.histograms
        histograms = so_far.added(bins, y, sizes[0]) if bins else so_far
        return _Sums(sums.totals + jnp.stack(parts).sum(-1), histograms)

    def double(state: _State) -> _State:
        more = state.blocks.clip(1)
        sums = fold(more, lambda k, sums: add(state.blocks + k, sums), state.sums)
        blocks, (signed, sizes, doubtful) = state.blocks + more, sums.totals
        is_mass = np.arange(count) == 0
        values, units = (x / jnp.where(is_mass, blocks, sizes[0]) for x in (signed, sizes))
        # What is doubtful now, and what would be with all the points.
        is_missed = pilot.is_hopeless | (needed > jnp.stack([blocks, most])[:, None, None])
        doubts = doubtful + blocks * jnp.where(is_missed, pilot.shares, 0).sum(-1)
        doubts = 4 * jnp.where(doubts > 0, doubts / sizes, 0)  # it moves a tail by more than that
        risks = state.risks
        if bins:
            window = accuracy.window * blocks.astype(float) ** -narrowing
            distributions = Distributions(bins, sums.histograms, sizes[0], window)
            found, own_units, own = distributions.figures(question.chances, question.level, losses)
            values, units = jnp.append(values, found), jnp.append(units, own_units)
            doubts = jnp.c_[doubts, jnp.tile(doubts[:, :1] / _TAIL, found.size)]
            risks = jnp.array(own).reshape(risks.shape)
        values, units, doubts = fusion_barrier((values, units, doubts))
        before, earlier_shifts, halved, _ = state.figures
        shifts = jnp.where(values == before, 0, abs(values - before) / units)
        noise = jnp.maximum(shifts, earlier_shifts / 8)
        can_settle = (doubts[1] <= MOST_ERROR) & jnp.isfinite(values)
        is_open = can_settle & ~((noise <= tolerance) & (doubts[0] - doubts[1] <= tolerance))
        is_open = (blocks < 4) | (is_open.any() & can_settle[0] & (blocks < most))
        halved = jnp.fmax(shifts, halved / 2)
        has_stalled = (np.arange(len(values)) >= count) & (blocks > 4) & (noise > tolerance)
        errors = jnp.where(has_stalled, jnp.maximum(noise, halved), noise)
        errors += jnp.where(doubts[0] <= MOST_ERROR, doubts[0], jnp.inf)
        return _State(blocks, sums, jnp.stack([values, shifts, halved, errors]), risks, is_open)

    chances = 0 if question.chances is None else len(question.chances)
    ends = chances + 2 * (question.level is not None)
    unknown = jnp.full((4, count + rows * (ends + len(losses))), jnp.nan)
    sums = _Sums(jnp.zeros((3, count)), Histograms.empty(rows if bins else 0, accuracy.bins))
    first = _State(jnp.int32(0), sums, unknown, jnp.zeros((len(losses), rows)), jnp.asarray(True))
    blocks, sums, (values, *_, errors), risks, _ = while_loop(lambda x: x.is_open, double, first)
    is_caught = (errors[0] <= limit) & (values[0] > 0)  # a mass of 0 has settled, but is lost
    values = fusion_barrier(jnp.where((errors <= limit) & is_caught, values, jnp.nan))
    moments = pilot.moments(question, values[1:count])
    read = values[count:].reshape(rows, ends + len(losses)).T
    decided = jnp.stack([read[ends:], risks + 0 * read[ends:]], 1)
    error = jnp.where(jnp.isnan(values), 0, errors)[:count].max() + 1e3 * epsilon()
    error = jnp.where(is_caught, error, jnp.inf)
    figures = *question.decisions(moments, decided), read[:chances], read[chances:ends]
    return Settled(Answer(*figures, error), blocks, sums.totals[0])


@jit(effort="run_fast")
def settle_given(
    life_at: Callable[[Array], Lifetime],
    points: AnyArray,
    log_weights: AnyArray,
    question: Question,
    accuracy: Accuracy,
) -> Answer:
    """Answer from four blocks of points, [block, point, axis], of which the first is a likely one.

    ``life_at`` is a pytree.
    """
    rows = jnp.reshape(points, (-1, points.shape[-1]))
    evaluated = map_blocks(lambda x: question.evaluate(life_at(x)), rows, BLOCK)

    def block_at(index: Array | int) -> Block:
        logs = jnp.asarray(log_weights)[index]
        readings = question.read([x.reshape(log_weights.shape)[index] for x in evaluated])
        return Block(logs, readings, jnp.zeros(len(logs), bool))

    needed = jnp.zeros(log_weights.shape[1])
    return settle(block_at, Pilot.of(question, block_at(0)), needed, accuracy).answer
