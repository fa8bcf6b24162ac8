"""The causes of simulated failures."""

import jax.numpy as jnp
from jax import Array

from jaxcens.core.pytree import replaced
from jaxcens.data.labels import Labels
from jaxcens.data.lifetest import LifeTest
from jaxcens.lifetimes.base import Lifetime
from jaxcens.models.columns import causes_of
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


def with_causes(key: Array, life: Lifetime, data: LifeTest) -> LifeTest:
    """A simulated test with a cause drawn for each failure, if the family has causes."""
    if not (names := causes_of(type(life))):
        return data
    return replaced(data, cause=draw_causes(key, life, data.times, data.failed, names))
