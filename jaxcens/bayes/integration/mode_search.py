"""The search for wherever a posterior has mass, which no rule of integration is trusted without."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcens.bayes.integration.doubling import BLOCK
from jaxcens.bayes.log_posterior import LogPosterior
from jaxcens.core.loops import map_blocks, scan
from jaxcens.numerics.linalg import factorize
from jaxcens.numerics.search.minimize import Minimizer, SearchResult
from jaxcens.numerics.search.profiles import trace_profiles

_NET_NODES = {1: 201, 2: 45, 3: 21}
_SCAN_NODES = 4001
_CUTOFF = 40.0
_WIDEST = 10.0


class Landmarks(NamedTuple):
    """Points with their log density, and the extent on each axis of the mass they stand for."""

    points: Array
    logs: Array
    widths: Array

    @property
    def log_masses(self) -> Array:
        """Roughly, the unnormalised mass at each."""
        return self.logs + jnp.log(self.widths).sum(-1)


def _marks(points: Array, logs: Array, widths: Array) -> Landmarks:
    size = points.shape[-1]
    widths = jnp.nan_to_num(widths, nan=1.0).clip(1e-12, 1e3).reshape(-1, size)
    return Landmarks(
        points.reshape(-1, size), jnp.where(logs < jnp.inf, logs, -jnp.inf).ravel(), widths
    )


def _ladder(density: LogPosterior, count: int) -> np.ndarray:
    """Offsets that are fine near 0, and reach the walls."""
    return np.sinh(np.linspace(-1, 1, count) * np.arcsinh(density.walls.max()))


def _net(density: LogPosterior, center: Array) -> Landmarks:
    """A coarse lattice over all the parameters that floats can hold."""
    size = len(center)
    offsets = _ladder(density, _NET_NODES.get(size, 3 if size < 7 else 1))
    gaps = np.gradient(offsets) if len(offsets) > 1 else np.ones(1)
    moves, widths = (
        np.stack(np.meshgrid(*[x] * size), -1).reshape(-1, size) for x in (offsets, gaps)
    )
    points = (center + moves).clip(*density.walls)
    return _marks(points, map_blocks(density.in_bulk, points, BLOCK), jnp.asarray(widths, float))


def _prior_peaks(density: LogPosterior, center: Array) -> Array:
    """The two highest peaks of the prior along each axis, as two points."""
    size, offsets = len(center), _ladder(density, _SCAN_NODES)
    lines = center + np.eye(size)[:, None] * offsets[:, None]
    logs = map_blocks(density.log_prior, lines.reshape(-1, size), BLOCK).reshape(size, -1)
    logs = jnp.where(logs < jnp.inf, logs, -jnp.inf)
    is_peak = (logs[:, 1:-1] > logs[:, :-2]) & (logs[:, 1:-1] >= logs[:, 2:])
    heights, index = lax.top_k(jnp.where(is_peak, logs[:, 1:-1], -jnp.inf), 2)
    return center + jnp.where(heights > -jnp.inf, jnp.asarray(offsets[1:-1], float)[index], 0).T


def rival_starts(density: LogPosterior, start: Array) -> Array:
    """Where other modes may lie: at the prior's peaks, and at mixtures of those and a start."""
    peaks, unit = _prior_peaks(density, start), np.eye(len(start), dtype=bool)
    mixtures = [jnp.where(x, peaks[i], start) for x, i in ((unit, 0), (~unit, 0), (unit, 1))]
    return jnp.concatenate([peaks, *mixtures])


def _marks_of(modes: SearchResult) -> Landmarks:
    """The ends of a batch of searches."""
    pivots = jax.vmap(lambda hessian: jnp.stack(factorize(hessian).pivots))(modes.hessian)
    return _marks(modes.params, -modes.value, jnp.minimum(2.5 / jnp.sqrt(pivots), _WIDEST))


def _climbed(density: LogPosterior, starts: Array) -> SearchResult:
    return lax.map(lambda u: Minimizer().run(lambda u: -density(u), u), starts)


