"""One chunk of a study as compiled programs: to simulate, to form posteriors, and the rest."""

import functools
import itertools
from collections.abc import Iterator
from typing import TypeAlias, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcens.core.backend import MOST_HELD, block_lanes, lanes_of_batches
from jaxcens.core.fields import static
from jaxcens.core.loops import map_blocks
from jaxcens.core.parallel import Stage, parallel_map
from jaxcens.core.pytree import Pytree
from jaxcens.core.reporting.interval import central_level
from jaxcens.core.types import AnyArray, Tree
from jaxcens.data.lifetest import LifeTest
from jaxcens.fitting.batch import fit_each
from jaxcens.fitting.model import Model
from jaxcens.fitting.replay import simulate_each
from jaxcens.lifetimes.base import Lifetime
from jaxcens.plans.base import Plan
from jaxcens.plans.padding import PaddedPlan
from jaxcens.plans.streams import can_batch, check_replications, keys_for
from jaxcens.studies.estimators import Estimator
from jaxcens.studies.measuring import estimates_of, measure
from jaxcens.studies.posteriors import PosteriorSpec, PosteriorSummary, summarise_posteriors
from jaxcens.studies.setup import StudySetup
from jaxcens.studies.tally import Columns, Groups, Tally
from jaxcens.studies.user_statistics import as_shown

Tallied: TypeAlias = tuple[Tally, AnyArray | None]


