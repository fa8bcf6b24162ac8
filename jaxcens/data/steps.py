"""A covariate that changes at set times."""

from typing import Self

import jax
import jax.numpy as jnp
import numpy as np

from jaxcens.core.checks import as_numbers, is_traced
from jaxcens.core.pytree import Value, unchecked
from jaxcens.core.reporting.report import cell
from jaxcens.core.types import AnyArray, Numbers, Tree
from jaxcens.data.labels import Labels


class Steps(Value):
    """A stress that starts at the first of the ``levels``, and moves on at each of the ``changes``.

    A failure at a change belongs to the step before it. Where rows differ in their steps, both
    fields have a leading axis of rows, and a change at inf never comes.

    >>> Steps([170, 220], changes=[3000])
    Steps([170, 220], changes=[3000])
    """

    levels: AnyArray | Labels
    changes: AnyArray

    def __init__(self, levels: Tree, changes: Numbers) -> None:
        xp: Tree = jnp if is_traced(changes) else np
        times = xp.atleast_1d(
            xp.asarray(changes, float) if xp is jnp else as_numbers("changes", changes)
        )
        if is_traced(levels):
            levels = levels if isinstance(levels, Labels) else jnp.asarray(levels, float)
        elif np.asarray(levels).dtype.kind in "biuf":
            levels = np.asarray(levels, float)
        else:
            levels = Labels.of(levels)
        if levels.shape != (*times.shape[:-1], times.shape[-1] + 1):
            raise ValueError("Steps needs one more of levels than of changes, as in [1, 2] and [5]")
        if xp is np and not (np.all(times > 0) and np.all(times[..., 1:] >= times[..., :-1])):
            raise ValueError(f"changes must be positive and in order, got {changes!s}")
        if not is_traced(levels) and np.any(is_missing(levels)):
            raise ValueError("levels must be finite numbers or labels, with none missing")
        self._set(levels=levels, changes=times)

    @classmethod
    def of(cls, value: Tree, count: int) -> Self:
        """Steps or a constant as ``count`` levels. The last repeats, at changes that never come."""
        if not isinstance(value, cls):
            levels = jax.tree.map(lambda x: x[None], value)
            value = unchecked(cls, levels=levels, changes=np.zeros(0))
        extra = count - value.levels.shape[-1]
        levels = jax.tree.map(lambda x: jnp.pad(x, (0, extra), "edge"), value.levels)
        changes = jnp.pad(value.changes, (0, extra), constant_values=np.inf)
        return unchecked(cls, levels=levels, changes=changes)

    def level(self, index: Tree) -> Tree:
        """The level of a step, counted from 0."""
        return jax.tree.map(
            lambda x: (jnp.asarray(x) if is_traced(index) else x)[..., index], self.levels
        )

    def level_at(self, times: AnyArray) -> Tree:
        """For steps by row, the level in force at each row's time."""
        index = jnp.sum(self.changes < times[:, None] * (1 - 1e-6), -1, keepdims=True)
        return jax.tree.map(lambda x: jnp.take_along_axis(x, index, -1)[:, 0], self.levels)

    def by_row(self, rows: int) -> Self:
        """The same steps, with an axis of rows if they have none."""
        xp: Tree = jnp if is_traced(self) else np
        return jax.tree.map(lambda x: xp.broadcast_to(x, (rows, x.shape[-1])), self)

    def tolist(self) -> dict[str, Tree]:
        return {"levels": self.levels.tolist(), "changes": self.changes.tolist()}

    def texts(self) -> np.ndarray:
        """The steps in words: for each row, or once if all rows share them."""
        levels, changes = np.asarray(self.levels, object), np.asarray(self.changes)
        words = np.empty(changes.shape[:-1], object)
        for row in np.ndindex(words.shape):
            pairs = zip(levels[row][1:], changes[row].tolist(), strict=True)
            later = (f"{cell(level)} from {time:g}" for level, time in pairs if time < np.inf)
            words[row] = ", then ".join([cell(levels[row][0]), *later])
        return words

    def __repr__(self) -> str:
        if is_traced(self) or np.ndim(self.changes) != 1:
            return super().__repr__()
        levels = (cell(x) if isinstance(x, float) else repr(x) for x in self.levels.tolist())
        return (
            f"Steps([{', '.join(levels)}], changes=[{', '.join(map(cell, self.changes.tolist()))}])"
        )


def levels_in(column: Tree) -> Tree:
    """The values that a covariate takes, whether or not it changes in steps."""
    return column.levels if isinstance(column, Steps) else column


def is_missing(column: AnyArray | Labels) -> np.ndarray:
    """Which entries of a concrete column are no label, or no finite number."""
    return np.asarray(column.codes) < 0 if isinstance(column, Labels) else ~np.isfinite(column)
