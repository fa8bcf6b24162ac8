"""How the failures in a stretch of time divide among causes."""

import jax.numpy as jnp
from jax import Array

from jaxcens.core.compiling import jit
from jaxcens.core.types import Scalar
from jaxcens.lifetimes.base import Lifetime
from jaxcens.lifetimes.integrals import broadcast_over_parameters, rule_over
from jaxcens.lifetimes.law import Law
from jaxcens.models.recipe import recipe_of
from jaxcens.numerics.logspace import at_least, at_most, log_shares
from jaxcens.numerics.quadrature import FOREVER, tanh_sinh_rule

FINE = 0.0625, 4.0  # the step and reach of a rule


def cause_shares(life: Lifetime, x: Array) -> dict[str, Array]:
    """The log of each cause's share of the hazard. A family with no causes has one, unnamed."""
    recipe = recipe_of(type(life))
    return recipe.cause_shares(life, x) if recipe and recipe.causes else {"": jnp.zeros_like(x)}


def shares_within(life: Lifetime, start: Scalar, end: Scalar) -> dict[str, Array]:
    """The log of each cause's share of the failures between two values of the cumulative hazard."""
    start = at_most(start, FOREVER)
    length = at_least(at_most(end, FOREVER) - start, 0)
    x, usable, mapped = rule_over(Law(life), tanh_sinh_rule(*FINE), start, length)
    weights = jnp.where(usable, jnp.exp(mapped.log_weights), 0)
    shares = cause_shares(life, x)
    least = jnp.finfo(weights.dtype).tiny ** 0.5
    totals = [jnp.log(at_least(weights @ jnp.exp(share), least)) for share in shares.values()]
    return dict(zip(shares, log_shares(totals)[1], strict=True))


@jit(static="cause")
def incidence(life: Lifetime, cause: str, t: Array) -> Array:
    """The chance of failing by t from the cause."""

    def one(life: Lifetime, t: Array) -> Array:
        cumhaz = life.cumulative_hazard(t)
        share = shares_within(life, 0.0, jnp.where(cumhaz > 0, cumhaz, Law(life).total_hazard))[
            cause
        ]
        return jnp.where(Law(life).is_proper(), -jnp.expm1(-cumhaz) * jnp.exp(share), jnp.nan)

    return broadcast_over_parameters(one, life, t)
