"""The chance of failing within an interval, however narrow or far into a tail it is."""

import jax.numpy as jnp
from jax import Array

from jaxcens.lifetimes.law import Law
from jaxcens.numerics.elementary import log1mexp
from jaxcens.numerics.logspace import at_least, at_most, epsilon, log_largest, negligible


def interval_terms(law: Law, x: Array, widths: Array, failed: Array, removed: Array) -> Array:
    """The log-likelihood of failures within ``widths`` of log time before x, and withdrawals at x.

    The chance is S(since) (1 - exp(-D)), for D the rise in the cumulative hazard. Where the two
    ends would cancel, the midpoint rule gives D just as well. Where D would underflow, all is
    scaled up, and the scale is taken off the logarithm. A width of 0 gives the density.
    """
    is_left, is_exact = widths == jnp.inf, widths == 0
    widths = jnp.where(is_left, 0, widths)
    middle = x - widths / 2
    end, log_hazard = law.log_cumulative(x), law.log_hazard(middle)
    start = jnp.where(is_left, -jnp.inf, law.log_cumulative(x - widths))
    is_tiny = (end < -negligible()) & (end > -jnp.inf)
    lift = jnp.where(is_tiny, -negligible() - end, 0)

    def lifted(log_value: Array, gap: Array | float) -> Array:
        return jnp.exp(
            at_most(jnp.where(is_tiny, gap - negligible(), log_value), log_largest() - 1)
        )

    cutoff = 2 * epsilon() ** (1 / 3)
    is_narrow = ~is_left & (widths < 10 * cutoff) & ~(end - start > cutoff)
    before, after = lifted(start, start - end), lifted(end, 0.0)
    rate = lifted(log_hazard + middle, jnp.where(is_narrow, log_hazard + middle - end, 0))
    rise = jnp.where(is_narrow, widths * rate, at_least(after - before, 0))
    within = log1mexp(jnp.where(is_exact | (failed == 0), 1, at_most(rise, 1e3))) - lift
    before, after = (jnp.where(is_tiny, 0, clock) for clock in (before, after))
    exact = law.log_density_from_cdf(x) if law.is_from_cdf else log_hazard - before
    failures = jnp.where(failed > 0, jnp.where(is_exact, exact, within - before), 0)
    is_past = jnp.where(removed > 0, end, jnp.where(failed > 0, start, 0)) > log_largest() - 1
    return jnp.where(is_past, -jnp.inf, failed * failures - removed * after)
