"""Frozen dataclasses that are pytrees and check their fields.

Users subclass ``Pytree`` with fields of any name, so the rest of the package works on one through
the functions here, not through methods.
"""

import copy
import dataclasses
import functools
import inspect
from collections import OrderedDict
from collections.abc import Hashable, Iterable
from typing import Any, ClassVar, NamedTuple, TypeVar, dataclass_transform

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcens.core import fields
from jaxcens.core.checks import as_numbers, is_abstract, is_traced, outgrows_floats
from jaxcens.core.types import Numbers, Tree

P = TypeVar("P", bound="Pytree")


def checked(name: str, value: Numbers | None, allowed: fields.Range) -> Tree:
    """A field's value in the form it is stored, once it is known to be in range."""
    if is_traced(value):
        return jnp.asarray(value, float)
    values = as_numbers(name, value)
    if not np.all(allowed.contains(values)):
        raise ValueError(f"{name} must be {allowed.rule}, got {value!s}")
    return float(values) if values.ndim == 0 else _frozen(values)


def _frozen(values: np.ndarray) -> np.ndarray:
    values = values.copy()
    values.flags.writeable = False
    return values


class _FieldKinds(NamedTuple):
    """A class's fields by kind.

    It is read from the class on each use: cloudpickle makes a class first and fills it in after.
    """

    names: tuple[str, ...]
    leaves: tuple[str, ...]
    statics: tuple[str, ...]
    counts: tuple[str, ...]
    ranges: dict[str, fields.Range]


@dataclass_transform(
    frozen_default=True,
    field_specifiers=(
        fields.positive,
        fields.nonnegative,
        fields.real,
        fields.unit_interval,
        fields.threshold,
        fields.signed_times,
        fields.static,
        fields.counts,
    ),
)
class Pytree:
    """Subclasses become frozen dataclasses, registered with JAX.

    JAX rebuilds pytrees with arbitrary leaves (gradients, axis numbers), so only the constructor
    checks ranges.
    """

    _layout: ClassVar[_FieldKinds]

    def __init_subclass__(cls) -> None:
        declared = {name: f.metadata for name, f in _make_dataclass(cls).items()}
        cls._layout = _FieldKinds(
            tuple(declared),
            tuple(name for name, meta in declared.items() if "static" not in meta),
            tuple(name for name, meta in declared.items() if "static" in meta),
            tuple(name for name, meta in declared.items() if "counts" in meta),
            {name: meta["range"] for name, meta in declared.items() if "range" in meta},
        )
        jax.tree_util.register_pytree_with_keys(cls, _flatten, functools.partial(_unflatten, cls))

    def __post_init__(self) -> None:
        for name, allowed in ranges_of(self).items():
            self._set(**{name: checked(name, getattr(self, name), allowed)})

    def _set(self, **values: object) -> None:
        vars(self).update(values)

    def __repr__(self) -> str:
        shown = (f"{name}={_show(value)}" for name, value in fields_of(self).items())
        return f"{type(self).__name__}({', '.join(shown)})"


def _make_dataclass(cls: Tree) -> dict[str, dataclasses.Field[Any]]:
    """Make the class a dataclass whose ``init`` fields are those that its constructor takes.

    ``dataclasses.replace`` then works with a constructor that derives some fields from the others.
    """
    inherited = getattr(cls, "__dataclass_fields__", {})
    generate = "__init__" not in vars(cls) and bool(not inherited or cls.__annotations__)
    for name, field in inherited.items():
        if generate and "derived" in field.metadata and name not in cls.__annotations__:
            cls.__annotations__[name] = field.type
            setattr(cls, name, dataclasses.field(default=field.default, metadata=field.metadata))
    dataclasses.dataclass(frozen=True, eq=False, repr=False, init=generate)(cls)
    taken = inspect.signature(cls.__init__).parameters
    takes_any = any(parameter.kind is parameter.VAR_KEYWORD for parameter in taken.values())
    for field in dataclasses.fields(cls):
        if field.init != (takes_any or field.name in taken):
            cls.__dataclass_fields__[field.name] = changed = copy.copy(field)
            changed.init, changed.metadata = not field.init, {**field.metadata, "derived": True}  # type: ignore[assignment]
    return {field.name: field for field in dataclasses.fields(cls)}


