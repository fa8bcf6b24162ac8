"""Checks on input. Bad concrete values raise; traced ones are left to come out as NaN."""

import functools
import numbers
import warnings
from collections.abc import Callable, Collection, Iterable
from types import ModuleType
from typing import ParamSpec, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike

from jaxcens.core.types import AnyArray, Numbers, Tree

T = TypeVar("T")
Arguments = ParamSpec("Arguments")


def is_traced(*trees: object) -> bool:
    """Whether any leaf is being traced by a JAX transformation, and so cannot be inspected."""
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(trees))


def is_surely(condition: bool | AnyArray | np.bool_) -> bool:
    """Whether a condition is known to hold in some entry. Of a traced one nothing is known."""
    return not is_traced(condition) and bool(np.any(condition))


def has_nan(value: AnyArray) -> bool:
    """Whether a value is known to hold a NaN, which a traced one never is."""
    return not is_traced(value) and bool(np.isnan(value).any())


def unless_traced(check: Callable[Arguments, T]) -> Callable[Arguments, T | None]:
    """Mark a check that reads concrete values. With any traced argument it is skipped, for None."""

    @functools.wraps(check)
    def run(*arguments: Arguments.args, **keywords: Arguments.kwargs) -> T | None:
        return None if is_traced(arguments, keywords) else check(*arguments, **keywords)

    return run


def array_module(*trees: object) -> ModuleType:
    """NumPy for concrete values, since it compiles nothing, and ``jax.numpy`` for traced ones."""
    return jnp if is_traced(trees) else np


def is_abstract(tree: object) -> bool:
    """Whether any leaf is no number to be read: a tracer, or a shape as ``eval_shape`` gives."""
    known = numbers.Number, np.generic, np.ndarray, jax.Array
    return is_traced(tree) or not all(isinstance(leaf, known) for leaf in jax.tree.leaves(tree))


def _refuse_masked(name: str, value: object) -> None:
    if np.ma.is_masked(value):
        raise ValueError(
            f"{name} is a masked array, and a masked entry could mean missing or censored: drop "
            "those rows, or fill them in"
        )


def as_numbers(name: str, value: object) -> np.ndarray:
    """A concrete value as a float64 NumPy array."""
    _refuse_masked(name, value)
    try:
        if value is None or np.asarray(value).dtype.kind in "mMc":
            raise TypeError
        return np.asarray(value, dtype=float)
    except (TypeError, ValueError):
        raise ValueError(f"{name} must be numeric, got {value!r:.80}") from None


def as_float_array(name: str, value: Numbers) -> AnyArray:
    """A user's value as floats: a JAX array if it is traced, and else a checked NumPy one."""
    return jnp.asarray(value, float) if is_traced(value) else as_numbers(name, value)


def whole_number(name: str, value: Tree, least: int = 1) -> int:
    """``value`` as an int, provided that it is whole and at least ``least``."""
    if is_traced(value):
        raise ValueError(f"{name} sets array shapes, so it must be a static int, not traced")
    number = value.item() if getattr(value, "shape", None) == () else value
    whole = isinstance(number, numbers.Real) and float(number).is_integer()
    if not whole or isinstance(number, bool) or float(number) < least:
        raise ValueError(f"{name} must be a whole number of at least {least}, got {value!r}")
    return int(float(number))


@unless_traced
def check_probability(name: str, value: Numbers) -> None:
    """Require values strictly between 0 and 1."""
    values = as_numbers(name, value)
    if not np.all((values > 0) & (values < 1)):
        raise ValueError(f"{name} must be strictly between 0 and 1, got {value!s}")


def check_choice(name: str, value: object, choices: Collection[str]) -> None:
    """Require one of a set of names."""
    if not isinstance(value, str) or value not in choices:
        raise ValueError(f"unknown {name} {value!r}: choose from {', '.join(choices)}")


def as_key(key: object) -> jax.Array:
    """One random key, from either of JAX's kinds."""
    dtype, shape = getattr(key, "dtype", float), getattr(key, "shape", None)
    if jnp.issubdtype(dtype, jax.dtypes.prng_key) and shape == ():
        return key  # type: ignore[return-value]
    if dtype == np.uint32 and shape is not None and len(shape) == 1:
        return jax.random.wrap_key_data(key)  # type: ignore[arg-type]
    raise ValueError(f"key must be one random key, as in jax.random.key(0), got {key!r:.80}")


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


def as_array(value: Numbers, dtype: DTypeLike = float) -> jax.Array:
    """``jnp.asarray``, but host values are converted on the host, which compiles nothing."""
    if isinstance(value, jax.Array) or is_traced(value):
        return jnp.asarray(value, dtype)
    _refuse_masked("an argument", value)
    return jax.device_put(np.array(value, jnp.result_type(dtype)))


def outgrows_floats(counts: np.ndarray) -> bool:
    """Whether the working floats are too short to add up these whole numbers exactly."""
    return counts.dtype.kind == "i" and counts.sum() >= 2 ** jnp.finfo(jnp.result_type(float)).nmant


def holds_counts(value: object) -> bool:
    """Whether a value is an array of integers, which floats might round."""
    return getattr(value, "ndim", 0) > 0 and jnp.issubdtype(
        getattr(value, "dtype", float), jnp.integer
    )


def as_floats(tree: T) -> T:
    """Give every leaf the working float type, and warn once if that is float32.

    Python floats, ints and arrays then all reach a compiled function with one signature. Counts
    that are too large for that type stay integers.
    """
    dtype = jnp.result_type(float)
    if dtype != jnp.float64:
        _warn_float32()
    return jax.tree.map(lambda leaf: as_array(leaf, int if holds_counts(leaf) else dtype), tree)
