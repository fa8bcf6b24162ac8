"""The usual things to estimate, as functions of a lifetime, and their names in print."""

import dataclasses
from collections.abc import Callable, Mapping

import numpy as np
from jax import Array

from jaxcens.core.checks import check_probability
from jaxcens.core.fields import SIGNED_TIME, TIME
from jaxcens.core.pytree import checked
from jaxcens.core.reporting.report import format_cell
from jaxcens.core.types import Numbers, Tree
from jaxcens.lifetimes.base import Lifetime, axis_of

Of = str | Callable[[Lifetime], Numbers]


def _at(life: Lifetime, covariates: Mapping[str, object] | None) -> Tree:
    return life.at(**covariates) if covariates else life


def checked_time(name: str, time: Numbers, life: Lifetime) -> Tree:
    """A time to ask about, which may be negative only under a family on the whole line."""
    return checked(name, time, SIGNED_TIME if axis_of(type(life)).is_signed else TIME)


def cumhaz_at(covariates: Mapping[str, object] | None, life: Lifetime, t: Array) -> Array:
    """The cumulative hazard, at any covariates."""
    return _at(life, covariates).cumulative_hazard(t)


@dataclasses.dataclass(frozen=True)
class Quantile:
    """The time by which a fraction has failed, as a function of a lifetime: F^-1(p).

    Give it as ``of`` to ``interval``, ``study`` or a posterior. ``Quantile(0.1)`` is the B10 life.

    Args:
        p: the fraction failed, or an array of them. It must be strictly between 0 and 1.
        at: values of the covariates, for a family that reads any.

    >>> import jaxcens as jc
    >>> print(f"{jc.Quantile(0.1)(jc.Weibull(2.0, 1000.0)):.1f}")
    324.6
    """

    p: Tree
    at: Mapping[str, object] | None = None

    def __post_init__(self) -> None:
        check_probability("p", self.p)

    def __call__(self, life: Lifetime) -> Array:
        return _at(life, self.at).ppf(self.p)


@dataclasses.dataclass(frozen=True)
class Mean:
    """The mean life, which engineers call the MTTF, as a function of a lifetime.

    Args:
        at: values of the covariates, for a family that reads any.

    >>> import jaxcens as jc
    >>> print(f"{jc.Mean()(jc.Weibull(2.0, 1000.0)):.1f}")
    886.2
    """

    at: Mapping[str, object] | None = None

    def __call__(self, life: Lifetime) -> Array:
        return _at(life, self.at).mean()


@dataclasses.dataclass(frozen=True)
class _AtTime:
    t: Numbers
    at: Mapping[str, object] | None = None

    def __post_init__(self) -> None:
        checked("t", self.t, SIGNED_TIME)

    def _life(self, life: Lifetime) -> Tree:
        """The lifetime at the covariates, if it has such an age."""
        checked_time("t", self.t, life)
        return _at(life, self.at)


class Reliability(_AtTime):
    """The chance of surviving past ``t``, as a function of a lifetime.

    Its intervals are worked on the log of the cumulative hazard, so they hold even where the
    reliability itself rounds to 0 or 1.

    Args:
        t: an age, or an array of them. Only a family on the whole line takes a negative one.
        at: values of the covariates, for a family that reads any.

    >>> import jaxcens as jc
    >>> fit = jc.fit(jc.Weibull, jc.LifeTest([900, 950, 1000], removed=[0, 0, 60]))
    >>> span = jc.interval(fit, Reliability(1700), method="profile")
    >>> print(f"{span.estimate:g} {span.lower:g} {span.upper:.3f}")
    0 0 0.582
    """

    def __call__(self, life: Lifetime) -> Array:
        return self._life(life).sf(self.t)


class Hazard(_AtTime):
    """The failure rate at an age, as a function of a lifetime: h(t) = f(t) / S(t).

    Its intervals are worked on its logarithm.

    Args:
        t: an age, or an array of them. Only a family on the whole line takes a negative one.
        at: values of the covariates, for a family that reads any.

    >>> import jaxcens as jc
    >>> print(f"{jc.Hazard(3.0)(jc.Weibull(2.0, 1.0)):.1f}")
    6.0
    """

    def __call__(self, life: Lifetime) -> Array:
        return self._life(life).hazard(self.t)


@dataclasses.dataclass(frozen=True)
class Incidence:
    """The chance of failing from one cause by an age, as a function of a ``competing`` lifetime.

    It is the integral up to t of that cause's hazard times the survival from all causes.

    Args:
        cause: the cause's label. One that the family does not have is refused when this is used.
        t: an age, or an array of them.
        at: values of the covariates, for a family that reads any.

    >>> import jaxcens as jc
    >>> life = jc.competing(seal=jc.Exponential, shaft=jc.Exponential)(3.0, 1.0)
    >>> print(f"{jc.Incidence('seal', 100.0)(life):.2f}")
    0.75
    """

    cause: object
    t: Numbers
    at: Mapping[str, object] | None = None

    def __call__(self, life: Lifetime) -> Array:
        return _at(life, self.at).incidence(self.cause, self.t)


def setting_of(covariates: Mapping[str, object]) -> str:
    """Values of covariates, to print."""
    return ", ".join(f"{name} = {format_cell(_words(x))}" for name, x in covariates.items())


def _words(value: object) -> object:
    value = value.texts() if hasattr(value, "texts") else value
    return value.item() if isinstance(value, np.ndarray) and not value.ndim else value


def label_of(of: Of) -> str:
    """A name to print."""
    if isinstance(of, Quantile | Mean | _AtTime | Incidence) and of.at:
        return f"{label_of(dataclasses.replace(of, at=None))} for {setting_of(of.at)}"
    if isinstance(of, Mean):
        return "mean"
    if isinstance(of, Quantile):
        return "quantile" if np.ndim(of.p) else f"quantile {of.p:g}"
    if isinstance(of, _AtTime | Incidence):
        name = (
            f"incidence of {of.cause}" if isinstance(of, Incidence) else type(of).__name__.lower()
        )
        return f"{name} at {of.t:g}" if isinstance(of.t, int | float) else name
    return of if isinstance(of, str) else getattr(of, "__name__", "function").strip("<>")
