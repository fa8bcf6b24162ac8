"""Posterior distributions of one quantity: what is asked of them, and two closed forms."""

from types import ModuleType

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.special import betainc, digamma, gammaln, logit, logsumexp

from jaxcens.bayes import priors
from jaxcens.core.compiling import jit
from jaxcens.core.loops import repeat
from jaxcens.core.pytree import Pytree, unchecked
from jaxcens.core.types import AnyArray
from jaxcens.lifetimes.families.gamma import Gamma
from jaxcens.numerics.search.roots import find_root

_KUMMER_TERMS = 2000
MOST_AT_EDGE = 1e-5  # the share of an integral that may lie at a grid's rim, or be missed
MOST_SHIFT = 1e-3  # the most that it may change by when half the nodes are left out


def allowance(x: AnyArray, median: AnyArray, spread: AnyArray, xp: ModuleType = jnp) -> AnyArray:
    """The size against which the error in a quantile is measured.

    That is its own size, and more where it lies many powers of ten from the median. ``spread`` is
    for a quantity that changes sign, whose quantile can be 0.
    """
    decades = xp.nan_to_num(abs(xp.log(abs(x / median))), posinf=0) * (spread == 0)
    return abs(x) * xp.maximum(1, decades / 5) + spread / 4


class Marginal(Pytree):
    """What the losses and intervals need. A moment is inf if it diverges, and NaN if in doubt."""

    def ppf(self, p: Array) -> Array:
        raise NotImplementedError

    def mean(self) -> Array:
        raise NotImplementedError

    def variance(self) -> Array:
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

    def mean(self) -> Array:
        return self.a / self.b

    def variance(self) -> Array:
        return self.a / self.b**2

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

    def mean(self) -> Array:
        return self.a / (self.a + self.b)

    def variance(self) -> Array:
        total = self.a + self.b
        return self.a * self.b / (total**2 * (total + 1))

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
