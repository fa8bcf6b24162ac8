"""The chance that a failure within an interval has each cause, fast enough for a likelihood.

It is the mean of each cause's share of the hazard over the failures in the interval. The interval
is cut wherever the lifetime is not smooth, and each piece has a quadrature rule on its cumulative
hazard. Most pieces are empty, or belong to rows with no use for them, and are skipped.
"""

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxcens.core.loops import map_where
from jaxcens.lifetimes.base import Lifetime
from jaxcens.lifetimes.law import Law
from jaxcens.models.columns import causes_of
from jaxcens.models.incidence import cause_shares
from jaxcens.numerics.elementary import log
from jaxcens.numerics.logspace import at_least, at_most
from jaxcens.numerics.quadrature import FOREVER, TruncatedRule, tanh_sinh_rule

_RULE = 0.25, 3.0  # its step and reach
_ROWS_TOGETHER, _PIECES_TOGETHER = 12, 12  # how many are integrated, or skipped, at once


def _cumhaz(law: Law, x: Array) -> Array:
    return jnp.where(x > -jnp.inf, law.cumulative(jnp.where(x > -jnp.inf, x, 0)), 0)


def _log_density(law: Law, x: Array) -> Array:
    """The density of log time."""
    return law.log_hazard(x) + law.axis.log_pace(x) - law.cumulative(x)


def _mean_shares(life: Lifetime, low: Array, high: Array) -> Array:
    """[piece, cause]: the mean share over the failures between two log times.

    The nodes take a root search, which is not differentiated. They move only with the piece's
    ends, and their weights follow the density, which gives the same derivatives far more cheaply.
    """
    # Place the nodes by quantiles of each piece, with nothing differentiated.
    still, (low_0, high_0) = Law(lax.stop_gradient(life)), lax.stop_gradient((low, high))
    start = _cumhaz(still, low_0)
    length = at_most(at_least(_cumhaz(still, high_0) - start, 0), FOREVER)
    rule = jax.vmap(lambda x: TruncatedRule.of(tanh_sinh_rule(*_RULE), x))(length)
    least = jnp.finfo(start.dtype).tiny ** 0.5
    x = still.log_time(log(at_least(start[:, None] + rule.cumhaz, least)))
    x = lax.stop_gradient(x).clip(low_0[:, None], high_0[:, None])
    is_usable = jnp.isfinite(_log_density(still, x))
    x = jnp.where(is_usable, x, high_0[:, None])

    # Let each node keep its place between the ends as they move. This adds 0 to its value.
    is_finite = low_0 > -jnp.inf
    low, low_0 = (jnp.where(is_finite, end, 0) for end in (low, low_0))
    width = jnp.where(is_finite & (high_0 > low_0), high_0 - low_0, jnp.inf)
    lowness = (high_0[:, None] - x) / width[:, None]
    x += lowness * (low - low_0)[:, None] + (1 - lowness) * (high - high_0)[:, None]

    # Let each weight follow the density as the parameters move. This multiplies it by 1.
    density = jnp.where(is_usable, _log_density(Law(life), x), 0)
    weights = is_usable * jnp.exp(rule.log_weights + (density - lax.stop_gradient(density)))
    weights /= at_least(weights.sum(1, keepdims=True), least)
    shares = cause_shares(life, x)
    each = (jnp.where(is_usable, shares[name], 0) for name in causes_of(type(life)))
    return jnp.stack([jnp.sum(weights * jnp.exp(share), 1) for share in each], 1)


def _over_pieces(life: Lifetime, since: Array, x: Array) -> Array:
    """[row, cause]: the mean share over each piece of each interval, weighted by its chance."""
    law, since, x = Law(life), since[:, None], x[:, None]
    cuts = [jnp.where(jnp.isnan(cut), jnp.inf, cut) for cut in law.breaks()]
    inner = [at_most(at_least(jnp.sort(jnp.stack(cuts)), since), x)] if cuts else []
    edges = jnp.concatenate([since, *inner, x], 1)
    cumhazes = at_most(_cumhaz(law, edges), jnp.finfo(x.dtype).max ** 0.5)
    chances = jnp.exp(cumhazes[:, :1] - cumhazes[:, :-1]) * -jnp.expm1(-jnp.diff(cumhazes))
    is_needed = chances > 0
    chances = jnp.where(is_needed, chances, 0)
    chances /= at_least(chances.sum(1, keepdims=True), jnp.finfo(x.dtype).tiny ** 0.3)
    ends = [jnp.where(is_needed, end, x).ravel() for end in (edges[:, :-1], edges[:, 1:])]
    means = map_where(is_needed.ravel(), _mean_shares, life, ends, _PIECES_TOGETHER)
    return jnp.sum(chances[..., None] * means.reshape(*chances.shape, -1), 1)


def shares_between(life: Lifetime, since: Array, x: Array, is_wanted: Array) -> Array:
    """[row, cause]: the chance of each cause, for a failure between two log times.

    It is 0 for a row that is not wanted, or whose interval is too narrow to hold any chance.
    """
    return map_where(is_wanted, _over_pieces, life, [since, x], _ROWS_TOGETHER)
