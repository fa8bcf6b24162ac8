"""A test taken apart by its covariates."""

from collections.abc import Collection, Sequence

import jax
import numpy as np

from jaxcens.core.types import Tree
from jaxcens.data.covariates import Covariate, is_missing, path_of
from jaxcens.data.labels import Labels
from jaxcens.data.lifetest import LifeTest
from jaxcens.data.preparing import map_rows


def _codes(column: Covariate) -> np.ndarray:
    """A number for each row, in the order of the values."""
    if isinstance(column, Labels):
        return np.asarray(column.codes)
    values = path_of(column).texts()
    return np.unique(values, return_inverse=True)[1].reshape(values.shape)


def _value(column: Covariate, row: int) -> Covariate:
    if not path_of(column).varies:
        return np.asarray(column, object)[row]
    return jax.tree.map(lambda x: np.asarray(x)[row] if x.ndim > 1 else np.asarray(x), column)


def setting_codes(data: LifeTest, names: Collection[str]) -> np.ndarray:
    """For each row, a number for its setting of the named covariates, in the settings' order."""
    columns = [x for name, x in (data.covariates or {}).items() if name in names]
    codes = [np.resize(_codes(x), len(data.times)) for x in columns] or [np.zeros(len(data.times))]
    return np.unique(np.stack(codes, 1), axis=0, return_inverse=True)[1].ravel()


def strata(
    data: LifeTest, names: Collection[str], most: int
) -> list[tuple[dict[str, Covariate], LifeTest]]:
    """Each setting of the named covariates, with its rows; or none, if there are over ``most``."""
    columns = {name: x for name, x in (data.covariates or {}).items() if name in names}
    if not columns:
        return [({}, data)]
    used = np.flatnonzero(np.asarray(data.failed) + np.asarray(data.removed))
    settings, places = np.unique(setting_codes(data, names)[used], return_inverse=True)

    def stratum(rows: np.ndarray) -> tuple[dict[str, Covariate], LifeTest]:
        setting = {name: _value(column, rows[0]) for name, column in columns.items()}
        return setting, map_rows(lambda column: jax.device_put(np.asarray(column)[rows]), data)

    count = len(settings) if len(settings) <= most else 0
    return [stratum(used[places == i]) for i in range(count)]


def known_strata(data: LifeTest, name: str, most: int) -> list[tuple[Tree, LifeTest]]:
    """Each value of a covariate with its rows. Each unit must have one, of at most ``most``."""
    columns = data.covariates or {}
    if name not in columns:
        others = f"there are only {', '.join(columns)}" if columns else "they have none"
        raise ValueError(f"the data have no covariate {name}: {others}")
    if path_of(columns[name]).varies:
        raise ValueError(f"covariate {name} changes over time, so it cannot name groups")
    used = np.asarray(data.failed) + np.asarray(data.removed) > 0
    if np.any(is_missing(path_of(columns[name]).levels) & used):
        raise ValueError(f"covariate {name} is missing in some rows: fill it in, or leave them out")
    if not (found := strata(data, [name], most)):
        raise ValueError(f"covariate {name} has over {most} values, too many to take as groups")
    return [(setting[name], rows) for setting, rows in found]


def joined(parts: Sequence[LifeTest]) -> LifeTest:
    """Some of a test's strata as one test again, in order of time."""
    order = np.argsort(np.concatenate([part.times for part in parts]), kind="stable")
    return jax.tree.map(lambda *columns: jax.device_put(np.concatenate(columns)[order]), *parts)
