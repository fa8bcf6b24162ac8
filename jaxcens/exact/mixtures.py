"""The time of an event when the lifetime itself is uncertain."""

from collections.abc import Callable, Sequence
from typing import Self

import jax
import jax.numpy as jnp
from jax import Array

from jaxcens.core.types import AnyArray, Tree
from jaxcens.exact.events import EventTime
from jaxcens.numerics.time_axes import Axis


class Mixed(EventTime):
    """A mixture of the ends of one plan under several lifetimes. It has quantiles and tails."""

    _batches: tuple[EventTime, ...]  # each with a leading axis of members
    _weights: tuple[Array, ...]

    @classmethod
    def of(
        cls, ends: Sequence[EventTime], weights: AnyArray, shares: Sequence[AnyArray | None]
    ) -> Self:
        """An end that has ``shares`` is a batch, whose members have those shares of its weight."""
        batches = (
            jax.tree.map(lambda x: jnp.asarray(x)[None], end) if own is None else end
            for end, own in zip(ends, shares, strict=True)
        )
        each = (weights[i] * jnp.asarray([1.0] if x is None else x) for i, x in enumerate(shares))
        return cls(tuple(batches), tuple(each))

    def _mean(self, f: Callable[[EventTime], Tree]) -> Tree:
        means = [
            jax.tree.map(lambda x, own=own: own @ x, jax.vmap(f)(batch))
            for batch, own in zip(self._batches, self._weights, strict=True)
        ]
        return jax.tree.map(lambda *x: sum(x), *means)

    @property
    def _first(self) -> EventTime:
        return jax.tree.map(lambda x: x[0], self._batches[0])

    @property
    def axis(self) -> Axis:
        return self._batches[0].axis

    def tails(self, t: Array) -> tuple[Array, Array]:
        return self._mean(lambda end: end.tails(t))

    def jumps(self) -> tuple[Array, Array]:
        """The times are the plan's, and so are the same for all."""
        times = self._first.jumps()[0]

        def sizes(end: EventTime) -> Array:
            own, atoms = end.jumps()
            return jnp.where(times[:, None] == own, atoms, 0).max(1)

        return times, self._mean(sizes)

    def landmarks(self) -> Array:
        return self._first.landmarks()
