"""Least squares between F at each failure and its expected value under the scheme.

F at the failures is a progressively censored uniform sample. With g units at risk, each failure
multiplies the survival by an independent Beta(g, 1) variable, which gives all the moments.

Reference: Swain, Venkatraman and Wilson (1988), Journal of Statistical Computation and Simulation
29, 271-297.
"""

from collections.abc import Callable
from typing import ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcens.core.checks import as_array, is_traced
from jaxcens.core.pytree import replaced
from jaxcens.data.lifetest import LifeTest
from jaxcens.data.preparing import map_rows, padded_data
from jaxcens.data.rows import Rows
from jaxcens.fitting.objectives.base import Objective
from jaxcens.fitting.objectives.spacings import by_setting
from jaxcens.lifetimes.base import Lifetime
from jaxcens.lifetimes.law import Law
from jaxcens.models.built import by_row
from jaxcens.models.columns import causes_of, columns_for
from jaxcens.plans.base import MOST_FAILURES


def _untied(data: LifeTest) -> LifeTest:
    """Concrete data with a row for each failure. Traced ties are left to share their last rank."""
    if is_traced(data):
        return data
    times, failed, removed = map(np.asarray, (data.times, data.failed, data.removed))
    if failed.sum() > MOST_FAILURES:
        raise ValueError(f"least squares takes at most {MOST_FAILURES:,} failures")
    order = np.lexsort((failed == 0, times, failed + removed == 0))
    index = np.repeat(order, failed[order].clip(1))
    data = map_rows(lambda column: jax.device_put(np.asarray(column)[index]), data)
    counts = failed[index].clip(max=1), removed[index] * (index != np.append(index[1:], -1))
    failures, withdrawn = (as_array(x, np.int32) for x in counts)
    return replaced(data, failed=failures, removed=withdrawn)


class _Positions(NamedTuple):
    """Rows in order, with the mean and the variance of the survival at each."""

    rows: Rows
    firsts: Array  # where each row's setting of the covariates begins
    mean: Array
    variance: Array
    weights: Array

    @classmethod
    def of(cls, rows: Rows, family: type, is_weighted: bool) -> "_Positions":
        rows, firsts = by_setting(rows, family)
        failed, leaving = rows.failed, rows.leaving
        gone = _running(leaving, firsts) - leaving
        at_risk = jnp.zeros_like(gone).at[firsts].add(leaving)[firsts] - gone
        # Logs of E[S], and of E[S^2] / E[S]^2.
        first, second = (jnp.log1p(-failed / (at_risk + k)) for k in (1, 2))
        mean = jnp.exp(_running(first, firsts))
        variance = mean**2 * jnp.expm1(_running(second - first, firsts))
        # The sum is scaled to be about half a chi-square variable, as a log-likelihood would be.
        spread = variance * failed.sum() if is_weighted else failed @ variance
        weights = jnp.where(failed > 0, failed / jnp.where(failed > 0, spread, 1), 0)
        return cls(rows, firsts, *lax.stop_gradient((mean, variance, weights)))

    def survival(self, life: Lifetime) -> Array:
        return jnp.exp(-by_row(life, self.rows, lambda x, row: Law(x).cumulative(row.log_times)))


def _running(values: Array, firsts: Array) -> Array:
    """Sums down the rows, which start afresh with each setting."""
    sums = jnp.cumsum(values, 0)
    return sums - (sums - values)[firsts]


class LeastSquares(Objective):
    """Half the sum of the squared gaps between the survival at each failure and its mean."""

    name, keeps_one_peak, takes_penalty = "least-squares", False, False
    is_weighted: ClassVar[bool] = False

    def loss(self, life: Lifetime, rows: Rows) -> Array:
        at = _Positions.of(rows, type(life), self.is_weighted)
        return jnp.sum(at.weights * (at.survival(life) - at.mean) ** 2) / 2

    def check(self, family: type[Lifetime], data: LifeTest) -> None:
        super().check(family, data)
        if len(causes_of(family)) > 1:
            raise ValueError(f"method {self.name!r} cannot tell causes apart: use the likelihood")

    def prepared(self, family: type[Lifetime], data: LifeTest) -> LifeTest:
        return padded_data(_untied(columns_for(family, data)))

    def precision(
        self, hessian: Array, rows: Rows, life_at: Callable[[Array], Lifetime], estimate: Array
    ) -> Array:
        """The inverse of the sandwich covariance, which allows for the gaps being correlated.

        The covariance of the survival at failures i <= k is variance[i] mean[k] / mean[i].
        """
        at = _Positions.of(rows, type(life_at(estimate)), self.is_weighted)
        slopes = jax.jacfwd(lambda u: at.survival(life_at(u)))(estimate)
        weighted = jnp.where(at.weights[:, None] > 0, at.weights[:, None] * slopes, 0)
        own = weighted * (at.variance / at.mean)[:, None]
        half_meat = (weighted * at.mean[:, None]).T @ (_running(own, at.firsts) - own / 2)
        bread = weighted.T @ jnp.where(weighted != 0, slopes, 0)
        return bread @ jnp.linalg.solve(half_meat + half_meat.T, bread)

    @property
    def in_words(self) -> str:
        return self.name.replace("-", " ")


class WeightedLeastSquares(LeastSquares):
    """Least squares with each gap weighted by the inverse of its variance."""

    name, is_weighted = "weighted-least-squares", True
