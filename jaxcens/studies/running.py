"""Running a study, or a grid of them."""

import functools
import itertools
import os
import time
from collections.abc import Callable, Iterable, Iterator, Mapping
from pathlib import Path
from typing import Any

import jax
from jax import Array

from jaxcens.bayes import priors
from jaxcens.core.checks import (
    as_array,
    as_floats,
    as_names,
    check_choice,
    check_probability,
    is_traced,
    whole_number,
)
from jaxcens.core.progress import progress_bar
from jaxcens.core.report import plain
from jaxcens.core.spread import spread
from jaxcens.data.lifetest import LifeTest
from jaxcens.fitting.model import OBJECTIVES, Model, parameter_values
from jaxcens.intervals.methods import METHODS
from jaxcens.intervals.targets import find_targets
from jaxcens.lifetimes.base import Lifetime, check_lifetime
from jaxcens.lifetimes.quantity import Of, checked_of
from jaxcens.numerics.lanes import block_lanes
from jaxcens.plans.base import Plan, check_plan
from jaxcens.studies.checkpoint import Checkpoint, Progress
from jaxcens.studies.kernel import CLOSED_FORMS, Setup, run_chunk
from jaxcens.studies.result import Study, StudyGrid
from jaxcens.studies.tally import Tally

MOST_REPLICATIONS = 2**31 - 2**24
_PROBE = 8


def chunk_tasks(done: int, replications: int, chunk: int) -> Iterator[tuple[int, int]]:
    """The first and the stopping index of each chunk still to run."""
    if whole_number("replications", replications) > MOST_REPLICATIONS:
        raise ValueError(f"replications must be at most {MOST_REPLICATIONS:,}")
    end = int(replications)
    return ((first, min(first + chunk, end)) for first in range(done, end, chunk))


def default_chunk(plan: Plan) -> int:
    """Enough blocks that lanes left idle at the end of a chunk matter little."""
    return block_lanes(plan.m) * (32 if jax.default_backend() == "cpu" else 8)


