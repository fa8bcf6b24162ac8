"""The causes of simulated failures."""

import jax.numpy as jnp
from jax import Array

from jaxcens.data.labels import Labels
from jaxcens.lifetimes.base import Lifetime
from jaxcens.models.incidence import cause_shares
from jaxcens.numerics.elementary import log
from jaxcens.plans.streams import side_key, uniforms_at


def draw_causes(
    key: Array, life: Lifetime, times: Array, failed: Array, names: tuple[str, ...]
) -> Labels:
    """Given its time, a failure has each cause by that cause's share of the hazard."""
    shares = cause_shares(life, log(jnp.where(failed > 0, times, 1)))
    uniforms = uniforms_at(side_key(key, 2), jnp.arange(len(times), dtype=jnp.int32))
    bounds = jnp.cumsum(jnp.exp(jnp.stack([shares[name] for name in names])), 0)[:-1]
    codes = jnp.sum(uniforms > bounds, 0, dtype=jnp.int32)
    return Labels(jnp.where(failed > 0, codes, -1), names)
