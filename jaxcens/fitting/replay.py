"""Simulate many tests and fit them all: the inner loop of studies and bootstraps."""

import functools

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxcens.core.checks import whole_number
from jaxcens.core.compiling import jit
from jaxcens.data.lifetest import LifeTest
from jaxcens.fitting.estimation import finish
from jaxcens.fitting.likelihood import Rows
from jaxcens.fitting.model import Model
from jaxcens.fitting.result import Fit
from jaxcens.fitting.start import starts_near
from jaxcens.lifetimes.base import Lifetime
from jaxcens.numerics.lanes import block_lanes, map_blocks, minimize_each
from jaxcens.plans.base import Plan, uniforms_needed
from jaxcens.plans.sampler import simulate


def keys_for(key: Array, indices: Array) -> Array:
    """The key of replication i depends on ``key`` and i alone."""
    fold = functools.partial(jax.random.fold_in, key)
    return jax.vmap(fold)(indices) if _can_batch(key) else lax.map(fold, indices)


def _can_batch(keys: Array) -> bool:
    """Under ``vmap`` an "rbg" key draws for all the lanes, so results would depend on the batch."""
    return "rbg" not in str(jax.random.key_impl(keys))


def simulate_each(keys: Array, life: Lifetime, plan: Plan) -> LifeTest:
    """One test for each key."""
    if not _can_batch(keys):
        return lax.map(lambda key: simulate(key, life, plan), keys)
    lanes = block_lanes(max(plan.m, uniforms_needed(plan)))
    return map_blocks(lambda key: simulate(key, life, plan), keys, lanes)


def fit_each(model: Model, tests: LifeTest, life: Lifetime) -> Fit:
    """Fit a batch of tests that were drawn from ``life``."""
    starts = starts_near(model, life)
    lanes = block_lanes(tests.times.shape[-1])
    rows, scatter = jax.vmap(Rows.of)(tests), not model.has_one_peak
    hopeful = tests.failures > 0
    points = minimize_each(model.loss, rows, starts, lanes, scatter=scatter, hopeful=hopeful)
    return jax.vmap(lambda data, point: finish(model, data, starts[-1], point))(tests, points)


@jit(static="resamples")
def refit(fit: Fit, plan: Plan, key: Array, resamples: int) -> Fit:
    """The parametric bootstrap: run the plan again under the fitted lifetime, and fit each run."""
    life, indices = fit.distribution, jnp.arange(whole_number("resamples", resamples))
    return fit_each(fit.model, simulate_each(keys_for(key, indices), life, plan), life)


def order_quantile(values: Array, p: Array) -> Array:
    """Quantiles down the first axis, ignoring NaN, at rank (count + 1) p as bootstraps want."""
    ordered = jnp.sort(values, axis=0)
    count = jnp.sum(~jnp.isnan(values), axis=0)

    def at(p: Array) -> Array:
        rank = jnp.clip((count + 1) * p - 1, 0, jnp.maximum(count - 1, 0))
        low, high = (
            jnp.take_along_axis(ordered, index.astype(int)[None], 0)[0]
            for index in (jnp.floor(rank), jnp.ceil(rank))
        )
        return jnp.where(low == high, low, (1 - rank % 1) * low + rank % 1 * high)

    return jax.vmap(at)(p)
