"""Symmetric matrices of a few rows, unrolled to scalar arithmetic so that batches vectorise."""

import functools
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxcens.core.types import Tree
from jaxcens.numerics.logspace import at_least, epsilon


def longest(vector: Tree) -> Array:
    """The largest size of an entry."""
    return functools.reduce(jnp.maximum, (abs(vector[i]) for i in range(len(vector))))


def dot(a: Tree, b: Tree) -> Array:
    """The scalar product."""
    return functools.reduce(jnp.add, (a[i] * b[i] for i in range(len(a))))


class Factors(NamedTuple):
    """L D L' with D forced positive: the matrix itself if ``definite``, else a stand-in for it."""

    lower: list[list[Array]]
    pivots: list[Array]
    definite: Array

    def solve(self, right: Tree) -> list[Array]:
        """The solution of L D L' x = right, entry by entry."""
        size = len(self.pivots)
        x: list[Array] = []
        for i in range(size):
            x.append(right[i] - sum(self.lower[i][j] * x[j] for j in range(i)))
        for i in reversed(range(size)):
            x[i] = x[i] / self.pivots[i] - sum(self.lower[j][i] * x[j] for j in range(i + 1, size))
        return x

    def inverse(self) -> Array:
        """The inverse, on the leading two axes."""
        size = range(len(self.pivots))
        return jnp.array([self.solve([float(i == j) for j in size]) for i in size])


def factorize(matrix: Tree) -> Factors:
    """Factor ``matrix[i][j]``, whose entries may be arrays of any one shape."""
    lower: list[list[Array]] = []
    pivots: list[Array] = []
    sound = []
    for i in range(len(matrix)):
        row: list[Array] = []
        for j in range(i):
            known = sum(row[k] * lower[j][k] * pivots[k] for k in range(j))
            row.append((matrix[i][j] - known) / pivots[j])
        pivot = matrix[i][i] - sum(row[k] ** 2 * pivots[k] for k in range(i))
        floor = epsilon() ** 0.75 * abs(matrix[i][i]) + jnp.finfo(pivot.dtype).tiny ** 0.8
        lower.append(row)
        pivots.append(at_least(abs(pivot), floor))
        sound.append(pivot > floor)
    return Factors(lower, pivots, functools.reduce(jnp.logical_and, sound))