def _ordered(value: object, kind: type[dict[Any, Any]]) -> object:
    """Nested dicts as ``kind``. JAX sorts the keys of a plain dict, but not of an ordered one."""
    if not isinstance(value, dict):
        return value
    return kind((key, _ordered(item, kind)) for key, item in value.items())


def _flatten(tree: Pytree) -> tuple[list[tuple[Hashable, object]], tuple[Hashable, ...]]:
    layout = tree._layout

    def leaf(name: str) -> object:
        value = getattr(tree, name)
        if name in layout.counts and isinstance(value, np.ndarray):
            return value if outgrows_floats(value) else value.astype(float)
        return _ordered(value, OrderedDict)

    keyed = [(jax.tree_util.GetAttrKey(name), leaf(name)) for name in layout.leaves]
    return keyed, tuple(getattr(tree, name) for name in layout.statics)


def _unflatten(cls: type[P], statics: tuple[Hashable, ...], leaves: Iterable[object]) -> P:
    values = *statics, *(_ordered(leaf, dict) for leaf in leaves)
    return unchecked(
        cls, **dict(zip(cls._layout.statics + cls._layout.leaves, values, strict=True))
    )


def _show(value: object) -> str:
    if not isinstance(value, float | np.ndarray | Array) or is_traced(value):
        return repr(value)
    style: Any = {"all": lambda number: f"{number:.7g}", "int": str}
    return np.array2string(np.asarray(value), separator=", ", formatter=style, max_line_width=9999)


class Value(Pytree):
    """A pytree that compares and hashes by its class and its fields. Traced, it is itself."""

    def _key(self) -> Hashable:
        if is_abstract(self):
            return id(self)
        leaves, structure = jax.tree.flatten(self)
        # Adding 0 turns -0.0 into 0.0.
        return structure, *((np.shape(x), (np.asarray(x, float) + 0).tobytes()) for x in leaves)

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, Value):
            return NotImplemented
        return type(self) is type(other) and self._key() == other._key()

    def __hash__(self) -> int:
        return hash(self._key())


def ranges_of(tree: Pytree | type[Pytree]) -> dict[str, fields.Range]:
    """The range of each field that declares one: for a lifetime, of each parameter, in order."""
    return tree._layout.ranges


def counts_of(tree: Pytree) -> dict[str, Numbers]:
    """The fields that are declared as counts, by name."""
    return {name: getattr(tree, name) for name in tree._layout.counts}


def fields_of(tree: Pytree) -> dict[str, Tree]:
    """All the fields by name, in order."""
    return {name: getattr(tree, name) for name in tree._layout.names}


def in_range(tree: Pytree) -> Array:
    """Elementwise, whether the fields are in range: the traced form of the constructor's checks."""
    inside = (allowed.contains(getattr(tree, name)) for name, allowed in ranges_of(tree).items())
    return functools.reduce(jnp.logical_and, inside, jnp.asarray(True))


def unchecked(cls: type[P], /, **values: object) -> P:
    """An instance with these fields, made without the constructor."""
    tree = object.__new__(cls)
    tree._set(**values)
    return tree


def replaced(tree: P, /, **values: object) -> P:
    """A copy with some fields changed, and nothing checked."""
    return unchecked(type(tree), **{**vars(tree), **values})


def values_of(tree: Pytree, names: Iterable[str]) -> jax.Array:
    """The named fields of a pytree, each of which is one number, as a vector."""
    return jnp.array([getattr(tree, name) for name in names], float)


def with_values(tree: P, names: Iterable[str], values: Iterable[object]) -> P:
    """A copy of a pytree with the named fields set to these values, and nothing checked."""
    return replaced(tree, **dict(zip(names, values, strict=True)))
