"""The integrator of posteriors: a lattice of points, stretched to suit, that doubles as needed.

The axes are whitened by the curvature at the heaviest mode. A pilot then scatters points over all
that floats can hold, and each axis is stretched over those that matter to any integral. A smooth
integrand all but vanishes at the faces of the unit cube, so the error falls faster than any power
of the number of points. At an edge, such as a uniform prior's, it still falls nearly as 1 / N.

Reference: Hickernell, Hong, L'Ecuyer and Lemieux (2000), SIAM Journal on Scientific Computing 22,
1117-1138, on lattices that can be extended.
"""

import functools
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcens.bayes.integration.doubling import MOST_ERROR, Accuracy, Block, Pilot, settle
from jaxcens.bayes.integration.mode_search import Modes
from jaxcens.bayes.log_posterior import LogPosterior
from jaxcens.bayes.question import Answer, Question
from jaxcens.core.backend import fusion_barrier
from jaxcens.core.checks import as_floats
from jaxcens.core.compiling import jit
from jaxcens.lifetimes.quantity import Quantity
from jaxcens.numerics.elementary import log

MOST_POINTS = 2**20
# Korobov generators. Those for 2 and 3 axes keep the points farthest apart at their worst level.
_GENERATORS, _FOR_MORE = {1: 1, 2: 181107, 3: 42211}, 17797
_CORE = 4.0  # in standard deviations: where the points start to thin
_COUNTS = 1e-6  # the share of an integral for which a pilot's point is brought within the stretch
_MARGIN = 0.15
_HITS = 16  # the points that must fall on a mode, for it to be accounted for


def block_size(size: int) -> int:
    """The points that are worked on at once, for so many parameters."""
    return {1: 64, 2: 256}.get(size, 2048)


