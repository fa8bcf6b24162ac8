"""How many of the units that are still running will fail in the periods to come."""

import dataclasses
import math
import warnings
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcens.bayes.posterior import Posterior
from jaxcens.core.backend import block_lanes
from jaxcens.core.checks import as_floats, as_numbers, check_choice, whole_number
from jaxcens.core.compiling import jit
from jaxcens.core.loops import map_blocks
from jaxcens.core.padded_lengths import padded_length
from jaxcens.core.reporting.interval import central_level
from jaxcens.core.reporting.report import Report, Row, rows_of
from jaxcens.core.reporting.wording import counted, figure, sided, with_unit
from jaxcens.core.types import AnyArray, Numbers, Tree
from jaxcens.data.covariates import Covariates
from jaxcens.data.lifetest import LifeTest, check_data, has_cutoffs, unit_of
from jaxcens.data.strata import setting_codes
from jaxcens.fitting.result import Fit, check_fit, irregularity
from jaxcens.intervals.plausible_lives import METHODS, PlausibleLives, default_method
from jaxcens.lifetimes.base import Lifetime
from jaxcens.models.built import at_covariates
from jaxcens.models.columns import columns_for, covariates_of
from jaxcens.numerics.binomial_sums import BinomialSums
from jaxcens.plans.base import Plan

_GROUPS = 32  # of units whose chances of failing are so alike that they are counted as one
_RESAMPLES = 1999, 7999  # the fewest and the most, by default
_USUAL_WORK = 2e6  # in cohorts, times periods, times resamples
_FEWEST = {"bootstrap": 3, "normal": 25}  # failures for each parameter, with no caution
_MOST_FAILED = 0.05  # of the resamples


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Forecast(Report):
    """The result of ``forecast``: counts of failures, with an entry for each horizon.

    Attributes:
        horizons: how much longer each unit runs.
        expected: the failures to expect by then, under the fit or over the posterior.
        lower: the lower prediction bound on their number.
        upper: the upper one.
        periods: a ``Forecast`` of the failures from each horizon's predecessor up to it.
        units: how many units it counts.
        level: the chance that a count is within its bounds.
        side: "both", or "lower" or "upper" for a one-sided bound.
        method: how the error in the fit was allowed for.
        failed: how many resamples could not be fitted.
        caution: why the bounds may not cover what they say, if there is a reason.
        note: which units it counts, and anything else that is needed to read it.
        unit: that of the horizons, if the data name one.

    >>> import jaxcens as jc
    >>> fit = jc.fit(jc.Exponential, jc.LifeTest([10, 20], removed=[0, 97], failed=[1, 1]))
    >>> print(f"{jc.forecast(fit, 10, method='plug-in').cdf(0):.2f}")  # of no failure
    0.37
    """

    horizons: np.ndarray
    expected: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    periods: "Forecast | None"
    units: int
    level: float
    side: str
    method: str
    failed: int
    caution: str | None
    note: str
    unit: str | None
    _counts: list[BinomialSums]

    def cdf(self, count: int) -> np.ndarray:
        """The chance of at most so many failures, for each horizon."""
        count = whole_number("count", count, least=0)
        chances = [x.distribution_function()(count) for x in self._counts]
        return np.reshape(chances, self.horizons.shape)

    def _title(self) -> str:
        bounds = sided("bounds", self.side)
        return (
            f"Failures to come among {counted(self.units, 'unit')}, with {100 * self.level:g}% "
            f"{self.method} prediction {bounds}"
        )

    def _figures(self) -> Row:
        return {"expected": self.expected, "lower": self.lower, "upper": self.upper}

    def _rows(self) -> list[Row]:
        periods = self.periods._figures() if self.periods and self.horizons.size > 1 else {}  # noqa: SLF001
        named = {f"period_{name}": values for name, values in periods.items()}
        return rows_of(horizon=self.horizons, **self._figures(), **named)

    def _notes(self) -> list[str]:
        has_periods = self.periods and self.horizons.size > 1
        periods = "A period runs from the horizon above it. The other counts run from now."
        return list(filter(None, [periods if has_periods else None, self.note, self.caution]))

    def _facts(self) -> Row:
        facts = {name: x for name, x in vars(self).items() if not name.startswith("_")}
        return facts | {"periods": self.periods and self.periods._figures()}  # noqa: SLF001


