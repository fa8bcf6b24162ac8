"""The likelihood of right-censored data, which is the same under every plan."""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxcens.core.checks import as_floats
from jaxcens.core.compiling import jit
from jaxcens.core.loops import fold
from jaxcens.core.pytree import in_range, with_values
from jaxcens.data.lifetest import LifeTest, check_data, padded
from jaxcens.lifetimes.base import Lifetime, check_lifetime
from jaxcens.lifetimes.law import Law
from jaxcens.numerics.elementary import log
from jaxcens.numerics.jets import derivatives

_BLOCK = 8


class Rows(NamedTuple):
    """Data in the form that a likelihood reads many times over."""

    log_times: Array
    failed: Array
    leaving: Array

    @classmethod
    def of(cls, data: LifeTest) -> "Rows":
        """Padding takes the first row's time, where the family is sure to be as sound."""
        leaving = data.failed + data.removed
        counts = (jnp.where(data.times == 0, data.failed, c) for c in (data.failed, leaving))
        failed, leaving = (c.astype(data.times.dtype) for c in counts)
        first = jnp.where(leaving[0] > 0, data.times[0], 1)
        return cls(log(jnp.where(leaving > 0, data.times, first)), failed, leaving)

    def log_likelihood(self, life: Lifetime) -> Array:
        """The sum over the rows."""
        return jnp.sum(Law(life).log_likelihood(*self))

    def log_likelihood_by_blocks(self, life: Lifetime) -> Array:
        """The same for very many lifetimes, where it pays to stop at the last row in use."""
        count = len(self.leaving)
        if count <= _BLOCK or count % _BLOCK:
            return self.log_likelihood(life)
        blocks = jax.tree.map(lambda x: x.reshape(-1, _BLOCK), self)
        used = jnp.where(blocks.leaving.any(1), jnp.arange(count // _BLOCK) + 1, 0).max()

        def add(i: Array, total: Array) -> Array:
            return total + Law(life).log_likelihood(*jax.tree.map(lambda x: x[i], blocks))

        return fold(used, add, jnp.zeros(_BLOCK, self.leaving.dtype)).sum()


@jit
def _log_likelihood(life: Lifetime, data: LifeTest) -> Array:
    return Rows.of(data).log_likelihood(life) * jnp.where(in_range(life), 1, jnp.nan)


@jit
def _derivatives(life: Lifetime, data: LifeTest) -> tuple[Array, Array, Array]:
    def at(values: Sequence[Array]) -> Array:
        return _log_likelihood(with_values(life, life.params, values), data)

    return derivatives(at, jnp.array(list(life.params.values())))


def _checked(life: Lifetime, data: LifeTest) -> tuple[Lifetime, LifeTest]:
    check_lifetime(life, simulated=False)
    check_data(data)
    return as_floats(life), padded(data)


def log_likelihood(life: Lifetime, data: LifeTest) -> Array:
    """The sum of failed * log f(t) + removed * log S(t), with no combinatorial constant.

    >>> import jaxcens as jc
    >>> data = jc.datasets.insulating_fluid()
    >>> print(f"{jc.log_likelihood(jc.Weibull(0.97432336, 9.22542429), data):.5f}")
    -25.65032
    """
    return _log_likelihood(*_checked(life, data))


def score(life: Lifetime, data: LifeTest) -> Array:
    """The gradient of the log-likelihood, in parameter order."""
    return _derivatives(*_checked(life, data))[1]


def observed_information(life: Lifetime, data: LifeTest) -> Array:
    """Minus the Hessian of the log-likelihood, in parameter order."""
    return -_derivatives(*_checked(life, data))[2]
