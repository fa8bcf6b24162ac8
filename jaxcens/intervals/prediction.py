"""Prediction intervals: for a running test, for withdrawn units and for new ones."""

import warnings
from collections.abc import Mapping

import jax
import jax.numpy as jnp
from jax import Array

from jaxcens.bayes.posterior import Posterior
from jaxcens.core.checks import check_choice, has_nan
from jaxcens.core.compiling import jit
from jaxcens.core.reporting.interval import Interval, central_level, one_sided, tails_of
from jaxcens.core.types import Numbers, Scalar
from jaxcens.fitting.result import Fit, check_fit
from jaxcens.intervals.calibrated_waits import calibrated_waits
from jaxcens.intervals.linear_prediction import linear_predictions
from jaxcens.intervals.predictive import FutureFailures, predictive_quantiles, unit_waits
from jaxcens.lifetimes.base import Lifetime, check_lifetime
from jaxcens.lifetimes.law import Law
from jaxcens.models.columns import covariates_of, on_axis_of


def prediction_interval(
    fit: Fit | Posterior,
    removals: Numbers | None = None,
    *,
    withdrawn: float | None = None,
    future: int | None = None,
    at: Mapping[str, object] | None = None,
    method: str | None = None,
    level: float = 0.95,
    side: str = "both",
    key: Array | None = None,
    resamples: int = 4999,
) -> Interval:
    """Intervals for the times of failures not yet seen, in order, with medians as estimates.

    Args:
        fit: a fit or a posterior. By default the failures are those of the units still running,
            which its data must show as withdrawn at their latest time. The result says how many
            those are: survivors of other ages are left out.
        removals: the units to be withdrawn at each of those failures. By default there are none.
        withdrawn: a time: predict the lives of the units that were withdrawn then.
        future: a number of new units: predict their lives.
        at: the covariates of those new units.
        method: for a fit, "calibrated" by default. That allows for the error of estimation by
            replaying the test, and needs ``key``. For a family with a limit, or a user's own, it is
            widened to hold under other likely parameters as well. "plug-in" takes the fit as true,
            and is too narrow when failures are few. "blup", for a fit by "blue", gives the best
            linear unbiased predictions of the log times as its estimates, and needs ``key`` for its
            exact intervals. A posterior's method is "credible".
        level: the chance that each interval holds its failure.
        side: "lower" or "upper" for one-sided bounds.
        key: a random key.
        resamples: how many runs the calibration makes.

    Returns:
        An ``Interval`` with an entry for each failure to come, in order of time.

    Raises:
        ValueError: if the data show no such units, or the method cannot serve them.

    Reference: Lawless and Fredette (2005), Biometrika 92, 529-542.

    >>> import jaxcens as jc
    >>> result = jc.fit(jc.Exponential, jc.datasets.insulating_fluid())
    >>> print(jc.prediction_interval(result, [0, 3], method="plug-in").upper.round(1))
    [14.1 18.8]
    """
    is_bayes = isinstance(fit, Posterior) and fit.model.is_of_lifetime
    if not is_bayes:
        check_fit(fit)  # type: ignore[arg-type]
    methods = ("credible",) if is_bayes else ("calibrated", "plug-in", "blup")
    check_choice("method", method := method or methods[0], methods)
    if covariates_of(type(fit.model.template)) and not (at and future):
        raise ValueError("a family that reads covariates can predict new units: give future and at")
    data = on_axis_of(type(fit.model.template), fit.data)
    to_come, at = FutureFailures.of(data, removals, withdrawn, future), at or {}
    chances, failed, caution = jnp.append(tails_of(central_level(level, side)), 0.5), None, None
    if isinstance(fit, Posterior):
        lives, weights = fit.lives()
        times = predictive_quantiles(
            jax.vmap(lambda x: x.at(**at))(lives), weights, to_come, chances
        )
        if has_nan(times):
            caution = "An end that is NaN could not be found."
    else:
        check_lifetime(life := fit.distribution.at(**at))
        if method == "plug-in":
            times = _times(life, to_come.age, unit_waits(to_come.scheme, chances))
        elif withdrawn is not None or future is not None:
            raise ValueError("only a running test is calibrated: use a posterior, or 'plug-in'")
        elif method == "blup":
            times, failed = linear_predictions(fit, to_come.scheme, key, chances[:2], resamples)
        else:
            waits, failed, caution = calibrated_waits(fit, to_come.scheme, key, chances, resamples)
            times = _times(life, to_come.age, waits)
    if caution:
        warnings.warn(caution, stacklevel=2)
    lower, upper = one_sided(times[:2], side, to_come.age, jnp.inf)
    remarks = caution, to_come.note
    return Interval(lower, upper, times[2], level, method, to_come.label, failed, side, *remarks)


@jit
def _times(life: Lifetime, age: Scalar, waits: Array) -> Array:
    """The times by which the cumulative hazard has risen so far past an age."""
    return Law(life).time(life.cumulative_hazard(age) + waits)
