"""Joint progressive censoring: several groups in one test."""

from collections.abc import Hashable, Mapping

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcens.core.checks import whole_number
from jaxcens.core.fields import static
from jaxcens.core.loops import scan
from jaxcens.core.pytree import replaced, unchecked
from jaxcens.core.types import Label, Numbers
from jaxcens.data.labels import Labels
from jaxcens.data.lifetest import LifeTest
from jaxcens.lifetimes.base import Lifetime
from jaxcens.lifetimes.law import Law
from jaxcens.models.built import at_covariates
from jaxcens.models.columns import causes_of, covariates_of
from jaxcens.models.levels import as_covariate
from jaxcens.numerics.elementary import log
from jaxcens.plans.base import (
    Plan,
    Setting,
    check_plan,
    draws_of,
    is_valid,
    removal_of,
    spare_at_start,
    uniforms_needed,
)
from jaxcens.plans.causes import draw_causes, masked_causes
from jaxcens.plans.kinds.progressive import Progressive
from jaxcens.plans.padding import PaddedPlan
from jaxcens.plans.runs import simulate_run
from jaxcens.plans.streams import side_key, uniforms_at

_MOST_WORK = 10**10


class Joint(Plan):
    """Joint progressive censoring: several groups share one test.

    Unless it is balanced, withdrawals are at random among the units of all the groups. A sample has
    a row for each group at each failure. Those that are not needed are padding.

    Args:
        sizes: the units in each group, by its label.
        removals: a scheme for all the units together, or any plan that acts at failures.
        by: the covariate that holds the labels. By default it is the one that the family reads.
        balanced: if true, the groups are of one size and stay so. ``removals`` is then for one of
            them: at failure i, R_i units leave its own group, and R_i + 1 each other.

    Raises:
        ValueError: if the plan is for another number of units, or withdraws at set times.

    Reference: Rasouli and Balakrishnan (2010), Communications in Statistics, Theory and Methods 39;
    and for the balanced plan, Mondal and Kundu (2019), in the same journal, 48.

    >>> plan = Joint({"old": 20, "new": 25}, "2*15")
    >>> plan.n, plan.m
    (45, 15)
    """

    plan: Plan
    labels: tuple[Hashable, ...] = static()
    counts: tuple[int, ...] = static()
    by: str | None = static()

    has_one_population = False

    def __init__(
        self,
        sizes: Mapping[Label, int],
        removals: Numbers | Plan,
        by: str | None = None,
        *,
        balanced: bool = False,
    ) -> None:
        if not (isinstance(sizes, Mapping) and sizes):
            raise ValueError("sizes must map groups to their units, as in {'old': 20, 'new': 25}")
        counts = tuple(whole_number(f"the size of {k}", size) for k, size in sizes.items())
        if balanced and len(set(counts)) > 1:
            raise ValueError(f"a balanced test needs groups of one size, got {list(counts)}")
        units = counts[0] if balanced else sum(counts)
        plan = removals if isinstance(removals, Plan) else Progressive(removals, n=units)
        check_plan(plan)
        if plan.masking_chance() is not None:
            raise ValueError("put Masked around the Joint plan, and not within it")
        is_single = plan.has_one_population and plan.without_groups()[1] is None
        if plan.withdraws_at_set_times or plan.unobserved_failures or not is_single:
            raise ValueError(
                f"Joint needs a plan that acts on single units at failures, not "
                f"{type(plan).__name__}: use Arms"
            )
        if plan.n != units:
            have = "each group has" if balanced else "the sizes add up to"
            raise ValueError(f"the plan is for {plan.n} units, but {have} {units}")
        if sum(counts) * plan.m > _MOST_WORK:
            raise ValueError(f"Joint follows every unit, so n * m must be at most {_MOST_WORK:,}")
        self._set(n=sum(counts), m=plan.m, plan=plan, labels=tuple(sizes), counts=counts, by=by)
        self.__post_init__()

    @property
    def sizes(self) -> dict[Hashable, int]:
        """The units in each group."""
        return dict(zip(self.labels, self.counts, strict=True))

    def covariate(self, family: type[Lifetime]) -> str:
        """The name of the column of groups, in a test of this family."""
        read = covariates_of(family)
        return self.by or (read[0] if len(read) == 1 else "group")

    def inner_plans(self) -> tuple[Plan, ...]:
        return (self.plan,)

    def on_sets(self) -> Plan | None:
        return self.plan if self.plan.n < self.n else None

    def units_by_setting(self, family: type[Lifetime]) -> list[tuple[int, Setting]]:
        return [(size, {self.covariate(family): label}) for label, size in self.sizes.items()]  # type: ignore[dict-item]

    def for_family(self, family: type[Lifetime]) -> Plan:
        return replaced(self, by=self.covariate(family))

    def sample_rows(self) -> int:
        return self.m * len(self.counts)

    def __repr__(self) -> str:
        options = f", by={self.by!r}" * bool(self.by) + ", balanced=True" * bool(self.on_sets())
        return f"Joint({self.sizes!r}, {self.plan!r}{options})"


