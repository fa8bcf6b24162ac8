"""A parameter or a function of a lifetime, in the form that compiled code takes."""

import contextlib
import functools
import types
from typing import Self

import jax.numpy as jnp
from jax import Array

from jaxcens.core.checks import as_floats, check_choice
from jaxcens.core.fields import static
from jaxcens.core.pytree import Pytree, ranges_of, values_of
from jaxcens.core.traced_functions import TracedFunction
from jaxcens.core.types import Numbers, Scalar, Tree
from jaxcens.lifetimes.base import Lifetime
from jaxcens.lifetimes.estimands import Mean, Of, Quantile, Reliability, cumhaz_at
from jaxcens.lifetimes.hooks import METHODS
from jaxcens.lifetimes.methods import recording_calls


class Quantity(Pytree):
    """A user's ``of`` for compiled code: a parameter's position, or a function as it is now.

    If the function hands back what a lifetime's ``sf``, ``cdf`` or ``hazard`` gave it, ``method``
    says which, and ``stable`` computes log H or the log hazard in its place.
    """

    position: int = 0
    function: TracedFunction | None = None
    method: str | None = static(default=None)
    stable: TracedFunction | None = None
    is_reliability: bool = static(default=False)
    p: Scalar | None = None  # if the function is a Quantile with no covariates
    is_mean: bool = static(default=False)
    is_quantile: bool = static(default=False)
    cumhaz_at: TracedFunction | None = None  # for a Quantile: H at its covariates, given times

    @classmethod
    def of(cls, of: Of, life: Lifetime, free: tuple[str, ...]) -> Self:
        """Require a free parameter, or a function of members of the family of ``life``."""
        if isinstance(of, cls):
            return of
        if not callable(of):
            check_choice("free parameter in of:", of, free)
            return cls(position=list(ranges_of(life)).index(of))
        sources: list[tuple[int, str]] = []

        def plain(life: Lifetime) -> Array:
            with recording_calls() as calls:
                value = of(life)
            sources.extend((i, name) for i, (name, x) in enumerate(calls) if x is value)
            return jnp.asarray(value, float)

        def stable(life: Lifetime) -> Numbers:
            with recording_calls(stabilize=sources[0][0]):
                return of(life)

        life = as_floats(life)
        function = TracedFunction.of(plain, life)
        p = of.p if isinstance(of, Quantile) and not of.at else None
        if type(of) is Quantile:
            at_times = TracedFunction.of(functools.partial(cumhaz_at, of.at), life, function.output)
            return cls(function=function, p=p, is_quantile=True, cumhaz_at=at_times)
        if not sources:
            return cls(
                function=function,
                p=p,
                is_quantile=isinstance(of, Quantile),
                is_mean=type(of) is Mean,
            )
        is_reliability = isinstance(of, Reliability)
        return cls(0, function, sources[0][1], TracedFunction.of(stable, life), is_reliability)

    @classmethod
    def of_stand_in(cls, of: Of, life: Lifetime) -> Self | None:
        """The function for a lifetime of another family, unless it reads parameters by name."""

        def without_parameters(life: Lifetime) -> Numbers:
            view: Tree = types.SimpleNamespace(**{name: getattr(life, name) for name in METHODS})
            return of(view)  # type: ignore[operator]

        if callable(of):
            with contextlib.suppress(Exception):
                return cls.of(without_parameters, life, ())
        return None

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape of the value."""
        return () if self.function is None else self.function.output.shape

    def __call__(self, life: Lifetime) -> Array:
        if self.function is None:
            return values_of(life, ranges_of(life))[self.position]
        return self.function(life)
