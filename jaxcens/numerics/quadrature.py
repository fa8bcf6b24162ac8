"""Fixed quadrature rules. Fixed nodes keep every integral differentiable.

The rules are built afresh on each call: JAX remembers the precision at which it first saw an array.
"""

import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcens.numerics.logspace import at_most, epsilon, log_largest

LONGEST_CLOCK = 1e5


def gauss_legendre(count: int) -> tuple[np.ndarray, np.ndarray]:
    """Nodes and weights on [0, 1]."""
    nodes, weights = np.polynomial.legendre.leggauss(count)
    return (nodes + 1) / 2, weights / 2


def falling_rule(count: int, linear: float, square: float) -> tuple[np.ndarray, np.ndarray]:
    """Nodes and weights on [0, 1], for integrands that fall like exp(-linear s - square s^2).

    This is Gauss's rule for that weight, by the method of Golub and Welsch (1969).
    """
    s, masses = gauss_legendre(100)
    masses = masses * np.exp(-linear * s - square * s**2)
    basis = np.sqrt(masses / masses.sum())[:, None]
    for _ in range(count - 1):
        basis = np.linalg.qr(np.c_[basis, s * basis[:, -1]])[0]
    nodes, vectors = np.linalg.eigh(basis.T * s @ basis)
    return nodes, vectors[0] ** 2 * masses.sum() * np.exp(linear * nodes + square * nodes**2)


def clock_rule(n: int) -> tuple[np.ndarray, np.ndarray]:
    """Log nodes and log weights on (0, inf), for the order statistics of n unit exponentials.

    This is the trapezoid rule in log y, with a step that resolves the narrowest order statistic.
    The nodes thin out double-exponentially toward 0, and run far enough up for heavy tails.
    """
    step = min(0.08, 0.6 / math.sqrt(n))
    bend = -math.log(n) - 3
    s = np.arange(bend - 3.6, math.log(LONGEST_CLOCK), step)
    log_nodes = s - np.exp(bend - s)
    return log_nodes, log_nodes + np.log(step * (1 + np.exp(bend - s)))


class Integral(NamedTuple):
    """Sums of positive terms, with what is needed to tell whether each has converged.

    All three parts are linear, so a mixture of integrals is the mixture of each part.
    """

    total: Array
    last_falling: Array  # the last term, where the terms were still falling
    last_rising: Array  # the last term, where they were not

    def value(self) -> Array:
        """The total; inf if the terms do not fall, and NaN if they have not fallen far enough."""
        allowed = epsilon() ** 0.4 * self.total
        total = jnp.where(self.last_falling > allowed, jnp.nan, self.total)
        return jnp.where(self.last_rising > allowed, jnp.inf, total)


def sum_terms(log_terms: Array, usable: Array) -> Integral:
    """Sum exp(log_terms) over the usable nodes, which lie along the last axis."""
    usable = jnp.broadcast_to(usable, (*log_terms.shape[: -usable.ndim], *usable.shape))
    terms = jnp.where(usable, jnp.exp(at_most(log_terms, 0.8 * log_largest())), 0)
    last = jnp.max(jnp.where(usable, jnp.arange(usable.shape[-1]), 1), -1, keepdims=True)
    last = jnp.broadcast_to(last, (*log_terms.shape[:-1], 1))

    def pick(values: Array, index: Array) -> Array:
        return lax.stop_gradient(jnp.take_along_axis(values, index, -1)[..., 0])

    rising = pick(log_terms, last) >= pick(log_terms, last - 1)
    edge = pick(terms, last)
    return Integral(
        jnp.where(rising, 0, terms.sum(-1)), jnp.where(rising, 0, edge), jnp.where(rising, edge, 0)
    )
