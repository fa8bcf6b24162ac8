"""Things to estimate: parameters and functions of a lifetime."""

import contextlib
import dataclasses
import types
from collections.abc import Callable, Mapping
from typing import Self

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcens.core.checks import as_floats, check_choice, check_probability
from jaxcens.core.fields import TIME, static
from jaxcens.core.programs import Program
from jaxcens.core.pytree import Pytree, checked, ranges_of
from jaxcens.core.reporting.report import cell
from jaxcens.core.types import Numbers, Scalar, Tree
from jaxcens.lifetimes.base import Lifetime
from jaxcens.lifetimes.hooks import METHODS
from jaxcens.lifetimes.methods import watching
from jaxcens.numerics.elementary import wide_log
from jaxcens.numerics.logspace import log1mexp_exp

Of = str | Callable[[Lifetime], Numbers]


def _at(life: Lifetime, covariates: Mapping[str, Tree] | None) -> Lifetime:
    return life.at(**covariates) if covariates else life


@dataclasses.dataclass(frozen=True)
class Quantile:
    """The time by which a fraction ``p`` has failed, as a function of a lifetime.

    ``Quantile(0.1)`` is the B10 life. ``at`` gives covariates, here and in the next three classes.
    """

    p: float
    at: Mapping[str, Tree] | None = None

    def __post_init__(self) -> None:
        check_probability("p", self.p)

    def __call__(self, life: Lifetime) -> Array:
        return _at(life, self.at).ppf(self.p)


@dataclasses.dataclass(frozen=True)
class _AtTime:
    t: Numbers
    at: Mapping[str, Tree] | None = None

    def __post_init__(self) -> None:
        checked("t", self.t, TIME)


class Reliability(_AtTime):
    """The chance of surviving past ``t``, as a function of a lifetime.

    Its intervals are worked on the log of the cumulative hazard, so they hold even where the
    reliability itself rounds to 0 or 1.

    >>> import jaxcens as jc
    >>> fit = jc.fit(jc.Weibull, jc.LifeTest([900, 950, 1000], removed=[0, 0, 60]))
    >>> span = jc.interval(fit, Reliability(1700), method="profile")
    >>> print(f"{span.estimate:g} {span.lower:g} {span.upper:.3f}")
    0 0 0.582
    """

    def __call__(self, life: Lifetime) -> Array:
        return _at(life, self.at).sf(self.t)


class Hazard(_AtTime):
    """The failure rate at ``t``, as a function of a lifetime. It is worked on its logarithm."""

    def __call__(self, life: Lifetime) -> Array:
        return _at(life, self.at).hazard(self.t)


@dataclasses.dataclass(frozen=True)
class Incidence:
    """The chance of failing from ``cause`` by ``t``, as a function of a competing lifetime."""

    cause: object
    t: Numbers
    at: Mapping[str, Tree] | None = None

    def __call__(self, life: Tree) -> Array:
        return (life.at(**self.at) if self.at else life).incidence(self.cause, self.t)


class Quantity(Pytree):
    """A user's ``of`` for compiled code: a parameter's position, or a function as it is now.

    If the function hands back what a lifetime's ``sf``, ``cdf`` or ``hazard`` gave it, ``method``
    says which, and ``stable`` computes log H or the log hazard in its place.
    """

    position: int = 0
    function: Program | None = None
    method: str | None = static(default=None)
    stable: Program | None = None
    is_reliability: bool = static(default=False)
    p: Scalar | None = None  # if the function is a Quantile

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
            with watching() as calls:
                value = of(life)
            sources.extend((i, name) for i, (name, x) in enumerate(calls) if x is value)
            return jnp.asarray(value, float)

        def stable(life: Lifetime) -> Numbers:
            with watching(stabilize=sources[0][0]):
                return of(life)

        life = as_floats(life)
        function, p = (
            Program.of(plain, life),
            of.p if isinstance(of, Quantile) and not of.at else None,
        )
        if not sources:
            return cls(function=function, p=p)
        is_reliability = isinstance(of, Reliability)
        return cls(0, function, sources[0][1], Program.of(stable, life), is_reliability)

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
            return jnp.array([getattr(life, name) for name in ranges_of(life)], float)[
                self.position
            ]
        return self.function(life)

    def log(self, life: Lifetime) -> Array:
        """The log of the value's size, which outlasts the value if there is a stable form."""
        if self.stable is None:
            return wide_log(abs(self(life)))
        y = self.stable(life)
        return {"sf": -jnp.exp(y), "cdf": log1mexp_exp(y), "hazard": y}[str(self.method)]


def setting_of(covariates: Mapping[str, Tree]) -> str:
    """Values of covariates, to print."""
    return ", ".join(f"{name} = {cell(_words(x))}" for name, x in covariates.items())


def _words(value: Tree) -> Tree:
    return value.texts().item() if hasattr(value, "texts") else value


def label_of(of: Of) -> str:
    """A name to print."""
    if isinstance(of, Quantile | _AtTime | Incidence) and of.at:
        return f"{label_of(dataclasses.replace(of, at=None))} for {setting_of(of.at)}"
    if isinstance(of, Quantile):
        return "quantile" if np.ndim(of.p) else f"quantile {of.p:g}"
    if isinstance(of, _AtTime | Incidence):
        name = (
            f"incidence of {of.cause}" if isinstance(of, Incidence) else type(of).__name__.lower()
        )
        return f"{name} at {of.t:g}" if isinstance(of.t, int | float) else name
    return of if isinstance(of, str) else getattr(of, "__name__", "function").strip("<>")
