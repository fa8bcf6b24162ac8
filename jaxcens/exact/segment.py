"""The order statistics of n uncensored units, within one stretch of the cumulative hazard."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcens.core.pytree import ranges_of, values_of, with_values
from jaxcens.core.types import AnyArray, Scalar
from jaxcens.lifetimes.base import Lifetime
from jaxcens.lifetimes.integrals import rule_over
from jaxcens.lifetimes.law import Law
from jaxcens.models.incidence import cause_shares
from jaxcens.models.tree import free_thresholds
from jaxcens.numerics.logspace import at_least, at_most
from jaxcens.numerics.quadrature import (
    FOREVER,
    Integral,
    SignedIntegral,
    exponential_rule,
    share_within,
    sum_powers,
    sum_terms,
)
from jaxcens.numerics.special import log_choose
from jaxcens.numerics.time_axes import Axis


def cumhaz_at(life: Lifetime, time: Array) -> Array:
    """The cumulative hazard, capped at FOREVER, with a finite gradient at times 0 and inf."""
    still = lax.stop_gradient(life)
    if Law(life).axis.is_signed:
        inside = (time > -jnp.inf) & (still.cumulative_hazard(lax.stop_gradient(time)) < FOREVER)
        middle = Law(still).time(jnp.exp(Law(still).reachable(0.0)))
        cumhaz = life.cumulative_hazard(jnp.where(inside, time, middle))
        return jnp.where(inside, cumhaz, FOREVER * (time > -jnp.inf))
    inside = (time > 0) & (still.cumulative_hazard(lax.stop_gradient(time)) < FOREVER)
    cumhaz = life.cumulative_hazard(jnp.where(inside, time, Law(still).time(jnp.ones(()))))
    slope = jnp.nan_to_num(still.hazard(0.0), posinf=0)
    return jnp.where(
        inside, cumhaz, jnp.where(time > 0, FOREVER, slope * jnp.where(time == 0, time, 0))
    )


def binomial_chances(
    log_ways: float | AnyArray, failing: AnyArray, lasting: int | AnyArray, length: Array
) -> Array:
    """The chance that so many units fail while H rises by ``length``, and so many outlast that."""
    share, floored = share_within(length)
    # One factor of the share stays outside the exponential, for the gradient at length 0.
    log_rest = log_ways + (failing - 1).clip(0) * jnp.log(floored) - lasting * length
    return jnp.where(failing > 0, share, 1) * jnp.exp(log_rest)


def count_chances(n: int, length: Array) -> Array:
    """The chances that 0..n of n units fail while the cumulative hazard rises by ``length``."""
    count = np.arange(n + 1)
    return binomial_chances(log_choose(n, count), count, n - count, length)


class Segment(NamedTuple):
    """A quadrature rule for each order statistic, all on the same nodes."""

    log_times: Array
    usable: Array
    log_weights: Array  # by order statistic and node; they sum to its chance here, over ``share``
    share: Array

    @classmethod
    def of(
        cls, life: Lifetime, n: int, start: Scalar = 0.0, length: Scalar = FOREVER, size: Scalar = 1
    ) -> "Segment":
        """Map a rule into a stretch of the cumulative hazard of a group of ``size`` units."""
        law = Law(life)
        if law.has_cure_fraction:
            length = at_least(at_most(length, size * law.total_hazard - start), 0)
        rule = exponential_rule(n, is_deep=bool(free_thresholds(type(life), ranges_of(life))))
        x, usable, (cumhaz, log_gone, log_weights) = rule_over(law, rule, start, length, size)
        before = np.arange(n)[:, None]
        log_density = log_choose(n - 1, before) + before * log_gone - (n - 1 - before) * cumhaz
        return cls(x, usable, np.log(n) + log_density + log_weights, share_within(length)[0])

    def moments(self, order: Scalar, axis: Axis, about: Scalar = 0.0) -> Integral | SignedIntegral:
        """Each order statistic's E[T ** order], counting only the times within the segment.

        On the whole line, T is measured from ``about``.
        """
        x, logs, usable = self.log_times, self.log_weights, self.usable
        sums = (
            sum_powers(x - about, order, logs, usable)
            if axis.is_signed
            else sum_terms(logs + order * x, usable)
        )
        return jax.tree.map(lambda part: self.share * part, sums)

    def information(
        self, life: Lifetime, free: tuple[str, ...], masked: Array | None = None
    ) -> Array:
        """Each order statistic's expected information, if causes are ``masked`` at some chance."""
        weights = jnp.where(self.usable, jnp.exp(self.log_weights), 0)
        products = information_at(life, free, self.log_times, jnp.any(weights > 0, 0), masked)
        return self.share * jnp.tensordot(weights, products, 1)

    def mean_of(self, f: Callable[[Array], Array]) -> Array:
        """Each order statistic's mean of a function of log time, counting only this segment."""
        weights = jnp.where(self.usable, jnp.exp(self.log_weights), 0)
        counts = jnp.any(weights > 0, 0)
        x = jnp.where(counts, self.log_times, self.log_times[counts.argmax()])
        return self.share * jnp.tensordot(weights, jnp.where(counts.any(), f(x), 0), 1)

    def expected_log_likelihood(self, life: Lifetime, other: Lifetime, known: Scalar) -> Array:
        """What each order statistic of ``life`` adds to the expected log-likelihood of ``other``.

        A failure brings its log hazard. The units' exposure, in expectation, is the ratio of the
        two hazards summed over the failures. A cause, ``known`` with some chance, brings its share.
        """

        def terms(x: Array) -> Array:
            true, shares = (jnp.stack(list(cause_shares(y, x).values())) for y in (life, other))
            logs, from_causes = Law(other).log_hazard(x), jnp.sum(jnp.exp(true) * shares, 0)
            return logs + known * from_causes - jnp.exp(logs - Law(life).log_hazard(x))

        return self.mean_of(terms)


def gradient_of(of: Callable[[Lifetime], Array], life: Lifetime, free: tuple[str, ...]) -> Array:
    """The gradient of a quantity in the free parameters, on the last axis."""
    values = values_of(life, free)
    return jax.jacfwd(lambda values: of(with_values(life, free, values)))(values)


def information_at(
    life: Lifetime,
    free: tuple[str, ...],
    log_times: Array,
    counts: Array,
    masked: Array | None = None,
) -> Array:
    """The outer product of the gradient of the log hazard, at each time that ``counts``; else 0.

    With causes, it is that of the hazard of the cause that brings a failure then, on average. A
    failure that is ``masked``, with that chance, has the whole hazard's.
    """

    def log_hazards(values: Array) -> tuple[Array, Array]:
        moved = with_values(life, free, values)
        shares = jnp.stack(list(cause_shares(moved, log_times).values()))
        return Law(moved).log_hazard(log_times) + shares, jnp.exp(shares)

    values = values_of(life, free)
    slopes, shares = jax.jacfwd(log_hazards, has_aux=True)(values)
    slopes = jnp.where((counts & (shares > 0))[..., None], slopes, 0)
    known = jnp.sum(shares[..., None, None] * slopes[..., None] * slopes[..., None, :], 0)
    if masked is None:
        return known
    whole = jnp.sum(shares[..., None] * slopes, 0)
    return (1 - masked) * known + masked * whole[..., None] * whole[..., None, :]
