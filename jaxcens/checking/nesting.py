"""The likelihood-ratio test of a model against a larger one."""

import warnings
from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.stats import chi2

from jaxcens.checking.result import HypothesisTest, simulated_p_value
from jaxcens.core.checks import is_surely, unless_traced
from jaxcens.core.compiling import jit
from jaxcens.data.lifetest import LifeTest
from jaxcens.data.preparing import on_axis, with_columns
from jaxcens.data.rows import Rows
from jaxcens.fitting.batch import fit_each
from jaxcens.fitting.objectives.likelihood import cause_terms
from jaxcens.fitting.plan_checks import check_replay
from jaxcens.fitting.reparameterization import EDGE
from jaxcens.fitting.replay import replay
from jaxcens.fitting.result import Fit, check_fit, irregularity, with_padding
from jaxcens.lifetimes.base import Lifetime
from jaxcens.lifetimes.law import Law
from jaxcens.models.built import by_row
from jaxcens.models.columns import causes_of, covariates_of
from jaxcens.models.tree import hidden_parts
from jaxcens.numerics.search.minimize import Minimizer, StatusCode
from jaxcens.numerics.time_axes import Axis
from jaxcens.plans.base import Plan
from jaxcens.plans.padding import PaddedPlan


def _at_failures(life: Lifetime, rows: Rows) -> Array:
    """Each row's log H and the log hazard of its cause, which are all that a likelihood reads."""

    def curves(life: Lifetime, row: Rows) -> Array:
        law, x = Law(life), row.log_times
        both = (
            law.log_cumulative(x),
            law.log_hazard(x) + cause_terms(life, row._replace(widths=None)),
        )
        return jnp.stack(both, -1)

    return by_row(life, rows, curves)


@jit
def _nesting(small: Fit, large: Fit) -> tuple[Array, Array]:
    """Whether the large model can reproduce the small fit, and whether only in a limit.

    Plain families are compared over their whole range, and built ones on the rows.
    """
    is_built = small.model.reparameterization or large.model.reparameterization
    if is_built or small.data.signed != large.data.signed:
        rows, own = Rows.of(large.data), Rows.of(small.data)
        goal = _at_failures(small.distribution, own)
        is_used = (rows.failed > 0)[:, None] & jnp.isfinite(goal)

        def mismatch(u: Sequence[Array]) -> Array:
            gaps = jnp.where(is_used, _at_failures(large.model.life(u), rows) - goal, 0)
            return 8 * jnp.sum(gaps**2) / is_used.sum()
    else:
        log_cumhaz = jnp.linspace(-5, 2, 8)
        x = Law(small.distribution).log_time(log_cumhaz)

        def mismatch(u: Sequence[Array]) -> Array:
            return jnp.sum((Law(large.model.life(u)).log_cumulative(x) - log_cumhaz) ** 2)

    point = Minimizer().run(
        mismatch, jnp.where(abs(large.coordinates) == EDGE, 0, large.coordinates)
    )
    return point.value < 1e-4, point.code == StatusCode.NO_MAXIMUM


@unless_traced
def _require_same_data(small: Fit, large: Fit) -> None:
    """Require that the rows agree, with the covariates that both families read."""
    read = (covariates_of(type(x.model.template)) for x in (small, large))
    common = set.intersection(*map(set, read))
    a, b = (
        jax.tree.leaves(with_columns(on_axis(x.data, Axis.WHOLE_LINE), covariates=sorted(common)))
        for x in (small, large)
    )
    if len(a) != len(b) or not all(map(np.array_equal, a, b)):
        raise ValueError("small and large must be fitted to the same data")


def explains_causes(family: type[Lifetime], data: LifeTest) -> bool:
    """Whether a likelihood includes the causes, and so is not that of the times alone."""
    return len(causes_of(family)) > 1 and with_columns(data, causes=True).cause is not None


