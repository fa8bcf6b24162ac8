"""The precision of a distribution-free interval for a quantile."""

import functools

import jax
import jax.numpy as jnp
from jax import Array

from jaxcens.core.checks import check_probability
from jaxcens.core.types import Count, Scalar
from jaxcens.design.criteria.base import Criterion, Total
from jaxcens.exact.ranks import best_ranks, rank_curves, rank_table, reachable
from jaxcens.plans.base import Plan

_MOST_UNROLLED = 32


class IntervalMass(Criterion):
    """The least expected mass of a distribution-free interval for a quantile, as a criterion.

    Call it on a fixed scheme for its value, which is inf if the scheme has no such interval. It has
    no gradient.

    Args:
        p: the fraction failed at the quantile, strictly between 0 and 1.
        level: the least coverage, strictly between 0 and 1.

    >>> import jaxcens as jc
    >>> print(f"{IntervalMass(0.5, level=0.85)(jc.Complete(4)):.2f}")
    0.60
    """

    p: Scalar
    level: Scalar = 0.95

    is_smooth = False

    def __post_init__(self) -> None:
        check_probability("p", self.p)
        check_probability("level", self.level)

    @property
    def in_words(self) -> str:
        return f"the expected mass of a {100 * self.level:g}% interval for quantile {self.p:g}"

    def from_totals(self, plan: Plan, total: Total) -> Array:
        return jnp.asarray(best_ranks(rank_curves(plan, self.p), self.level)[2])

    def scheme_terms(self, units: int, last: Array) -> Array:
        table = rank_table(units, self.p)
        return jnp.einsum("jc,ik->ijck", table, jnp.eye(len(last))).reshape(len(last), units, -1)

    def from_sums(self, sums: Array, n: Count, m: Count) -> Array:
        above, mass = jnp.split(sums, 2)
        level, size = reachable(self.level), len(above)

        def masses(lower: Array) -> Array:
            return jnp.where(above >= above[lower] + level, mass - mass[lower], jnp.inf)

        def least_from(lower: int) -> Array:
            """The mass up to the first rank that reaches the level."""
            reached = jnp.full_like(mass[0], jnp.inf)
            for upper in range(size - 1, lower, -1):
                reached = jnp.where(above[upper] >= above[lower] + level, mass[upper], reached)
            return reached - mass[lower]

        if size > _MOST_UNROLLED:
            return jax.lax.map(lambda lower: masses(lower).min(0), jnp.arange(size)).min(0)
        # Unrolled, all the pairs fuse into one vectorised pass over a tile of schemes. On JAX 0.12
        # they do so only if no partial result is read twice, and else take twenty times as long.
        return functools.reduce(jnp.minimum, map(least_from, range(size)))
