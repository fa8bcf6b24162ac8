"""Tests of a fitted model: against the data, and against a larger family."""

import functools
from collections.abc import Callable, Sequence

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.stats import chi2

from jaxcens.core.checks import check_choice, is_traced
from jaxcens.core.compiling import jit
from jaxcens.core.fields import static
from jaxcens.core.pytree import Pytree
from jaxcens.core.report import Report, Row, rows_of
from jaxcens.data.kinds import require_exact
from jaxcens.data.lifetest import LifeTest, bare
from jaxcens.fitting.provenance import check_replay
from jaxcens.fitting.replay import refit
from jaxcens.fitting.result import Fit, check_fit, with_padding
from jaxcens.lifetimes.law import Law
from jaxcens.nonparametric.kaplan_meier import product_limit
from jaxcens.numerics.lanes import block_lanes, map_blocks
from jaxcens.numerics.minimize import Code, Minimizer
from jaxcens.plans.base import Plan
from jaxcens.plans.padding import Padded


class Verdict(Report, Pytree):
    """A test's statistic and p-value, with its degrees of freedom or its failed resamples."""

    statistic: Array
    p_value: Array
    method: str = static()
    df: int | None = static(default=None)
    failed: Array | None = None

    def _title(self) -> str:
        return f"{self.method} test"

    def _facts(self) -> Row:
        return {name: value for name, value in vars(self).items() if value is not None}

    def _rows(self) -> list[Row]:
        return rows_of(**self._facts())


# Each takes the fitted survival, and Kaplan-Meier's just before and just after, at the failures.
_DISTANCES: dict[str, Callable[[Array, Array, Array], Array]] = {
    "anderson-darling": lambda s, a, b: jnp.sum((a - b) * (s - (a + b) / 2) ** 2 / (s * (1 - s))),
    "cramer-von-mises": lambda s, a, b: jnp.sum((a - b) * (s - (a + b) / 2) ** 2),
    "kolmogorov-smirnov": lambda s, a, b: jnp.max(jnp.maximum(abs(s - a), abs(s - b))),
}


def _distance(fit: Fit, statistic: str) -> Array:
    after = product_limit(fit.data)[1]
    curves = fit.distribution.sf(fit.data.times), jnp.append(1, after[:-1]), after
    value = _DISTANCES[statistic](*(jnp.where(fit.data.failed > 0, c, 0.5) for c in curves))
    return jnp.where(fit.converged, value, jnp.nan)


@jit(static=("statistic", "resamples"), effort="abreast")
def _goodness(fit: Fit, padded: Padded, key: Array, statistic: str, resamples: int) -> Verdict:
    distance = functools.partial(_distance, statistic=statistic)
    seen = distance(fit)
    refits = refit(fit.model, fit.distribution, padded, key, resamples)
    others = map_blocks(distance, refits, block_lanes(padded.rows))
    count = jnp.sum(~jnp.isnan(others))
    p_value = jnp.where(count > 0, (1.0 + jnp.sum(others >= seen)) / (1.0 + count), jnp.nan)
    return Verdict(seen, p_value, statistic, failed=resamples - count)


def goodness_of_fit(
    fit: Fit, *, plan: Plan, key: Array, statistic: str = "anderson-darling", resamples: int = 999
) -> Verdict:
    """Test the fitted family, by the distance between its survival curve and Kaplan-Meier's.

    The p-value comes from running ``plan`` again under the fit and refitting each run, so it
    allows for both the censoring and the estimation. The other statistics are "cramer-von-mises"
    and "kolmogorov-smirnov".
    """
    check_fit(fit)
    require_exact(fit.data, "goodness_of_fit", "use compare, or plot.probability")
    check_choice("statistic", statistic, _DISTANCES)
    return _goodness(with_padding(fit), check_replay(fit, plan, key), key, statistic, resamples)


@jit
def _nesting(small: Fit, large: Fit) -> tuple[Array, Array]:
    """Whether the large model can reproduce the small fit, and whether only in a limit."""
    log_clock = jnp.linspace(-5, 2, 8)
    x = Law(small.distribution).log_time(log_clock)

    def mismatch(u: Sequence[Array]) -> Array:
        return jnp.sum((Law(large.model.life(u)).log_cumulative(x) - log_clock) ** 2)

    point = Minimizer().run(mismatch, large.coordinates)
    return point.value < 1e-4, point.code == Code.NO_MAXIMUM


def _are_same(a: LifeTest, b: LifeTest) -> bool:
    return all(np.array_equal(column, vars(b)[name]) for name, column in vars(a).items())


def likelihood_ratio_test(small: Fit, large: Fit) -> Verdict:
    """Test a model against a larger one that contains it, both fitted to the same data.

    Where the small model is a limit of the large one, as the exponential is of the Gompertz, the
    statistic is referred to an equal mixture of chi-squares with df and df - 1 degrees of freedom.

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
    nested, at_limit = _nesting(*(with_padding(x) for x in (small, large)))
    if not is_traced(nested):
        if not _are_same(bare(small.data), bare(large.data)):
            raise ValueError("small and large must be fitted to the same data")
        if not nested:
            raise ValueError("small is not a special case of large: rank them by AIC with compare")
    statistic = 2 * jnp.maximum(large.log_likelihood - small.log_likelihood, 0)
    p_value = chi2.sf(statistic, df)
    mixed = (p_value + (chi2.sf(statistic, df - 1) if df > 1 else 0)) / 2
    p_value = jnp.where(nested, jnp.where(at_limit, mixed, p_value), jnp.nan)
    return Verdict(statistic, p_value, "likelihood-ratio", df)
