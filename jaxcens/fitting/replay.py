"""Simulate many tests and fit them all: the inner loop of studies and bootstraps."""

import jax
import jax.numpy as jnp
from jax import Array

from jaxcens.core.checks import whole_number
from jaxcens.core.compiling import jit, stored
from jaxcens.data.lifetest import LifeTest
from jaxcens.fitting.estimation import finish
from jaxcens.fitting.likelihood import Rows
from jaxcens.fitting.model import Model
from jaxcens.fitting.result import Fit
from jaxcens.fitting.start import starts_near
from jaxcens.lifetimes.base import Lifetime
from jaxcens.numerics.lanes import block_lanes, map_blocks, minimize_each
from jaxcens.plans.base import uniforms_needed
from jaxcens.plans.padding import Padded
from jaxcens.plans.sampler import simulate
from jaxcens.plans.streams import can_batch, keys_for


def simulate_each(
    keys: Array, life: Lifetime, padded: Padded, wanted: Array | None = None
) -> LifeTest:
    """One test for each key, or for at least the first ``wanted``."""
    cost = max(padded.plan.m, uniforms_needed(padded.plan))
    lanes = block_lanes(min(cost, 128), cost)  # the loop over failures needs width more than cache
    return map_blocks(
        lambda key: simulate(key, life, padded), keys, lanes if can_batch(keys) else None, wanted
    )


def fit_each(model: Model, tests: LifeTest, life: Lifetime, wanted: Array | None = None) -> Fit:
    """Fit a batch of tests that were drawn from ``life``, or the first ``wanted``."""
    starts, rows = stored(starts_near(model, life)), jax.vmap(Rows.of)(tests)
    points = minimize_each(
        model.loss,
        rows,
        starts,
        block_lanes(tests.times.shape[-1]),
        scatter=not model.has_one_peak,
        confirm=tests.since is not None,  # see ``finish``
        hopeful=tests.failures > 0,
        wanted=wanted,
    )
    return jax.vmap(lambda data, point: finish(model, data, starts[-1], point))(tests, points)


@jit(static="resamples", effort="abreast")
def refit(model: Model, life: Lifetime, padded: Padded, key: Array, resamples: int) -> Fit:
    """The parametric bootstrap: run the plan again under a fitted lifetime, and fit each run."""
    keys = keys_for(key, jnp.arange(whole_number("resamples", resamples)))
    return fit_each(model, simulate_each(keys, life, padded), life)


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
