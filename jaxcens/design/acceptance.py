"""The least test that tells good lots from bad ones, at a producer's and a consumer's risk.

A test of set length counts failures. One that stops at a failure uses the likelihood ratio of the
two lifetimes, which Neyman and Pearson showed to need the fewest.

Reference: Epstein and Sobel (1953), Journal of the American Statistical Association 48, 486-502.
"""

import bisect
import dataclasses
import functools
import math
from typing import cast

import jax
import numpy as np
from jax import Array
from scipy import stats

from jaxcens.core.backend import block_lanes
from jaxcens.core.checks import as_floats, as_numbers, check_probability, whole_number
from jaxcens.core.compiling import jit
from jaxcens.core.fields import static
from jaxcens.core.loops import map_blocks
from jaxcens.core.pytree import Pytree, ranges_of, replaced
from jaxcens.core.reporting.report import Report, Row, Table
from jaxcens.core.reporting.wording import counted, figure, percent, with_unit
from jaxcens.data.lifetest import LifeTest, check_data
from jaxcens.data.rows import Rows
from jaxcens.design.criteria.time_and_cost import Time
from jaxcens.design.demonstration import (
    cumhaz_of,
    failure_count,
    failures_by,
    fewest_units,
    positive_number,
)
from jaxcens.design.sheets.sheet import RunSheet, sheet_for
from jaxcens.fitting.objectives.likelihood import log_likelihood, total_log_likelihood
from jaxcens.lifetimes.base import Lifetime, check_lifetime
from jaxcens.lifetimes.families.exponential import Exponential
from jaxcens.plans.base import Plan
from jaxcens.plans.kinds.hybrid import TypeI
from jaxcens.plans.kinds.progressive import TypeII
from jaxcens.plans.padding import LEAST_ROWS, PaddedPlan, for_sampling
from jaxcens.plans.sampler import simulate

_REPLICATIONS, _MOST_SIMULATED = 100_000, 512
_CHANCES = -np.expm1(-np.geomspace(1e-5, 20, 40))


def _hazard_ratio(life: Lifetime, bad: Lifetime) -> float | None:
    """The one's hazard over the other's, if that is the same at all ages."""
    with jax.enable_x64(True), np.errstate(all="ignore"):
        times = np.asarray(bad.ppf(_CHANCES))
        ratios = cumhaz_of(life, times) / cumhaz_of(bad, times)
        is_steady = np.isfinite(times).all() and np.ptp(ratios) < 1e-9 * ratios[0]
    return float(ratios[0]) if is_steady else None


@jit(effort="batched")
def _simulated(
    key: Array, life: Lifetime, padded: PaddedPlan, good: Lifetime, bad: Lifetime
) -> Array:
    def one(key: Array) -> Array:
        rows = Rows.of(simulate(key, life, padded))
        return total_log_likelihood(rows, good) - total_log_likelihood(rows, bad)

    return map_blocks(one, jax.random.split(key, _REPLICATIONS), block_lanes(padded.rows))


def _evidence(key: Array, life: Lifetime, plan: Plan, good: Lifetime, bad: Lifetime) -> np.ndarray:
    """Log likelihood ratios in favour of a good lot, in tests of a lifetime."""
    with jax.enable_x64(True):
        life, good, bad = as_floats((life, good, bad))
        found = np.asarray(_simulated(key, life, for_sampling(plan, key), good, bad))
    if np.isnan(found).any():
        raise ValueError(f"under {life}, some tests never end or fit neither lot: give duration")
    return found.clip(-1e300, 1e300)


def _between(a: Lifetime, b: Lifetime, share: float) -> Lifetime:
    """A share of the way from one to the other, on the scales where parameters are unbounded."""
    moved = {}
    for name, allowed in ranges_of(a).items():
        x, y = (allowed.unconstrain(life.params[name]) for life in (a, b))
        moved[name] = a.params[name] if x == y else float(allowed.constrain(x + share * (y - x)))
    return replaced(a, **moved)


