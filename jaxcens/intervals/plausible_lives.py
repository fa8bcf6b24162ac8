"""Lifetimes that stand for what a fit or a posterior leaves open about the true one."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy.special import ndtri

from jaxcens.bayes.posterior import Posterior
from jaxcens.core.checks import as_key
from jaxcens.core.compiling import jit
from jaxcens.core.types import AnyArray
from jaxcens.data.lifetest import has_cutoffs
from jaxcens.fitting.model import Model
from jaxcens.fitting.plan_checks import check_replay
from jaxcens.fitting.replay import for_replay, replay
from jaxcens.fitting.result import Fit, with_padding
from jaxcens.lifetimes.base import Lifetime
from jaxcens.plans.base import Plan

METHODS = "bootstrap", "normal", "plug-in"
_MANY_PER_PARAMETER = 250  # failures, past which the refits would be normal about the estimate
_MOST_ROWS = 2**20  # of the simulated tests that are held at once


class PlausibleLives(NamedTuple):
    """A batch of lifetimes with their weights, and how they were found."""

    lives: Lifetime
    weights: np.ndarray
    failed: int = 0  # resamples that could not be fitted, and are left out
    note: str | None = None

    @classmethod
    def of_posterior(cls, posterior: Posterior, count: int) -> "PlausibleLives":
        """No more than ``count`` of the posterior's points, by systematic resampling."""
        lives, weights = jax.device_get(posterior.lives())
        if not np.isfinite(weights).all():
            raise ValueError("the posterior's mass could not be found: use a tighter prior")
        if len(weights) <= count:
            return cls(lives, weights)
        order = np.argsort(jax.tree.leaves(lives)[0])
        places = np.searchsorted(np.cumsum(weights[order]), (np.arange(count) + 0.5) / count)
        return cls(jax.tree.map(lambda x: x[order[places]], lives), np.full(count, 1 / count))

    @classmethod
    def of_fit(
        cls, fit: Fit, method: str, plan: Plan | None, key: Array | None, count: int
    ) -> "PlausibleLives":
        """By one of the ``METHODS``, from ``count`` resamples."""
        if method == "plug-in":
            return cls(jax.tree.map(lambda x: np.asarray(x)[None], fit.distribution), np.ones(1))
        if key is None:
            raise ValueError(f"method {method!r} needs key, as in jax.random.key(0)")
        if method == "normal":
            return cls(_normal(fit, as_key(key), count), np.full(count, 1 / count))
        lives, note = _refitted(fit, plan, as_key(key), count)
        fitted = np.flatnonzero(~np.isnan(jax.tree.leaves(lives)).any(0))
        if not len(fitted):
            raise ValueError("none of the simulated tests could be fitted: use a posterior")
        # Those that failed are replaced at no weight, so that the batch keeps its shape.
        weights = (np.arange(count) < len(fitted)) / len(fitted)
        lives = jax.tree.map(lambda x: x[np.resize(fitted, count)], lives)
        return cls(lives, weights, count - len(fitted), note)


def default_method(fit: Fit) -> str:
    """The bootstrap, unless the test cannot be replayed or is too large to need it."""
    is_large = int(fit.data.failures) >= _MANY_PER_PARAMETER * len(fit.free)
    has_errors = "log" not in fit.model.objective.refused_intervals
    return "normal" if has_cutoffs(fit.data) or (is_large and has_errors) else "bootstrap"


@jit
def _lives_at(model: Model, points: AnyArray) -> Lifetime:
    return jax.vmap(model.life)(jnp.asarray(points))


def _refitted(fit: Fit, plan: Plan | None, key: Array, count: int) -> tuple[Lifetime, str | None]:
    """Fits to tests that are simulated under this one, and a note on the plan that was run."""
    source = check_replay(fit, plan, key)
    fit = for_replay(with_padding(fit), source.padded, key)
    batches = -(-count // max(_MOST_ROWS // source.padded.rows, 1))
    each = [
        jax.device_get(replay(fit, source.padded, own, -(-count // batches)).distribution)
        for own in jax.random.split(key, batches)
    ]
    return jax.tree.map(lambda *x: np.concatenate(x)[:count], *each), source.note


def _normal(fit: Fit, key: Array, count: int) -> Lifetime:
    """Draws from the estimate's large-sample distribution, as a Latin hypercube."""
    fit.model.objective.check_interval("log")
    variances, axes = np.linalg.eigh(np.asarray(fit.coordinate_covariance))
    generator = np.random.default_rng(np.asarray(jax.random.key_data(key)))
    scores = np.tile(ndtri((np.arange(count) + 0.5) / count), (len(axes), 1))
    errors = axes * np.sqrt(variances.clip(0)) @ generator.permuted(scores, axis=1)
    return _lives_at(fit.model.compilable(), np.asarray(fit.coordinates) + errors.T)
