"""Adaptive progressive censoring."""

import math
from typing import TYPE_CHECKING, ClassVar

import jax.numpy as jnp
from jax import Array

from jaxcens.core import fields
from jaxcens.core.types import Numbers, Scalar, Tree
from jaxcens.plans.kinds.progressive import Scheduled


def _is_never(stop: Scalar) -> bool:
    return isinstance(stop, float) and stop == math.inf


class Adaptive(Scheduled):
    """Follow ``removals`` up to ``threshold``; after it, withdraw nothing until failure m.

    With ``stop``, the test ends then if it has not before.

    Reference: Ng, Kundu and Chan (2009), Naval Research Logistics 56, 687-698.
    """

    threshold: Scalar = fields.threshold()

    if TYPE_CHECKING:
        stop: Scalar
    else:
        stop = math.inf  # a field only in the subclass, so that no other plan pays for a deadline

    _scalars: ClassVar[tuple[str, ...]] = ("threshold",)

    def __new__(cls, *arguments: Tree, **keywords: Tree) -> "Adaptive":
        stop = arguments[2] if len(arguments) > 2 else keywords.get("stop", math.inf)
        return super().__new__(StoppedAdaptive if cls is Adaptive and not _is_never(stop) else cls)

    def __init__(
        self, removals: Numbers, threshold: Scalar, stop: Scalar = math.inf, *, n: int | None = None
    ) -> None:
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
