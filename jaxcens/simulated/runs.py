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
from jaxcens.numerics.time_axes import Axis
from jaxcens.plans.base import Plan, deadlines_of, defines
from jaxcens.plans.example_data import gives_intervals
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
        plan = self.padded.plan
        return plan if plan.has_one_population else plan.inner_plans()[0]

    @property
    def start(self) -> Array:
        """The earliest that a unit can fail."""
        return jnp.min(jnp.array([law.ends[0] for law in self.laws], float))

    @property
    def axis(self) -> Axis:
        """That of the lifetime."""
        return self.laws[0].axis

    def units_at(self, times: Array) -> Array:
        """What a distance from each time is measured in: itself, or on the whole line a spread."""
        if not self.axis.is_signed:
            return times
        law = Law(lax.stop_gradient(self.laws[0].life), self.laws[0].hooks)
        early, late = law.log_time(law.reachable(0.0) + jnp.array([-2.5, 1.0]))
        return jnp.full_like(times, late - early)

    @property
    def is_missed(self) -> Array | None:
        """Whether each stage ended at an unobserved failure, if any can."""
        if self.data.since is None or not self.rules.unobserved_failures:
            return None
        return self.data.since != self.data.times

    @property
    def times(self) -> Array:
        """When each stage ended. A stage has a row for each group. A missed one takes no time."""
        times = self.data.times[:: len(self.laws)]
        if self.is_missed is None:
            return times
        return jnp.where(self.is_missed, lax.stop_gradient(self.start), times)

    def _by_stage(self, counts: Array) -> Array:
        return counts.reshape(-1, len(self.laws)).sum(1, dtype=jnp.int32)

    @property
    def fails(self) -> Array:
        """Whether each stage ended at a failure that was seen."""
        fails = self._by_stage(self.data.failed) > 0
        return fails if self.is_missed is None else fails & ~self.is_missed

    @property
    def states(self) -> tuple[Array, Array, Array]:
        """For each stage: the earlier failures, the spare units, and how many of those left."""
        leaving = self._by_stage(self.data.failed + self.data.removed)
        leaving = leaving if self.padded.size is None else leaving // self.padded.size
        together = self.padded.plan.n // self.rules.n  # the groups of a balanced test
        n, leaving = self.padded.n // together, leaving // together
        i = jnp.arange(len(leaving), dtype=jnp.int32)
        needed = (self.padded.m - self.rules.run_on_failures - i).clip(0)
        spare = n - jnp.cumsum(leaving) + leaving - needed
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
        since = data.since if gives_intervals(arm.plan) else None
        whole = replaced(data, covariates=None, since=since)
        yield Run(own, [Law(own)], arm, jax.tree.map(lambda x, y=rows: x[slice(*y)], whole))


def _groups(life: Lifetime, plan: Plan) -> list[Tree]:
    return [{}] if plan.has_one_population else [x for _, x in plan.units_by_setting(type(life))]


def _row_counts(life: Lifetime, plan: PaddedArms) -> np.ndarray:
    return np.array([arm.rows * rows_per_stage(life, arm.plan, arm.masked) for arm in plan.arms])


def arm_of_each_row(life: Lifetime, padded: PaddedPlan, rows: int) -> np.ndarray:
    """For a test from ``simulate``. A plan without arms has only arm 0."""
    counts = _row_counts(life, padded.plan) if isinstance(padded.plan, PaddedArms) else [rows]
    return np.repeat(np.arange(len(counts)), counts)


def has_failure_times(padded: PaddedPlan) -> bool:
    """Whether any time in its data is random. Under inspections alone, only the counts are."""
    arms = padded.plan.arms if isinstance(padded.plan, PaddedArms) else (padded,)
    return not all(arm.plan.is_inspected for arm in arms)
