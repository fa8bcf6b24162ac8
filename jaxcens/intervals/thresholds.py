"""Exact intervals for the two-parameter exponential, from a progressive Type-II sample.

With S the time on test past the first failure, rate * S is gamma with shape m - 1, and
n * rate * (first failure - threshold) is a unit exponential that is independent of it.

Reference: Viveros and Balakrishnan (1994), Technometrics 36, 84-91.
"""

import jax
import jax.numpy as jnp
from jax import Array

from jaxcens.core.compiling import jit
from jaxcens.core.pytree import replaced, unchecked
from jaxcens.data.lifetest import LifeTest
from jaxcens.fitting.replay import order_quantile
from jaxcens.fitting.result import Fit
from jaxcens.fitting.scales import ends_of
from jaxcens.intervals.targets import Targets
from jaxcens.lifetimes.families.gamma import Gamma
from jaxcens.lifetimes.quantity import Quantity


def _statistics(data: LifeTest) -> tuple[Array, Array]:
    """The first failure, and the time on test past it."""
    first = jnp.where(data.failed > 0, data.times, jnp.inf).min()
    return first, data.time_on_test - data.n * first


@jit
def shifted_exponential_ends(data: LifeTest, targets: Targets, tails: Array) -> Array:
    """The ends for the rate and the threshold. Any other quantity gets NaN."""
    (first, past), n, m = _statistics(data), data.n, data.failures
    rate = unchecked(Gamma, shape=m - 1, rate=past).ppf(tails)
    threshold = (first - past / n * jnp.expm1(-jnp.log(tails) / (m - 1))).clip(data.axis.origin)
    ends = [
        jnp.where(x.position == 0, rate, threshold) * (jnp.nan if x.function else 1)
        for x in targets.of
    ]
    return jnp.stack(ends, 1)


@jit(static="draws")
def shifted_exponential_draws(
    fit: Fit, targets: Targets, tails: Array, key: Array, draws: int
) -> Array:
    """The ends for any quantities, over the parameters that draws of the two pivots imply.

    A draw may imply a threshold below 0. To keep the level it must count as that, so unless it is
    signed the quantity is carried on from 0: a time in a straight line, and a chance by its
    cumulative hazard.
    """
    (first, past), keys = _statistics(fit.data), jax.random.split(key)
    rates = jax.random.gamma(keys[0], fit.data.failures - 1.0, (draws,)) / past
    thresholds = first - jax.random.exponential(keys[1], (draws,)) / (fit.data.n * rates)

    def value(one: Quantity, rate: Array, threshold: Array) -> Array:
        if fit.data.signed:
            return one(replaced(fit.model.template, rate=rate, threshold=threshold))
        life, below = replaced(fit.model.template, rate=rate), threshold.clip(max=0)
        inside, step = replaced(life, threshold=threshold - below), 1e-3 * first
        if one.stable and one.method != "hazard":
            cumhaz = jnp.exp(one.stable(inside)) - rate * below
            return jnp.exp(-cumhaz) if one.method == "sf" else -jnp.expm1(-cumhaz)
        rise = one(replaced(life, threshold=step)) - one(inside)
        return one(inside) + jnp.where(below < 0, below / step * rise, 0)

    values = [
        jax.vmap(lambda *x, one=one: value(one, *x).ravel())(rates, thresholds)
        for one in targets.of
    ]
    return order_quantile(jnp.concatenate(values, 1), tails).clip(*ends_of(targets.scale))
