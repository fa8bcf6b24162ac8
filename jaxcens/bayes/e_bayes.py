"""E-Bayes estimates: Bayes estimates, averaged over a range of priors."""

from collections.abc import Mapping
from typing import cast

from jax import lax

from jaxcens.bayes.conjugate import conjugate
from jaxcens.bayes.estimation import Family, model_for
from jaxcens.bayes.integration.doubling import Accuracy
from jaxcens.bayes.integration.lattice import batch_accuracy
from jaxcens.bayes.integration.mode_search import find_modes
from jaxcens.bayes.integration.slopes import integrate_with_slopes
from jaxcens.bayes.log_posterior import LogPosterior
from jaxcens.bayes.posterior import Posterior
from jaxcens.bayes.prior_ranges import PriorRange, TracedRange
from jaxcens.bayes.priors import TracedPrior
from jaxcens.bayes.question import Answer, Question
from jaxcens.core.backend import lanes_of_batches
from jaxcens.core.compiling import jit
from jaxcens.core.loops import map_blocks
from jaxcens.core.types import Scalar, Tree
from jaxcens.data.lifetest import LifeTest
from jaxcens.fitting.model import Model
from jaxcens.numerics.lattice import block_size


@jit
def _averaged(
    model: Model, data: LifeTest, priors: TracedRange, question: Question, accuracy: Accuracy
) -> Answer:
    def one(prior: TracedPrior) -> Answer:
        if question.is_plain and (exact := conjugate(model, data, prior)):
            return exact.answer(question)
        density = LogPosterior.of(model, data, prior)
        return integrate_with_slopes(
            density, find_modes(lax.stop_gradient(density)), question, accuracy
        )

    lanes = lanes_of_batches(block_size(len(model.free)) * len(data.times))
    return priors.averaged(map_blocks(one, priors.priors, lanes))


class EBayes(Posterior):
    """The result of ``e_bayes``. Each figure is the average of a ``Posterior``'s over the priors.

    So ``risk`` is the E-posterior risk, and an interval has the average of each end. A figure is
    NaN, with a warning, if it fails under any of the priors, or if the range has too few nodes for
    it. There is no one posterior to draw from or to predict by.

    Attributes:
        method: "E-Bayes".
        free: the names of the parameters.

    >>> import jaxcens as jc
    >>> priors = jc.priors.PriorRange(jc.priors.Gamma, a=(0, 1), b=(0, 4))
    >>> result = jc.e_bayes(jc.Exponential, jc.datasets.insulating_fluid(), priors)
    >>> print(f"{result.estimate(loss='entropy'):.4f}")
    0.1004
    """

    def _answer(self, question: Question) -> Answer:
        priors = cast(TracedRange, self.prior)
        return _averaged(self.model, self.data, priors, question, self._accuracy)


def e_bayes(
    family: Family,
    data: LifeTest,
    priors: PriorRange,
    *,
    fixed: Mapping[str, Scalar] | None = None,
) -> EBayes:
    """E-Bayes estimates: the Bayes estimate under each of a range of priors, averaged over it.

    That is the integral of d(h) p(h) over the hyperparameters h, where d(h) is the Bayes estimate.
    The data do not change p, as they would in a hierarchical model.

    Args:
        family: a ``Lifetime`` class, or ``BinomialRemovals``.
        data: one test.
        priors: a ``priors.PriorRange``.
        fixed: values of parameters to hold.

    Returns:
        An ``EBayes``, with the estimates, risks and intervals of a ``Posterior``.

    Raises:
        ValueError: as ``posterior`` does, or if ``priors`` is one prior.

    >>> import jaxcens as jc
    >>> priors = jc.priors.PriorRange(jc.priors.Gamma, a=(0, 1), b=(0, 4))
    >>> print(f"{jc.e_bayes(jc.Exponential, jc.datasets.insulating_fluid(), priors).mean():.4f}")
    0.1138
    """
    if not isinstance(priors, PriorRange):
        raise ValueError("priors must be a priors.PriorRange: for one prior, use posterior")
    model = model_for(family, data, fixed)
    traced: Tree = priors.traced(model.template, model.free)
    accuracy = batch_accuracy(len(model.free), 2e-5 if len(model.free) < 3 else None)
    return EBayes(model, data, traced, "E-Bayes", None, accuracy)
