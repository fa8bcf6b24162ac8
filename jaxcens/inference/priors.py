"""Priors, and the forms in which users give them."""

from collections.abc import Callable, Mapping
from typing import Any

import jax.numpy as jnp
from jax import Array
from jax.scipy.special import betaln, gammaln, xlog1py, xlogy

from jaxcens.core.fields import Scalar, nonnegative
from jaxcens.core.pytree import Pytree
from jaxcens.lifetimes import exponential, gamma
from jaxcens.lifetimes.base import Lifetime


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


def by_name(prior: Any, free: tuple[str, ...]) -> dict[str, Any] | None:
    """Independent priors as a dict, or None for a joint one: a function of the lifetime."""
    if not isinstance(prior, Mapping):
        if callable(prior):
            return None
        if len(free) > 1:
            raise ValueError(f"prior must be a dict for {', '.join(free)}, or a function of a life")
        prior = {free[0]: prior}
    if set(prior) != set(free):
        raise ValueError(f"prior must name exactly the free parameters: {', '.join(free)}")
    return {name: _conjugate_form(prior[name]) for name in free}


def _conjugate_form(prior: Any) -> Any:
    if type(prior) is gamma.Gamma:
        return Gamma(prior.shape, prior.rate)
    return Gamma(1.0, prior.rate) if type(prior) is exponential.Exponential else prior


def log_density(prior: Any) -> Callable[[Array], Array]:
    """The log density of a prior for one parameter."""
    density = getattr(prior, "logpdf", getattr(prior, "log_prob", prior))
    if not callable(density):
        raise ValueError(f"prior must be a log density, or have logpdf or log_prob, got {prior!r}")
    return density


def log_prior(prior: Any, life: Lifetime, free: tuple[str, ...]) -> Array:
    """The log density of the free parameters."""
    parts = by_name(prior, free)
    if parts is None:
        return jnp.asarray(prior(life), float)
    return jnp.asarray(sum(log_density(p)(getattr(life, name)) for name, p in parts.items()), float)
