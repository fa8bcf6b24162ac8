"""Expected information, and the precision that it predicts."""

import functools
from collections.abc import Iterable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxcens.core.checks import as_floats
from jaxcens.exact.chain import solve
from jaxcens.lifetimes.base import Lifetime
from jaxcens.lifetimes.quantity import Of, checked_of, value_of
from jaxcens.numerics.linalg import factorize
from jaxcens.plans.base import Plan

Fixed = Iterable[str] | Mapping[str, Any]


def fisher_information(life: Lifetime, plan: Plan, fixed: Fixed = ()) -> Array:
    """The expected information for the parameters not named in ``fixed``, in parameter order.

    It is the expected sum, over the failures seen, of g g', for g the gradient of the log hazard.

    >>> import jaxcens as jc
    >>> print(f"{jc.fisher_information(jc.Exponential(2.0), jc.TypeII(20, 8))[0, 0]:.6f}")
    2.000000
    """
    chain = solve(life, plan)
    return chain.timeline.information(chain.seen, life._free(fixed))


def gradient_of(of: Of, life: Lifetime, free: tuple[str, ...]) -> Array:
    """The gradient of a quantity in the free parameters, on the last axis."""
    values = jnp.array([getattr(life, name) for name in free], float)
    return jax.jacfwd(lambda values: value_of(of, life._with(free, values)))(values)


def asymptotic_variance(life: Lifetime, plan: Plan, of: Of, fixed: Fixed = ()) -> Array:
    """The large-sample variance of the estimate of a parameter or a function of the lifetime."""
    information, free = fisher_information(life, plan, fixed), life._free(fixed)
    return _delta_variance(information, as_floats(life), checked_of(of, free), free)


@functools.partial(jax.jit, static_argnames=("of", "free"))
def _delta_variance(information: Array, life: Lifetime, of: Of, free: tuple[str, ...]) -> Array:
    factors, slopes = factorize(information), gradient_of(of, life, free)
    variance = jnp.einsum("...a,ab,...b->...", slopes, factors.inverse(), slopes)
    return jnp.where(factors.definite | jnp.isnan(factors.pivots[0]), variance, jnp.inf)
