"""What every family has in common, derived from its cumulative hazard."""

import dataclasses
import functools
from collections.abc import Callable, Iterable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jaxcens.core.checks import as_array, as_floats, as_names, check_choice
from jaxcens.core.fields import Scalar
from jaxcens.core.pytree import Pytree
from jaxcens.numerics.elementary import log, log1p
from jaxcens.numerics.logspace import log1mexp_exp, log_largest
from jaxcens.numerics.quadrature import clock_rule, sum_terms
from jaxcens.numerics.rewrite import with_fast_logs
from jaxcens.numerics.roots import find_root

_DERIVED = (
    "_cumulative",
    "_log_cumulative",
    "_log_hazard",
    "_log_time",
    "_sampled_log_time",
    "_mean",
    "_guess",
)


def _elementwise(method: Callable[[Any, Array], Array]) -> Callable[[Any, ArrayLike], Array]:
    """Compile a method, broadcast its argument with the parameters, and give NaN for bad ones."""

    @jax.jit
    def compiled(life: "Lifetime", x: Array) -> Array:
        valid = life._in_range() & ~jnp.isnan(x)
        return jnp.where(valid, method(life, jnp.broadcast_to(x, valid.shape)), jnp.nan)

    @functools.wraps(method)
    def public(self: "Lifetime", x: ArrayLike) -> Array:
        return compiled(as_floats(self), as_array(x))

    return public


def _on_support(t: Array, f: Callable[[Array], Array], at_zero: float, at_inf: float) -> Array:
    """``f(log t)`` for positive finite t, and the given limits elsewhere."""
    inside = (t > 0) & (t < jnp.inf)
    value = f(log(jnp.where(inside, t, 1)))
    return jnp.where(inside, value, jnp.where(t > 0, at_inf, at_zero))


