"""The base of every family, and the checks on a user's choice of one."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, TypeAlias

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcens.core.checks import as_names, check_choice
from jaxcens.core.compiling import F
from jaxcens.core.fields import positive, real
from jaxcens.core.pytree import Value, ranges_of, unchecked
from jaxcens.core.types import Fixed, Numbers, Scalar, Tree
from jaxcens.lifetimes.family_checks import check_support, retrace
from jaxcens.lifetimes.hooks import METHODS, Hook, written_in
from jaxcens.lifetimes.law import Law
from jaxcens.lifetimes.methods import call_method
from jaxcens.lifetimes.summaries import summary
from jaxcens.numerics.time_axes import Axis

ScipyDistribution: TypeAlias = Any
"""A frozen distribution, for which SciPy exports no type."""


def _derived(method: F, written: Hook | None = None) -> F:
    """Mark a method as the package's own, standing in for any ``written`` one."""
    method.written = written  # type: ignore[attr-defined]
    return method


class Lifetime(Value):
    """A distribution of failure times: an immutable pytree whose leaves are its parameters.

    A new family declares its parameters, and defines any one of ``cumulative_hazard``, ``logsf``,
    ``sf``, ``logcdf`` and ``cdf``. The density then comes by autodiff, quantiles by root finding,
    and starting values by a search. It may add ``support``, ``ppf``, ``mean`` and
    ``starting_guess``. With ``support = (-inf, inf)`` it lives on the whole line.

    A family's arguments are its parameters. Each may be an array, and the methods broadcast over
    it.

    Raises:
        ValueError: if a parameter is out of its range. A traced one gives NaN instead.
        TypeError: if a subclass has a field with no range, or defines no distribution.

    >>> import jaxcens as jc
    >>> class Kumaraswamy(jc.Lifetime):
    ...     a: float = jc.positive()
    ...     b: float = jc.positive()
    ...     support = (0, 1)
    ...     def sf(self, t):
    ...         return (1 - t**self.a) ** self.b
    >>> print(f"{Kumaraswamy(2, 3).ppf(0.5):.6f}", Kumaraswamy(2, 3).cdf(1.5))
    0.454202 1.0
    """

    def __init_subclass__(cls) -> None:
        super().__init_subclass__()
        fields = {field.name: field.metadata for field in dataclasses.fields(cls)}
        for name, metadata in fields.items():
            if not {"range", "static"} & set(metadata):
                raise TypeError(
                    f"{cls.__name__}.{name} needs a range: declare it with positive(), "
                    "real() or unit_interval()"
                )
        written = written_in(cls)
        for name in METHODS:
            if name not in fields and callable(getattr(cls, name)):
                setattr(cls, name, _method(cls, name, written.get(name)))

    @property
    def params(self) -> dict[str, Scalar]:
        """The parameters by name, in order."""
        return {name: getattr(self, name) for name in ranges_of(self)}

    def at(self, /, **covariates: object) -> "Lifetime":
        """The lifetime of a unit with these covariates. A family ignores those it does not read."""
        return self

    @_derived
    def cumulative_hazard(self, t: Numbers) -> Array:
        """H(t) = -log(sf(t))."""
        return call_method(self, Lifetime, "cumulative_hazard", t)

    @_derived
    def logsf(self, t: Numbers) -> Array:
        """The log of the chance of surviving past t."""
        return call_method(self, Lifetime, "logsf", t)

    @_derived
    def sf(self, t: Numbers) -> Array:
        """The chance of surviving past t: the reliability."""
        return call_method(self, Lifetime, "sf", t)

    @_derived
    def logcdf(self, t: Numbers) -> Array:
        """The log of the chance of failing by t."""
        return call_method(self, Lifetime, "logcdf", t)

    @_derived
    def cdf(self, t: Numbers) -> Array:
        """The chance of failing by t."""
        return call_method(self, Lifetime, "cdf", t)

    @_derived
    def hazard(self, t: Numbers) -> Array:
        """The failure rate at t among units that have lasted so far."""
        return call_method(self, Lifetime, "hazard", t)

    @_derived
    def logpdf(self, t: Numbers) -> Array:
        """The log density."""
        return call_method(self, Lifetime, "logpdf", t)

    @_derived
    def pdf(self, t: Numbers) -> Array:
        """The density."""
        return call_method(self, Lifetime, "pdf", t)

    @_derived
    def ppf(self, p: Numbers) -> Array:
        """The time by which a fraction p has failed."""
        return call_method(self, Lifetime, "ppf", p)

    @_derived
    def isf(self, p: Numbers) -> Array:
        """The time that a fraction p survives."""
        return call_method(self, Lifetime, "isf", p)

    @_derived
    def mean(self) -> Array:
        """The mean life, which may be infinite."""
        return call_method(self, Lifetime, "mean")

    def variance(self) -> Array:
        """The variance of the life, which may be infinite."""
        return summary(self, "variance")

    def moment(self, order: Numbers) -> Array:
        """E[T ** order], for any real order; or if T can be negative, for a whole one."""
        return summary(self, "moment", order)

    def mean_residual_life(self, t: Numbers) -> Array:
        """The mean life that is left to a unit of age t."""
        return summary(self, "residual", t)

    def entropy(self) -> Array:
        """Shannon's entropy, E[-log f(T)]."""
        return summary(self, "shannon")

    def renyi_entropy(self, order: Numbers) -> Array:
        """log E[f(T) ** (order - 1)] / (1 - order), for a positive order."""
        return summary(self, "renyi", order)

    @_derived
    def to_scipy(self) -> ScipyDistribution:
        """The same distribution as a frozen ``scipy.stats`` one."""
        return call_method(self, Lifetime, "to_scipy")


