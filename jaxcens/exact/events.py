"""The distribution of the time of an event: a given failure, or the end of the test."""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jaxcens.core.checks import as_array
from jaxcens.core.compiling import jit
from jaxcens.core.pytree import Pytree
from jaxcens.core.reporting.report import Report, Row
from jaxcens.core.types import Scalar
from jaxcens.exact.segment import count_chances
from jaxcens.exact.timeline import Timeline
from jaxcens.lifetimes.integrals import nodes_of
from jaxcens.lifetimes.law import Law
from jaxcens.numerics.logspace import epsilon, log_largest
from jaxcens.numerics.quadrature import exponential_rule
from jaxcens.numerics.search.roots import find_root
from jaxcens.numerics.time_axes import Axis


def _pointwise(
    method: Callable[["EventTime", Array], Array],
) -> Callable[["EventTime", ArrayLike], Array]:
    compiled = jit(lambda event, x: jnp.vectorize(functools.partial(method, event))(x))
    return functools.wraps(method)(lambda self, x: compiled(self, as_array(x)))


class EventTime(Report, Pytree):
    """The exact distribution of the time of an event, with SciPy's method names.

    A plan with a deadline may stop before a given failure. ``probability`` is the chance that the
    event happens at all, and everything else is conditional on that. The end of such a test has an
    atom at each time that it can stop, which ``pdf`` leaves out.

    It is the result of ``duration`` and of ``failure_time``.

    >>> import jaxcens as jc
    >>> end = jc.duration(jc.Exponential(1.0), jc.TypeII(2, 1))
    >>> print(f"{end.mean():.2f} {end.std():.2f}")
    0.50 0.50
    """

    @property
    def probability(self) -> Array:
        """The chance that the event happens."""
        raise NotImplementedError

    @property
    def axis(self) -> Axis:
        """That of the lifetime."""
        raise NotImplementedError

    def moment(self, order: Scalar) -> Array:
        """E[T ** order], for a positive order, a whole one if T can be negative. It may be inf."""
        return self.moment_about(order, 0.0)

    def moment_about(self, order: Scalar, about: Scalar) -> Array:
        """The same with T measured from ``about``, which is 0 unless T can be negative."""
        raise NotImplementedError

    def tails(self, t: Array) -> tuple[Array, Array]:
        """P(T <= t) and P(T > t) at one time, each a sum of positive terms."""
        raise NotImplementedError

    def density(self, t: Array) -> Array:
        """The density at one time, without any atom."""
        raise NotImplementedError

    def jumps(self) -> tuple[Array, Array]:
        """The times that may have an atom, and its size at each."""
        raise NotImplementedError

    def landmarks(self) -> Array:
        """Log times, between neighbours of which the distribution function is all but a cubic."""
        raise NotImplementedError

    def mean(self) -> Array:
        """The expected time."""
        return self.moment(1.0)

    def variance(self) -> Array:
        """The variance of the time."""
        if self.axis.is_signed:
            return self.moment_about(2.0, jnp.nan_to_num(self.mean(), posinf=0, neginf=0))
        second = self.moment(2.0)
        return jnp.where(second == jnp.inf, jnp.inf, (second - self.mean() ** 2).clip(min=0))

    def std(self) -> Array:
        """The standard deviation of the time."""
        return jnp.sqrt(self.variance())

    def _typical(self) -> Array:
        """A log time from which to search."""
        return jnp.median(self.landmarks())

    @_pointwise
    def cdf(self, t: Array) -> Array:
        """The chance that the event has happened by t."""
        return self.tails(t)[0]

    @_pointwise
    def sf(self, t: Array) -> Array:
        """The chance that it happens after t."""
        return self.tails(t)[1]

    @_pointwise
    def pdf(self, t: Array) -> Array:
        """The density."""
        return self.density(t)

    @_pointwise
    def ppf(self, p: Array) -> Array:
        """The time by which the event has happened with chance p."""
        starts, atoms = self.jumps()
        after = jax.vmap(lambda t: self.tails(t)[0])(starts)
        within = (atoms > 0) & (p > after - atoms) & (p <= after + 100 * epsilon())
        smooth = ~jnp.any(within) & (p > 0) & (p < 1)
        chance, start = jnp.where(smooth, p, 0.5), lax.stop_gradient(self._typical())

        def miss(x: Array) -> Array:
            below, above = self.tails(self.axis.time(jnp.where(smooth, x, start)))
            odds = jnp.log(below.clip(1e-30)) - jnp.log(above.clip(1e-30))
            return jnp.where(smooth, odds - jnp.log(chance / (1 - chance)), x - start)

        edge = jnp.where(p == 0, self.axis.origin, jnp.where(p == 1, jnp.inf, jnp.nan))
        edge = jnp.where(jnp.any(within), starts[jnp.argmax(within)], edge)
        return jnp.where(smooth, self.axis.time(find_root(miss, start)), edge)

    def _title(self) -> str:
        return "EventTime"

    def _rows(self) -> list[Row]:
        quantiles = {f"{p:.0%}": self.ppf(p) for p in (0.1, 0.5, 0.9)}
        return [{"mean": self.mean(), "std": self.std(), **quantiles}]


