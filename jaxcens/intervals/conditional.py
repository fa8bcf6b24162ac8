"""The exponential rate estimator under an adaptive plan, given the failures before the threshold.

The estimator is m / s for total time on test s. Given J = j, the density of s is exp(-rate * s)
times a spline V(s) of degree m - 1, with knots at threshold * (units on test) for the first j + 1
stages. The closed form of Ng, Kundu and Chan (2009) expands V as an alternating sum, which
cancels. The recurrence of de Boor, with the missing knots at infinity, has only positive terms.
"""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.special import logsumexp
from jax.typing import ArrayLike

from jaxcens.core.checks import as_floats, is_traced, whole_number
from jaxcens.core.compiling import broadcasting, jit
from jaxcens.core.loops import scan
from jaxcens.core.pytree import Pytree
from jaxcens.core.types import Count
from jaxcens.data.lifetest import LifeTest
from jaxcens.lifetimes.families.exponential import Exponential
from jaxcens.numerics.elementary import log
from jaxcens.numerics.logspace import epsilon
from jaxcens.numerics.quadrature import gauss_legendre
from jaxcens.numerics.search.roots import find_root
from jaxcens.plans.base import defines, has_own_rules
from jaxcens.plans.kinds.adaptive import Adaptive

_CUTS = (0.125, 0.25, 0.5, 0.75, 1, 1.5, 2, 3, 4, 8, *(4.0**k for k in range(2, 10)))
MOST_FAILURES = 200


def _knots(plan: Adaptive, j: Count, scale: Array) -> tuple[Array, Array]:
    """The least total time on test, and the knots above it in units of ``scale``, padded by inf."""
    on_test = plan.n - jnp.append(0, jnp.cumsum(plan.removals + 1))
    stage = j - jnp.arange(plan.m + 1)
    least = jnp.where(on_test[j] > 0, on_test[j] * plan.threshold, 0)
    step = jnp.minimum(plan.threshold / scale, 2 * _CUTS[-1])
    return least, jnp.where(stage >= 0, (on_test[stage] - on_test[j]) * step, jnp.inf)


def _log_spline(knots: Array, s: Array) -> Array:
    """log V(s), up to a constant."""
    m, first = len(knots) - 1, knots[:-1, None]
    padded = jnp.append(knots, jnp.full(m, jnp.inf))
    rise = jnp.where(first < jnp.inf, s - first, 0)

    def raise_degree(carry: tuple[Array, Array], order: Array) -> tuple[tuple[Array, Array], None]:
        values, log_scale = carry
        last = lax.dynamic_slice(padded, (order,), (m,))[:, None]
        fall, width = (jnp.where(last < jnp.inf, last - x, 1) for x in (s, first))
        following = jnp.concatenate([values[1:], jnp.zeros_like(values[:1])])
        values = (rise * values + fall * following) / width
        scale = jnp.where(values.max(0) > 0, values.max(0), 1)
        return (values / scale, log_scale + log(scale)), None

    last = knots[1:, None]
    boxes = ((s >= first) & (s < last)) / jnp.where(last < jnp.inf, last - first, 1)
    values, log_scale = scan(raise_degree, (boxes, 0 * s), jnp.arange(2, m + 1))[0]
    return log(values[0]) + log_scale


