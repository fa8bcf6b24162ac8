"""Uniform removals."""

import jax.numpy as jnp
from jax import Array

from jaxcens.plans.base import Plan


class UniformRemovals(Plan):
    """At each failure, any number of the spare units is equally likely to be withdrawn."""

    def _uniforms_needed(self) -> int:
        return self.m

    def _draws(self, key: Array, uniforms: Array, spare: Array) -> Array:
        return uniforms

    def withdraw(self, i: Array, time: Array, spare: Array, key: Array) -> Array:
        return jnp.floor(key * (spare + 1))  # _draws has made the key a uniform number

    def removal_probabilities(self, i: Array, time: Array, spare: Array) -> Array:
        return (jnp.arange(self.n - self.m + 1) <= spare) / (spare + 1.0)
