"""An interval, with the method that made it."""

from collections.abc import Iterator
from statistics import NormalDist

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcens.core.checks import is_traced
from jaxcens.core.compiling import jit
from jaxcens.core.fields import static
from jaxcens.core.pytree import Pytree
from jaxcens.core.report import Report, Row, rows_of
from jaxcens.core.types import AnyArray, Scalar


@jit
def tails_of(level: Scalar) -> Array:
    """The probabilities at the two ends of an equal-tailed interval."""
    return (1 + jnp.array([-1, 1]) * level) / 2


def normal_quantiles(level: Scalar) -> AnyArray:
    """-z and z. A concrete level stays on the host, since ``ndtri`` is slow to compile."""
    if is_traced(level):
        return jax.scipy.special.ndtri(tails_of(level))
    return np.array([1, -1]) * NormalDist().inv_cdf((1 - float(level)) / 2)


class Interval(Report, Pytree):
    """Ends that unpack as ``lower, upper``. ``failed`` counts a bootstrap's failed resamples."""

    lower: Array
    upper: Array
    estimate: Array
    level: Scalar
    method: str = static()
    of: str = static()
    failed: Array | None = None

    @property
    def width(self) -> Array:
        """Upper less lower."""
        return self.upper - self.lower

    def __iter__(self) -> Iterator[Array]:
        return iter((self.lower, self.upper))

    def _title(self) -> str:
        return f"{self.method} interval for {self.of}"

    def _facts(self) -> Row:
        names = "of", "method", "level", "estimate", "lower", "upper", "failed"
        return {name: getattr(self, name) for name in names if getattr(self, name) is not None}

    def _rows(self) -> list[Row]:
        return rows_of(**self._facts())
