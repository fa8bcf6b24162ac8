"""Goodness of fit: a statistic of the residuals, among those of tests simulated under the fit."""

import functools

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcens.checking.distances import CELLS, DISTANCES, distance
from jaxcens.checking.residuals import as_residuals
from jaxcens.checking.result import HypothesisTest, simulated_p_value
from jaxcens.checking.spacings import SPACINGS, spacings_statistic
from jaxcens.core.backend import block_lanes
from jaxcens.core.checks import check_choice, unless_traced
from jaxcens.core.compiling import jit
from jaxcens.core.loops import map_blocks
from jaxcens.core.pytree import replaced
from jaxcens.data.preparing import in_order
from jaxcens.data.requirements import require_exact, require_no_cutoffs
from jaxcens.data.strata import setting_codes
from jaxcens.fitting.plan_checks import check_replay
from jaxcens.fitting.replay import for_replay, replay
from jaxcens.fitting.result import Fit, check_fit, with_padding
from jaxcens.models.columns import causes_of, covariates_of
from jaxcens.plans.base import Plan
from jaxcens.plans.padding import PaddedPlan


def _statistic(fit: Fit, name: str) -> Array:
    data, coordinates = as_residuals(fit), fit.model.reparameterization
    data = in_order(data) if fit.data.covariates else data
    if coordinates and coordinates.threshold_limits:  # a residual is never quite 0
        is_past = data.times > jnp.finfo(data.times.dtype).tiny
        data = replaced(data, times=jnp.where(is_past, data.times, 0))
    value = spacings_statistic(name, data) if name in SPACINGS else distance(name, data)
    return jnp.where(fit.converged, value, jnp.nan)


@jit(static=("name", "resamples"), effort="batched_briefly")
def _goodness(
    fit: Fit, padded: PaddedPlan, key: Array, name: str, resamples: int
) -> HypothesisTest:
    statistic = functools.partial(_statistic, name=name)
    lanes = block_lanes(padded.rows, padded.rows * CELLS)
    seen, others = statistic(fit), map_blocks(statistic, replay(fit, padded, key, resamples), lanes)
    p_value, failed = simulated_p_value(seen, others)
    if name in SPACINGS:  # spacings can be too even, as well as too uneven
        p_value = (2 * jnp.minimum(p_value, simulated_p_value(-seen, -others)[0])).clip(max=1)
    return HypothesisTest(seen, jnp.where(jnp.isnan(seen), seen, p_value), name, failed=failed)


@unless_traced
def _check_testable(fit: Fit) -> None:
    """Refuse counts at so few inspections that the family can match them all."""
    data, family = fit.data, type(fit.model.template)
    failed, times = np.asarray(data.failed), np.asarray(data.times)
    if data.since is None or causes_of(family) or np.any((failed > 0) & (data.since == times)):
        return
    is_used, settings = (
        failed + np.asarray(data.removed) > 0,
        setting_codes(data, covariates_of(family)),
    )
    visits = np.r_[np.c_[settings, times][is_used], np.c_[settings, data.since][failed > 0]]
    if (count := len(np.unique(visits[visits[:, 1] > data.axis.origin], axis=0))) <= len(fit.free):
        raise ValueError(
            f"goodness_of_fit has nothing to test: {len(fit.free)} free parameters can match the "
            f"counts at {count} inspection{'s' * (count > 1)}"
        )


def goodness_of_fit(
    fit: Fit,
    *,
    key: Array,
    plan: Plan | None = None,
    statistic: str = "anderson-darling",
    resamples: int = 999,
) -> HypothesisTest:
    """Test a fitted family, by how far its Cox-Snell residuals are from a unit exponential sample.

    With K for Kaplan-Meier's estimate of F, Cramer-von Mises is n times the integral of (K - F)^2
    dF, up to the time at which the last unit left. Anderson-Darling divides that integrand by F (1
    - F). For a complete sample they are the textbook W² and A². With intervals or late entry, K is
    a life table in which each failure is spread over its interval as the fit would have it.

    The other statistics are of the normalised spacings S_i, the residuals' time on test between
    failures, as shares of their sum. "spacings" is Balakrishnan, Ng and Kannan's sum of (m - i) S_i
    / (m - 1), "greenwood" the sum of squares, and "moran" minus the sum of log(m S_i). They need
    exact times, and their p-values are two-sided.

    Args:
        fit: a converged fit.
        key: a random key.
        plan: the plan that gave the data. It is run again under the fit and each run is refitted,
            so the p-value allows for both the censoring and the estimation. By default the data
            stand in for it, and the result's ``note`` says how.
        statistic: "anderson-darling", "cramer-von-mises", "kolmogorov-smirnov", "spacings",
            "greenwood" or "moran".
        resamples: how many runs to make.

    Returns:
        A result with the ``statistic``, its ``p_value``, and the resamples that ``failed``.

    Raises:
        ValueError: for right truncation, a plan that cannot have given the data, or no more
            inspections than free parameters.

    >>> import jax, jaxcens as jc
    >>> result = jc.fit(jc.Exponential, jc.datasets.insulating_fluid())
    >>> print(f"{jc.goodness_of_fit(result, key=jax.random.key(0)).p_value:.2f}")
    0.70
    """
    check_fit(fit)
    check_choice("statistic", statistic, [*DISTANCES, *SPACINGS])
    require_no_cutoffs(fit.data, "goodness_of_fit")
    if statistic in SPACINGS:
        require_exact(fit.data, f"statistic {statistic!r}", "use 'anderson-darling'")
    _check_testable(fit)
    _, padded, note = check_replay(fit, plan, key)
    test = _goodness(for_replay(with_padding(fit), padded, key), padded, key, statistic, resamples)
    return replaced(test, note=note)
