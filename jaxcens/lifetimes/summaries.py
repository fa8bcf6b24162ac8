"""Moments, residual life and entropy, for any family, by quadrature over the cumulative hazard."""

import functools
from collections.abc import Callable

import jax.numpy as jnp
from jax import Array

from jaxcens.core.checks import as_array, as_floats
from jaxcens.core.compiling import jit
from jaxcens.core.types import Numbers, Scalar
from jaxcens.lifetimes.family_checks import check_support, retrace
from jaxcens.lifetimes.hooks import Member
from jaxcens.lifetimes.integrals import broadcast_over_parameters, rule_over
from jaxcens.lifetimes.law import INF, Law
from jaxcens.numerics.logspace import at_least, at_most, epsilon, safe_log
from jaxcens.numerics.quadrature import (
    FOREVER,
    TruncatedRule,
    exponential_rule,
    sum_powers,
    sum_terms,
)

_COARSE, _FINE = 0.25, 0.08  # steps of the rule: a high moment has a narrow integrand


def _nodes(law: Law, step: float, start: Scalar = 0.0) -> tuple[Array, Array, TruncatedRule]:
    return rule_over(law, exponential_rule(1, is_deep=True, step=step), start, FOREVER)


def _log_mean(logs: Array, usable: Array, rule: TruncatedRule) -> Array:
    """log E[exp(logs)]: inf if it diverges at either end, and NaN if it converges too slowly."""
    terms = logs + rule.log_weights
    top = jnp.where(usable & (terms < INF), terms, -INF).max()
    late, early = (sum_terms((terms - top)[::way], usable[::way]).value() for way in (1, -1))
    return top + jnp.log(jnp.where(early < INF, late, early))


def _signed_moment(law: Law, order: Scalar, about: Scalar = 0.0, start: Scalar = 0.0) -> Array:
    """On the whole line: E[(T - about) ** order], given that H has reached ``start``."""
    x, usable, rule = _nodes(law, _FINE, start)
    moment = sum_powers(x - about, order, rule.log_weights, usable).value()
    return jnp.where(law.total_hazard < INF, INF, moment)


def _moment(law: Law, order: Array) -> Array:
    if law.axis.is_signed:
        return _signed_moment(law, order)
    x, usable, rule = _nodes(law, _FINE)
    return jnp.where(law.total_hazard < INF, INF, jnp.exp(_log_mean(order * x, usable, rule)))


def _log_gap(x: Array, y: Array) -> Array:
    """log |exp(x) - exp(y)|."""
    return jnp.maximum(x, y) + jnp.log(at_least(-jnp.expm1(-abs(x - y)), epsilon() ** 2))


def _variance(law: Law, _: Array) -> Array:
    if law.axis.is_signed:
        mean = _signed_moment(law, 1)
        return _signed_moment(law, 2, jnp.where(jnp.isfinite(mean), mean, 0))
    x, usable, rule = _nodes(law, _FINE)
    center = _log_mean(x, usable, rule)
    spread = _log_mean(2 * _log_gap(x, jnp.where(center < INF, center, 0)), usable, rule)
    return jnp.where(law.total_hazard < INF, INF, jnp.exp(jnp.where(center < INF, spread, center)))


def _residual(law: Law, t: Array) -> Array:
    """The mean residual life at age t.

    It is NaN once H passes 1 / sqrt(epsilon), where floats cannot tell the times that are left from
    t.
    """
    start = law.on_support(lambda t: law.cumulative(law.axis.x(t)), t, 0, INF)
    is_clear = start < epsilon() ** -0.5
    if law.axis.is_signed:
        left = _signed_moment(law, 1, t, jnp.where(is_clear, start, 0))
        return jnp.where(is_clear, left, jnp.nan)
    x, usable, rule = _nodes(law, _COARSE, jnp.where(is_clear, start, 0))
    value = jnp.exp(_log_mean(_log_gap(x, at_least(safe_log(t), x.min() - 800)), usable, rule))
    return jnp.where(law.total_hazard < INF, INF, jnp.where(is_clear & (t >= 0), value, jnp.nan))


def _shannon(law: Law, _: Array) -> Array:
    """Shannon's entropy. The mean of H(T) is 1, so E[-log f] = 1 - E[log h]."""
    log_nodes, log_weights = exponential_rule(1, step=_COARSE)
    is_kept = log_nodes < 4  # a logarithm cannot make up for the chance of any later H
    x, usable, rule = rule_over(law, (log_nodes[is_kept], log_weights[is_kept]), 0.0, FOREVER)
    terms = jnp.exp(rule.log_weights) * jnp.where(usable, law.log_hazard(x), 0)
    return jnp.where(law.total_hazard < INF, jnp.nan, 1 - terms.sum())


def _renyi(law: Law, order: Array) -> Array:
    x, usable, rule = _nodes(law, _COARSE)
    is_one = abs(order - 1) < epsilon() ** 0.5
    power = jnp.where(is_one, 1, order - 1)
    log_mean = _log_mean(power * (law.log_hazard(x) - at_most(rule.cumhaz, FOREVER)), usable, rule)
    value = jnp.where(is_one, _shannon(law, order), -log_mean / power)
    return jnp.where((law.total_hazard < INF) | ~(order > 0), jnp.nan, value)


_SUMMARIES: dict[str, Callable[[Law, Array], Array]] = {
    "moment": _moment,
    "variance": _variance,
    "residual": _residual,
    "shannon": _shannon,
    "renyi": _renyi,
}


def _one(name: str, life: Member, x: Array) -> Array:
    return jnp.where(Law(life).is_proper(), _SUMMARIES[name](Law(life), x), jnp.nan)


@jit(static="name")
def _summary(life: Member, name: str, x: Array) -> Array:
    return broadcast_over_parameters(functools.partial(_one, name), life, x)


def summary(life: Member, name: str, x: Numbers = 0.0) -> Array:
    """One of the summaries of a user's lifetime, broadcast over its parameters and x."""
    retrace(life)
    check_support(life)
    return _summary(as_floats(life), name, as_array(x))
