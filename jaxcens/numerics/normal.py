"""The standard normal's tails and quantiles, differentiable to any order however far out.

Both tails come from one polynomial. For z >= 0 the normal hazard is z + e(z), where the excess e
falls from 0.8 to 0 as 1 / z does. So the tail beyond z is the density over z + e(z).
"""

import math

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.special import ndtri

from jaxcens.core.backend import fusion_barrier, logarithm
from jaxcens.core.compiling import jit
from jaxcens.numerics.elementary import log, polynomial
from jaxcens.numerics.logspace import at_least, at_most, log_largest, overshoot
from jaxcens.numerics.rewrite import with_stable_functions
from jaxcens.numerics.search.roots import find_root
from jaxcens.numerics.special import Tail

_LOG_ROOT_TWO_PI = math.log(2 * math.pi) / 2
# (z + 4) e(z) in powers of (z - 4) / (z + 4). It interpolates at 26 Chebyshev points, worked to 60
# digits, and is within 4e-16 for all z >= 0.
_EXCESS = (
    1.804857155915768, -1.1822045015192792, 0.40195670380644866, 0.06751792792265662,
    -0.13822449149106505, 0.03370366766085787, 0.031656527751079556, -0.020800454483315568,
    -0.004488592869381738, 0.007961413170404778, -0.00037356575928000895, -0.002485806198287187,
    0.0005947679786218075, 0.0006655572509822367, -0.0002890349979157957, -0.0001505119796174784,
    0.0001043747773562374, 2.5961055667509984e-05, -3.10058340101023e-05, -1.9553370535132873e-06,
    7.464075733573773e-06, -6.640976331250119e-07, -1.3026750419347125e-06, 2.840160156567987e-07,
    1.2092741813969258e-07, -3.906712967328505e-08,
)  # fmt: skip
_FAR = 8.0
_FRACTION_DEPTH = 16


@jax.custom_jvp
@jit
def _excess(z: Array) -> Array:
    """The hazard less z, for z >= 0."""
    inverse = 1 / (z + 4)
    return fusion_barrier(polynomial(_EXCESS, 1 - 8 * inverse) * inverse)


@jit
def _excess_slope(z: Array) -> Array:
    """The slope is (z + e) e - 1, which cancels far out.

    There Laplace's continued fraction e = 1 / (z + g), g = 2 / (z + 3 / (z + ...)) gives e (e - g).
    """
    excess, step = _excess(z), (1 / at_least(z, _FAR)) ** 2
    upper, lower = jnp.ones_like(z), jnp.ones_like(z)
    for k in range(_FRACTION_DEPTH, 2, -1):
        upper, lower = lower, lower + k * step * upper
    far = excess * (excess - 2 * upper / lower / at_least(z, _FAR))
    return fusion_barrier(jnp.where(z > _FAR, far, (at_most(z, _FAR) + excess) * excess - 1))


_excess.defjvps(lambda dz, _, z: dz * _excess_slope(z))


def normal_log_density(z: Array) -> Array:
    """The log of the standard normal density."""
    return -(z**2) / 2 - _LOG_ROOT_TWO_PI


@jit
def normal_tail(z: Array) -> Tail:
    """The standard normal tail beyond ``z``."""
    size = jnp.where(z > 0, z, -z)
    return Tail(z > 0, normal_log_density(z), -log(size + _excess(size)))


# A likelihood needs the log of the upper tail alone. That takes one exponential and one logarithm,
# and its derivatives take no more.


@jit
def _upper_parts(z: Array) -> tuple[Array, Array, Array]:
    """The excess at |z|, the density, and the ratio of the lesser tail to the density."""
    excess = _excess(abs(z))
    return excess, jnp.exp(normal_log_density(z)), 1 / (abs(z) + excess)


@jax.custom_jvp
@jit
def normal_log_survival(z: Array) -> Array:
    """The log of the chance that a standard normal exceeds ``z``."""
    _, density, ratio = _upper_parts(z)
    less_one = jnp.where(z > 0, ratio - 1, -density * ratio)
    logs = logarithm(jnp.where(z > 0, ratio, 1 + less_one), less_one)
    return logs + jnp.where(z > 0, normal_log_density(z), 0)


@jax.custom_jvp
@jit
def _hazard(z: Array) -> Array:
    excess, density, ratio = _upper_parts(z)
    return fusion_barrier(jnp.where(z > 0, z + excess, density / (1 - density * ratio)))


@jax.custom_jvp
def _hazard_slope(z: Array) -> Array:
    return _hazard(z) * jnp.where(z > 0, _excess(abs(z)), _hazard(z) - z)


def _hazard_bend(slope: Array, z: Array) -> Array:
    above = jax.jvp(_excess_slope, (abs(z),), (jnp.ones_like(z),))[1]
    return jnp.where(z > 0, above, slope * (2 * _hazard(z) - z) - _hazard(z))


normal_log_survival.defjvps(lambda dz, _, z: -dz * _hazard(z))
_hazard.defjvps(lambda dz, _, z: dz * _hazard_slope(z))
_hazard_slope.defjvps(lambda dz, slope, z: dz * _hazard_bend(slope, z))


def normal_at_hazard(cumhaz: Array) -> Array:
    """The z at which the standard normal's cumulative hazard has a value that a sampler could draw.

    Just past the point where the upper tail underflows, its leading terms carry z on.
    """
    most = 0.95 * log_largest()
    held = at_most(cumhaz, most)
    z = with_stable_functions(ndtri, fusion_barrier(jnp.minimum(jnp.exp(-held), -jnp.expm1(-held))))
    z, beyond = jnp.where(cumhaz < math.log(2), z, -z), overshoot(cumhaz, most)
    return z + beyond * (1 - 0.25 * (beyond + 2) / most) / math.sqrt(2 * most - math.log(12 * most))


def normal_at_log_hazard(log_cumhaz: Array) -> Array:
    """The z at which the log of the standard normal's cumulative hazard has any value at all."""
    # ndtri is exact until a tail underflows; from there the root finder takes over.
    cumhaz = jnp.exp(log_cumhaz)
    z = ndtri(jnp.minimum(jnp.exp(-cumhaz), -jnp.expm1(-cumhaz))).clip(min=-40)
    start = jnp.where(cumhaz < math.log(2), z, -z)
    return find_root(lambda z: normal_tail(z).log_cumulative_hazard() - log_cumhaz, start)
