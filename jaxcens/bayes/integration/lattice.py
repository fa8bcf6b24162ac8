"""The integrator of posteriors: a lattice of points, stretched to suit, that doubles as needed.

The axes are whitened by the curvature at the heaviest mode. A pilot then scatters points over all
that floats can hold, and each axis is stretched over those that matter to any integral.
"""

import math

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxcens.bayes.integration.doubling import MOST_ERROR, Accuracy, Block, Pilot, settle
from jaxcens.bayes.integration.mode_search import Modes
from jaxcens.bayes.log_posterior import LogPosterior
from jaxcens.bayes.question import Answer, Question
from jaxcens.core.backend import fusion_barrier
from jaxcens.core.checks import as_floats
from jaxcens.core.compiling import jit
from jaxcens.lifetimes.quantity import Quantity
from jaxcens.numerics.lattice import CORE, MOST_POINTS, Stretch, block_size
from jaxcens.numerics.linalg import chosen
from jaxcens.numerics.logspace import log_largest

_COUNTS = 1e-6  # the share of an integral for which a pilot's point is brought within the stretch
_MARGIN = 0.15
_HITS = 16  # the points that must fall on a mode, for it to be accounted for


def default_accuracy(size: int, rows: int) -> Accuracy:
    """For one posterior of so many parameters. Each point costs more where there are more rows."""
    tolerance, most = {1: (1e-7, 2**17), 2: (1e-6, 2**19)}.get(size, (3e-5, MOST_POINTS))
    return as_floats(Accuracy(tolerance, min(most, max(2**32 // rows, 2**15)) / block_size(size)))


def batch_accuracy(size: int, tolerance: float | None = None) -> Accuracy:
    """For each of many posteriors, such as a study's."""
    tolerance = (5e-4 if size < 4 else 5e-3) if tolerance is None else tolerance
    if tolerance < 2e-4:
        return as_floats(Accuracy(tolerance, default_accuracy(size, 1).most_blocks))
    most = {1: 2**14, 2: 2**18}.get(size, 2**17) / block_size(size)
    return as_floats(Accuracy(tolerance, most, bins=2**10))


def placed(modes: Modes, stretch: Stretch, block: Array | int) -> tuple[Array, Array, Array]:
    """A block's points as s and as the model's coordinates, and the log volume of each."""
    s, z, log_cells = stretch.points(block)
    log_cells += jnp.log(jnp.diag(modes.root)).sum()
    moves = sum(modes.root[:, i : i + 1] * x for i, x in enumerate(z))
    return fusion_barrier((s, modes.points[0][:, None] + moves, log_cells))


@jit(static="is_bulk")
def observed(
    density: LogPosterior,
    modes: Modes,
    question: Question,
    u: Array,
    log_volumes: Array,
    is_bulk: bool = True,
) -> Block:
    """The posterior and the quantities at some points. ``is_bulk`` is quicker, but has no gradient.

    Past the walls they are guessed: as at the walls, with a density that fades in a tenth as far.
    A quantity that takes a search is not sought where no float could make up for the weight.
    """

    def at(*u: Array) -> tuple[Array, list[Array]]:
        life = fusion_barrier(density.life(u))
        height = fusion_barrier((density.in_bulk if is_bulk else density).log_likelihood(u))
        height += density.log_prior(u)
        if any(x.function and x.function.has_loop for x in question.of):
            is_idle = ~(height > modes.logs[0] - 1.1 * log_largest())
            life = chosen(is_idle, density.life(modes.points[0]), life)
        return height, question.evaluate(life)

    inside = fusion_barrier([x.clip(*walls) for x, walls in zip(u, density.walls.T, strict=True)])
    heights, evaluated = jax.vmap(at)(*inside)
    excess = sum(10 * abs(x - y) / (1 + abs(y)) for x, y in zip(u, inside, strict=True))
    log_weights = jnp.where(heights < jnp.inf, heights + log_volumes - excess, -jnp.inf)
    return fusion_barrier(Block(log_weights, question.read(evaluated), jnp.greater(excess, 0)))


def explored(
    density: LogPosterior, modes: Modes, question: Question
) -> tuple[Pilot, Stretch, Array]:
    """A pilot whose first points are the modes, the stretch that it calls for, and their needs.

    With more than three parameters, points spread widely would all miss. So the pilot and the
    stretch stay close to the posterior itself, which is importance sampling.
    """
    size, each = len(modes.root), block_size(len(modes.root))
    reach = jnp.log(2 * density.walls.max() / CORE / jnp.diag(modes.root))[:, None]
    slope = reach / math.log(each) if size < 4 else jnp.full_like(reach, 0.25)
    at_modes = jnp.arcsinh(modes.whitened.T / CORE)
    known = at_modes, modes.points.T, modes.log_volumes
    both = zip(known, placed(modes, Stretch(0 * slope, slope), 0), strict=True)
    s, u, log_volumes = fusion_barrier([jnp.concatenate(x, -1) for x in both])
    pilot = Pilot.of(question, observed(density, modes, question, u, log_volumes))
    extremes = jnp.where(pilot.counts(_COUNTS), jnp.stack([-s, s]), 0).max(-1, keepdims=True)
    below, above = extremes + _MARGIN
    stretch = Stretch((above - below) / 2, (above + below) / (6 if size < 4 else 11))
    needed = _HITS * stretch.cells_at(at_modes) * (jnp.diag(modes.root) / modes.widths).prod(-1)
    return pilot, stretch, jnp.pad(needed, (0, each))


def integrate(
    density: LogPosterior, modes: Modes, question: Question, accuracy: Accuracy
) -> Answer:
    """Answer a question of a posterior whose modes have been searched for.

    A figure must have settled, and must owe next to nothing to any mode that the lattice misses,
    or to values and parameters that floats cannot hold.
    """
    pilot, stretch, needed = explored(density, modes, question)

    def block_at(index: Array) -> Block:
        return observed(density, modes, question, *placed(modes, stretch, index)[1:])

    return settle(block_at, pilot, needed, accuracy).answer


def weighted_points(density: LogPosterior, modes: Modes) -> tuple[Array, Array]:
    """Points in rows, with weights that add up to 1, or are NaN if they are too few."""
    question = Question((Quantity(),))
    pilot, stretch, needed = explored(density, modes, question)
    count = 2**15 if len(modes.root) < 3 else 2**17
    blocks = count // block_size(len(modes.root))

    def block_at(index: Array) -> tuple[Array, Array, Array]:
        u, log_volumes = placed(modes, stretch, index)[1:]
        block = observed(density, modes, question, u, log_volumes)
        return u.T, block.log_weights, block.is_unsure

    u, logs, is_unsure = lax.map(block_at, jnp.arange(blocks))
    u, weights = u.reshape(count, -1), jax.nn.softmax(logs.ravel())
    masses = jax.nn.softmax(modes.logs + modes.log_volumes)
    error = abs(2 * weights[: count // 2].sum() - 1) + weights @ is_unsure.ravel()
    error += jnp.where(needed[: len(masses)] > blocks, masses, 0).sum()
    u = jnp.where(weights[:, None] > 0, u.clip(*density.walls), modes.points[0])
    return u, jnp.where((error <= MOST_ERROR) & ~pilot.is_hopeless[0, 0], weights, jnp.nan)
