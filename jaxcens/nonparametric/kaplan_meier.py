"""The product-limit estimate of survival."""

import warnings

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from numpy.typing import ArrayLike

from jaxcens.core.checks import check_probability
from jaxcens.core.fields import static
from jaxcens.core.pytree import Pytree
from jaxcens.core.reporting.interval import Interval, central_level, normal_quantiles, one_sided
from jaxcens.core.reporting.report import Report, Row, rows_of
from jaxcens.data.lifetest import LifeTest, check_data
from jaxcens.data.requirements import require_exact

_FEWEST = 10  # failure times to each side of a quantile, for its interval to need no caution
_FEW = (
    "With so few failures to one side, this interval can cover less often than it says. For a "
    "fixed scheme, quantile_interval is exact."
)


def product_limit(data: LifeTest) -> tuple[Array, Array]:
    """The units at risk at each row, and the survival just after it, for traced data.

    Units withdrawn at a time are at risk for every failure at that time.
    """
    rows = jnp.arange(len(data.times))
    first_of_tie = lax.cummax(jnp.where(data.times != jnp.roll(data.times, 1), rows, 0))
    failed, removed = (jnp.cumsum(c) - c for c in (data.failed, data.removed))
    at_risk = (data.n - failed - removed[first_of_tie]).astype(float)
    return at_risk, jnp.cumprod(1 - data.failed / at_risk.clip(min=1))


class StepCurve(Report):
    """Survival just after each of some times. Calling it gives the step function."""

    times: np.ndarray
    survival: np.ndarray

    def __call__(self, t: ArrayLike) -> np.ndarray:
        return np.append(1, self.survival)[np.searchsorted(self.times, np.asarray(t), "right")]

    def _facts(self) -> Row:
        return {name: x for name, x in vars(self).items() if not name.startswith("_")}


def log_log_band(
    survival: np.ndarray, spread: np.ndarray, level: float
) -> tuple[np.ndarray, np.ndarray]:
    """A pointwise band, from the standard error of the cumulative hazard. It is NaN at 0."""
    with np.errstate(divide="ignore", invalid="ignore"):
        power = np.exp(normal_quantiles(level)[1] * spread / -np.log(survival))
        return survival**power, survival ** (1 / power)


class KaplanMeier(StepCurve, Pytree):
    """Survival just after each failure time, with Greenwood's error and a pointwise band.

    Calling it gives the step function at any times.
    """

    times: np.ndarray
    survival: np.ndarray
    stderr: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    level: float
    _origin: float = static(default=0)

    def quantile(self, p: ArrayLike, level: float | None = None, side: str = "both") -> Interval:
        """The time by which a share has failed, with Brookmeyer and Crowley's interval.

        The estimate is the first failure at which the curve is down to 1 - p, and is NaN if it
        never is. The ends are where the two sides of the log-log band get there, or inf.

        Args:
            p: the share failed, or several.
            level: the confidence, by default the curve's own.
            side: "lower" or "upper" for a one-sided bound.

        Returns:
            An ``Interval``. If few failures lie to either side of it, it has a caution.

        >>> import jaxcens as jc
        >>> median = jc.kaplan_meier(jc.datasets.ball_bearings()).quantile(0.5)
        >>> print(f"{median.lower:.2f} {median.estimate:.2f} {median.upper:.2f}")
        48.48 67.80 84.12
        """
        check_probability("p", p)
        level, left = self.level if level is None else level, 1 - np.asarray(p, float)
        with np.errstate(invalid="ignore"):
            spread = self.stderr / self.survival
        low, high = log_log_band(self.survival, spread, float(central_level(level, side)))

        def first_down(curve: np.ndarray) -> np.ndarray:
            is_down = np.append(curve, 0) <= left[..., None] + 1e-12
            return is_down.argmax(-1)

        places = [first_down(x) for x in (np.nan_to_num(low), high, self.survival)]
        lower, upper, estimate = np.append(self.times, np.inf)[np.array(places)]
        # Nothing is known past the last time.
        lower = np.minimum(lower, self.times.max(initial=self._origin))
        start, end = one_sided(jnp.array([lower, upper]), side, self._origin, np.inf)
        estimate = jnp.asarray(np.where(estimate < np.inf, estimate, np.nan))
        is_few = np.any(np.minimum(places[2] + 1, len(self.times) - places[2]) < _FEWEST)
        label = f"quantile {1 - left:g}" if left.ndim == 0 else "quantile"
        method, caution = "brookmeyer-crowley", _FEW if is_few else None
        return Interval(start, end, estimate, level, method, label, None, side, caution)

    def _title(self) -> str:
        return f"Kaplan-Meier survival, with a pointwise {100 * self.level:g}% log-log band"

    def _rows(self) -> list[Row]:
        names = "survival", "stderr", "lower", "upper"
        return rows_of(time=self.times, **{name: getattr(self, name) for name in names})


