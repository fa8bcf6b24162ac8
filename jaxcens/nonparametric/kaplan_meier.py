"""The product-limit estimate of survival."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from numpy.typing import ArrayLike

from jaxcens.core.checks import check_probability
from jaxcens.core.compiling import jit
from jaxcens.core.interval import normal_quantiles
from jaxcens.core.pytree import Pytree
from jaxcens.core.report import Report, Row, rows_of
from jaxcens.data.lifetest import LifeTest, check_data, padded


@jit
def product_limit(data: LifeTest) -> tuple[Array, Array]:
    """The units at risk at each row, and the survival just after it.

    Units withdrawn at a time are at risk for every failure at that time.
    """
    rows = jnp.arange(len(data.times))
    first_of_tie = lax.cummax(jnp.where(data.times != jnp.roll(data.times, 1), rows, 0))
    failed, removed = (jnp.cumsum(c) - c for c in (data.failed, data.removed))
    at_risk = (data.n - failed - removed[first_of_tie]).astype(float)
    return at_risk, jnp.cumprod(1 - data.failed / at_risk.clip(min=1))


class KaplanMeier(Report, Pytree):
    """Survival just after each failure time, with Greenwood's error and a pointwise band.

    Calling it gives the step function at any times.
    """

    times: np.ndarray
    survival: np.ndarray
    stderr: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    level: float

    def __call__(self, t: ArrayLike) -> np.ndarray:
        return np.append(1, self.survival)[np.searchsorted(self.times, np.asarray(t), "right")]

    def _title(self) -> str:
        return f"Kaplan-Meier survival, with a pointwise {100 * self.level:g}% log-log band"

    def _facts(self) -> Row:
        return dict(vars(self))

    def _rows(self) -> list[Row]:
        names = "survival", "stderr", "lower", "upper"
        return rows_of(time=self.times, **{name: getattr(self, name) for name in names})


def kaplan_meier(data: LifeTest, level: float = 0.95) -> KaplanMeier:
    """The Kaplan-Meier curve. Its band is NaN once the curve reaches 0.

    >>> import jaxcens as jc
    >>> print(f"{jc.kaplan_meier(jc.datasets.insulating_fluid())(1.0):.4f}")
    0.8421
    """
    check_data(data)
    check_probability("level", level)
    data = padded(data)
    columns = jax.device_get((data.times, data.failed, *product_limit(data)))
    times, failed, at_risk, survival = (column[columns[1] > 0] for column in columns)
    last = times != np.append(times[1:], np.inf)
    with np.errstate(divide="ignore", invalid="ignore"):
        spread = np.sqrt(np.cumsum(failed / (at_risk * (at_risk - failed))))[last]
        survival = survival[last]
        power = np.exp(normal_quantiles(level)[1] * spread / -np.log(survival))
        band = survival**power, survival ** (1 / power)
        return KaplanMeier(times[last], survival, survival * spread, *band, level)
