"""The distribution of one quantity over some weighted points, with a check on every figure."""

from collections.abc import Callable
from typing import cast

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.special import logsumexp

from jaxcens.bayes.integration.weighted_points import WeightedPoints, evaluate
from jaxcens.bayes.marginals import MOST_AT_EDGE, MOST_SHIFT, Marginal, allowance
from jaxcens.core.compiling import jit
from jaxcens.core.loops import repeat
from jaxcens.core.types import Scalar
from jaxcens.fitting.model import Model
from jaxcens.lifetimes.quantity import Quantity
from jaxcens.numerics.logspace import at_least, epsilon


def _cells(values: Array, weights: Array, is_grid: bool) -> Array:
    """Rows of low value, high value and mass.

    Each step along the axis in which the quantity changes most spreads its mass evenly over the
    values it spans.
    """

    def along(axis: int) -> Array:
        v, w = (jnp.moveaxis(x, axis, -1) for x in (values, weights))
        a, b = (v[..., :-1], v[..., 1:]) if is_grid else (v[..., 1:],) * 2
        cells = jnp.minimum(a, b), jnp.maximum(a, b), (w[..., :-1] + w[..., 1:]) / 2
        return jnp.stack(cells).reshape(3, -1)

    options = jnp.stack([along(axis) for axis in range(values.ndim)])
    spans = jnp.nan_to_num(options[:, 1] - options[:, 0], posinf=0) * options[:, 2]
    return options[spans.sum(1).argmax()]


def _share_below(cells: Array, x: Array) -> Array:
    low, high, mass = cells
    shares = jnp.where(x >= high, 1, jnp.where(x <= low, 0, (x - low) / (high - low)))
    return jnp.nan_to_num(shares) @ mass / mass.sum()


def _half(x: Array) -> Array:
    return x[(slice(None, None, 2),) * x.ndim]


