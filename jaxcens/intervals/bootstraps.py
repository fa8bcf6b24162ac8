"""The ends of parametric bootstrap intervals, from fits to tests simulated under a fit.

Reference: Efron (1987), Journal of the American Statistical Association 82, 171-185.
"""

import functools

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.special import ndtr, ndtri

from jaxcens.core.backend import block_lanes
from jaxcens.core.compiling import jit
from jaxcens.core.loops import map_blocks
from jaxcens.data.lifetest import LifeTest
from jaxcens.data.rows import Rows
from jaxcens.fitting.objectives.likelihood import total_log_likelihood
from jaxcens.fitting.replay import order_quantile
from jaxcens.fitting.result import Fit
from jaxcens.intervals.targets import Targets


def _estimates(targets: Targets, refits: Fit) -> Array:
    return jax.vmap(lambda fit: targets(fit.distribution))(refits)


@jit
def percentile_ends(targets: Targets, refits: Fit, tails: Array) -> Array:
    """The quantiles of the refitted estimates."""
    return order_quantile(_estimates(targets, refits), tails)


@jit
def studentized_ends(targets: Targets, fit: Fit, refits: Fit, tails: Array) -> Array:
    """The bootstrap-t: each refit's error is counted in its own standard errors."""
    targets = targets.around(fit)
    estimate = functools.partial(targets.estimate, linked=True)
    (value, stderr), (values, stderrs) = estimate(fit), jax.vmap(estimate)(refits)
    pivots = order_quantile((values - value) / stderrs, tails)[::-1]
    return targets.unlink(value - jnp.where(stderr == 0, 0, pivots * stderr))


def _accelerations(targets: Targets, fit: Fit, tests: LifeTest) -> Array:
    """A sixth of the skewness of the score, in each quantity's least favourable direction."""

    def score(test: LifeTest) -> Array:
        rows = Rows.of(test)
        return jax.jacfwd(lambda u: total_log_likelihood(rows, fit.model.life(u)))(fit.coordinates)

    scores = map_blocks(score, tests, block_lanes(tests.times.shape[1]))
    is_known = jnp.isfinite(scores).all(1, keepdims=True)
    scores = jnp.where(is_known, scores - jnp.mean(scores, 0, where=is_known), 0)
    slopes = jax.jacfwd(lambda u: targets.linked(fit.model.life(u)))(fit.coordinates)
    along = scores @ jnp.linalg.solve(scores.T @ scores, slopes.T)
    second, third = (jnp.mean(along**k, 0, where=is_known) for k in (2, 3))
    return third / second**1.5 / 6


@jit
def bca_ends(targets: Targets, fit: Fit, refits: Fit, tails: Array) -> Array:
    """The percentile interval, with its tails moved for the estimate's bias and skewness.

    An end is NaN if the move takes it past the last of the refits.
    """
    estimate, values = targets(fit.distribution), _estimates(targets, refits)
    count = jnp.sum(~jnp.isnan(values), 0)
    below = jnp.sum(values < estimate, 0) + jnp.sum(values == estimate, 0) / 2
    bias = ndtri(below / count)
    shifted = bias + ndtri(tails)[:, None]
    damping = 1 - _accelerations(targets.around(fit), fit, refits.data) * shifted
    chances = ndtr(bias + shifted / damping)
    ends = jax.vmap(order_quantile, (1, 1), 1)(values, chances)
    is_within = (damping > 0) & (jnp.minimum(chances, 1 - chances) * (count + 1) >= 0.5)
    return jnp.where(targets.constant, estimate, jnp.where(is_within, ends, jnp.nan))
