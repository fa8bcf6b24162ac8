"""The series of Eissa, Wu and Ahmed (2019, eqs. 17-20) for exponentiated Weibull test times."""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.special import gammaln

from jaxcens.core.checks import as_floats, is_surely, whole_number
from jaxcens.core.compiling import jit
from jaxcens.exact.chain import solve_chain
from jaxcens.exact.removal_tables import exact_plan, reacts_to_time
from jaxcens.exact.weights import MOST_CELLS
from jaxcens.lifetimes.base import check_lifetime
from jaxcens.lifetimes.families.exponentiated_weibull import ExponentiatedWeibull
from jaxcens.numerics.logspace import epsilon
from jaxcens.numerics.special import log_choose
from jaxcens.plans.base import Plan
from jaxcens.plans.padding import PaddedPlan

_MOST_UNITS = 60


@jit(static="terms")
def _series(life: ExponentiatedWeibull, plan: Plan, terms: int) -> tuple[Array, Array, Array]:
    """The sum, and bounds on its truncation and rounding errors."""
    n = plan.n
    # The density of F(T) is a polynomial. The paper's nested sums over removals only collect its
    # coefficients: those of the Type-II formula (eq. 18), mixed over order statistics j.
    j, h = np.arange(1, n + 1)[:, None], np.arange(1, n + 1)
    sizes = (h >= j) * j * jnp.exp(log_choose(n, j) + log_choose(n - j, (h - j).clip(0)))
    weights = solve_chain(life, PaddedPlan.of(plan)).flow[0, :, -1]
    coefficients, coefficient_sizes = weights @ (sizes * (-1.0) ** (h - j)), weights @ sizes

    # Each power h has its own series: the sum over k of (-1)^k C(b - 1, k) (k + 1)^-s.
    b, s, k = h * life.power, 1 + 1 / life.shape, np.arange(1.0, terms + 1)
    signed = jnp.cumprod(jnp.pad(1 - b[:, None] / k[:-1], ((0, 0), (1, 0)), constant_values=1), 1)
    series = signed * k**-s
    # Past k = b the terms keep one sign and fall at least as fast as k^-(b + s).
    tails = jnp.where(b < terms, abs(series[:, -1]) * terms / (b + s - 1), jnp.inf)
    # Term k holds about 3k roundings; the coefficients and the sums add theirs.
    roundings = abs(series) @ (3 * k + 8 * n + np.log2(terms))
    factor = life.scale * life.power * jnp.exp(gammaln(s))
    truncation = jnp.sum(jnp.where(coefficient_sizes > 0, abs(coefficients) * tails, 0))
    errors = factor * truncation, factor * epsilon() * (coefficient_sizes @ roundings)
    return factor * (coefficients @ series.sum(1)), *lax.stop_gradient(errors)


def expected_time_series(
    life: ExponentiatedWeibull, plan: Plan, *, terms: int = 20_000, rtol: float = 1e-6
) -> tuple[Array, Array]:
    """The expected duration by the series of Eissa, Wu and Ahmed (2019), with a bound on its error.

    This is for checking that paper; ``expected_time`` has none of its limits. The series converges
    slowly when ``power`` is small, and cancels as n grows.

    Args:
        life: an ``ExponentiatedWeibull``.
        plan: a plan of at most 60 units, with no thresholds or groups.
        terms: how many terms to sum.
        rtol: the relative error that the bound must be within.

    Returns:
        The time and the bound. Under ``jit``, a time that misses ``rtol`` is NaN.

    Raises:
        ValueError: for any other lifetime or plan, or if the bound misses ``rtol``.

    >>> import jaxcens as jc
    >>> life = jc.ExponentiatedWeibull(0.6, 2.0)
    >>> time, bound = jc.expected_time_series(life, jc.BinomialRemovals(8, 4, 0.1))
    >>> print(f"{time:.6f}")
    1.608676
    """
    if not isinstance(life, ExponentiatedWeibull):
        raise ValueError(f"life must be an ExponentiatedWeibull, got {life!r}")
    check_lifetime(life)
    solvable = as_floats(exact_plan(plan).without_groups()[0])
    advice = "Use expected_time, which has no such limit."
    if plan.without_groups()[1] or reacts_to_time(plan):
        raise ValueError(f"the series does not cover plans with thresholds or groups. {advice}")
    if plan.n > _MOST_UNITS or plan.n * whole_number("terms", terms) > MOST_CELLS:
        raise ValueError(
            f"the series is limited to n <= {_MOST_UNITS}, where it cancels completely, and to "
            f"n * terms <= {MOST_CELLS:,}. {advice}"
        )
    value, truncation, rounding = _series(as_floats(life), solvable, terms)
    bound = truncation + rounding
    delivered = bound <= rtol * value
    if is_surely(~delivered):
        raise ValueError(
            f"the series cannot reach rtol = {rtol:g}: truncation may cost {truncation:.1e} and "
            f"cancellation {rounding:.1e}. {advice}"
        )
    return value * jnp.where(delivered, 1, jnp.nan), bound
