"""Expected information, and the precision that it predicts."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array

from jaxcens.core.checks import as_floats
from jaxcens.core.compiling import jit
from jaxcens.core.pytree import with_values
from jaxcens.core.types import Fixed
from jaxcens.exact.chain import solve
from jaxcens.lifetimes.base import Lifetime, free_names
from jaxcens.lifetimes.quantity import Of, Quantity
from jaxcens.numerics.linalg import factorize
from jaxcens.plans.base import Plan


def fisher_information(life: Lifetime, plan: Plan, fixed: Fixed = ()) -> Array:
    """The expected information for the parameters not named in ``fixed``, in parameter order.

    It is the expected sum, over the failures seen, of g g', for g the gradient of the log hazard.
    Under ``Inspections`` it is that of the counts.

    >>> import jaxcens as jc
    >>> print(f"{jc.fisher_information(jc.Exponential(2.0), jc.TypeII(20, 8))[0, 0]:.6f}")
    2.000000
    """
    return solve(life, plan).information(free_names(life, fixed))


def gradient_of(of: Callable[[Lifetime], Array], life: Lifetime, free: tuple[str, ...]) -> Array:
    """The gradient of a quantity in the free parameters, on the last axis."""
    values = jnp.array([getattr(life, name) for name in free], float)
    return jax.jacfwd(lambda values: of(with_values(life, free, values)))(values)


def asymptotic_variance(life: Lifetime, plan: Plan, of: Of, fixed: Fixed = ()) -> Array:
    """The large-sample variance of the estimate of a parameter or a function of the lifetime."""
    information, free = fisher_information(life, plan, fixed), free_names(life, fixed)
    return _delta_variance(information, as_floats(life), Quantity.of(of, life, free), free)


@jit(static="free")
def _delta_variance(
    information: Array, life: Lifetime, of: Quantity, free: tuple[str, ...]
) -> Array:
    factors, slopes = factorize(information), gradient_of(of, life, free)
    variance = jnp.einsum("...a,ab,...b->...", slopes, factors.inverse(), slopes)
    return jnp.where(factors.definite | jnp.isnan(factors.pivots[0]), variance, jnp.inf)
