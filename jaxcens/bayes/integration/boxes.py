"""Posteriors that one grid cannot hold: several modes, curved ridges, or very long tails.

They are integrated adaptively, and each expectation anew, since its mass can lie where the
posterior has next to none. This runs on the host, so it cannot be traced.
"""

import functools
import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcens.bayes.integration.mode_search import BLOCK, ModeSearch
from jaxcens.bayes.log_posterior import LogPosterior
from jaxcens.bayes.marginals import allowance
from jaxcens.core.compiling import F, jit
from jaxcens.core.loops import map_blocks
from jaxcens.core.pytree import Pytree
from jaxcens.core.types import AnyArray, Scalar
from jaxcens.lifetimes.quantity import Quantity
from jaxcens.numerics.cubature import Cubature, LogFunction, Witnesses
from jaxcens.numerics.elementary import log
from jaxcens.numerics.logspace import epsilon, log_largest

MOST_ERROR = 5e-3
_TOLERANCES = {1: 1e-8, 2: 1e-5, 3: 2e-3}  # by Simpson's rule, which is far worse than the result
_REACH = 1e8  # a gamma prior of shape a has its mass within about 20 / a of 0, in logs
_BATCH = 2**14
_SCATTERED = 2**19
Integrand = Callable[[np.ndarray, np.ndarray], np.ndarray]


class _Stretched(Pytree):
    """A density on axes s that sinh stretches out from a point. The methods take points in rows."""

    density: LogPosterior
    center: AnyArray
    unit: AnyArray

    def _coordinates(self, s: AnyArray) -> Array:
        return jnp.sinh(s) * self.unit + self.center

    @jit(effort="run_fast")
    def logs(self, s: AnyArray) -> Array:
        """The log density on these axes."""

        def at(s: AnyArray) -> Array:
            stretch = log(jnp.prod(self.unit * jnp.cosh(s)))
            return self.density.extended(self._coordinates(s)) + stretch

        return map_blocks(at, s, BLOCK)

    @jit(effort="run_fast")
    def values(self, quantity: Quantity, s: AnyArray) -> Array:
        """A quantity and the log of its size. A function stops at the walls; a parameter does not.

        What overflows or underflows is held at the edge of the floats.
        """
        largest = jnp.finfo(float).max

        def at(s: AnyArray) -> Array:
            u = self._coordinates(s)
            life = self.density.model.life(u.clip(*self.density.walls) if quantity.function else u)
            logs = quantity.log(life)
            logs = logs if quantity.stable else logs.clip(-log_largest(), log_largest())
            return jnp.stack([quantity(life).clip(-largest, largest), logs])

        return map_blocks(at, s, BLOCK)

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


def _batched(f: Callable[[np.ndarray], Array], s: np.ndarray) -> np.ndarray:
    """A compiled function of any number of points, in batches of one size."""
    batches = [s[i : i + _BATCH] for i in range(0, max(len(s), 1), _BATCH)]
    batches[-1] = np.pad(batches[-1], ((0, _BATCH - len(batches[-1])), (0, 0)))
    with jax.core.eval_context():
        return np.concatenate(jax.device_get([f(x) for x in batches]), dtype=float)[: len(s)]


def _quiet(method: F) -> F:
    """Infinities and NaN are expected here, and are dealt with."""
    return np.errstate(all="ignore")(method)


class Boxes:
    """A posterior in boxes. Its ``error`` includes any mass that escapes them."""

    @_quiet
    def __init__(self, density: LogPosterior, mode_search: ModeSearch) -> None:
        points, logs, widths = (np.asarray(x, float) for x in mode_search.marks)
        unit = widths[0].clip(1e-6, 1)
        self.axes = _Stretched(density.in_bulk, points[0], unit)
        self.tolerance = max(_TOLERANCES[len(unit)], 1e3 * epsilon())
        s, self.reach = self.axes.inverse(points), np.arcsinh(_REACH / unit)
        stretch = unit * np.cosh(s)
        witnesses = Witnesses(s, logs + np.log(stretch).sum(1), widths / stretch)
        self.cubature = Cubature(functools.partial(_batched, self.axes.logs), self.reach, witnesses)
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
            _batched(self.axes.likelihoods, x) + factor(x) for x in (s.clip(*walls), inner)
        )
        change = np.nan_to_num(abs(at_wall - before), nan=1).clip(max=1)
        return np.where(np.any(abs(s) > self.reach - 2, 1), 1, change)

    def values(self, quantity: Quantity, s: np.ndarray) -> np.ndarray:
        """A quantity and the log of its size, as two rows."""
        return _batched(functools.partial(self.axes.values, quantity), s).T

    @_quiet
    def log_mean(self, quantity: Quantity, integrand: Integrand) -> float:
        """log E[exp(integrand(value, log size))]: inf if it diverges, NaN if it is not found."""

        def factor(s: np.ndarray) -> np.ndarray:
            return integrand(*self.values(quantity, s))

        tilted = self.cubature.times(factor)
        tilted.refine(self.tolerance)
        if tilted.log_total == -np.inf:
            return -np.inf
        # The integrand must not hang on just how large or small a value that left the floats is.
        s, shares = tilted.weighted_nodes(1e-7)
        values, logs = self.values(quantity, s)
        out = np.isclose(abs(logs), log_largest(), 1e-7)
        change = abs(integrand(values[out], logs[out]) - integrand(values[out] / 2, logs[out] / 2))
        if self._escaped(tilted, factor) + shares[out] @ (change > 0.01) > MOST_ERROR:
            return np.inf
        return tilted.log_total - self.cubature.log_total if tilted.error <= MOST_ERROR else np.nan

    @functools.cached_property
    @_quiet
    def scattered(self) -> list[tuple[np.ndarray, np.ndarray]]:
        """Two independent sets of weighted points. The second leaves out the mass in doubt."""
        first, (s, weights) = (self.cubature.scatter(_SCATTERED, seed) for seed in (0, 1))
        is_past = np.any(s != s.clip(*self._walls(1)), 1)
        weights[is_past] *= 1 - self._doubts(s[is_past])
        return [first, (s, weights)]


