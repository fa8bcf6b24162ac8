"""Plans that withdraw units at set times, and not at failures."""

from typing import cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcens.core import fields
from jaxcens.core.backend import fusion_barrier
from jaxcens.core.checks import array_module, as_float_array, is_surely, is_traced
from jaxcens.core.loops import scan
from jaxcens.core.pytree import checked, replaced, unchecked
from jaxcens.core.traced_functions import is_built_in
from jaxcens.core.types import AnyArray, Numbers, Scalar
from jaxcens.data.lifetest import LifeTest
from jaxcens.lifetimes.base import Lifetime
from jaxcens.lifetimes.law import Law
from jaxcens.numerics.elementary import log
from jaxcens.numerics.logspace import epsilon
from jaxcens.plans.base import Plan
from jaxcens.plans.causes import with_causes
from jaxcens.plans.padding import PaddedPlan
from jaxcens.plans.runs import completed, simulate_run, time_at_hazard
from jaxcens.plans.scheme import as_scheme, expand
from jaxcens.plans.streams import uniforms_at


def _for_each(name: str, value: Numbers, count: int, last: int) -> AnyArray:
    """An entry for each time, from one for all, one for each, or one for each but the last."""
    values = as_float_array(name, expand(name, value))
    xp = array_module(values)
    if values.ndim > 1 or values.size not in (1, count - 1, count):
        raise ValueError(
            f"{name} must be one number, or one for each of the {count} times, or for each but "
            f"the last: got {values.size}"
        )
    return xp.append(xp.resize(values, count)[:-1], last)


class Timed(Plan):
    """At each of the ``times`` some survivors leave, and at the last all do. Any unit may fail."""

    times: AnyArray = fields.threshold()
    shares: AnyArray = fields.unit_interval()
    removals: AnyArray = fields.counts()

    deterministic = withdraws_at_set_times = True

    def __init__(
        self, n: int, times: Numbers, shares: Numbers = 0, *, removals: Numbers | None = None
    ) -> None:
        visits = as_float_array("times", expand("times", times))
        visits = visits if visits.ndim else visits[None]
        if visits.ndim > 1 or not len(visits):
            raise ValueError("times must be a sequence with at least one entry")
        counts = _for_each("removals", 0 if removals is None else removals, len(visits), 0)
        self._set(n=n, m=n, times=visits, removals=as_scheme("removals", counts))
        self._set(shares=_for_each("shares", shares, len(visits), 1))
        self.__post_init__()
        if is_surely(~_increase(visits)):
            raise ValueError(f"times must be positive, finite and increasing, got {visits}")
        if not is_traced(self) and self.shares[:-1].any() and self.removals.any():
            raise ValueError("give shares or removals, not both")

    def withdraw_at(self, k: Array, survivors: Array) -> Array:
        """How many of the survivors leave at time k. 0.29 of 100 is 29, though not in floats."""
        share = jnp.floor(jnp.asarray(self.shares)[k] * survivors * (1 + 2 * epsilon()))
        return share + jnp.asarray(self.removals)[k]

    def leaving_chances(self) -> Array | None:
        """If survivors also leave at random: each one's chance of that, at each time."""
        return None

    def withdraw(self, i: Array, time: Array, spare: Array, key: Array) -> Array:
        return jnp.zeros_like(spare)

    def deadline(self, failures: Array) -> Scalar:
        return self.times[-1]

    def tunable_fields(self) -> list[str]:
        return ["times", "shares", "removals"]

    def _resized_fields(self, n: int, m: int) -> dict[str, object]:
        return {"removals": (self.removals * n / self.n).round().astype(np.int32)}

    @property
    def has_independent_units(self) -> bool:
        return not (self.shares[:-1].any() or self.removals.any())

    def with_padding(self, n: int, m: int) -> Plan | None:
        """Its arrays go by time, so they keep their length."""
        return replaced(self, n=n, m=m) if is_built_in(type(self)) else None

    def _is_valid(self, spare: Array) -> Array:
        return super()._is_valid(spare) & _increase(self.times) & jnp.all(self.removals >= 0)

    def __repr__(self) -> str:
        if is_traced(self):
            return super().__repr__()
        rule = "removals" if np.any(self.removals) else "shares"
        lists = {"times": self.times, rule: np.asarray(getattr(self, rule))[:-1]}
        shown = (f"{k}=[{', '.join(f'{x:.7g}' for x in v)}]" for k, v in lists.items() if v.any())
        return f"{type(self).__name__}(n={self.n}, {', '.join(shown)})"