def _method(cls: type[Lifetime], name: str, written: Hook | None) -> Callable[..., Tree]:
    """A public method that knows its class, so that ``super()`` gives the parent's distribution.

    A ``written`` one is run only inside the support.
    """

    @functools.wraps(written if getattr(written, "__doc__", None) else getattr(Lifetime, name))  # type: ignore[arg-type]
    def method(self: Lifetime, *arguments: Numbers, **keywords: Numbers) -> Tree:
        return call_method(self, cls, name, *arguments, **keywords)

    return _derived(method, written)


class _RoughWeibull(Lifetime):
    """The Weibull at which a user's ``starting_guess`` is traced, to see whether it has changed."""

    shape: Scalar = positive()
    scale: Scalar = positive()

    def log_cumulative_hazard_at_log(self, x: Array) -> Array:
        return self.shape * (x - jnp.log(self.scale))

    def log_time_at_log(self, log_cumhaz: Array) -> Array:
        return jnp.log(self.scale) + log_cumhaz / self.shape


class _RoughExtremeValue(Lifetime):
    """The same for a family on the whole line."""

    mu: Scalar = real()
    sigma: Scalar = positive()

    support = (-np.inf, np.inf)

    def log_cumulative_hazard_at_log(self, x: Array) -> Array:
        return (x - self.mu) / self.sigma


Lifetime.rough_families = {  # type: ignore[attr-defined]
    Axis.LOG_TIME: _RoughWeibull,
    Axis.WHOLE_LINE: _RoughExtremeValue,
}


def frozen_scipy(
    name: str, *shapes: Scalar, scale: Scalar, location: Scalar | None = None
) -> ScipyDistribution:
    """A frozen SciPy distribution. ``scipy.stats`` is slow to import, so it loads here."""
    from scipy import stats

    moved = {} if location is None else {"loc": np.asarray(location)}
    return getattr(stats, name)(*map(np.asarray, shapes), **moved, scale=np.asarray(scale))


def free_names(family: Lifetime | type[Lifetime], fixed: Fixed) -> tuple[str, ...]:
    """The names of the parameters that are not in ``fixed``, in order."""
    label = (family if isinstance(family, type) else type(family)).__name__
    held = as_names(fixed)
    for name in held:
        check_choice(f"{label} parameter in fixed:", name, ranges_of(family))
    free = tuple(name for name in ranges_of(family) if name not in held)
    if not free:
        raise ValueError(f"fixed holds every parameter of {label}: leave one free")
    return free


def template_of(family: type[Lifetime]) -> Lifetime:
    """A member of a user's choice of family, with harmless parameters."""
    if not (isinstance(family, type) and issubclass(family, Lifetime)):
        raise ValueError(f"family must be a Lifetime class, such as Weibull, got {family!r}")
    defaults = {field.name: field.default for field in dataclasses.fields(family)}
    return unchecked(family, **defaults | dict.fromkeys(ranges_of(family), 0.5))


def axis_of(family: type[Lifetime]) -> Axis:
    """The axis that a family's formulas take their times on."""
    return Law(template_of(family)).axis


def check_lifetime(life: object, simulated: bool = True) -> None:
    """Require one member of a family. To be ``simulated``, it must lie within its support."""
    if not isinstance(life, Lifetime):
        raise ValueError(f"life must be a Lifetime, such as Weibull(2.0, 1.0), got {life!r}")
    retrace(life)
    if any(jnp.ndim(value) for value in life.params.values()):
        raise ValueError("life has array parameters: map over it with jax.vmap")
    if simulated:
        check_support(life)
