"""Estimators of a location and a scale: best linear unbiased, and approximate maximum likelihood.

They serve any family whose log time is a location plus a scale times one standard variable, with
covariates or without; or whose time itself is, as for the two-parameter exponential. Both have
closed forms, which are the minima of the losses here.

Reference: Balakrishnan and Cramer (2014), The Art of Progressive Censoring, chapters 11 and 12.
"""

from collections.abc import Callable
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.linalg import solve_triangular

from jaxcens.core.checks import as_array, is_surely, is_traced, unless_traced
from jaxcens.core.compiling import jit
from jaxcens.core.fields import static
from jaxcens.core.loops import once_per_value
from jaxcens.core.pytree import replaced
from jaxcens.data.lifetest import LifeTest
from jaxcens.data.preparing import map_rows, padded_data
from jaxcens.data.rows import Rows
from jaxcens.data.strata import setting_codes
from jaxcens.exact.moments import MOST_MOMENTS
from jaxcens.fitting.objectives.base import Coordinates
from jaxcens.fitting.objectives.positions import Positions, RankedObjective, untied
from jaxcens.fitting.objectives.squares import spread_of
from jaxcens.lifetimes.base import Lifetime
from jaxcens.lifetimes.law import Law
from jaxcens.models.built import at_covariates
from jaxcens.models.columns import columns_for, covariates_of
from jaxcens.models.location_scale import are_alike, location_and_scale, shapes_near, times_if
from jaxcens.numerics.exponential_sums import SumGrid, running_moments
from jaxcens.numerics.linalg import factorize

_GRID = SumGrid(-38.0, 48.0, 256, 10)  # enough for a log time, which is smooth and grows slowly


class Standard(NamedTuple):
    """One member of a location-scale family, which shows the variable that they all share."""

    life: Lifetime
    in_time: Array  # whether location and scale are of the time, and not of its logarithm
    blank: Array  # 1, or NaN if the family turned out not to be location-scale

    def score(self, cumhaz: Array) -> Array:
        """The standard variable at which the cumulative hazard has these values."""
        location, scale = location_and_scale(self.life, None, self.in_time)
        x = Law(self.life).log_time(jnp.log(cumhaz))
        return self.blank * (times_if(x, self.in_time) - location[0]) / scale[0]

    def log_likelihood(self, z: Array, failed: Array, leaving: Array) -> Array:
        """That of rows at these values of the standard variable, up to a constant."""
        location, scale = location_and_scale(self.life, None, self.in_time)
        y = location[0] + scale[0] * z
        x = jnp.where(self.in_time, jnp.log(jnp.where(self.in_time, y, 1)), y)
        law = Law(self.life)
        return (
            law.log_likelihood(x, failed, leaving) + failed * law.axis.log_pace(x) * ~self.in_time
        )

    def moments(self, at_risk: Array, restarts: Array) -> tuple[Array, Array, Array]:
        """The standard variable at failures with so many units at risk, or none for other rows.

        Its means, its covariance, and the triangular matrix that makes it uncorrelated.
        """
        values = self.score(jnp.asarray(_GRID.points, float))
        return _shared_moments(*lax.stop_gradient((values, at_risk, restarts)))


@once_per_value  # which also keeps LAPACK out of a batch, where it can deadlock a study's threads
def _shared_moments(values: Array, at_risk: Array, restarts: Array) -> tuple[Array, Array, Array]:
    means, covariance = running_moments(_GRID, values, at_risk, restarts)
    root = jnp.linalg.cholesky(covariance + jnp.diag(at_risk == 0))
    return means, covariance, solve_triangular(root, jnp.diag(1.0 * (at_risk > 0)), lower=True)


@jit
def _standard(family: Coordinates, data: LifeTest) -> Standard:
    rows, life_at, origin = Rows.of(data), family.life, jnp.zeros(len(family.free))
    in_log_time, in_time = (
        are_alike(shapes_near(life_at, origin, rows, flag).swapaxes(1, 2).reshape(-1, 2))
        for flag in (False, True)
    )
    in_time &= not data.signed  # whose x is the time already
    life = at_covariates(life_at(origin), rows.take(0).covariates)
    return Standard(life, in_time & ~in_log_time, jnp.where(in_log_time | in_time, 1, jnp.nan))


class LinearObjective(RankedObjective):
    """What the two share. ``rows`` works out all that needs no parameters, as ``Rows.scores``."""

    standard: Standard | None = None
    reads: tuple[str, ...] = static(default=())  # the family's covariates

    keeps_one_peak = True

    def for_family(self, family: Coordinates, data: LifeTest) -> Self:
        standard, reads = _standard(family, data), covariates_of(type(family.template))
        if is_surely(standard.blank != 1):
            raise ValueError(
                f"method {self.name!r} needs a family that is location-scale in log time, such as "
                "Weibull or LogNormal, and with these parameters free this one is not: hold its "
                "other shapes fixed, or use the likelihood"
            )
        return replaced(self, standard=standard, reads=reads)

    def positions(self, data: LifeTest) -> tuple[Positions, Standard]:
        """The rows in order within each setting of the covariates, and the standard member."""
        assert self.standard is not None
        return Positions.of(Rows.of(data), self.reads), self.standard

    def placed(self, life: Lifetime, rows: Rows) -> tuple[Array, Array, Array]:
        """Each row's log time or time, with its location and its scale."""
        assert self.standard is not None
        in_time = self.standard.in_time
        return times_if(rows.log_times, in_time), *location_and_scale(life, rows, in_time)


