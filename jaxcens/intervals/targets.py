"""What an interval is for, and the scale on which that quantity is unbounded."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcens.core.checks import as_array
from jaxcens.core.compiling import jit
from jaxcens.core.pytree import Pytree, ranges_of
from jaxcens.fitting.model import Model
from jaxcens.fitting.result import Fit
from jaxcens.lifetimes.base import Lifetime
from jaxcens.lifetimes.quantity import Quantity

_PROBES = np.array([1.0, 3.0, 10.0, 30.0, 80.0])


class Targets(Pytree):
    """Quantities as one vector. Each entry is real, positive, or a probability."""

    of: tuple[Quantity, ...]
    positive: Array
    below_one: Array

    def __call__(self, life: Lifetime) -> Array:
        return _values(self.of, life)

    def link(self, value: Array) -> Array:
        """The identity, the log or the logit."""
        upper = jnp.log1p(-jnp.where(self.below_one, value, 0))
        return jnp.where(self.positive, jnp.log(jnp.where(self.positive, value, 1)) - upper, value)

    def unlink(self, linked: Array) -> Array:
        """The inverse of ``link``."""
        positive = jnp.where(self.below_one, jax.nn.sigmoid(linked), jnp.exp(linked))
        return jnp.where(self.positive, positive, linked)

    def estimate(self, fit: Fit, linked: bool = False) -> tuple[Array, Array]:
        """Estimates and delta-method standard errors, on the natural or the linked scale."""

        def at(u: Array) -> tuple[Array, Array]:
            value = self(fit.model.life(u))
            return (self.link(value) if linked else value,) * 2

        slopes, value = jax.jacfwd(at, has_aux=True)(fit.coordinates)
        size = abs(slopes).max(-1)  # kept apart, so that its square cannot overflow
        slopes /= jnp.where(size > 0, size, 1)[:, None]
        variance = jnp.sum(
            slopes[:, :, None] * fit.coordinate_covariance * slopes[:, None, :], (1, 2)
        )
        return value, jnp.where(jnp.isinf(value), 0, size * jnp.sqrt(variance))


def _values(of: tuple[Quantity, ...], life: Lifetime) -> Array:
    return jnp.concatenate([one(life).ravel() for one in of])


def find_targets(of: tuple[Quantity, ...], life: Lifetime) -> Targets:
    """The quantities with their ranges, which parameters declare and functions are probed for."""
    if not all(one.name for one in of):
        return Targets(of, *_probed(of, life))
    ranges = [ranges_of(life)[str(one.name)] for one in of]
    flags = [r.low == 0 for r in ranges], [r.high == 1 for r in ranges]
    return Targets(of, as_array(flags[0], bool), as_array(flags[1], bool))


@jit
def _probed(of: tuple[Quantity, ...], life: Lifetime) -> tuple[Array, Array]:
    """Learn each quantity's range by moving each parameter, and all, far to both sides.

    The fixed ones move too: a median can stay below 1 only because the scale is held there.
    """
    whole = Model(life, tuple(ranges_of(life)))
    size = len(whole.free)
    moves = np.kron(np.r_[0, _PROBES, -_PROBES][:, None], np.vstack([np.eye(size), np.ones(size)]))
    center = whole.coordinates(life.params)
    values = jax.vmap(lambda move: _values(of, whole.life(center + move)))(
        jnp.asarray(moves, float)
    )
    positive = ~jnp.any(values < 0, 0)
    return positive, positive & ~jnp.any(values > 1, 0)
