"""Adaptive progressive censoring."""

import jax.numpy as jnp
from jax import Array

from jaxcens.core import fields
from jaxcens.core.types import Numbers, Scalar
from jaxcens.plans.progressive import Scheduled


class Adaptive(Scheduled):
    """Follow ``removals`` up to ``threshold``; after it, withdraw nothing until failure m.

    Reference: Ng, Kundu and Chan (2009), Naval Research Logistics 56, 687-698.
    """

    threshold: Scalar = fields.threshold()

    _scalars = ("threshold",)

    def __init__(self, removals: Numbers, threshold: Scalar, *, n: int | None = None) -> None:
        self._schedule(removals, n, threshold=threshold)

    def withdraw(self, i: Array, time: Array, spare: Array, key: Array) -> Array:
        return jnp.where(time <= self.threshold, super().withdraw(i, time, spare, key), 0)
