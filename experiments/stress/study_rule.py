"""The posteriors that a study would form, for tests that are given and not simulated."""

from collections.abc import Sequence
from typing import Any

import jax
import numpy as np

import jaxcens as jc
from jaxcens.bayes.losses import loss_for
from jaxcens.bayes.priors import traced_prior
from jaxcens.core.checks import as_floats
from jaxcens.core.compiling import jit
from jaxcens.data.preparing import padded_data
from jaxcens.fitting.model import Model
from jaxcens.intervals.targets import find_targets
from jaxcens.studies.posteriors import PosteriorSpec, PosteriorSummary, summarise_posteriors


@jit(effort="batched_compile_fast")
def _summaries(
    spec: PosteriorSpec, model: Model, tests: jc.LifeTest, truth: Any, level: Any
) -> Any:
    given = jax.vmap(lambda data: (model, data, None))(tests)
    return summarise_posteriors(spec, given, truth, level, None, jax.numpy.int32(len(tests.times)))


def as_a_study_would(
    truth: Any,
    prior: Any,
    tests: jc.LifeTest,
    of: Sequence[Any],
    losses: Sequence[tuple[str, float]],
    level: float,
) -> PosteriorSummary:
    """Estimates, and credible and HPD intervals, for a batch of tests.

    ``truth`` is where the search for each mode starts. If it is only a family, the data choose.
    """
    is_family, first = isinstance(truth, type), jax.tree.map(lambda x: x[0], tests)
    model = Model.of(truth if is_family else type(truth), None).for_data(first)
    if len(tests.times) == 1:
        tests = jax.tree.map(lambda x: x[None], padded_data(model.seen(first)))
    known = traced_prior(prior, model.template, model.free)
    targets, chosen = find_targets(of, model.template, model), tuple(loss_for(*x) for x in losses)
    spec = PosteriorSpec(known, targets, chosen, (False, True), None, None)
    found = _summaries(spec, model, tests, None if is_family else as_floats(truth), level)
    return jax.tree.map(np.asarray, found)
