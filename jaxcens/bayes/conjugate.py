"""The two conjugate posteriors: of an exponential rate, and of the probability of a removal."""

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.special import betainc, digamma, gammaln, logit, logsumexp

from jaxcens.bayes import priors
from jaxcens.bayes.losses import Moments
from jaxcens.bayes.question import Answer, Question
from jaxcens.core.checks import is_surely
from jaxcens.core.compiling import jit
from jaxcens.core.loops import repeat
from jaxcens.core.pytree import Pytree, unchecked
from jaxcens.core.types import Tree
from jaxcens.data.lifetest import LifeTest, has_cutoffs, has_intervals
from jaxcens.fitting.model import Model
from jaxcens.fitting.removals import removal_counts
from jaxcens.lifetimes.families.exponential import Exponential
from jaxcens.lifetimes.families.gamma import Gamma
from jaxcens.numerics.search.roots import find_root

_KUMMER_TERMS = 2000


class Marginal(Pytree):
    """A posterior of one parameter, in closed form. A moment is inf if it diverges."""

    a: Array
    b: Array

    def logpdf(self, x: Array) -> Array:
        raise NotImplementedError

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

    def shortest(self, level: Array) -> Array:
        """The shortest interval with this probability: the HPD interval, if there is one mode."""

        def bisect(span: Array) -> Array:
            middle = span.mean()
            lower, upper = self.logpdf(self.ppf(jnp.stack([middle, middle + level])))
            return span.at[(lower > upper).astype(int)].set(middle)

        span = repeat(45, bisect, jnp.array([0, 1 - level]))
        # A density with a pole has its shortest interval at that end.
        lows = jnp.array([span.mean(), 0, 1 - level])
        ends = self.ppf(jnp.stack([lows, (lows + level).at[2].set(1)]))
        widths = (ends[1] - ends[0]) * jnp.array([1 + 1e-9, 1, 1])
        return ends[:, jnp.nanargmin(widths)]

    @jit
    def answer(self, question: Question) -> Answer:
        """The figures of the parameter itself, under losses that have names."""

        def moments(loss: Tree) -> Moments:
            expected = (self.log_mgf if loss.kind == "linex" else self.log_moment)(-loss.c)
            figures = self.mean(), self.variance(), self.mean_log(), expected
            return Moments(*(jnp.full(len(question.of), x) for x in figures))

        chances, level, none = question.chances, question.level, jnp.zeros(0)
        return Answer(
            *question.decisions(list(map(moments, question.losses))),
            (none if chances is None else self.ppf(chances))[:, None],
            (none if level is None else self.shortest(level))[:, None],
            jnp.where(jnp.isnan(self.a), jnp.inf, 0.0),
        )


class GammaMarginal(Marginal):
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


class BetaMarginal(Marginal):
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


def _proper(marginal: Marginal) -> Marginal:
    proper = (marginal.a > 0) & (marginal.b > 0)
    if is_surely(jnp.logical_not(proper)):
        raise ValueError("the posterior is improper: these data need a proper prior")
    return jax.tree.map(lambda x: jnp.where(proper, x, jnp.nan).astype(float), marginal)


def conjugate(model: Model, data: LifeTest, prior: priors.TracedPrior) -> Marginal | None:
    """The posterior of the only parameter, if it has a closed form."""
    only = prior[model.free[0]] if isinstance(prior, dict) else None
    if not model.is_of_lifetime and isinstance(only, priors.Beta):
        gone, kept = removal_counts(data)
        return _proper(BetaMarginal(only.a + gone, only.b + kept))
    if (
        type(model.template) is Exponential
        and isinstance(only, priors.Gamma)
        and not (has_intervals(data) or has_cutoffs(data))
    ):
        return _proper(GammaMarginal(only.a + data.failures, only.b + data.time_on_test))
    return None
