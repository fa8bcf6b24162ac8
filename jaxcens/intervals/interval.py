"""The one entry point for intervals."""

import warnings

import jax.numpy as jnp
from jax import Array

from jaxcens.bayes.priors import Prior
from jaxcens.core.checks import check_choice
from jaxcens.core.compiling import jit
from jaxcens.core.pytree import replaced
from jaxcens.core.reporting.interval import Interval, central_level
from jaxcens.core.types import Scalar
from jaxcens.data.requirements import require_no_cutoffs
from jaxcens.fitting.objectives.base import PENALTY_NOTE
from jaxcens.fitting.result import Fit, check_fit, has_only_a_bound, with_padding
from jaxcens.intervals.cautions import LARGE_SAMPLE, few_failures, warning_of
from jaxcens.intervals.methods import INTERVAL_METHODS, ends_by
from jaxcens.intervals.request import IntervalRequest
from jaxcens.intervals.targets import find_targets
from jaxcens.intervals.weibayes import weibayes_bound
from jaxcens.lifetimes.estimands import Of, label_of
from jaxcens.lifetimes.quantity import Quantity
from jaxcens.plans.base import Plan

_RESAMPLES = 1999
_MOST_RESAMPLES = 19_999  # an end of a 95% interval is then good to about 1% of the width
_MOST_ROWS = 2e6  # in all the resamples, while they are more than the usual number


def default_resamples(fit: Fit, method: str) -> int:
    """Methods that can be exact get as many resamples as a small test makes cheap."""
    if method not in ("calibrated", "pivotal") or fit.model.has_many_starts:
        return _RESAMPLES
    return max(
        _RESAMPLES, min(_MOST_RESAMPLES, int(_MOST_ROWS / len(fit.data.times)) // 1000 * 1000 - 1)
    )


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
    resamples: int | None = None,
    prior: Prior | None = None,
) -> Interval:
    """An interval for a parameter, or for a function of the lifetime.

    With few failures, use method "calibrated". The default assumes a large sample, and with a small
    one its result carries a ``caution``. An end that cannot be found is NaN, with a warning. If
    nothing failed and one parameter is free, the result is the one-sided Weibayes bound, whatever
    the method.

    Args:
        fit: a converged fit.
        of: a parameter's name, or a function from a lifetime to a number or an array.
        method: "wald" is the estimate plus or minus z standard errors, and can leave the range.
            "log" is the same for the log of a positive quantity, or the logit of a probability (log
            H for a ``Reliability``). "profile" inverts the likelihood-ratio test, and "calibrated"
            does so with that test's thresholds simulated. "pivotal" is the classical exact interval
            of a family that is location-scale in log time. "percentile", "bootstrap-t" and "bca"
            are bootstraps. "exact", "exact-conditional" and "chi-square" are for the exponential
            family. "credible" and "hpd" use ``prior``. "distribution-free" is for a ``Quantile``.
        level: the confidence level.
        side: "lower" or "upper" for a one-sided bound.
        plan: the plan that gave the data, for the methods that simulate it. By default the data
            stand in for it, and the result's ``note`` says how.
        key: a random key, for those methods.
        resamples: how many runs they make. By default it is 1,999, and for "calibrated" and
            "pivotal" up to 19,999 if the test is small.
        prior: as for ``posterior``.

    Returns:
        An ``Interval``, whose ends have the shape of the quantity.

    Raises:
        ValueError: if the fit has not converged; or if the method is not right for its family, data
            or objective, or lacks the ``key`` or ``prior`` that it needs.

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
    is_profiled = method in ("profile", "calibrated")
    targets = find_targets([of], fit.distribution, fit.model, is_profiled)
    count = default_resamples(fit, method) if resamples is None else resamples
    request = IntervalRequest(fit, targets, central, plan, key, count, prior, side)
    lower, upper, estimate = _shaped(ends_by(method, request), fit, targets.of[0])
    span = Interval(lower, upper, estimate, level, method, label_of(of), request.failed, side)
    if warning := warning_of(span, request):
        warnings.warn(warning, stacklevel=2)
    is_penalised = method in LARGE_SAMPLE and fit.model.objective.penalty is not None
    note = " ".join(filter(None, [request.note, PENALTY_NOTE if is_penalised else None]))
    return replaced(span, caution=warning or few_failures(fit, method), note=note or None)


def interval_to_draw(fit: Fit, of: Of, level: float) -> Interval:
    """The default interval for a plot's band. If the fit has none, just the estimate."""
    if "log" not in fit.model.objective.refused_intervals or has_only_a_bound(fit):
        return interval(fit, of, level=level)
    check_fit(fit)
    estimate = Quantity.of(of, fit.distribution, fit.free)(fit.distribution)
    return Interval(estimate * jnp.nan, estimate * jnp.nan, estimate, level, "none", label_of(of))
