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

from jaxcens.bayes.log_posterior import LogPosterior
from jaxcens.bayes.priors import log_prior
from jaxcens.bayes.question import Answer, Question
from jaxcens.core.compiling import jit
from jaxcens.core.pytree import values_of, with_values
from jaxcens.fitting.model import Model
from jaxcens.fitting.objectives.likelihood import total_log_likelihood
from jaxcens.fitting.scales import Scale
from jaxcens.lifetimes.base import Lifetime
from jaxcens.numerics.linalg import factorize
from jaxcens.numerics.search.minimize import Minimizer, SearchResult, StatusCode

OfLife = Callable[[Lifetime], Array]
ToAverage = Callable[[Lifetime], tuple[Array, Array]]
"""Functions of a lifetime to be averaged, as their signs and the logs of their sizes."""


def _expanded(
    density: LogPosterior, u: Array, peaked: OfLife, sloped: OfLife, terms: ToAverage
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
    density: LogPosterior, u: Array, terms: ToAverage, is_signed: Array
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
    density: LogPosterior, u: Array, terms: ToAverage, is_signed: Array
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


@jit(static="method")
def approximate(
    method: str, density: LogPosterior, u: Array, question: Question, scale: Array
) -> Answer:
    """Estimates and risks by one of the ``EXPANSIONS``, for quantities on these scales."""
    zeros, is_signed = jnp.zeros(len(scale)), scale == Scale.IDENTITY
    kinds = {"mean": is_signed, "variance": is_signed, "mean_log": zeros == 0}
    signs, logs = EXPANSIONS[method](
        density,
        u,
        lambda life: question.integrands(question.read(question.evaluate(life)), zeros),
        jnp.concatenate([kinds.get(str(name), zeros != 0) for name in question.averaged]),
    )
    decisions, none = question.decisions(question.moments(signs, logs, zeros)), zeros[None][:0]
    return Answer(*decisions, none, none, jnp.zeros(()))
