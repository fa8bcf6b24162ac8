"""``posterior``, for one test, and ``Bayes``: the estimator that a prior and a loss make."""

import dataclasses
import warnings
from collections.abc import Mapping
from typing import cast

from jax import Array

from jaxcens.bayes import priors
from jaxcens.bayes.approximations import EXPANSIONS, check_smooth
from jaxcens.bayes.integration.lattice import default_accuracy
from jaxcens.bayes.losses import LossChoice, loss_for
from jaxcens.bayes.posterior import Posterior
from jaxcens.bayes.prior_ranges import PriorRange
from jaxcens.core.checks import as_floats, check_choice, check_probability, is_traced, whole_number
from jaxcens.core.pytree import replaced
from jaxcens.core.types import Scalar, Tree
from jaxcens.data.lifetest import LifeTest, check_data
from jaxcens.data.requirements import warn_of_pooling
from jaxcens.fitting.model import Model
from jaxcens.lifetimes.base import Lifetime
from jaxcens.models.built import family_for
from jaxcens.models.columns import columns_read
from jaxcens.numerics.lattice import MOST_POINTS, block_size
from jaxcens.plans.kinds.binomial import BinomialRemovals

Family = type[Lifetime] | type[BinomialRemovals]


def model_for(family: Family, data: LifeTest, fixed: Mapping[str, Scalar] | None) -> Model:
    """Check a user's choice of what a posterior is over."""
    check_data(data)
    if family is BinomialRemovals:
        template: Tree = as_floats(BinomialRemovals(1, 1, 0.5))
        return Model(template, ("p",))
    family = family_for(cast(type[Lifetime], family), data)
    model = Model.of(family, fixed).for_data(data)
    warn_of_pooling(data, *columns_read(family))
    return model


def posterior(
    family: Family,
    data: LifeTest,
    prior: priors.Prior,
    *,
    fixed: Mapping[str, Scalar] | None = None,
    nodes: int | None = None,
    key: Array | None = None,
    approximation: str | None = None,
    tolerance: float | None = None,
) -> Posterior:
    """The posterior of a family's parameters, or of ``p`` if ``family`` is ``BinomialRemovals``.

    Args:
        family: a ``Lifetime`` class, or ``BinomialRemovals``.
        data: one test.
        prior: a dict from each free parameter to its prior (a log density written in JAX, or an
            object with ``logpdf`` or ``log_prob``), one such object if one parameter is free, or a
            function from a lifetime to a joint log density. ``priors.Gamma`` for the exponential
            rate and ``priors.Beta`` for p give exact results.
        fixed: values of parameters to hold.
        nodes: a limit on the lattice of points: this many to the power of the number of parameters.
            Where the lattice fails its checks, adaptive cubature takes over, except under ``jit``.
        key: a random key, needed for more than three free parameters.
        approximation: "lindley" or "tierney-kadane", for estimates from derivatives alone.
        tolerance: the relative error at which the lattice stops growing. By default it is 1e-7,
            1e-6 and 3e-5 for one, two and three parameters. A wider one is quicker in a batch.

    Returns:
        A ``Posterior``.

    Raises:
        ValueError: if the prior does not cover the free parameters or is not written in JAX; or if
            the posterior is improper, or its mass cannot be found.

    >>> import jaxcens as jc
    >>> belief = jc.posterior(jc.Exponential, jc.datasets.insulating_fluid(), jc.priors.Gamma(0, 0))
    >>> print(f"{belief.mean('rate'):.6f}")
    0.110056
    """
    if isinstance(prior, PriorRange):
        raise ValueError("a PriorRange has a posterior for each of its priors: use e_bayes")
    model = model_for(family, data, fixed)
    accuracy = default_accuracy(len(model.free), data.times.shape[-1])
    if nodes is not None:
        most = min(whole_number("nodes", nodes, 9) ** len(model.free), MOST_POINTS)
        accuracy = replaced(accuracy, most_blocks=most / block_size(len(model.free)))
    if tolerance is not None:
        check_probability("tolerance", tolerance)
        accuracy = replaced(accuracy, tolerance=tolerance)
    if approximation is not None:
        check_choice("approximation", approximation, EXPANSIONS)
        check_smooth(model, approximation)
    belief = Posterior.of(model, data, prior, key, approximation, as_floats(accuracy))
    if tolerance is not None and not is_traced(belief) and belief.error > 3 * tolerance:
        message = f"the error is {belief.error:.2g}: a tolerance of {tolerance:g} was not reached"
        warnings.warn(message, stacklevel=2)
    return belief


@dataclasses.dataclass(frozen=True)
class Bayes:
    """A Bayes estimator, for ``study``. Each quantity gets its own estimate, not a plug-in one.

    Args:
        prior: as for ``posterior``, or a ``PriorRange`` for E-Bayes estimates. It also serves the
            study's credible intervals.
        loss: "squared", "linex", "entropy", "precautionary", "weighted-squared", "k" or your own
            function, as for ``Posterior.estimate``.
        c: the parameter of the LINEX and entropy losses, by default 1.
        approximation: "lindley" or "tierney-kadane", in place of the exact posterior.
        weight: for a balanced loss, the weight on the maximum-likelihood estimate.
        tolerance: the relative error at which the integration stops. By default it is 5e-4, and
            5e-3 for more than three parameters.

    Raises:
        ValueError: for an unknown loss, a c of 0 or one that the loss does not use, or a weight
            outside [0, 1).

    >>> import jax, jaxcens as jc
    >>> method = Bayes(jc.priors.Gamma(0, 0), loss="entropy")  # here it is (m - 1) / time on test
    >>> life, plan = jc.Exponential(1.0), jc.TypeII(20, 11)
    >>> result = jc.study(jax.random.key(0), life, plan, 10_000, estimator=method)
    >>> print(f"{abs(result.bias['rate']):.1f}")
    0.0
    """

    prior: priors.Prior | PriorRange
    loss: LossChoice = "squared"
    c: float | None = None
    approximation: str | None = None
    weight: float = 0.0
    tolerance: float | None = None

    def __post_init__(self) -> None:
        loss_for(self.loss, self.c, self.weight)
        if self.c is not None and self.loss not in ("linex", "entropy"):
            raise ValueError(f"c is for the losses linex and entropy, not for {self.loss}")
        if self.approximation is not None:
            check_choice("approximation", self.approximation, EXPANSIONS)
            if callable(self.loss):
                raise ValueError("an approximation is for the named losses, and not your own")
        if self.tolerance is not None:
            check_probability("tolerance", self.tolerance)
