"""A posterior to about four digits, for studies: a lattice of points that doubles until it settles.

The unit cube is stretched over axes that a pilot has whitened. Up to three parameters the stretch
reaches far into the tails, the integrand all but vanishes at the faces, and the error falls
exponentially. With more it is close to the posterior itself, which is importance sampling.

Reference: Hickernell, Hong, L'Ecuyer and Lemieux (2000), SIAM Journal on Scientific Computing 22,
1117-1138, on lattices that can be extended.
"""

import functools
import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import logsumexp

from jaxcens.bayes.integration.histograms import Curves, Histograms
from jaxcens.bayes.integration.mode_search import Landmarks, marks_of
from jaxcens.bayes.log_posterior import Integrands, LogPosterior
from jaxcens.bayes.marginals import MOST_AT_EDGE
from jaxcens.core.backend import fusion_barrier
from jaxcens.core.loops import fold, scan, while_loop
from jaxcens.core.types import Scalar, Tree
from jaxcens.lifetimes.base import Lifetime
from jaxcens.numerics.elementary import log
from jaxcens.numerics.linalg import factorize
from jaxcens.numerics.search.minimize import SearchResult, StatusCode

_WHOLE = 2**17  # the points of the finest lattice
_DOUBLINGS = {1: 5, 2: 7}  # the most that are tried, where that is short of the finest
# Korobov generators. Those for 2 and 3 axes keep the points farthest apart at their worst level.
_GENERATORS, _FOR_MORE = {1: 1, 2: 53193, 3: 107847}, 17797
_REACH, _MOST_REACH = 40.0, 2000.0  # in standard deviations: the edge, and the most it is moved out
_CORE = 2.0  # where the points start to thin
_BEND = 0.55  # the spacing at the center, against an even one
_TOLERANCE, _SAMPLED_TOLERANCE = 5e-4, 5e-3  # of the change in a figure on the last doubling
_MOST_SHARE = 0.02  # of a sampled integral, on one point
_NEGLIGIBLE = -60.0  # a log weight at which a term that cannot be computed is left out


def _batch(size: int) -> int:
    """The points that are worked on at once."""
    return 256 if size < 3 else 512


def unit_points(size: int, batch: Array | int) -> Array:
    """[axis, point]. The first 2 ** k batches together are a lattice."""
    generator, batches = _GENERATORS.get(size, _FOR_MORE), _WHOLE // _batch(size)
    steps = np.array([pow(generator, i, _WHOLE) for i in range(size)], np.uint32)[:, None]
    reversed_bits = np.array([int(f"{k + batches:b}"[:0:-1], 2) for k in range(batches)])
    index = jnp.asarray(reversed_bits, jnp.uint32)[batch] + np.arange(
        0, _WHOLE, batches, dtype="u4"
    )
    shifts = (_WHOLE * (np.arange(1, size + 1) * 0.381966 % 1)).astype(np.uint32)[:, None]
    return (((index * steps + shifts) % _WHOLE).astype(float) + 0.5) / _WHOLE


def _wide(x: Array, reach: Scalar, core: float = _CORE) -> tuple[Array, Array]:
    """A stretch of the unit interval, and its slope."""
    y, edge = 2 * x - 1, jnp.arcsinh(reach / core)
    grown = jnp.exp(edge * y * (_BEND + (1 - _BEND) * y**2))
    slope = edge * (_BEND + 3 * (1 - _BEND) * y**2)
    return core * (grown - 1 / grown) / 2, core * slope * (grown + 1 / grown)


def _close(x: Array) -> tuple[Array, Array]:
    """One that is like a normal's quantiles, but with tails that fall as the sixth power."""
    grown = jnp.exp(0.17 * log(x / (1 - x)))
    return 2 * (grown - 1 / grown), 0.34 * (grown + 1 / grown) / (x * (1 - x))


class _Frame(NamedTuple):
    center: Array
    root: Array  # of the covariance

    def place(self, z: Array, slopes: Array) -> tuple[Array, Array]:
        """Coordinates, and the log of the volume that the unit cube would have at each."""
        volumes = log(functools.reduce(jnp.multiply, slopes)) + jnp.log(jnp.diag(self.root)).sum()
        return self.center[:, None] + self.root @ z, volumes

    def standardized(self, u: Array) -> Array:
        inverse = self.root.T @ factorize(self.root @ self.root.T).inverse()
        return inverse @ (u - self.center[:, None])


class _Seen(NamedTuple):
    """Points on the last axis. The first term is 1, and the terms include the log weights."""

    u: Array
    signs: Array
    terms: Array
    linked: Array


class _Sums(NamedTuple):
    """For each term: its sum, that of its sizes, and the part of that which is in doubt."""

    signed: Array
    sizes: Array
    doubtful: Array
    histograms: Histograms


