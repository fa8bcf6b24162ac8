"""One chunk of a study as one compiled program: simulate, estimate, form intervals, tally."""

from collections.abc import Iterator, Mapping
from typing import TypeAlias

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxcens.bayes.priors import Captured
from jaxcens.core.checks import whole_number
from jaxcens.core.fields import static
from jaxcens.core.interval import central_level
from jaxcens.core.programs import Program
from jaxcens.core.pytree import Pytree, with_values
from jaxcens.core.types import AnyArray, Scalar
from jaxcens.data.lifetest import LifeTest
from jaxcens.fitting.model import Model
from jaxcens.fitting.replay import fit_each, keys_for, simulate_each
from jaxcens.fitting.result import Fit
from jaxcens.fitting.status import code_name
from jaxcens.intervals.methods import BOOTSTRAPS, Question, ends_by
from jaxcens.intervals.targets import Targets
from jaxcens.lifetimes.base import Lifetime
from jaxcens.numerics.lanes import block_lanes, map_blocks
from jaxcens.numerics.minimize import Code
from jaxcens.plans.base import Plan
from jaxcens.plans.sampler import side_key
from jaxcens.studies.tally import Name, Tally

Estimate: TypeAlias = Fit | Lifetime | Mapping[str, Scalar]
MOST_REPLICATIONS = 2**31 - 2**24
CLOSED_FORMS = ("wald", "log")
FAILURE_CODES = tuple(code for code in Code if code > Code.CONVERGED)


class Setup(Pytree):
    """A study's settings. A new value for a leaf does not compile a new program."""

    key: Array
    life: Lifetime
    plan: Plan
    model: Model
    targets: Targets
    level: Array
    prior: Captured | None
    truth: Array
    names: tuple[str, ...] = static()
    intervals: tuple[str, ...] = static()
    side: str = static()
    resamples: int = static()
    estimator: Program | None
    statistics: dict[str, Program]
    keep: bool = static()
    chunk: int = static()

    @property
    def one_at_a_time(self) -> bool:
        """Whether each replication is a batch in itself: of resamples, or of grid points."""
        return any(method in (*BOOTSTRAPS, "credible", "hpd") for method in self.intervals)


def chunk_tasks(done: int, replications: int, chunk: int) -> Iterator[tuple[int, int]]:
    """The first and the stopping index of each chunk still to run."""
    if whole_number("replications", replications) > MOST_REPLICATIONS:
        raise ValueError(f"replications must be at most {MOST_REPLICATIONS:,}")
    end = int(replications)
    return ((first, min(first + chunk, end)) for first in range(done, end, chunk))


def default_chunk(plan: Plan) -> int:
    """Enough blocks that lanes left idle at the end of a chunk matter little."""
    return block_lanes(plan.m) * (32 if jax.default_backend() == "cpu" else 8)


def estimated_life(result: Estimate, truth: Lifetime, free: tuple[str, ...]) -> Lifetime:
    """The lifetime in whatever an estimator gave."""
    if isinstance(result, Fit):
        return result.distribution
    if isinstance(result, Mapping) and set(result) >= set(free):
        return with_values(truth, free, (result[name] for name in free))
    if not isinstance(result, Lifetime):
        raise ValueError(f"estimator must give a Fit, a Lifetime, or a dict with {', '.join(free)}")
    return result


def _estimates(setup: Setup, result: Estimate) -> tuple[Array, Array]:
    """The targets' values and the status code."""
    values = setup.targets(estimated_life(result, setup.life, setup.model.free))
    if isinstance(result, Fit):
        return values, result.status.code
    return values, jnp.where(jnp.isnan(values).any(), Code.INVALID_INPUT, Code.CONVERGED)


def _measure(setup: Setup, key: Array, data: LifeTest, result: Estimate) -> dict[Name, Array]:
    """Everything that one replication contributes. What it cannot contribute is NaN."""
    truth = setup.truth
    values, code = _estimates(setup, result)
    blank = jnp.where(code == Code.CONVERGED, 1, jnp.nan)
    vectors: dict[Name, Array] = {("error",): values - truth, ("squared",): (values - truth) ** 2}
    columns: dict[Name, Array] = {("status", code_name(c)): code == c for c in FAILURE_CODES}
    if isinstance(result, Fit):
        vectors["variance",] = setup.targets.estimate(result)[1] ** 2
        key, level = side_key(key, 1), central_level(setup.level, setup.side)
        question = Question(
            result, setup.targets, level, setup.plan, key, setup.resamples, setup.prior, setup.side
        )
        for method in setup.intervals:
            lower, upper = ends_by(method, question)
            covered = (lower <= truth) & (truth <= upper)
            vectors["coverage", method] = jnp.where(
                jnp.isnan(lower) | jnp.isnan(upper), jnp.nan, covered
            )
            vectors["width", method] = upper - lower
        if set(setup.intervals) & set(BOOTSTRAPS):
            columns["failed resamples",] = jnp.sum(~question.refits.converged) * blank
    elif setup.intervals not in ((), ("wald",)):
        raise ValueError("intervals need an estimator that gives a Fit")
    for group, vector in vectors.items():
        columns |= {(*group, name): vector[i] * blank for i, name in enumerate(setup.names)}
    for name, statistic in setup.statistics.items():
        columns["statistic", name] = statistic(data, result)
    return columns


def run_chunk(setup: Setup, task: AnyArray) -> tuple[Tally, Array | None]:
    """Tally replications ``task[0]`` up to ``task[1]``; give their errors too if they are kept."""
    indices = task[0] + jnp.arange(setup.chunk)
    wanted = indices < task[1]
    keys = keys_for(setup.key, indices.astype(jnp.uint32))
    tests = simulate_each(keys, setup.life, setup.plan)
    lanes = block_lanes(setup.plan.m)
    if setup.estimator is None:
        results = fit_each(setup.model, tests, setup.life)
    else:
        results = map_blocks(setup.estimator, tests, lanes)

    def measure(item: tuple[Array, LifeTest, Estimate]) -> dict[Name, Array]:
        return _measure(setup, *item)

    items = keys, tests, results
    if setup.one_at_a_time:
        columns = lax.map(measure, items)
    elif set(setup.intervals) <= set(CLOSED_FORMS):
        columns = jax.vmap(measure)(items)
    else:
        columns = map_blocks(measure, items, block_lanes(4 * setup.plan.m))
    errors = jnp.stack([columns["error", name] for name in setup.names]) if setup.keep else None
    return Tally.of(columns, wanted), errors