class Acceptance(Report, Pytree):
    """Run the ``plan``, and accept the lot if ``accepts`` says so.

    A test of set length allows at most ``failures``. Any other needs a log likelihood ratio of
    ``good`` to ``bad`` of at least ``limit``. ``producer`` and ``consumer`` are the risks that it
    really has. Unless it ``is_exact``, they are from 100,000 tests that did not help to choose it.
    """

    plan: Plan
    good: Lifetime
    bad: Lifetime
    failures: int | None = static()
    limit: float = math.nan
    key: Array | None = None

    @property
    def is_exact(self) -> bool:
        return self.key is None

    @property
    def n(self) -> int:
        return self.plan.n

    @functools.cached_property
    def producer(self) -> float:
        return 1 - self.chance(self.good)

    @functools.cached_property
    def consumer(self) -> float:
        return self.chance(self.bad)

    @property
    def _duration(self) -> float:
        """The length of a test that counts its failures."""
        return float(cast(TypeI, self.plan).threshold)

    def _exposure(self) -> float:
        """Under proportional hazards, the least sum of the units' H, as bad ones, that passes."""
        ratio = _hazard_ratio(self.good, self.bad) or math.nan
        return (self.limit - self.plan.m * math.log(ratio)) / (1 - ratio)

    def chance(self, life: Lifetime) -> float:
        """The chance that a lot with this lifetime is accepted. It is exact where it can be."""
        check_lifetime(life)
        if self.failures is not None:
            return float(failure_count(self.n, cumhaz_of(life, self._duration)).cdf(self.failures))
        if self.is_exact and (ratio := _hazard_ratio(life, self.bad)):
            return float(stats.gamma.sf(ratio * self._exposure(), self.plan.m))
        key = jax.random.key(0) if self.key is None else self.key
        return float(np.mean(_evidence(key, life, self.plan, self.good, self.bad) >= self.limit))

    def accepts(self, data: LifeTest) -> bool:
        """The verdict on a test."""
        if self.failures is not None:
            return failures_by(data, self.n, self._duration, self.failures) <= self.failures
        check_data(data)
        if (data.n, data.failures) != (self.n, self.plan.m):
            raise ValueError(f"data must be of {self.n} units, run to failure {self.plan.m}")
        with jax.enable_x64(True):
            return bool(
                log_likelihood(self.good, data) - log_likelihood(self.bad, data) >= self.limit
            )

    def sheet(self, *, unit: str | None = None) -> RunSheet:
        """The test as numbered steps, timed for a good lot. ``unit`` is that of the times."""
        verdict = f"Accept the lot if {self._condition(unit)}."
        sheet = sheet_for(self.plan, Time(self.good), unit, closing=[verdict])
        risks = (
            f"A good lot, {self.good}, is rejected {percent(self.producer, 2)} of the time. A bad "
            f"one, {self.bad}, is accepted {percent(self.consumer, 2)} of the time."
        )
        return dataclasses.replace(sheet, precision=risks)

    def _condition(self, unit: str | None) -> str:
        """What ``accepts`` asks, in the form that is easiest to work out by hand."""
        if self.failures is not None:
            return f"it had at most {counted(self.failures, 'failure')}"
        if not self.is_exact:
            return (
                f"its log-likelihood as a good lot, less that as a bad, is {self.limit:.6g} or more"
            )
        if isinstance(self.bad, Exponential):
            total = with_unit(figure(self._exposure() / float(self.bad.rate)), unit)
            return f"the times that all the units ran add up to {total} or more"
        return (
            f"the units' cumulative hazards, as bad ones, add up to {self._exposure():.6g} or more"
        )

    def curve(self) -> Table:
        """The operating characteristic curve, along a line of lifetimes through the two."""
        if type(self.good) is not type(self.bad):
            raise ValueError("a curve needs good and bad of one family: call chance on each life")
        with jax.enable_x64(True):
            lives = [_between(self.bad, self.good, share) for share in np.linspace(-0.5, 1.5, 21)]
            rows = [{"B10": float(x.ppf(0.1)), "chance": self.chance(x)} | x.params for x in lives]
        return Table("The chance of acceptance, by B10 life", rows, [], {"rows": rows})

    def _title(self) -> str:
        return f"To tell {self.good} from {self.bad}"

    def _rows(self) -> list[Row]:
        rule: Row = {"m": self.plan.m, "limit": self.limit}
        if self.failures is not None:
            rule = {"duration": self._duration, "failures": self.failures}
        return [{"n": self.n} | rule | {"producer": self.producer, "consumer": self.consumer}]

    def _notes(self) -> list[str]:
        if self.failures is not None:
            most = counted(self.failures, "failure")
            return [f"Accept with at most {most}. The risks are exact."]
        rule = (
            f"Stop at failure {self.plan.m}. Accept if the log likelihood ratio reaches the limit."
        )
        if not self.is_exact:
            return [rule, f"The risks are from {_REPLICATIONS:,} simulated tests each."]
        cumhazes = f"cumulative hazards, as bad ones, add up to {self._exposure():.6g} or more"
        return [rule, f"That is if the units' {cumhazes}. The risks are exact."]

    def _facts(self) -> Row:
        return self._rows()[0] | {"is_exact": self.is_exact}


def _out_of_reach(units: int, least: float) -> ValueError:
    return ValueError(
        f"those risks are impossible with {units:,} units: at that producer's risk, the least "
        f"consumer's risk that can be reached is {least:.4g}"
    )