class Integrals(NamedTuple):
    """Expectations as signs and log sizes, and distributions. Any that fails a check is NaN."""

    signs: Array
    logs: Array
    curves: Curves
    is_caught: Array  # whether the posterior's own mass passed the checks


def _observer(
    density: LogPosterior, terms: Integrands, linked: Callable[[Lifetime], Array]
) -> Callable[[Array, Array], _Seen]:
    def at(u: Array) -> tuple[Array, ...]:
        life = fusion_barrier(density.model.life(u))
        return (
            fusion_barrier(density.in_bulk.log_likelihood(u)) + density.log_prior(u),
            *terms(life),
            linked(life),
        )

    @jax.jit
    def observe(u: Array, volumes: Array) -> _Seen:
        heights, signs, logs, y = fusion_barrier(jax.vmap(at, -1, -1)(u))
        weights = jnp.where(heights < jnp.inf, heights, -jnp.inf) + volumes
        is_idle = ~(logs < jnp.inf) & (weights < weights.max() + _NEGLIGIBLE)
        logs = jnp.where(is_idle | (weights == -jnp.inf), -jnp.inf, logs + weights)
        signs = jnp.concatenate([jnp.ones_like(weights)[None], jnp.nan_to_num(signs)])
        return _Seen(u, signs, jnp.concatenate([weights[None], logs]), y)

    return observe


def _pilot_runs(
    observe: Callable[[Array, Array], _Seen], top: SearchResult, modes: Landmarks, walls: np.ndarray
) -> tuple[_Frame, _Seen, _Seen]:
    """Pilots learn the frame. A last batch spans all that floats can hold, and the modes."""
    size, is_curved = len(top.params), top.code == StatusCode.CONVERGED
    spread = jnp.where(is_curved, factorize(top.hessian).inverse(), 0.1 * jnp.eye(size))
    x, count = unit_points(size, 0), len(modes.logs)
    z, slopes = _wide(x, walls.max(), 1.0)
    far = (top.params[:, None] + z).clip(*walls[..., None]).at[:, :count].set(modes.points.T)
    cells = log(slopes).sum(0) - (math.log(_batch(size)) if size < 4 else jnp.inf)
    cells = cells.at[:count].set(jnp.log(modes.widths).sum(-1))

    def run(frame: _Frame, is_far: Array) -> tuple[_Frame, _Seen]:
        u, volumes = frame.place(*_close(x))
        seen = observe(jnp.where(is_far, far, u), jnp.where(is_far, cells, volumes))
        weights = jax.nn.softmax(seen.terms[0])
        mean, trust = u @ weights, 1 / (1 + (1 + size**2) * weights @ weights)
        found, known = (weights * (u - mean[:, None])) @ (u - mean[:, None]).T, frame.root
        root = jnp.linalg.cholesky(trust * found + (1 - trust) * known @ known.T)
        learned = _Frame(frame.center + trust * (mean - frame.center), root)
        return jax.tree.map(lambda *x: jnp.where(is_far, *x), frame, learned), seen

    passes = 2 if size < 3 else 4
    frame, seen = scan(
        run, _Frame(top.params, jnp.linalg.cholesky(spread)), jnp.arange(passes) == passes - 1
    )
    return frame, *(jax.tree.map(lambda x, i=i: x[i], seen) for i in (-2, -1))  # type: ignore[return-value]


def _points_needed(
    frame: _Frame, far: _Seen, modes: Landmarks, is_peak: Array, reach: Array
) -> Array:
    """For each far point, the log of the lattice's size that would account for it; or inf."""
    z, size = frame.standardized(far.u), len(far.u)
    if size < 4:
        edge = jnp.arcsinh(reach / _CORE)
        y = (jnp.arcsinh(abs(z) / _CORE) / (edge * _BEND)).clip(max=1)  # no nearer than it is
        slopes = 2 * edge * (_BEND + 3 * (1 - _BEND) * y**2) * jnp.hypot(z, _CORE)
    else:
        slopes = _close(jax.nn.sigmoid(jnp.arcsinh(z / 4) / 0.17))[1]
    # Another mode needs points no more than its standard deviation apart.
    crowding = frame.place(z, slopes)[1][: len(is_peak)] - jnp.log(modes.widths / 2.5).sum(-1)
    needed = jnp.zeros(_batch(size)).at[: len(is_peak)].set(jnp.where(is_peak, crowding, 0))
    return jnp.where(abs(z).max(0) > reach, jnp.inf, needed)


