"""Lifetimes that start at a threshold."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcens.core.fields import NONNEGATIVE, Range
from jaxcens.core.types import Scalar
from jaxcens.data.rows import Rows
from jaxcens.lifetimes.base import Lifetime, axis_of
from jaxcens.models.builders.threshold_starts import GAPS, fewest_gaps, rows_past
from jaxcens.models.builders.whole_line import SignedThreshold
from jaxcens.models.built import family_of
from jaxcens.models.recipe import Family, Recipe, StartFinder, Starts, Values, equal_length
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


def _log_age(threshold: Scalar, x: Array) -> tuple[Array, Array, Array]:
    """The log of the time past the threshold, where x is past it, and where it is just at it."""
    ratio = threshold * jnp.exp(at_most(-x, 0.99 * log_largest()))
    rounding = 2 * epsilon() * (2 + abs(x).clip(max=log_largest()))
    is_past = ~(ratio >= 1 - rounding)
    return x + log1p(-jnp.where(is_past, ratio, 0)), is_past, abs(ratio - 1) <= rounding


@dataclasses.dataclass(frozen=True)
class Shifted(Recipe):
    """The recipe of ``shifted``: H(t) is the inner family's at t - threshold."""

    has_one_peak = False
    thresholds = ("threshold",)

    @property
    def title(self) -> str:
        return f"shifted({self.families[0].__name__})"

    def declared(self) -> list[tuple[str, Range]]:
        return [*super().declared(), ("threshold", NONNEGATIVE)]

    def log_cumulative(self, life: Lifetime, x: Array) -> Array:
        age, is_past, _ = _log_age(life.params["threshold"], x)
        return jnp.where(is_past, self.laws(life)[0].log_cumulative(age), -jnp.inf)

    def cumulative(self, life: Lifetime, x: Array) -> Array:
        age, is_past, _ = _log_age(life.params["threshold"], x)
        return jnp.where(is_past, self.laws(life)[0].cumulative(age), 0)

    def log_hazard(self, life: Lifetime, x: Array) -> Array:
        (age, is_past, is_at), (law,) = _log_age(life.params["threshold"], x), self.laws(life)
        before = jnp.where(is_at, law.log_hazard_at_zero(), -jnp.inf)
        return jnp.where(is_past, law.log_hazard(age), before)

    def cause_shares(self, life: Lifetime, x: Array) -> dict[str, Array]:
        age, is_past, _ = _log_age(life.params["threshold"], x)
        return super().cause_shares(life, jnp.where(is_past, age, -0.3 * log_largest()))

    def _later(self, life: Lifetime, x: Array) -> Array:
        return log_sum([safe_log(jnp.asarray(life.params["threshold"], float)), x])

    def log_time(self, life: Lifetime, log_cumhaz: Array) -> Array:
        return self._later(life, self.laws(life)[0].log_time(log_cumhaz))

    def ends(self, life: Lifetime) -> tuple[Scalar, Scalar]:
        low, high = super().ends(life)
        return low + life.params["threshold"], high + life.params["threshold"]

    def breaks(self, life: Lifetime) -> list[Array]:
        return [self._later(life, x) for x in [jnp.asarray(-jnp.inf), *super().breaks(life)]]

    def starts(self, rows: Rows, held: Values, rough: StartFinder) -> Starts:
        return self._starts(rows, held, rough, GAPS)

    def fewer_starts(self, rows: Rows, held: Values, rough: StartFinder) -> Starts:
        return self._starts(rows, held, rough, fewest_gaps(self.families[0]))

    def _starts(self, rows: Rows, held: Values, rough: StartFinder, gaps: np.ndarray) -> Starts:
        (part,), is_failure = self.parts, rows.failed > 0
        first = jnp.where(is_failure, rows.log_times, jnp.inf).min()

        def one(threshold: Array) -> Starts:
            ages, is_past, _ = _log_age(threshold, rows.log_times)
            aged = rows_past(rows, ages, is_past)
            return equal_length(
                {"threshold": threshold, **rough(part.family, aged, part.pick(held))}
            )

        if "threshold" in held:
            return one(jnp.asarray(held["threshold"], float))
        after = jnp.where(is_failure, jnp.expm1(rows.log_times - first), 0)
        spread = (rows.failed @ after / rows.failed.sum()).clip(1e-6, 1)
        thresholds = jnp.exp(first) / (1 + spread * jnp.asarray(gaps, float))
        return {name: x.ravel() for name, x in jax.vmap(one)(thresholds).items()}