def _by_count(
    good: Lifetime, bad: Lifetime, risks: tuple[float, float], duration: float, most: int
) -> Acceptance:
    low, high = (float(cumhaz_of(life, duration)) for life in (good, bad))
    if not low < high:
        raise ValueError(f"good must be less likely than bad to fail by duration = {duration:g}")
    allowed = np.arange(failure_count(most, low).isf(risks[0]) + 1)
    units = fewest_units(allowed, high, risks[1])
    is_met = (failure_count(units, low).sf(allowed) <= risks[0]) & (units <= most)
    if not is_met.any():
        raise _out_of_reach(most, failure_count(most, high).cdf(allowed[-1]))
    first = int(is_met.argmax())
    return Acceptance(TypeI(int(units[first]), duration), good, bad, first)


def _by_ratio(
    good: Lifetime,
    bad: Lifetime,
    risks: tuple[float, float],
    failing: float,
    most: int,
    key: Array | None,
) -> Acceptance:
    ratio, top = _hazard_ratio(good, bad), max(int(most * failing + 1e-9), 1)
    if ratio is not None and not ratio < 1:
        raise ValueError(f"good must outlast bad, but has {ratio:.4g} times its hazard")
    if ratio is None and key is None:
        raise ValueError("these hazards are not proportional, so the risks are simulated: give key")
    top = top if ratio else min(top, _MOST_SIMULATED)

    def plan_of(m: int) -> Plan:
        return TypeII(math.ceil(m / failing - 1e-9), m)

    @functools.cache
    def limits(m: int) -> tuple[float, float, float]:
        """The least limit for the consumer, the greatest for the producer, and the risk at that."""
        if ratio:
            sums = stats.gamma.isf(risks[1], m), stats.gamma.ppf(risks[0], m) / ratio
            low, high = (m * math.log(ratio) + (1 - ratio) * x for x in sums)
            return low, high, stats.gamma.sf(sums[1], m)
        goods, bads = (_evidence(key, life, plan_of(m), good, bad) for life in (good, bad))  # type: ignore[arg-type]
        low, high = np.quantile(bads, 1 - risks[1]), np.quantile(goods, risks[0])
        return low, high, float(np.mean(bads >= high))

    def is_enough(m: int) -> bool:
        return limits(m)[0] <= limits(m)[1]

    low, high = 0, min(LEAST_ROWS, top)  # no smaller test is any quicker to simulate
    while high < top and not is_enough(high):
        low, high = high, min(2 * high, top)
    for m in range(bisect.bisect(range(high), False, low + 1, key=is_enough), top + 1):
        fresh = None if ratio or key is None else jax.random.fold_in(key, m)
        test = Acceptance(plan_of(m), good, bad, None, float(sum(limits(m)[:2]) / 2), fresh)
        if test.producer <= risks[0] and test.consumer <= risks[1]:
            return test
    raise _out_of_reach(plan_of(top).n, limits(top)[2])


def acceptance(
    good: Lifetime,
    bad: Lifetime,
    producer: float = 0.05,
    consumer: float = 0.1,
    *,
    duration: float | None = None,
    censored: float = 0.0,
    max_units: int = 100_000,
    key: Array | None = None,
) -> Acceptance:
    """The test with the fewest units that meets two risks.

    Args:
        good: the lifetime of a lot that should be accepted.
        bad: that of one that should be rejected.
        producer: the greatest chance of rejecting a good lot.
        consumer: the greatest chance of accepting a bad one.
        duration: run for this long, and count the failures. Without it, stop at a failure.
        censored: the share of the units that are still running at that failure.
        max_units: the most that may be used.
        key: a random key, to stop at a failure where the hazards are not proportional.

    Returns:
        A test with its ``n``, ``plan``, and the ``producer`` and ``consumer`` risks that it really
        has. Its ``accepts`` gives the verdict on data.

    Raises:
        ValueError: if the risks cannot be met with ``max_units``, or ``good`` does not outlast
            ``bad``.

    >>> import jaxcens as jc
    >>> jc.acceptance(jc.Exponential(1 / 2000), jc.Exponential(1 / 1000), 0.05, 0.1).plan.m
    19
    """
    check_lifetime(good)
    check_lifetime(bad)
    check_probability("producer", producer)
    check_probability("consumer", consumer)
    if good == bad:
        raise ValueError("good and bad are the same lifetime, so no test can tell them apart")
    if not 0 <= as_numbers("censored", censored).item() < 1 or (censored and duration is not None):
        raise ValueError("censored must be from 0 to below 1, and is for a test with no duration")
    risks, most = (producer, consumer), whole_number("max_units", max_units)
    if duration is None:
        return _by_ratio(good, bad, risks, 1 - censored, most, key)
    return _by_count(good, bad, risks, positive_number("duration", duration), most)
