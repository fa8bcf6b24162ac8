"""Means and covariances of a function of the running sums of independent exponential waits.

A sum's distribution is kept as weights on a grid, which integrate any smooth function of it. One
more wait is a matrix: a quadrature over the wait, and local interpolation back onto the grid. The
same matrices carry each earlier term's deviations forward, for the covariances. Nothing needs the
densities, whose formulas cancel, and the work does not grow with the rates.
"""

import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcens.core.loops import scan, varying_alike

_BEND = 4.0  # below it the points are even in the log of the sum, and above it in the sum
_WAIT_STEP = 0.45


class SumGrid(NamedTuple):
    """``size`` values of a sum from exp(``least``) to ``most``, read ``order`` at a time."""

    least: float
    most: float
    size: int
    order: int

    @property
    def points(self) -> np.ndarray:
        """The sums."""
        return _BEND * np.logaddexp(0, np.linspace(self.least, self.most / _BEND, self.size))

    def _waits(self) -> tuple[np.ndarray, np.ndarray]:
        """The trapezoid rule for a unit exponential, in the same kind of variable."""
        u = np.arange(0.7 * self.least, self.most / _BEND, _WAIT_STEP)
        waits = _BEND * np.logaddexp(0, u)
        weights = np.exp(-waits) / (1 + np.exp(-u))
        return waits, weights / weights.sum()

    def transition(self, origins: Array, rate: Array) -> Array:
        """[origin, point]: the weights for the sum that one more wait at this rate leads to."""
        waits, chances = (jnp.asarray(x, float) for x in self._waits())
        sums = (origins[:, None] + waits / rate) / _BEND
        place = (sums + jnp.log(-jnp.expm1(-sums)) - self.least) / (self.most / _BEND - self.least)
        place = (self.size - 1) * place.clip(0, 1)
        first = (place.astype(jnp.int32) - self.order // 2 + 1).clip(0, self.size - self.order)
        steps = range(self.order)

        def lagrange(j: int) -> Array:
            others = [k for k in steps if k != j]
            return jnp.asarray(math.prod((place - first - k) / (j - k) for k in others))

        weights = jnp.stack([chances * lagrange(j) for j in steps], -1)
        cells = jnp.arange(len(origins))[:, None, None], first[..., None] + np.arange(self.order)
        return jnp.zeros((len(origins), self.size), weights.dtype).at[cells].add(weights)


def running_moments(
    grid: SumGrid, values: Array, rates: Array, restarts: Array
) -> tuple[Array, Array]:
    """The mean of a function at each running sum, and their covariance.

    ``values`` are the function's at the grid's points. A term with a rate of 0 is skipped, and has
    zeros. At each of the ``restarts`` an independent sum begins, with the next term that has a
    rate. A moment is NaN if it rests on a value that is not finite.
    """
    points, count = jnp.asarray(grid.points, float), len(rates)
    is_finite = jnp.isfinite(values)
    values = jnp.where(is_finite, values, 0)

    def add(state: tuple[Array, Array, Array], i: Array) -> tuple[tuple[Array, ...], Array]:
        chances, deviations, is_fresh = state
        matrix = grid.transition(jnp.append(0, points), rates[i])
        chances = jnp.where(is_fresh, matrix[0], chances @ matrix[1:])
        mean = chances @ values
        deviations = jnp.where(is_fresh, 0, deviations @ matrix[1:])
        deviations = deviations.at[i].set(chances * (values - mean))
        blank = jnp.where(abs(chances) @ ~is_finite > 1e-30, jnp.nan, 1)
        moments = jnp.append(deviations @ (values - mean), mean) * blank
        return (chances, deviations, is_fresh & False), moments

    def step(state: tuple[Array, Array, Array], i: Array) -> tuple[tuple[Array, ...], Array]:
        state = *state[:2], state[2] | restarts[i]
        skipped = varying_alike((state, jnp.zeros(count + 1, values.dtype)), values, rates)
        return lax.cond(
            rates[i] > 0, lambda: varying_alike(add(state, i), skipped), lambda: skipped
        )

    start = 0 * points, jnp.zeros((count, grid.size), values.dtype), jnp.asarray(True)
    found = scan(step, start, jnp.arange(count))[1]  # type: ignore[arg-type]
    lower = jnp.tril(found[:, :-1])
    return found[:, -1], lower + jnp.tril(lower, -1).T
