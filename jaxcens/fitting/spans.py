"""The chance of failing within an interval, however narrow or far into a tail it is."""

import jax.numpy as jnp
from jax import Array

from jaxcens.lifetimes.law import Law
from jaxcens.numerics.elementary import log, log1mexp
from jaxcens.numerics.logspace import epsilon, log1mexp_exp


def interval_terms(law: Law, x: Array, widths: Array, failed: Array, removed: Array) -> Array:
    """The log-likelihood of failures within ``widths`` of log time before x, and withdrawals at x.

    The chance is S(since) (1 - exp(-D)), for D the rise in the cumulative hazard. D comes from the
    logs of the two ends. Where those would cancel, the midpoint rule gives it just as well.
    An exact time is the limit of that rule, less the log of the width.
    """
    is_left, is_exact = widths == jnp.inf, widths == 0
    widths = jnp.where(is_left, 0, widths)
    end = law.log_cumulative(x)
    start = jnp.where(is_left, -jnp.inf, law.log_cumulative(x - widths))
    middle, cutoff = x - widths / 2, 2 * epsilon() ** (1 / 3)
    log_hazard = law.log_hazard(middle)

    is_narrow = ~is_left & (widths < 10 * cutoff) & ~(end - start > cutoff)
    rise = jnp.where(is_narrow, 1, jnp.where(end > start, end - start, 0))
    by_rule = log_hazard + middle + log(jnp.where(is_narrow & ~is_exact, widths, 1))
    by_ends = end + log1mexp(jnp.where(failed > 0, rise, 1))
    log_chance = log1mexp_exp(jnp.where(is_narrow, by_rule, by_ends))

    survived = -jnp.exp(start)
    exact = law.log_density_from_cdf(x) if law.is_from_cdf else log_hazard + survived
    within = jnp.where(start == jnp.inf, -jnp.inf, log_chance + survived)
    failures = jnp.where(failed > 0, jnp.where(is_exact, exact, within), 0)
    return failed * failures - removed * jnp.exp(jnp.where(removed > 0, end, 0))