def _statistic(small: Fit, large: Fit) -> Array:
    """Where the large model has no proper maximum, the small one stands in for it."""
    gain = jnp.where(
        large.converged | (not large.model.is_multimodal), large.log_likelihood, -jnp.inf
    )
    return jnp.where(small.converged, 2 * jnp.maximum(gain - small.log_likelihood, 0), jnp.nan)


@jit(static="resamples", effort="batched")
def _replayed(small: Fit, large: Fit, padded: PaddedPlan, key: Array, resamples: int) -> Array:
    refits = replay(small, padded, key, resamples)
    return jax.vmap(_statistic)(refits, fit_each(large.model, refits.data, large.distribution))


@unless_traced
def _caution(small: Fit, large: Fit, p_value: Array) -> str | None:
    sizes = [
        hidden_parts(x.model.template, Rows.of(x.data)) if x.model.is_multimodal else 0
        for x in (small, large)
    ]
    if sizes[1] > sizes[0]:
        fault = "a part that the small model lacks has parameters that then mean nothing"
    elif irregularity(small) or irregularity(large):
        fault = "a threshold makes the model irregular"
    else:
        return None
    return f"The chi-square p-value is not reliable, since {fault}. Give key to simulate it."


def likelihood_ratio_test(
    small: Fit,
    large: Fit,
    *,
    plan: Plan | None = None,
    key: Array | None = None,
    resamples: int = 999,
) -> HypothesisTest:
    """Test a model against a larger one that contains it, by twice the gain in log-likelihood.

    The statistic is referred to a chi-square distribution. Where the small model is a limit of the
    large one, as the exponential is of the Gompertz, that is an equal mixture of those with df and
    df - 1 degrees of freedom.

    Args:
        small: a fit of the smaller model, by likelihood.
        large: a fit of the larger one, to the same data.
        plan: the plan that gave the data, to be simulated. By default the data stand in for it.
        key: a random key. With it the p-value is simulated under the small model, as it should be
            with few failures, for the number of parts in a mixture, or for an irregular threshold.
        resamples: how many runs to make.

    Returns:
        A result with the ``statistic``, ``df`` and ``p_value``.

    Raises:
        ValueError: if the models are not nested, their data differ, or a fit is by another method.

    >>> import jaxcens as jc
    >>> fits = [jc.fit(f, jc.datasets.insulating_fluid()) for f in (jc.Exponential, jc.Weibull)]
    >>> print(f"{jc.likelihood_ratio_test(*fits).p_value:.3f}")
    0.931
    """
    for fit in (small, large):
        check_fit(fit)
        if fit.method != "likelihood":
            raise ValueError(f"both fits must be by likelihood, not by {fit.method}")
    df = len(large.free) - len(small.free)
    if df < 1:
        raise ValueError("large must have more free parameters than small")
    _require_same_data(small, large)
    if len({explains_causes(type(x.model.template), x.data) for x in (small, large)}) > 1:
        raise ValueError(
            "only one of the fits explains the causes, so their likelihoods are of different data: "
            "test competing families against each other, the smaller with shared parameters"
        )
    source = None if plan is None and key is None else check_replay(large, plan, key)
    small, large = with_padding(small), with_padding(large)
    nested, at_limit = _nesting(small, large)
    if is_surely(~nested):
        raise ValueError("small is not a special case of large: rank them by AIC with compare")
    statistic = 2 * jnp.maximum(large.log_likelihood - small.log_likelihood, 0)
    if source is not None and key is not None:
        others = _replayed(small, large, source.padded, key, resamples)
        p_value, failed = simulated_p_value(statistic, others)
        p_value = jnp.where(nested, p_value, jnp.nan)
        return HypothesisTest(statistic, p_value, "likelihood-ratio", df, failed, note=source.note)
    p_value = chi2.sf(statistic, df)
    mixed = (p_value + (chi2.sf(statistic, df - 1) if df > 1 else 0)) / 2
    p_value = jnp.where(nested, jnp.where(at_limit, mixed, p_value), jnp.nan)
    if caution := _caution(small, large, p_value):
        warnings.warn(caution, stacklevel=2)
    return HypothesisTest(statistic, p_value, "likelihood-ratio", df, caution=caution)
