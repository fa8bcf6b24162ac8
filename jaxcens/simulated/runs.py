"""A simulated test as its runs: one for each arm, with the state at each of its stages."""

import itertools
from collections.abc import Iterator
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcens.core.pytree import replaced
from jaxcens.core.types import Tree
from jaxcens.data.lifetest import LifeTest
from jaxcens.lifetimes.base import Lifetime
from jaxcens.lifetimes.law import Law
from jaxcens.models.built import at_covariates
from jaxcens.models.levels import as_covariate
from jaxcens.plans.base import Plan, deadlines_of, defines
from jaxcens.plans.kinds.arms import stacked
from jaxcens.plans.padding import PaddedArms, PaddedPlan
from jaxcens.plans.sampler import rows_per_stage


class Run(NamedTuple):
    """Units that are on test together. A *stage* ends at a failure or at a set time."""

    life: Lifetime
    laws: list[Law]  # of each group
    padded: PaddedPlan
    data: LifeTest

    @property
    def rules(self) -> Plan:
        """The plan that says when units leave."""
        return (self.padded.plan.inner_plans() or (self.padded.plan,))[0]

    @property
    def times(self) -> Array:
        """When each stage ended. A stage has a row for each group."""
        return self.data.times[:: len(self.laws)]

    def _by_stage(self, counts: Array) -> Array:
        return counts.reshape(-1, len(self.laws)).sum(1, dtype=jnp.int32)

    @property
    def fails(self) -> Array:
        """Whether each stage ended at a failure."""
        return self._by_stage(self.data.failed) > 0

    @property
    def states(self) -> tuple[Array, Array, Array]:
        """For each stage: the earlier failures, the spare units, and how many of those left."""
        leaving = self._by_stage(self.data.failed + self.data.removed)
        leaving = leaving if self.padded.size is None else leaving // self.padded.size
        i = jnp.arange(len(leaving), dtype=jnp.int32)
        spare = self.padded.n - jnp.cumsum(leaving) + leaving - (self.padded.m - i)
        return i, spare.clip(0).astype(jnp.int32), (leaving - 1).clip(0, spare.clip(0))

    @property
    def is_open(self) -> Array:
        """Whether each stage ended at a failure that the test went on from."""
        leaving = self._by_stage(self.data.failed + self.data.removed)
        return self.fails & (jnp.append(leaving[1:], 0) > 0)

    @property
    def limits(self) -> Array | None:
        """For each stage, the time at which it would have ended without a failure."""
        plan: Tree = self.rules
        if plan.withdraws_at_set_times:
            return plan.times[jnp.searchsorted(lax.stop_gradient(plan.times[:-1]), self.times)]
        return deadlines_of(plan) if defines(plan, "deadline") else None


def runs_of(life: Lifetime, padded: PaddedPlan, data: LifeTest) -> Iterator[Run]:
    """The arms of a test from ``simulate``, or else the whole of it."""
    plan = padded.plan
    if not isinstance(plan, PaddedArms):
        settings = [{k: as_covariate(k, x) for k, x in own.items()} for own in _groups(life, plan)]
        yield Run(life, [Law(at_covariates(life, x)) for x in settings], padded, data)
        return
    ends, columns = _row_counts(life, plan).cumsum(), stacked(plan.settings)
    for i, (arm, rows) in enumerate(zip(plan.arms, itertools.pairwise([0, *ends]), strict=True)):
        own = at_covariates(life, jax.tree.map(lambda x, i=i: x[i], columns))
        since = data.since if arm.plan.is_inspected else None
        whole = replaced(data, covariates=None, since=since)
        yield Run(own, [Law(own)], arm, jax.tree.map(lambda x, y=rows: x[slice(*y)], whole))


def _groups(life: Lifetime, plan: Plan) -> list[Tree]:
    return [{}] if plan.has_one_population else [x for _, x in plan.units_by_setting(type(life))]


def _row_counts(life: Lifetime, plan: PaddedArms) -> np.ndarray:
    return np.array([arm.rows * rows_per_stage(life, arm.plan) for arm in plan.arms])


def arm_of_each_row(life: Lifetime, padded: PaddedPlan, rows: int) -> np.ndarray:
    """For a test from ``simulate``. A plan without arms has only arm 0."""
    counts = _row_counts(life, padded.plan) if isinstance(padded.plan, PaddedArms) else [rows]
    return np.repeat(np.arange(len(counts)), counts)


def has_failure_times(padded: PaddedPlan) -> bool:
    """Whether any time in its data is random. Under inspections alone, only the counts are."""
    arms = padded.plan.arms if isinstance(padded.plan, PaddedArms) else (padded,)
    return not all(arm.plan.is_inspected for arm in arms)
