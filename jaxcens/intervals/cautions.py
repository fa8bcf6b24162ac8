"""What a user is told of an interval that is missing, or that may not cover what it says."""

import numpy as np

from jaxcens.core.checks import is_traced, unless_traced
from jaxcens.core.reporting.interval import Interval
from jaxcens.core.reporting.wording import counted
from jaxcens.data.lifetest import has_cutoffs
from jaxcens.fitting.result import Fit, irregularity
from jaxcens.fitting.scales import Scale
from jaxcens.intervals.methods import BOOTSTRAPS
from jaxcens.intervals.request import IntervalRequest
from jaxcens.numerics.logspace import epsilon

LARGE_SAMPLE = "wald", "log", "profile", *BOOTSTRAPS
FEW_PER_PARAMETER = 15  # failures, below which a large-sample tail can be out by several points
_FEWEST_TO_CALIBRATE = 5  # failures, where the calibration is not exact
_MOST_FAILED = 0.05  # of the resamples
_FEWEST_PAST_AN_END = 5  # resamples
_WHY_MISSING = {
    "exact": "with a threshold, that method serves the two parameters alone: use 'pivotal'",
    "profile": "the likelihood could not be followed that far, or the end could not be confirmed",
    "calibrated": "the likelihood could not be followed that far, or too few resamples were fitted",
    "bca": "its correction goes past the last of the resamples. Use more, or method 'calibrated'",
    "percentile": "no resample gave a value",
    "bootstrap-t": "no resample gave a value",
}


@unless_traced
def warning_of(span: Interval, request: IntervalRequest, entries: np.ndarray) -> str | None:
    """What the user must be told of an interval with an end that is missing or misleading.

    The interval is of these ``entries`` of the request's targets.
    """
    lower, upper, estimate = (np.ravel(x) for x in (span.lower, span.upper, span.estimate))
    missing, name = np.isnan(lower) | np.isnan(upper), f"the {span.method} interval for {span.of}"
    is_chance = np.asarray(request.targets.scale)[entries] >= Scale.LOGIT
    rounded = (estimate == 0) | (is_chance & (1 - estimate < 1e3 * epsilon())) | np.isinf(estimate)
    rounded &= ~np.asarray(request.targets.constant)[entries]
    if span.method in LARGE_SAMPLE and (fault := irregularity(request.fit)):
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
    if doubt := span.method in ("calibrated", "pivotal") and _doubt(span, request, entries):
        return f"{name} is only approximate. {doubt}"
    return None


def _doubt(span: Interval, request: IntervalRequest, entries: np.ndarray) -> str | None:
    """Why a method that is meant for small samples may miss its level all the same."""
    if request.failed is None or request.is_exact is None:
        return None
    is_exact = bool(np.all((request.is_exact | np.asarray(request.targets.constant))[entries]))
    if span.method == "pivotal" and not is_exact:
        return "This quantity has no pivot of its own. Method 'calibrated' allows for that."
    tail, count = (1 - float(request.level)) / 2, request.resamples
    if doubt := simulation_doubt(request.fit, count, int(request.failed), tail, is_exact):
        return doubt
    if span.method != "calibrated" or request.calibration.settled(count, span.side)[entries].all():
        return None
    return "An end's threshold still moved in the last round of simulation."


def simulation_doubt(fit: Fit, count: int, failed: int, tail: float, is_exact: bool) -> str | None:
    """Why a threshold from ``count`` simulated tests may not leave just the chance ``tail``."""
    if (count - failed + 1) * tail < 1 - 1e-9:
        return f"Its {count - failed} fitted resamples are too few to reach that level."
    if failed > _MOST_FAILED * count:
        return f"{failed / count:.0%} of the simulated tests could not be fitted, and are left out."
    if is_exact:
        return None
    if fault := irregularity(fit):
        return fault
    if (failures := int(fit.data.failures)) < max(_FEWEST_TO_CALIBRATE, 2 * len(fit.free) + 1):
        few = counted(failures, "failure")
        return f"With {few}, its level depends on what the data leave open."
    return None


def few_failures(fit: Fit, method: str) -> str | None:
    """The caution for a large-sample interval from a small test, which names a better method."""
    if method not in LARGE_SAMPLE or is_traced(fit):
        return None
    failures = int(fit.data.failures)
    better = "profile" if has_cutoffs(fit.data) else "calibrated"  # cutoffs cannot be replayed
    if failures >= FEW_PER_PARAMETER * len(fit.free) or better == method:
        return None
    refit = "" if fit.model.objective.is_likelihood else "fit by likelihood, and "
    return (
        f"With {counted(failures, 'failure')}, a {method} interval can cover less often than it "
        f"says: {refit}use method {better!r}."
    )
