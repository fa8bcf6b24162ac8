"""The one entry point for intervals, and what it tells of one that is missing or misleading."""

import warnings

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcens.bayes.priors import Prior
from jaxcens.core.checks import check_choice, unless_traced
from jaxcens.core.compiling import jit
from jaxcens.core.pytree import replaced
from jaxcens.core.reporting.interval import Interval, central_level
from jaxcens.core.types import Scalar
from jaxcens.data.requirements import require_no_cutoffs
from jaxcens.fitting.objectives.base import PENALTY_NOTE
from jaxcens.fitting.result import Fit, check_fit, has_only_a_bound, irregularity, with_padding
from jaxcens.fitting.scales import Scale
from jaxcens.intervals.methods import BOOTSTRAPS, INTERVAL_METHODS, IntervalRequest, ends_by
from jaxcens.intervals.targets import find_targets
from jaxcens.intervals.weibayes import weibayes_bound
from jaxcens.lifetimes.estimands import Of, label_of
from jaxcens.lifetimes.quantity import Quantity
from jaxcens.numerics.logspace import epsilon
from jaxcens.plans.base import Plan

RESAMPLES = 1999
_LARGE_SAMPLE = "wald", "log", "profile", *BOOTSTRAPS
_WHY_MISSING = {
    "exact": "with a threshold, that method serves the two parameters alone",
    "profile": "the likelihood could not be followed that far, or the end could not be confirmed",
    "percentile": "no resample gave a value",
    "bootstrap-t": "no resample gave a value",
}


@jit
def _shaped(ends: Array, fit: Fit, quantity: Quantity) -> tuple[Array, Array, Array]:
    """The two ends and the estimate, in the quantity's own shape."""
    lower, upper = jnp.where(fit.converged, ends, jnp.nan).reshape(2, *quantity.shape)
    return lower, upper, quantity(fit.distribution)


def interval(
    fit: Fit,
    of: Of,
    *,
    method: str = "log",
    level: Scalar = 0.95,
    side: str = "both",
    plan: Plan | None = None,
    key: Array | None = None,
    resamples: int = RESAMPLES,
    prior: Prior | None = None,
) -> Interval:
    """An interval for a parameter, or for a function of the lifetime.

    An end that cannot be found is NaN, with a warning. If nothing failed and one parameter is free,
    the result is the one-sided Weibayes bound, whatever the method.

    Args:
        fit: a converged fit.
        of: a parameter's name, or a function from a lifetime to a number or an array.
        method: "wald" is the estimate plus or minus z standard errors, and can leave the range.
            "log" is the same for the log of a positive quantity, or the logit of a probability (log
            H for a ``Reliability``). "profile" inverts the likelihood-ratio test. "percentile" and
            "bootstrap-t" replay ``plan``. "exact" and "exact-conditional" are for the exponential
            family. "credible" and "hpd" use ``prior``. "distribution-free" is for a ``Quantile``.
        level: the confidence level.
        side: "lower" or "upper" for a one-sided bound.
        plan: the plan that gave the data.
        key: a random key, for the bootstraps.
        resamples: how many runs a bootstrap makes.
        prior: as for ``posterior``.

    Returns:
        An ``Interval``, whose ends have the shape of the quantity.

    Raises:
        ValueError: if the fit has not converged; or if the method is not right for its family, data
            or objective, or lacks the ``plan``, ``key`` or ``prior`` that it needs.

    >>> import jaxcens as jc
    >>> result = jc.fit(jc.Weibull, jc.datasets.insulating_fluid())
    >>> span = jc.interval(result, lambda life: life.sf(2.0), method="profile", level=0.9)
    >>> print(f"{span.lower:.3f} {span.upper:.3f}")
    0.645 0.905
    """
    check_choice("method", method, INTERVAL_METHODS)
    central = central_level(level, side)
    if has_only_a_bound(fit) and method not in ("credible", "hpd"):
        require_no_cutoffs(fit.data, "a Weibayes bound")
        return weibayes_bound(with_padding(fit), of, level, side)
    check_fit(fit)
    fit = with_padding(fit)
    targets = find_targets([of], fit.distribution, fit.model, profiled=method == "profile")
    request = IntervalRequest(fit, targets, central, plan, key, resamples, prior, side)
    lower, upper, estimate = _shaped(ends_by(method, request), fit, targets.of[0])
    failed = jnp.sum(~request.refits.converged) if method in BOOTSTRAPS else None
    span = Interval(lower, upper, estimate, level, method, label_of(of), failed, side)
    caution = _caution(span, request)
    if caution:
        warnings.warn(caution, stacklevel=2)
    is_penalised = method in _LARGE_SAMPLE and fit.model.objective.penalty is not None
    return replaced(span, caution=caution, note=PENALTY_NOTE if is_penalised else None)


def interval_to_draw(fit: Fit, of: Of, level: float) -> Interval:
    """The default interval for a plot's band. If the fit has none, just the estimate."""
    if "log" not in fit.model.objective.refused_intervals or has_only_a_bound(fit):
        return interval(fit, of, level=level)
    check_fit(fit)
    estimate = Quantity.of(of, fit.distribution, fit.free)(fit.distribution)
    return Interval(estimate * jnp.nan, estimate * jnp.nan, estimate, level, "none", label_of(of))


@unless_traced
def _caution(span: Interval, request: IntervalRequest) -> str | None:
    """What the user must be told of an interval with an end that is missing or misleading."""
    lower, upper, estimate = (np.ravel(x) for x in (span.lower, span.upper, span.estimate))
    missing, name = np.isnan(lower) | np.isnan(upper), f"the {span.method} interval for {span.of}"
    is_chance = np.asarray(request.targets.scale) >= Scale.LOGIT
    rounded = (estimate == 0) | (is_chance & (1 - estimate < 1e3 * epsilon())) | np.isinf(estimate)
    rounded &= ~np.asarray(request.targets.constant)
    if span.method in _LARGE_SAMPLE and (fault := irregularity(request.fit)):
        other = "" if span.method == "profile" else " Prefer method 'profile', or a posterior."
        if missing.any() or other or "not regular" in fault:
            return f"{name} is {'NaN' if missing.any() else 'only approximate'}. {fault}{other}"
    if np.any(missing & rounded):
        return (
            f"{name} is NaN, since the estimate has rounded to {estimate[missing & rounded][0]:g}. "
            "Reliability(t) and Hazard(t) work in log space, as far as the family's formula does"
        )
    if missing.any() and span.method == "profile" and request.fit.model.is_multimodal:
        return (
            f"an end of {name} is NaN: it could not be confirmed. That happens where the likely "
            "parameters run into a spike of this unbounded likelihood"
        )
    if missing.any():
        return (
            f"an end of {name} is NaN: {_WHY_MISSING.get(span.method, 'it could not be computed')}"
        )
    if span.method == "wald" and np.any((lower == upper) & (estimate == 0) & rounded):
        return f"{name} has no width only because the estimate has rounded to 0: use 'profile'"
    return None
