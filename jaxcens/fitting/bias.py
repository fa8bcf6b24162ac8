"""Cox and Snell's correction of the first-order bias of maximum likelihood.

With K the inverse of the information, the bias of parameter a is the sum over r, s and t of
K[a, r] K[s, t] (E[l_rs l_t] + E[l_rst] / 2). Both expectations are derivatives of the expected
log-likelihood of one lifetime in tests of another, which the exact engine gives.

Reference: Cox and Snell (1968), Journal of the Royal Statistical Society B 30, 248-275.
"""

from collections.abc import Mapping
from typing import ClassVar

import jax
import jax.numpy as jnp
from jax import Array

from jaxcens.core.checks import as_floats, is_surely
from jaxcens.core.compiling import jit
from jaxcens.core.pytree import in_range, replaced, values_of, with_values
from jaxcens.data.rows import Rows
from jaxcens.exact.chain import checked_and_padded, solve_padded
from jaxcens.fitting.objectives.likelihood import Likelihood, total_log_likelihood
from jaxcens.fitting.plan_checks import plan_of
from jaxcens.fitting.result import Fit, check_fit, with_padding
from jaxcens.models.built import at_covariates
from jaxcens.numerics.linalg import factorize
from jaxcens.numerics.search.minimize import SearchResult, StatusCode
from jaxcens.plans.base import Plan, Setting
from jaxcens.plans.kinds.arms import stacked
from jaxcens.plans.padding import PaddedPlan


class BiasCorrected(Likelihood):
    """The label of a corrected fit. It is no longer at the peak, and nothing refits it so."""

    name, is_likelihood, in_words = "bias-corrected", False, "bias-corrected maximum likelihood"
    refused_intervals: ClassVar[Mapping[str, str]] = dict.fromkeys(
        ("profile", "calibrated", "pivotal", "percentile", "bootstrap-t", "bca"),
        "use the fit from before the correction",
    )


def bias_corrected(fit: Fit, plan: Plan | None = None) -> Fit:
    """Take the first-order bias off each maximum-likelihood estimate, by Cox and Snell's formula.

    The bias is worked exactly for the plan, at the estimates. It is that of the family's own
    parameters, so a function of the corrected ones, such as a quantile, is not thereby unbiased.
    For a study, give ``estimator=lambda data: bias_corrected(fit(family, data), plan)``.

    Args:
        fit: a converged fit by likelihood.
        plan: the plan that gave the data. By default their withdrawals are taken as a fixed scheme.

    Returns:
        A ``Fit`` with the corrected estimates. Its errors are the first fit's, in proportion.

    Raises:
        ValueError: for a fit by another method, or with a free threshold or a mixture; if the plan
            has no exact results; or if the correction takes a parameter out of its range.

    >>> import jaxcens as jc
    >>> fit = jc.fit(jc.Exponential, jc.datasets.insulating_fluid())  # 8 failures
    >>> print(f"{jc.bias_corrected(fit).params['rate'] / fit.params['rate']:.4f}")
    0.8750
    """
    check_fit(fit)
    if fit.method != "likelihood":
        raise ValueError(f"bias_corrected needs a fit by likelihood, not by {fit.method}")
    if fit.model.is_multimodal:
        raise ValueError("bias_corrected needs a regular model, with no free threshold or mixture")
    source, note = plan_of(fit, plan)
    if note and not (source.has_arms or source.has_one_population):
        raise ValueError("these data are not a progressive Type-II sample, so give their plan")
    life = fit.distribution
    arms = [checked_and_padded(life.at(**x), own)[1] for own, x in source.as_arms()]
    settings = as_floats([setting for _, setting in source.as_arms()])
    result, is_sound = _corrected(with_padding(fit), arms, settings)
    if is_surely(~is_sound):
        raise ValueError(
            "the bias is as large as an estimate itself, or could not be worked out: there are too "
            "few failures for a first-order correction"
        )
    return replaced(result, data=fit.data)


@jit
def _corrected(fit: Fit, arms: list[PaddedPlan], settings: list[Setting]) -> tuple[Fit, Array]:
    model, life, columns = fit.model, fit.distribution, stacked(settings)
    estimates, units = values_of(life, fit.free), jnp.stack(list(fit.stderr.values()))

    def expected(tried: Array, true: Array) -> Array:
        """The log-likelihood to expect, with both lifetimes in standard errors from the fit."""
        lives = [with_values(life, fit.free, estimates + units * z) for z in (tried, true)]
        total = jnp.zeros(())
        for i, arm in enumerate(arms):
            setting = jax.tree.map(lambda x, i=i: x[i], columns)
            other, own = (at_covariates(x, setting) for x in lives)
            total += solve_padded(own, arm).expected_log_likelihood(other)
        return total

    def curvature(move: Array) -> tuple[Array, Array]:
        return (jax.jacfwd(jax.jacfwd(expected))(move / 2, move),) * 2

    third, second = jax.jacfwd(curvature, has_aux=True)(0 * estimates)
    inverse = factorize(-second).inverse()
    bias = units * (inverse @ jnp.einsum("st,rst->r", inverse, third))
    corrected = with_values(life, fit.free, estimates - bias)
    is_sound = in_range(corrected) & jnp.isfinite(bias).all()
    code = jnp.where(fit.converged & ~is_sound, StatusCode.INVALID_INPUT, fit.status.code)
    value = -total_log_likelihood(Rows.of(fit.data), corrected)
    hessian = factorize(fit.coordinate_covariance).inverse()
    point = SearchResult(model.coordinates(corrected.params), value, hessian, fit.steps, code)
    labelled = replaced(model, objective=BiasCorrected())
    return Fit.of(labelled, fit.data, fit.coordinates, point), is_sound
