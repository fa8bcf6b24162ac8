"""Exact intervals for the two-parameter exponential, from a progressive Type-II sample.

With S the time on test past the first failure, rate * S is gamma with shape m - 1, and
n * rate * (first failure - threshold) is a unit exponential that is independent of it.

Reference: Viveros and Balakrishnan (1994), Technometrics 36, 84-91.
"""

import jax.numpy as jnp
from jax import Array

from jaxcens.core.compiling import jit
from jaxcens.core.pytree import unchecked
from jaxcens.data.lifetest import LifeTest
from jaxcens.intervals.targets import Targets
from jaxcens.lifetimes.families.gamma import Gamma


@jit
def shifted_exponential_ends(data: LifeTest, targets: Targets, tails: Array) -> Array:
    """The ends for the rate and the threshold. Any other quantity gets NaN."""
    first, n, m = jnp.where(data.failed > 0, data.times, jnp.inf).min(), data.n, data.failures
    past = data.time_on_test - n * first
    rate = unchecked(Gamma, shape=m - 1, rate=past).ppf(tails)
    threshold = (first - past / n * jnp.expm1(-jnp.log(tails) / (m - 1))).clip(0)
    ends = [
        jnp.where(x.position == 0, rate, threshold) * (jnp.nan if x.function else 1)
        for x in targets.of
    ]
    return jnp.stack(ends, 1)
