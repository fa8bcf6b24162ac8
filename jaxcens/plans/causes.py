"""The causes of simulated failures."""

import jax.numpy as jnp
from jax import Array

from jaxcens.core.pytree import replaced
from jaxcens.data.labels import Labels
from jaxcens.data.lifetest import LifeTest
from jaxcens.lifetimes.base import Lifetime
from jaxcens.lifetimes.law import Law
from jaxcens.models.columns import causes_of
from jaxcens.models.incidence import cause_shares
from jaxcens.plans.streams import side_key, uniforms_at


def draw_causes(
    key: Array, life: Lifetime, times: Array, failed: Array, names: tuple[str, ...]
) -> Labels:
    """Given its time, a failure has each cause by that cause's share of the hazard."""
    shares = cause_shares(life, Law(life).axis.x(jnp.where(failed > 0, times, 1)))
    uniforms = uniforms_at(side_key(key, 2), jnp.arange(len(times), dtype=jnp.int32))
    bounds = jnp.cumsum(jnp.exp(jnp.stack([shares[name] for name in names])), 0)[:-1]
    codes = jnp.sum(uniforms > bounds, 0, dtype=jnp.int32)
    return Labels(jnp.where(failed > 0, codes, -1), names)


def masked_causes(key: Array, causes: Labels, chance: Array | None) -> Labels:
    """The causes of one test, each lost with some chance."""
    if chance is None:
        return causes
    draws = uniforms_at(side_key(side_key(key, 2), 0), jnp.arange(len(causes), dtype=jnp.int32))
    return Labels(jnp.where(draws < chance, -1, causes.codes), causes.names)


def with_causes(key: Array, life: Lifetime, data: LifeTest, masked: Array | None) -> LifeTest:
    """A simulated test with a cause drawn for each failure, if the family has causes."""
    if not (names := causes_of(type(life))):
        return data
    causes = draw_causes(key, life, data.times, data.failed, names)
    return replaced(data, cause=masked_causes(key, causes, masked))
