"""Posterior expectations from derivatives at one point, with errors of order 1 / m ** 2.

Both are worked in the family's own parameters, as papers work them; other parameters would give
other errors of that order.

References: Lindley (1980), Trabajos de Estadistica 31, 223-245. Tierney and Kadane (1986), and
Tierney, Kass and Kadane (1989), Journal of the American Statistical Association 81 and 84.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array

from jaxcens.bayes.log_posterior import Integrands, LogPosterior
from jaxcens.bayes.marginals import Marginal
from jaxcens.bayes.priors import log_prior
from jaxcens.core.fields import static
from jaxcens.core.pytree import values_of, with_values
from jaxcens.fitting.model import Model
from jaxcens.fitting.objectives.likelihood import total_log_likelihood
from jaxcens.lifetimes.base import Lifetime
from jaxcens.lifetimes.quantity import Quantity
from jaxcens.numerics.linalg import factorize
from jaxcens.numerics.search.minimize import Minimizer, SearchResult, StatusCode

OfLife = Callable[[Lifetime], Array]


def _expanded(
    density: LogPosterior, u: Array, peaked: OfLife, sloped: OfLife, terms: Integrands
) -> tuple[Array, Array]:
    """Lindley's expansion under exp(peaked + sloped), about the maximum u of the first."""
    model, (signs, logs) = density.model, terms(density.model.life(u))
    life, slopes, origin = model.life(u), model.slopes(u), jnp.zeros_like(u)
    center = values_of(life, model.free)

    def moved(f: OfLife) -> Callable[[Array], Array]:
        """A linear change of the parameters leaves the expansion alone, and removes their units."""
        return lambda v: f(with_values(life, model.free, center + slopes @ v))

    def relative(life: Lifetime) -> Array:
        found = terms(life)
        return found[0] * jnp.exp(found[1] - logs)

    def twice(f: Callable[[Array], Array]) -> Callable[[Array], tuple[Array, Array]]:
        return jax.jacfwd(lambda v: (jax.jacfwd(f)(v),) * 2, has_aux=True)

    third, second = jax.jacfwd(lambda v: (twice(moved(peaked))(v)[0],) * 2, has_aux=True)(origin)
    spread = factorize(-second).inverse()
    drift = spread @ (jax.grad(moved(sloped))(origin) + jnp.einsum("ijk,ij->k", third, spread) / 2)
    bends, rises = twice(moved(relative))(origin)
    ratios = signs + rises @ drift + jnp.einsum("nij,ij->n", bends, spread) / 2
    return jnp.sign(ratios), logs + jnp.log(abs(ratios))


def lindley(
    density: LogPosterior, u: Array, terms: Integrands, is_signed: Array
) -> tuple[Array, Array]:
    """The signs and log sizes of the expectations, from the likelihood's maximum u.

    One that must be positive, and comes out negative, is NaN.
    """
    signs, logs = _expanded(
        density,
        u,
        lambda life: total_log_likelihood(density.evidence, life),  # type: ignore[arg-type]
        lambda life: log_prior(density.prior, life),
        terms,
    )
    return signs, jnp.where(is_signed | (signs > 0), logs, jnp.nan)


def tierney_kadane(
    density: LogPosterior, u: Array, terms: Integrands, is_signed: Array
) -> tuple[Array, Array]:
    """The signs and log sizes of expectations by ratios of Laplace's integrals, from a start u.

    A term that can change sign takes the limit of that method on its generating function, which is
    Lindley's expansion about the posterior's mode.
    """
    model = density.model

    def height(life: Lifetime) -> Array:
        return total_log_likelihood(density.evidence, life) + log_prior(density.prior, life)  # type: ignore[arg-type]

    def peak(tilt: OfLife, start: Array) -> tuple[SearchResult, Array]:
        def loss(u: Array) -> Array:
            return -height(model.life(u)) - tilt(model.life(u))

        top = Minimizer(confirm=True, compact=True).run(loss, start)  # type: ignore[arg-type]
        log_volume = -jnp.log(jnp.stack(factorize(top.hessian).pivots)).sum() / 2
        log_mass = log_volume + model.log_stretch(top.params) - top.value
        return top, jnp.where(top.code == StatusCode.CONVERGED, log_mass, jnp.nan)

    top, whole = peak(lambda _: jnp.zeros(()), u)

    def tilted(i: Array) -> Array:
        return peak(lambda life: jnp.where(is_signed[i], 0, terms(life)[1][i]), top.params)[1]

    ratios = jax.vmap(tilted)(jnp.arange(len(is_signed))) - whole
    signs, logs = _expanded(density, top.params, height, lambda _: jnp.zeros(()), terms)
    return jnp.where(is_signed, signs, 1), jnp.where(is_signed, logs + 0 * whole, ratios)


EXPANSIONS = {"lindley": lindley, "tierney-kadane": tierney_kadane}


def check_smooth(model: Model, method: str) -> None:
    """Refuse a posterior that is not one smooth peak."""
    if model.is_multimodal or not isinstance(model.template, Lifetime):
        raise ValueError(
            f"the {method} approximation is for a lifetime whose likelihood has one regular peak, "
            f"which {type(model.template).__name__} is not: leave it out"
        )


class Approximate(Marginal):
    """One quantity's expectations by Lindley's method or Tierney and Kadane's, but no quantiles."""

    density: LogPosterior
    u: Array
    quantity: Quantity
    is_signed: Array
    method: str = static()

    def _mean(self, term: Callable[[Array, Array], tuple[Array, Array]], is_signed: Array) -> Array:
        """The sign and the log size of a term's expectation. The term gives its sign and log."""

        def terms(life: Lifetime) -> tuple[Array, Array]:
            sign, log = term(self.quantity(life), self.quantity.log(life))
            return jnp.full(1, sign), log[None]

        found = EXPANSIONS[self.method](self.density, self.u, terms, jnp.full(1, is_signed))
        return jnp.concatenate(found)

    def mean(self) -> Array:
        sign, log = self._mean(lambda x, log: (jnp.sign(x), log), self.is_signed)
        return sign * jnp.exp(log)

    def variance(self) -> Array:
        square = jnp.exp(self._mean(lambda x, log: (1 + 0 * x, 2 * log), self.is_signed)[1])
        variance = square - self.mean() ** 2
        return jnp.where(variance >= 0, variance, jnp.nan)

    def log_mgf(self, c: Array) -> Array:
        return self._mean(lambda x, _: (jnp.ones(()), c * x), jnp.asarray(False))[1]

    def log_moment(self, c: Array) -> Array:
        def term(x: Array, log: Array) -> tuple[Array, Array]:
            return jnp.ones(()), jnp.where(x < 0, jnp.nan, c * log)

        return self._mean(term, jnp.asarray(False))[1]

    def mean_log(self) -> Array:
        sign, log = self._mean(lambda _, y: (jnp.sign(y), jnp.log(abs(y))), jnp.asarray(True))
        return sign * jnp.exp(log)
