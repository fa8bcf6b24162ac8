"""Simulate many tests and fit them all: the inner loop of studies and bootstraps."""

import functools

import jax
import jax.numpy as jnp
from jax import Array

from jaxcens.core.backend import block_lanes
from jaxcens.core.checks import whole_number
from jaxcens.core.compiling import jit
from jaxcens.core.loops import map_blocks
from jaxcens.core.pytree import replaced
from jaxcens.data.lifetest import LifeTest
from jaxcens.data.preparing import in_order
from jaxcens.fitting.batch import fit_each
from jaxcens.fitting.model import Model
from jaxcens.fitting.result import Fit
from jaxcens.lifetimes.base import Lifetime
from jaxcens.lifetimes.inverse_table import table_pays
from jaxcens.models.columns import causes_of
from jaxcens.plans.base import uniforms_needed
from jaxcens.plans.padding import PaddedPlan
from jaxcens.plans.sampler import simulate, with_tables
from jaxcens.plans.streams import can_batch, keys_for, side_key, uniforms_at


def simulate_each(
    keys: Array,
    life: Lifetime,
    padded: PaddedPlan,
    wanted: Array | None = None,
    ordered: bool = True,
) -> LifeTest:
    """One test for each key, or for at least the first ``wanted``.

    A likelihood does not need its rows ``ordered``, and to sort those of several arms takes time.
    """

    if table_pays(len(keys) * padded.rows):
        padded = with_tables(padded, life)

    def one(key: Array) -> LifeTest:
        data = simulate(key, life, padded)
        return in_order(data) if ordered and not padded.plan.has_one_population else data

    cost = max(padded.plan.m, uniforms_needed(padded.plan))
    lanes = block_lanes(min(cost, 32), cost)  # the loop over failures needs width more than cache
    return map_blocks(one, keys, lanes if can_batch(keys) else 1, wanted)


def replayed_tests(
    key: Array,
    indices: Array,
    life: Lifetime,
    padded: PaddedPlan,
    masked: Array | None,
    wanted: Array | None = None,
    ordered: bool = True,
) -> LifeTest:
    """A stretch of a key's tests, each cause ``masked`` with that chance. None records no cause.

    A plan that loses causes itself is left to do so.
    """
    tests = simulate_each(keys_for(key, indices), life, padded, wanted, ordered)
    if masked is not None and padded.loses_causes:
        return tests

    def hide(share: Array, codes: Array) -> Array:
        places = indices[0] * codes.shape[1] + jnp.arange(codes.size)
        draws = uniforms_at(side_key(key, 2), places).reshape(codes.shape)
        return jnp.where(draws < share, -1, codes)

    cause = None if masked is None else jax.tree.map(functools.partial(hide, masked), tests.cause)
    return replaced(tests, cause=cause)


@jit(static="resamples", effort="batched")
def refit(
    model: Model,
    life: Lifetime,
    padded: PaddedPlan,
    key: Array,
    resamples: int,
    masked: Array | None = None,
) -> Fit:
    """The parametric bootstrap: run the plan again under a fitted lifetime, and fit each run."""
    indices = jnp.arange(whole_number("resamples", resamples))
    return fit_each(model, replayed_tests(key, indices, life, padded, masked), life)


def masked_share(fit: Fit) -> Array | None:
    """The share of a fit's failures whose cause is unknown, or None if it reads no causes."""
    data = fit.data
    if data.cause is None or not causes_of(type(fit.model.template)):
        return None
    return jnp.where(data.cause.codes < 0, data.failed, 0).sum() / data.failed.sum()


def replay(fit: Fit, padded: PaddedPlan, key: Array, resamples: int) -> Fit:
    """``refit`` under a fit, with as many of the causes masked as its own data have."""
    return refit(
        fit.model.compilable(), fit.distribution, padded, key, resamples, masked_share(fit)
    )


def for_replay(fit: Fit, padded: PaddedPlan, key: Array) -> Fit:
    """The fit with a user's objective traced again, for the tests that ``replay`` makes."""
    model = fit.model
    if model.objective.takes_padding:
        return fit
    model.objective.check_unchanged(model.template, model.seen(fit.data))
    test = jax.eval_shape(simulate, key, fit.distribution, padded)
    test = replaced(test, cause=None) if fit.data.cause is None else test
    return replaced(fit, model=model.traced_for(test).compilable())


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
