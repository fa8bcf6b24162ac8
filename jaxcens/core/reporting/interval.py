"""An interval, with the method that made it."""

from collections.abc import Iterator
from statistics import NormalDist

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcens.core.checks import check_choice, check_probability, is_surely, is_traced
from jaxcens.core.compiling import jit
from jaxcens.core.fields import static
from jaxcens.core.pytree import Pytree
from jaxcens.core.reporting.report import Report, Row, rows_of
from jaxcens.core.reporting.wording import sided
from jaxcens.core.types import AnyArray, Json, Scalar

SIDES = ("both", "lower", "upper")


def central_level(level: Scalar, side: str) -> Scalar:
    """Check a user's level and side, and give the level of the central interval with that end."""
    check_probability("level", level)
    check_choice("side", side, SIDES)
    if side != "both" and is_surely(level < 0.5):
        raise ValueError(f"level must be at least 0.5 for a one-sided bound, got {level}")
    return level if side == "both" else 2 * level - 1


def one_sided(ends: Array, side: str, least: Scalar, most: Scalar) -> Array:
    """Ends on the first axis, with the one that is not wanted moved to the end of the range."""
    if side == "both":
        return ends
    index, edge = (1, most) if side == "lower" else (0, least)
    return ends.at[index].set(jnp.where(jnp.isnan(ends[1 - index]), jnp.nan, edge))


@jit
def tails_of(level: Scalar) -> Array:
    """The probabilities at the two ends of an equal-tailed interval."""
    return (1 + jnp.array([-1, 1]) * level) / 2


def normal_quantiles(level: Scalar) -> AnyArray:
    """-z and z. A concrete level stays on the host, where nothing is compiled."""
    if is_traced(level):
        return np.array([-1.0, 1.0]) * 2**0.5 * jax.lax.erf_inv(level)
    return np.array([1, -1]) * NormalDist().inv_cdf((1 - float(level)) / 2)


class Interval(Report, Pytree):
    """An interval or a one-sided bound, which unpacks as ``lower, upper``.

    Attributes:
        lower: the lower end, in the quantity's shape. An end that could not be found is NaN.
        upper: the upper end.
        estimate: the point estimate.
        level: the confidence, or for a posterior the probability.
        method: the name of the method.
        of: the quantity, in words.
        failed: for a method that simulates, how many resamples could not be fitted.
        side: "both"; or "lower" or "upper" for a bound, whose other end is that of the quantity's
            range.
        caution: why it may not cover what it says, if there is a reason.
        note: anything else that is needed to read it.

    >>> import jaxcens as jc
    >>> lower, upper = jc.interval(jc.fit(jc.Exponential, jc.datasets.insulating_fluid()), "rate")
    >>> print(f"{lower:.4f} {upper:.4f}")
    0.0550 0.2201
    """

    lower: Array
    upper: Array
    estimate: Array
    level: Scalar
    method: str = static()
    of: str = static()
    failed: Array | None = None
    side: str = static(default="both")
    caution: str | None = static(default=None)
    note: str | None = static(default=None)

    @property
    def status(self) -> str | list[Json]:
        """For each entry: found, lower_not_found, upper_not_found or not_found."""
        names = np.array(["found", "lower_not_found", "upper_not_found", "not_found"])
        return names[np.isnan(self.lower) + 2 * np.isnan(self.upper)].tolist()

    @property
    def width(self) -> Array:
        """Upper less lower."""
        return self.upper - self.lower

    def __iter__(self) -> Iterator[Array]:
        return iter((self.lower, self.upper))

    def _title(self) -> str:
        kind = sided("interval", self.side)
        return f"{self.method} {kind} for {self.of}"

    def _notes(self) -> list[str]:
        return [text for text in (self.note, self.caution) if text]

    def _facts(self) -> Row:
        figures = "estimate", "lower", "upper", "failed"
        names = "of", "method", "level", *figures, "side", "status", "caution", "note"
        return {name: getattr(self, name) for name in names if getattr(self, name) is not None}

    def _rows(self) -> list[Row]:
        return rows_of(**{k: x for k, x in self._facts().items() if k not in ("caution", "note")})
