"""The product of spacings, an alternative to the likelihood.

Reference: Cheng and Amin (1983), Journal of the Royal Statistical Society B 45, 394-403.
"""

import jax.numpy as jnp
from jax import Array, lax

from jaxcens.fitting.likelihood import Rows
from jaxcens.lifetimes.base import Lifetime
from jaxcens.lifetimes.law import Law
from jaxcens.numerics.elementary import log1mexp
from jaxcens.numerics.logspace import epsilon


def log_spacings(rows: Rows, life: Lifetime) -> Array:
    """The log of the product of F(t[i]) - F(t[i-1]) over failures, and S(t) over withdrawals.

    The last spacing runs from the last failure to infinity. A tie would make a spacing zero, so a
    failure that ties with the one before it, or nearly, brings its density instead.
    """
    x, failed, leaving, *_ = rows
    cumulative = Law(life).cumulative(x)
    latest = lax.cummax(jnp.where(failed > 0, jnp.arange(len(x)), -1))
    previous = jnp.append(-1, latest[:-1])
    spaced = (failed > 0) & ((previous < 0) | (x - x[previous] > epsilon() ** 0.4))
    before = jnp.where(previous < 0, 0, cumulative[previous])
    spacings = log1mexp(jnp.where(spaced, cumulative - before, 1)) - before
    # Whatever has no spacing counts as it does in the likelihood.
    rest = Rows(x, failed - spaced, leaving - spaced).log_likelihood(life)
    return rest + jnp.sum(jnp.where(spaced, spacings, 0)) - cumulative[latest[-1]]
