"""Checks on input. Bad concrete values raise; traced ones are left to come out as NaN."""

import functools
import numbers
import warnings
from collections.abc import Collection, Iterable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

T = TypeVar("T")


def is_traced(*trees: Any) -> bool:
    """Whether any leaf is being traced by a JAX transformation, and so cannot be inspected."""
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(trees))


def as_numbers(name: str, value: Any) -> np.ndarray:
    """A concrete value as a float64 NumPy array."""
    try:
        if value is None or np.asarray(value).dtype.kind in "mMc":
            raise TypeError
        return np.asarray(value, dtype=float)
    except (TypeError, ValueError):
        raise ValueError(f"{name} must be numeric, got {value!r:.80}") from None


def whole_number(name: str, value: Any, least: int = 1) -> int:
    """``value`` as an int, provided that it is whole and at least ``least``."""
    if is_traced(value):
        raise ValueError(f"{name} sets array shapes, so it must be a static int, not traced")
    number = value.item() if getattr(value, "shape", None) == () else value
    whole = isinstance(number, numbers.Real) and float(number).is_integer()
    if not whole or isinstance(number, bool) or float(number) < least:
        raise ValueError(f"{name} must be a whole number of at least {least}, got {value!r}")
    return int(float(number))


def check_probability(name: str, value: Any) -> None:
    """Require values strictly between 0 and 1."""
    if not is_traced(value):
        values = as_numbers(name, value)
        if not np.all((values > 0) & (values < 1)):
            raise ValueError(f"{name} must be strictly between 0 and 1, got {value}")


def check_choice(name: str, value: Any, choices: Collection[str]) -> None:
    """Require one of a set of names."""
    if not isinstance(value, str) or value not in choices:
        raise ValueError(f"unknown {name} {value!r}: choose from {', '.join(choices)}")


def as_names(names: str | Iterable[str] | None) -> tuple[str, ...]:
    """One name, several, or the keys of a mapping, as a tuple."""
    return (names,) if isinstance(names, str) else tuple(names or ())


@functools.cache
def _warn_float32() -> None:
    warnings.warn(
        "jaxcens is running in float32, so results have about 5 good digits. For float64, start "
        'your program with: jax.config.update("jax_enable_x64", True)',
        stacklevel=4,
    )


def as_array(value: Any, dtype: Any = float) -> jax.Array:
    """``jnp.asarray``, but host values are converted on the host, which compiles nothing."""
    if isinstance(value, jax.Array) or is_traced(value):
        return jnp.asarray(value, dtype)
    return jax.device_put(np.asarray(value, jnp.result_type(dtype)))


def as_floats(tree: T) -> T:
    """Give every leaf the working float type, and warn once if that is float32.

    Python floats, ints and arrays then all reach a compiled function with one signature.
    """
    dtype = jnp.result_type(float)
    if dtype != jnp.float64:
        _warn_float32()
    return jax.tree.map(lambda leaf: as_array(leaf, dtype), tree)
