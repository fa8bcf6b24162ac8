"""Things to estimate: parameters and functions of a lifetime."""

import dataclasses
from collections.abc import Callable
from typing import Self

import jax.numpy as jnp
from jax import Array

from jaxcens.core.checks import as_floats, check_choice, check_probability
from jaxcens.core.fields import static
from jaxcens.core.programs import Program
from jaxcens.core.pytree import Pytree
from jaxcens.core.types import Numbers, Scalar
from jaxcens.lifetimes.base import Lifetime

Of = str | Callable[[Lifetime], Numbers]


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


class Quantity(Pytree):
    """A user's ``of`` as compiled code takes it: a parameter's name, or a function as it is now."""

    name: str | None = static(default=None)
    function: Program | None = None
    p: Scalar | None = None  # if the function is a Quantile

    @classmethod
    def of(cls, of: Of, life: Lifetime, free: tuple[str, ...]) -> Self:
        """Require a free parameter, or a function of members of the family of ``life``."""
        if isinstance(of, cls):
            return of
        if not callable(of):
            check_choice("free parameter in of:", of, free)
            return cls(name=of)
        function = Program.of(lambda life: jnp.asarray(of(life), float), as_floats(life))
        return cls(function=function, p=of.p if isinstance(of, Quantile) else None)

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape of the value."""
        return () if self.function is None else self.function.output.shape

    def __call__(self, life: Lifetime) -> Array:
        if self.function is None:
            return jnp.asarray(getattr(life, str(self.name)), float)
        return self.function(life)


def label_of(of: Of) -> str:
    """A name to print."""
    if isinstance(of, Quantile):
        return f"quantile {of.p:g}"
    return of if isinstance(of, str) else getattr(of, "__name__", "function").strip("<>")