def default_accuracy(size: int, rows: int) -> Accuracy:
    """For one posterior of so many parameters. Each point costs more where there are more rows."""
    tolerance, most = {1: (1e-7, 2**17), 2: (1e-6, 2**19)}.get(size, (3e-5, MOST_POINTS))
    return as_floats(Accuracy(tolerance, min(most, max(2**32 // rows, 2**15))))


def batch_accuracy(size: int, tolerance: float | None = None) -> Accuracy:
    """For each of many posteriors, such as a study's."""
    tolerance = (5e-4 if size < 4 else 5e-3) if tolerance is None else tolerance
    if tolerance < 2e-4:
        return as_floats(Accuracy(tolerance, default_accuracy(size, 1).most_points))
    most = {1: 2**14, 2: 2**16}.get(size, 2**17)
    return as_floats(Accuracy(tolerance, most, bins=2**10, slack=3.0 if size < 4 else 1.0))


def _unit_points(size: int, block: Array | int) -> Array:
    """[axis, point] in the unit cube. The first 2 ** k blocks together are a lattice."""
    generator, blocks = _GENERATORS.get(size, _FOR_MORE), MOST_POINTS // block_size(size)
    steps = np.array([pow(generator, i, MOST_POINTS) for i in range(size)], np.uint32)[:, None]
    block, bits = jnp.asarray(block, jnp.uint32), blocks.bit_length() - 1
    backwards = sum(((block >> i) & 1) << (bits - 1 - i) for i in range(bits))
    index = backwards + np.arange(0, MOST_POINTS, blocks, dtype=np.uint32)
    shifts = (MOST_POINTS * (np.arange(1, size + 1) * 0.381966 % 1)).astype(np.uint32)[:, None]
    return (((index * steps + shifts) % MOST_POINTS).astype(float) + 0.5) / MOST_POINTS


class _Stretch(NamedTuple):
    """From x in the unit cube to whitened z = core * sinh(s), with s = middle + slope * logit(x)."""

    modes: Modes
    middle: Array
    slope: Array

    def _volumes(self, grown: Array, odds: Array) -> Array:
        """The whitened volume of the cube, were it all as at these exp(s) and odds of x."""
        slopes = _CORE / 2 * (grown + 1 / grown) * self.slope * (2 + odds + 1 / odds)
        return functools.reduce(jnp.multiply, slopes)

    def place(self, block: Array | int) -> tuple[Array, Array, Array]:
        """A block's points as s and as the model's coordinates, and the log volume of each."""
        x = _unit_points(len(self.slope), block)
        odds = fusion_barrier(x / (1 - x))
        s = self.middle + self.slope * fusion_barrier(log(odds))
        grown = fusion_barrier(jnp.exp(s))
        z = _CORE / 2 * (grown - 1 / grown)
        moves = sum(self.modes.root[:, i : i + 1] * x for i, x in enumerate(z))
        volumes = log(self._volumes(grown, odds) / x.shape[1]) + self.modes.log_determinant
        return fusion_barrier((s, self.modes.points[0][:, None] + moves, volumes))

    def blocks_needed(self, s: Array) -> Array:
        """For the modes, which lie at s: the blocks that would put enough points on each."""
        volumes = self._volumes(jnp.exp(s), jnp.exp((s - self.middle) / self.slope))
        sizes = jnp.exp(self.modes.log_volumes - self.modes.log_determinant)
        return _HITS / block_size(len(s)) * volumes / sizes


@jit
def _observed(density: LogPosterior, question: Question, u: Array, log_volumes: Array) -> Block:
    """The posterior and the quantities at some points.

    Past the walls they are guessed: as at the walls, with a density that fades over as far again.
    """

    def at(*u: Array) -> tuple[Array, list[Array]]:
        life = fusion_barrier(density.life(u))
        height = fusion_barrier(density.in_bulk.log_likelihood(u)) + density.log_prior(u)
        return height, question.evaluate(life)

    inside = fusion_barrier([x.clip(*walls) for x, walls in zip(u, density.walls.T, strict=True)])
    heights, evaluated = jax.vmap(at)(*inside)
    excess = sum(abs(x - y) for x, y in zip(u, inside, strict=True)) / density.walls.max()
    log_weights = jnp.where(heights < jnp.inf, heights + log_volumes - excess, -jnp.inf)
    return fusion_barrier(Block(log_weights, question.read(evaluated), excess > 0))


def _explored(
    density: LogPosterior, modes: Modes, question: Question
) -> tuple[Pilot, _Stretch, Array]:
    """A pilot whose first points are the modes, the stretch that it calls for, and their needs.

    With more than three parameters, points spread widely would all miss. So the pilot and the
    stretch stay close to the posterior itself, which is importance sampling.
    """
    size, each = len(modes.root), block_size(len(modes.root))
    reach = jnp.log(2 * density.walls.max() / _CORE / jnp.diag(modes.root))[:, None]
    slope = reach / math.log(each) if size < 4 else jnp.full_like(reach, 0.25)
    at_modes = jnp.arcsinh(modes.whitened.T / _CORE)
    known = at_modes, modes.points.T, modes.log_volumes
    both = zip(known, _Stretch(modes, 0 * slope, slope).place(fusion_barrier(jnp.int32(0))), strict=True)
    count = len(modes.logs)
    s, u, log_volumes = fusion_barrier([jnp.concatenate([x, y[..., count:]], -1) for x, y in both])
    pilot = Pilot.of(question, _observed(density, question, u, log_volumes))
    extremes = jnp.where(pilot.counts(_COUNTS), jnp.stack([-s, s]), 0).max(-1, keepdims=True)
    below, above = extremes + _MARGIN
    stretch = _Stretch(modes, (above - below) / 2, (above + below) / (6 if size < 4 else 11))
    return pilot, stretch, jnp.pad(stretch.blocks_needed(at_modes), (0, each - count))


def integrate(
    density: LogPosterior, modes: Modes, question: Question, accuracy: Accuracy
) -> Answer:
    """Answer a question of a posterior whose modes have been searched for.

    A figure must have settled, and must owe next to nothing to any mode that the lattice misses,
    or to values and parameters that floats cannot hold.
    """
    pilot, stretch, needed = _explored(density, modes, question)

    def block_at(index: Array) -> Block:
        return _observed(density, question, *stretch.place(index)[1:])

    most_blocks = jnp.minimum(accuracy.most_points, MOST_POINTS) / block_size(len(modes.root))
    return settle(block_at, pilot, needed, accuracy, most_blocks)


def weighted_points(density: LogPosterior, modes: Modes) -> tuple[Array, Array]:
    """Points in rows, with weights that add up to 1, or are NaN if they are too few."""
    question = Question((Quantity(),))
    pilot, stretch, needed = _explored(density, modes, question)
    count = 2**15 if len(modes.root) < 3 else 2**17
    blocks = count // block_size(len(modes.root))

    def block_at(index: Array) -> tuple[Array, Array, Array]:
        u, log_volumes = stretch.place(index)[1:]
        block = _observed(density, question, u, log_volumes)
        return u.T, block.log_weights, block.is_unsure

    u, logs, is_unsure = lax.map(block_at, jnp.arange(blocks))
    u, weights = u.reshape(count, -1), jax.nn.softmax(logs.ravel())
    masses = jax.nn.softmax(modes.logs + modes.log_volumes)
    error = abs(2 * weights[: count // 2].sum() - 1) + weights @ is_unsure.ravel()
    error += jnp.where(needed[: len(masses)] > blocks, masses, 0).sum()
    u = jnp.where(weights[:, None] > 0, u.clip(*density.walls), modes.points[0])
    return u, jnp.where((error <= MOST_ERROR) & ~pilot.is_hopeless[0, 0], weights, jnp.nan)
