"""The two conjugate posteriors: of an exponential rate, and of the probability of a removal."""

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.special import digamma, gammaln

from jaxcens.bayes import priors
from jaxcens.bayes.losses import Moments
from jaxcens.bayes.question import Answer, Question
from jaxcens.core.checks import is_surely
from jaxcens.core.compiling import jit
from jaxcens.core.loops import repeat
from jaxcens.core.pytree import Pytree, unchecked
from jaxcens.core.types import Tree
from jaxcens.data.lifetest import LifeTest, has_cutoffs, has_intervals
from jaxcens.data.preparing import on_axis
from jaxcens.fitting.model import Model
from jaxcens.fitting.removals import removal_counts
from jaxcens.lifetimes.families.exponential import Exponential
from jaxcens.lifetimes.families.gamma import Gamma
from jaxcens.numerics.beta import beta_log_mgf, beta_quantile


class Marginal(Pytree):
    """A posterior of one parameter, in closed form. A moment is inf if it diverges."""

    a: Array
    b: Array

    def logpdf(self, x: Array) -> Array:
        raise NotImplementedError

    def ppf(self, p: Array) -> Array:
        raise NotImplementedError

    def moments(self, c: Array, is_linex: bool) -> tuple[Array, Array, Array, Array]:
        """The fields of ``Moments``. The last is the log of the mean of exp(c x), or of x ** c."""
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
            figures = self.moments(-loss.c, loss.kind == "linex")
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

    def moments(self, c: Array, is_linex: bool) -> tuple[Array, Array, Array, Array]:
        a, b = self.a, self.b
        if is_linex:
            expected = jnp.where(c < b, -a * jnp.log1p(-c / b), jnp.inf)
        else:
            expected = jnp.where(a + c > 0, gammaln(a + c) - gammaln(a) - c * jnp.log(b), jnp.inf)
        return a / b, a / b**2, digamma(a) - jnp.log(b), expected


class BetaMarginal(Marginal):
    """Shapes a and b."""

    def logpdf(self, x: Array) -> Array:
        return unchecked(priors.Beta, a=self.a, b=self.b).logpdf(x)

    def ppf(self, p: Array) -> Array:
        return beta_quantile(self.a, self.b, p)

    def moments(self, c: Array, is_linex: bool) -> tuple[Array, Array, Array, Array]:
        a, b, total = self.a, self.b, self.a + self.b
        power = gammaln(a + c) - gammaln(a) + gammaln(total) - gammaln(total + c)
        expected = beta_log_mgf(a, b, c) if is_linex else jnp.where(a + c > 0, power, jnp.inf)
        return a / total, a * b / (total**2 * (total + 1)), digamma(a) - digamma(total), expected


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
        data = on_axis(data, model.axis)
        return _proper(GammaMarginal(only.a + data.failures, only.b + data.time_on_test))
    return None
