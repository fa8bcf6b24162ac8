"""Goodness of fit: a fitted survival curve against Kaplan-Meier's."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxcens.checking.residuals import as_residuals
from jaxcens.checking.result import HypothesisTest, simulated_p_value
from jaxcens.core.backend import block_lanes
from jaxcens.core.checks import check_choice
from jaxcens.core.compiling import jit
from jaxcens.core.loops import map_blocks
from jaxcens.data.preparing import in_order
from jaxcens.data.requirements import require_exact
from jaxcens.fitting.plan_checks import check_replay
from jaxcens.fitting.replay import for_replay, replay
from jaxcens.fitting.result import Fit, check_fit, with_padding
from jaxcens.nonparametric.kaplan_meier import product_limit
from jaxcens.numerics.elementary import log1mexp
from jaxcens.plans.base import Plan
from jaxcens.plans.padding import PaddedPlan


class _Stretches(NamedTuple):
    """The test from each row to the next, over which Kaplan-Meier's curve is level."""

    start: Array  # the fitted cumulative hazard
    end: Array
    survival: Array  # Kaplan-Meier's
    n: Array

    @property
    def gaps(self) -> tuple[Array, Array]:
        """The fitted survival less Kaplan-Meier's, at the start and at the end."""
        return jnp.exp(-self.start) - self.survival, jnp.exp(-self.end) - self.survival


def _anderson_darling(stretches: _Stretches) -> Array:
    """n times the integral of (K - F)^2 / (F (1 - F)) dF, for K Kaplan-Meier's estimate of F."""
    start, end, survival, n = stretches
    # F is 0 at a first failure where a threshold is put. That is by design, and is no misfit.
    lower = jnp.where(start > 0, log1mexp(end) - log1mexp(start), 0)
    upper = jnp.where(survival > 0, end - start, 0)
    areas = (1 - survival) ** 2 * lower + survival**2 * upper - (jnp.exp(-start) - jnp.exp(-end))
    return n * jnp.where(end > start, areas, 0).sum()


def _cramer_von_mises(stretches: _Stretches) -> Array:
    """n times the integral of (K - F)^2 dF."""
    before, after = stretches.gaps
    return stretches.n * jnp.sum(before**3 - after**3) / 3


def _kolmogorov_smirnov(stretches: _Stretches) -> Array:
    """The greatest distance between the curves, on either side of a failure."""
    before, after = stretches.gaps
    is_failure = (jnp.diff(stretches.survival) < 0) & (stretches.start[1:] > 0)
    return jnp.where(is_failure, jnp.maximum(abs(before[1:]), abs(after[:-1])), 0).max()


_DISTANCES: dict[str, Callable[[_Stretches], Array]] = {
    "anderson-darling": _anderson_darling,
    "cramer-von-mises": _cramer_von_mises,
    "kolmogorov-smirnov": _kolmogorov_smirnov,
}


def _distance(fit: Fit, statistic: str) -> Array:
    """The curves are compared until the last unit leaves, or for ever if that unit fails."""
    data = as_residuals(fit)
    data = in_order(data) if fit.data.covariates else data
    cumhazes = lax.cummax(jnp.where(data.failed + data.removed > 0, data.times, 0))
    if (
        fit.model.reparameterization and fit.model.reparameterization.threshold_limits
    ):  # a residual is never quite 0
        cumhazes = jnp.where(cumhazes > jnp.finfo(cumhazes.dtype).tiny, cumhazes, 0)
    survival = jnp.append(1, product_limit(data)[1])
    last = jnp.where(survival[-1] > 0, cumhazes[-1], jnp.inf)
    stretches = _Stretches(jnp.append(0, cumhazes), jnp.append(cumhazes, last), survival, data.n)
    return jnp.where(fit.converged, _DISTANCES[statistic](stretches), jnp.nan)


@jit(static=("statistic", "resamples"), effort="batched")
def _goodness(
    fit: Fit, padded: PaddedPlan, key: Array, statistic: str, resamples: int
) -> HypothesisTest:
    distance = functools.partial(_distance, statistic=statistic)
    seen = distance(fit)
    others = map_blocks(distance, replay(fit, padded, key, resamples), block_lanes(padded.rows))
    p_value, failed = simulated_p_value(seen, others)
    return HypothesisTest(seen, p_value, statistic, failed=failed)


def goodness_of_fit(
    fit: Fit, *, plan: Plan, key: Array, statistic: str = "anderson-darling", resamples: int = 999
) -> HypothesisTest:
    """Test a fitted family, by the distance between its survival curve and Kaplan-Meier's.

    With K for Kaplan-Meier's estimate of F, Cramer-von Mises is n times the integral of (K - F)^2
    dF, up to the time at which the last unit left. Anderson-Darling divides that integrand by F (1
    - F). For a complete sample they are the textbook W² and A². With covariates, the curves are
    those of the Cox-Snell residuals.

    Args:
        fit: a converged fit.
        plan: the plan that gave the data. It is run again under the fit and each run is refitted,
            so the p-value allows for both the censoring and the estimation.
        key: a random key.
        statistic: "anderson-darling", "cramer-von-mises" or "kolmogorov-smirnov".
        resamples: how many runs to make.

    Returns:
        A result with the ``statistic``, its ``p_value``, and the resamples that ``failed``.

    Raises:
        ValueError: for intervals or truncation, or a plan that cannot have given the data.

    >>> import jax, jaxcens as jc
    >>> result = jc.fit(jc.Exponential, data := jc.datasets.insulating_fluid())
    >>> test = jc.goodness_of_fit(result, plan=jc.Progressive(data.removed), key=jax.random.key(0))
    >>> print(f"{test.p_value:.2f}")
    0.70
    """
    check_fit(fit)
    require_exact(fit.data, "goodness_of_fit", "use compare, or plot.probability")
    check_choice("statistic", statistic, _DISTANCES)
    padded = check_replay(fit, plan, key)
    return _goodness(for_replay(with_padding(fit), padded, key), padded, key, statistic, resamples)