@simulate_run.register
def _run_unit_by_unit(joint: Joint, padded: PaddedPlan, key: Array, life: Lifetime) -> LifeTest:
    """Give each unit its lifetime and a place in a queue, from whose head withdrawals are made.

    The queue is independent of the lifetimes, so each withdrawal is at random among the living.
    """
    plan, n, m, by = joint.plan, joint.n, joint.m, joint.covariate(type(life))
    uniforms = uniforms_at(key, jnp.arange(2 * n + uniforms_needed(plan), dtype=jnp.int32))
    cumhazes, queue = -log(uniforms[:n]), jnp.argsort(uniforms[n : 2 * n])
    members = np.repeat(np.arange(len(joint.counts)), joint.counts)
    laws = [Law(at_covariates(life, {by: as_covariate(by, label)})) for label in joint.labels]
    axis = laws[0].axis
    each = [axis.time(law.sampled_log_time(cumhazes[members == i])) for i, law in enumerate(laws)]
    times, groups = jnp.concatenate(each)[queue], jnp.asarray(members)[queue]
    is_member = groups == jnp.arange(len(laws))[:, None]
    first_spare = spare_at_start(plan)

    def places(alive: Array, unit: Array) -> Array:
        """From 1, among the units left by a failure. If balanced, each other group's start at 0."""
        if not joint.on_sets():
            return jnp.cumsum(alive)
        return jnp.sum(is_member * jnp.cumsum(is_member & alive, 1), 0) - (groups != groups[unit])

    def fail(
        state: tuple[Array, Array], step: tuple[Array, Array]
    ) -> tuple[tuple[Array, Array], tuple[Array, ...]]:
        (alive, latest), (i, draw) = state, step
        left, deadline = jnp.where(alive, times, jnp.inf), plan.deadline(i)
        # The next to fail is the living unit with the least lifetime, unless the deadline is first.
        unit, needed = left.argmin(), (plan.n - first_spare - i).clip(0)
        spare = (alive.sum() // (n // plan.n) - needed).clip(0).astype(jnp.int32)
        stops = (left[unit] > deadline) | (left[unit] == jnp.inf)
        time = jnp.where(stops, jnp.maximum(deadline, latest), left[unit])
        failed = ~stops & (jnp.arange(n) == unit)
        # Withdraw from the head of the queue, or take everyone if the test is over.
        wanted = jnp.floor(jnp.clip(removal_of(plan, i, time, spare, draw), 0, spare))
        gone = alive & ~failed & (stops | (i == m - 1) | (places(alive & ~failed, unit) <= wanted))
        counts = ((is_member & x).sum(1, dtype=jnp.int32) for x in (failed, gone))
        time = jnp.where(alive.any(), time, latest)
        return (alive & ~failed & ~gone, time), (time, *counts)

    draws = draws_of(plan, side_key(key, 0), uniforms[2 * n :], jnp.int32(first_spare))
    first = jnp.ones(n, bool), jnp.full((), axis.origin, times.dtype)
    ends, failed, removed = scan(fail, first, (jnp.arange(m, dtype=jnp.int32), draws))[1]
    cause = None
    if names := causes_of(type(life)):
        codes = [
            draw_causes(key, x.life, ends, failed[:, i], names).codes for i, x in enumerate(laws)
        ]
        cause = masked_causes(key, Labels(jnp.stack(codes, 1).ravel(), names), padded.masked)
    is_sound = (
        jnp.array([law.is_proper() for law in laws]).all()
        & is_valid(plan, jnp.int32(first_spare))
        & padded.is_valid
    )
    column = as_covariate(
        by, np.tile(np.array(joint.labels, object if isinstance(joint.labels[0], str) else None), m)
    )
    return unchecked(
        LifeTest,
        times=jnp.repeat(jnp.where(is_sound, ends, jnp.nan), len(laws)),
        removed=removed.ravel(),
        failed=failed.ravel(),
        cause=cause,
        covariates={by: column},
        signed=axis.is_signed,
    )
