"""Uniform removals."""

import jax
import jax.numpy as jnp
from jax import Array

from jaxcens.plans.base import Plan, defining_class

_WORD = 2.0**32


def _key_of(uniform: Array) -> Array:
    """A key whose bits are the binary digits of a uniform number."""
    high = jnp.floor(uniform * _WORD)
    words = jnp.stack([high, (uniform * _WORD - high) * _WORD], -1)
    return jax.random.wrap_key_data(words.astype(jnp.uint32), impl="threefry2x32")


class UniformRemovals(Plan):
    """Progressive censoring with uniform removals: any number of the spare units may leave.

    At failure i < m, each count from 0 to n - m - R_1 - ... - R_(i-1) is equally likely.

    Args:
        n: the units put on test.
        m: the failure that ends it, from 1 to n.

    >>> import jax, jaxcens as jc
    >>> plan = jc.UniformRemovals(12, 4)
    >>> jc.sample(jax.random.key(0), jc.Exponential(1.0), plan).removed.tolist()
    [4, 1, 3, 0]
    """

    def removals_in_words(self) -> str:
        if defining_class(self) is not UniformRemovals:
            return super().removals_in_words()
        return "withdraw a number drawn evenly from none to all, and choose those at random"

    def _uniforms_needed(self) -> int:
        return self.m

    def _draws(self, key: Array, uniforms: Array, spare: Array) -> Array:
        # A subclass's rule needs a true key, from which ``withdraw`` gets the same number back.
        return uniforms if defining_class(self) is UniformRemovals else _key_of(uniforms)

    def withdraw(self, i: Array, time: Array, spare: Array, key: Array) -> Array:
        uniform = key
        if not jnp.issubdtype(key.dtype, jnp.floating):
            high, low = jax.random.key_data(key)[:2].astype(float)
            uniform = (high + low / _WORD) / _WORD
        return jnp.floor(uniform * (spare + 1))

    def removal_probabilities(self, i: Array, time: Array, spare: Array) -> Array:
        return (jnp.arange(self.n - self.m + 1) <= spare) / (spare + 1.0)
