"""The maximum of sum(w log(1 - exp(-S x))) - c x over x >= 0, where each row of S sums a span.

The function is concave. Each round takes a fixed-point step, which sizes the entries; an isotonic
one, which finds those that are 0; and Newton's on the rest, which converges.

Reference: Groeneboom and Wellner (1992), Information Bounds and Nonparametric Maximum Likelihood
Estimation, for the isotonic step.
"""

from typing import NamedTuple

import numpy as np

_MOST_ROUNDS = 300
_MOST_ITERATIONS = 300
_TOLERANCE = 1e-10


class Spans(NamedTuple):
    """Span i has the entries from ``first[i]`` up to but not including ``stop[i]``."""

    first: np.ndarray
    stop: np.ndarray
    weights: np.ndarray
    costs: np.ndarray

    def sums(self, x: np.ndarray) -> np.ndarray:
        """The sum of the entries of x within each span."""
        totals = np.append(0, np.cumsum(x))
        return np.where(
            self.stop - self.first == 1, x[self.first], totals[self.stop] - totals[self.first]
        )

    def spread(self, values: np.ndarray) -> np.ndarray:
        """For each entry, the sum over the spans that have it."""
        size, is_one = len(self.costs), self.stop - self.first == 1
        longer = np.where(is_one, 0, values)
        steps = np.bincount(self.stop, longer, size + 1) - np.bincount(self.first, longer, size + 1)
        return np.cumsum(steps[:0:-1])[::-1] + np.bincount(self.first, values - longer, size)

    def value(self, x: np.ndarray) -> float:
        """The function that is maximised, at x."""
        return float(self.weights @ np.log(-np.expm1(-self.sums(x))) - self.costs @ x)

    def slopes(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The gradient, and minus the second derivative of each span's term in its sum."""
        pulls = 1 / np.expm1(self.sums(x))
        return self.spread(self.weights * pulls) - self.costs, self.weights * pulls * (1 + pulls)


def _isotonic(spans: Spans, x: np.ndarray) -> np.ndarray:
    from scipy.optimize import isotonic_regression

    gradient, bends = spans.slopes(x)
    size = len(x) + 1
    curvature = (np.bincount(spans.first, bends, size) + np.bincount(spans.stop, bends, size))[1:]
    curvature = np.maximum(curvature, 1e-6)
    aim = np.cumsum(x) - np.diff(gradient, append=0) / curvature
    return np.diff(isotonic_regression(aim, weights=curvature).x.clip(0), prepend=0)


def _newton(spans: Spans, x: np.ndarray) -> np.ndarray:
    from scipy.sparse.linalg import LinearOperator, cg

    gradient, bends = spans.slopes(x)
    free = x > 0
    places = np.append(0, np.cumsum(free))
    size = int(places[-1])
    pairs, index = np.unique(
        places[spans.first] * (size + 1) + places[spans.stop], return_inverse=True
    )
    merged = Spans(*np.divmod(pairs, size + 1), np.bincount(index, bends), spans.costs[free])
    scale = np.maximum(merged.spread(merged.weights), 1e-6) ** -0.5
    hessian = LinearOperator(
        (size, size), lambda v: scale * merged.spread(merged.weights * merged.sums(scale * v))
    )
    aim = x.copy()
    aim[free] += scale * cg(hessian, scale * gradient[free], rtol=1e-4, maxiter=_MOST_ITERATIONS)[0]
    return aim


def _toward(spans: Spans, x: np.ndarray, aim: np.ndarray) -> np.ndarray:
    """The longest of the halved steps that does not go down, kept to x >= 0."""
    value = spans.value(x)
    for share in 0.5 ** np.arange(30):
        trial = (x + share * (aim - x)).clip(0)
        if spans.value(trial) >= value - 1e-14 * (abs(value) + spans.weights.sum()):
            return trial
    return x


@np.errstate(all="ignore")
def maximize(spans: Spans) -> np.ndarray:
    """The maximiser. The costs must be positive. It is certified by the Kuhn-Tucker conditions."""
    x = spans.spread(spans.weights / (spans.stop - spans.first)).clip(0) / (spans.costs + 1)
    allowed = _TOLERANCE * (spans.costs + 1e-2 * spans.weights.sum())
    for _ in range(_MOST_ROUNDS):
        gradient = spans.slopes(x)[0]
        if np.all(np.where(x > 0, abs(gradient), gradient) <= allowed):
            return x
        x = _toward(spans, x, x * (1 + gradient / spans.costs))
        x = _toward(spans, x, _isotonic(spans, x))
        x = _toward(spans, x, _newton(spans, x))
    raise RuntimeError(f"the nonparametric estimate did not converge in {_MOST_ROUNDS} rounds")
