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
# The value of a covariate that a lifetime carries with it, and which is never estimated.
SETTING = Range("finite", -INF, INF, REAL.contains, jnp.asarray, jnp.asarray)
UNIT = Range("in [0, 1]", 0, 1, lambda x: (x >= 0) & (x <= 1), jax.nn.sigmoid, _logit)
NONNEGATIVE = Range(
    "0 or more, and finite", 0, INF, lambda x: (x >= 0) & (x < INF), jnp.exp, jnp.log
)
TIME = Range("a time of 0 or more (inf for never)", 0, INF, lambda x: x >= 0, jnp.exp, jnp.log)
SIGNED_TIME = Range("a time (inf for never)", -INF, INF, lambda x: x >= -INF, jnp.sinh, jnp.arcsinh)


def positive(default: object = MISSING) -> Declared:
    """Declare a field of a family or a plan that must be above 0. A fit searches over its log.

    Args:
        default: its value if none is given.

    Returns:
        A dataclass field, to assign in the body of the class.

    >>> import jaxcens as jc
    >>> class Rayleigh(jc.Lifetime):
    ...     scale: float = jc.positive()
    ...     def cumulative_hazard(self, t):
    ...         return (t / self.scale) ** 2
    >>> Rayleigh(-1.0)
    Traceback (most recent call last):
    ValueError: scale must be positive and finite, got -1.0
    """
    return dataclasses.field(default=default, metadata={"range": POSITIVE})


def nonnegative(default: object = MISSING) -> Declared:
    """Declare a field of a family or a plan that must be finite, and 0 or more.

    Args:
        default: its value if none is given.

    Returns:
        A dataclass field, to assign in the body of the class.

    >>> import jaxcens as jc
    >>> class Costed(jc.Plan):
    ...     price: float = jc.nonnegative(0.0)
    >>> Costed(n=10, m=4)
    Costed(n=10, m=4, price=0)
    """
    return dataclasses.field(default=default, metadata={"range": NONNEGATIVE})


def real(default: object = MISSING) -> Declared:
    """Declare a field of a family or a plan that may be any finite number.

    Args:
        default: its value if none is given.

    Returns:
        A dataclass field, to assign in the body of the class.

    >>> import jax.numpy as jnp, jaxcens as jc
    >>> class ByLogRate(jc.Lifetime):
    ...     log_rate: float = jc.real()
    ...     def cumulative_hazard(self, t):
    ...         return jnp.exp(self.log_rate) * t
    >>> ByLogRate(-2.0)
    ByLogRate(log_rate=-2)
    """
    return dataclasses.field(default=default, metadata={"range": REAL})


def unit_interval(default: object = MISSING) -> Declared:
    """Declare a field of a family or a plan that lies from 0 to 1. A fit searches over its logit.

    Args:
        default: its value if none is given.

    Returns:
        A dataclass field, to assign in the body of the class.

    >>> import jaxcens as jc
    >>> class Thinning(jc.Plan):
    ...     share: float = jc.unit_interval()
    >>> Thinning(n=10, m=4, share=1.5)
    Traceback (most recent call last):
    ValueError: share must be in [0, 1], got 1.5
    """
    return dataclasses.field(default=default, metadata={"range": UNIT})


def threshold(default: object = MISSING) -> Declared:
    """Declare a field of a plan that is a time of 0 or more, or an array of them; inf means never.

    ``optimal_plan`` can tune it, and exact results are differentiable in it.

    Args:
        default: its value if none is given.

    Returns:
        A dataclass field, to assign in the body of the class.

    >>> import jaxcens as jc
    >>> class Limited(jc.Plan):
    ...     limit: float = jc.threshold(float("inf"))
    ...     def deadline(self, failures):
    ...         return self.limit
    >>> Limited(n=10, m=4, limit=500.0)
    Limited(n=10, m=4, limit=500)
    """
    return dataclasses.field(default=default, metadata={"range": TIME})


def signed_times() -> Declared:
    """Declare a ``threshold`` that may be negative."""
    return dataclasses.field(metadata={"range": SIGNED_TIME})


def static(default: object = MISSING) -> Declared:
    """Declare a field that is a hashable setting and no number: JAX never traces it.

    Rules may branch on it in plain Python. Each new value compiles a new program.

    Args:
        default: its value if none is given.

    Returns:
        A dataclass field, to assign in the body of the class.

    >>> import jax, jaxcens as jc
    >>> class Staged(jc.Plan):
    ...     order: str = jc.static("early")
    >>> jax.tree.leaves(Staged(n=10, m=4))
    []
    """
    return dataclasses.field(default=default, metadata={"static": True})


def counts() -> Declared:
    """Declare a field of a plan that is an array of whole numbers, each 0 or more.

    It is traced as floats, so that ``jax.grad`` accepts the whole plan.

    Returns:
        A dataclass field, to assign in the body of the class.

    >>> import jaxcens as jc
    >>> class Listed(jc.Plan):
    ...     removals: list[int] = jc.counts()
    >>> Listed(n=6, m=3, removals=[2, 0, 1])
    Listed(n=6, m=3, removals=[2, 0, 1])
    """
    return dataclasses.field(metadata={"counts": True})
