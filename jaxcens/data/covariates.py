"""The values that a covariate can have: numbers, labels, or a path that changes during a test.

``path_of`` gives any of them the methods of a path, so that no caller asks which kind it has.
"""

from collections.abc import Callable, Mapping
from typing import ClassVar, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np

from jaxcens.core.checks import T, array_module, is_traced
from jaxcens.core.pytree import Value, unchecked
from jaxcens.core.types import AnyArray
from jaxcens.data.labels import Labels

Levels: TypeAlias = AnyArray | Labels
"""Numbers or labels: one, or an array of them."""


class CovariatePath(Value):
    """A covariate that is a function of the time on test. ``Steps`` and ``Ramp`` are.

    Every leaf describes the path along its last axis. Paths that differ between the rows of a test
    have an axis of rows before that. A new kind declares its fields, and writes the methods here
    that raise ``NotImplementedError``.
    """

    levels: Levels  # the values that it passes through, the first being at time 0

    varies: ClassVar[bool] = True
    is_stepwise: ClassVar[bool] = True  # it is constant between its ``change_times``
    # What says how soon it changes: the name that a design tunes it by, and its field.
    timing: ClassVar[str] = "changes"
    timing_field: ClassVar[str] = "changes"

    def level_at(self, times: AnyArray) -> Levels:
        """For a path in each row, the level that is in force at that row's time."""
        raise NotImplementedError

    def change_times(self) -> AnyArray:
        """When each level after the first is reached. A change at inf never comes."""
        raise NotImplementedError

    def texts(self) -> np.ndarray:
        """A description to print: for each row, or one if all the rows share the path."""
        raise NotImplementedError

    def stacked(self, values: list["Covariate"]) -> "Covariate":
        """Several values, of which this path is one, as one path with an axis of rows."""
        raise NotImplementedError

    def example_times(self) -> AnyArray:
        """Times at which its levels stand for all of it."""
        return np.append(0, self.change_times())

    def example_levels(self) -> Levels:
        """Its levels then, on the last axis. A family must be sound at these."""
        return self.levels

    def early_level(self) -> Levels:
        """A level from early in the test, at which a family is sound."""
        return self.level(0)

    def example_at(self, time: float) -> object:
        """The number or label that one concrete path has just after a time."""
        return self.levels.tolist()[int(np.sum(np.asarray(self.change_times()) <= time))]

    def level(self, index: int | AnyArray) -> Levels:
        """One of the levels, counted from 0."""
        return jax.tree.map(
            lambda x: (jnp.asarray(x) if is_traced(index) else x)[..., index], self.levels
        )

    @property
    def row_shape(self) -> tuple[int, ...]:
        """The shape of the rows that it has an entry for, which is () if they all share it."""
        return self.levels.shape[:-1]

    def by_row(self, rows: int) -> "Covariate":
        """The same path with an entry for each row, if it has none."""
        broadcast_to = array_module(self).broadcast_to
        return jax.tree.map(lambda x: broadcast_to(x, (rows, x.shape[-1])), self)


Covariate: TypeAlias = Levels | CovariatePath
"""A covariate's value for one unit, or its column in a test."""

Covariates: TypeAlias = Mapping[str, Covariate]


class _Constant(CovariatePath):
    """Numbers or labels, seen as a path that never leaves its one level."""

    varies = False

    def level_at(self, times: AnyArray) -> Levels:
        return self.levels

    def change_times(self) -> AnyArray:
        return np.zeros(0)

    def texts(self) -> np.ndarray:
        return np.asarray(self.levels)

    def stacked(self, values: list[Covariate]) -> Covariate:
        return jax.tree.map(lambda *x: jnp.stack(x), *values)

    def level(self, index: int | AnyArray) -> Levels:
        return self.levels

    @property
    def row_shape(self) -> tuple[int, ...]:
        return getattr(self.levels, "shape", ())

    def by_row(self, rows: int) -> Covariate:
        return self.levels


def path_of(value: Covariate) -> CovariatePath:
    """A covariate as a path. Numbers and labels give one that is constant."""
    return value if isinstance(value, CovariatePath) else unchecked(_Constant, levels=value)


def paths_in(covariates: Covariates | None) -> dict[str, CovariatePath]:
    """Those of the covariates that change during the test, by name."""
    paths = {name: path_of(value) for name, value in (covariates or {}).items()}
    return {name: path for name, path in paths.items() if path.varies}


def map_labels(f: Callable[[Labels], Labels], tree: T) -> T:
    """Apply ``f`` to every ``Labels`` within a covariate, and leave any numbers as they are."""

    def is_labels(x: object) -> bool:
        return isinstance(x, Labels)

    return jax.tree.map(lambda x: f(x) if is_labels(x) else x, tree, is_leaf=is_labels)


def is_missing(column: Levels) -> np.ndarray:
    """Which entries of a concrete column are no label, or no finite number."""
    return np.asarray(column.codes) < 0 if isinstance(column, Labels) else ~np.isfinite(column)
