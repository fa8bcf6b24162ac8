"""Linear bounds on a convex criterion under caps, and the search for the best of them.

Information and time are sums over failures. The log of a precision criterion is convex in those
sums, and a cap is linear in them. So the criterion's tangent, plus a price on each cap, is a linear
function that no plan within the caps can be below. Its least value over some set of plans, which
backward induction finds, is a bound on them all.

The search is the fully corrective Frank-Wolfe method: mix the plans found so far as well as
possible, take the tangent there, and add the plan that is lowest under it.
"""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy.optimize import linprog, minimize

from jaxcens.core.compiling import jit
from jaxcens.core.fields import static
from jaxcens.core.pytree import Pytree
from jaxcens.core.types import AnyArray, Count
from jaxcens.design.criteria.base import Criterion

_MOST_ROUNDS = 60


class CriteriaOnSums(Pytree):
    """The caps' measures and then the objective, each a function of its own span of the sums."""

    criteria: tuple[Criterion, ...]
    limits: Array
    n: Count
    m: Count
    edges: tuple[int, ...] = static()

    @jit
    def read(self, sums: AnyArray) -> tuple[Array, Array]:
        """The relative excess over each cap and then the log of the value, and their gradients."""

        def figures(sums: Array) -> tuple[Array, Array]:
            spans = zip(self.criteria, self.edges, self.edges[1:], strict=False)
            *used, value = (x.from_sums(sums[a:b], self.n, self.m) for x, a, b in spans)
            excess = (jnp.array(used) - self.limits) / jnp.where(self.limits, abs(self.limits), 1)
            return (jnp.append(excess, jnp.log(value)),) * 2

        return jax.jacfwd(figures, has_aux=True)(sums)[::-1]


class Tangent(NamedTuple):
    """Within the caps, the log of the value is at least ``offset + weights @ sums``."""

    height: float  # the criterion's parts of the offset and the weights
    slopes: np.ndarray
    fees: float  # and the caps' parts
    prices: np.ndarray
    least: float = -np.inf  # its least value over the plans

    @property
    def weights(self) -> np.ndarray:
        return self.slopes + self.prices

    @property
    def offset(self) -> float:
        return self.height + self.fees

    def priced(self, factor: float) -> "Tangent":
        """With the caps' prices multiplied."""
        return Tangent(self.height, self.slopes, factor * self.fees, factor * self.prices)


def _best_mixture(
    on_sums: CriteriaOnSums, sums: np.ndarray, excess: np.ndarray, start: np.ndarray
) -> np.ndarray:
    """Shares of some plans, whose sums are in rows and whose excesses are in columns."""
    units = 1 / excess.max(0, initial=1)  # a plan far over a cap can have only a small share

    def value(x: np.ndarray) -> tuple[float, np.ndarray]:
        figures, slopes = jax.device_get(on_sums.read((x * units) @ sums))
        return figures[-1], units * (sums @ slopes[-1])

    rules: list[dict[str, object]] = [
        {"type": "eq", "fun": lambda x: x @ units - 1, "jac": lambda _: units}
    ]
    rows = -excess * units
    rules += [{"type": "ineq", "fun": lambda x: rows @ x, "jac": lambda _: rows}] * len(rows[:1])
    settings = {"bounds": [(0, None)] * len(sums), "constraints": rules, "tol": 1e-13}
    found = minimize(value, start / units, jac=True, method="SLSQP", **settings)
    return found.x.clip(0) * units if np.isfinite(found.fun) else start


def tangents(
    on_sums: CriteriaOnSums, lowest: Callable[[np.ndarray], np.ndarray], tolerance: float
) -> Iterator[Tangent]:
    """Ever better tangents. Each is a true bound, however well the search goes.

    ``lowest(weights)`` gives the sums of the plan that is lowest under them, and for weights of 0
    those of the quickest plan.
    """
    sums, shares, best = lowest(np.zeros(on_sums.edges[-1]))[None], np.ones(1), -np.inf
    first, rates = (x[:-1] for x in jax.device_get(on_sums.read(sums[0])))
    for _ in range(_MOST_ROUNDS):
        excess = first.clip(max=-1e-9)[:, None] + rates @ (sums - sums[0]).T
        shares = _best_mixture(on_sums, sums, excess, shares)
        center = shares @ sums
        figures, slopes = jax.device_get(on_sums.read(center))
        if not np.isfinite(figures[-1]):
            return
        units = 1 / excess.max(0, initial=1)
        linear = linprog(units * (sums @ slopes[-1]), units * excess, 0 * first, [units], [1])
        prices = -linear.ineqlin.marginals.clip(max=0) if linear.success else 0 * first
        fees = prices @ (first - rates @ sums[0])
        tangent = Tangent(figures[-1] - slopes[-1] @ center, slopes[-1], fees, prices @ rates)
        sums, shares = np.vstack([sums, lowest(tangent.weights)]), np.append(shares, 0)
        yield (tangent := tangent._replace(least=tangent.offset + tangent.weights @ sums[-1]))
        if figures[-1] - (best := max(best, tangent.least)) < tolerance:
            return
