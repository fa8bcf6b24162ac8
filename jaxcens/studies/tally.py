"""Running means and variances of named columns, in constant memory."""

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcens.core.fields import static
from jaxcens.core.pytree import Pytree, replaced
from jaxcens.core.types import AnyArray

Name = tuple[str, ...]
Groups = dict[tuple[Name, ...], Array]
"""Values with a name for each entry on their last axis."""


class Columns(Pytree):
    """What a chunk's replications gave, with a row of ``table`` for each name."""

    table: AnyArray
    names: tuple[Name, ...] = static()

    @classmethod
    def of(cls, groups: Groups) -> "Columns":
        """Stack them, on the device."""
        table = jnp.concatenate([x.astype(float).T for x in groups.values()])
        return cls(table, tuple(name for names in groups for name in names))


class Tally(Pytree):
    """For each column: its finite count, mean and sum of squared deviations, and its infinities.

    NaN entries are missing values.
    """

    sums: np.ndarray
    names: tuple[Name, ...] = static()

    @classmethod
    @np.errstate(all="ignore")
    def of(cls, columns: Columns, rows: int) -> "Tally":
        """Tally the first rows of a chunk, on the host and in float64."""
        table = np.asarray(columns.table[:, :rows], float)
        count, total = np.full(len(table), float(rows)), table.sum(1)
        infinite = np.zeros(len(table))
        gaps = table - (total / rows)[:, None]
        for i in np.flatnonzero(~np.isfinite(total)):
            finite = np.isfinite(table[i])
            count[i], total[i] = finite.sum(), table[i].sum(where=finite)
            gaps[i] = np.where(finite, table[i] - total[i] / count[i], 0)
            infinite[i] = table[i].sum(where=np.isinf(table[i]))
        squares = np.einsum("ij,ij->i", gaps, gaps)
        sums = np.stack([count, total / count.clip(min=1), squares, infinite])
        order = sorted(range(len(table)), key=columns.names.__getitem__)  # as checkpoints have them
        return cls(sums[:, order], tuple(sorted(columns.names)))

    def merged(self, other: "Tally | None") -> "Tally":
        """The tally of both sets of rows."""
        if other is None:
            return self
        a, b = self.sums, other.sums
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
