"""The kinds of field that a lifetime or a plan can declare, and the range of each."""

import dataclasses
from collections.abc import Callable
from dataclasses import MISSING
from typing import Any, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
from jax import Array

from jaxcens.core.types import Tree

Declared: TypeAlias = Any
"""A dataclass field, which must pass for a value of whatever type it is annotated with."""


class Range(NamedTuple):
    """A set of allowed values, with a smooth map onto it from the whole real line."""

    rule: str
    low: float
    high: float
    contains: Callable[[Tree], Tree]
    constrain: Callable[[Tree], Array]
    unconstrain: Callable[[Tree], Array]

    def __reduce__(self) -> str:
        """Pickle by name, so that a range is still itself in another process."""
        return next(name for name, known in globals().items() if known is self)


def _logit(p: Array) -> Array:
    return jnp.log(p) - jnp.log1p(-p)


INF = float("inf")
POSITIVE = Range("positive and finite", 0, INF, lambda x: (x > 0) & (x < INF), jnp.exp, jnp.log)
# sinh makes a search over real values as free of units as a search over logarithms.
REAL = Range("finite", -INF, INF, lambda x: abs(x) < INF, jnp.sinh, jnp.arcsinh)
# A coefficient on a log or logit scale, which has no units to be free of.
LINEAR = Range("finite", -INF, INF, REAL.contains, jnp.asarray, jnp.asarray)
UNIT = Range("in [0, 1]", 0, 1, lambda x: (x >= 0) & (x <= 1), jax.nn.sigmoid, _logit)
NONNEGATIVE = Range(
    "0 or more, and finite", 0, INF, lambda x: (x >= 0) & (x < INF), jnp.exp, jnp.log
)
TIME = Range("a time of 0 or more (inf for never)", 0, INF, lambda x: x >= 0, jnp.exp, jnp.log)


def positive(default: object = MISSING) -> Declared:
    """Declare a parameter above 0."""
    return dataclasses.field(default=default, metadata={"range": POSITIVE})


def nonnegative(default: object = MISSING) -> Declared:
    """Declare a value of 0 or more."""
    return dataclasses.field(default=default, metadata={"range": NONNEGATIVE})


def real(default: object = MISSING) -> Declared:
    """Declare a parameter of either sign."""
    return dataclasses.field(default=default, metadata={"range": REAL})


def unit_interval(default: object = MISSING) -> Declared:
    """Declare a parameter from 0 to 1."""
    return dataclasses.field(default=default, metadata={"range": UNIT})


def threshold(default: object = MISSING) -> Declared:
    """Declare a time of 0 or more, or an array of them. It may be inf, for never."""
    return dataclasses.field(default=default, metadata={"range": TIME})


def static(default: object = MISSING) -> Declared:
    """Declare a hashable setting that is no leaf: a new value compiles a new program."""
    return dataclasses.field(default=default, metadata={"static": True})


def counts() -> Declared:
    """Declare an integer array. It is traced as floats, so ``grad`` accepts its owner whole."""
    return dataclasses.field(metadata={"counts": True})
