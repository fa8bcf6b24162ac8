"""A test as compiled code takes it: with only the columns that are read, in order, and padded."""

from collections.abc import Callable, Collection
from typing import Literal

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcens.core.checks import array_module, as_array, is_traced
from jaxcens.core.compiling import is_untransformed
from jaxcens.core.padded_lengths import padded_length
from jaxcens.core.pytree import replaced, unchecked
from jaxcens.data.covariates import Covariate, map_labels, path_of, paths_in
from jaxcens.data.labels import Labels
from jaxcens.data.lifetest import LifeTest, has_cutoffs, has_intervals, has_late_entry
from jaxcens.numerics.time_axes import Axis

_LEAST_ROWS = 64


def with_columns(
    data: LifeTest, causes: bool = False, covariates: Collection[str] = ()
) -> LifeTest:
    """The test with only the columns that bear on a likelihood, each with an entry for every row.

    Causes and covariates are kept only if they are asked for.
    """
    kept = {name: x for name, x in (data.covariates or {}).items() if name in covariates}
    return unchecked(
        LifeTest,
        times=data.times,
        removed=data.removed,
        failed=data.failed,
        since=data.since if has_intervals(data) else None,
        entry=data.entry if has_late_entry(data) else None,
        cutoff=data.cutoff if has_cutoffs(data) else None,
        cause=_known_causes(data) if causes else None,
        covariates={name: _for_rows(column, data) for name, column in kept.items()} or None,
        signed=data.signed,
    )


def on_axis(data: LifeTest, axis: Axis) -> LifeTest:
    """The same test, signed or not as the axis is.

    A row that log time cannot hold gets a NaN time, which every verb reports.
    """
    if data.axis is axis:
        return data
    xp, moved = array_module(data), {}
    times, failed, removed = map(xp.asarray, (data.times, data.failed, data.removed))
    is_held = (times > 0) | ((times == 0) & (failed == 0))
    for name in ("since", "entry"):
        if (column := getattr(data, name)) is not None:
            is_open = xp.asarray(column) == data.axis.origin
            is_held &= is_open | (xp.asarray(column) >= 0)
            moved[name] = xp.where(is_open, axis.origin, xp.asarray(column))
    if not axis.is_signed:
        moved["times"] = xp.where(is_held, times, xp.where(failed + removed > 0, xp.nan, 0))
    return replaced(data, signed=axis.is_signed, **{k: as_array(x) for k, x in moved.items()})


def _known_causes(data: LifeTest) -> Labels | None:
    if data.cause is None or is_traced(data):
        return data.cause
    known = data.cause.only(np.asarray(data.failed) > 0)
    return known if known.names else None


def _for_rows(column: Covariate, data: LifeTest) -> Covariate:
    """A covariate with an entry for each row. Padding takes the value of a row that is in use."""
    column = path_of(column).by_row(len(data.times))
    if is_traced(data):
        return column
    used = np.asarray(data.failed) + np.asarray(data.removed) > 0
    index = np.where(used, np.arange(len(used)), used.argmax())
    column = jax.tree.map(lambda x: np.asarray(x)[index], column)
    return map_labels(lambda labels: labels.only(True), column)


def map_rows(f: Callable[[Array], Array], data: LifeTest) -> LifeTest:
    """Apply ``f`` to every column of one test. A path that all rows share is left as it is."""
    covariates = data.covariates or {}
    shared = {name: path for name, path in paths_in(covariates).items() if not path.row_shape}
    own = {name: None if name in shared else x for name, x in covariates.items()}
    mapped = jax.tree.map(f, replaced(data, covariates=own))
    return replaced(mapped, covariates=mapped.covariates | shared or None)


def in_order(data: LifeTest) -> LifeTest:
    """One traced test by time, with its padding last and alike."""
    used = data.failed + data.removed > 0
    order, places = jnp.lexsort((data.times, ~used)), jnp.arange(len(used))
    data = map_rows(
        lambda column: jnp.asarray(column)[order[jnp.minimum(places, used.sum() - 1)]], data
    )
    counts = {k: jnp.where(places < used.sum(), getattr(data, k), 0) for k in ("failed", "removed")}
    cause = jax.tree.map(lambda codes: jnp.where(counts["failed"] > 0, codes, -1), data.cause)
    return replaced(data, cause=cause, **counts)


def padded_data(data: LifeTest) -> LifeTest:
    """A test from ``with_columns`` at one of a few lengths, so that tests share programs.

    Under a transformation it keeps its length, since the caller then compiles for its own shapes.
    """
    extra = padded_length(len(data.times), _LEAST_ROWS, leaps=2) - len(data.times)
    if not extra or not is_untransformed():
        return data

    def longer(column: Array, mode: Literal["edge", "constant"] = "edge") -> Array:
        values = np.pad(np.asarray(column), [(0, extra), *[(0, 0)] * (column.ndim - 1)], mode)
        return jax.device_put(values)

    counts = {name: longer(getattr(data, name), "constant") for name in ("failed", "removed")}
    return replaced(jax.tree.map(longer, replaced(data, failed=None, removed=None)), **counts)
