"""The result of a fit."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcens.core.checks import is_traced, unless_traced
from jaxcens.core.compiling import jit
from jaxcens.core.pytree import Pytree, in_range, replaced
from jaxcens.core.reporting.report import Report, Row, format_cell, rows_of, title_of
from jaxcens.core.types import Scalar
from jaxcens.data.lifetest import LifeTest, unit_of
from jaxcens.data.rows import Rows
from jaxcens.fitting.model import Model
from jaxcens.fitting.reparameterization import EDGE
from jaxcens.fitting.status import Status
from jaxcens.lifetimes.base import Lifetime
from jaxcens.lifetimes.family_checks import retrace
from jaxcens.models.built import by_row
from jaxcens.models.tree import free_thresholds, onset_powers
from jaxcens.numerics.linalg import factorize
from jaxcens.numerics.search.minimize import SearchResult, StatusCode


class Fit(Report, Pytree):
    """The result of ``fit``: estimates and their precision. Unless ``converged``, they are NaN.

    Attributes:
        params: every parameter by name, the fixed ones too.
        distribution: the fitted lifetime.
        free: the names of the estimated parameters.
        stderr: their standard errors, by name.
        covariance: their covariance, in the order of ``free``.
        log_likelihood: at the estimate, whatever the method, and with no penalty. If the search
            failed, it is the value at the best point that was reached.
        status: how the search ended, and what to do about it.
        steps: the evaluations that the search took.
        data: the test that was fitted.

    >>> import jaxcens as jc
    >>> result = jc.fit(jc.Exponential, jc.datasets.insulating_fluid())
    >>> print(f"{result.params['rate']:.4f} +- {result.stderr['rate']:.4f}", result.status)
    0.1101 +- 0.0389 converged
    """

    data: LifeTest
    log_likelihood: Array
    minimum: Array  # of the model's loss
    steps: Array
    model: Model
    coordinates: Array  # the estimate, in the model's coordinates
    coordinate_covariance: Array
    _code: Array
    _origin: Array
    rivals: Array | None = None  # the coordinates of other peaks that many starts found, or NaN

    @classmethod
    def of(cls, model: Model, data: LifeTest, start: Array, point: SearchResult) -> "Fit":
        """The end of a search that began at ``start``."""
        code = jnp.where(data.failures > 0, point.code, StatusCode.NO_FAILURES)
        code = jnp.where(in_range(model.template), code, StatusCode.INVALID_INPUT).astype(jnp.int32)
        blank = jnp.where(code == StatusCode.CONVERGED, 1, jnp.nan)
        covariance = factorize(point.hessian).inverse()
        if model.is_multimodal:  # an estimate at an edge has no normal error
            is_inside = abs(point.params) != EDGE
            covariance *= jnp.outer(is_inside, is_inside)
        minimum = jnp.where(code <= StatusCode.STEP_LIMIT, point.value, jnp.nan)
        return cls(
            data,
            -minimum,
            minimum,
            point.steps,
            model,
            point.params * blank,
            covariance * blank,
            code,
            lax.stop_gradient(jnp.where(code == StatusCode.CONVERGED, point.params, start)),
        )

    @functools.cached_property
    def status(self) -> Status:
        """How the search ended."""
        return Status(self._code, self.model, self.data, self._origin)

    @property
    def converged(self) -> Array:
        """Whether a maximum was found. ``status`` says if it is only a local one."""
        return self._merit.converged

    @property
    def _derived(self) -> "_Derived":
        return _derived(self.model, self.coordinates, self.coordinate_covariance)

    @property
    def _merit(self) -> "_Merit":
        return _merit(self._code, self.log_likelihood, len(self.free), self.data.n)

    @property
    def method(self) -> str:
        """The ``method`` of the fit."""
        return self.model.objective.label

    @property
    def free(self) -> tuple[str, ...]:
        """The names of the estimated parameters, in the order of ``covariance``."""
        return self.model.free

    @property
    def distribution(self) -> Lifetime:
        """The fitted lifetime."""
        return self._derived.life

    @property
    def params(self) -> dict[str, Scalar]:
        """All parameters by name, the fixed ones too."""
        return self.distribution.params

    @property
    def stderr(self) -> dict[str, Array]:
        """Standard errors of the free parameters, from the observed information."""
        return dict(zip(self.free, self._derived.stderr, strict=True))

    @property
    def covariance(self) -> Array:
        """The covariance of the free parameters."""
        return self._derived.covariance

    @property
    def aic(self) -> Array:
        """Akaike's criterion: 2 k - 2 log L, for k free parameters."""
        return self._merit.aic

    @property
    def bic(self) -> Array:
        """The Bayesian criterion: k log(n) - 2 log L, for n units on test."""
        return self._merit.bic

    def _title(self) -> str:
        family = type(self.model.template).__name__
        unit = f"; times in {unit_of(self.data)}" if unit_of(self.data) else ""
        return f"{family} by {self.model.objective.in_words}; {title_of(self.data)}{unit}"

    def _rows(self) -> list[Row]:
        stderr = self.stderr
        return [
            row
            for name, value in self.params.items()
            for row in rows_of(
                parameter=name,
                estimate=value,
                stderr=stderr.get(name, np.nan),
                fixed=name not in stderr,
            )
        ]

    def _notes(self) -> list[str]:
        if has_only_a_bound(self):
            return [
                f"No failures, so there is no estimate. interval gives a bound on {self.free[0]}."
            ]
        if self.status.shape or not self.converged:
            return [f"{'' if self.status.shape else 'NOT CONVERGED, '}{self.status}"]
        figures = {"log-likelihood": self.log_likelihood, "AIC": self.aic, "BIC": self.bic}
        return [
            ", ".join(f"{name} {format_cell(float(x))}" for name, x in figures.items())
            + f"; {self.status}",
            *filter(None, [irregularity(self), self.model.objective.note]),
        ]

    def _facts(self) -> Row:
        return {
            "family": type(self.model.template).__name__,
            "method": self.method,
            "n": self.data.n,
            "failures": self.data.failures,
            "withdrawn": self.data.withdrawn,
            "params": self.params,
            "fixed": self.model.fixed,
            "stderr": self.stderr,
            "covariance": self.covariance,
            "log_likelihood": self.log_likelihood,
            "aic": self.aic,
            "bic": self.bic,
            "converged": self.converged,
            "status": self.status.name,
            "message": str(self.status),
        } | {
            name: getattr(self.status, name)
            for name in ("is_local", "highest", "limit")
            if not self.status.shape
        }


