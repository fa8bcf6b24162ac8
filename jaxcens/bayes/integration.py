"""Weighted points that stand for a posterior: a grid for up to three parameters, else draws."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.special import logsumexp

from jaxcens.bayes.marginals import MOST_AT_EDGE
from jaxcens.core.compiling import repeat, scan
from jaxcens.core.types import Tree
from jaxcens.numerics.lanes import map_blocks
from jaxcens.numerics.minimize import Code, Minimizer

LogDensity = Callable[[Sequence[Array] | Array], Array]
NODES = {1: 16385, 2: 641, 3: 101}
_PILOT_NODES = {1: 201, 2: 61, 3: 31}
_REACH, _CORE = 40.0, 2.0  # in standard deviations: the grid's edge, and where it starts to thin
_BLOCK = 512
_CHAINS, _WARMUP, _DRAWS = 4, 1000, 5000
_MOST_ERROR = 1e-2


class Cloud(NamedTuple):
    """Points on the last axis of ``u``, with normalised log weights.

    ``error`` is the check on them: the larger of the shift in the total mass and in the means (in
    standard deviations) when half the points are left out. It is inf if mass reaches the rim.
    """

    u: Array
    log_weights: Array
    rim: Array
    error: Array

    @property
    def trusted(self) -> Array:
        return self.error <= _MOST_ERROR

    def moments(self) -> tuple[Array, Array]:
        u, weights = self.u.reshape(-1, self.u.shape[-1]), jnp.exp(self.log_weights).ravel()
        mean = weights @ u
        return mean, (weights[:, None] * (u - mean)).T @ (u - mean)


def evaluate(f: Callable[[Array], Array], u: Array) -> Array:
    """``f`` at every point of a cloud."""
    return map_blocks(f, u.reshape(-1, u.shape[-1]), _BLOCK).reshape(u.shape[:-1])


def _grid(log_density: LogDensity, mean: Array, covariance: Array, nodes: int) -> Cloud:
    """The trapezoid rule on axes that are whitened, then stretched by sinh to reach heavy tails."""
    size = len(mean)
    s = np.linspace(-1, 1, nodes) * np.arcsinh(_REACH / _CORE)
    mesh = jnp.stack(jnp.meshgrid(*[jnp.asarray(s, float)] * size, indexing="ij"), -1)
    z = _CORE * jnp.sinh(mesh)
    u = mean + z @ jnp.linalg.cholesky(covariance).T
    logs = evaluate(log_density, u) + jnp.log(jnp.cosh(mesh)).sum(-1)
    logs = jnp.where(logs < jnp.inf, logs, -jnp.inf)
    rim = abs(z).max(-1) > 0.75 * _REACH
    cloud = Cloud(u, logs - logsumexp(logs), rim, jnp.zeros(()))

    half = (slice(None, None, 2),) * size
    log_share = logsumexp(cloud.log_weights[half])
    coarse = Cloud(u[half], cloud.log_weights[half] - log_share, rim[half], cloud.error)
    mean, covariance = cloud.moments()
    shift = jnp.max(abs(coarse.moments()[0] - mean) / jnp.sqrt(jnp.diag(covariance)))
    error = jnp.maximum(shift, abs(log_share + size * np.log(2)))
    caught = jnp.sum(jnp.where(rim, jnp.exp(cloud.log_weights), 0)) <= MOST_AT_EDGE / 10
    return cloud._replace(error=jnp.where(caught, error, jnp.inf))


def grid_cloud(log_density: LogDensity, start: Array, nodes: int) -> Cloud:
    """Find the mode, learn the spread from two coarse grids, and lay a fine one."""
    size = len(start)
    mode = Minimizer().run(lambda u: -log_density(u), start)
    curved = mode.code == Code.CONVERGED
    covariance = jnp.where(curved, jnp.linalg.inv(mode.hessian), 0.1 * jnp.eye(size))

    def learn(moments: tuple[Array, Array]) -> tuple[Array, Array]:
        mean, covariance = _grid(log_density, *moments, _PILOT_NODES[size]).moments()
        return mean, covariance + 1e-3 * moments[1]

    mean, covariance = repeat(2, learn, (mode.params, covariance))
    cloud = _grid(log_density, mean, covariance, nodes)
    # A density that levels off has no finite mass, however small its rim looks on one grid.
    return cloud._replace(error=jnp.where(mode.code == Code.NO_MAXIMUM, jnp.inf, cloud.error))


def sampled_cloud(log_density: LogDensity, start: Array, key: Array) -> Cloud:
    """Draws from BlackJAX's NUTS. The error is R-hat less 1, or inf if many steps diverge."""
    try:
        import blackjax
    except ImportError:
        raise ValueError(
            "more than three parameters need BlackJAX: install jaxcens[mcmc]"
        ) from None
    mode = Minimizer().run(lambda u: -log_density(u), start).params

    def chain(key: Array) -> tuple[Array, Array]:
        warm_key, key = jax.random.split(key)
        warmup = blackjax.window_adaptation(
            blackjax.nuts, log_density, is_mass_matrix_diagonal=False, target_acceptance_rate=0.9
        )
        (state, tuned), _ = warmup.run(warm_key, mode, num_steps=_WARMUP)
        kernel = blackjax.nuts(log_density, **tuned).step

        def step(state: Tree, key: Array) -> tuple[Tree, tuple[Array, Array]]:
            state, info = kernel(key, state)
            return state, (state.position, info.is_divergent)

        return scan(step, state, jax.random.split(key, _DRAWS))[1]

    draws, diverged = lax.map(chain, jax.random.split(key, _CHAINS))
    error = abs(blackjax.diagnostics.potential_scale_reduction(draws) - 1).max()
    count = _CHAINS * _DRAWS
    return Cloud(
        draws.reshape(count, -1),
        jnp.full(count, -np.log(count)),
        jnp.zeros(count, bool),
        jnp.where(diverged.mean() < 0.01, error, jnp.inf),
    )
