"""The search for wherever a posterior has mass, which no rule of integration is trusted without.

Searches start from the data's choices, and from the prior's peaks. Others hold one coordinate far
out, and so land on any ridge that runs that way. Under a vague prior, such a ridge can be too low
to be a mode, and too thin for scattered points to hit, yet long enough to hold much of the mass.
"""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcens.bayes.log_posterior import LogPosterior
from jaxcens.core.backend import block_lanes
from jaxcens.core.loops import scan
from jaxcens.numerics.linalg import whitening
from jaxcens.numerics.search.batches import problems_of, run_searches
from jaxcens.numerics.search.landmarks import WIDEST, peaks_along_axes
from jaxcens.numerics.search.minimize import Minimizer, SearchResult

# How far out a coordinate is held, in a batch's searches for ridges. With three parameters the
# lattice is coarse enough to miss a near one.
_FAR, _NEAR = (12.0, 200.0), (2.5, 5.0)
_STEPS_OUT = 3.0, 6.0, 30.0, 200.0  # the same for one posterior
_HOPELESS = 1e10  # a loss from which such a search would take too many steps, and is not begun


def moves_from(density: LogPosterior, start: Array, far: Sequence[float]) -> tuple[Array, Array]:
    """Moves from a start to the other searches' origins, and how far out each holds each axis."""
    size, unit = len(start), np.eye(len(start))
    peaks = peaks_along_axes(density.log_prior, start, density.walls.max()) - start
    # With few parameters, some of these mixtures of a peak and the start would be repeats.
    mixtures = [unit * peaks[0], unit * peaks[1], (1 - unit) * peaks[0]][: size * (size > 1)]
    outward = np.kron(np.r_[far, np.negative(far)][:, None], unit)[: None if 1 < size < 4 else 0]
    moves = jnp.concatenate([peaks, *mixtures, outward])
    return moves, jnp.asarray(np.pad(abs(outward), ((len(moves) - len(outward), 0), (0, 0))), float)


def search_loss(density: LogPosterior, origin: Array, held: Array, move: Sequence[Array]) -> Array:
    """What a search minimises, as it moves from its origin. A held axis is a unit parabola."""
    axes = range(len(origin))
    u = [origin[i] + jnp.where(held[i] > 0, 0, move[i]) for i in axes]
    return sum(jnp.where(held[i] > 0, move[i] ** 2 / 2, 0) for i in axes) - density(u)


class Modes(NamedTuple):
    """The ends of the searches, with the heaviest mode first. They may repeat."""

    points: Array
    logs: Array  # of the density
    widths: Array  # on each axis: their product times the density is Laplace's mass
    root: Array  # of the covariance about the first
    whitened: Array  # the points, in standard deviations from the first

    @property
    def log_volumes(self) -> Array:
        """The log of the volume that each stands for."""
        return jnp.log(self.widths).sum(-1)

    @classmethod
    def of(cls, density: LogPosterior, origins: Array, held: Array, ends: SearchResult) -> "Modes":
        """From a batch of searches. A point held far out stands for as long a stretch of ridge."""
        logs, places = jnp.where(ends.value > -jnp.inf, -ends.value, -jnp.inf), np.arange(len(held))
        roots, inverses = jax.vmap(lambda x: whitening(x, WIDEST / 2.5))(ends.hessian)
        widths = jnp.where(held > 0, held, np.sqrt(2 * np.pi) * jnp.diagonal(roots, 0, 1, 2))
        widths = jnp.where(widths > 0, widths, 1e-30)  # the curvature may have overflowed
        top = jnp.argmax(jnp.where(held.any(1), -jnp.inf, logs + jnp.log(widths).sum(-1)))
        # A peak as high as the first is the same one, with its like parts in another order.
        is_twin = density.can_switch_labels & (abs(logs - logs[top]) < 1e-6)
        order = jnp.where(places == 0, top, jnp.where(places == top, 0, places))
        order = jnp.where(is_twin[order], top, order)
        points = (origins + ends.params)[order]
        whitened = (points - points[0]) @ inverses[top].T
        return cls(points, logs[order], widths[order], roots[top], whitened)


def find_modes(density: LogPosterior) -> Modes:
    """The searches for one posterior.

    A family's formula may overflow far from a ridge. So a search that is held farther out starts
    from where the last one on its axis ended, if the density is higher there.
    """
    starts = density.starts()
    moves, held = moves_from(density, starts[0], _STEPS_OUT)
    origins, held = jnp.concatenate([starts, starts[0] + moves]), jnp.r_[0 * starts, held]

    def search(
        reached: Array, task: tuple[Array, Array]
    ) -> tuple[Array, tuple[Array, SearchResult]]:
        origin, hold = task
        onward = jnp.where((hold == 0) & (hold.max() > _STEPS_OUT[0]), reached[0], origin)
        own, other = lax.map(density, jnp.stack([origin, onward]))
        origin = jnp.where(jnp.isfinite(other) & ~(own >= other), onward, origin)
        end = Minimizer().run(lambda move: search_loss(density, origin, hold, move), 0 * origin)
        return jnp.r_[reached[1:], (origin + end.params)[None]], (origin, end)

    latest = jnp.tile(starts[0], (starts.shape[1], 1))  # the axes take turns
    origins, ends = scan(search, latest, (origins, held))[1]
    return Modes.of(density, origins, held, ends)


def find_modes_of_each(densities: LogPosterior, starts: Array, wanted: Array) -> Modes:
    """Search for the modes of all the tests' posteriors, side by side."""
    count, size = starts.shape
    far = _FAR + _NEAR * (size == 3)
    both = moves_from(jax.tree.map(lambda x: x[0], densities), starts[0], far)
    moves, held = (jnp.pad(x, ((1, 0), (0, 0))) for x in both)
    origins, each = starts[:, None] + moves, len(moves)

    def loss(item: tuple[Array, Array, Array], move: Sequence[Array]) -> Array:
        value = search_loss(jax.tree.map(lambda x: x[item[0]], densities), *item[1:], move)
        return jnp.where(item[2].any() & (value > _HOPELESS), jnp.inf, value)

    items = jnp.arange(count * each) // each, origins.reshape(-1, size), jnp.tile(held, (count, 1))
    problems = problems_of(loss, items, block_lanes(densities.evidence[0].shape[-1]))
    found = run_searches(Minimizer(), problems, jnp.zeros_like(items[1]), wanted * each)
    found = jax.tree.map(lambda x: x.reshape(count, each, *x.shape[1:]), found)
    return jax.vmap(Modes.of, (0, 0, None, 0))(densities, origins, held, found)