def _rule(knots: Array, *cuts: Array) -> tuple[Array, Array]:
    """Nodes and log weights for integrals against V, for a density that has a scale near 1."""
    edges = jnp.sort(jnp.concatenate([knots, jnp.array(_CUTS), *cuts])).clip(0, _CUTS[-1])
    nodes, weights = gauss_legendre(14 + len(knots) // 4)
    widths = jnp.diff(edges)[:, None]
    s = (edges[:-1, None] + widths * nodes).ravel()
    return s, log(widths * weights).ravel() + _log_spline(knots, s)


@jit
def conditional_rate_ends(data: LifeTest, plan: Adaptive, tails: Array) -> Array:
    """The rates at which a total time on test up to the one seen has the chances ``tails``.

    After m early failures that chance can stay too high as the rate goes to 0. The answer is 0.
    """
    total = data.time_on_test
    j = jnp.sum(jnp.where(data.times <= plan.threshold, data.failed, 0))
    scale = total - _knots(plan, j, total)[0]
    s, log_weights = _rule(_knots(plan, j, scale)[1])

    def log_odds(log_rate: Array) -> Array:
        terms = log_weights - jnp.exp(log_rate)[:, None] * s
        below, above = (logsumexp(jnp.where(side, terms, -jnp.inf), -1) for side in (s < 1, s >= 1))
        return below - above - jnp.log(tails / (1 - tails))

    exists = log_odds(jnp.full(2, -jnp.inf)) < 0
    start = jnp.full(2, np.log(plan.m))
    log_rate = find_root(lambda x: jnp.where(exists, log_odds(x), x - start), start)
    return jnp.where(exists, jnp.exp(log_rate) / scale, 0)


def checked_adaptive(plan: object) -> Adaptive:
    """Require an adaptive plan small enough for the recurrence."""
    if not isinstance(plan, Adaptive):
        raise ValueError(f"plan must be Adaptive for exact-conditional inference, got {plan!r}")
    if defines(plan, "deadline") or has_own_rules(plan):
        raise ValueError(
            "exact-conditional inference is for an Adaptive plan with no stop, and no other rules"
        )
    if plan.m > MOST_FAILURES:
        raise ValueError(f"exact-conditional inference is limited to m <= {MOST_FAILURES}")
    return plan


class ConditionalEstimator(Pytree):
    """The exact distribution of an exponential rate's estimate under an adaptive plan.

    The estimate is m over the total time on test. Its distribution is conditional on the number of
    failures before the plan's threshold, as in Ng, Kundu and Chan (2009).

    Args:
        life: the true ``Exponential`` lifetime.
        plan: an ``Adaptive`` plan with no stop, and with m at most 200.
        failures: the failures before the threshold, from 0 to m.

    Raises:
        ValueError: for any other lifetime or plan.

    >>> import jaxcens as jc
    >>> estimator = ConditionalEstimator(jc.Exponential(1.0), jc.Adaptive("2*5", 0.25), 2)
    >>> print(f"{estimator.mean():.4f}")
    0.9165
    """

    life: Exponential
    plan: Adaptive
    failures: Count

    def __post_init__(self) -> None:
        if not isinstance(self.life, Exponential):
            raise ValueError(f"life must be Exponential, got {self.life!r}")
        checked_adaptive(self.plan)
        j = self.failures
        if not is_traced(j) and whole_number("failures", j, 0) > self.plan.m:
            raise ValueError(f"failures must be at most m = {self.plan.m}, got {j}")
        self._set(
            life=as_floats(self.life), plan=as_floats(self.plan), failures=jnp.asarray(j, int)
        )

    def _setting(self) -> tuple[Array, Array, Array]:
        scale = self.plan.m / jnp.asarray(self.life.rate)
        return scale, *_knots(self.plan, self.failures, scale)

    @jit
    def _atoms(self, *cuts: Array) -> tuple[Array, Array, Array]:
        """Values of the estimator at the nodes, their probabilities, and the log normaliser."""
        scale, least, knots = self._setting()
        s, log_weights = _rule(knots, *cuts)
        terms = log_weights - self.plan.m * s
        estimates = self.plan.m / (least + scale * s.clip(min=epsilon() ** 2))
        return estimates, jax.nn.softmax(terms), logsumexp(terms)

    def _position(self, rate: Array) -> Array:
        scale, least, _ = self._setting()
        return jnp.where(rate > 0, (self.plan.m / rate - least) / scale, _CUTS[-1])

    def mean(self) -> Array:
        """The conditional mean of the estimated rate."""
        values, chances, _ = self._atoms()
        return jnp.where(self._has_moment(1), jnp.sum(chances * values), jnp.inf)

    def variance(self) -> Array:
        """The conditional variance of the estimated rate."""
        values, chances, _ = self._atoms()
        squares = (values - jnp.sum(chances * values)) ** 2
        return jnp.where(self._has_moment(2), jnp.sum(chances * squares), jnp.inf)

    def _has_moment(self, order: int) -> Array:
        return (self._setting()[1] > 0) | (self.plan.m > order)

    @broadcasting
    def pdf(self, rate: ArrayLike) -> Array:
        """The conditional density of the estimated rate."""
        rate = jnp.asarray(rate, float)
        (scale, _, knots), s = self._setting(), self._position(rate).ravel()
        log_density = _log_spline(knots, s) - self.plan.m * s - self._atoms()[2]
        density = jnp.exp(log_density).reshape(rate.shape) * self.plan.m / (scale * rate**2)
        return jnp.where((rate > 0) & (self._position(rate) > 0), density, 0)

    @broadcasting
    def cdf(self, rate: ArrayLike) -> Array:
        """The conditional distribution function of the estimated rate."""

        @functools.partial(jnp.vectorize, signature="()->()")
        def at(rate: Array) -> Array:
            values, chances, _ = self._atoms(self._position(rate)[None])
            return chances @ (values <= rate)

        return at(jnp.asarray(rate, float))
