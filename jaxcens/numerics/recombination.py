"""A few weighted points with the same polynomial moments as very many.

By Caratheodory's theorem there need be no more points than moments, and non-negative least squares
finds such a set. It is a cubature rule for a distribution that is known only by its points.
"""

import itertools
import math

import numpy as np
from scipy.optimize import nnls

_MOST_MOMENTS, _MOST_DEGREE, _CANDIDATES = 130, 10, 4000
_LEFT_OUT = 1e-5  # the outermost share of the mass


def _whitened(points: np.ndarray, weights: np.ndarray) -> np.ndarray:
    centered = points - weights @ points
    return np.linalg.solve(np.linalg.cholesky((centered.T * weights) @ centered), centered.T).T


def few_points(points: np.ndarray, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The places of at most some 130 of the points, which are in rows, and their new weights."""
    places = np.flatnonzero((weights > 0) & np.isfinite(points).all(1))
    z = _whitened(points[places], weights[places] / weights[places].sum())
    order = np.argsort(np.sum(z**2, 1))
    order = order[: 1 + np.searchsorted(weights[places][order].cumsum(), 1 - _LEFT_OUT)]
    places, y = places[order], np.arcsinh(z[order] / 3)  # which tames a long tail's moments
    weights, size = weights[places] / weights[places].sum(), points.shape[1]
    degrees = range(2, _MOST_DEGREE + 1)
    degree = max((k for k in degrees if math.comb(k + size, k) <= _MOST_MOMENTS), default=2)
    factors = itertools.combinations_with_replacement([np.ones(len(y)), *y.T], degree)
    powers = np.array([math.prod(x) for x in factors]).T
    # Candidates are spread by the root of the weight, so that the tails have enough.
    marks = np.cumsum(weights**0.5)
    chosen = np.unique(np.searchsorted(marks, np.linspace(0, marks[-1], _CANDIDATES)[:-1]))
    scaled = powers[chosen] * weights[chosen, None] ** 0.25
    basis = np.linalg.svd(scaled, full_matrices=False)
    turn = basis.Vh.T / basis.S.clip(1e-12 * basis.S[0])  # makes the moments orthonormal
    found = nnls((scaled @ turn).T, weights @ powers @ turn, maxiter=50 * len(chosen))[0]
    found *= weights[chosen] ** 0.25
    return places[chosen[found > 0]], found[found > 0] / found.sum()
