"""One posterior for each of a batch of tests, and every figure that a study wants of it."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcens.bayes.approximations import approximate
from jaxcens.bayes.conjugate import conjugate
from jaxcens.bayes.integration.lattice import batch_accuracy, integrate
from jaxcens.bayes.integration.mode_search import find_modes_of_each
from jaxcens.bayes.log_posterior import LogPosterior
from jaxcens.bayes.losses import AnyLoss, loss_for
from jaxcens.bayes.prior_ranges import TracedRange
from jaxcens.bayes.priors import TracedPrior
from jaxcens.bayes.question import Answer, Question
from jaxcens.core.backend import block_lanes, lanes_of_batches
from jaxcens.core.fields import static
from jaxcens.core.loops import map_blocks
from jaxcens.core.pytree import Pytree, replaced
from jaxcens.core.reporting.interval import tails_of
from jaxcens.core.types import Tree
from jaxcens.data.lifetest import LifeTest
from jaxcens.fitting.model import Model
from jaxcens.intervals.targets import Targets
from jaxcens.lifetimes.base import Lifetime
from jaxcens.numerics.lattice import block_size
from jaxcens.numerics.search.minimize import Minimizer, StatusCode

CREDIBLE = ("credible", "hpd")


class PosteriorSpec(Pytree):
    """A posterior to be worked out in each replication, with all the losses that share it.

    With a ``source``, the model and the data are in what that estimator gave, and so is the prior
    unless there is one here. ``shortest`` says of each kind of interval whether it is the HPD one.
    """

    prior: TracedPrior | TracedRange | None
    targets: Targets
    losses: tuple[AnyLoss, ...]
    shortest: tuple[bool, ...] = static()
    approximation: str | None = static()
    source: int | None = static()
    tolerance: float | None = static(default=None)

    @property
    def needs_fits(self) -> bool:
        """Whether it needs the maximum-likelihood estimate of the study's own model."""
        is_expanded = self.approximation == "lindley" and self.source is None
        return is_expanded or any(loss.weight is not None for loss in self.losses)

    def question(self, level: Array, likeliest: Lifetime | None) -> Question:
        """What is asked in a replication, whose fit balanced losses are drawn toward."""
        question = Question(
            self.targets.of,
            tuple(
                x if x.weight is None else replaced(x, target=likeliest and self.targets(likeliest))
                for x in self.losses
            ),
            (loss_for("squared"),) if self.losses else (),
            None if all(self.shortest) else tails_of(level),
            level if any(self.shortest) else None,
        )
        scale = self.targets.scale if question.needs_distributions else None
        return replaced(question, scale=scale)


class PosteriorSummary(NamedTuple):
    """What a posterior gives, with the quantities on the last axis. What it cannot give is NaN."""

    estimates: Array  # for each loss
    variance: Array
    ends: Array  # for each kind of interval, the lower and the upper
    is_caught: Array


def _answers(
    spec: PosteriorSpec,
    given: tuple[Model, LifeTest, Tree],
    truth: Lifetime,
    level: Array,
    likeliest: Array | None,
    wanted: Array,
) -> Answer:
    """By an approximation, in closed form or on the lattice, as the spec and the prior call for."""

    def prepared(
        model: Model, data: LifeTest, prior: TracedPrior, u: Array | None
    ) -> tuple[LogPosterior, Array, Question]:
        model = model.with_limits(model.limits_under(data))
        density = LogPosterior.of(model, data, prior)
        question = spec.question(level, None if u is None else model.life(u))
        if spec.approximation == "lindley" and u is not None:
            return density, u, question
        if type(model.template) is not type(truth):
            return density, density.starts()[0], question
        start = jnp.nan_to_num(model.coordinates(truth.params), posinf=10, neginf=-10)
        return density, start, question

    def asked(target: Tree) -> Question:
        """Only the targets differ between tests."""
        question = spec.question(level, None)
        losses = (replaced(x, target=y) for x, y in zip(question.estimates, target, strict=True))
        return replaced(question, estimates=tuple(losses))

    def expanded(item: Tree) -> Answer:
        density, u, target = item
        if spec.approximation == "lindley" and spec.source is not None:
            top = Minimizer().run(lambda u: -density.log_likelihood(u), u)
            u = jnp.where(top.code == StatusCode.CONVERGED, top.params, jnp.nan)
        return approximate(str(spec.approximation), density, u, asked(target), spec.targets.scale)

    def integrated(item: Tree) -> Answer:
        density, modes, target = item
        accuracy = batch_accuracy(size, spec.tolerance)
        return integrate(density, modes, asked(target), accuracy)

    densities, starts, questions = jax.vmap(prepared)(*given, likeliest)
    targets = [loss.target for loss in questions.estimates]
    rows, size = given[1].times.shape[-1], starts.shape[1]
    if spec.approximation:
        return map_blocks(expanded, (densities, starts, targets), block_lanes(32 * rows), wanted)
    exact, is_own = None, np.array([x.function is None for x in spec.targets.of])
    if not questions.own_losses and (marginals := jax.vmap(conjugate)(*given)) is not None:
        items = marginals, targets
        exact = map_blocks(lambda x: x[0].answer(asked(x[1])), items, block_lanes(128), wanted)
        if is_own.all():
            return exact
    searched = densities, find_modes_of_each(densities, starts, wanted), targets
    found = map_blocks(integrated, searched, lanes_of_batches(block_size(size) * rows), wanted)
    if exact is None:
        return found
    figures = (jnp.where(is_own[None, None], *x) for x in zip(exact[:-1], found[:-1], strict=True))
    return Answer(*figures, exact.error)  # type: ignore[call-arg]


def summarise_posteriors(
    spec: PosteriorSpec,
    given: tuple[Model, LifeTest, TracedPrior | None],
    truth: Lifetime,
    level: Array,
    likeliest: Array | None,
    wanted: Array,
) -> PosteriorSummary:
    """Summarise the posteriors of the first ``wanted`` of a batch of models, data and priors.

    The priors are those of the spec's source, if it has none itself. ``likeliest`` has the
    coordinates of the maximum-likelihood estimates, if the spec needs them.
    """
    count, priors = len(given[1].times), spec.prior
    if isinstance(priors, TracedRange):
        each = priors.weights.shape[1]
        model, data, likeliest = jax.tree.map(
            lambda x: jnp.repeat(x, each, 0), (*given[:2], likeliest)
        )
        prior = jax.tree.map(lambda x: x[np.arange(count * each) % each], priors.priors)
        found = _answers(spec, (model, data, prior), truth, level, likeliest, wanted * each)
        by_test = jax.tree.map(lambda x: x.reshape(count, each, *x.shape[1:]), found)
        answers = jax.vmap(priors.averaged)(by_test)
    else:
        prior = given[2] or jax.vmap(lambda: priors, axis_size=count)()
        answers = _answers(spec, (*given[:2], prior), truth, level, likeliest, wanted)
    ends = [answers.shortest if x else answers.quantiles for x in spec.shortest]
    return PosteriorSummary(
        answers.estimates,
        answers.risks.sum(1),
        jnp.stack(ends, 1) if ends else jnp.zeros((count, 0)),
        jnp.isfinite(answers.error),
    )
