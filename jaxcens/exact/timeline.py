"""A lifetime's cumulative hazard, cut into segments by a plan's thresholds, and integrals on it."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxcens.core.checks import T
from jaxcens.core.compiling import jit
from jaxcens.core.pytree import Pytree
from jaxcens.core.types import Scalar
from jaxcens.exact.segment import Segment, count_chances, cumhaz_at
from jaxcens.lifetimes.base import Lifetime
from jaxcens.lifetimes.law import Law
from jaxcens.numerics.logspace import at_least, at_most
from jaxcens.numerics.quadrature import FOREVER


class Timeline(Pytree):
    """The segments of a test. All plans with the same n share its programs, as it has no removals.

    Weights are indexed [k, j]: by segment, and by ordinary order statistic within it.
    """

    life: Lifetime
    starts: Array
    cumhazes: Array  # the cumulative hazard at each start
    lengths: Array  # the rise in it; NaN for a lifetime that is out of range
    size: Array  # the units in a group, whose hazard is that many times a unit's
    masked: Array | None = None  # the chance that a failure's cause is lost

    @staticmethod
    @jit
    def of(
        life: Lifetime, starts: Array, size: Array | None = None, masked: Array | None = None
    ) -> "Timeline":
        starts = starts.at[0].set(-jnp.inf) if Law(life).axis.is_signed else at_least(starts, 0)
        size = jnp.asarray(1 if size is None else size, float)
        cumhazes = jnp.zeros(1) if len(starts) == 1 else jnp.append(0, cumhaz_at(life, starts[1:]))
        last = (
            at_most(size * (Law(life).total_hazard - cumhazes[-1]), FOREVER)
            if Law(life).has_cure_fraction
            else FOREVER
        )
        lengths = jnp.append(size * jnp.diff(cumhazes), last) * jnp.where(
            Law(life).is_proper(), 1, jnp.nan
        )
        return Timeline(life, starts, size * cumhazes, lengths, size, masked)

    @property
    def known(self) -> Array | float:
        """The chance that a failure's cause is recorded."""
        return 1.0 if self.masked is None else 1 - self.masked

    def counts(self, n: int) -> Array:
        """[k, j]: the chance that a segment holds just j failures of n ordinary units."""
        return jax.vmap(lambda length: count_chances(n, length))(self.lengths)

    def chances(self, n: int) -> Array:
        """[k, j]: the chance that a segment holds more than j failures of n ordinary units."""
        return lax.cumsum(self.counts(n), 1, reverse=True)[:, 1:]

    def locate(self, time: Array) -> tuple[Array, Array]:
        """The segment that holds ``time``, and how far H has risen within it by then."""
        k = jnp.sum(self.starts[1:] <= time)
        elapsed = self.size * cumhaz_at(self.life, time) - self.cumhazes[k]
        return k, jnp.where(jnp.isnan(time), time, elapsed)

    @jit
    def total(self, weights: Array) -> Array:
        """The weighted count of the failures that happen."""
        return jnp.sum(weights * self.chances(weights.shape[1]))

    def _mix(self, weights: Array, integrate: Callable[[Segment], T]) -> T:
        @jax.checkpoint
        def one(part: tuple[Array, Array, Array]) -> T:
            start, length, weights = part
            integrals = integrate(Segment.of(self.life, len(weights), start, length, self.size))
            return jax.tree.map(lambda x: jnp.tensordot(weights, x, 1), integrals)

        sums = lax.map(one, (self.cumhazes, self.lengths, weights))
        return jax.tree.map(lambda x: x.sum(0), sums)

    @jit
    def moment(self, weights: Array, atoms: Array, order: Scalar, about: Scalar = 0.0) -> Array:
        """The weighted sum of time ** order, over failures and over the starts of segments.

        On the whole line, time is measured from ``about``.
        """
        axis = Law(self.life).axis
        sums = self._mix(weights, lambda segment: segment.moments(order, axis, about))
        times = jnp.where(jnp.isfinite(self.starts), self.starts - about, 0)
        zero = times == 0
        powers = jnp.where(
            zero, jnp.where(order == 1, times, 0), jnp.where(zero, 1, times) ** order
        )
        total = sums.total + jnp.sum(jnp.where(atoms > 0, atoms * powers, 0))
        is_endless = jnp.any((atoms > 0) & (self.starts == jnp.inf))
        return jnp.where(is_endless, jnp.inf, sums._replace(total=total).value())

    @jit(static="free")
    def information(self, weights: Array, free: tuple[str, ...]) -> Array:
        """The weighted sum of each failure's information."""
        return self._mix(weights, lambda segment: segment.information(self.life, free, self.masked))

    def mean_of(self, weights: Array, f: Callable[[Array], Array]) -> Array:
        """The weighted sum of a function of each failure's log time."""
        return self._mix(weights, lambda segment: segment.mean_of(f))

    def expected_log_likelihood(self, weights: Array, other: Lifetime) -> Array:
        """The weighted sum of what each failure adds to another lifetime's log-likelihood."""
        return self._mix(weights, lambda x: x.expected_log_likelihood(self.life, other, self.known))