def withdrawn_at(plan: Timed, k: Array, survivors: Array) -> Array:
    """The plan's ``withdraw_at``, as a count from 0 to the survivors. The last time takes all."""
    wanted = jnp.maximum(plan.withdraw_at(k, survivors), 0)
    is_all = (wanted >= survivors) | (k == len(plan.times) - 1)
    return jnp.where(is_all, survivors, wanted.astype(survivors.dtype))


def _increase(times: AnyArray) -> AnyArray:
    return (times[0] > 0) & (times[1:] > times[:-1]).all() & (times[-1] < np.inf)


class Inspections(Timed):
    """Progressive Type-I interval censoring: failures are only counted, at set times.

    After each count some of the survivors are withdrawn, and after the last all are. A sample has a
    row for each inspection.

    Args:
        n: the units put on test.
        times: the inspections.
        shares: the share of the survivors that leaves, rounded down. Give one number, one for each
            time, or one for each but the last.
        removals: in place of shares, how many leave, or as many as are left.
        p: in place of either, each survivor's chance of leaving, which gives binomial removals.

    Raises:
        ValueError: unless the times are positive, finite and increasing; or for more than one of
            shares, removals and p.

    Reference: Aggarwala (2001), Communications in Statistics, Theory and Methods 30, 1921-1935.

    >>> import jaxcens as jc
    >>> plan = Inspections(100, [1, 2, 3], shares=0.25)
    >>> print(f"{jc.expected_failures(jc.Exponential(0.5), plan):.1f}")
    65.8
    """

    is_inspected = True

    def __init__(
        self,
        n: int,
        times: Numbers,
        shares: Numbers = 0,
        *,
        removals: Numbers | None = None,
        p: Numbers | None = None,
    ) -> None:
        if p is not None:
            if type(self) not in (Inspections, BinomialInspections):
                raise ValueError(f"{type(self).__name__} is a subclass, so it cannot take p")
            object.__setattr__(self, "__class__", BinomialInspections)
            self._set(p=0.0)
        Timed.__init__(self, n, times, shares, removals=removals)
        if p is not None:
            chances = _for_each("p", p, len(self.times), 0)[:-1]
            self._set(p=checked("p", chances if np.size(expand("p", p)) > 1 else p, fields.UNIT))
            if not is_traced(self) and (self.shares[:-1].any() or self.removals.any()):
                raise ValueError("give p, shares or removals, and only one of them")

    def sample_rows(self) -> int:
        return len(self.times)

    def check_could_give(self, data: LifeTest) -> None:
        times, failed, removed = (np.asarray(c) for c in (data.times, data.failed, data.removed))
        since = times if data.since is None else np.asarray(data.since)
        visits = np.append(data.axis.origin, self.times)
        index = np.searchsorted((visits[1:] + visits[:-1]) / 2, times)
        is_stray = (failed + removed > 0) & ~np.isclose(times, visits[index], 1e-5, 0)
        is_stray |= (failed > 0) & ~np.isclose(since, visits[index - 1], 1e-5, 0)
        if is_stray.any():
            raise ValueError(
                f"plan Inspections cannot have given the data: the row at {times[is_stray][0]:g} "
                "does not run from one of its inspections to the next"
            )


class BinomialInspections(Inspections):
    """What ``Inspections`` gives when it has a ``p``: one for all the times, or for each."""

    p: Numbers = fields.unit_interval()

    __init__ = Inspections.__init__

    def leaving_chances(self) -> Array:
        return jnp.append(jnp.broadcast_to(jnp.asarray(self.p), (len(self.times) - 1,)), 0)

    def tunable_fields(self) -> list[str]:
        return ["times", "p"]

    def __repr__(self) -> str:
        if is_traced(self):
            return super().__repr__()
        chances = np.array2string(np.asarray(self.p), separator=", ", precision=7)
        return f"{super().__repr__().removeprefix('Binomial')[:-1]}, p={chances})"


class ProgressiveTypeI(Timed):
    """Progressive Type-I censoring: units are withdrawn at set times, and failure times are exact.

    A sample has a row for each unit and each time. Those that are not needed are padding.

    Args:
        n: the units put on test.
        times: when units are withdrawn. All that are left leave at the last.
        shares: the share of the survivors that leaves, rounded down. Give one number, one for each
            time, or one for each but the last.
        removals: in place of shares, how many leave, or as many as are left.

    Raises:
        ValueError: unless the times are positive, finite and increasing; or for both shares and
            removals.

    >>> ProgressiveTypeI(30, times=[100, 200, 400], removals=[5, 5])
    ProgressiveTypeI(n=30, times=[100, 200, 400], removals=[5, 5])
    """

    __init__ = Timed.__init__

    def sample_rows(self) -> int:
        return self.m + len(self.times)


