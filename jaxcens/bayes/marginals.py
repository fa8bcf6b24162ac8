"""Posterior distributions of one quantity: two closed forms and one numerical."""

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.special import betainc, digamma, gammaln, logit, logsumexp

from jaxcens.bayes import priors
from jaxcens.core.compiling import jit, repeat
from jaxcens.core.pytree import Pytree, unchecked
from jaxcens.lifetimes.families.gamma import Gamma
from jaxcens.numerics.logspace import at_least, epsilon
from jaxcens.numerics.roots import find_root

_KUMMER_TERMS = 2000
MOST_AT_EDGE = 1e-4


class Marginal(Pytree):
    """What the losses and intervals need. A moment that does not exist is inf or NaN."""

    def ppf(self, p: Array) -> Array:
        raise NotImplementedError

    def mean_and_variance(self) -> tuple[Array, Array]:
        raise NotImplementedError

    def log_mgf(self, c: Array) -> Array:
        """log E[exp(c X)]."""
        raise NotImplementedError

    def log_moment(self, c: Array) -> Array:
        """log E[X ** c]."""
        raise NotImplementedError

    def mean_log(self) -> Array:
        raise NotImplementedError

    def _width_slope(self, low: Array, level: Array) -> Array:
        """Something with the sign of the growth in an interval's width as it slides up."""
        raise NotImplementedError

    def shortest(self, level: Array) -> Array:
        """The shortest interval with this probability: the HPD interval, if there is one mode."""

        def bisect(span: Array) -> Array:
            middle = span.mean()
            return span.at[(self._width_slope(middle, level) > 0).astype(int)].set(middle)

        span = repeat(45, bisect, jnp.array([0, 1 - level]))
        # A density with a pole has its shortest interval at that end.
        lows = jnp.array([span.mean(), 0, 1 - level])
        ends = self.ppf(jnp.stack([lows, (lows + level).at[2].set(1)]))
        widths = (ends[1] - ends[0]) * jnp.array([1 + 1e-9, 1, 1])
        return ends[:, jnp.nanargmin(widths)]


class _ClosedForm(Marginal):
    a: Array
    b: Array

    def logpdf(self, x: Array) -> Array:
        raise NotImplementedError

    def _width_slope(self, low: Array, level: Array) -> Array:
        return -jnp.diff(self.logpdf(self.ppf(jnp.stack([low, low + level]))))[0]


class GammaMarginal(_ClosedForm):
    """Shape a and rate b."""

    def logpdf(self, x: Array) -> Array:
        return unchecked(priors.Gamma, a=self.a, b=self.b).logpdf(x)

    def ppf(self, p: Array) -> Array:
        return unchecked(Gamma, shape=self.a, rate=self.b).ppf(p)

    def mean_and_variance(self) -> tuple[Array, Array]:
        return self.a / self.b, self.a / self.b**2

    def log_mgf(self, c: Array) -> Array:
        return jnp.where(c < self.b, -self.a * jnp.log1p(-c / self.b), jnp.inf)

    def log_moment(self, c: Array) -> Array:
        value = gammaln(self.a + c) - gammaln(self.a) - c * jnp.log(self.b)
        return jnp.where(self.a + c > 0, value, jnp.inf)

    def mean_log(self) -> Array:
        return digamma(self.a) - jnp.log(self.b)


class BetaMarginal(_ClosedForm):
    """Shapes a and b."""

    def logpdf(self, x: Array) -> Array:
        return unchecked(priors.Beta, a=self.a, b=self.b).logpdf(x)

    @jit
    def ppf(self, p: Array) -> Array:
        inside = (p > 0) & (p < 1)
        target = logit(jnp.where(inside, p, 0.5))

        def miss(y: Array) -> Array:
            below = betainc(self.a, self.b, jax.nn.sigmoid(y))
            return jnp.log(below / betainc(self.b, self.a, jax.nn.sigmoid(-y))) - target

        start = jnp.full_like(target, jnp.log(self.a / self.b))
        return jnp.where(inside, jax.nn.sigmoid(find_root(miss, start)), p)

    def mean_and_variance(self) -> tuple[Array, Array]:
        total = self.a + self.b
        return self.a / total, self.a * self.b / (total**2 * (total + 1))

    def log_mgf(self, c: Array) -> Array:
        # Kummer's series, reflected for negative c so that its terms are positive.
        k, a = jnp.arange(_KUMMER_TERMS), jnp.where(c > 0, self.a, self.b)
        terms = jnp.cumsum(jnp.log((a + k) * abs(c) / ((self.a + self.b + k) * (k + 1))))
        total = jnp.logaddexp(0, logsumexp(terms))
        return jnp.where(terms[-1] < total - 40, jnp.minimum(c, 0) + total, jnp.nan)

    def log_moment(self, c: Array) -> Array:
        total = self.a + self.b
        value = gammaln(self.a + c) - gammaln(self.a) + gammaln(total) - gammaln(total + c)
        return jnp.where(self.a + c > 0, value, jnp.inf)

    def mean_log(self) -> Array:
        return digamma(self.a) - digamma(self.a + self.b)