class Projection(Marginal):
    """A quantity's values and log sizes at the points, and at the landmarks that they missed.

    A figure is NaN if the rim or those landmarks matter to it, or half of a grid gives another.
    """

    values: Array
    logs: Array
    log_weights: Array
    rim: Array
    at_marks: Array
    missed: Array
    cells: Array
    coarse_cells: Array | None  # for a grid
    tolerance: Scalar  # of a quantile

    @staticmethod
    @jit(static="is_grid")
    def of(
        model: Model, weighted: WeightedPoints, quantity: Quantity, is_grid: bool, tolerance: float
    ) -> "Projection":
        """Evaluate the quantity at the points. If they are not trusted, every figure is NaN."""

        def at(u: Array) -> Array:
            return jnp.stack([quantity(model.life(u)), quantity.log(model.life(u))])

        marks, blank = weighted.mode_search.marks.points, jnp.where(weighted.trusted, 0, jnp.nan)
        both = evaluate(at, jnp.concatenate([weighted.u.reshape(-1, marks.shape[1]), marks])).T
        values, logs = both[:, : -len(marks)].reshape(2, *weighted.log_weights.shape) + blank
        weights = jnp.exp(weighted.log_weights)
        central = values.ravel()[jnp.argmax(weights)]
        known = jnp.where(jnp.isfinite(values) | (weights > epsilon() ** 2), values, central)
        coarse = _cells(_half(known), _half(weights), True) if is_grid else None
        far = both[:, -len(marks) :], weighted.missed
        cells = _cells(known, weights, is_grid)
        return Projection(
            values, logs, weighted.log_weights, weighted.rim, *far, cells, coarse, tolerance
        )

    def _cdf(self, x: Array) -> Array:
        return _share_below(self.cells, x)

    def _ppf(self, p: Array) -> Array:
        # Bisect on asinh(x / size), which reaches any magnitude and either sign.
        values = self.cells[:2]
        size = at_least(jnp.min(jnp.where(values != 0, abs(values), 1)), epsilon() ** 4)
        most = jnp.asarray(jnp.finfo(values.dtype).max)
        limits = jnp.arcsinh((jnp.array([values.min(), values.max()]) / size).clip(-most, most))

        def one(p: Array) -> Array:
            def bisect(span: Array) -> Array:
                middle = span.mean()
                return span.at[(self._cdf(size * jnp.sinh(middle)) >= p).astype(int)].set(middle)

            x = size * jnp.sinh(repeat(44, bisect, limits).mean())
            return jnp.where((p >= 1) | (self._cdf(most) < p - 1e-6), values.max(), x)

        return lax.map(one, p.ravel()).reshape(p.shape)

    @jit
    def ppf(self, p: Array) -> Array:
        x = self._ppf(p)
        if self.coarse_cells is None:
            return x
        low, high, mass = self.cells
        center = low[mass.argmax()]
        spread = jnp.nan_to_num(abs(high - center), posinf=0) @ mass * jnp.any(low < 0)

        def is_sound(x: Array) -> Array:
            step = self.tolerance * allowance(x, center, spread)
            below, here, above = lax.map(self._cdf, x + step * jnp.array([-1, 0, 1]))
            # The error falls as the square of the spacing, so it is a third of this difference.
            better = here + (here - _share_below(cast(Array, self.coarse_cells), x)) / 3
            return (below - 1e-9 <= better) & (better <= above + 1e-9) & ~jnp.isnan(high.sum())

        return jnp.where(lax.map(is_sound, x.ravel()).reshape(x.shape), x, jnp.nan)

    def shortest(self, level: Array) -> Array:
        # A quantile costs passes over the grid, so tabulate the distribution once and refine there.
        edges = self._ppf(jnp.array([1e-3 * (1 - level), 1 - level, level, 1 - 1e-3 * (1 - level)]))

        def best_between(lows: Array, highs: Array) -> tuple[Array, Array, Array]:
            below, above = lax.map(self._cdf, lows), lax.map(self._cdf, highs)
            chances = jnp.linspace(below[0], above[-1] - level, 1025)
            widths = jnp.interp(chances + level, above, highs) - jnp.interp(chances, below, lows)
            return chances, widths, jnp.argmin(widths)

        def width(low: Array) -> Array:
            return jnp.diff(self._ppf(jnp.stack([low, low + level])))[0]

        def table(low: Array, high: Array, count: int) -> Array:
            return jnp.where(
                (low > 0) & (high > 30 * low),
                jnp.geomspace(low, high, count),
                jnp.linspace(low, high, count),
            )

        tables = table(edges[0], edges[1], 65), table(edges[2], edges[3], 257)
        chances, _, index = best_between(*tables)

        def refine(low: Array) -> Array:
            step = jnp.minimum(low, 1 - level - low) / 20
            w = lax.map(width, low + step * jnp.array([-2, -1, 1, 2]))
            slope, bend = (w[0] - 8 * w[1] + 8 * w[2] - w[3]) / 12, (w[0] - w[1] - w[2] + w[3]) / 3
            return low - step * jnp.nan_to_num(slope / bend).clip(-4, 4)

        low = jnp.where(index == 0, 0, repeat(2, refine, chances[index]))
        return self.ppf(jnp.stack([low, low + level]))

    def _log_mean(self, integrand: Callable[[Array, Array], Array]) -> Array:
        """log E[exp(integrand(value, log size))]."""

        def terms(log_weights: Array, values: Array, logs: Array) -> Array:
            return jnp.where(
                log_weights > -jnp.inf, log_weights + integrand(values, logs), -jnp.inf
            )

        near = terms(self.log_weights, self.values, self.logs)
        total = logsumexp(near)
        if self.coarse_cells is None:
            return total
        far = jnp.nan_to_num(
            terms(self.missed, *self.at_marks), nan=-jnp.inf, posinf=jnp.inf, neginf=-jnp.inf
        )
        outside = jnp.logaddexp(logsumexp(near, where=self.rim), logsumexp(far)) - total
        shift = logsumexp(_half(near)) - logsumexp(_half(self.log_weights)) - total
        is_sound = (outside <= np.log(MOST_AT_EDGE)) & (abs(shift) <= MOST_SHIFT)
        return jnp.where(is_sound | (total == -jnp.inf), total, jnp.nan)

    def _mean(self, pick: Callable[[Array, Array], Array]) -> Array:
        weights = jnp.exp(self.log_weights)
        mean = jnp.sum(jnp.where(weights > 0, weights * pick(self.values, self.logs), 0))
        # Adding a constant keeps the check smooth where the quantity changes sign.
        size = self._log_mean(lambda *x: jnp.log(jnp.hypot(pick(*x), mean)))
        return jnp.where(jnp.isnan(size), jnp.nan, mean)

    def mean(self) -> Array:
        return self._mean(lambda values, _: values)

    def mean_log(self) -> Array:
        return self._mean(lambda _, logs: logs)

    def variance(self) -> Array:
        mean = self.mean()
        return jnp.exp(self._log_mean(lambda values, _: 2 * jnp.log(abs(values - mean))))

    def log_mgf(self, c: Array) -> Array:
        return self._log_mean(lambda values, _: c * values)

    def log_moment(self, c: Array) -> Array:
        return self._log_mean(lambda values, logs: jnp.where(values < 0, jnp.nan, c * logs))
