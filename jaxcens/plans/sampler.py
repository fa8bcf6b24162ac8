"""The one sampler, for every plan and family."""

import functools
import operator

import jax
import jax.numpy as jnp
from jax import Array

from jaxcens.core.checks import as_floats
from jaxcens.core.compiling import jit
from jaxcens.core.padded_lengths import trimmed
from jaxcens.core.pytree import replaced
from jaxcens.core.types import Scalar
from jaxcens.data.labels import Labels
from jaxcens.data.lifetest import LifeTest
from jaxcens.data.preparing import in_order, map_rows
from jaxcens.lifetimes.base import Lifetime, check_lifetime
from jaxcens.lifetimes.inverse_table import InverseTable
from jaxcens.models.built import at_covariates, require_no_covariates
from jaxcens.models.columns import causes_of
from jaxcens.plans.base import Plan, Setting, check_plan
from jaxcens.plans.kinds.arms import stacked
from jaxcens.plans.padding import PaddedArms, PaddedPlan, for_sampling
from jaxcens.plans.runs import simulate_run
from jaxcens.plans.streams import arm_keys, is_counter_based


def sample(key: Array, life: Lifetime, plan: Plan) -> LifeTest:
    """Simulate one test of a lifetime under a plan.

    With g units on test, the cumulative hazard rises by Exp(1) / g from one failure to the next. It
    works under ``jit`` and ``vmap``. ``jax.grad`` holds the counts fixed, so it is biased wherever
    they are random or depend on the times: differentiate ``expectation`` or an exact result.

    Args:
        key: a random key. One key gives the same sample in every release.
        life: the units' lifetime.
        plan: how the test is run.

    Returns:
        A ``LifeTest``, with the plan's covariates and the causes of a competing family. It has
        ``plan.m`` rows unless the plan says otherwise. Those after an early stop are padding.

    Raises:
        ValueError: if the lifetime has array parameters, or reads a covariate that the plan does
            not set.

    >>> import jaxcens as jc
    >>> data = jc.sample(jax.random.key(0), jc.Weibull(2.0, 1.0), jc.Progressive("2*3"))
    >>> data.removed.tolist()
    [2, 2, 2]
    """
    check_lifetime(life)
    check_plan(plan)
    padded = for_sampling(plan, key)
    data = (simulate if plan.has_one_population else _in_order)(key, as_floats(life), padded)
    return map_rows(functools.partial(trimmed, count=_rows_of(life, plan), axis=0), data)


def rows_per_stage(life: Lifetime, plan: Plan, masked: Scalar | None) -> int:
    """An inspection has a row for each cause, and one for the failures whose cause is masked."""
    causes = len(causes_of(type(life)))
    return causes + (masked is not None) if causes and plan.is_inspected else 1


def _rows_of(life: Lifetime, plan: Plan) -> int:
    arms = (arm.plan for arm in plan.as_arms())
    return sum(x.sample_rows() * rows_per_stage(life, x, x.masking_chance()) for x in arms)


@jit(effort="run_fast")
def _in_order(key: Array, life: Lifetime, padded: PaddedPlan) -> LifeTest:
    return in_order(simulate(key, life, padded))


@jit(effort="run_fast")
def simulate(key: Array, life: Lifetime, padded: PaddedPlan) -> LifeTest:
    """``sample`` without the checks, and with a row for each stage of the padded plan.

    The rows are in order of time, with any padding last, only if the plan has one population.
    """
    if padded.plan.has_one_population:
        require_no_covariates(life)
    return simulate_run(padded.plan, padded, key, life)


def with_tables(padded: PaddedPlan, life: Lifetime) -> PaddedPlan:
    """A plan ready to be run many times, with tables of any quantiles that take a root search."""
    plan = padded.plan
    if plan.has_one_population:
        require_no_covariates(life)
        return padded._replace(table=InverseTable.of(life))
    if not isinstance(plan, PaddedArms):
        return padded

    def table_at(setting: Setting) -> InverseTable | None:
        return InverseTable.of(at_covariates(life, setting))

    tables = jax.vmap(table_at, axis_size=len(plan.arms))(stacked(plan.settings))
    arms = tuple(
        arm._replace(table=jax.tree.map(operator.itemgetter(i), tables))
        for i, arm in enumerate(plan.arms)
    )
    return padded._replace(plan=replaced(plan, arms=arms))


@simulate_run.register
def _side_by_side(plan: PaddedArms, padded: PaddedPlan, key: Array, life: Lifetime) -> LifeTest:
    """One arm after another. Arms of one kind and size run as a batch, which is compiled once."""
    columns, causes = stacked(plan.settings), causes_of(type(life))
    keys = arm_keys(key, len(plan.arms))

    def run(key: Array, arm: PaddedPlan, setting: Setting) -> LifeTest:
        data = simulate(key, at_covariates(life, setting), arm)
        if causes:  # the groups may list them in other orders
            places = jnp.array([*map(causes.index, data.cause.names), -1], jnp.int32)  # type: ignore[union-attr]
            data = replaced(data, cause=Labels(places[data.cause.codes], causes))  # type: ignore[union-attr]
        by_row = jax.tree.map(lambda x: jnp.broadcast_to(x, (len(data.times), *x.shape)), setting)
        return replaced(data, covariates=by_row)

    kinds = {(jax.tree.structure(arm), *map(jnp.shape, jax.tree.leaves(arm))) for arm in plan.arms}
    if len(kinds) == 1 and is_counter_based(key):
        arms = jax.tree.map(lambda *x: jnp.stack(x), *plan.arms)
        tests = jax.vmap(run)(jnp.stack(keys), arms, columns)
        data = jax.tree.map(lambda x: x.reshape(x.shape[0] * x.shape[1], *x.shape[2:]), tests)
    else:
        each = [
            run(keys[i], arm, jax.tree.map(lambda x, i=i: x[i], columns))
            for i, arm in enumerate(plan.arms)
        ]
        if any(x.since is not None for x in each):
            each = [replaced(x, since=x.times) if x.since is None else x for x in each]
        data = jax.tree.map(lambda *x: jnp.concatenate(x), *each)
    common = {name: jax.tree.map(lambda x: x[0], columns[name]) for name in plan.common}
    return replaced(data, covariates=data.covariates | common or None)
