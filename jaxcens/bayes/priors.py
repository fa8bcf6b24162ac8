"""Priors, and the forms in which users give them."""

import functools
from collections.abc import Callable, Mapping
from typing import Protocol, TypeAlias

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.special import betaln, gammaln, xlog1py, xlogy
from jax.scipy.stats import norm

from jaxcens.core.checks import as_floats
from jaxcens.core.fields import nonnegative
from jaxcens.core.pytree import Pytree, Value
from jaxcens.core.traced_functions import TracedFunction
from jaxcens.core.types import Scalar, Tree
from jaxcens.lifetimes.base import Lifetime
from jaxcens.lifetimes.families import exponential, gamma, lognormal


class Gamma(Value):
    """A gamma prior, with a density proportional to x ** (a - 1) * exp(-b * x).

    It is conjugate for an exponential rate. With a or b 0 it is improper.

    Args:
        a: the shape, 0 or more.
        b: the rate, 0 or more.

    >>> print(f"{Gamma(a=1, b=2).logpdf(0.5):.4f}")  # log(2) - 1
    -0.3069
    """

    a: Scalar = nonnegative()
    b: Scalar = nonnegative()

    def logpdf(self, x: Array) -> Array:
        """The log density, normalised if it can be."""
        proper = (self.a > 0) & (self.b > 0)
        constant = jnp.where(proper, xlogy(self.a, self.b) - gammaln(self.a), 0)
        return constant + self.log_kernel(x)

    def log_kernel(self, x: Array) -> Array:
        """The log density without its constant."""
        return xlogy(self.a - 1, x) - self.b * x


class Beta(Value):
    """A beta prior, with a density proportional to x ** (a - 1) * (1 - x) ** (b - 1).

    It is conjugate for the probability of binomial removals. With a or b 0 it is improper.

    Args:
        a: the first shape, 0 or more.
        b: the second shape, 0 or more.

    >>> print(f"{Beta(a=2, b=2).logpdf(0.5):.4f}")  # log(1.5)
    0.4055
    """

    a: Scalar = nonnegative()
    b: Scalar = nonnegative()

    def logpdf(self, x: Array) -> Array:
        """The log density, normalised if it can be."""
        constant = jnp.where((self.a > 0) & (self.b > 0), betaln(self.a, self.b), 0)
        return xlogy(self.a - 1, x) + xlog1py(self.b - 1, -x) - constant


class _HasLogpdf(Protocol):
    def logpdf(self, x: Array, /) -> Array: ...


class _HasLogProb(Protocol):
    def log_prob(self, x: Array, /) -> Array: ...


Single: TypeAlias = Callable[[Array], Array] | _HasLogpdf | _HasLogProb
Prior: TypeAlias = Mapping[str, Single] | Single | Callable[[Lifetime], Array]
"""A prior in any of the forms that users give."""

TracedPrior: TypeAlias = TracedFunction | dict[str, Gamma | Beta | TracedFunction]
"""A prior as compiled code takes it: a joint log density, or one for each free parameter."""


def traced_prior(prior: Prior, template: Pytree, free: tuple[str, ...]) -> TracedPrior:
    """A user's prior as it is now, for the free parameters of lifetimes like ``template``."""
    if isinstance(prior, TracedFunction):
        return prior
    is_single = _density_of(prior) is not prior and (len(free) == 1 or hasattr(prior, "sample"))
    if callable(prior) and not is_single:
        return _program(prior, template)
    if not isinstance(prior, Mapping):
        if len(free) > 1:
            raise ValueError(f"prior must be a dict for {', '.join(free)}, or a function of a life")
        prior = {free[0]: prior}  # type: ignore[dict-item]
    if set(prior) != set(free):
        raise ValueError(f"prior must name exactly the free parameters: {', '.join(free)}")
    return {name: _traced_single(prior[name]) for name in free}


def _density_of(prior: object) -> Tree:
    return getattr(prior, "logpdf", getattr(prior, "log_prob", prior))


def _lognormal(prior: lognormal.LogNormal, x: Array) -> Array:
    """The family's own ``logpdf`` goes through its tails, which are slow to compile."""
    log_x = jnp.log(jnp.where(x > 0, x, 1))
    return jnp.where(x > 0, norm.logpdf(log_x, prior.mu, prior.sigma) - log_x, -jnp.inf)


def _traced_single(prior: Single) -> Gamma | Beta | TracedFunction:
    if type(prior) is gamma.Gamma:
        return Gamma(prior.shape, prior.rate)
    if type(prior) is exponential.Exponential:
        return Gamma(1.0, prior.rate)
    if type(prior) is lognormal.LogNormal:
        return _program(functools.partial(_lognormal, prior), 1.0)
    if type(prior) in (Gamma, Beta, TracedFunction):
        return prior  # type: ignore[return-value]
    density, support = _density_of(prior), getattr(prior, "support", None)
    if not callable(density):
        raise ValueError(f"prior must be a log density, or have logpdf or log_prob, got {prior!r}")
    if not hasattr(support, "feasible_like"):
        return _program(density, 1.0)

    def within(x: Array) -> Array:
        # NumPyro's log_prob carries on past the support, unless it is told to validate.
        inside = support(x)  # type: ignore[misc]
        value = density(jnp.where(inside, x, support.feasible_like(x)))  # type: ignore[union-attr]
        return jnp.where(inside, value, -jnp.inf)

    return _program(within, 1.0)


def _program(density: Callable[..., Array], example: object) -> TracedFunction:
    try:
        program = TracedFunction.of(lambda x: jnp.asarray(density(x), float), as_floats(example))
    except jax.errors.JAXTypeError:
        raise ValueError(
            "prior must be written in JAX: use jax.scipy.stats, not scipy.stats"
        ) from None
    if program.output.shape:
        raise ValueError(f"prior must give one log density, not an array of {program.output.shape}")
    return program


def log_density(prior: Gamma | Beta | TracedFunction) -> Callable[[Array], Array]:
    """The log density of a captured prior for one parameter."""
    return prior if isinstance(prior, TracedFunction) else prior.logpdf


def log_prior(prior: TracedPrior, life: Lifetime) -> Array:
    """The log density of the free parameters, up to a constant."""
    if isinstance(prior, TracedFunction):
        return prior(life)
    each = {k: x.log_kernel if isinstance(x, Gamma) else log_density(x) for k, x in prior.items()}
    return jnp.asarray(sum(f(getattr(life, name)) for name, f in each.items()), float)