class _Derived(NamedTuple):
    life: Lifetime
    stderr: list[Array]
    covariance: Array


class _Merit(NamedTuple):
    converged: Array
    aic: Array
    bic: Array


@jit
def _derived(model: Model, coordinates: Array, covariance: Array) -> _Derived:
    """What a fit reports, out of the model's coordinates, for one lane or a batch."""
    slopes, life = model.slopes(coordinates), model.life(jnp.moveaxis(coordinates, -1, 0))
    sizes = abs(slopes).max(-1)  # kept apart, so that their squares cannot overflow
    if model.reparameterization:
        slopes /= jnp.where(sizes > 0, sizes, 1)[..., None]
        covariance = slopes @ covariance @ jnp.swapaxes(slopes, -1, -2)
        sizes = jnp.where(abs(coordinates) == EDGE, jnp.nan, sizes)
    stderr = jnp.unstack(sizes * jnp.sqrt(jnp.diagonal(covariance, 0, -2, -1)), axis=-1)
    return _Derived(life, list(stderr), sizes[..., :, None] * covariance * sizes[..., None, :])


@jit
def _merit(code: Array, log_likelihood: Array, size: int, n: Array) -> _Merit:
    """One program for every family, which is all that ranking them needs."""
    deviance = jnp.where(code == StatusCode.CONVERGED, -2 * log_likelihood, jnp.nan)
    return _Merit(
        code == StatusCode.CONVERGED,
        deviance + 2 * size,
        deviance + size * jnp.log(n.astype(float)),
    )


@jit
def _least_power(fit: Fit) -> Array:
    life, rows = fit.model.life(fit.coordinates), Rows.of(fit.data)
    each = by_row(life, rows, lambda _, row: onset_powers(life, row.covariates or {}))
    return jnp.array([jnp.min(each[x]) for x in free_thresholds(type(life), fit.free)]).min()


@unless_traced
def irregularity(fit: Fit) -> str | None:
    """What to say of one concrete fit whose thresholds put it outside the large-sample theory."""
    if not free_thresholds(type(fit.model.template), fit.free):
        return None
    at_edge = [
        k for k, u in zip(fit.free, np.asarray(fit.coordinates), strict=True) if abs(u) == EDGE
    ]
    if at_edge:
        return (
            f"The estimate of {' and '.join(at_edge)} is at an end of its range, and has no "
            "standard error. The other errors take it as known."
        )
    with jax.core.eval_context():
        power = float(_least_power(with_padding(fit)))
    if power > 2 + 1e-6:
        return None
    return (
        f"The model is not regular, since H rises from the threshold as a power {power:.3g}, not "
        "above 2. Standard errors are then only a rough guide."
    )


def has_only_a_bound(fit: Fit) -> bool:
    """Whether this is one finished fit of one parameter, to data with no failures."""
    is_one = isinstance(fit, Fit) and not fit.status.shape and not is_traced(fit)
    return is_one and len(fit.free) == 1 and int(fit.status) == StatusCode.NO_FAILURES


def check_fit(fit: Fit) -> None:
    """Require one converged fit. A traced one that failed gives NaN in whatever follows."""
    if not isinstance(fit, Fit):
        raise ValueError(f"fit must be the result of jaxcens.fit, got {type(fit).__name__}")
    if fit.status.shape:
        raise ValueError("fit holds a batch of fits: map over it with jax.vmap")
    retrace(fit.model.template)
    if not is_traced(fit.status) and np.asarray(fit.status) != StatusCode.CONVERGED:
        raise ValueError(f"fit has not converged, {fit.status}")


def with_padding(fit: Fit) -> Fit:
    """The fit with its data as the model sees them, for compiled code."""
    return replaced(fit, data=fit.model.seen(fit.data))
