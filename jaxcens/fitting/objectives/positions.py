"""Plotting positions: where each failure is expected to lie on the survival curve.

The survival at the failures is a progressively censored uniform sample. With g units at risk, each
failure multiplies it by an independent Beta(g, 1) variable, which gives all the moments.
"""

from typing import NamedTuple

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
from jaxcens.models.columns import causes_of, columns_for
from jaxcens.numerics.linalg import factorize
from jaxcens.plans.base import MOST_FAILURES


def untied(data: LifeTest) -> LifeTest:
    """Concrete data with a row for each failure. Traced ties are left to share their last rank."""
    if is_traced(data):
        return data
    times, failed, removed = map(np.asarray, (data.times, data.failed, data.removed))
    if failed.sum() > MOST_FAILURES:
        raise ValueError(f"a method that ranks the failures takes at most {MOST_FAILURES:,}")
    order = np.lexsort((failed == 0, times, failed + removed == 0))
    index = np.repeat(order, failed[order].clip(1))
    data = map_rows(lambda column: jax.device_put(np.asarray(column)[index]), data)
    counts = failed[index].clip(max=1), removed[index] * (index != np.append(index[1:], -1))
    failures, withdrawn = (as_array(x, np.int32) for x in counts)
    return replaced(data, failed=failures, removed=withdrawn)


def _running(values: Array, firsts: Array) -> Array:
    """Sums down the rows, which start afresh with each setting."""
    sums = jnp.cumsum(values, 0)
    return sums - (sums - values)[firsts]


class Positions(NamedTuple):
    """Rows in order, with the mean and the variance of the survival at each."""

    rows: Rows
    firsts: Array  # where each row's setting of the covariates begins
    at_risk: Array
    mean: Array
    variance: Array

    @classmethod
    def of(cls, rows: Rows, names: tuple[str, ...]) -> "Positions":
        """If a family reads any covariates by ``names``, each setting is a sample of its own."""
        rows, firsts = by_setting(rows, names)
        failed, leaving = rows.failed, rows.leaving
        gone = _running(leaving, firsts) - leaving
        at_risk = jnp.zeros_like(gone).at[firsts].add(leaving)[firsts] - gone
        # Logs of E[S], and of E[S^2] / E[S]^2.
        first, second = (jnp.log1p(-failed / (at_risk + k)) for k in (1, 2))
        mean = jnp.exp(_running(first, firsts))
        variance = mean**2 * jnp.expm1(_running(second - first, firsts))
        return cls(rows, firsts, *lax.stop_gradient((at_risk, mean, variance)))

    @property
    def kaplan_meier(self) -> tuple[Array, Array]:
        """Its survival just before each row, and just after."""
        share = self.rows.failed / self.at_risk.clip(1)
        steps = jnp.log1p(-jnp.where(share < 1, share, 0))  # nothing follows a fall to 0
        before = jnp.exp(_running(steps, self.firsts) - steps)
        return before, before * (1 - share)

    @property
    def is_at_failure(self) -> Array:
        """Whether each row is a failure, or is at the time of the last one in its setting."""
        x = self.rows.log_times
        latest = lax.cummax(jnp.where(self.rows.failed > 0, jnp.arange(len(x)), -1))
        return (latest >= self.firsts) & (x == x[latest])

    def sandwich(self, pulls: Array, curvature: Array) -> Array:
        """The precision of estimates that set a weighted sum of the survivals' errors to 0.

        ``pulls`` are the weights, by row and coordinate, and ``curvature`` is the sum's derivative.
        The covariance of the survival at failures i <= k is variance[i] mean[k] / mean[i].
        """
        own = pulls * (self.variance / self.mean)[:, None]
        half = (pulls * self.mean[:, None]).T @ (_running(own, self.firsts) - own / 2)
        return curvature @ factorize(half + half.T).inverse() @ curvature


class RankedObjective(Objective):
    """A method that compares each failure with its position among the others."""

    keeps_one_peak, takes_penalty = False, False

    def check(self, family: type[Lifetime], data: LifeTest) -> None:
        super().check(family, data)
        if len(causes_of(family)) > 1:
            raise ValueError(f"method {self.name!r} cannot tell causes apart: use the likelihood")

    def prepared(self, family: type[Lifetime], data: LifeTest) -> LifeTest:
        return padded_data(untied(columns_for(family, data)))

    @property
    def in_words(self) -> str:
        return self.name.replace("-", " ")
