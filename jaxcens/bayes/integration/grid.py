"""A posterior of up to three parameters, on a grid that checks itself."""

import itertools
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import logsumexp

from jaxcens.bayes.integration.mode_search import Landmarks, search_modes
from jaxcens.bayes.integration.weighted_points import WeightedPoints, evaluate, parameters_at
from jaxcens.bayes.log_posterior import LogPosterior
from jaxcens.bayes.marginals import MOST_AT_EDGE, MOST_SHIFT
from jaxcens.core.loops import repeat
from jaxcens.numerics.logspace import epsilon

NODES = {1: 16385, 2: 641, 3: 101}
_PILOT_NODES = {1: 201, 2: 61, 3: 31}
_REACH, _CORE = 40.0, 2.0  # in standard deviations: the grid's edge, and where it starts to thin
_EDGE = math.asinh(_REACH / _CORE)


class _Grid(NamedTuple):
    """The trapezoid rule on axes that are whitened, then stretched by sinh to reach heavy tails."""

    center: Array
    root: Array  # of the covariance
    z: Array
    u: Array
    logs: Array  # of the density
    log_masses: Array

    @classmethod
    def of(cls, density: LogPosterior, center: Array, covariance: Array, nodes: int) -> "_Grid":
        s, step = np.linspace(-_EDGE, _EDGE, nodes, retstep=True)
        mesh = jnp.stack(jnp.meshgrid(*[jnp.asarray(s, float)] * len(center), indexing="ij"), -1)
        z, root = _CORE * jnp.sinh(mesh), jnp.linalg.cholesky(covariance)
        u = center + z @ root.T
        logs = evaluate(density.in_bulk, u)
        logs = jnp.where(logs < jnp.inf, logs, -jnp.inf)
        cells = jnp.log(_CORE * step * jnp.cosh(mesh) * jnp.diag(root)).sum(-1)
        return cls(center, root, z, u, logs, logs + cells)

    def misses(self, marks: Landmarks) -> Array:
        """Whether each landmark is outside the grid, or well above all the nodes around it."""
        z = jax.scipy.linalg.solve_triangular(self.root, (marks.points - self.center).T, lower=True)
        last = len(self.logs) - 1
        index = (jnp.arcsinh(z / _CORE) / _EDGE + 1) / 2 * last
        corner = jnp.floor(index).clip(0, last - 1).astype(int)
        around = [
            self.logs[tuple(corner + np.array(shift)[:, None])]
            for shift in itertools.product((0, 1), repeat=len(z))
        ]
        return (abs(z).max(0) > _REACH) | (marks.logs > jnp.max(jnp.stack(around), 0) + 2)


def _moments(values: Array, log_masses: Array) -> tuple[Array, Array]:
    values, weights = values.reshape(-1, values.shape[-1]), jax.nn.softmax(log_masses.ravel())
    values = jnp.where(weights[:, None] > 0, values, 0)
    mean = weights @ values
    return mean, (weights[:, None] * (values - mean)).T @ (values - mean)


def grid_points(density: LogPosterior, nodes: int) -> WeightedPoints:
    """Find the modes, learn the spread from two coarse grids, and lay a fine one.

    The error is the most that the total mass or a mean shifts when half the nodes on each axis are
    left out, plus the mass at the rim and at the landmarks that were missed.
    """
    mode_search = search_modes(density)
    size, marks = len(mode_search.top.params), mode_search.marks
    spread = jnp.where(
        mode_search.is_curved, jnp.linalg.inv(mode_search.top.hessian), 0.1 * jnp.eye(size)
    )

    def learn(moments: tuple[Array, Array]) -> tuple[Array, Array]:
        pilot = _Grid.of(density, *moments, _PILOT_NODES[size])
        mean, covariance = _moments(pilot.u, pilot.log_masses)
        return mean, covariance + 1e-3 * moments[1]

    grid = _Grid.of(density, *repeat(2, learn, (mode_search.top.params, spread)), nodes)
    total, half = logsumexp(grid.log_masses), (slice(None, None, 2),) * size
    log_weights = grid.log_masses - total
    rim = (abs(grid.z).max(-1) > 0.75 * _REACH) | jnp.any(grid.u != grid.u.clip(*density.walls), -1)
    missed = jnp.where(grid.misses(marks), marks.log_masses - total, -jnp.inf)

    def doubt(logs: Array, at_marks: Array) -> tuple[Array, Array]:
        """For E[exp(logs)]: its shift on halving, and its share at the rim or missed."""
        terms = jnp.where(log_weights > -jnp.inf, log_weights + logs, -jnp.inf)
        whole = logsumexp(terms)
        outside = jnp.logaddexp(
            logsumexp(terms, where=rim), logsumexp(missed + at_marks, where=missed > -jnp.inf)
        )
        return abs(logsumexp(terms[half]) + size * np.log(2) - whole), jnp.exp(outside - whole)

    shift, outside = doubt(jnp.zeros(()), jnp.zeros(()))
    mean, covariance = _moments(grid.u, log_weights)
    moved = abs(_moments(grid.u[half], log_weights[half])[0] - mean) / jnp.sqrt(
        jnp.diag(covariance)
    )
    shift = jnp.maximum(shift, moved.max())
    # A mean in more doubt than the limit is not taken from this grid.
    sizes = (jnp.log(abs(parameters_at(density, u))) for u in (grid.u, marks.points))
    of_means = jnp.nan_to_num(sum(jax.vmap(doubt, -1)(*sizes)), nan=1).max().clip(max=MOST_SHIFT)
    error = shift + outside + of_means + 1e3 * epsilon()
    trusted = (shift <= MOST_SHIFT) & (outside <= MOST_AT_EDGE)
    return WeightedPoints(grid.u, log_weights, rim, mode_search, missed, error, trusted)
