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
    """Progressive hybrid censoring: follow a scheme, and stop at failure m or at a set time.

    With k = ``min_failures``, the test ends at max(X_k, min(X_m, threshold)).

    Args:
        removals: the units withdrawn at each failure, as for ``Progressive``.
        threshold: the time limit, 0 or more.
        min_failures: the failures that must be seen before the limit can end the test.
        n: the number of units. Give it to have it checked, or when the removals are traced.

    Raises:
        ValueError: for removals that are no scheme, or a ``min_failures`` above m.

    >>> import jaxcens as jc
    >>> print(f"{jc.expected_failures(jc.Exponential(1.0), jc.Hybrid('1*5', threshold=0.5)):.3f}")
    3.161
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
        if not self.min_failures:
            return self.threshold
        return jnp.where(failures < self.min_failures, jnp.inf, self.threshold)

    def _resized_fields(self, n: int, m: int) -> dict[str, object]:
        least = round(self.min_failures * m / self.m)
        return super()._resized_fields(n, m) | {"min_failures": least}


class TypeI(Hybrid):
    """Type-I censoring: run every unit until it fails or a set time comes.

    Args:
        n: the units put on test.
        time: when the test ends, 0 or more.
        threshold: another name for ``time``, which is the one that the plan keeps it under.

    >>> TypeI(20, time=500.0)
    TypeI(n=20, time=500)
    """

    has_independent_units = True

    def __init__(
        self, n: int, time: Scalar | None = None, *, threshold: Scalar | None = None
    ) -> None:
        end = checked("time", threshold if time is None else time, fields.TIME)
        super().__init__([0] * Plan(n, n).n, end)

    def __repr__(self) -> str:
        is_one = not is_traced(self) and not jnp.ndim(self.threshold)
        return f"TypeI(n={self.n}, time={self.threshold:.7g})" if is_one else super().__repr__()
