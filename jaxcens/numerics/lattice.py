"""Lattices of points in the unit cube that can be doubled, and their stretch over all of space.

An integrand that is smooth, and all but vanishes at the cube's faces, has an error that falls
faster than any power of the number of points N. At a step along one axis it falls nearly as 1 / N.

Reference: Hickernell, Hong, L'Ecuyer and Lemieux (2000), SIAM Journal on Scientific Computing 22,
1117-1138.
"""

import functools
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcens.core.backend import fusion_barrier
from jaxcens.numerics.elementary import log

MOST_POINTS = 2**20
CORE = 4.0  # the z at which the points start to thin
# Korobov generators. Those for 2 and 3 axes keep the points farthest apart at their worst level.
_GENERATORS, _FOR_MORE = {1: 1, 2: 181107, 3: 42211}, 17797


def block_size(size: int) -> int:
    """The points that are worked on at once, for so many axes."""
    return {1: 32, 2: 256}.get(size, 2048)


def unit_points(size: int, block: Array | int) -> Array:
    """[axis, point] in the unit cube. The first 2 ** k blocks together are a lattice."""
    generator, blocks = _GENERATORS.get(size, _FOR_MORE), MOST_POINTS // block_size(size)
    steps = np.array([pow(generator, i, MOST_POINTS) for i in range(size)], np.uint32)[:, None]
    block, bits = jnp.asarray(block, jnp.uint32), blocks.bit_length() - 1
    backwards = sum(((block >> i) & 1) << (bits - 1 - i) for i in range(bits))
    index = backwards + np.arange(0, MOST_POINTS, blocks, dtype=np.uint32)
    shifts = (MOST_POINTS * (np.arange(1, size + 1) * 0.381966 % 1)).astype(np.uint32)[:, None]
    return (((index * steps + shifts) % MOST_POINTS).astype(float) + 0.5) / MOST_POINTS


class Stretch(NamedTuple):
    """From x in the cube to z = core * sinh(s), with s = middle + slope * logit(x) on each axis."""

    middle: Array  # a column, as is the next
    slope: Array

    def _cells(self, grown: Array, odds: Array) -> Array:
        slopes = CORE / 2 * (grown + 1 / grown) * self.slope * (2 + odds + 1 / odds)
        return functools.reduce(jnp.multiply, slopes) / block_size(len(self.slope))

    def cells_at(self, s: Array) -> Array:
        """The volume in z that each point of one block would stand for, at these places."""
        return self._cells(jnp.exp(s), jnp.exp((s - self.middle) / self.slope))

    def points(self, block: Array | int) -> tuple[Array, Array, Array]:
        """A block's points as s and as z, and the log of the volume that each stands for."""
        x = unit_points(len(self.slope), block)
        odds = fusion_barrier(x / (1 - x))
        s = self.middle + self.slope * fusion_barrier(log(odds))
        grown = fusion_barrier(jnp.exp(s))
        return s, CORE / 2 * (grown - 1 / grown), log(self._cells(grown, odds))
