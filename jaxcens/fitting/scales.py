"""The range of a quantity, and the scale on which it is unbounded."""

import enum
from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcens.core.checks import as_array
from jaxcens.core.compiling import jit
from jaxcens.core.pytree import ranges_of
from jaxcens.core.types import AnyArray
from jaxcens.fitting.model import Model
from jaxcens.lifetimes.base import Lifetime
from jaxcens.lifetimes.estimands import Incidence, Of
from jaxcens.lifetimes.quantity import Quantity

_PROBES = np.array([1.0, 3.0, 10.0, 30.0, 80.0])


class Scale(enum.IntEnum):
    """Increasing maps of a quantity onto the real line. The last two are -log H and log H."""

    IDENTITY = 0
    LOG = 1
    LOGIT = 2
    SURVIVAL = 3
    FAILURE = 4


STABLE_SCALES = {"sf": Scale.SURVIVAL, "cdf": Scale.FAILURE, "hazard": Scale.LOG}


@jit
def unlink(scale: Array, y: AnyArray) -> Array:
    """From a scale back to values."""
    inverses = y, jnp.exp(y), jax.nn.sigmoid(y), jnp.exp(-jnp.exp(-y)), -jnp.expm1(-jnp.exp(y))
    return jnp.select([scale == known for known in Scale], inverses)


def link(scale: Array, x: Array) -> Array:
    """From values to a scale: the inverse of ``unlink``."""
    logs, rest = jnp.log(x), jnp.log1p(-x)
    forms = x, logs, logs - rest, -jnp.log(-logs), jnp.log(-rest)
    return jnp.select([scale == known for known in Scale], forms)


def ends_of(scale: Array) -> Array:
    """The least and the greatest value on each scale, as two rows."""
    return unlink(scale, np.outer([-np.inf, np.inf], np.ones(scale.shape)))


def scales_of(
    wanted: Sequence[Of], of: tuple[Quantity, ...], life: Lifetime
) -> tuple[Array, Array]:
    """Each entry's scale, and whether it is a constant. Parameters declare their ranges."""
    if not all(isinstance(one, str) for one in wanted):
        return _probed(of, life, tuple(isinstance(one, Incidence) for one in wanted))
    ranges = [ranges_of(life)[str(name)] for name in wanted]
    scales = [(r.low == 0) + (r.high == 1) for r in ranges]
    return as_array(scales, np.int32), as_array([False] * len(of), bool)


@jit(static="are_chances")
def _probed(
    of: tuple[Quantity, ...], life: Lifetime, are_chances: tuple[bool, ...]
) -> tuple[Array, Array]:
    """Learn each quantity's range by moving each parameter, and all, far to both sides.

    The fixed ones move too: a median can stay below 1 only because the scale is held there. A
    known chance takes only the least moves, which show whether it is constant. Far ones are slow.
    """
    whole = Model(life, tuple(ranges_of(life)))
    size = len(whole.free)
    moves = np.kron(np.r_[0, _PROBES, -_PROBES][:, None], np.vstack([np.eye(size), np.ones(size)]))
    lives = jax.vmap(whole.life)(whole.coordinates(life.params) + jnp.asarray(moves, float))
    nearest = slice(size, 2 * size + 1)  # no move, then one step in each parameter

    def probe(one: Quantity, is_chance: bool) -> tuple[Array, Array]:
        tried = jax.tree.map(lambda x: x[nearest], lives) if is_chance else lives
        values = jax.vmap(lambda x: (one.stable or one)(x).ravel())(tried)
        constant = jnp.all((values == values[0]) | jnp.isnan(values), 0) & ~jnp.isnan(values[0])
        if one.method or is_chance:
            is_plain = one.method != "hazard" and not one.is_reliability
            scale = Scale.LOGIT if is_plain else STABLE_SCALES[str(one.method)]
            return jnp.full(constant.shape, scale, jnp.int32), constant
        positive = ~jnp.any(values < 0, 0)
        return positive.astype(jnp.int32) + (positive & ~jnp.any(values > 1, 0)), constant

    scales, constants = zip(*map(probe, of, are_chances), strict=True)
    return jnp.concatenate(scales), jnp.concatenate(constants)
