"""Intervals for parameters and functions of a lifetime: the table of methods."""

import functools
from collections.abc import Callable

import jax.numpy as jnp
from jax import Array

from jaxcens.core.checks import is_traced
from jaxcens.core.compiling import broadcasting, jit
from jaxcens.core.reporting.interval import one_sided
from jaxcens.core.types import AnyArray
from jaxcens.data.rows import compiled_rows
from jaxcens.fitting.result import Fit
from jaxcens.fitting.scales import ends_of
from jaxcens.intervals import bootstraps, exponential
from jaxcens.intervals.pivotal import Pivots, check_pivots, check_plan_has_pivots, pivotal_ends
from jaxcens.intervals.profile import profile_ends
from jaxcens.intervals.request import IntervalRequest
from jaxcens.intervals.targets import Targets
from jaxcens.nonparametric.quantiles import simulated_quantile_ends


@jit(static="linked")
def _normal_ends(targets: Targets, fit: Fit, z: AnyArray, linked: bool) -> Array:
    targets = targets.around(fit) if linked else targets
    value, stderr = targets.estimate(fit, linked=linked)
    ends = value + z[:, None] * stderr
    return targets.unlink(ends) if linked else ends


def _profile(request: IntervalRequest) -> Array:
    level = request.level if request.side == "both" else (1 + request.level) / 2
    return profile_ends(request.fit, request.targets, request.z[1], level).values


def _calibrated(request: IntervalRequest) -> Array:
    found = request.calibration
    request.is_exact, request.failed = found.is_exact, found.failed.max()
    return found.ends


def _pivotal(request: IntervalRequest) -> Array:
    fit, targets, pivots = request.fit, request.targets, request.tables.pivots
    if exponential.is_exponential(type(fit.model.template)):
        return exponential.exact_ends(request, "pivotal")
    if pivots is not None and request.key is not None:
        return pivotal_ends(
            fit, targets, pivots.some(request.key, request.resamples), request.tails
        )
    check_plan_has_pivots(fit.model, request.source.plan, request.note is not None)
    pivots = Pivots(fit.coordinates, request.refits.coordinates)
    if not is_traced(fit, pivots):
        request.is_exact = check_pivots(fit.model, compiled_rows(fit.data), targets, pivots)
    return pivotal_ends(fit, targets, pivots, request.tails)


def _bayes(request: IntervalRequest, method: str) -> Array:
    is_shortest = method == "hpd" and request.side == "both"
    return jnp.stack(
        [request.posterior.ends(of, request.level, is_shortest) for of in request.targets.of], 1
    )


def _distribution_free(request: IntervalRequest) -> Array:
    chosen = [of.p for of in request.targets.of]
    if all(p is None for p in chosen):
        raise ValueError("method 'distribution-free' needs a Quantile(p) in of")
    ends = [
        simulated_quantile_ends(request.fit.data, request.plan, p, request.level, request.side)
        if p is not None
        else jnp.full(2, jnp.nan)
        for p in chosen
    ]
    return jnp.stack(ends, -1)


INTERVAL_METHODS: dict[str, Callable[[IntervalRequest], Array]] = {
    "wald": lambda request: _normal_ends(request.targets, request.fit, request.z, False),
    "log": lambda request: _normal_ends(request.targets, request.fit, request.z, True),
    "profile": _profile,
    "calibrated": _calibrated,
    "pivotal": _pivotal,
    "percentile": lambda x: bootstraps.percentile_ends(x.targets, x.refits, x.tails),
    "bootstrap-t": lambda x: bootstraps.studentized_ends(x.targets, x.fit, x.refits, x.tails),
    "bca": lambda x: bootstraps.bca_ends(x.targets, x.fit, x.refits, x.tails),
    "exact": exponential.exact_ends,
    "exact-conditional": exponential.conditional_ends,
    "chi-square": exponential.chi_square_ends,
    "credible": functools.partial(_bayes, method="credible"),
    "hpd": functools.partial(_bayes, method="hpd"),
    "distribution-free": _distribution_free,
}
BOOTSTRAPS = ("percentile", "bootstrap-t", "bca")
SIMULATED = (*BOOTSTRAPS, "calibrated", "pivotal")


@broadcasting
def ends_by(method: str, request: IntervalRequest) -> Array:
    """The lower and upper ends of every target."""
    request.fit.model.objective.check_interval(method)
    ends = INTERVAL_METHODS[method](request)
    return ends if request.side == "both" else _opened(ends, request.targets, request.side)


@jit(static="side")
def _opened(ends: Array, targets: Targets, side: str) -> Array:
    return one_sided(ends, side, *ends_of(targets.scale))
