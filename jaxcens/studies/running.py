"""Running a study, or a grid of them."""

import functools
import itertools
import os
import time
import warnings
from collections.abc import Iterable, Mapping
from pathlib import Path

import jax
import numpy as np
from jax import Array

from jaxcens.bayes import priors
from jaxcens.core import backend
from jaxcens.core.checks import (
    as_array,
    as_floats,
    as_names,
    check_choice,
    is_traced,
    whole_number,
)
from jaxcens.core.compiling import jit
from jaxcens.core.padded_lengths import padded_length
from jaxcens.core.pytree import replaced
from jaxcens.core.reporting.interval import central_level
from jaxcens.core.reporting.progress import progress_bar
from jaxcens.core.types import Fixed, Tree
from jaxcens.data.lifetest import LifeTest
from jaxcens.data.rows import Rows
from jaxcens.fitting.model import Model, parameter_values
from jaxcens.fitting.objectives.catalog import objective_for
from jaxcens.fitting.objectives.own import ObjectiveFunction, Penalty
from jaxcens.intervals.methods import INTERVAL_METHODS
from jaxcens.intervals.targets import Targets, find_targets
from jaxcens.lifetimes.base import Lifetime, check_lifetime, free_names
from jaxcens.lifetimes.estimands import Of
from jaxcens.models.recipe import recipe_of
from jaxcens.models.tree import ordered
from jaxcens.plans.base import Plan, check_plan
from jaxcens.plans.example_data import example_data, gives_intervals, typical_times
from jaxcens.plans.padding import LEAST_ROWS, PaddedPlan, for_sampling
from jaxcens.plans.sampler import simulate
from jaxcens.studies.checkpoint import Checkpoint, Progress, checkpoint_of
from jaxcens.studies.estimators import EstimatorChoice, EstimatorSet
from jaxcens.studies.grids import StudyGrid
from jaxcens.studies.kernel import chunk_tasks, run_chunks
from jaxcens.studies.result import Study, cautions_of
from jaxcens.studies.setup import QUICK, StudySetup
from jaxcens.studies.tables import with_tables
from jaxcens.studies.user_statistics import Statistic, trace_statistics

_COUNTING_ROWS = ("exact-conditional", "distribution-free")
_ROWS_PER_COMPILATION = 2e7  # about as many padding rows as take the time that compiling does


