"""Tests that are passed by few enough failures: to show a reliability, or to accept a lot.

Their chances are binomial for every family. Where a failed unit is replaced they are Poisson, which
for the exponential gives the handbooks' chi-square formulas.
"""

import dataclasses
import math

import jax
import numpy as np
from scipy import stats

from jaxcens.core.checks import as_numbers, check_probability, whole_number
from jaxcens.core.fields import static
from jaxcens.core.pytree import Pytree
from jaxcens.core.reporting.report import Report, Row, Table, rows_of
from jaxcens.core.reporting.wording import counted, figure, percent, with_unit
from jaxcens.core.types import Numbers, Tree
from jaxcens.data.lifetest import LifeTest, check_data
from jaxcens.design.sheets.sheet import RunSheet, sheet_for
from jaxcens.lifetimes.base import Lifetime, check_lifetime
from jaxcens.lifetimes.families.exponential import Exponential
from jaxcens.plans.kinds.hybrid import TypeI

MOST_UNITS = 10_000_000


def positive_number(name: str, value: Numbers) -> float:
    """A user's time, checked."""
    if not 0 < (number := as_numbers(name, value).item()) < math.inf:
        raise ValueError(f"{name} must be positive and finite, got {value!s}")
    return number


def cumhaz_of(life: Lifetime, time: Numbers) -> np.ndarray:
    """The cumulative hazard, in float64."""
    check_lifetime(life)
    with jax.enable_x64(True):
        return np.asarray(life.cumulative_hazard(time))


def failure_count(
    n: int | np.ndarray, cumhaz: float | np.ndarray, is_replaced: bool = False
) -> Tree:
    """The distribution of the failures of n units, by a cumulative hazard."""
    return stats.poisson(n * cumhaz) if is_replaced else stats.binom(n, -np.expm1(-cumhaz))


def fewest_units(
    failures: int | np.ndarray, cumhaz: float, risk: float, is_replaced: bool = False
) -> np.ndarray:
    """The least n at which no more than so many failures has no more than that chance."""
    risk *= 1 + 1e-12
    if is_replaced:
        return np.ceil(stats.gamma.isf(risk, failures + 1) / cumhaz).clip(1)
    return stats.nbinom.isf(risk, failures + 1, -math.expm1(-cumhaz)) + failures + 1


def failures_by(data: LifeTest, n: int, duration: float, most: int) -> int:
    """The failures of a test that was run as planned, or far enough to have too many."""
    check_data(data)
    times, failed, removed = map(np.asarray, (data.times, data.failed, data.removed))
    count, is_short = int(failed[times <= duration].sum()), times < duration * (1 - 1e-6)
    if count <= most and (data.n != n or removed[is_short].any()):
        raise ValueError(f"data must be of {n} units, each run until {duration:.7g} or to failure")
    return count


class Demonstration(Report, Pytree):
    """Run ``n`` units for ``duration``. It is passed if there are at most ``failures``.

    A pass shows the ``reliability`` at ``time`` with the ``confidence``, which is at least the one
    asked for.
    """

    n: int = static()
    duration: float
    failures: int = static()
    reliability: float
    time: float
    life: Lifetime
    replaced: bool = static()

    @property
    def plan(self) -> TypeI:
        """The test, to sample or to study."""
        if self.replaced:
            raise ValueError("no plan replaces failed units: leave out replaced")
        return TypeI(self.n, self.duration)

    def clock_at(self, reliability: Numbers) -> np.ndarray:
        """At the end of the test, for units of the planning shape that have that reliability."""
        if self.duration == self.time:
            return -np.log(reliability)
        with jax.enable_x64(True):
            ages = np.asarray(self.life.isf(reliability))
        return cumhaz_of(self.life, ages * self.duration / self.time)

    def chance(self, true: Lifetime | Numbers) -> np.ndarray:
        """The chance of a pass, for a true lifetime or for a true reliability at ``time``."""
        if isinstance(true, Lifetime):
            cumhaz = cumhaz_of(true, self.duration)
        else:
            check_probability("true", true)
            cumhaz = self.clock_at(as_numbers("true", true))
        return failure_count(self.n, cumhaz, self.replaced).cdf(self.failures)

    @property
    def confidence(self) -> float:
        """One less the chance that units of just that reliability pass."""
        return 1 - float(self.chance(self.reliability))

    def accepts(self, data: LifeTest) -> bool:
        """Whether a test has passed."""
        return failures_by(data, self.plan.n, self.duration, self.failures) <= self.failures

    def sheet(self, *, unit: str | None = None) -> RunSheet:
        """The test as numbered steps in words. ``unit`` is that of the times."""
        allowed = f"at most {counted(self.failures, 'failure')}" if self.failures else "no failure"
        verdict = f"It is passed with {allowed}."
        sheet = sheet_for(TypeI(self.n, self.duration), None, unit, closing=[verdict])
        sheet.steps[0]["action"] += " Replace each failed unit at once." * self.replaced
        shown = (
            f"A pass shows a reliability of {percent(self.reliability, 10)} at "
            f"{with_unit(figure(self.time), unit)}, with {percent(self.confidence, 3)} confidence."
        )
        return dataclasses.replace(sheet, precision=shown, remarks=self._notes()[1:])

    def curve(self) -> Table:
        """The operating characteristic curve."""
        true = self.reliability ** np.geomspace(1.5, 0.005, 41)
        rows = rows_of(reliability=true, chance=self.chance(true))
        return Table(
            f"The chance of a pass, by reliability at {self.time:g}", rows, [], {"rows": rows}
        )

    def _title(self) -> str:
        return f"To show a reliability of {self.reliability:.10g} at {self.time:g}"

    def _rows(self) -> list[Row]:
        return [{name: getattr(self, name) for name in ("n", "duration", "failures", "confidence")}]

    def _notes(self) -> list[str]:
        rule = f"It is passed with at most {counted(self.failures, 'failure')}"
        shape = f"It rests on the shape of {self.life}."
        return [
            rule + ", each replaced at once" * self.replaced + ".",
            *[shape] * (self.duration != self.time),
        ]

    def _facts(self) -> Row:
        return self._rows()[0] | {"reliability": self.reliability, "time": self.time}


