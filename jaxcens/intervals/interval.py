"""The one entry point for intervals."""

import dataclasses
import warnings
from collections.abc import Sequence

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
from jaxcens.intervals.merging import merged, unmerged
from jaxcens.intervals.methods import INTERVAL_METHODS, ends_by
from jaxcens.intervals.request import IntervalRequest
from jaxcens.intervals.targets import Targets, find_targets
from jaxcens.intervals.weibayes import weibayes_bound
from jaxcens.lifetimes.estimands import Of, label_of
from jaxcens.lifetimes.quantity import Quantity
from jaxcens.plans.base import Plan

_ONE_AT_A_TIME = "credible", "hpd", "distribution-free"  # whose quantities must be single numbers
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
def _shaped(ends: Array, fit: Fit, targets: Targets) -> list[tuple[Array, Array, Array]]:
    """Each quantity's two ends and its estimate, in its own shape."""
    lower, upper = jnp.where(fit.converged, ends, jnp.nan)
    return [
        (lower[own].reshape(of.shape), upper[own].reshape(of.shape), of(fit.distribution))
        for of, own in zip(targets.of, targets.spans, strict=True)
    ]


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
    return Bounds(method, level, side, plan, key, resamples, prior).of(fit, [of])[0]


@dataclasses.dataclass(frozen=True)
class Bounds:
    """How to make intervals, in the words of ``interval``. A table and its plots share one."""

    method: str = "log"
    level: Scalar = 0.95
    side: str = "both"
    plan: Plan | None = None
    key: Array | None = None
    resamples: int | None = None
    prior: Prior | None = None

    def of(self, fit: Fit, wanted: Sequence[Of], warned: int | None = None) -> list[Interval]:
        """An interval for each quantity, all from one program and one simulation.

        Only the first ``warned`` give warnings, and by default all do.
        """
        method, level, side = self.method, self.level, self.side
        check_choice("method", method, INTERVAL_METHODS)
        central = central_level(level, side)
        if has_only_a_bound(fit) and method not in ("credible", "hpd"):
            require_no_cutoffs(fit.data, "a Weibayes bound")
            return [weibayes_bound(with_padding(fit), of, level, side) for of in wanted]
        check_fit(fit)
        fit = with_padding(fit)
        is_profiled = method in ("profile", "calibrated")
        shared, places = (unmerged if method in _ONE_AT_A_TIME else merged)(wanted)
        targets = find_targets(shared, fit.distribution, fit.model, is_profiled)
        count = default_resamples(fit, method) if self.resamples is None else self.resamples
        request = IntervalRequest(
            fit, targets, central, self.plan, self.key, count, self.prior, side
        )
        figures = _shaped(ends_by(method, request), fit, targets)
        is_penalised = method in LARGE_SAMPLE and fit.model.objective.penalty is not None
        note = " ".join(filter(None, [request.note, PENALTY_NOTE if is_penalised else None]))
        spans: list[Interval] = []
        for of, place in zip(wanted, places, strict=True):
            lower, upper, estimate = map(place.pick, figures[place.quantity])
            span = Interval(
                lower, upper, estimate, level, method, label_of(of), request.failed, side
            )
            warning = warning_of(span, request, place.entries(targets))
            if warning and (warned is None or len(spans) < warned):
                warnings.warn(warning, stacklevel=3)
            caution = warning or few_failures(fit, method)
            spans.append(replaced(span, caution=caution, note=note or None))
        return spans

    def to_draw(self, fit: Fit, wanted: Sequence[Of]) -> list[Interval]:
        """Intervals for a plot's bands, in which a missing end is only a gap.

        A fit that has no default interval gets just its estimates.
        """
        is_refused = self.method == "log" and "log" in fit.model.objective.refused_intervals
        if not is_refused or has_only_a_bound(fit):
            return self.of(fit, wanted, warned=0)
        check_fit(fit)
        life, level = fit.distribution, self.level
        values = [Quantity.of(of, life, fit.free)(life) for of in wanted]
        return [Interval(x * jnp.nan, x * jnp.nan, x, level, "none", "curve") for x in values]
