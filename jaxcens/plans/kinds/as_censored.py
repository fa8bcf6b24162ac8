"""A test that no rule is known for: each unit is watched as it was in some data."""

import jax
import jax.numpy as jnp
from jax import Array

from jaxcens.core.fields import static
from jaxcens.core.loops import scan
from jaxcens.core.pytree import replaced, unchecked
from jaxcens.core.types import AnyArray, Scalar
from jaxcens.data.covariates import Covariate
from jaxcens.data.labels import Labels
from jaxcens.data.lifetest import LifeTest
from jaxcens.lifetimes.base import Lifetime, axis_of
from jaxcens.lifetimes.law import Law
from jaxcens.models.built import at_covariates
from jaxcens.models.columns import causes_of
from jaxcens.numerics.elementary import log
from jaxcens.plans.base import Plan
from jaxcens.plans.causes import draw_causes
from jaxcens.plans.padding import PaddedPlan
from jaxcens.plans.runs import simulate_run
from jaxcens.plans.streams import keys_for, side_key, uniforms_at

_CERTAIN = 25.0  # a rise in the cumulative hazard that no simulated unit outlasts


class AsCensored(Plan):
    """Cohorts of like units, each watched from its ``entry`` until its own censoring time.

    Where failures are found by inspection, each cohort follows one of a few ``schedules``. A
    sample has a row for each cohort's survivors, and room for ``m`` failures. One with more is NaN.
    """

    units: AnyArray
    until: AnyArray
    entry: AnyArray | None
    covariates: dict[str, Covariate] | None
    schedule: AnyArray | None  # each cohort's row of the next two
    schedules: AnyArray | None  # the times of the inspections, from the origin to inf
    is_timed: AnyArray | None  # for the stretch after each, 1 if its failure times are exact
    is_complete: bool = static()  # whether every unit is watched from age 0 until it fails

    has_one_population = False

    def deadline(self, failures: Array) -> Scalar:
        return jnp.max(self.until)

    def sample_rows(self) -> int:
        return len(self.units) + self.m

    def ignores_time(self) -> bool:
        return self.is_complete

    def with_padding(self, n: int, m: int) -> None:
        """It is made with its padding."""


def _failing_cohorts(waits: Array, units: Array, rises: Array) -> Array:
    """The cohort of each unit that fails, and then the number of cohorts for each wait left over.

    Lay the units' rises in cumulative hazard end to end. An exponential wait from the end of one
    failing unit lands in the next, so the work grows with the failures and not with the units.
    """
    rises = jnp.minimum(rises, _CERTAIN)
    ends = jnp.cumsum(units * rises)

    def skip(position: Array, wait: Array) -> tuple[Array, Array]:
        cohort = jnp.searchsorted(ends, position + wait)
        later_units = jnp.floor((ends[cohort] - position - wait) / rises[cohort])
        following = ends[cohort] - later_units * rises[cohort]
        return jnp.where(cohort < len(ends), following, jnp.inf), cohort

    return scan(skip, jnp.zeros((), waits.dtype), waits)[1]


def _as_inspected(plan: AsCensored, cohorts: Array, times: Array) -> tuple[Array, Array]:
    """The ends of the interval in which each failure is known to lie."""
    assert plan.schedule is not None and plan.schedules is not None and plan.is_timed is not None
    own = plan.schedule[cohorts]
    stretch = jax.vmap(jnp.searchsorted)(plan.schedules[own], times).clip(1) - 1
    since = plan.schedules[own, stretch]
    since = since if plan.entry is None else jnp.maximum(since, plan.entry[cohorts])
    found = jnp.minimum(plan.schedules[own, stretch + 1], plan.until[cohorts])
    is_timed = plan.is_timed[own, stretch] > 0
    return jnp.where(is_timed, times, since), jnp.where(is_timed, times, found)


@simulate_run.register
def _run_by_cohort(plan: AsCensored, padded: PaddedPlan, key: Array, life: Lifetime) -> LifeTest:
    units, count, slots = jnp.asarray(plan.units), len(plan.units), plan.m
    axis = axis_of(type(life))
    entry = jnp.full(count, axis.origin, float) if plan.entry is None else plan.entry

    def cumhazes(setting: dict[str, Covariate] | None, ages: Array) -> Array:
        law, is_inside = Law(at_covariates(life, setting)), (ages > axis.origin) & (ages < jnp.inf)
        inside = law.cumulative(axis.x(jnp.where(is_inside, ages, 1)))
        return jnp.where(is_inside, inside, jnp.where(ages > axis.origin, law.total_hazard, 0))

    before, after = jax.vmap(cumhazes)(plan.covariates, jnp.stack([entry, plan.until], 1)).T
    uniforms = uniforms_at(key, jnp.arange(2 * slots + 1, dtype=jnp.int32))
    cohorts = _failing_cohorts(-log(uniforms[slots:]), units, after - before)
    is_sound = (cohorts[-1] == count) & ~jnp.isnan(after).any()
    failed, cohorts = (cohorts[:-1] < count).astype(jnp.int32), cohorts[:-1] % count
    rises = -jnp.log1p(uniforms[:slots] * jnp.expm1(before - after)[cohorts])
    settings = jax.tree.map(lambda column: column[cohorts], plan.covariates)

    def time_at(setting: dict[str, Covariate] | None, cumhaz: Array) -> Array:
        return axis.time(Law(at_covariates(life, setting)).sampled_log_time(cumhaz))

    exact = jax.vmap(time_at)(settings, jnp.where(failed > 0, before[cohorts] + rises, 1e-3))
    exact = exact.clip(entry[cohorts], plan.until[cohorts])
    since, times = (exact, exact) if plan.schedule is None else _as_inspected(plan, cohorts, exact)
    survivors = units.astype(jnp.int32).at[cohorts].add(-failed)
    rows = jnp.append(jnp.arange(count), cohorts)
    data = unchecked(
        LifeTest,
        times=jnp.where(is_sound, jnp.append(plan.until, times), jnp.nan),
        removed=jnp.append(survivors, 0 * failed),
        failed=jnp.append(0 * survivors, failed),
        since=None if plan.schedule is None else jnp.append(plan.until, since),
        entry=None if plan.entry is None else entry[rows],
        covariates=jax.tree.map(lambda column: column[rows], plan.covariates),
        signed=axis.is_signed,
    )
    if not (causes := causes_of(type(life))):
        return data

    def cause_of(
        key: Array, setting: dict[str, Covariate] | None, age: Array, fails: Array
    ) -> Labels:
        return draw_causes(key, at_covariates(life, setting), age[None], fails[None], causes)

    keys = keys_for(side_key(key, 2), jnp.arange(slots))
    drawn = jax.vmap(cause_of)(keys, settings, exact, failed)
    return replaced(data, cause=jax.tree.map(lambda x: jnp.append(0 * survivors - 1, x), drawn))
