"""The likelihood of censored and truncated data, which is the same under every plan."""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxcens.core.checks import as_floats
from jaxcens.core.compiling import jit
from jaxcens.core.loops import fold
from jaxcens.core.pytree import in_range, with_values
from jaxcens.data.lifetest import LifeTest, check_data, padded
from jaxcens.fitting.spans import interval_terms
from jaxcens.lifetimes.base import Lifetime, check_lifetime
from jaxcens.lifetimes.law import Law
from jaxcens.numerics.elementary import log, log1p
from jaxcens.numerics.jets import derivatives

_BLOCK = 8


class Rows(NamedTuple):
    """Data in the form that a likelihood reads many times over."""

    log_times: Array
    failed: Array
    leaving: Array
    widths: Array | None = None  # log(time / since): 0 if exact, and inf if left-censored
    log_entries: Array | None = None

    @classmethod
    def of(cls, data: LifeTest) -> "Rows":
        """Padding takes the earliest time, where the family is sure to be as sound."""
        times, since, entry, leaving = (
            data.times,
            data.since,
            data.entry,
            data.failed + data.removed,
        )
        counts = (jnp.where(times == 0, data.failed, c) for c in (data.failed, leaving))
        failed, leaving = (c.astype(times.dtype) for c in counts)
        first = lax.stop_gradient(jnp.where(leaving > 0, times, jnp.inf).min())
        times = jnp.where(leaving > 0, times, jnp.where(first < jnp.inf, first, 1))
        rows = cls(log(times), failed, leaving)
        if since is not None:
            since = jnp.where((failed > 0) & (since != times), since, lax.stop_gradient(times))
            is_inside = (since != 0) & (since != times)
            widths = log1p(jnp.where(is_inside, times - since, 0) / jnp.where(is_inside, since, 1))
            rows = rows._replace(widths=jnp.where(since == 0, jnp.inf, widths))
        if entry is not None:
            is_late = (entry != 0) & (leaving > 0)
            logs = jnp.where(is_late, log(jnp.where(is_late, entry, 1)), -jnp.inf)
            rows = rows._replace(log_entries=logs)
        return rows

    def terms(self, life: Lifetime) -> Array:
        """Each row's part of the log-likelihood."""
        law, (x, failed, leaving, widths, log_entries) = Law(life), self
        if widths is None:
            terms = law.log_likelihood(x, failed, leaving)
        else:
            terms = interval_terms(law, x, widths, failed, leaving - failed)
        if log_entries is None:
            return terms
        is_late = log_entries != -jnp.inf
        spared = law.cumulative(jnp.where(is_late, log_entries, x))
        return terms + leaving * jnp.where(is_late, spared, 0)

    def log_likelihood(self, life: Lifetime) -> Array:
        """The sum over the rows."""
        return jnp.sum(self.terms(life))

    def log_likelihood_by_blocks(self, life: Lifetime) -> Array:
        """The same for very many lifetimes, where it pays to stop at the last row in use."""
        count = len(self.leaving)
        if count <= _BLOCK or count % _BLOCK:
            return self.log_likelihood(life)
        blocks = jax.tree.map(lambda x: x.reshape(-1, _BLOCK), self)
        used = jnp.where(blocks.leaving.any(1), jnp.arange(count // _BLOCK) + 1, 0).max()

        def add(i: Array, total: Array) -> Array:
            return total + jax.tree.map(lambda x: x[i], blocks).terms(life)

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

    A failure in an interval has S(since) - S(t) in place of f(t), and a unit that entered late is
    divided by S(entry).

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
