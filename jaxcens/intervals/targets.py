"""What an interval is for, and the scale on which that quantity is unbounded."""

import itertools
import math
from collections.abc import Sequence
from typing import Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcens.core.backend import fusion_barrier
from jaxcens.core.pytree import Pytree, replaced
from jaxcens.core.types import AnyArray
from jaxcens.fitting.diagnosis import limits_of
from jaxcens.fitting.model import Model
from jaxcens.fitting.result import Fit
from jaxcens.fitting.scales import STABLE_SCALES, Scale, scales_of, unlink
from jaxcens.lifetimes.base import Lifetime
from jaxcens.lifetimes.estimands import Of
from jaxcens.lifetimes.quantity import Quantity
from jaxcens.numerics.elementary import wide_log
from jaxcens.numerics.logspace import epsilon, log_expm1_exp, log_largest, negligible


class Targets(Pytree):
    """Quantities as one vector, with the scale of each entry and whether it is a constant.

    ``at_limit`` has the same quantities for the family's limit, if that has a model of its own.
    """

    of: tuple[Quantity, ...]
    scale: Array
    constant: Array
    at_limit: tuple[Quantity | None, ...] = ()

    def __call__(self, life: Lifetime) -> Array:
        return jnp.concatenate([one(life).ravel() for one in self.of])

    def each_entry(self, values: Sequence[object]) -> np.ndarray:
        """One value for each quantity, repeated for each of its entries."""
        return np.repeat(np.array(values), [math.prod(one.shape) for one in self.of])

    def linked(self, life: Lifetime) -> Array:
        """The quantities on their scales."""
        pairs = zip(self.of, self._split(self.scale), strict=True)
        return jnp.concatenate(fusion_barrier([_linked(one, scale, life) for one, scale in pairs]))

    @property
    def spans(self) -> list[slice]:
        """Where each quantity's entries are."""
        edges = itertools.accumulate((math.prod(one.shape) for one in self.of), initial=0)
        return list(itertools.starmap(slice, itertools.pairwise(edges)))

    def _split(self, entries: Array) -> list[Array]:
        return [entries[own] for own in self.spans]

    def gauged(self, life: Lifetime, values: Array) -> Array:
        """Functions that stay put while the quantities stay at some values, and rise as they do.

        Each is the quantity on its scale. But a quantile may take a root search, so it is gauged by
        the cumulative hazard at its value.
        """

        def gauge(one: Quantity, scale: Array, value: Array) -> Array:
            if one.cumhaz_at is None:
                return _linked(one, scale, life)
            return -wide_log(one.cumhaz_at(life, value.reshape(one.shape))).ravel()

        return jnp.concatenate(list(map(gauge, self.of, *map(self._split, (self.scale, values)))))

    def unlink(self, y: AnyArray) -> Array:
        """From the scales back to values."""
        return unlink(self.scale, y)

    @property
    def edges(self) -> Array:
        """The points on each scale past which values round to the two ends of the range."""
        far, near = 0.95 * log_largest(), negligible()
        ends = [
            (-math.exp(far), math.exp(far)),
            (-far, far),
            (-far, near),
            (-math.log(1.05 * log_largest()), near),
            (-far, math.log(near)),
        ]
        return jnp.array(ends)[self.scale].T

    def stabilized(self, where: Array | bool = True) -> Self:
        """The targets with log H as the scale of each reliability, in place of its logit."""
        stable = self.each_entry([STABLE_SCALES.get(one.method or "", -1) for one in self.of])
        return replaced(self, scale=jnp.where(where & (stable >= 0), stable, self.scale))

    def around(self, fit: Fit) -> Self:
        """The targets with log H as the scale of any reliability whose estimate is 0 or 1."""
        if not any(one.method for one in self.of):
            return self
        linked = self.linked(fit.model.life(fit.coordinates))
        return self.stabilized(~(abs(linked) < log_largest()))

    def estimate(self, fit: Fit, linked: bool = False) -> tuple[Array, Array]:
        """Estimates and delta-method standard errors, on the natural or the linked scale.

        An estimate that has rounded to an end of its scale has no error there: it is NaN.
        """

        def at(u: Array) -> tuple[Array, Array]:
            life = fit.model.life(u)
            return (self.linked(life) if linked else self(life),) * 2

        slopes, value = jax.jacfwd(at, has_aux=True)(fit.coordinates)
        size = abs(slopes).max(-1)  # kept apart, so that its square cannot overflow
        slopes /= jnp.where(size > 0, size, 1)[:, None]
        pairs = slopes[:, :, None] * fit.coordinate_covariance * slopes[:, None, :]
        stderr = jnp.where(jnp.isinf(value), jnp.nan, size * jnp.sqrt(pairs.sum((1, 2))))
        if fit.model.is_multimodal:  # nor has a threshold at an end of its range
            stderr = jnp.where(size > 0, stderr, jnp.nan)
        return value, jnp.where(self.constant, 0, stderr)


def _linked(quantity: Quantity, scale: Array, life: Lifetime) -> Array:
    if quantity.stable is None:
        value = quantity(life).ravel()
        rest = 1 - jnp.where(scale == Scale.LOGIT, value, 0)
        rest = jnp.where(rest > 100 * epsilon(), rest, 0)  # any less is only rounding
        logs = wide_log(jnp.where(scale == Scale.IDENTITY, 1, value)) - jnp.log(rest)
        return jnp.where(scale == Scale.IDENTITY, value, logs)
    y = quantity.stable(life).ravel()
    if quantity.method != "hazard" and not quantity.is_reliability:
        y = jnp.where(scale == Scale.LOGIT, log_expm1_exp(jnp.where(scale == Scale.LOGIT, y, 0)), y)
    return -y if quantity.method == "sf" else y


def find_targets(
    wanted: Sequence[Of], life: Lifetime, model: Model, profiled: bool = False
) -> Targets:
    """The quantities with their ranges, which parameters declare and functions are probed for."""
    of = tuple(Quantity.of(one, life, model.free) for one in wanted)
    limits = [limit.model for limit in limits_of(model) if limit.model and profiled]
    others = [Quantity.of_stand_in(one, x.template) for x in limits[:1] for one in wanted]
    return Targets(of, *scales_of(wanted, of, life), tuple(others))
