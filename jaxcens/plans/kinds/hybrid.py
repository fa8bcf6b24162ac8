"""Progressive hybrid censoring, and Type-I censoring as its special case."""

import jax.numpy as jnp
from jax import Array

from jaxcens.core import fields
from jaxcens.core.checks import is_traced, whole_number
from jaxcens.core.pytree import checked
from jaxcens.core.types import Numbers, Scalar
from jaxcens.plans.base import Plan
from jaxcens.plans.kinds.progressive import Scheduled


class Hybrid(Scheduled):
    """Follow ``removals``, and stop at failure m or at ``threshold``, whichever is first.

    The test never stops before it has seen ``min_failures`` failures.
    """

    threshold: Scalar = fields.threshold()
    min_failures: int = fields.static()

    _scalars = ("threshold",)

    def __init__(
        self, removals: Numbers, threshold: Scalar, min_failures: int = 0, *, n: int | None = None
    ) -> None:
        least = whole_number("min_failures", min_failures, least=0)
        self._schedule(removals, n, threshold=threshold, min_failures=least)
        if least > self.m:
            raise ValueError(f"min_failures must be at most m = {self.m}, got {least}")

    def deadline(self, failures: Array) -> Scalar:
        return jnp.where(failures < self.min_failures, jnp.inf, self.threshold)

    def _resized_fields(self, n: int, m: int) -> dict[str, object]:
        least = round(self.min_failures * m / self.m)
        return super()._resized_fields(n, m) | {"min_failures": least}


class TypeI(Hybrid):
    """Run ``n`` units until ``time``, which may also be given as the plan's ``threshold``."""

    has_independent_units = True

    def __init__(
        self, n: int, time: Scalar | None = None, *, threshold: Scalar | None = None
    ) -> None:
        end = checked("time", threshold if time is None else time, fields.TIME)
        super().__init__([0] * Plan(n, n).n, end)

    def __repr__(self) -> str:
        is_one = not is_traced(self) and not jnp.ndim(self.threshold)
        return f"TypeI(n={self.n}, time={self.threshold:.7g})" if is_one else super().__repr__()
