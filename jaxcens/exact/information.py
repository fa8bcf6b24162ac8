"""Expected information, and the precision that it predicts."""

import functools
from collections.abc import Iterable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxcens.core.checks import as_floats
from jaxcens.exact.chain import prepared, run
from jaxcens.lifetimes.base import Lifetime
from jaxcens.lifetimes.quantity import Of, checked_of, value_of
from jaxcens.numerics.linalg import factorize
from jaxcens.plans.base import Plan

Fixed = Iterable[str] | Mapping[str, Any]


@functools.partial(jax.jit, static_argnames="free")
def _information(life: Lifetime, plan: Plan, free: tuple[str, ...]) -> Array:
    chain = run(life, plan)
    return chain.mix(chain.flow.sum(-1), lambda segment: segment.information(life, free))


def fisher_information(life: Lifetime, plan: Plan, fixed: Fixed = ()) -> Array:
    """The expected information for the parameters not named in ``fixed``, in parameter order.

    It is the expected sum, over the failures seen, of g g', for g the gradient of the log hazard.

    >>> import jaxcens as jc
    >>> print(f"{jc.fisher_information(jc.Exponential(2.0), jc.TypeII(20, 8))[0, 0]:.6f}")
    2.000000
    """
    life, plan = prepared(life, plan)
    return _information(life, plan, life._free(fixed))


def gradient_of(of: Of, life: Lifetime, free: tuple[str, ...]) -> Array:
    """The gradient of a quantity in the free parameters, on the last axis."""
    values = jnp.array([getattr(life, name) for name in free], float)
    return jax.jacfwd(lambda values: value_of(of, life._with(free, values)))(values)


def asymptotic_variance(life: Lifetime, plan: Plan, of: Of, fixed: Fixed = ()) -> Array:
    """The large-sample variance of the estimate of a parameter or a function of the lifetime."""
    factors = factorize(fisher_information(life, plan, fixed))
    free = life._free(fixed)
    slopes = gradient_of(checked_of(of, free), as_floats(life), free)
    variance = jnp.einsum("...a,ab,...b->...", slopes, factors.inverse(), slopes)
    return jnp.where(factors.definite | jnp.isnan(factors.pivots[0]), variance, jnp.inf)
