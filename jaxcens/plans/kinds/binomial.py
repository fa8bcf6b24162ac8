"""Binomial removals."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcens.core.backend import fusion_barrier
from jaxcens.core.fields import unit_interval
from jaxcens.core.reporting.wording import percent
from jaxcens.core.types import Scalar
from jaxcens.numerics.elementary import log
from jaxcens.numerics.special import log_factorial
from jaxcens.plans.base import Plan, defining_class


class BinomialRemovals(Plan):
    """Progressive censoring with binomial removals: at each failure, spare units leave by chance.

    A spare unit is one that the failures to come do not need. At failure i < m, the number
    withdrawn is binomial with n - m - R_1 - ... - R_(i-1) trials. All that are left leave at
    failure m.

    Args:
        n: the units put on test.
        m: the failure that ends it, from 1 to n.
        p: the chance that a spare unit is withdrawn at a failure, from 0 to 1.

    >>> import jax, jaxcens as jc
    >>> plan = jc.BinomialRemovals(12, 4, p=0.3)
    >>> jc.sample(jax.random.key(0), jc.Exponential(1.0), plan).removed.tolist()
    [2, 3, 1, 2]
    """

    p: Scalar = unit_interval()

    _scalars = ("p",)

    def removals_in_words(self) -> str:
        if defining_class(self) is not BinomialRemovals:
            return super().removals_in_words()
        return f"give each a {percent(float(self.p), 3)} chance of being withdrawn"

    def _uniforms_needed(self) -> int:
        return self.n - self.m if defining_class(self) is BinomialRemovals else 0

    def _draws(self, key: Array, uniforms: Array, spare: Array) -> Array:
        # A subclass's rule may keep units that were to leave.
        if defining_class(self) is not BinomialRemovals:
            return super()._draws(key, uniforms, spare)
        # Each spare unit leaves at a geometric stage: far cheaper to draw than m binomials.
        leaves = (self.p > 0) & (jnp.arange(len(uniforms)) < spare)
        stage = jnp.where(leaves, log(uniforms) / jnp.log1p(-self.p), self.m)
        stage = fusion_barrier(jnp.nan_to_num(stage).clip(0, self.m - 1).astype(jnp.int32))
        return jnp.zeros(self.m, jnp.int32).at[stage].add(1, mode="promise_in_bounds")

    def _withdraw_drawn(self, i: Array, time: Array, spare: Array, draw: Array) -> Array:
        is_count = defining_class(self) is BinomialRemovals
        return draw if is_count else super()._withdraw_drawn(i, time, spare, draw)

    def _log_chance(self, i: Array, time: Array, spare: Array, gone: Array) -> Array:
        if defining_class(self) is not BinomialRemovals:
            return super()._log_chance(i, time, spare, gone)
        p = jnp.where((self.p > 0) & (self.p < 1), self.p, 0.5)
        return gone * jnp.log(p) + (spare - gone) * jnp.log1p(-p)

    def withdraw(self, i: Array, time: Array, spare: Array, key: Array) -> Array:
        return jax.random.binomial(key, spare, self.p).astype(jnp.int32)

    def removal_probabilities(self, i: Array, time: Array, spare: Array) -> Array:
        gone = np.arange(self.n - self.m + 1)
        kept = jnp.maximum(spare - gone, 0)
        logs = jnp.asarray(log_factorial(gone), float)
        log_chance = logs[spare] - logs - logs[kept]
        factor, possible = jnp.ones(()), gone <= spare
        # One factor of each power stays outside the exponential, for the gradient at p = 0 and 1.
        for chance, count in ((self.p, gone), (1 - self.p, kept)):
            factor *= jnp.where(count > 0, chance, 1)
            possible &= (chance > 0) | (count <= 1)
            log_chance += jnp.maximum(count - 1, 0) * jnp.log(jnp.where(chance > 0, chance, 1))
        return factor * jnp.exp(jnp.where(possible, log_chance, -jnp.inf))