def _sized(test: Demonstration, risk: float) -> Demonstration:
    """The test with the fewest units at which a pass has at most this risk."""
    cumhaz = float(test.clock_at(test.reliability))
    if not (
        cumhaz > 0 and (n := fewest_units(test.failures, cumhaz, risk, test.replaced)) <= MOST_UNITS
    ):
        most = failure_count(MOST_UNITS, cumhaz, test.replaced).sf(test.failures)
        raise ValueError(
            f"duration = {test.duration:g} is too short: {MOST_UNITS:,} units reach a "
            f"confidence of only {most:.6g}"
        )
    return dataclasses.replace(test, n=int(n))


def _timed(test: Demonstration, risk: float) -> Demonstration:
    """The test with the shortest duration at which a pass has at most this risk."""
    if test.replaced:
        cumhaz = stats.gamma.isf(risk, test.failures + 1) / test.n
    elif test.n <= test.failures:
        raise ValueError(f"n must be at least {test.failures + 1}, one more than failures")
    else:
        cumhaz = -math.log(stats.beta.ppf(risk, test.n - test.failures, test.failures + 1))
    with jax.enable_x64(True):
        end, start = np.asarray(test.life.isf(np.array([math.exp(-cumhaz), test.reliability])))
    if not end < math.inf:
        most = failure_count(test.n, cumhaz_of(test.life, np.inf), test.replaced).sf(test.failures)
        raise ValueError(f"n = {test.n} reaches a confidence of only {most:.6g}, however long")
    return dataclasses.replace(test, duration=float(test.time * end / start))


def demonstration(
    reliability: float,
    time: float,
    confidence: float = 0.9,
    *,
    failures: int = 0,
    life: Lifetime | None = None,
    n: int | None = None,
    duration: float | None = None,
    replaced: bool = False,
) -> Demonstration:
    """How many units, or how long, to show a reliability at a time with at most so many failures.

    Args:
        reliability: the chance of surviving to ``time`` that is to be shown.
        time: the age that matters.
        confidence: how sure a pass is to make it.
        failures: the most that are allowed.
        life: a lifetime of the right shape, for a test of another length. Its scale is not used.
        n: the units at hand. The answer is then the duration.
        duration: the time at hand, by default ``time``. The answer is then the units.
        replaced: whether each failed unit is replaced at once. It needs an exponential ``life``.

    Returns:
        A test with its ``n``, ``duration`` and true ``confidence``. Its ``chance`` is that of
        passing.

    Raises:
        ValueError: for both ``n`` and ``duration``; for a test of another length with no ``life``;
            or if the confidence cannot be reached.

    Reference: Meeker, Escobar and Pascual (2022), Statistical Methods for Reliability Data.

    >>> import jaxcens as jc
    >>> jc.demonstration(0.9, 1000, 0.9).n
    22
    >>> jc.demonstration(0.9, 1000, 0.9, life=jc.Weibull(2.0, 1.0), duration=2000).n
    6
    """
    check_probability("reliability", reliability)
    check_probability("confidence", confidence)
    time, allowed = positive_number("time", time), whole_number("failures", failures, least=0)
    length = time if duration is None else positive_number("duration", duration)
    if n is not None and duration is not None:
        raise ValueError("give n or duration, not both: the other is the answer")
    if life is None and (n is not None or length != time):
        raise ValueError("a test of another length than time needs life, for its shape")
    if replaced and not isinstance(life, Exponential):
        raise ValueError("replaced needs an Exponential life, whose used units are as good as new")
    check_lifetime(life := life or Exponential(1.0))
    units = 1 if n is None else whole_number("n", n)
    test = Demonstration(units, length, allowed, float(reliability), time, life, replaced)
    return (_sized if n is None else _timed)(test, 1 - confidence)