def _whitening(hessian: Array) -> tuple[Array, Array]:
    """A triangular root of the inverse of a Hessian, and its own inverse, by Gram and Schmidt.

    Where the curvature is slight, negative or unknown, a modest one stands in for it.
    """
    places, hessian = jnp.arange(len(hessian)), jnp.where(jnp.isfinite(hessian), hessian, 0)

    def step(both: tuple[Array, Array], k: Array) -> tuple[tuple[Array, Array], None]:
        root, inverse = both
        products = root.T @ (hessian @ root[:, k])
        size = jnp.sqrt(jnp.maximum(abs(products[k]), (2.5 / _WIDEST) ** 2))
        row = jnp.where(places < k, products / size, (places == k) * size)
        root -= root[:, k, None] * (row - (places == k)) / size
        return (root, inverse.at[k].set(row)), None

    return scan(step, (jnp.eye(len(hessian)),) * 2, places, reverse=True)[0]


class Modes(NamedTuple):
    """The ends of searches for modes, with the heaviest first. They may repeat."""

    points: Array
    logs: Array  # of the density
    log_volumes: Array  # which hold their masses, by Laplace's approximation
    root: Array  # of the covariance about the first
    log_determinant: Array  # of that root
    whitened: Array  # the points, in standard deviations from the first

    @classmethod
    def of(cls, density: LogPosterior, peaks: SearchResult) -> "Modes":
        """From a batch of searches."""
        logs = jnp.where(peaks.value > -jnp.inf, -peaks.value, -jnp.inf)
        roots, inverses = jax.vmap(_whitening)(peaks.hessian)
        determinants = jnp.log(jnp.diagonal(roots, axis1=1, axis2=2)).sum(-1)
        volumes = determinants + len(roots[0]) * np.log(2 * np.pi) / 2
        top, places = jnp.argmax(logs + volumes), np.arange(len(logs))
        # A peak as high as the first is the same one, with its like parts in another order.
        is_twin = density.can_switch_labels & (abs(logs - logs[top]) < 1e-6)
        order = jnp.where(places == 0, top, jnp.where(places == top, 0, places))
        order = jnp.where(is_twin[order], top, order)
        points = peaks.params[order]
        whitened = (points - points[0]) @ inverses[top].T
        return cls(points, logs[order], volumes[order], roots[top], determinants[top], whitened)


def find_modes(density: LogPosterior) -> Modes:
    """Search from the data's choices, and from the prior's rivals to them."""
    starts = density.starts()
    starts = jnp.concatenate([starts, rival_starts(density, starts[0])])
    return Modes.of(density, _climbed(density, starts))


def _modes(density: LogPosterior, given: Array, net: Landmarks) -> tuple[SearchResult, Landmarks]:
    """Searches from the data's choices, their rivals, and the net's best."""
    best = net.points[lax.top_k(net.logs, min(2, len(net.logs)))[1]]
    starts = jnp.concatenate([given, rival_starts(density, given[0]), best])
    modes = _climbed(density, starts)
    marks = _marks_of(modes)
    order = jnp.argsort(-marks.log_masses)
    return jax.tree.map(lambda x: x[order], (modes, marks))


class ModeSearch(NamedTuple):
    """What a thorough search found. ``modes`` are in order of mass, and may repeat."""

    modes: Landmarks
    marks: Landmarks  # the modes, the ridges from the top one, and the net


def search_modes(density: LogPosterior, with_profiles: bool = True) -> ModeSearch:
    """Find the modes, with the help of a net, and follow the ridges from the heaviest."""
    starts = density.starts()
    net = _net(density, starts[0])
    points, modes = _modes(density, starts, net)
    top, found = jax.tree.map(lambda x: x[0], points), [modes, net]
    if with_profiles:
        profiles = trace_profiles(lambda u: -density(u), top.params, _CUTOFF)
        steps = abs(jnp.diff(profiles.points, axis=1, prepend=profiles.points[:, :1]))
        held = np.repeat(np.eye(starts.shape[1], dtype=bool), 2, 0)[:, None]
        across = 2.5 * jnp.sqrt(jnp.diagonal(profiles.spreads, axis1=-2, axis2=-1))
        widths = jnp.where(held, steps, jnp.minimum(across, _WIDEST))
        found.append(_marks(profiles.points, -profiles.values, widths))
    return ModeSearch(modes, jax.tree.map(lambda *x: jnp.concatenate(x), *found))
