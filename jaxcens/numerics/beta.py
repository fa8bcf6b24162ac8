"""The quantiles and the moment generating function of a beta distribution with shapes a and b."""

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.special import betainc, logit, logsumexp

from jaxcens.core.compiling import jit
from jaxcens.numerics.search.roots import find_root

_KUMMER_TERMS = 2000


@jit
def beta_quantile(a: Array, b: Array, p: Array) -> Array:
    """By a search on the logits of both the value and the chance."""
    inside = (p > 0) & (p < 1)
    target = logit(jnp.where(inside, p, 0.5))

    def miss(y: Array) -> Array:
        return (
            jnp.log(betainc(a, b, jax.nn.sigmoid(y)) / betainc(b, a, jax.nn.sigmoid(-y))) - target
        )

    start = jnp.full_like(target, jnp.log(a / b))
    return jnp.where(inside, jax.nn.sigmoid(find_root(miss, start)), p)


def beta_log_mgf(a: Array, b: Array, c: Array) -> Array:
    """log E[exp(c X)] by Kummer's series, reflected for negative c so its terms are positive."""
    k, own = jnp.arange(_KUMMER_TERMS), jnp.where(c > 0, a, b)
    terms = jnp.cumsum(jnp.log((own + k) * abs(c) / ((a + b + k) * (k + 1))))
    total = jnp.logaddexp(0, logsumexp(terms))
    return jnp.where(terms[-1] < total - 40, jnp.minimum(c, 0) + total, jnp.nan)
