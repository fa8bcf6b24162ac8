"""Goodness of fit: a fitted survival curve against Kaplan-Meier's."""

import functools
from collections.abc import Callable

import jax.numpy as jnp
from jax import Array

from jaxcens.checking.residuals import on_the_clock
from jaxcens.checking.verdict import Verdict, simulated_p_value
from jaxcens.core.checks import check_choice
from jaxcens.core.compiling import jit
from jaxcens.data.kinds import require_exact
from jaxcens.data.preparing import in_order
from jaxcens.fitting.provenance import check_replay
from jaxcens.fitting.replay import replay
from jaxcens.fitting.result import Fit, check_fit, with_padding
from jaxcens.nonparametric.kaplan_meier import product_limit
from jaxcens.numerics.search.lanes import block_lanes, map_blocks
from jaxcens.plans.base import Plan
from jaxcens.plans.padding import Padded

# Each takes the fitted survival, and Kaplan-Meier's just before and just after, at the failures.
_DISTANCES: dict[str, Callable[[Array, Array, Array], Array]] = {
    "anderson-darling": lambda s, a, b: jnp.sum((a - b) * (s - (a + b) / 2) ** 2 / (s * (1 - s))),
    "cramer-von-mises": lambda s, a, b: jnp.sum((a - b) * (s - (a + b) / 2) ** 2),
    "kolmogorov-smirnov": lambda s, a, b: jnp.max(jnp.maximum(abs(s - a), abs(s - b))),
}


def _distance(fit: Fit, statistic: str) -> Array:
    data = on_the_clock(fit)
    data = in_order(data) if fit.data.covariates else data
    after, fitted = product_limit(data)[1], jnp.exp(-data.times)
    is_counted = (data.failed > 0) & (fitted < 1)  # a threshold may be at the first failure
    curves = fitted, jnp.append(1, after[:-1]), after
    value = _DISTANCES[statistic](*(jnp.where(is_counted, c, 0.5) for c in curves))
    return jnp.where(fit.converged, value, jnp.nan)


@jit(static=("statistic", "resamples"), effort="abreast")
def _goodness(fit: Fit, padded: Padded, key: Array, statistic: str, resamples: int) -> Verdict:
    distance = functools.partial(_distance, statistic=statistic)
    seen = distance(fit)
    others = map_blocks(distance, replay(fit, padded, key, resamples), block_lanes(padded.rows))
    p_value, failed = simulated_p_value(seen, others)
    return Verdict(seen, p_value, statistic, failed=failed)


def goodness_of_fit(
    fit: Fit, *, plan: Plan, key: Array, statistic: str = "anderson-darling", resamples: int = 999
) -> Verdict:
    """Test the fitted family, by the distance between its survival curve and Kaplan-Meier's.

    The p-value comes from running ``plan`` again under the fit and refitting each run, so it
    allows for both the censoring and the estimation. The other statistics are "cramer-von-mises"
    and "kolmogorov-smirnov". With covariates, the curves are those of the Cox-Snell residuals.

    The first two statistics are means over the failures, weighted by Kaplan-Meier's jumps. For a
    complete sample the textbook ones are about n times as large.
    """
    check_fit(fit)
    require_exact(fit.data, "goodness_of_fit", "use compare, or plot.probability")
    check_choice("statistic", statistic, _DISTANCES)
    return _goodness(with_padding(fit), check_replay(fit, plan, key), key, statistic, resamples)
