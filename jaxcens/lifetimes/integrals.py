"""Integrals over a lifetime: nodes on its cumulative hazard that its formulas can reach."""

import math
from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxcens.core.loops import varying_alike
from jaxcens.core.pytree import in_range
from jaxcens.core.types import Scalar
from jaxcens.lifetimes.hooks import IN_LOG_TIME
from jaxcens.lifetimes.law import INF, Law
from jaxcens.numerics.elementary import log
from jaxcens.numerics.logspace import at_least, epsilon, log_largest
from jaxcens.numerics.quadrature import (
    FOREVER,
    QuadratureRule,
    TruncatedRule,
    exponential_rule,
    sum_powers,
    sum_terms,
)
from jaxcens.numerics.search.roots import find_root, known_root


def nodes_of(law: Law, log_cumhaz: Array) -> tuple[Array, Array]:
    """The log times at which log H has some values, and which of them a quadrature can use.

    The nodes are along the last axis. Toward a finite end of the support, one past the reach of
    the family's formulas moves to the last one within it. In an endless tail it gets a harmless
    time, and is marked as unusable.
    """
    if "log_time_at_log" in law.written and not law.recipe:
        return law.log_time(log_cumhaz), jnp.ones(log_cumhaz.shape, bool)
    life, target = lax.stop_gradient((law.life, log_cumhaz))
    still = Law(life, law.hooks)
    x = _log_time_within_reach(still, target)
    # A node is sound if it inverts H, and no derivative of its hazard overflows.
    ones = jax.tree.map(jnp.ones_like, (life, x))
    log_hazard, slope = jax.jvp(lambda y, x: Law(y, law.hooks).log_hazard(x), (life, x), ones)
    sound = (abs(still.log_cumulative(x) - target) < 1e-3) & jnp.isfinite(log_hazard + slope)
    first = jnp.where(sound, target, INF).min(-1, keepdims=True)
    last = jnp.where(sound, target, -INF).max(-1, keepdims=True)
    # An unsound one takes the sound node below it, or the first if there is none below.
    moved = (first <= last) & ((target < last) | (law.ends[1] < INF))
    moved &= (target > first) | (law.ends[0] > -INF)
    below = lax.cummax(jnp.where(sound, target, -INF), target.ndim - 1)
    nearest = jnp.where(moved, jnp.maximum(below, first), still.reachable(-1.0))
    log_cumhaz = jnp.where(sound, log_cumhaz, nearest)
    if "log_time_at_log" in law.written:
        return law.log_time(log_cumhaz), sound | moved
    earliest = jnp.where(sound, x, INF).min(-1, keepdims=True)
    x = jnp.maximum(lax.cummax(jnp.where(sound, x, -INF), x.ndim - 1), earliest)
    harmless = jnp.where(sound & (target <= -1), x, earliest).max(-1, keepdims=True)
    x = jnp.where(sound | moved, x, jnp.nan_to_num(harmless, posinf=0))
    return known_root(lambda x: law.log_cumulative(x) - log_cumhaz, x), sound | moved


def _log_time_within_reach(law: Law, log_cumhaz: Array) -> Array:
    """``Law.log_time``, with no search for a value that the family's formulas cannot reach.

    That is one past the range of floats, or one that rounding hides: F loses a large H, and S
    a small one. Each such search would run to its limit, and hold up all the others.
    """
    if "log_time_at_log" in law.written:
        return law.log_time(log_cumhaz)
    cumhaz, first = jnp.exp(log_cumhaz), log_cumhaz[..., :1]
    lost = jnp.exp(cumhaz) if law.sources == ["cdf"] else float(law.sources == ["sf"])
    noise = epsilon() * lost / cumhaz
    is_hidden = (noise > 1) | (("sf" in law.sources) & (cumhaz > 0.97 * log_largest()))
    start = median = varying_alike(law.rough_log_time(log_cumhaz), law.life)
    if "ppf" not in law.written and law.support is None and not law.recipe:
        median, edge = law.log_time(jnp.full_like(first, -0.4)), log_largest() - 1e-3
        edge = math.exp(edge / 4) if law.axis.is_signed else edge
        x = jnp.concatenate([median, 0 * first - edge, 0 * first + edge], -1)
        levels, slopes = jax.jvp(law.log_cumulative, (x,), (jnp.ones_like(x),))
        # The search starts from the Weibull that touches this lifetime near its median.
        start = median + jnp.nan_to_num((log_cumhaz + 0.4) / slopes[..., :1], posinf=0, neginf=0)
        if IN_LOG_TIME not in law.written:
            is_hidden |= (log_cumhaz < levels[..., 1:2]) | (log_cumhaz > levels[..., 2:])

    def miss(x: Array) -> Array:
        gap = law.log_cumulative(x) - log_cumhaz
        return jnp.where(jnp.isnan(gap), jnp.where(x < median, -INF, INF), gap)

    return find_root(miss, start, is_hidden, noise)


def rule_over(
    law: Law,
    rule: QuadratureRule,
    start: Scalar,
    length: Scalar,
    size: Scalar = 1,
    breaks: Sequence[Array] = (),
) -> tuple[Array, Array, TruncatedRule]:
    """A quadrature over a stretch of H: its log times, which are usable, and its weights.

    The stretch runs from ``start`` for ``length``, on the H of a group of ``size`` units. It is
    cut at the lifetime's own breaks and at the given ones.
    """
    cuts, edges = None, [*law.breaks(), *breaks]
    if edges:
        x = jnp.stack(edges)
        cumhazes = law.cumulative(jnp.where(jnp.isfinite(x), x, 0))
        cumhazes = jnp.where(jnp.isfinite(x) & (cumhazes < FOREVER), cumhazes, FOREVER * (x > -INF))
        cuts = size * cumhazes - start
    mapped = TruncatedRule.of(rule, length, cuts)
    least = jnp.finfo(mapped.cumhaz.dtype).tiny ** 0.5
    return *nodes_of(law, log(at_least((start + mapped.cumhaz) / size, least))), mapped


def mean_of(law: Law) -> Array:
    """The mean life, by quadrature unless the family writes it."""
    if "mean" in law.written:
        return law.call("mean", law.life)
    if law.recipe or law.axis.is_signed:
        return broadcast_over_parameters(
            lambda life: _mean_in_pieces(Law(life, law.hooks)), law.life
        )
    shape = in_range(law.life).shape
    wide = Law(jax.tree.map(lambda leaf: jnp.asarray(leaf)[..., None], law.life), law.hooks)
    log_cumhaz, log_weight = (jnp.asarray(part, float) for part in exponential_rule(1))
    x, usable = nodes_of(wide, jnp.broadcast_to(log_cumhaz, shape + log_cumhaz.shape))
    return sum_terms(x - jnp.exp(log_cumhaz) + log_weight, usable).value()


def _mean_in_pieces(law: Law) -> Array:
    x, usable, mapped = rule_over(
        law, exponential_rule(1, is_deep=law.axis.is_signed), 0.0, FOREVER
    )
    if law.axis.is_signed:
        mean = sum_powers(x, 1, mapped.log_weights, usable).value()
    else:
        mean = sum_terms(x + mapped.log_weights, usable).value()
    return jnp.where(law.total_hazard < INF, INF, mean)


def broadcast_over_parameters(f: Callable[..., Array], *trees: object) -> Array:
    """A function of lifetimes with scalar parameters, and of numbers, broadcast over arrays."""
    leaves, structure = jax.tree.flatten(trees)
    each = jnp.vectorize(lambda *leaves: f(*jax.tree.unflatten(structure, leaves)))
    return each(*(jnp.asarray(leaf, float) for leaf in leaves))
