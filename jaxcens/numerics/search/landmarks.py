"""Places where a log density may have mass, far from any mode that is known."""

from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcens.core.loops import map_blocks
from jaxcens.core.types import Tree
from jaxcens.numerics.search.profiles import trace_profiles

WIDEST = 10.0  # the extent of the mass that one point is taken to stand for, at most
_NET_NODES = {1: 201, 2: 45, 3: 21}
_SCAN_NODES = 4001
_CUTOFF = 40.0  # the fall in the log density at which a ridge is left
_LANES = 512
LogDensity = Callable[[Tree], Array]


def _ladder(reach: float, count: int) -> np.ndarray:
    """Offsets that are fine near 0, and go as far as ``reach``."""
    return np.sinh(np.linspace(-1, 1, count) * np.arcsinh(reach))


def peaks_along_axes(f: LogDensity, center: Array, reach: float) -> Array:
    """The two highest peaks along each axis through a point, as two points."""
    size, offsets = len(center), _ladder(reach, _SCAN_NODES)
    lines = center + np.eye(size)[:, None] * offsets[:, None]
    logs = map_blocks(f, lines.reshape(-1, size), _LANES).reshape(size, -1)
    logs = jnp.where(logs < jnp.inf, logs, -jnp.inf)
    is_peak = (logs[:, 1:-1] > logs[:, :-2]) & (logs[:, 1:-1] >= logs[:, 2:])
    heights, index = lax.top_k(jnp.where(is_peak, logs[:, 1:-1], -jnp.inf), 2)
    return center + jnp.where(heights > -jnp.inf, jnp.asarray(offsets[1:-1], float)[index], 0).T


def net_and_ridges(
    f: LogDensity, in_bulk: LogDensity, center: Array, walls: np.ndarray
) -> tuple[Array, Array, Array]:
    """Points, their log density, and the extent on each axis of the mass that they stand for.

    They are a net that reaches the ``walls``, and the ridges from a mode. ``in_bulk`` is ``f`` in a
    form that need not be differentiable.
    """
    size, offsets = len(center), _ladder(walls.max(), _NET_NODES[len(center)])
    moves, gaps = (np.stack(np.meshgrid(*[x] * size), -1) for x in (offsets, np.gradient(offsets)))
    net = (center + moves.reshape(-1, size)).clip(*walls)
    ridges = trace_profiles(lambda u: -f(u), center, _CUTOFF)
    steps = abs(jnp.diff(ridges.points, axis=1, prepend=ridges.points[:, :1]))
    across = 2.5 * jnp.sqrt(jnp.diagonal(ridges.spreads, axis1=-2, axis2=-1))
    is_held = np.repeat(np.eye(size, dtype=bool), 2, 0)[:, None]
    widths = jnp.nan_to_num(jnp.where(is_held, steps, jnp.minimum(across, WIDEST)), nan=1.0)
    logs = jnp.append(map_blocks(in_bulk, net, _LANES), -ridges.values)
    return (
        jnp.concatenate([net, ridges.points.reshape(-1, size)]),
        jnp.where(logs < jnp.inf, logs, -jnp.inf),
        jnp.concatenate([gaps.reshape(-1, size), widths.reshape(-1, size)]).clip(1e-12, 1e3),
    )
