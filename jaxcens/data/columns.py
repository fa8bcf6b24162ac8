"""The columns that a user gives for a test: their forms, and the rules that each row must keep."""

from collections.abc import Iterator

import jax.numpy as jnp
import numpy as np

from jaxcens.core.checks import as_numbers, holds_counts, is_traced
from jaxcens.core.types import AnyArray, Numbers, Tree
from jaxcens.data.covariates import Covariate, path_of
from jaxcens.data.labels import Labels

MOST_UNITS = 2**31 - 1
_COUNTS = ("removed", "failed", "event", "count")
AT_ZERO = (
    "if it failed before the first look, give the time of that look as left-censored; if it was "
    "dead on arrival, leave it out"
)
_WHOLE = "a whole number of 0 or more"
# Which rows meet it, the column's name, its values, and the requirement in words.
Requirement = tuple[AnyArray, str, AnyArray, str]


def same_length(is_abstract: bool = False, /, **columns: Numbers | None) -> list[Tree]:
    """Columns of one shape: NumPy arrays, or JAX arrays if any is traced. None stays None."""
    traced = is_abstract or is_traced(columns)
    arrays = {
        name: jnp.asarray(value, int if name in _COUNTS and holds_counts(value) else float)
        if traced
        else as_numbers(name, value)
        for index, (name, value) in enumerate(columns.items())
        if value is not None or index == 0
    }
    first, times = next(iter(arrays.items()))
    if times.ndim == 0 or times.size == 0:
        raise ValueError(f"{first} must be a sequence with at least one entry")
    for name, array in arrays.items():
        _check_shape(first, times, name, array)
    return [arrays.get(name) for name in columns]


def _check_shape(first: str, times: AnyArray, name: str, column: AnyArray | Labels) -> None:
    if column.shape != times.shape:
        raise ValueError(
            f"{first} and {name} must have the same length, "
            f"got shapes {times.shape} and {column.shape}"
        )


def as_causes(cause: object, times: AnyArray) -> Labels | None:
    """One label for each row."""
    if cause is None:
        return None
    if is_traced(cause) and not isinstance(cause, Labels):
        raise ValueError("cause holds labels, so it cannot be traced")
    labels = Labels.of(cause)
    _check_shape("times", times, "cause", labels)
    return labels


def as_covariates(covariates: Tree, times: AnyArray) -> dict[str, Covariate] | None:
    """Numbers or labels for each row. One value, or one ``Steps``, stands for every row."""
    if covariates is None:
        return None
    if not hasattr(covariates, "items"):
        raise ValueError("covariates must map names to columns, as in {'temp': [150, 170]}")
    found = {}
    for name, values in covariates.items():
        if (path := path_of(values)).varies:
            if path.row_shape not in ((), times.shape):
                raise ValueError(f"covariate {name} must have one Steps, or steps for each row")
            found[str(name)] = values
            continue
        if not (isinstance(values, Labels) or is_traced(values)):
            values = np.asarray(values, object if _has_text(values) else None)
            values = values if values.ndim else np.broadcast_to(values, times.shape)
            values = values.astype(float) if values.dtype.kind in "biuf" else _parsed(values)
        _check_shape("times", times, f"covariate {name}", values)
        found[str(name)] = values
    return found or None


def _has_text(values: object) -> bool:
    return np.asarray(values).dtype.kind in "US"


def _parsed(values: np.ndarray) -> np.ndarray | Labels:
    """Numbers with gaps stay numbers."""
    labels = Labels.of(values)
    if all(isinstance(name, int | float) for name in labels.names):
        return np.array([*labels.names, np.nan], float)[labels.codes]
    return labels


def count_requirement(name: str, values: AnyArray) -> Requirement:
    """What each entry of a column of counts must be."""
    return (values >= 0) & (values <= MOST_UNITS) & (values.round() == values), name, values, _WHOLE


def row_requirements(
    times: AnyArray,
    removed: AnyArray,
    failed: AnyArray,
    since: AnyArray | None,
    entry: AnyArray | None,
    cutoff: AnyArray | None,
    origin: float,
) -> Iterator[Requirement]:
    """What makes a row sound, apart from its counts. ``since`` matters only with a failure."""
    empty = removed + failed == 0
    rule = "finite" if origin else "positive and finite (or give signed=True)"
    yield empty | ((times >= origin) & (times > -np.inf) & (times < np.inf)), "time", times, rule
    yield (times != origin) | (failed == 0), "time", times, f"positive for a failure ({AT_ZERO})"
    span = f"from {origin} to the time"
    if since is not None:
        yield (failed == 0) | ((since >= origin) & (since <= times)), "since", since, span
    if entry is not None:
        yield empty | ((entry >= origin) & (entry <= times)), "entry", entry, span
    if since is not None and entry is not None:
        yield (failed == 0) | (entry <= since), "entry", entry, "no later than since"
    if cutoff is not None:
        is_after = (cutoff > times) | ((cutoff == times) & (removed == 0))
        yield (
            empty | is_after,
            "cutoff",
            cutoff,
            "no earlier than a failure, and after a withdrawal",
        )


def require(*rules: Requirement) -> None:
    """Raise for the first row that breaks a rule."""
    for good, name, values, rule in rules:
        if not good.all():
            index = tuple(np.argwhere(~good)[0])
            raise ValueError(
                f"{name} must be {rule}, but row {index[-1] + 1} (index {index[-1]}) "
                f"has {values[index]:g}"
            )