def integrate(
    density: LogPosterior,
    peaks: SearchResult,
    terms: Integrands,
    linked: Callable[[Lifetime], Array],
) -> Integrals:
    """The expectations of some terms, and the distributions of some unbounded quantities.

    ``peaks`` are the ends of searches for the posterior's modes. A figure must have settled, and
    must owe next to nothing to the rim, or to any mode or far point that the lattice misses.
    """
    modes, size = marks_of(peaks), peaks.params.shape[1]
    is_peak = peaks.code == StatusCode.CONVERGED
    top = jax.tree.map(lambda x: x[jnp.argmax(modes.log_masses)], peaks)
    observe, is_sampled = _observer(density, terms, linked), size > 3
    frame, pilot, far = _pilot_runs(observe, top, modes, density.walls)
    offsets = jnp.nan_to_num(logsumexp(pilot.terms, -1, keepdims=True), posinf=0, neginf=0)
    at_far = jnp.nan_to_num(jnp.exp(far.terms - offsets), posinf=jnp.inf)
    # A vague prior leaves a long ridge. The lattice reaches past every far point that counts.
    counts = jnp.any(at_far > 1e-3 * MOST_AT_EDGE, 0) & (not is_sampled)
    away = 3 * abs(frame.standardized(far.u)).max(0)
    reach = jnp.max(jnp.where(counts & (away < _MOST_REACH), away, 0), initial=_REACH)
    needed = _points_needed(frame, far, modes, is_peak, reach)
    tolerance, each = _SAMPLED_TOLERANCE if is_sampled else _TOLERANCE, _batch(size)
    most = _DOUBLINGS.get(size, int(math.log2(_WHOLE / each)))

    def add(batch: Array, sums: _Sums) -> _Sums:
        x = unit_points(size, batch)
        z, slopes = _close(x) if is_sampled else _wide(x, reach)
        seen = observe(*frame.place(z, slopes))
        sizes = jnp.exp(seen.terms - offsets)
        is_rim = (abs(z).max(0) > 0.75 * reach) | jnp.any(
            seen.u != seen.u.clip(*density.walls[..., None]), 0
        )
        doubtful = sums.doubtful + jnp.where(is_rim, sizes, 0).sum(-1)
        return _Sums(
            sums.signed + (seen.signs * sizes).sum(-1),
            sums.sizes + sizes.sum(-1),
            jnp.maximum(sums.doubtful, sizes.max(-1)) if is_sampled else doubtful,
            sums.histograms.added(seen.linked, sizes[0]),
        )

    def judged(sums: _Sums, level: Array, log_points: Array) -> Array:
        """Whether the doubtful part of each term is small enough, given so many points."""
        missed = jnp.where(needed > log_points, at_far, 0).sum(-1) * (each << level)
        limit = _MOST_SHARE if is_sampled else MOST_AT_EDGE
        return (sums.doubtful <= limit * sums.sizes) & (missed <= MOST_AT_EDGE * sums.sizes)

    def double(state: Tree) -> Tree:
        level, before, rougher, *_ = state
        done, level = (1 << level) >> 1, level + 1
        sums = fold(done.clip(1), lambda k, sums: add(done + k, sums), before)
        # The shift in each expectation, and for the first term in the mass itself.
        means, earlier = (x.signed / x.sizes[0] for x in (sums, before))
        shifts = abs(means - earlier) / (sums.sizes / sums.sizes[0])
        shifts = shifts.at[0].set(abs(sums.sizes[0] / before.sizes[0] / 2 - 1))
        is_sound = judged(sums, level - 1, jnp.log(each << (level - 1)))
        is_settled = is_sound & (shifts <= tolerance)
        can_settle = judged(sums, level - 1, jnp.log(each << most)) | is_sampled
        can_settle &= jnp.isfinite(sums.sizes)
        curves = sums.histograms.curves()
        is_drawn = curves.agree(rougher, tolerance)
        is_open = jnp.any(can_settle & ~is_settled) | ~is_drawn.all()
        return level, sums, curves, is_settled, is_drawn, is_open & can_settle[0]

    zeros, empty = jnp.zeros(len(offsets)), Histograms.around(pilot.linked, pilot.terms[0])
    flags = zeros > 0, jnp.zeros(len(pilot.linked), bool), jnp.asarray(True)
    unknown = Curves(*empty[:2], empty.masses + jnp.nan, flags[1], flags[1])
    first = jnp.int32(0), _Sums(zeros, zeros, zeros, empty), unknown, *flags
    _, sums, curves, is_settled, is_drawn, _ = while_loop(
        lambda x: x[-1] & (x[0] <= most), double, first
    )
    logs = jnp.log(abs(sums.signed) / sums.sizes[0]) + offsets[:, 0] - offsets[0, 0]
    return Integrals(
        jnp.sign(sums.signed[1:]),
        jnp.where(is_settled & is_settled[0], logs, jnp.nan)[1:],
        curves._replace(is_sound=curves.is_sound & is_drawn & is_settled[0]),
        is_settled[0],
    )
