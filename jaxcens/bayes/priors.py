"""Priors, and the forms in which users give them."""

from collections.abc import Callable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.special import betaln, gammaln, xlog1py, xlogy
from jax.tree_util import Partial

from jaxcens.core.fields import Scalar, nonnegative
from jaxcens.core.pytree import Pytree
from jaxcens.lifetimes.base import Lifetime
from jaxcens.lifetimes.families import exponential, gamma


class Gamma(Pytree):
    """Density proportional to x ** (a - 1) * exp(-b * x). With a or b 0 it is improper."""

    a: Scalar = nonnegative()
    b: Scalar = nonnegative()

    def logpdf(self, x: Array) -> Array:
        """The log density, normalised if it can be."""
        proper = (self.a > 0) & (self.b > 0)
        constant = jnp.where(proper, xlogy(self.a, self.b) - gammaln(self.a), 0)
        return constant + xlogy(self.a - 1, x) - self.b * x


class Beta(Pytree):
    """Density proportional to x ** (a - 1) * (1 - x) ** (b - 1). With a or b 0 it is improper."""

    a: Scalar = nonnegative()
    b: Scalar = nonnegative()

    def logpdf(self, x: Array) -> Array:
        """The log density, normalised if it can be."""
        constant = jnp.where((self.a > 0) & (self.b > 0), betaln(self.a, self.b), 0)
        return xlogy(self.a - 1, x) + xlog1py(self.b - 1, -x) - constant


def as_pytree(prior: Any, free: tuple[str, ...]) -> Any:
    """A joint log density, or a dict of independent priors, fit to pass to a compiled function."""
    if not isinstance(prior, Mapping):
        if callable(prior):
            return prior if isinstance(prior, Partial) else Partial(prior)
        if len(free) > 1:
            raise ValueError(f"prior must be a dict for {', '.join(free)}, or a function of a life")
        prior = {free[0]: prior}
    if set(prior) != set(free):
        raise ValueError(f"prior must name exactly the free parameters: {', '.join(free)}")
    return {name: _one_as_pytree(prior[name]) for name in free}


def _one_as_pytree(prior: Any) -> Any:
    if type(prior) is gamma.Gamma:
        return Gamma(prior.shape, prior.rate)
    if type(prior) is exponential.Exponential:
        return Gamma(1.0, prior.rate)
    return prior if isinstance(prior, Pytree | Partial) else Partial(log_density(prior))


def log_density(prior: Any) -> Callable[[Array], Array]:
    """The log density of a prior for one parameter."""
    density = getattr(prior, "logpdf", getattr(prior, "log_prob", prior))
    if not callable(density):
        raise ValueError(f"prior must be a log density, or have logpdf or log_prob, got {prior!r}")
    return density


def log_prior(prior: Any, life: Lifetime) -> Array:
    """The log density of the free parameters, under the result of ``as_pytree``."""
    try:
        if callable(prior):
            return jnp.asarray(prior(life), float)
        return jnp.asarray(
            sum(log_density(p)(getattr(life, name)) for name, p in prior.items()), float
        )
    except jax.errors.JAXTypeError:
        raise ValueError(
            "prior must be written in JAX: use jax.scipy.stats, not scipy.stats"
        ) from None
