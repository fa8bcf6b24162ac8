"""Adaptive progressive censoring."""

import math
from typing import TYPE_CHECKING, ClassVar

import jax.numpy as jnp
from jax import Array

from jaxcens.core import fields
from jaxcens.core.types import Numbers, Scalar
from jaxcens.plans.kinds.progressive import Scheduled


def _is_never(stop: Scalar) -> bool:
    return isinstance(stop, float) and stop == math.inf


class Adaptive(Scheduled):
    """Adaptive progressive censoring: once a test is running late, keep every unit on to the end.

    Failures up to the threshold follow the removals. Those after it withdraw nothing until failure
    m.

    Args:
        removals: the units planned to be withdrawn at each failure, as for ``Progressive``.
        threshold: the time, 0 or more, after which no more are withdrawn.
        stop: a time at which the test ends, if failure m has not come.
        n: the number of units. Give it to have it checked, or when the removals are traced.

    Raises:
        ValueError: for removals that are no scheme, a negative time, or a stop in a subclass.

    Reference: Ng, Kundu and Chan (2009), Naval Research Logistics 56, 687-698.

    >>> import jax, jaxcens as jc
    >>> plan = jc.Adaptive("2*4", threshold=0.2)
    >>> jc.sample(jax.random.key(0), jc.Exponential(1.0), plan).removed.tolist()
    [2, 0, 0, 6]
    """

    threshold: Scalar = fields.threshold()

    if TYPE_CHECKING:
        stop: Scalar
    else:
        stop = math.inf  # a field only in the subclass, so that no other plan pays for a deadline

    _scalars: ClassVar[tuple[str, ...]] = ("threshold",)

    def __init__(
        self, removals: Numbers, threshold: Scalar, stop: Scalar = math.inf, *, n: int | None = None
    ) -> None:
        if type(self) is Adaptive and not _is_never(stop):
            object.__setattr__(self, "__class__", StoppedAdaptive)
        if isinstance(self, StoppedAdaptive):
            self._set(stop=stop)
        elif not _is_never(stop):
            raise ValueError(f"{type(self).__name__} is a subclass, so it cannot take a stop")
        self._schedule(removals, n, threshold=threshold)

    def withdraw(self, i: Array, time: Array, spare: Array, key: Array) -> Array:
        return jnp.where(time <= self.threshold, super().withdraw(i, time, spare, key), 0)


class StoppedAdaptive(Adaptive):
    """What ``Adaptive`` gives when it has a ``stop``."""

    stop: Scalar = fields.threshold()

    _scalars = ("threshold", "stop")

    __init__ = Adaptive.__init__

    def deadline(self, failures: Array) -> Scalar:
        return self.stop

    def __repr__(self) -> str:
        return super().__repr__().removeprefix("Stopped")
