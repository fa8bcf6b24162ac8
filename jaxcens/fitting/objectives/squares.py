"""Least squares between each failure and its plotting position: in chance, or in log time.

Reference: Swain, Venkatraman and Wilson (1988), Journal of Statistical Computation and Simulation
29, 271-297.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxcens.data.rows import Rows
from jaxcens.fitting.objectives.positions import Positions, RankedObjective
from jaxcens.lifetimes.base import Lifetime
from jaxcens.lifetimes.law import Law
from jaxcens.models.built import by_row
from jaxcens.models.columns import covariates_of


def _survival(life: Lifetime, at: Positions) -> Array:
    return jnp.exp(-by_row(life, at.rows, lambda x, row: Law(x).cumulative(row.log_times)))


class LeastSquares(RankedObjective):
    """Half the sum of the squared gaps between the survival at each failure and its mean.

    The weights make it about half a chi-square variable, as a log-likelihood would be.
    """

    name = "least-squares"

    def weights(self, at: Positions) -> Array:
        """The weight of each row's squared gap."""
        return at.rows.failed / (at.rows.failed @ at.variance)

    def gaps(self, life: Lifetime, at: Positions) -> Array:
        """How far each row is from its position."""
        return _survival(life, at) - at.mean

    def gap_per_chance(self, life: Lifetime, at: Positions) -> Array | float:
        """How far a gap moves when a failure falls a little higher on the survival curve."""
        return 1.0

    def loss(self, life: Lifetime, rows: Rows) -> Array:
        at = Positions.of(rows, covariates_of(type(life)))
        return jnp.sum(self.weights(at) * self.gaps(life, at) ** 2) / 2

    def precision(
        self, hessian: Array, rows: Rows, life_at: Callable[[Array], Lifetime], estimate: Array
    ) -> Array:
        """The inverse of the sandwich covariance, which allows for the gaps being correlated."""
        life = life_at(estimate)
        at = Positions.of(rows, covariates_of(type(life)))
        weights, slopes = (
            self.weights(at),
            jax.jacfwd(lambda u: self.gaps(life_at(u), at))(estimate),
        )
        slopes = jnp.where(weights[:, None] > 0, slopes, 0)
        pulls = jnp.where(weights > 0, weights * self.gap_per_chance(life, at), 0)
        return at.sandwich(pulls[:, None] * slopes, (weights[:, None] * slopes).T @ slopes)


class WeightedLeastSquares(LeastSquares):
    """Least squares with each gap weighted by the inverse of its variance."""

    name = "weighted-least-squares"

    def weights(self, at: Positions) -> Array:
        failed = at.rows.failed
        return failed / jnp.where(failed > 0, at.variance * failed.sum(), 1)


class CramerVonMises(LeastSquares):
    """The least Cramer-von Mises distance from the Kaplan-Meier curve, over its steps.

    Each failure is compared with the middle of its step, and weighted by the step's height. For a
    complete sample that is the sum of (F - (2i - 1) / 2n)^2.
    """

    name, in_words = "cramer-von-mises", "the least Cramer-von Mises distance"

    def weights(self, at: Positions) -> Array:
        before, after = at.kaplan_meier
        units = (before - after) * at.at_risk[at.firsts]
        return units / (units @ at.variance)

    def gaps(self, life: Lifetime, at: Positions) -> Array:
        return _survival(life, at) - sum(at.kaplan_meier) / 2


class RankRegression(LeastSquares):
    """Median-rank regression of log time on the family's quantiles, as on probability paper.

    Johnson's adjusted rank r is (n + 1) times the expected share failed, and Benard's position for
    it is (r - 0.3) / (n + 0.4).

    Reference: Abernethy (2006), The New Weibull Handbook, chapter 2.
    """

    name, in_words = "rank-regression", "median-rank regression"

    def _log_times(self, life: Lifetime, at: Positions, mean: Array) -> Array:
        """The log time at each row's position, given its mean survival."""
        n = at.at_risk[at.firsts]
        share = jnp.where(at.rows.failed > 0, ((n + 1) * (1 - mean) - 0.3) / (n + 0.4), 1e-3)
        cumhazes = at.rows._replace(log_times=-jnp.log1p(-share))
        return by_row(life, cumhazes, lambda x, row: Law(x).sampled_log_time(row.log_times))

    def weights(self, at: Positions) -> Array:
        return at.rows.failed / spread_of(at.rows.log_times, at.rows.failed) ** 2

    def gaps(self, life: Lifetime, at: Positions) -> Array:
        return self._log_times(life, at, at.mean) - at.rows.log_times

    def gap_per_chance(self, life: Lifetime, at: Positions) -> Array:
        return jax.jvp(lambda x: self._log_times(life, at, x), (at.mean,), (0 * at.mean - 1,))[1]


def spread_of(values: Array, counts: Array) -> Array:
    """A standard deviation that puts squared gaps on a log-likelihood's scale, or 1 if it is 0."""
    deviations = values - counts @ values / counts.sum()
    variance = counts @ deviations**2 / counts.sum()
    return lax.stop_gradient(jnp.sqrt(jnp.where(variance > 1e-24 * values.max() ** 2, variance, 1)))