class _Cohorts(NamedTuple):
    """Running units of one age and setting. Empty cohorts pad them to a standard length."""

    ages: Tree  # [cohort, 1 + horizon]: now, and as far as failures count at each horizon
    units: np.ndarray
    covariates: Covariates | None

    @classmethod
    def of(
        cls, data: LifeTest, family: type[Lifetime], horizons: np.ndarray, max_age: float
    ) -> "_Cohorts":
        data = columns_for(family, data)
        ages, units = np.asarray(data.times, float), np.asarray(data.removed)
        rows = np.flatnonzero((units > 0) & (ages < max_age))
        if not len(rows):
            young = f" younger than {max_age:g}" * (max_age != math.inf)
            raise ValueError(f"there is nothing to forecast: the data have no unfailed unit{young}")
        traits = np.c_[setting_codes(data, covariates_of(family)), ages][rows]
        _, first, place = np.unique(traits, axis=0, return_index=True, return_inverse=True)
        counts = np.bincount(place.ravel(), units[rows], padded_length(len(first), _GROUPS))
        rows = rows[np.resize(first, len(counts))]
        later = np.minimum(np.add.outer(ages[rows], np.append(0, horizons)), max_age)
        return cls(later, counts, jax.tree.map(lambda x: np.asarray(x)[rows], data.covariates))

    def in_words(self, unit: str | None) -> str:
        ends = dict.fromkeys(map(figure, (self.ages[:, 0].min(), self.ages[:, 0].max())))
        units = counted(int(self.units.sum()), "unfailed unit")
        return f"It takes {units} of age {with_unit(' to '.join(ends), unit)} to be still running."


@jit
def _chances(life: Lifetime, cohorts: _Cohorts) -> Array:
    """[count, cohort]: a unit's chance of failing by each horizon, and then in each period."""

    def of_cohort(ages: Array, setting: Covariates | None) -> Array:
        cumhazes = at_covariates(life, setting).cumulative_hazard(ages)
        # A unit that this lifetime holds to be impossibly old fails at once.
        rises = jnp.where(cumhazes[0] == jnp.inf, jnp.inf, cumhazes[1:] - cumhazes[0])
        by_then = -jnp.expm1(-rises.clip(0))
        return jnp.append(by_then, jnp.diff(by_then, prepend=0).clip(0))

    return jax.vmap(of_cohort, out_axes=1)(cohorts.ages, cohorts.covariates)


@jit(effort="run_fast")
def _expected_by_group(lives: Lifetime, cohorts: _Cohorts, groups: AnyArray) -> Array:
    """[life, count, group]: the failures to expect in each group of cohorts."""

    def under(life: Lifetime) -> Array:
        expected = _chances(life, cohorts) * cohorts.units
        return jax.vmap(lambda x, own: jax.ops.segment_sum(x, own, _GROUPS))(expected, groups)

    return map_blocks(under, lives, block_lanes(groups.size, groups.size))


def _grouped(chances: np.ndarray) -> np.ndarray:
    """A group for each cohort. Few cohorts each have their own, and many go by their chances."""
    if len(chances) <= _GROUPS:
        return np.arange(len(chances))
    return np.digitize(chances, np.linspace(chances.min(), chances.max(), _GROUPS + 1)[1:-1])


def _counts(plausible: PlausibleLives, cohorts: _Cohorts) -> list[BinomialSums]:
    """The distribution of the failures by each horizon, and then of those in each period."""
    typical = as_floats(jax.tree.map(np.median, plausible.lives))
    groups = np.array([_grouped(x) for x in np.nan_to_num(_chances(typical, cohorts))], np.int32)
    expected = np.asarray(
        _expected_by_group(as_floats(plausible.lives), cohorts, groups), np.float64
    )
    if np.isnan(expected).any():
        raise ValueError("the family gives NaN at some of these ages, so there is no forecast")
    found = []
    for own, means in zip(groups, expected.swapaxes(0, 1), strict=True):
        units = np.bincount(own, cohorts.units, _GROUPS)
        shares = (means[:, units > 0] / units[units > 0]).clip(0, 1)
        found.append(BinomialSums(units[units > 0], shares, plausible.weights))
    return found


def _caution(fit: Fit, method: str, plausible: PlausibleLives) -> str | None:
    failures = int(fit.data.failures)
    if method == "plug-in":
        return "These bounds take the fit as true, so they are too narrow."
    if (lost := plausible.failed / len(plausible.weights)) > _MOST_FAILED:
        return f"{lost:.0%} of the simulated tests could not be fitted, and are left out."
    if failures < _FEWEST[method] * len(fit.free):
        return f"With {counted(failures, 'failure')}, the bounds can cover less than they say."
    return irregularity(fit)


