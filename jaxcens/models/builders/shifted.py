"""Lifetimes that start at a threshold."""

import dataclasses

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcens.core.fields import NONNEGATIVE, Range
from jaxcens.core.types import Scalar
from jaxcens.data.rows import Rows
from jaxcens.lifetimes.base import axis_of
from jaxcens.models.builders.delayed import Threshold
from jaxcens.models.builders.whole_line import SignedThreshold
from jaxcens.models.built import family_of
from jaxcens.models.recipe import Family
from jaxcens.numerics.elementary import log1p
from jaxcens.numerics.logspace import at_most, epsilon, log_largest, log_sum, safe_log


def shifted(family: Family, signed: bool = False) -> Family:
    """Build a family with a guaranteed life: S(t) is the family's own at t - threshold.

    ``shifted(Exponential)`` has its maximum likelihood at the first failure. ``shifted(Weibull)``
    has a likelihood that is unbounded there, so a fit looks for a maximum short of it.

    Args:
        family: the family of the life that is left at the threshold.
        signed: whether the threshold may be below 0. The new family is then on the whole line.

    Returns:
        A family with that one's parameters, and a ``threshold``.

    Raises:
        ValueError: if ``family`` is no ``Lifetime`` class, or is on the whole line already.

    Reference: Smith (1985), Biometrika 72, 67-90.

    >>> import jaxcens as jc
    >>> fit = jc.fit(shifted(jc.Exponential), jc.LifeTest([10, 11, 13, 18]))
    >>> print(fit.distribution)
    shifted(Exponential)(rate=0.3333333, threshold=10)
    """
    if axis_of(family).is_signed:
        raise ValueError(
            f"shifted needs a family of positive times, and {family.__name__} is on the whole line"
        )
    return family_of((SignedThreshold if signed else Shifted)((family,)))


@dataclasses.dataclass(frozen=True)
class Shifted(Threshold):
    """The recipe of ``shifted``, in log time."""

    @property
    def title(self) -> str:
        return f"shifted({self.families[0].__name__})"

    def declared(self) -> list[tuple[str, Range]]:
        return [*super().declared(), ("threshold", NONNEGATIVE)]

    def log_age(self, start: Scalar, x: Array) -> tuple[Array, Array, Array]:
        ratio = start * jnp.exp(at_most(-x, 0.99 * log_largest()))
        rounding = 2 * epsilon() * (2 + abs(x).clip(max=log_largest()))
        is_past = ~(ratio >= 1 - rounding)
        return x + log1p(-jnp.where(is_past, ratio, 0)), is_past, abs(ratio - 1) <= rounding

    def x_at(self, start: Scalar, log_age: Array) -> Array:
        return log_sum([safe_log(jnp.asarray(start, float)), log_age])

    def before_failures(self, rows: Rows, gaps: np.ndarray | float) -> Array:
        first = jnp.where(rows.failed > 0, rows.log_times, jnp.inf).min()
        after = jnp.where(rows.failed > 0, jnp.expm1(rows.log_times - first), 0)
        spread = (rows.failed @ after / rows.failed.sum()).clip(1e-6, 1)
        return jnp.exp(first) / (1 + spread * jnp.asarray(gaps, float))
