"""Posteriors that the lattice cannot hold: several modes, curved ridges, or very long tails.

They are integrated adaptively, and each expectation anew, since its mass can lie where the
posterior has next to none. This runs on the host, so it cannot be traced.
"""

import functools
from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import Partial

from jaxcens.bayes.integration.doubling import BLOCK, Accuracy, Block, Integrands, settle_given
from jaxcens.bayes.integration.mode_search import Modes
from jaxcens.bayes.log_posterior import LogPosterior
from jaxcens.bayes.question import Answer, Question
from jaxcens.core.checks import as_array
from jaxcens.core.compiling import jit
from jaxcens.core.fields import static
from jaxcens.core.loops import map_blocks
from jaxcens.core.pytree import Pytree, replaced
from jaxcens.core.types import AnyArray
from jaxcens.lifetimes.base import Lifetime
from jaxcens.numerics.cubature import BATCH, Cubature, LogFunction, Witnesses, in_batches
from jaxcens.numerics.elementary import log
from jaxcens.numerics.logspace import epsilon, log_largest
from jaxcens.numerics.search.landmarks import net_and_ridges

MOST_ERROR = 5e-3
_TOLERANCES = {1: 1e-8, 2: 1e-5, 3: 2e-3}  # by Simpson's rule, which is far worse than the result
_REACH = 1e8  # a gamma prior of shape a has its mass within about 20 / a of 0, in logs
_SCATTERED = 2**18
_quiet = np.errstate(all="ignore")  # infinities and NaN are expected here, and are dealt with


@jit
def _landmarks(density: LogPosterior, modes: Modes) -> list[Array]:
    others = net_and_ridges(density, density.in_bulk, modes.points[0], density.walls)
    return [jnp.concatenate(x) for x in zip(modes[:3], others, strict=True)]


class _Stretched(Pytree):
    """A density on axes s that sinh stretches out from a point. The methods take points in rows."""

    density: LogPosterior
    center: AnyArray
    unit: AnyArray
    is_walled: bool = static(default=True)

    def _coordinates(self, s: AnyArray) -> Array:
        return jnp.sinh(s) * self.unit + self.center

    @jit(effort="run_fast")
    def logs(self, s: AnyArray) -> Array:
        """The log density on these axes."""

        def at(s: AnyArray) -> Array:
            stretch = log(jnp.prod(self.unit * jnp.cosh(s)))
            return self.density.extended(self._coordinates(s)) + stretch

        return map_blocks(at, s, BLOCK)

    def life(self, s: AnyArray) -> Lifetime:
        """The lifetime at one point. For a function it stops at the walls; for a parameter, not."""
        u = self._coordinates(s)
        return self.density.life(u.clip(*self.density.walls) if self.is_walled else u)

    def _block(self, question: Question, s: AnyArray) -> Block:
        evaluated = map_blocks(lambda s: question.evaluate(self.life(s)), s, BLOCK)
        return Block(jnp.zeros(len(s)), question.read(evaluated), jnp.zeros(len(s), bool))

    @jit
    def integrands(self, question: Question, s: AnyArray) -> Integrands:
        """A question's integrands, with these points as their pilot."""
        return Integrands.of(question, self._block(question, s))

    @jit(effort="run_fast")
    def term(self, integrands: Integrands, index: int, s: AnyArray) -> Array:
        """One integrand's ``Terms``, as columns."""
        return jnp.array(integrands.at(self._block(integrands.question, s)), float)[:, index].T

    @jit(effort="run_fast")
    def likelihoods(self, s: AnyArray) -> Array:
        """The log-likelihood."""
        return map_blocks(lambda s: self.density.log_likelihood(self._coordinates(s)), s, BLOCK)

    @jit
    def coordinates(self, s: AnyArray) -> Array:
        """The model's coordinates, held within the walls."""
        return self._coordinates(jnp.asarray(s)).clip(*self.density.walls)

    def inverse(self, u: np.ndarray) -> np.ndarray:
        """From the model's coordinates to these axes."""
        return np.arcsinh((u - np.asarray(self.center)) / np.asarray(self.unit))


