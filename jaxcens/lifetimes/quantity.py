"""Things to estimate: parameters and functions of a lifetime."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxcens.core.checks import check_choice, check_probability
from jaxcens.lifetimes.base import Lifetime

Of = str | Callable[[Lifetime], Any]


@dataclasses.dataclass(frozen=True)
class Quantile:
    """The time by which a fraction ``p`` has failed, as a function of a lifetime.

    ``Quantile(0.1)`` is the B10 life.
    """

    p: float

    def __post_init__(self) -> None:
        check_probability("p", self.p)

    def __call__(self, life: Lifetime) -> Array:
        return life.ppf(self.p)


def value_of(of: Of, life: Lifetime) -> Array:
    """A parameter, or a function's value."""
    return jnp.asarray(getattr(life, of) if isinstance(of, str) else of(life), float)


def label_of(of: Of) -> str:
    """A name to print."""
    if isinstance(of, Quantile):
        return f"quantile {of.p:g}"
    return of if isinstance(of, str) else getattr(of, "__name__", "function").strip("<>")


def checked_of(of: Of, free: tuple[str, ...]) -> Of:
    """Require a free parameter or a function, in a form that can key a compiled program."""
    if not callable(of):
        check_choice("free parameter in of:", of, free)
        return of
    try:
        hash(of)
    except TypeError:
        return jax.tree_util.Partial(of)
    return of