class BoxMarginal:
    """One quantity of such a posterior, with the methods of a ``Marginal``."""

    def __init__(self, boxes: Boxes, quantity: Quantity) -> None:
        self.boxes, self.quantity = boxes, quantity

    def _log_mean(self, integrand: Integrand) -> np.float64:
        return np.float64(self.boxes.log_mean(self.quantity, integrand))

    @_quiet
    def _mean(self, part: int) -> np.float64:
        """Of the value or of its log. If that changes sign, it is a difference of two means."""
        s, shares = self.boxes.cubature.weighted_nodes(1e-7)
        seen = self.boxes.values(self.quantity, s)[part]
        if part == 0 and not np.any(seen < 0):
            return np.exp(self._log_mean(lambda _, logs: logs))
        size = np.exp(shares @ np.log(abs(seen) + 1e-300))
        above, below = (
            np.exp(self._log_mean(lambda *x, way=way: np.arcsinh(way * x[part] / size)))
            for way in (1, -1)
        )
        return size * (above - below) / 2

    def mean(self) -> Scalar:
        return self._mean(0)

    def mean_log(self) -> Scalar:
        return self._mean(1)

    @_quiet
    def variance(self) -> Scalar:
        mean = self.mean()
        if not np.isfinite(mean):
            return math.fabs(mean)
        return np.exp(self._log_mean(lambda values, _: 2 * np.log(abs(values - mean))))

    def log_mgf(self, c: Scalar) -> Scalar:
        return self._log_mean(lambda values, _: float(c) * values)

    @_quiet
    def log_moment(self, c: Scalar) -> Scalar:
        s, _ = self.boxes.cubature.weighted_nodes(1e-7)
        if np.any(self.boxes.values(self.quantity, s)[0] < 0):
            return np.float64(np.nan)
        return self._log_mean(lambda values, logs: np.where(values < 0, np.nan, float(c) * logs))

    @functools.cached_property
    def _tables(self) -> list[tuple[np.ndarray, np.ndarray]]:
        """Each set of points as a distribution function, with NaN values last."""
        tables = []
        for s, weights in self.boxes.scattered:
            values = self.boxes.values(self.quantity, s)[0]
            order = np.argsort(values)
            chances = (np.cumsum(weights[order]) - weights[order] / 2) / weights.sum()
            tables.append((chances, values[order]))
        return tables

    def _quantiles(self, p: AnyArray) -> np.ndarray:
        return np.array([np.interp(p, *table) for table in self._tables])

    @_quiet
    def ppf(self, p: AnyArray) -> np.ndarray:
        """NaN where the two sets of points disagree, or some of the mass has no value."""
        first, second = self._quantiles(p)
        quartiles = self._quantiles(np.array([0.25, 0.5, 0.75]))[0]
        chances, values = self._tables[0]
        x, spread = first / 2 + second / 2, (quartiles[2] - quartiles[0]) * (values[0] < 0)
        is_close = abs(first - second) / 2 <= 3e-3 * allowance(x, quartiles[1], spread, np)
        is_close |= (np.asarray(p) == 0) | (np.asarray(p) == 1)
        is_whole = chances[~np.isnan(values)].max(initial=0) > 1 - 1e-5
        x = np.where(abs(x) < float(jnp.finfo(float).max), x, x * np.inf)
        return np.where(is_close & is_whole, x, np.nan)

    @_quiet
    def shortest(self, level: Scalar) -> np.ndarray:
        lows = np.linspace(0, 1 - float(level), 2001)
        widths = (self._quantiles(lows + float(level)) - self._quantiles(lows)).mean(0)
        best = int(np.argmin(np.nan_to_num(widths, nan=np.inf)))
        # The widths are noisy and their minimum is flat, so it is read off a cubic through them.
        reach = min(best, len(lows) - 1 - best, 600) // 2
        if reach >= 4:
            near = np.arange(-reach, reach + 1)
            smooth = np.polynomial.Polynomial.fit(near, widths[best + near], 3)(near)
            best += int(near[np.argmin(smooth)])
        return self.ppf(np.array([lows[best], min(lows[best] + float(level), 1)]))