def study(
    key: Array,
    life: Lifetime,
    plan: Plan,
    replications: int,
    *,
    fixed: Fixed = None,
    intervals: Iterable[str] = ("wald",),
    level: float = 0.95,
    side: str = "both",
    of: Mapping[str, Of] | None = None,
    estimator: EstimatorChoice = "likelihood",
    estimators: Mapping[str, EstimatorChoice] | None = None,
    penalty: Penalty | None = None,
    statistics: Mapping[str, Statistic] | None = None,
    resamples: int = 999,
    prior: priors.Prior | None = None,
    keep: bool = False,
    chunk_size: int | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
    checkpoint_seconds: float = 10.0,
    progress: bool | None = None,
    pad_to: int = LEAST_ROWS,
) -> Tree:
    """Simulate a plan many times, fit each test, and measure the estimates and their intervals.

    Replication i analyses ``sample(jax.random.fold_in(key, i), life, plan)``, however the work is
    divided. Its fit starts from the true values, and from others if that fails. If over 1% of the
    fits or of a method's intervals fail, there is a warning.

    Args:
        key: a random key.
        life: the true lifetime, whose family is fitted.
        plan: the plan to simulate.
        replications: how many tests.
        fixed: values to hold in each fit, or the names of parameters to hold at the truth.
        intervals: any methods of ``interval``.
        level: their confidence level.
        side: "lower" or "upper" to measure one-sided bounds.
        of: more quantities to estimate, by name: functions from a lifetime to a number.
        estimator: any ``method`` of ``fit``, such as an objective of a lifetime and a test; a
            ``Bayes``; or a JAX function from a test alone to a ``Fit``, a ``Posterior``, a
            lifetime, or a dict of parameters and of any quantities in ``of``.
        estimators: several of those by name, which all see the same tests. Each has the intervals
            that it can give.
        penalty: as for ``fit``. It applies to each estimator that is a ``method`` of that.
        statistics: JAX functions of a test and its estimate, by name, to average. With
            ``estimators``, the estimate is a dict of theirs.
        resamples: how many runs an interval simulates in each replication. What is pivotal for
            "calibrated" and "pivotal" is simulated once for the whole study.
        prior: gives fits the methods "credible" and "hpd".
        keep: whether to return every estimate. Memory is constant without it.
        chunk_size: replications per call to the device.
        checkpoint: a file to save progress in, and to resume from if it exists.
        checkpoint_seconds: the time between saves.
        progress: whether to show a bar. By default one shows on a terminal.
        pad_to: the fewest rows that tests are padded to. Studies that are padded alike share one
            compiled program. It changes no sample.

    Returns:
        A ``Study``; or with ``estimators``, a ``StudyGrid`` that has one for each.

    Raises:
        ValueError: under ``jit``; for an interval method that no estimator can give; or for a
            checkpoint of another study.

    >>> import jaxcens as jc
    >>> result = jc.study(jax.random.key(0), jc.Exponential(1.0), jc.TypeII(20, 11), 100_000)
    >>> print(f"{result.bias['rate']:.2f}")
    0.10
    """
    check_lifetime(life)
    check_plan(plan)
    if is_traced(key, life, plan):
        raise ValueError("study compiles and batches itself: call it outside jit, vmap and grad")
    central_level(level, side)
    methods = tuple(dict.fromkeys(as_names(intervals)))
    for method in methods:
        check_choice("method in intervals:", method, INTERVAL_METHODS)
    named = _named(estimator, estimators)
    free = free_names(life, fixed)
    held = parameter_values(type(life), fixed) if isinstance(fixed, Mapping) else {}

    template = as_floats(replaced(life, **held))
    is_plain = not (gives_intervals(plan) or recipe_of(type(life)))
    example = None if is_plain else example_data(type(life), plan)

    def model_for(method: str | ObjectiveFunction, penalty: Penalty | None = penalty) -> Model:
        model = Model(template, free, objective_for(method, penalty, template))
        if example is not None or not (callable(method) or model.objective.is_likelihood):
            model = model.for_data(example or example_data(type(life), plan))
        if model.axis.is_signed:
            times = typical_times(truth, plan)
            model = model.framed(times, np.ones(len(times)))
        return model.traced_for(shapes()).compilable() if callable(method) else model

    @functools.cache
    def shapes() -> LifeTest:
        return jax.eval_shape(lambda: simulate(key, truth, PaddedPlan.of(as_floats(plan))))

    truth, wanted = as_floats(life), {name: name for name in free} | dict(of or {})
    model, in_order = model_for("likelihood", None), truth  # the second as a fit has its like parts
    if example is not None and model.is_multimodal:
        in_order = _ordered(truth, model.seen(example), free)
    is_profiled = bool({"profile", "calibrated"} & set(methods))
    targets = find_targets(list(wanted.values()), in_order, model, is_profiled)
    if len(targets.scale) != len(wanted):
        raise ValueError("each function in of must give one number")
    estimator_set = EstimatorSet(
        truth, model, wanted, targets, methods, side == "both", prior, shapes, model_for
    )
    for label, one in named.items():
        estimator_set.add(label, one)
    estimator_set.check_intervals()
    if penalty is not None and not any(one.model for one in estimator_set.estimators):
        raise ValueError("penalty is for an estimator that is a method of fit, or an objective")
    # A user's function sees a test in its public shape, and two methods count its rows.
    is_seen = any(map(callable, named.values())) or statistics or set(methods) & set(_COUNTING_ROWS)
    padded = (
        PaddedPlan.of(plan) if is_seen else for_sampling(plan, key, whole_number("pad_to", pad_to))
    )
    setup = StudySetup(
        key,
        truth,
        padded,
        as_floats(plan) if is_seen else None,
        model,
        targets,
        as_array(level),
        truth=_values(targets, in_order),
        names=tuple(wanted),
        intervals=methods,
        side=side,
        resamples=whole_number("resamples", resamples),
        estimators=tuple(estimator_set.estimators),
        posteriors=tuple(estimator_set.posteriors),
        statistics=trace_statistics(estimator_set, statistics or {}),
        chunk=1,
    )
    setup = with_tables(setup, plan)
    chunk = _chunk_for(setup) if chunk_size is None else whole_number("chunk_size", chunk_size)
    setup = replaced(setup, chunk=chunk)
    file = None if checkpoint is None else checkpoint_of(Path(checkpoint), setup, plan, keep)
    progress_made = _run(setup, replications, keep, file, checkpoint_seconds, progress)
    studies = [Study.of(setup, i, life, plan, progress_made) for i in range(len(named))]
    for caution in itertools.chain.from_iterable(map(cautions_of, studies)):
        warnings.warn(caution, stacklevel=2)
    return studies[0] if estimators is None else StudyGrid(studies)


def _named(
    estimator: EstimatorChoice, estimators: Mapping[str, EstimatorChoice] | None
) -> Mapping[str, EstimatorChoice]:
    """The estimators by label. One that is alone has none."""
    if estimators is None:
        return {"": estimator}
    if estimator != "likelihood":
        raise ValueError("give estimator or estimators, not both")
    is_named = isinstance(estimators, Mapping) and all(isinstance(x, str) and x for x in estimators)
    if not (is_named and estimators):
        raise ValueError('estimators must map names to estimators, as in {"MLE": "likelihood"}')
    return estimators


