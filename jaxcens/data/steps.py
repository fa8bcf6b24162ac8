"""A covariate that changes at set times."""

import jax
import jax.numpy as jnp
import numpy as np

from jaxcens.core.checks import array_module, as_float_array, is_traced
from jaxcens.core.pytree import unchecked
from jaxcens.core.reporting.report import format_cell
from jaxcens.core.types import AnyArray, Numbers, Tree
from jaxcens.data.covariates import Covariate, CovariatePath, Levels, is_missing, path_of
from jaxcens.data.labels import Labels


class Steps(CovariatePath):
    """A covariate that changes in steps, as the stress does in a step-stress test.

    A family takes it by cumulative exposure: each step changes how fast a unit's life is used up. A
    failure at a change belongs to the step before it. Where the rows of a test differ in their
    steps, both arguments have a leading axis of rows.

    Args:
        levels: the numbers or labels that it takes in turn, from time 0.
        changes: the time of each change. One at inf never comes.

    Raises:
        ValueError: unless there is one more level than changes, and those are positive and in
            order.

    >>> Steps([170, 220], changes=[3000])
    Steps([170, 220], changes=[3000])
    """

    changes: AnyArray

    def __init__(self, levels: Tree, changes: Numbers) -> None:
        times = (xp := array_module(changes)).atleast_1d(as_float_array("changes", changes))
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

    def change_times(self) -> AnyArray:
        return self.changes

    @classmethod
    def of(cls, value: Covariate, count: int) -> "Steps":
        """Steps or a constant as ``count`` levels. The last repeats, at changes that never come."""
        path = path_of(value)
        extra = 0, count - 1 - len(path.change_times())
        levels = jax.tree.map(lambda x: jnp.pad(jnp.atleast_1d(x), extra, "edge"), path.levels)
        changes = jnp.pad(path.change_times(), extra, constant_values=np.inf)
        return unchecked(Steps, levels=levels, changes=changes)

    def stacked(self, values: list[Covariate]) -> Covariate:
        most = 1 + max(len(path_of(value).change_times()) for value in values)
        return jax.tree.map(lambda *x: jnp.stack(x), *(Steps.of(value, most) for value in values))

    def level_at(self, times: AnyArray) -> Levels:
        index = jnp.sum(self.changes < times[:, None] * (1 - 1e-6), -1, keepdims=True)
        return jax.tree.map(lambda x: jnp.take_along_axis(x, index, -1)[:, 0], self.levels)

    def tolist(self) -> dict[str, list[object]]:
        return {"levels": self.levels.tolist(), "changes": self.changes.tolist()}

    def texts(self) -> np.ndarray:
        levels, changes = np.asarray(self.levels, object), np.asarray(self.changes)
        words = np.empty(changes.shape[:-1], object)
        for row in np.ndindex(words.shape):
            pairs = zip(levels[row][1:], changes[row].tolist(), strict=True)
            later = (
                f"{format_cell(level)} from {time:g}" for level, time in pairs if time < np.inf
            )
            words[row] = ", then ".join([format_cell(levels[row][0]), *later])
        return words

    def __repr__(self) -> str:
        if is_traced(self) or np.ndim(self.changes) != 1:
            return super().__repr__()
        levels = (format_cell(x) if isinstance(x, float) else repr(x) for x in self.levels.tolist())
        changes = map(format_cell, self.changes.tolist())
        return f"Steps([{', '.join(levels)}], changes=[{', '.join(changes)}])"