class BestLinearUnbiased(LinearObjective):
    """Generalised least squares, with the exact means and covariance of the standard failures."""

    name, in_words = "blue", "best linear unbiased estimation"

    def check(self, family: type[Lifetime], data: LifeTest) -> None:
        super().check(family, data)
        _check_scheme(columns_for(family, data))

    def prepared(self, family: type[Lifetime], data: LifeTest) -> LifeTest:
        return padded_data(_merged(untied(columns_for(family, data))))

    def rows(self, data: LifeTest) -> Rows:
        at, standard = self.positions(data)
        rows, restarts = at.rows, at.firsts == jnp.arange(len(at.firsts))
        means, _, whitening = standard.moments(at.at_risk * (rows.failed > 0), restarts)
        unit = spread_of(times_if(rows.log_times, standard.in_time), rows.failed) + 0 * means
        is_scheme = jnp.all((at.is_at_failure | (rows.leaving == 0)) & (rows.failed <= 1))
        return rows._replace(scores=(jnp.where(is_scheme, means, jnp.nan), whitening, unit))

    def _residuals(self, life: Lifetime, rows: Rows) -> Array:
        """Independent, and each with the variance of its row's scale over the rough unit."""
        (y, location, scale), (means, whitening, unit) = self.placed(life, rows), rows.scores
        return whitening @ (y - location - scale * means) / unit

    def loss(self, life: Lifetime, rows: Rows) -> Array:
        return jnp.sum(self._residuals(life, rows) ** 2) / 2

    def precision(
        self, hessian: Array, rows: Rows, life_at: Callable[[Array], Lifetime], estimate: Array
    ) -> Array:
        """From the exact covariance of the linear estimates, with the fitted scale in it."""
        slopes = jax.jacfwd(lambda u: self._residuals(life_at(u), rows))(estimate)
        noisy = slopes * (self.placed(life_at(estimate), rows)[2] / rows.scores[2])[:, None]
        return slopes.T @ slopes @ factorize(noisy.T @ noisy).inverse() @ slopes.T @ slopes


def _owners(data: LifeTest) -> np.ndarray:
    """For each row of concrete data, the last failure at its time and setting, or else -1."""
    traits = np.c_[setting_codes(data, data.covariates or ()), data.times]
    place = np.unique(traits, axis=0, return_inverse=True)[1].ravel()
    owners, failures = np.full(len(place), -1), np.flatnonzero(data.failed)
    np.maximum.at(owners, place[failures], failures)
    return owners[place]


@unless_traced
def _check_scheme(data: LifeTest) -> None:
    if np.any(is_stray := (_owners(data) < 0) & (np.asarray(data.removed) > 0)):
        raise ValueError(
            "method 'blue' needs a progressive Type-II sample, but units were withdrawn at "
            f"{np.asarray(data.times)[is_stray][0]:g}, when none failed: use 'approximate'"
        )


def _merged(data: LifeTest) -> LifeTest:
    """Concrete data with each withdrawal in its failure's row, since the matrices have one each."""
    if is_traced(data):
        return data
    kept = np.flatnonzero(data.failed)
    removed = np.bincount(_owners(data).clip(0), np.asarray(data.removed), len(data.times))
    if len(kept) > MOST_MOMENTS:
        raise ValueError(f"method 'blue' takes at most {MOST_MOMENTS} failures: use 'approximate'")
    data = map_rows(lambda column: jax.device_put(np.asarray(column)[kept]), data)
    return replaced(data, removed=as_array(removed[kept], np.int32))


class ApproximateLikelihood(LinearObjective):
    """The likelihood, with each row's term taken to second order about its expected position.

    Units that leave between two failures are put midway between those two positions.
    """

    name, in_words = "approximate", "approximate maximum likelihood"

    def rows(self, data: LifeTest) -> Rows:
        at, standard = self.positions(data)
        rows = at.rows
        survival = at.mean * jnp.where(at.is_at_failure, 1, 1 - 0.5 / (at.at_risk + 1))
        center = standard.score(-jnp.log(survival))
        slope = jax.grad(lambda z: standard.log_likelihood(z, rows.failed, rows.leaving).sum())
        return rows._replace(scores=(center, *jax.jvp(slope, (center,), (jnp.ones_like(center),))))

    def loss(self, life: Lifetime, rows: Rows) -> Array:
        (y, location, scale), (center, slope, bend) = self.placed(life, rows), rows.scores
        gap = (y - location) / scale - center
        return jnp.sum(rows.failed * jnp.log(scale) - gap * (slope + bend * gap / 2))