class GridMarginal(Marginal):
    """A quantity's values on a grid, or at draws, with their weights and a mark on the rim.

    Moments are weighted sums. For quantiles, each step along the axis in which the quantity
    changes most spreads its mass evenly over the values it spans.
    """

    values: Array
    log_weights: Array
    rim: Array
    cells: Array  # rows: low value, high value, mass

    @classmethod
    def of(cls, values: Array, log_weights: Array, rim: Array, ordered: bool) -> "GridMarginal":
        """``ordered`` says that neighbours in the arrays are neighbours in parameter space."""
        weights = jnp.exp(log_weights)
        central = values.ravel()[jnp.argmax(weights)]
        values = jnp.where(jnp.isfinite(values) | (weights > epsilon() ** 2), values, central)

        def along(axis: int) -> Array:
            v, w = (jnp.moveaxis(x, axis, -1) for x in (values, weights))
            a, b = (v[..., :-1], v[..., 1:]) if ordered else (v[..., 1:],) * 2
            cells = jnp.minimum(a, b), jnp.maximum(a, b), (w[..., :-1] + w[..., 1:]) / 2
            return jnp.stack(cells).reshape(3, -1)

        options = jnp.stack([along(axis) for axis in range(values.ndim)])
        spans = jnp.nan_to_num(options[:, 1] - options[:, 0], posinf=0) * options[:, 2]
        return cls(values.ravel(), log_weights.ravel(), rim.ravel(), options[spans.sum(1).argmax()])

    def _cdf(self, x: Array) -> Array:
        low, high, mass = self.cells
        shares = jnp.where(x >= high, 1, jnp.where(x <= low, 0, (x - low) / (high - low)))
        return jnp.nan_to_num(shares) @ mass / mass.sum()

    @jit
    def ppf(self, p: Array) -> Array:
        # Bisect on asinh(x / size), which reaches any magnitude and either sign.
        size = at_least(jnp.min(jnp.where(self.values != 0, abs(self.values), 1)), epsilon() ** 4)
        most = jnp.asarray(jnp.finfo(self.values.dtype).max)
        limits = jnp.arcsinh(
            (jnp.array([self.values.min(), self.values.max()]) / size).clip(-most, most)
        )

        def one(p: Array) -> Array:
            def bisect(span: Array) -> Array:
                middle = span.mean()
                return span.at[(self._cdf(size * jnp.sinh(middle)) >= p).astype(int)].set(middle)

            x = size * jnp.sinh(repeat(44, bisect, limits).mean())
            return jnp.where((p >= 1) | (self._cdf(most) < p - 1e-6), self.values.max(), x)

        return lax.map(one, p.ravel()).reshape(p.shape)

    def shortest(self, level: Array) -> Array:
        # A quantile costs passes over the grid, so tabulate the distribution once and refine there.
        edges = self.ppf(jnp.array([1e-3 * (1 - level), 1 - level, level, 1 - 1e-3 * (1 - level)]))

        def best_between(lows: Array, highs: Array) -> tuple[Array, Array, Array]:
            below, above = lax.map(self._cdf, lows), lax.map(self._cdf, highs)
            chances = jnp.linspace(below[0], above[-1] - level, 1025)
            widths = jnp.interp(chances + level, above, highs) - jnp.interp(chances, below, lows)
            return chances, widths, jnp.argmin(widths)

        def width(low: Array) -> Array:
            return jnp.diff(self.ppf(jnp.stack([low, low + level])))[0]

        tables = jnp.linspace(edges[0], edges[1], 65), jnp.linspace(edges[2], edges[3], 257)
        chances, _, index = best_between(*tables)

        def refine(low: Array) -> Array:
            step = jnp.minimum(low, 1 - level - low) / 20
            w = lax.map(width, low + step * jnp.array([-2, -1, 1, 2]))
            slope, bend = (w[0] - 8 * w[1] + 8 * w[2] - w[3]) / 12, (w[0] - w[1] - w[2] + w[3]) / 3
            return low - step * jnp.nan_to_num(slope / bend).clip(-4, 4)

        low = jnp.where(index == 0, 0, repeat(2, refine, chances[index]))
        return self.ppf(jnp.stack([low, low + level]))

    def _log_mean(self, logs: Array) -> Array:
        """log E[exp(logs)], or NaN if the rim of the grid carries too much of it."""
        terms = jnp.where(self.log_weights > -jnp.inf, self.log_weights + logs, -jnp.inf)
        total = logsumexp(terms)
        at_rim = jnp.sum(jnp.where(self.rim, jnp.exp(terms - total), 0))
        return jnp.where(at_rim > MOST_AT_EDGE, jnp.nan, total)

    def _mean(self, values: Array) -> Array:
        mean = jnp.exp(self.log_weights) @ values
        return jnp.where(jnp.isnan(self._log_mean(jnp.log(abs(values)))), jnp.nan, mean)

    def mean_and_variance(self) -> tuple[Array, Array]:
        mean = self._mean(self.values)
        return mean, self._mean((self.values - mean) ** 2)

    def log_mgf(self, c: Array) -> Array:
        return self._log_mean(c * self.values)

    def log_moment(self, c: Array) -> Array:
        return self._log_mean(c * jnp.log(self.values))

    def mean_log(self) -> Array:
        return self._mean(jnp.log(jnp.where(self.values == 0, epsilon() ** 4, self.values)))