@simulate_run.register
def _run_at_set_times(plan: Timed, padded: PaddedPlan, key: Array, life: Lifetime) -> LifeTest:
    """One run of a plan with set times. Each step ends at a failure, or at the next set time.

    On the cumulative hazard the waits are exponential, so a step that is cut short loses nothing.
    """
    law, times, last = Law(life), plan.times, len(plan.times) - 1
    limits = law.cumulative(law.axis.x(times)) * (1 if padded.size is None else padded.size)
    waits = -log(uniforms_at(key, jnp.arange(plan.m + len(times), dtype=jnp.int32)))

    def step(state: tuple[Array, ...], wait: Array) -> tuple[tuple[Array, ...], tuple[Array, ...]]:
        cumhaz, on_test, k = state
        cumhaz += wait / on_test.clip(min=1)
        fails = (on_test > 0) & (cumhaz <= limits[k])
        gone = jnp.where(fails, 0, withdrawn_at(plan, k, on_test))
        after = (
            jnp.where(fails, cumhaz, limits[k]),
            on_test - fails - gone,
            k + (~fails & (k < last)),
        )
        return after, (jnp.where(fails, cumhaz, 1), k, fails.astype(jnp.int32), gone)

    first: tuple[Array, ...] = jnp.zeros((), waits.dtype), padded.n, jnp.int32(0)
    cumhazes, stages, failed, removed = scan(step, first, waits)[1]
    since = jnp.append(law.axis.origin, times[:-1])
    exact = time_at_hazard(law, padded, fusion_barrier(cumhazes)).clip(since[stages], times[stages])
    exact = jnp.where(failed > 0, exact, times[stages])
    data = unchecked(LifeTest, times=exact, removed=removed, failed=failed)
    data = with_causes(key, life, data, padded.masked)
    data = _counted(data, stages, padded, law.axis.origin) if plan.is_inspected else data
    return completed(data, padded, life)


@simulate_run.register
def _run_unit_by_unit(
    plan: BinomialInspections, padded: PaddedPlan, key: Array, life: Lifetime
) -> LifeTest:
    """The units are independent. Each has a lifetime, and an inspection at which it would leave."""
    law, is_real = Law(life), jnp.arange(plan.m) < padded.n
    uniforms = uniforms_at(key, jnp.arange(2 * plan.m, dtype=jnp.int32))
    cumhazes, gone_by = -log(uniforms[::2]), 1 - jnp.cumprod(1 - plan.leaving_chances())
    ends = jnp.searchsorted(law.cumulative(law.axis.x(plan.times)), cumhazes)
    leaves = jnp.searchsorted(gone_by[:-1], uniforms[1::2])
    failed, removed = ((is_real & x).astype(jnp.int32) for x in (ends <= leaves, ends > leaves))
    exact = time_at_hazard(law, padded, jnp.where(failed > 0, cumhazes, 1e-3))
    data = unchecked(LifeTest, times=exact, removed=removed, failed=failed)
    data = with_causes(key, life, data, padded.masked)
    return completed(
        _counted(data, jnp.minimum(ends, leaves), padded, law.axis.origin), padded, life
    )


def _counted(data: LifeTest, stages: Array, padded: PaddedPlan, origin: float) -> LifeTest:
    """A run with exact failure times as its inspections see it: a row for each, and each cause.

    ``stages`` says which inspection ends the interval that each row falls in.
    """
    times, causes = cast(Timed, padded.plan).times, data.cause.names if data.cause else ()
    failed, removed, since = data.failed, data.removed, jnp.append(origin, times[:-1])
    count = len(causes) + (padded.masked is not None) if causes else 1
    if data.cause is not None:  # the withdrawals join the last row, which any masked failures have
        stages = count * stages + data.cause.codes % count
    failed, removed = (
        jax.ops.segment_sum(x, stages, count * len(times)) for x in (failed, removed)
    )
    codes = jnp.arange(len(failed), dtype=jnp.int32) % count
    codes = jnp.where((failed > 0) & (codes < len(causes)), codes, -1)
    times, since = (jnp.repeat(x, count) for x in (times, since))
    cause = jax.tree.map(lambda _: codes, data.cause)
    return unchecked(
        LifeTest, times=times, removed=removed, failed=failed, since=since, cause=cause
    )
