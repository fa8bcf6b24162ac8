"""Running means and variances of named columns, in constant memory."""

from collections.abc import Mapping

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcens.core.fields import static
from jaxcens.core.pytree import Pytree, replaced
from jaxcens.core.types import AnyArray

Name = tuple[str, ...]


class Tally(Pytree):
    """For each column: its finite count, mean and sum of squared deviations, and its infinities.

    NaN entries are missing values.
    """

    sums: AnyArray
    names: tuple[Name, ...] = static()

    @classmethod
    def of(cls, columns: Mapping[Name, Array], wanted: Array) -> "Tally":
        """Tally the ``wanted`` rows of a chunk, on the device."""
        table = jnp.stack([column.astype(float) for column in columns.values()])
        finite = wanted & jnp.isfinite(table)
        count = finite.sum(1, dtype=table.dtype)
        mean = jnp.where(finite, table, 0).sum(1) / count.clip(min=1)
        squares = jnp.where(finite, (table - mean[:, None]) ** 2, 0).sum(1)
        infinite = jnp.where(wanted & jnp.isinf(table), table, 0).sum(1)
        return cls(jnp.stack([count, mean, squares, infinite]), tuple(columns))

    def merged(self, other: "Tally | None") -> "Tally":
        """The tally of both sets of rows, on the host and in float64."""
        if other is None:
            return replaced(self, sums=np.asarray(self.sums, float))
        a, b = np.asarray(self.sums, float), np.asarray(other.sums, float)
        count, gap = a[0] + b[0], b[1] - a[1]
        share = b[0] / np.maximum(count, 1)
        with np.errstate(over="ignore", invalid="ignore"):
            sums = count, a[1] + share * gap, a[2] + b[2] + gap**2 * a[0] * share, a[3] + b[3]
        return replaced(self, sums=np.stack(sums))

    def count(self, *name: str) -> int:
        """How many finite entries a column has."""
        return round(float(self.sums[0, self.names.index(name)]))

    def mean(self, *name: str) -> tuple[float, float]:
        """A column's mean and its Monte Carlo standard error."""
        count, mean, squares, infinite = self.sums[:, self.names.index(name)].tolist()
        if infinite or not count:
            return infinite or np.nan, np.nan
        return mean, (squares / (count - 1) / count) ** 0.5 if count > 1 else np.nan
