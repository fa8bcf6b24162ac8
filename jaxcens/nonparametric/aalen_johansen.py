"""The cumulative incidence of each cause, with no family assumed."""

import numpy as np
from numpy.typing import ArrayLike

from jaxcens.core.checks import check_probability
from jaxcens.core.pytree import Pytree
from jaxcens.core.reporting.interval import normal_quantiles
from jaxcens.core.reporting.report import Report, Row, rows_of
from jaxcens.data.lifetest import LifeTest, check_data
from jaxcens.data.requirements import require_exact
from jaxcens.models.levels import position_of, texts_of
from jaxcens.nonparametric.kaplan_meier import risk_sets

MASKED = "masked"


class AalenJohansen(Report, Pytree):
    """For each cause, the chance of having failed from it just after each failure time.

    Calling it with a cause and times gives the step function, and ``error`` its standard error.
    """

    times: np.ndarray
    incidence: dict[str, np.ndarray]
    stderr: dict[str, np.ndarray]
    lower: dict[str, np.ndarray]
    upper: dict[str, np.ndarray]
    level: float

    def _step(self, curves: dict[str, np.ndarray], cause: object, t: ArrayLike) -> np.ndarray:
        values = list(curves.values())[position_of("cause", cause, list(curves))]
        return np.append(0, values)[np.searchsorted(self.times, np.asarray(t), "right")]

    def __call__(self, cause: object, t: ArrayLike) -> np.ndarray:
        return self._step(self.incidence, cause, t)

    def error(self, cause: object, t: ArrayLike) -> np.ndarray:
        """The standard error of the step function."""
        return self._step(self.stderr, cause, t)

    def _title(self) -> str:
        return f"Aalen-Johansen incidence, with a pointwise {100 * self.level:g}% log-log band"

    def _rows(self) -> list[Row]:
        names = "incidence", "stderr", "lower", "upper"
        return [
            row
            for cause in self.incidence
            for row in rows_of(
                cause=cause, time=self.times, **{x: vars(self)[x][cause] for x in names}
            )
        ]

    def _notes(self) -> list[str]:
        note = "Failures of unknown cause have a curve of their own, so the others may be too low."
        return [note] * (MASKED in self.incidence)

    def _facts(self) -> Row:
        return dict(vars(self))


def aalen_johansen(data: LifeTest, level: float = 0.95) -> AalenJohansen:
    """The Aalen-Johansen estimate of each cause's cumulative incidence, with no family assumed.

    It sums, over the failure times, the survival just before times the share of those at risk that
    fail from the cause. Failures of unknown cause count as a cause named "masked". A unit withdrawn
    at a failure time is at risk then, and late entry is as for ``kaplan_meier``.

    Args:
        data: one test with exact failure times and a ``cause``.
        level: the confidence of the pointwise bands, whose errors are by the delta method.

    Returns:
        Curves with ``times``, and by cause ``incidence``, ``stderr``, ``lower`` and ``upper``. Call
        it with a cause and any times.

    Raises:
        ValueError: for data with no causes, with intervals, or with right truncation.

    Reference: Aalen and Johansen (1978), Scandinavian Journal of Statistics 5, 141-150.

    >>> import jaxcens as jc
    >>> curves = jc.aalen_johansen(jc.datasets.shock_absorbers())
    >>> print(f"{curves('M1', 27000):.4f} +- {curves.error('M1', 27000):.4f}")
    0.3473 +- 0.1333
    """
    check_data(data)
    check_probability("level", level)
    require_exact(data, "aalen_johansen", "fit a competing family", allow_entry=True)
    if data.cause is None:
        raise ValueError("aalen_johansen needs data with a cause: use kaplan_meier")
    (times, deaths, at_risk), failed = risk_sets(data), np.asarray(data.failed)
    places, cause = np.searchsorted(times, np.asarray(data.times)), data.cause.only(failed > 0)
    before = np.append(1, np.cumprod(1 - deaths / at_risk)[:-1])
    # Where the last units fail nothing can follow, so what is divided by 0 is multiplied by it.
    spread = deaths / (at_risk * np.maximum(at_risk - deaths, 1))
    curves: list[dict[str, np.ndarray]] = [{}, {}, {}, {}]
    for code, name in [*enumerate(texts_of(cause.names)), (-1, MASKED)]:
        rows = (cause.codes == code) & (failed > 0)
        if not rows.any():
            continue
        own = np.bincount(places[rows], failed[rows], len(times))
        curve, cross = np.cumsum(before * own / at_risk), before * own / at_risk**2
        # The delta-method variance sums over earlier failures s a square in (curve(t) - curve(s)).
        # Expanded, each part is a running sum.
        variance = np.cumsum(before**2 * own * (at_risk - own) / at_risk**3)
        variance += curve**2 * np.cumsum(spread) - 2 * curve * np.cumsum(curve * spread + cross)
        stderr = np.sqrt((variance + np.cumsum(curve**2 * spread + 2 * curve * cross)).clip(0))
        with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
            power = np.exp(normal_quantiles(level)[1] * stderr / (curve * -np.log(curve)))
            band = [np.where(curve > 0, curve**x, 0) for x in (power, 1 / power)]
        for found, values in zip(curves, (curve, stderr, *band), strict=True):
            found[name] = values
    return AalenJohansen(times, curves[0], curves[1], curves[2], curves[3], level)