def kaplan_meier(data: LifeTest, level: float = 0.95) -> KaplanMeier:
    """The Kaplan-Meier estimate of survival: the product of 1 - failures / units at risk.

    With late entry a unit is at risk on (entry, time], and survival is given the earliest entry.

    Args:
        data: one test with exact failure times.
        level: the confidence of the pointwise log-log band, which is NaN once the curve reaches 0.

    Returns:
        A curve with ``times``, ``survival``, Greenwood's ``stderr``, ``lower`` and ``upper``. Call
        it for the survival at any times, and its ``quantile`` for a time with an interval.

    Raises:
        ValueError: for intervals, which ``turnbull`` takes, or right truncation.

    >>> import jaxcens as jc
    >>> print(f"{jc.kaplan_meier(jc.datasets.insulating_fluid())(1.0):.4f}")
    0.8421
    """
    check_data(data)
    check_probability("level", level)
    require_exact(data, "kaplan_meier", "use turnbull", allow_entry=True)
    times, deaths, at_risk = risk_sets(data)
    with np.errstate(divide="ignore", invalid="ignore"):
        survival = np.cumprod(1 - deaths / at_risk)
        spread = np.sqrt(np.cumsum(deaths / (at_risk * (at_risk - deaths))))
        band = log_log_band(survival, spread, level)
        return KaplanMeier(times, survival, survival * spread, *band, level, data.axis.origin)


def risk_sets(data: LifeTest) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Each distinct failure time, with the failures then and the units at risk."""
    ends, failed = np.asarray(data.times), np.asarray(data.failed)
    times, index = np.unique(ends[failed > 0], return_inverse=True)
    if data.entry is not None:
        warn_of_gaps(data, stacklevel=4)
    return times, np.bincount(index, failed[failed > 0], len(times)), at_risk_at(times, data)


def at_risk_at(times: np.ndarray, data: LifeTest) -> np.ndarray:
    """How many of a test's units could have been seen to fail at each of some times."""
    ends, failed, removed = (np.asarray(x) for x in (data.times, data.failed, data.removed))
    at_risk = _units_from(times, ends, failed + removed)
    if data.entry is not None:
        # A unit that fails as it enters was at risk for that instant.
        entry = np.asarray(data.entry)
        at_risk -= _units_from(times, entry, np.where(entry < ends, failed, 0) + removed)
        at_risk -= _units_from(
            times, np.nextafter(entry, -np.inf), np.where(entry < ends, 0, failed)
        )
    return at_risk


def _units_from(times: np.ndarray, ages: np.ndarray, counts: np.ndarray) -> np.ndarray:
    """The sum of the counts whose age is at or after each time."""
    ages = np.where(counts > 0, ages, np.inf)
    order = np.argsort(ages)
    later = np.append(np.cumsum(counts[order][::-1])[::-1], 0).astype(float)
    return later[np.searchsorted(ages[order], times)]


def warn_of_gaps(data: LifeTest, stacklevel: int = 3) -> None:
    """Say so if, with late entry, there is a stretch over which no unit was watched."""
    used = np.asarray(data.failed) + np.asarray(data.removed) > 0
    entry, ends = (np.asarray(x)[used] for x in (data.entry, data.times))
    order = np.argsort(entry)
    reach = np.maximum.accumulate(ends[order])[:-1]
    if np.any(gap := entry[order][1:] > reach):
        start, end = reach[gap][0], entry[order][1:][gap][0]
        warnings.warn(
            f"no unit was under observation from {start:g} to {end:g}, so survival past that is "
            "not determined: keep only the units that entered later",
            stacklevel=stacklevel,
        )
