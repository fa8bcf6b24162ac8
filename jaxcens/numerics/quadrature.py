"""Fixed quadrature rules. Fixed nodes keep every integral differentiable.

The rules are built afresh on each call: JAX remembers the precision at which it first saw an array.
"""

import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
import scipy  # whose modules load on first use
from jax import Array, lax

from jaxcens.core.types import Scalar
from jaxcens.numerics.elementary import log1mexp, log1p
from jaxcens.numerics.logspace import at_least, at_most, epsilon, log_largest

LARGEST_CUMHAZ = 1e5
FOREVER = 10 * LARGEST_CUMHAZ  # stands for an infinite H, and keeps the arithmetic finite
QuadratureRule = tuple[np.ndarray, np.ndarray]


def gauss_legendre(count: int) -> tuple[np.ndarray, np.ndarray]:
    """Nodes and weights on [0, 1]."""
    nodes, weights = np.polynomial.legendre.leggauss(count)
    return (nodes + 1) / 2, weights / 2


def gauss_jacobi(count: int, a: float, b: float) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Nodes and weights for a beta density, and its last orthonormal polynomial at the nodes."""
    with np.errstate(all="ignore"):
        x, weights = scipy.special.roots_jacobi(count, b - 1, a - 1)
    weights, last = weights / weights.sum(), scipy.special.eval_jacobi(count - 1, b - 1, a - 1, x)
    return (x + 1) / 2, weights, last / np.sqrt(weights @ last**2)


def falling_rule(count: int, linear: float, square: float) -> tuple[np.ndarray, np.ndarray]:
    """Nodes and weights on [0, 1], for integrands that fall like exp(-linear s - square s^2).

    This is Gauss's rule for that weight, by the method of Golub and Welsch (1969).
    """
    # Short rules on many panels: a long rule loses digits near 0, where all the weight is.
    points, widths = gauss_legendre(12)
    s = (np.arange(32)[:, None] + points).ravel() / 32
    masses = np.tile(widths, 32) / 32 * np.exp(-linear * s - square * s**2)
    basis = np.sqrt(masses / masses.sum())[:, None]
    for _ in range(count - 1):
        basis = np.linalg.qr(np.c_[basis, s * basis[:, -1]])[0]
    nodes, vectors = np.linalg.eigh(basis.T * s @ basis)
    return nodes, vectors[0] ** 2 * masses.sum() * np.exp(linear * nodes + square * nodes**2)


def exponential_rule(n: int, is_deep: bool = False, step: float = 0.08) -> QuadratureRule:
    """Log nodes and log weights on (0, inf), for the order statistics of n unit exponentials.

    This is the trapezoid rule in log y, with a step that resolves the narrowest order statistic.
    The nodes thin out double-exponentially toward 0, and run far enough up for heavy tails. A
    deep rule runs far enough down for a pole at 0.
    """
    step = min(step, 0.6 / math.sqrt(n))
    bend = -math.log(n) - 3
    s = np.arange(bend - (4.8 if is_deep else 3.6), math.log(LARGEST_CUMHAZ), step)
    log_nodes = s - np.exp(bend - s)
    return log_nodes, log_nodes + np.log(step * (1 + np.exp(bend - s)))


def tanh_sinh_rule(step: float, reach: float) -> QuadratureRule:
    """Log nodes and log weights on (0, inf), for integrands that are exp(-y) times a bounded one.

    It is the rule of Takahasi and Mori (1974) in the chance 1 - exp(-y).
    """
    s = np.arange(-reach, reach + step / 2, step)
    z = np.pi * np.sinh(s)
    return np.log(np.logaddexp(0, z)), np.log(step * np.pi * np.cosh(s)) - np.logaddexp(0, -z)


def share_within(length: Scalar) -> tuple[Array, Array]:
    """The chance of failing within ``length``, and a floored copy that is safe to take logs of."""
    share = -jnp.expm1(-length)
    return share, at_least(share, epsilon() ** 3)


class TruncatedRule(NamedTuple):
    """A rule for a unit exponential, given that it is below some length. The nodes increase."""

    cumhaz: Array
    log_gone: Array  # the log of 1 - exp(-cumhaz)
    log_weights: Array

    @classmethod
    def of(cls, rule: QuadratureRule, length: Scalar, cuts: Array | None = None) -> "TruncatedRule":
        """Map a rule on (0, inf) by quantiles: whole, or into each piece between the ``cuts``."""
        log_y, log_dy = (jnp.asarray(part, float) for part in rule)
        y, length = jnp.exp(log_y), jnp.asarray(length, float)
        if cuts is None:
            return cls(*_quantiles(y, length), log_dy - y)
        edges = jnp.concatenate(
            [jnp.zeros(1), at_most(at_least(jnp.sort(cuts), 0), length), length[None]]
        )
        starts, lengths = edges[:-1, None], jnp.diff(edges)[:, None]
        cumhaz, log_gone = _quantiles(y, lengths)
        log_gone = jnp.log(
            at_least(
                share_within(starts)[0] + jnp.exp(log_gone - starts), jnp.finfo(y.dtype).tiny ** 0.5
            )
        )
        log_weights = (
            log_dy - y - starts + jnp.log(share_within(lengths)[1] / share_within(length)[1])
        )
        return cls((starts + cumhaz).ravel(), log_gone.ravel(), log_weights.ravel())


def _quantiles(y: Array, length: Array) -> tuple[Array, Array]:
    log_share = jnp.log(share_within(length)[1])
    log_gone = log_share + log1mexp(y)
    gone, late = jnp.exp(log_gone), -jnp.logaddexp(-length, log_share - y)
    return jnp.where(gone < 0.5, -log1p(-at_most(gone, 0.5)), late), log_gone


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


class SignedIntegral(NamedTuple):
    """Sums of terms of either sign, and of their sizes toward each end. All are linear."""

    total: Array
    early: Integral
    late: Integral
    early_sign: Array  # a positive multiple of the first terms' sign

    def value(self) -> Array:
        """The total; or an infinity with the sign of the tail that diverges, or else NaN."""
        early, late = self.early.value(), self.late.value()
        tails = jnp.where(early < jnp.inf, 0, self.early_sign * early)
        tails += jnp.where(late < jnp.inf, 0, late)
        return jnp.where(tails == 0, self.total, tails)


def sum_powers(values: Array, order: Scalar, log_weights: Array, usable: Array) -> SignedIntegral:
    """Sum values ** order over the usable nodes, for rising values that may be negative."""
    tiny = jnp.finfo(values.dtype).tiny
    sizes = lax.stop_gradient(log_weights + order * jnp.log(abs(values) + tiny))
    counts = usable & (sizes > jnp.log(tiny))
    total = jnp.where(counts, jnp.exp(log_weights) * jnp.where(counts, values, 1) ** order, 0)
    early, late = (sum_terms(sizes[..., ::way], usable[..., ::way]) for way in (-1, 1))
    sign = jnp.where(order % 2 == 0, 1.0, -1.0) + jnp.zeros_like(early.total)
    return SignedIntegral(total.sum(-1), early, late, sign)
