"""Intervals between two failures: their coverage of a quantile, and their expected mass.

Neither depends on the lifetime.

Reference: Han, Optimal nonparametric quantile estimation under progressive Type-II censoring.
"""

from typing import cast

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcens.core.checks import array_module, as_array, check_probability, whole_number
from jaxcens.core.compiling import jit
from jaxcens.core.types import AnyArray, Numbers, Scalar
from jaxcens.exact.removal_tables import for_solving
from jaxcens.exact.segment import count_chances
from jaxcens.exact.weights import as_progressive, units_on_test, weights_of
from jaxcens.numerics.logspace import epsilon
from jaxcens.plans.base import Plan
from jaxcens.plans.kinds.progressive import Progressive
from jaxcens.plans.padding import PaddedPlan


@jit(static="n")
def rank_table(n: int, p: Scalar) -> Array:
    """For each ordinary order statistic X: P(X is above the p-quantile), and E[F(X)]."""
    above = jnp.cumsum(count_chances(n, -jnp.log1p(-p)))[:-1]
    return jnp.stack([above, jnp.arange(1, n + 1) / (n + 1)], -1)


@jit
def _curves(padded: PaddedPlan, p: Scalar) -> Array:
    plan = cast(Progressive, padded.plan)
    on_test = jnp.where(jnp.arange(plan.m) < padded.m, units_on_test(plan.removals, padded.n), 0)
    return rank_table(plan.n, p).T @ weights_of(on_test, plan.n)


def rank_curves(scheme: Plan | Numbers, p: Scalar) -> AnyArray:
    """For each failure X of a scheme: P(X is above the p-quantile) and E[F(X)], as two rows.

    They stay on the host unless they are traced.
    """
    plan = as_progressive(scheme)
    curves = _curves(for_solving(plan), as_array(p))
    return array_module(curves).asarray(curves)[:, : plan.m]


def reachable(level: Scalar) -> Scalar:
    """The level less rounding, so that a coverage of exactly the level counts."""
    return level - 16 * epsilon()


def best_ranks(curves: AnyArray, level: Scalar) -> tuple[Array, Array, Array]:
    """The ranks (from 0) of least mass that reach the level, and that mass: inf if none do.

    Among equal masses the highest coverage wins.
    """
    xp = array_module(curves, level)
    above, mass = xp.asarray(curves)
    reaching = xp.searchsorted(above, above + reachable(level))
    upper = reaching.clip(max=len(above) - 1)
    masses = xp.where(reaching < len(above), mass[upper] - mass, np.inf)
    tied = masses <= masses.min() + 100 * epsilon()
    lower = xp.argmax(xp.where(tied, above[upper] - above, -1))
    return lower, upper[lower], masses[lower]


def _between(scheme: Plan | Numbers, ranks: tuple[int, int], p: Scalar) -> Array:
    plan = as_progressive(scheme)
    lower, upper = (whole_number("ranks", rank) for rank in ranks)
    if not lower < upper <= plan.m:
        raise ValueError(f"ranks must satisfy 1 <= lower < upper <= m = {plan.m}, got {ranks}")
    curves = rank_curves(plan, p)
    return as_array(curves[:, upper - 1] - curves[:, lower - 1])


def rank_coverage(scheme: Plan | Numbers, ranks: tuple[int, int], p: Scalar) -> Array:
    """The chance that two failures of a progressive test enclose a quantile, whatever the lifetime.

    Args:
        scheme: a ``Progressive`` plan, or its removals.
        ranks: the two failures, counted from 1.
        p: the fraction failed at the quantile.

    Returns:
        The coverage.

    Raises:
        ValueError: for any other plan, or unless 1 <= lower rank < upper rank <= m.

    >>> print(f"{rank_coverage('0, 0, 3, 0, 3, 0, 0, 5', (2, 7), 0.25):.8f}")
    0.90193695
    """
    check_probability("p", p)
    return _between(scheme, ranks, p)[0]


def rank_mass(scheme: Plan | Numbers, ranks: tuple[int, int]) -> Array:
    """The expected probability between two failures of a progressive test: E[F(X_s) - F(X_r)].

    Args:
        scheme: a ``Progressive`` plan, or its removals.
        ranks: the two failures r and s, counted from 1.

    Returns:
        That mass, which is the same for every lifetime.

    Raises:
        ValueError: for any other plan, or unless 1 <= r < s <= m.

    >>> print(f"{rank_mass('0*4', (1, 4)):.2f}")
    0.60
    """
    return _between(scheme, ranks, 0.5)[1]