class ChainEvent(EventTime):
    """An event in one test."""

    _timeline: Timeline
    _weights: Array  # [k, j] the chance that an ordinary failure brings the event
    _atoms: Array  # [k] the chance that the start of a segment does

    @property
    @jit
    def probability(self) -> Array:
        return self._timeline.total(self._weights) + self._atoms.sum()

    @jit
    def _shares(self) -> tuple[Array, Array]:
        return self._weights / self.probability, self._atoms / self.probability

    @property
    def axis(self) -> Axis:
        return Law(self._timeline.life).axis

    def moment_about(self, order: Scalar, about: Scalar) -> Array:
        return self._timeline.moment(*self._shares(), order, about)

    def tails(self, t: Array) -> tuple[Array, Array]:
        (k, elapsed), weights, n = self._timeline.locate(t), self._weights, self._weights.shape[1]
        counts, segments = count_chances(n, elapsed), jnp.arange(len(weights))
        within = jnp.sum(weights * self._timeline.chances(n), 1)
        before = (segments < k) @ within + (segments <= k) @ self._atoms
        below = before + counts[1:] @ jnp.cumsum(weights[k])
        # Those to come in later segments, and those in this one that are not among the first j.
        later = (segments > k) @ (within + self._atoms)
        pending = jnp.cumsum(counts - self._timeline.counts(n)[k])[:-1]
        return below / self.probability, (later + weights[k] @ pending).clip(0) / self.probability

    def density(self, t: Array) -> Array:
        k, elapsed = self._timeline.locate(t)
        counts = self._timeline.size * count_chances(self._weights.shape[1], elapsed)
        rate = jnp.sum(counts[:-1] * jnp.arange(len(counts) - 1, 0, -1) * self._weights[k])
        return jnp.where(rate == 0, 0, self._timeline.life.hazard(t) * rate / self.probability)

    def jumps(self) -> tuple[Array, Array]:
        return self._timeline.starts, self._atoms / self.probability

    def landmarks(self) -> Array:
        """The nodes of the rule, from the start of every segment, and the times of any kinks."""
        timeline, far = self._timeline, 0.7 * log_largest()
        far = np.exp(far / 4) if self.axis.is_signed else far
        law, still = Law(timeline.life), lax.stop_gradient(timeline)
        cumhazes = still.cumhazes[:, None] + np.exp(
            exponential_rule(2 * self._weights.shape[1] + 60)[0][::2]
        )
        nodes = nodes_of(Law(still.life), jnp.log(cumhazes / still.size))[0]
        # The first nodes round to their segment's start, and so must move with it in a gradient.
        starts = self.axis.safe_x(timeline.starts)
        moves = jnp.where(abs(starts) < far, starts, 0)
        nodes = jnp.ravel(nodes + (moves - lax.stop_gradient(moves))[:, None])
        marks = jnp.concatenate([nodes, starts, jnp.array(law.breaks(), float)])
        return jnp.where(abs(marks) < far, marks, nodes[0].clip(-far, far))

    def _typical(self) -> Array:
        law = Law(self._timeline.life)
        return law.log_time(law.reachable(0.0) + jnp.zeros(()))
