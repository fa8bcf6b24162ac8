"""Frozen dataclasses that are pytrees and check their fields."""

import dataclasses
import functools
from collections.abc import Iterable
from typing import Any, ClassVar, Self, dataclass_transform

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcens.core import fields
from jaxcens.core.checks import as_numbers, is_traced


def checked(name: str, value: Any, allowed: fields.Range) -> Any:
    """A field's value in the form it is stored, once it is known to be in range."""
    if is_traced(value):
        return jnp.asarray(value, float)
    values = as_numbers(name, value)
    if not np.all(allowed.contains(values)):
        raise ValueError(f"{name} must be {allowed.rule}, got {value}")
    return float(values) if values.ndim == 0 else _frozen(values)


def _frozen(values: np.ndarray) -> np.ndarray:
    values = values.copy()
    values.flags.writeable = False
    return values


@dataclass_transform(
    frozen_default=True,
    field_specifiers=(
        fields.positive,
        fields.nonnegative,
        fields.real,
        fields.unit_interval,
        fields.threshold,
        fields.static,
        fields.counts,
    ),
)
class Pytree:
    """Subclasses become frozen dataclasses, registered with JAX.

    JAX rebuilds pytrees with arbitrary leaves (gradients, axis numbers), so only the constructor
    checks ranges.
    """

    _ranges: ClassVar[dict[str, fields.Range]]

    def __init_subclass__(cls) -> None:
        adds_fields = len(getattr(cls, "__dataclass_fields__", ())) == 0 or cls.__annotations__
        init = "__init__" not in vars(cls) and bool(adds_fields)
        dataclasses.dataclass(frozen=True, eq=False, repr=False, init=init)(cls)
        declared = {f.name: f.metadata for f in dataclasses.fields(cls)}  # type: ignore[arg-type]
        cls._ranges = {name: meta["range"] for name, meta in declared.items() if "range" in meta}
        statics = [name for name, meta in declared.items() if "static" in meta]
        leaves = [name for name in declared if name not in statics]

        def leaf(self: Self, name: str) -> Any:
            value = getattr(self, name)
            whole = "counts" in declared[name] and isinstance(value, np.ndarray)
            return value.astype(float) if whole else value

        def flatten(self: Self) -> tuple[list[Any], tuple[Any, ...]]:
            keyed = [(jax.tree_util.GetAttrKey(name), leaf(self, name)) for name in leaves]
            return keyed, tuple(getattr(self, name) for name in statics)

        def unflatten(aux: tuple[Any, ...], children: Any) -> "Pytree":
            return cls._unchecked(**dict(zip(statics + leaves, (*aux, *children), strict=True)))

        jax.tree_util.register_pytree_with_keys(cls, flatten, unflatten)

    def __post_init__(self) -> None:
        for name, allowed in self._ranges.items():
            self._set(**{name: checked(name, getattr(self, name), allowed)})

    def _set(self, **values: Any) -> None:
        vars(self).update(values)

    @classmethod
    def _unchecked(cls, **values: Any) -> Self:
        self = object.__new__(cls)
        self._set(**values)
        return self

    def _replace(self, **values: Any) -> Self:
        return self._unchecked(**{**vars(self), **values})

    def _with(self, names: Iterable[str], values: Iterable[Any]) -> Self:
        return self._replace(**dict(zip(names, values, strict=True)))

    def _in_range(self) -> Array:
        """Elementwise, whether the fields are in range: the traced form of the checks."""
        inside = (allowed.contains(getattr(self, name)) for name, allowed in self._ranges.items())
        return functools.reduce(jnp.logical_and, inside, jnp.asarray(True))

    def __repr__(self) -> str:
        shown = (f"{name}={_show(value)}" for name, value in vars(self).items())
        return f"{type(self).__name__}({', '.join(shown)})"


def _show(value: Any) -> str:
    if not isinstance(value, float | np.ndarray | Array) or is_traced(value):
        return repr(value)
    style: Any = {"all": lambda number: f"{number:.7g}"}
    return np.array2string(np.asarray(value), separator=", ", formatter=style, max_line_width=9999)