class Boxes:
    """A posterior in boxes. Its ``error`` includes any mass that escapes them."""

    @_quiet
    def __init__(self, density: LogPosterior, modes: Modes) -> None:
        points, logs, widths = (np.asarray(x, float) for x in _landmarks(density, modes))
        unit = widths[0].clip(1e-6, 1)
        self.axes = _Stretched(density.in_bulk, points[0], unit)
        self.tolerance = max(_TOLERANCES[len(unit)], 1e3 * epsilon())
        s, self.reach = self.axes.inverse(points), np.arcsinh(_REACH / unit)
        stretch = unit * np.cosh(s)
        witnesses = Witnesses(s, logs + np.log(stretch).sum(1), widths / stretch)
        self.cubature = Cubature(lambda s: in_batches(self.axes.logs, s), self.reach, witnesses)
        self.cubature.refine(self.tolerance)
        self.error = self.cubature.error + self._escaped(self.cubature, lambda s: 0 * s[:, 0])

    def _escaped(self, cubature: Cubature, factor: LogFunction) -> float:
        """The share of an integral that lies where it cannot be known.

        That is at the very edge, past the walls unless the integrand has levelled off there, and
        beside any point where it could not be computed.
        """
        if not abs(cubature.log_total) < 1e11:
            return np.inf
        s, shares = cubature.weighted_nodes(1e-12, outside=self._walls(1))
        return cubature.cliff + shares @ self._doubts(s, factor)

    def _walls(self, share: float) -> np.ndarray:
        return self.axes.inverse(share * self.axes.density.walls)

    def _doubts(self, s: np.ndarray, factor: LogFunction = lambda s: 0 * s[:, 0]) -> np.ndarray:
        """For points past the walls: the share of the integrand that may not be there."""
        walls, nearer = self._walls(1), self._walls(0.8)
        inner = np.where(s < walls[0], nearer[0], np.where(s > walls[1], nearer[1], s))
        at_wall, before = (
            in_batches(self.axes.likelihoods, x) + factor(x) for x in (s.clip(*walls), inner)
        )
        change = np.nan_to_num(abs(at_wall - before), nan=1).clip(max=1)
        return np.where(np.any(abs(s) > self.reach - 2, 1), 1, change)

    @_quiet
    def _scatter(self, seed: int) -> tuple[np.ndarray, np.ndarray]:
        """A set number of points, with a likely one first. Later sets leave out mass in doubt."""
        s, weights = self.cubature.scatter(_SCATTERED, seed)
        is_past = np.any(s != s.clip(*self._walls(1)), 1) & (seed > 1)
        weights[is_past] *= 1 - self._doubts(s[is_past])
        spare = _SCATTERED + _SCATTERED // 2 - len(s)
        return np.pad(s, ((spare, 0), (0, 0))), np.pad(weights / weights.sum(), (spare, 0))

    @functools.cached_property
    @_quiet
    def _scattered(self) -> tuple[np.ndarray, np.ndarray]:
        s, weights = map(np.stack, zip(*map(self._scatter, range(4)), strict=True))
        return s, np.log(weights)

    def weighted_points(self) -> tuple[Array, Array]:
        """Coordinates in rows, and weights that add up to 1."""
        s, weights = self._scatter(0)
        return self.axes.coordinates(s), as_array(weights)

    @_quiet
    def _log_mean(self, integrand: Callable[[np.ndarray], np.ndarray]) -> float:
        """The log of a mean: inf if it diverges, NaN if it is not found.

        The integrand gives columns of its sign, the log of its size, and whether it is doubtful.
        """
        tilted = self.cubature.times(lambda s: integrand(s)[:, 1])
        tilted.refine(self.tolerance)
        if tilted.log_total == -np.inf:
            return -np.inf
        s, shares = tilted.weighted_nodes(1e-7)
        signs, _, is_doubtful = integrand(s).T
        if shares @ np.isnan(signs) > MOST_ERROR / 50:
            return np.nan
        escaped = self._escaped(tilted, lambda s: integrand(s)[:, 1])
        if escaped + 50 * shares @ is_doubtful > MOST_ERROR:
            return np.inf
        return tilted.log_total - self.cubature.log_total if tilted.error <= MOST_ERROR else np.nan

    @_quiet
    def _mean(self, axes: _Stretched, integrands: Integrands, index: int) -> tuple[float, float]:
        """The sign and the log size of one. If it changes sign, it is a difference of two."""
        integrand = functools.partial(in_batches, functools.partial(axes.term, integrands, index))
        s, shares = self.cubature.weighted_nodes(1e-7)
        signs, logs, _ = integrand(s).T
        if not np.any(signs < 0):
            return 1, self._log_mean(integrand)
        size = shares @ logs.clip(-log_largest())

        def part(way: int, s: np.ndarray) -> np.ndarray:
            columns = integrand(s)
            ratio = np.exp((columns[:, 1] - size).clip(max=log_largest() - 1))
            columns[:, 1] = np.arcsinh(way * np.nan_to_num(columns[:, 0]) * ratio)
            return columns

        above, below = (np.exp(self._log_mean(functools.partial(part, way))) for way in (1, -1))
        return np.sign(above - below), size + np.log(abs(above - below) / 2)

    def answer(self, question: Question) -> Answer:
        """The answer for one quantity: from scattered points if it needs the distribution."""
        axes = replaced(self.axes, is_walled=question.of[0].function is not None)
        if question.needs_distributions:
            accuracy = Accuracy(0.0, 4, bins=2**20, window=0.06)
            return settle_given(
                Partial(_Stretched.life, axes), *self._scattered, question, accuracy
            )
        s, none = self.cubature.scatter(BATCH // 2, 0)[0], jnp.zeros((0, 1))
        pilot = np.resize(np.r_[0 * s[:1], s[:: 1 + len(s) // BATCH]], (BATCH, s.shape[1]))
        integrands = axes.integrands(question, pilot)
        means = [self._mean(axes, integrands, 1 + i) for i in range(len(question.averaged))]
        signs, logs = as_array(means).T
        moments = question.moments(signs, logs, integrands.center.values[:, 0])
        return Answer(*question.decisions(moments), none, none, none.sum())