def chunk_tasks(done: int, replications: int, chunk: int) -> Iterator[tuple[int, int]]:
    """The first and the stopping index of each chunk still to run.

    The last two are of one size, so that a short study does not leave most of its work to one core.
    """
    check_replications(replications)
    end = int(replications)
    firsts = range(done, end, chunk)
    last = [(firsts[-2] + end) // 2] if len(firsts) > 1 else firsts
    return itertools.pairwise(itertools.chain(firsts[:-1], last, [end]))


def effort_for(plan: Plan) -> str:
    """How to compile a study of this plan. Very long tests do not run side by side."""
    return "batched" if plan.m <= 2**14 else "run_fast"


class Sampling(Pytree):
    """What the tests of a study depend on. Studies that differ in nothing else share a sampler."""

    key: Array
    life: Lifetime
    padded: PaddedPlan
    chunk: int = static()
    is_ordered: bool = static(default=False)

    @classmethod
    def of(cls, setup: StudySetup) -> "Sampling":
        """Rows are put in order for a user's function, and for any objective but the likelihood."""
        needs_order = any(x.model and not x.model.objective.is_likelihood for x in setup.estimators)
        return cls(
            setup.key, setup.life, setup.padded, setup.chunk, bool(setup.plan) or needs_order
        )


def _replications(key: Array, chunk: int, task: AnyArray) -> tuple[Array, Array]:
    """The keys of a chunk's replications, and how many of them the task wants."""
    indices = (task[0] + jnp.arange(chunk)).astype(jnp.uint32)
    return keys_for(key, indices), jnp.asarray(task[1] - task[0], jnp.int32)


def simulate_chunk(sampling: Sampling, task: AnyArray) -> LifeTest:
    """A chunk of tests, which begins with those of replications ``task[0]`` up to ``task[1]``."""
    keys, wanted = _replications(sampling.key, sampling.chunk, task)
    return simulate_each(keys, sampling.life, sampling.padded, wanted, sampling.is_ordered)


def _summary(
    setup: StudySetup, spec: PosteriorSpec, sources: Tree, likeliest: Array | None, wanted: Array
) -> PosteriorSummary:
    """``sources`` are the tests, or what the estimator that is the spec's source made of them."""

    def given(own: Tree) -> tuple[Model, LifeTest, Tree]:
        model, data = (setup.model, own) if spec.source is None else (own.model, own.data)
        return model, data, own.prior if spec.prior is None else None

    level = jnp.asarray(central_level(setup.level, setup.side))
    return summarise_posteriors(
        spec, jax.vmap(given)(sources), setup.life, level, likeliest, wanted
    )


def integrate_chunk(setup: StudySetup, task: AnyArray, tests: LifeTest) -> list[PosteriorSummary]:
    """The summaries of a study whose posteriors need only the tests."""
    wanted = jnp.asarray(task[1] - task[0], jnp.int32)
    return [_summary(setup, spec, tests, None, wanted) for spec in setup.posteriors]


def _estimate(
    setup: StudySetup, tests: LifeTest, known: list[PosteriorSummary] | None, wanted: Array
) -> tuple[list[Tree], list[PosteriorSummary]]:
    """Each estimator's result on the tests, and each posterior's summary. No fit is made twice."""
    models = filter(None, (setup.model, *(one.model for one in setup.estimators)))
    named = {x.objective.name: x for x in models if not x.objective.users_functions}
    fits = functools.cache(lambda method: fit_each(named[method], tests, setup.life, wanted))

    def result_of(one: Estimator) -> Tree:
        if one.program:
            lanes = block_lanes(tests.times.shape[1], one.program.largest)
            return map_blocks(one.program, tests, lanes, wanted)
        if one.model and one.users_functions:
            return fit_each(one.model, tests, setup.life, wanted)
        if one.place is None:
            return fits(cast(Model, one.model).objective.name)
        spec = setup.posteriors[one.place[0]]
        is_balanced = spec.losses[one.place[1]].weight is not None
        return fits("likelihood") if is_balanced or spec.approximation == "lindley" else None

    def summary(spec: PosteriorSpec) -> PosteriorSummary:
        likeliest = fits("likelihood").coordinates if spec.needs_fits else None
        sources = tests if spec.source is None else results[spec.source]
        return _summary(setup, spec, sources, likeliest, wanted)

    results = list(map(result_of, setup.estimators))
    return results, known or list(map(summary, setup.posteriors))


def _measure(
    setup: StudySetup,
    key: Array,
    data: LifeTest,
    results: list[Tree],
    summaries: list[PosteriorSummary],
) -> Groups:
    """Everything that one replication contributes."""
    groups, shown = Groups(), []
    for one, result in zip(setup.estimators, results, strict=True):
        groups |= measure(setup, one, key, result, summaries)
        if not (one.model or one.program):
            values = estimates_of(setup, one, result, summaries)[0]
            result = dict(zip(setup.names, values, strict=True))
        shown.append(result)
    for name, statistic in setup.statistics.items():
        groups[("statistic", name),] = statistic(data, as_shown(setup.estimators, shown))[None]
    return groups


def run_chunk(
    setup: StudySetup,
    task: AnyArray,
    tests: LifeTest,
    summaries: list[PosteriorSummary] | None = None,
) -> Columns:
    """Measure the tests of ``simulate_chunk``. Those past the task's end cost little."""
    (keys, wanted), rows = _replications(setup.key, setup.chunk, task), tests.times.shape[1]
    lanes = block_lanes(4 * rows, setup.largest)
    if setup.has_bootstrap:
        lanes = lanes_of_batches(setup.resamples * rows) if can_batch(keys) else 1
    elif setup.is_quick:
        lanes = max(MOST_HELD // setup.largest, 1)
    items = keys, tests, *_estimate(setup, tests, summaries, wanted)
    return Columns.of(map_blocks(lambda item: _measure(setup, *item), items, lanes, wanted))


def _stages(setup: StudySetup) -> list[Stage]:
    """Beside numerical posteriors, plain fits take no time to run, so they compile in haste."""
    effort = effort_for(setup.padded.plan)
    if effort == "batched" and (setup.posteriors or setup.model.has_many_starts):
        effort = "batched_compile_fast"
    stages, analysis = [Stage(simulate_chunk, Sampling.of(setup), effort)], setup.for_analysis()
    if setup.posteriors and all(x.source is None and not x.needs_fits for x in setup.posteriors):
        stages.append(Stage(integrate_chunk, analysis, effort))
        is_light = setup.is_quick and setup.plan is None and not setup.model.has_many_starts
        is_heavy = len(setup.model.free) > 1 and not all(x.approximation for x in setup.posteriors)
        effort = "hasty" if is_light and is_heavy else effort
    return [*stages, Stage(run_chunk, analysis, effort)]


def run_chunks(
    setup: StudySetup, done: int, replications: int, keep: bool = False
) -> Iterator[Tallied]:
    """For each chunk still to run: its tally, and if they are kept, its estimates' errors."""

    def digest(task: np.ndarray, columns: Columns) -> Tallied:
        tally = Tally.of(columns, task[1] - task[0])
        if not keep:
            return tally, None
        kept = (one.column("error", name) for one in setup.estimators for name in setup.names)
        return tally, columns.table[np.array([columns.names.index(name) for name in kept])]

    return parallel_map(_stages(setup), chunk_tasks(done, replications, setup.chunk), digest)