class Lifetime(Pytree):
    """A distribution of failure times: an immutable pytree whose leaves are its parameters.

    A new family declares its parameters and its cumulative hazard. The density then comes by
    autodiff, quantiles by root finding, and starting values by a search.

    >>> import jax.numpy as jnp, jaxcens as jc
    >>> class Chen(jc.Lifetime):
    ...     rate: float = jc.positive()
    ...     shape: float = jc.positive()
    ...     def cumulative_hazard(self, t):
    ...         return self.rate * jnp.expm1(t**self.shape)
    >>> print(f"{Chen(0.5, 0.8).ppf(0.5):.6f}")
    0.839920
    """

    def __init_subclass__(cls) -> None:
        super().__init_subclass__()
        for field in dataclasses.fields(cls):
            if not field.metadata:
                raise TypeError(
                    f"{cls.__name__}.{field.name} needs a range: declare it with positive(), "
                    "real() or unit_interval()"
                )
        if "cumulative_hazard" in vars(cls):
            for name in (*_DERIVED, "to_scipy"):  # a parent's closed forms no longer hold
                if name not in vars(cls):
                    setattr(cls, name, vars(Lifetime)[name])

    # Families work in x = log(t), where nothing overflows. Built-in ones override these.

    def _cumulative(self, x: Array) -> Array:
        if type(self).cumulative_hazard is Lifetime.cumulative_hazard:
            raise TypeError(f"{type(self).__name__} must define cumulative_hazard(self, t)")
        return with_fast_logs(type(self).cumulative_hazard, self, jnp.exp(x))

    def _log_cumulative(self, x: Array) -> Array:
        return log(self._cumulative(x))

    def _log_hazard(self, x: Array) -> Array:
        return log(jax.jvp(self._cumulative, (x,), (jnp.ones_like(x),))[1]) - x

    def _log_time(self, log_clock: Array) -> Array:
        """The inverse of ``_log_cumulative``."""
        return self._solve_log_time(log_clock, jnp.zeros_like(log_clock))

    def _sampled_log_time(self, clock: Array) -> Array:
        """The same for the clock values that random draws give, which are never extreme."""
        return self._log_time(log(clock))

    def _solve_log_time(self, log_clock: Array, start: Array) -> Array:
        return find_root(lambda x: self._log_cumulative(x) - log_clock, start)

    def _mean(self) -> Array:
        shape = self._in_range().shape
        life = jax.tree.map(lambda leaf: leaf[..., None], self)
        log_clock, log_weight = (jnp.asarray(part, float) for part in clock_rule(1))
        x, usable = life._nodes(jnp.broadcast_to(log_clock, shape + log_clock.shape))
        return sum_terms(x - jnp.exp(log_clock) + log_weight, usable).value()

    @classmethod
    def _guess(cls, center: Array, spread: Array) -> tuple[Scalar, ...] | None:
        """Parameters like those of the Weibull with log scale ``center`` and shape 1 / spread."""
        return None

    def _nodes(self, log_clock: Array) -> tuple[Array, Array]:
        """Log times for quadrature, and where the family's formulas still hold up in floats.

        The other nodes get a harmless time, so that they cannot spoil a gradient.
        """
        if type(self)._log_time is not Lifetime._log_time:  # written in log space throughout
            return self._log_time(log_clock), jnp.ones(log_clock.shape, bool)
        life, target = lax.stop_gradient((self, log_clock))
        x = life._log_time(target)
        ones = jax.tree.map(jnp.ones_like, (life, x))
        log_hazard, slope = jax.jvp(type(self)._log_hazard, (life, x), ones)
        usable = (abs(life._log_cumulative(x) - target) < 1e-3) & jnp.isfinite(log_hazard + slope)
        return self._log_time(jnp.where(usable, log_clock, -1)), usable

    @classmethod
    def _free(cls, fixed: str | Iterable[str] | None) -> tuple[str, ...]:
        """The names of the parameters that are not in ``fixed``, in order."""
        held = as_names(fixed)
        for name in held:
            check_choice(f"{cls.__name__} parameter in fixed:", name, cls._ranges)
        free = tuple(name for name in cls._ranges if name not in held)
        if not free:
            raise ValueError(f"fixed holds every parameter of {cls.__name__}: leave one free")
        return free

    @property
    def params(self) -> dict[str, Scalar]:
        """The parameters by name, in order."""
        return {name: getattr(self, name) for name in self._ranges}

    @_elementwise
    def cumulative_hazard(self, t: Array) -> Array:
        """H(t) = -log(sf(t))."""
        return _on_support(t, self._cumulative, 0, jnp.inf)

    @_elementwise
    def logsf(self, t: Array) -> Array:
        """The log of the chance of surviving past t."""
        return -_on_support(t, self._cumulative, 0, jnp.inf)

    @_elementwise
    def logcdf(self, t: Array) -> Array:
        """The log of the chance of failing by t."""
        return _on_support(t, lambda x: log1mexp_exp(self._log_cumulative(x)), -jnp.inf, 0)

    @_elementwise
    def logpdf(self, t: Array) -> Array:
        """The log density."""
        cumulative = -self.logsf(t)
        return jnp.where(cumulative < jnp.inf, self._log_hazard_at(t) - cumulative, -jnp.inf)

    def _log_hazard_at(self, t: Array) -> Array:
        """The log hazard at any t. At 0 it is the limit, read off the trend just above 0."""
        inside = _on_support(t, self._log_hazard, -jnp.inf, jnp.nan)
        probes = log_largest() * jnp.array([-0.3, -0.4]).reshape(2, *[1] * t.ndim)
        near, nearer = lax.stop_gradient(self)._log_hazard(
            probes + jnp.zeros(self._in_range().shape)
        )
        trend = jnp.where(nearer > near, jnp.inf, -jnp.inf)
        return jnp.where(t == 0, jnp.where(abs(nearer - near) < 1e-4, nearer, trend), inside)

    @_elementwise
    def hazard(self, t: Array) -> Array:
        """The failure rate at t among units that have lasted so far."""
        return jnp.exp(self._log_hazard_at(t))

    def sf(self, t: ArrayLike) -> Array:
        """The chance of surviving past t: the reliability."""
        return jnp.exp(self.logsf(t))

    def cdf(self, t: ArrayLike) -> Array:
        """The chance of failing by t."""
        return -jnp.expm1(self.logsf(t))

    def pdf(self, t: ArrayLike) -> Array:
        """The density."""
        return jnp.exp(self.logpdf(t))

    def _time(self, clock: Array) -> Array:
        """The time at which the cumulative hazard reaches ``clock``."""
        time = _on_support(clock, lambda y: jnp.exp(self._log_time(y)), 0, jnp.inf)
        return jnp.where(clock >= 0, time, jnp.nan)

    @_elementwise
    def ppf(self, p: Array) -> Array:
        """The time by which a fraction p has failed."""
        return self._time(-log1p(-p))

    @_elementwise
    def isf(self, p: Array) -> Array:
        """The time that a fraction p survives."""
        return self._time(-log(p))

    def mean(self) -> Array:
        """The mean life, which may be infinite."""
        return _mean(as_floats(self))

    def to_scipy(self) -> Any:
        """The same distribution as a frozen ``scipy.stats`` one."""
        raise ValueError(f"SciPy has no counterpart of {type(self).__name__}")


@jax.jit
def _mean(life: Lifetime) -> Array:
    return jnp.where(life._in_range(), life._mean(), jnp.nan)


def frozen_scipy(name: str, *shapes: Scalar, scale: Scalar) -> Any:
    """A frozen SciPy distribution. ``scipy.stats`` is slow to import, so it loads here."""
    from scipy import stats

    return getattr(stats, name)(*map(np.asarray, shapes), scale=np.asarray(scale))


def check_family(family: Any) -> None:
    """Require a family: a class, as opposed to one of its members."""
    if not (isinstance(family, type) and issubclass(family, Lifetime)):
        raise ValueError(f"family must be a Lifetime class, such as Weibull, got {family!r}")


def check_lifetime(life: Any) -> None:
    """Require one member of a family."""
    if not isinstance(life, Lifetime):
        raise ValueError(f"life must be a Lifetime, such as Weibull(2.0, 1.0), got {life!r}")
    if any(jnp.ndim(value) for value in life.params.values()):
        raise ValueError("life has array parameters: map over it with jax.vmap")
