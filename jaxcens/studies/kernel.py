"""One chunk of a study as one compiled program: simulate, estimate, form intervals, measure."""

from collections.abc import Iterator, Mapping
from typing import TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcens.bayes.priors import Captured
from jaxcens.core.checks import whole_number
from jaxcens.core.compiling import stored
from jaxcens.core.fields import static
from jaxcens.core.interval import central_level
from jaxcens.core.programs import Program
from jaxcens.core.pytree import Pytree, with_values
from jaxcens.core.spread import spread
from jaxcens.core.types import AnyArray, Scalar
from jaxcens.data.lifetest import LifeTest
from jaxcens.fitting.model import Model
from jaxcens.fitting.replay import fit_each, simulate_each
from jaxcens.fitting.result import Fit
from jaxcens.fitting.status import code_name
from jaxcens.intervals.methods import BOOTSTRAPS, Question, ends_by
from jaxcens.intervals.targets import Targets
from jaxcens.lifetimes.base import Lifetime
from jaxcens.numerics.lanes import MOST_HELD, block_lanes, map_blocks
from jaxcens.numerics.minimize import Code
from jaxcens.plans.base import Plan
from jaxcens.plans.padding import Padded
from jaxcens.plans.streams import keys_for, side_key
from jaxcens.studies.tally import Columns, Groups, Name, Tally

Estimate: TypeAlias = Fit | Lifetime | Mapping[str, Scalar]
Tallied: TypeAlias = tuple[Tally, AnyArray | None]
MOST_REPLICATIONS = 2**31 - 2**24
_MOST_ROWS = 2**23  # of all the tests in a chunk
CLOSED_FORMS = ("wald", "log")
FAILURE_CODES = tuple(code for code in Code if code > Code.CONVERGED)


class Setup(Pytree):
    """A study's settings. A new value for a leaf does not compile a new program."""

    key: Array
    life: Lifetime
    padded: Padded
    plan: Plan | None  # as the user gave it, unless it is padded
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
    chunk: int = static()

    @property
    def one_at_a_time(self) -> bool:
        """Whether each replication is a batch in itself: of resamples, or of grid points."""
        return any(method in (*BOOTSTRAPS, "credible", "hpd") for method in self.intervals)

    @property
    def largest(self) -> int:
        """The longest array that the user's functions hold for one replication."""
        programs = [
            self.estimator,
            *self.statistics.values(),
            *(x.function for x in self.targets.of),
        ]
        return max([1, *(program.largest for program in programs if program)])


def chunk_tasks(done: int, replications: int, chunk: int) -> Iterator[tuple[int, int]]:
    """The first and the stopping index of each chunk still to run."""
    if whole_number("replications", replications) > MOST_REPLICATIONS:
        raise ValueError(f"replications must be at most {MOST_REPLICATIONS:,}")
    end = int(replications)
    return ((first, min(first + chunk, end)) for first in range(done, end, chunk))


def default_chunk(plan: Plan, largest: int = 1) -> int:
    """Enough blocks that lanes left idle at the end matter little, if their tests fit in memory."""
    blocks = 16 if jax.default_backend() == "cpu" else 8
    most = max(_MOST_ROWS // plan.m, 1)
    return min(block_lanes(plan.m, largest) * blocks, 2 ** (most.bit_length() - 1))


def effort_for(plan: Plan) -> str:
    """How to compile a kernel. Very long tests do not run abreast."""
    return "abreast" if plan.m <= 2**14 else "full"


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


def _measure(setup: Setup, key: Array, data: LifeTest, result: Estimate) -> Groups:
    """Everything that one replication contributes. What it cannot contribute is NaN."""
    truth = setup.truth
    values, code = stored(_estimates(setup, result))
    blank = jnp.where(code == Code.CONVERGED, 1, jnp.nan)
    vectors: dict[Name, Array] = {("error",): values - truth, ("squared",): (values - truth) ** 2}
    statuses = tuple(("status", code_name(c)) for c in FAILURE_CODES)
    groups: Groups = {statuses: code == jnp.array(FAILURE_CODES)}
    if isinstance(result, Fit):
        vectors["variance",] = setup.targets.estimate(result)[1] ** 2
        key, level = side_key(key, 1), central_level(setup.level, setup.side)
        settings = key, setup.resamples, setup.prior, setup.side, setup.padded
        question = Question(
            result, setup.targets, level, setup.plan or setup.padded.plan, *settings
        )
        for method in setup.intervals:
            lower, upper = ends_by(method, question)
            covered = (lower <= truth) & (truth <= upper)
            vectors["coverage", method] = jnp.where(
                jnp.isnan(lower) | jnp.isnan(upper), jnp.nan, covered
            )
            vectors["width", method] = upper - lower
        if set(setup.intervals) & set(BOOTSTRAPS):
            lost = jnp.sum(~question.refits.converged, keepdims=True)
            groups[("failed resamples",),] = lost * blank
    elif setup.intervals not in ((), ("wald",)):
        raise ValueError("intervals need an estimator that gives a Fit")
    for group, vector in vectors.items():
        groups[tuple((*group, name) for name in setup.names)] = vector * blank
    for name, statistic in setup.statistics.items():
        groups[("statistic", name),] = statistic(data, result)[None]
    return groups


def run_chunk(setup: Setup, task: AnyArray) -> Columns:
    """Measure replications ``task[0]`` up to ``task[1]``. The rest of the chunk costs little."""
    wanted, rows = jnp.asarray(task[1] - task[0], jnp.int32), setup.padded.plan.m
    keys = keys_for(setup.key, (task[0] + jnp.arange(setup.chunk)).astype(jnp.uint32))
    is_ordered = setup.plan is not None or setup.model.method != "likelihood"
    tests = simulate_each(keys, setup.life, setup.padded, wanted, is_ordered)
    if setup.estimator is None:
        results = fit_each(setup.model, tests, setup.life, wanted)
    else:
        results = map_blocks(setup.estimator, tests, block_lanes(rows, setup.largest), wanted)

    def measure(item: tuple[Array, LifeTest, Estimate]) -> Groups:
        return _measure(setup, *item)

    lanes: int | None = block_lanes(4 * rows, setup.largest)
    if setup.one_at_a_time:
        lanes = None
    elif set(setup.intervals) <= set(CLOSED_FORMS):
        lanes = max(MOST_HELD // setup.largest, 1)
    return Columns.of(map_blocks(measure, (keys, tests, results), lanes, wanted))


def run_chunks(setup: Setup, done: int, replications: int, keep: bool = False) -> Iterator[Tallied]:
    """For each chunk still to run: its tally, and if they are kept, its estimates' errors."""

    def digest(task: np.ndarray, columns: Columns) -> Tallied:
        tally = Tally.of(columns, task[1] - task[0])
        if not keep:
            return tally, None
        return tally, columns.table[
            np.array([columns.names.index(("error", x)) for x in setup.names])
        ]

    tasks = chunk_tasks(done, replications, setup.chunk)
    return spread(run_chunk, setup, tasks, digest, effort_for(setup.padded.plan))