def forecast(
    fit: Fit | Posterior,
    horizons: Numbers,
    *,
    level: float = 0.95,
    side: str = "both",
    key: Array | None = None,
    running: LifeTest | None = None,
    max_age: float = math.inf,
    method: str | None = None,
    plan: Plan | None = None,
    resamples: int | None = None,
) -> Forecast:
    """How many of the units still running will fail within each of some further times.

    A unit of age a fails within h with the chance 1 - S(a + h) / S(a), and is not replaced. The
    count is a sum of binomials, and the bounds are quantiles of its distribution once that has been
    averaged over the lifetimes that the data leave open.

    Args:
        fit: a converged fit, or a posterior.
        horizons: how much longer each unit runs, in the unit of the data and in rising order.
        level: the chance that each count is within its bounds. Counts are whole, so it is a least.
        side: "lower" or "upper" for a one-sided bound.
        key: a random key, for the methods "bootstrap" and "normal".
        running: a test whose withdrawn units are the ones to count, at their ages and covariates.
            By default it is the fitted one, so that every unit that has not failed is counted.
        max_age: the age at which a unit retires or leaves warranty. Later failures do not count.
        method: for a fit, "bootstrap" averages over fits to simulated tests. "normal" averages over
            the estimate's large-sample distribution, and is the default from 250 failures for each
            parameter, and for right-truncated data. "plug-in" takes the fit as true.
        plan: the plan that gave the data, for the bootstrap. By default the data stand in for it.
        resamples: how many lifetimes to average over: by default from 1,999 to 7,999.

    Returns:
        A ``Forecast``, whose ``expected``, ``lower`` and ``upper`` have the shape of ``horizons``.

    Raises:
        ValueError: if there is no unit to count, or the horizons are not positive and rising.

    Reference: Tian, Meng, Nordman and Meeker (2022), Journal of the American Statistical
    Association 117, 1296-1310.

    >>> import jax, jaxcens as jc
    >>> fleet = jc.LifeTest([250, 800, 1300, 2000], removed=[40, 35, 30, 10], failed=[1, 2, 3, 2])
    >>> coming = jc.forecast(jc.fit(jc.Weibull, fleet), [500, 1000], key=jax.random.key(0))
    >>> print(coming.units, coming.expected.round(1))
    115 [ 9.6 24.2]
    """
    is_bayes = isinstance(fit, Posterior) and fit.model.is_of_lifetime
    if not is_bayes:
        check_fit(fit)  # type: ignore[arg-type]
    tail, ahead = (1 - float(central_level(level, side))) / 2, as_numbers("horizons", horizons)
    steps = np.diff(ahead.ravel(), prepend=0)
    if ahead.ndim > 1 or not (ahead.size and np.all((steps > 0) & (steps < np.inf))):
        raise ValueError(f"horizons must be positive, finite and rising, got {ahead.tolist()}")
    check_data(fleet := fit.data if running is None else running)
    if has_cutoffs(fleet):
        raise ValueError("right-truncated data do not show the units still running: give running")
    cohorts = _Cohorts.of(fleet, type(fit.model.template), ahead.ravel(), max_age)
    usual = int(np.clip(_USUAL_WORK / len(cohorts.ages) / ahead.size, *_RESAMPLES))
    count = whole_number("resamples", usual if resamples is None else resamples)
    if isinstance(fit, Posterior):
        check_choice("method", method := method or "credible", ["credible"])
        plausible, caution = PlausibleLives.of_posterior(fit, count), None
    else:
        check_choice("method", method := method or default_method(fit), METHODS)
        plausible = PlausibleLives.of_fit(fit, method, plan, key, count)
        if (caution := _caution(fit, method, plausible)) and method != "plug-in":
            warnings.warn(caution, stacklevel=2)

    counts = _counts(plausible, cohorts)
    if isinstance(fit, Fit):
        expected = np.asarray(_chances(as_floats(fit.distribution), cohorts)) @ cohorts.units
    else:
        expected = np.array([x.weights @ x.chances @ x.units for x in counts])
    bounds = np.array(
        [x.bounds(tail * (side != "upper"), tail * (side != "lower")) for x in counts]
    )
    note = " ".join(filter(None, [cohorts.in_words(unit_of(fit.data)), plausible.note]))
    facts = int(cohorts.units.sum()), level, side, method, plausible.failed, caution, note

    def result(part: slice, periods: Forecast | None) -> Forecast:
        means, lower, upper = (x[part].reshape(ahead.shape) for x in (expected, *bounds.T))
        return Forecast(
            ahead, means, lower, upper, periods, *facts, unit_of(fit.data), counts[part]
        )

    return result(slice(ahead.size), result(slice(ahead.size, None), None))
