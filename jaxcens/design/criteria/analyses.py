"""The analysis of each simulated test, by a fit or by a posterior, as a statistic to average."""

import functools

import jax
import jax.numpy as jnp
from jax import Array

from jaxcens.bayes.conjugate import conjugate
from jaxcens.bayes.integration.lattice import batch_accuracy
from jaxcens.bayes.integration.mode_search import Modes, find_modes_of_each
from jaxcens.bayes.integration.slopes import integrate_with_slopes
from jaxcens.bayes.log_posterior import LogPosterior
from jaxcens.bayes.losses import loss_for
from jaxcens.bayes.priors import TracedPrior
from jaxcens.bayes.question import Question
from jaxcens.core.backend import lanes_of_batches
from jaxcens.core.pytree import replaced
from jaxcens.core.types import Tree
from jaxcens.data.lifetest import LifeTest
from jaxcens.fitting.batch import fit_each
from jaxcens.fitting.estimation import following
from jaxcens.fitting.model import Model
from jaxcens.fitting.result import Fit
from jaxcens.lifetimes.base import Lifetime
from jaxcens.lifetimes.quantity import Quantity
from jaxcens.numerics.lattice import block_size
from jaxcens.simulated.statistics import Statistic


def _first(batch: Tree) -> Tree:
    return jax.tree.map(lambda x: x[0], batch)


class Fitted(Statistic):
    """A statistic of the maximum-likelihood fit. The searches begin at the lifetime ``start``."""

    model: Model
    start: Lifetime

    def searches(self, tests: LifeTest, lives: Lifetime, wanted: Array) -> Fit:
        tests = jax.vmap(self.model.seen)(tests)
        return fit_each(self.model.for_data(_first(tests)), tests, self.start, wanted)


class SquaredError(Fitted):
    """That of a quantity's estimate, summed over its entries. It is NaN if the fit fails."""

    of: Quantity

    size = 1

    def __call__(self, data: LifeTest, life: Lifetime, found: Fit) -> Array:
        model, data = replaced(found.model, template=self.model.template), self.model.seen(data)
        model = model.with_limits(model.limits_under(data))
        estimate = model.life(following(model, model.rows(data), found.coordinates))
        return jnp.sum((self.of(estimate) - self.of(life)) ** 2)[None]


class PosteriorVariance(Statistic):
    """That of one quantity. It is NaN if the posterior cannot be integrated."""

    model: Model
    prior: TracedPrior
    of: Quantity

    size = 1

    @property
    def _question(self) -> Question:
        return Question((self.of,), risks=(loss_for("squared"),))

    def _density(self, model: Model, data: LifeTest) -> LogPosterior:
        model = replaced(model, template=self.model.template)
        return LogPosterior.of(model.with_limits(model.limits_under(data)), data, self.prior)

    def searches(self, tests: LifeTest, lives: Lifetime, wanted: Array) -> Tree:
        """Each test's model and modes, which are sought from the lifetime that gave it."""
        if self._question.is_plain and conjugate(self.model, _first(tests), self.prior):
            return None
        shared = self.model.for_data(_first(tests))
        densities = jax.vmap(functools.partial(self._density, shared))(tests)
        starts = jax.vmap(lambda x, life: x.model.coordinates(life.params))(densities, lives)
        starts = jnp.nan_to_num(starts, posinf=10, neginf=-10)
        return densities.model, find_modes_of_each(densities, starts, wanted)

    def __call__(self, data: LifeTest, life: Lifetime, found: tuple[Model, Modes] | None) -> Array:
        if found is None:
            exact: Tree = conjugate(self.model, data, self.prior)
            return exact.answer(self._question).risks[0]
        density, accuracy = self._density(found[0], data), batch_accuracy(len(self.model.free))
        return integrate_with_slopes(density, found[1], self._question, accuracy).risks[0]

    def lanes(self, rows: int) -> int:
        size = len(self.model.free)
        return 16 if size == 1 else lanes_of_batches(block_size(size) * rows)
