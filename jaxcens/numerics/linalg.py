"""Symmetric matrices. Small ones are unrolled to scalar arithmetic, so that batches vectorise."""

import functools
from collections.abc import Sequence
from typing import NamedTuple, TypeAlias, TypeVar, cast

import jax
import jax.numpy as jnp
from jax import Array

from jaxcens.core.loops import scan
from jaxcens.core.types import Scalar
from jaxcens.numerics.elementary import wide_divide
from jaxcens.numerics.logspace import at_least, epsilon

_MOST_UNROLLED = 5


Vector: TypeAlias = Array | Sequence[Array]
"""Entries on the first axis. Each may itself be an array, for a batch."""
V = TypeVar("V")


def vector_like(like: V, entries: Sequence[Array]) -> V:
    """Entries as a tuple or as an array, whichever ``like`` is."""
    return cast(V, tuple(entries) if isinstance(like, tuple) else jnp.stack(entries))


def moved(start: V, step: V, factor: Scalar = 1) -> V:
    """``start`` plus a multiple of ``step``."""
    return jax.tree.map(lambda x, dx: x + factor * dx, start, step)


def chosen(is_first: Array, first: V, second: V) -> V:
    """``where``, for vectors in either form or for any other two trees that match."""
    return jax.tree.map(functools.partial(jnp.where, is_first), first, second)


def longest(vector: Vector) -> Array:
    """The largest size of an entry."""
    return functools.reduce(jnp.maximum, (abs(vector[i]) for i in range(len(vector))))


def dot(a: Array | Sequence[Scalar], b: Array | Sequence[Scalar]) -> Array:
    """The scalar product."""
    return cast(Array, functools.reduce(jnp.add, (a[i] * b[i] for i in range(len(a)))))


class Factors(NamedTuple):
    """L D L' with D forced positive: the matrix itself if ``definite``, else a stand-in for it."""

    lower: list[list[Array]]
    pivots: list[Array]
    definite: Array
    inverses: list[Array]  # of the pivots; each division would be a kernel to compile

    def solve(self, right: Vector) -> list[Array]:
        """The solution of L D L' x = right, entry by entry."""
        size = len(self.pivots)
        x: list[Array] = []
        for i in range(size):
            x.append(right[i] - sum(self.lower[i][j] * x[j] for j in range(i)))
        for i in reversed(range(size)):
            later = sum(self.lower[j][i] * x[j] for j in range(i + 1, size))
            x[i] = x[i] * self.inverses[i] - later
        return x

    def inverse(self) -> Array:
        """The inverse, on the leading two axes."""
        size = range(len(self.pivots))
        return jnp.array([self.solve([jnp.asarray(float(i == j)) for j in size]) for i in size])


class Swept(NamedTuple):
    """A factored matrix too large to unroll, which a loop has inverted by sweeping its pivots."""

    inverted: Array
    pivots: list[Array]
    definite: Array

    def solve(self, right: Vector) -> list[Array]:
        """The solution x of matrix x = right, entry by entry."""
        return list(jnp.einsum("ij...,j...->i...", self.inverted, jnp.asarray(right)))

    def inverse(self) -> Array:
        """The inverse of the matrix, on the leading two axes."""
        return self.inverted


def _floor(entry: Array) -> Array:
    """The least pivot that is more than rounding, for this entry of the diagonal."""
    return epsilon() ** 0.75 * abs(entry) + jnp.finfo(entry.dtype).tiny ** 0.8


def _swept(matrix: Array) -> Swept:
    places = jnp.arange(len(matrix)).reshape(-1, *[1] * (matrix.ndim - 2))

    def sweep(table: Array, k: Array) -> tuple[Array, tuple[Array, Array]]:
        pivot, floor = table[k, k], _floor(matrix[k, k])
        size, is_own = at_least(abs(pivot), floor), places == k
        column = jnp.where(is_own, -1, table[k])
        rest = jnp.where(is_own[:, None] | is_own[None], 0, table)
        return rest - column[:, None] * (column / size)[None], (size, pivot > floor)

    table, steps = scan(sweep, matrix, jnp.arange(len(matrix)))
    return Swept(-table, list(steps[0]), steps[1].all(0))


def weighted_sum(weights: Sequence[Scalar], values: Sequence[Scalar]) -> Array:
    """The sum of products of two lists, whose entries broadcast."""
    if len(weights) <= _MOST_UNROLLED:
        return dot(weights, values)
    stacks = (jnp.stack(jnp.broadcast_arrays(*x), -1) for x in (weights, values))
    return jnp.einsum("...i,...i->...", *stacks)


def factorize(matrix: Array | Sequence[Vector]) -> Factors | Swept:
    """Factor ``matrix[i][j]``, whose entries may be arrays of any one shape."""
    if len(matrix) > _MOST_UNROLLED:
        return _swept(jnp.asarray(matrix))
    lower: list[list[Array]] = []
    pivots: list[Array] = []
    inverses: list[Array] = []
    sound = []
    for i in range(len(matrix)):
        row: list[Array] = []
        for j in range(i):
            known = sum(row[k] * lower[j][k] * pivots[k] for k in range(j))
            row.append((matrix[i][j] - known) * inverses[j])
        pivot = matrix[i][i] - sum(row[k] ** 2 * pivots[k] for k in range(i))
        floor = _floor(jnp.asarray(matrix[i][i]))
        lower.append(row)
        pivots.append(at_least(abs(pivot), floor))
        inverses.append(wide_divide(jnp.ones_like(pivots[i]), pivots[i]))
        sound.append(pivot > floor)
    return Factors(lower, pivots, functools.reduce(jnp.logical_and, sound), inverses)


def whitening(hessian: Array, widest: float) -> tuple[Array, Array]:
    """A triangular root of the inverse of a Hessian, and its own inverse, by Gram and Schmidt.

    Where the curvature is slight or unknown, the root's diagonal is ``widest``.
    """
    places, hessian = jnp.arange(len(hessian)), jnp.where(jnp.isfinite(hessian), hessian, 0)

    def step(both: tuple[Array, Array], k: Array) -> tuple[tuple[Array, Array], None]:
        root, inverse = both
        products = root.T @ (hessian @ root[:, k])
        size = jnp.sqrt(jnp.maximum(abs(products[k]), widest**-2))
        row = jnp.where(places < k, products / size, (places == k) * size)
        root -= root[:, k, None] * (row - (places == k)) / size
        return (root, inverse.at[k].set(row)), None

    return scan(step, (jnp.eye(len(hessian)),) * 2, places, reverse=True)[0]