@jit(static="free")
def _ordered(life: Lifetime, data: LifeTest, free: tuple[str, ...]) -> Lifetime:
    return ordered(life, Rows.of(data), free)


@jit
def _values(targets: Targets, life: Lifetime) -> Array:
    return targets(life)


def _chunk_for(setup: StudySetup) -> int:
    """Fewer replications at a time where each is slower, so that all the cores get some."""
    if setup.has_bootstrap:
        slowness = 256
    elif setup.posteriors:
        slowness = 64
    else:
        slowness = 1 if setup.is_quick and not setup.model.has_many_starts else 16
    return backend.chunk_size(setup.padded.plan.m, setup.largest, slowness)


def _run(
    setup: StudySetup,
    replications: int,
    keep: bool,
    file: Checkpoint | None,
    seconds: float,
    show: bool | None,
) -> Progress:
    state = file.load() if file else Progress()
    tasks = chunk_tasks(state.done, replications, setup.chunk)
    parts = run_chunks(setup, state.done, replications, keep)
    if state.done > replications:
        raise ValueError(
            f"checkpoint belongs to another study: it holds {state.done:,} replications already"
        )
    saved = time.monotonic()
    with progress_bar("study", replications, show) as report:
        for (first, stop), (tally, errors) in zip(tasks, parts, strict=True):
            state.done, state.tally = stop, tally.merged(state.tally)
            if errors is not None:
                state.errors.append(np.asarray(errors)[:, : stop - first])
            due = state.done == replications or time.monotonic() - saved >= seconds
            if file and due and jax.process_index() == 0:
                file.save(state)
                saved = time.monotonic()
            report(state.done)
    return state


def study_grid(
    key: Array,
    lives: Lifetime | Iterable[Lifetime],
    plans: Plan | Iterable[Plan],
    replications: int,
    *,
    fixed: Fixed = None,
    checkpoint: str | os.PathLike[str] | None = None,
    **options: Tree,
) -> StudyGrid:
    """Run ``study`` for every pair of a lifetime and a plan, as a paper's table does.

    All pairs use the same key, which sharpens comparisons between them.

    Args:
        key: a random key.
        lives: one true lifetime, or several.
        plans: one plan, or several.
        replications: how many tests for each pair.
        fixed: as for ``study``. A name applies to the families that have it.
        checkpoint: a folder, which gets a file for each pair.
        **options: any other arguments of ``study``.

    Returns:
        A ``StudyGrid``.

    Raises:
        ValueError: as ``study`` does, or for a name in ``fixed`` that no family has.

    >>> import jax, jaxcens as jc
    >>> plans = [jc.TypeII(20, m) for m in (6, 11)]
    >>> grid = jc.study_grid(jax.random.key(0), jc.Exponential(1.0), plans, 100_000)
    >>> [round(study.bias["rate"], 2) for study in grid.studies]
    [0.2, 0.1]
    """
    lives = [lives] if isinstance(lives, Lifetime) else list(lives)
    plans = [plans] if isinstance(plans, Plan) else list(plans)
    for life in lives:
        check_lifetime(life)
    held = fixed if isinstance(fixed, Mapping) else dict.fromkeys(as_names(fixed))
    for name in held:
        check_choice("parameter in fixed:", name, {k: 0 for life in lives for k in life.params})
    if checkpoint is not None:
        Path(checkpoint).mkdir(parents=True, exist_ok=True)
    studies = list[Study]()
    if set(as_names(options.get("intervals"))) <= set(QUICK):
        options.setdefault(
            "pad_to", _shared_rows(plans, whole_number("replications", replications))
        )
    for index, (life, plan) in enumerate(itertools.product(lives, plans)):
        own = {k: x if held[k] is None else held[k] for k, x in life.params.items() if k in held}
        file = None if checkpoint is None else Path(checkpoint, f"study-{index}.npz")
        found = study(key, life, plan, replications, fixed=own, checkpoint=file, **options)
        studies += found.studies if isinstance(found, StudyGrid) else [found]
    return StudyGrid(studies)


def _shared_rows(plans: list[Plan], replications: int) -> int:
    """The rows to pad a grid's shorter plans to, for the least time in compiling and running."""
    for plan in plans:
        check_plan(plan)
    sizes = [padded_length(plan.m, LEAST_ROWS) for plan in plans]

    def cost(least: int) -> float:
        padded = [max(size, least) for size in sizes]
        return len(set(padded)) * _ROWS_PER_COMPILATION + replications * sum(padded)

    return min(sizes, key=cost, default=LEAST_ROWS)
