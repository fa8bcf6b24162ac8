"""Simultaneous confidence bands for the survival function."""

import warnings
from collections.abc import Mapping

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcens.core.checks import as_numbers, is_traced
from jaxcens.core.compiling import jit
from jaxcens.core.reporting.interval import Interval, central_level, one_sided
from jaxcens.core.reporting.report import Row, rows_of
from jaxcens.core.reporting.wording import sided
from jaxcens.core.types import AnyArray, Numbers, Scalar
from jaxcens.fitting.replay import order_quantile
from jaxcens.fitting.result import Fit, check_fit, with_padding
from jaxcens.intervals.cautions import simulation_doubt
from jaxcens.intervals.profile import profile_ends
from jaxcens.intervals.request import IntervalRequest
from jaxcens.intervals.targets import find_targets
from jaxcens.lifetimes.estimands import Reliability, label_of
from jaxcens.plans.base import Plan

_MOST_TIMES = 24  # at which the roots are simulated. Between those they change smoothly.


class Band(Interval):
    """An ``Interval`` for the reliability at each of some ``times``, which hold all at once."""

    times: AnyArray | None = None

    def _title(self) -> str:
        kind = sided("band", self.side)
        return f"simultaneous {100 * self.level:g}% {kind} for {self.of}"

    def _facts(self) -> Row:
        return super()._facts() | {"times": self.times}

    def _rows(self) -> list[Row]:
        return rows_of(time=self.times, estimate=self.estimate, lower=self.lower, upper=self.upper)


@jit(static="side")
def _threshold(roots: Array, level: Scalar, side: str) -> tuple[Array, Array]:
    """The quantile of each test's most extreme root, and the tests that have none."""
    sizes = abs(roots) if side == "both" else roots if side == "lower" else -roots
    worst = jnp.nanmax(sizes, 0)
    return order_quantile(worst, jnp.array([level]))[0], jnp.isnan(worst).sum()


def band(
    fit: Fit,
    times: Numbers,
    *,
    at: Mapping[str, object] | None = None,
    level: Scalar = 0.95,
    side: str = "both",
    plan: Plan | None = None,
    key: Array | None = None,
    resamples: int = 4999,
) -> Band:
    """A confidence band that holds the true survival function at all of some times at once.

    It joins the profile intervals for the reliability at those times, all with one threshold. That
    is simulated under the fit, from each test's most extreme signed root of the likelihood ratio.
    Pointwise intervals, by ``interval`` with a ``Reliability``, are narrower and hold less often.

    Args:
        fit: a converged fit by likelihood.
        times: the ages.
        at: values of the covariates, for a family that reads any.
        level: the confidence that the band holds at every one of the times.
        side: "lower" or "upper" for a one-sided band.
        plan: the plan that gave the data. By default the data stand in for it.
        key: a random key, which is required.
        resamples: how many runs to make.

    Returns:
        An ``Interval`` that also has the ``times``, with an entry for each.

    Raises:
        ValueError: for a fit by another method, or right-truncated data.

    >>> import jax, jaxcens as jc
    >>> fit = jc.fit(jc.Weibull, jc.datasets.insulating_fluid())
    >>> print(jc.band(fit, [1.0, 5.0], key=jax.random.key(0)).lower.round(1))
    [0.7 0.3]
    """
    check_fit(fit)
    fit.model.objective.check_interval("calibrated")
    central, ages = central_level(level, side), as_numbers("times", times)
    of, fit = Reliability(ages, at), with_padding(fit)
    if not np.any(is_inside := (ages > fit.model.axis.origin) & (ages < np.inf)):
        raise ValueError("times must have at least one finite age at which units can fail")
    ordered = np.unique(ages[is_inside])
    places = np.linspace(0, len(ordered) - 1, min(len(ordered), _MOST_TIMES)).round().astype(int)
    some = find_targets([Reliability(ordered[places], at)], fit.distribution, fit.model)
    request = IntervalRequest(fit, some, central, plan, key, resamples, None, side)
    roots = request.roots.run(fit.coordinates, [[resamples], [0]])
    z, failed = _threshold(roots.values[0], level, side)
    targets = find_targets([of], fit.distribution, fit.model, True)
    ends = one_sided(profile_ends(fit, targets, z).values, side, 0, 1).reshape(2, *ages.shape)
    doubt = None
    if not is_traced(fit, ends):
        doubt = simulation_doubt(fit, resamples, int(failed), 1 - float(level), False)
        doubt = "An end that is NaN could not be found." if np.isnan(ends).any() else doubt
    if caution := doubt and f"the band is only approximate. {doubt}":
        warnings.warn(caution, stacklevel=2)
    (lower, upper), estimate, label = ends, of(fit.distribution), label_of(of)
    return Band(
        lower,
        upper,
        estimate,
        level,
        "simultaneous",
        label,
        failed,
        side,
        caution,
        request.note,
        ages,
    )