def study(
    key: Array,
    life: Lifetime,
    plan: Plan,
    replications: int,
    *,
    fixed: Mapping[str, Any] | Iterable[str] | None = None,
    intervals: Iterable[str] = ("wald",),
    level: float = 0.95,
    of: Mapping[str, Of] | None = None,
    estimator: str | Callable[[LifeTest], Any] = "likelihood",
    statistics: Mapping[str, Callable[[LifeTest, Any], Any]] | None = None,
    resamples: int = 999,
    prior: Any = None,
    keep: bool = False,
    chunk_size: int | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
    checkpoint_seconds: float = 10.0,
    progress: bool | None = None,
) -> Study:
    """Simulate a plan many times, fit each test, and measure the estimates and their intervals.

    Replication i analyses ``sample(jax.random.fold_in(key, i), life, plan)``, however the work is
    divided. Its fit starts from the true values, and again from a guess if that fails.

    Args:
        key: a random key.
        life: the true lifetime, whose family is fitted.
        plan: the plan to simulate.
        replications: how many tests.
        fixed: values to hold in each fit, or the names of parameters to hold at the truth.
        intervals: any methods of ``interval``.
        level: their confidence level.
        of: more quantities to estimate, by name: functions from a lifetime to a number.
        estimator: "likelihood", "spacings", or a JAX function from a test to a ``Fit``, a lifetime
            or a dict of parameters.
        statistics: JAX functions of a test and its estimate, by name, to average.
        resamples: how many runs each bootstrap makes.
        prior: for the methods "credible" and "hpd".
        keep: whether to return every estimate. Memory is constant without it.
        chunk_size: replications per call to the device.
        checkpoint: a file to save progress in, and to resume from if it exists.
        checkpoint_seconds: the time between saves.
        progress: whether to show a bar. By default one shows on a terminal.

    >>> import jaxcens as jc
    >>> result = jc.study(jax.random.key(0), jc.Exponential(1.0), jc.TypeII(20, 11), 100_000)
    >>> print(f"{result.bias['rate']:.2f}")
    0.10
    """
    check_lifetime(life)
    check_plan(plan)
    if is_traced(key, life, plan):
        raise ValueError("study compiles and batches itself: call it outside jit, vmap and grad")
    check_probability("level", level)
    methods = tuple(dict.fromkeys(as_names(intervals)))
    for method in methods:
        check_choice("method in intervals:", method, METHODS)
    if not callable(estimator):
        check_choice("estimator", estimator, OBJECTIVES)
    free = life._free(fixed)
    held = parameter_values(type(life), fixed) if isinstance(fixed, Mapping) else {}
    objective = "likelihood" if callable(estimator) else estimator
    model = Model(as_floats(life._replace(**held)), free, objective)
    quantities = {
        name: checked_of(x, free) for name, x in ({k: k for k in free} | dict(of or {})).items()
    }
    truth = as_floats(life)
    targets = find_targets(tuple(quantities.values()), truth)
    if len(targets.positive) != len(quantities):
        raise ValueError("each function in of must give one number")
    setup = Setup(
        key,
        truth,
        as_floats(plan),
        model,
        targets,
        as_array(level),
        names=tuple(quantities),
        intervals=methods,
        resamples=whole_number("resamples", resamples),
        prior=None if prior is None else priors.as_pytree(prior, free),
        estimator=estimator if callable(estimator) else None,
        statistics=tuple((statistics or {}).items()),
        keep=keep,
        chunk=default_chunk(plan),
    )
    if chunk_size is not None:
        setup = setup._replace(chunk=whole_number("chunk_size", chunk_size))
    elif setup.one_at_a_time:
        setup = setup._replace(chunk=32)
    elif not set(methods) <= set(CLOSED_FORMS):
        setup = setup._replace(chunk=setup.chunk // 8)
    file = None if checkpoint is None else _checkpoint(Path(checkpoint), setup)
    return Study._of(
        setup, life, plan, _run(setup, replications, file, checkpoint_seconds, progress)
    )


def _checkpoint(path: Path, setup: Setup) -> Checkpoint:
    def described(tree: Any) -> list[Any]:
        return [type(tree).__name__, plain(vars(tree))]

    parts = spread(run_chunk, setup, chunk_tasks(0, _PROBE, setup.chunk))
    probe = functools.reduce(Tally.merged, (tally for tally, _ in parts))
    description = {
        "key": plain(jax.random.key_data(setup.key)),
        "life": described(setup.life),
        "plan": described(setup.plan),
        "fixed": {name: plain(getattr(setup.model.template, name)) for name in setup.model.fixed},
        "estimator": setup.model.method if setup.estimator is None else "function",
        "level": float(setup.level),
        "resamples": setup.resamples,
        "keep": setup.keep,
        "precision": str(setup.level.dtype),
        "measures": probe.names,
    }
    return Checkpoint(path, description, probe)


def _run(
    setup: Setup, replications: int, file: Checkpoint | None, seconds: float, show: bool | None
) -> Progress:
    state = file.load() if file else Progress()
    tasks = chunk_tasks(state.done, replications, setup.chunk)
    if state.done > replications:
        raise ValueError(
            f"checkpoint belongs to another study: it holds {state.done:,} replications already"
        )
    saved = time.monotonic()
    with progress_bar("study", replications, show) as report:
        for tally, errors in spread(run_chunk, setup, tasks):
            count = min(setup.chunk, int(replications) - state.done)
            state.done, state.tally = state.done + count, tally.merged(state.tally)
            if setup.keep:
                state.errors.append(errors[:, :count])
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
    fixed: Mapping[str, Any] | Iterable[str] | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
    **options: Any,
) -> StudyGrid:
    """Run ``study`` for every pair of a lifetime and a plan.

    All pairs use the same key, which sharpens comparisons between them. A name in ``fixed``
    applies to the families that have it. ``checkpoint`` is a folder, with a file for each pair.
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
    studies = []
    for index, (life, plan) in enumerate(itertools.product(lives, plans)):
        own = {k: x if held[k] is None else held[k] for k, x in life.params.items() if k in held}
        file = None if checkpoint is None else Path(checkpoint, f"study-{index}.npz")
        studies.append(study(key, life, plan, replications, fixed=own, checkpoint=file, **options))
    return StudyGrid(studies)
