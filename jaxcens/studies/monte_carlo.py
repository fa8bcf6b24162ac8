"""Simulated counterparts of the exact quantities, for plans that the exact engine cannot take."""

import functools
from collections.abc import Iterable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcens.core.backend import chunk_size
from jaxcens.core.checks import as_array, as_floats, whole_number
from jaxcens.core.fields import static
from jaxcens.core.parallel import Stage, parallel_map
from jaxcens.core.pytree import Pytree, values_of, with_values
from jaxcens.core.reporting.report import Report, Row
from jaxcens.core.types import AnyArray, Tree
from jaxcens.data.lifetest import LifeTest
from jaxcens.data.rows import Rows
from jaxcens.fitting.objectives.likelihood import cause_terms, total_log_likelihood
from jaxcens.fitting.replay import simulate_each
from jaxcens.lifetimes.base import Lifetime, check_lifetime, free_names
from jaxcens.lifetimes.law import Law
from jaxcens.models.built import by_row
from jaxcens.models.levels import as_covariate
from jaxcens.models.tree import free_thresholds, onset_powers
from jaxcens.plans.base import Plan, Setting, check_plan
from jaxcens.plans.padding import PaddedPlan, for_sampling
from jaxcens.plans.streams import keys_for
from jaxcens.studies.kernel import chunk_tasks, effort_for
from jaxcens.studies.tally import Columns, Groups, Tally

_SCALARS = ("expected_time", "time_variance", "expected_failures", "expected_time_on_test")


class MonteCarlo(Report, Pytree):
    """Simulated means. ``mcse`` has the Monte Carlo standard error of each, by name."""

    expected_time: float
    time_variance: float
    expected_failures: float
    expected_time_on_test: float
    fisher_information: np.ndarray
    mcse: dict[str, Tree]

    def _facts(self) -> Row:
        return dict(vars(self))

    def _rows(self) -> list[Row]:
        return [{"quantity": k, "estimate": vars(self)[k], "mcse": self.mcse[k]} for k in _SCALARS]


class _Setup(Pytree):
    key: Array
    life: Lifetime
    padded: PaddedPlan
    center: Array
    free: tuple[str, ...] = static()
    chunk: int = static()


def _log_hazard(life: Lifetime, rows: Rows) -> Array:
    return Law(life).log_hazard(rows.log_times) + cause_terms(life, rows)


def _run_chunk(setup: _Setup, task: AnyArray) -> Columns:
    life, free = setup.life, setup.free

    def measure(data: LifeTest) -> Groups:
        rows, values = Rows.of(data), values_of(life, free)

        def parts(values: Array) -> Array:
            """What gives the information as the mean outer product of its gradient."""
            moved = with_values(life, free, values)
            if rows.widths is not None:
                return total_log_likelihood(rows, moved)[None]
            return jnp.where(rows.failed > 0, by_row(moved, rows, _log_hazard), 0)

        slopes = jax.jacfwd(parts)(values).T
        columns = {
            ("expected_time",): data.duration,
            ("time_variance",): (data.duration - setup.center) ** 2,
            ("expected_failures",): data.failures,
            ("expected_time_on_test",): data.time_on_test,
        } | {
            (a, b): jnp.sum(slopes[i] * slopes[j])
            for i, a in enumerate(free)
            for j, b in enumerate(free)
        }
        return {tuple(columns): jnp.stack(list(columns.values()))}

    keys = keys_for(setup.key, (task[0] + jnp.arange(setup.chunk)).astype(jnp.uint32))
    return Columns.of(
        jax.vmap(measure)(simulate_each(keys, life, setup.padded, task[1] - task[0], ordered=False))
    )


def _tallied(task: np.ndarray, columns: Columns) -> Tally:
    return Tally.of(columns, task[1] - task[0])


def _is_regular(life: Lifetime, free: tuple[str, ...], settings: list[Setting]) -> bool:
    """Whether H rises from each free threshold as a power above 2."""
    return all(
        onset_powers(life, {k: as_covariate(k, x) for k, x in setting.items()})[name] > 2 + 1e-6
        for name in free_thresholds(type(life), free)
        for setting in settings
    )


def monte_carlo(
    key: Array,
    life: Lifetime,
    plan: Plan,
    replications: int = 100_000,
    *,
    fixed: Iterable[str] = (),
) -> MonteCarlo:
    """Estimate a plan's duration, failures, time on test and information by simulation.

    It serves the plans that have no exact results. Unlike those, it cannot tell that a mean is
    infinite.

    Args:
        key: a random key.
        life: the units' lifetime.
        plan: any plan.
        replications: how many tests.
        fixed: the names of parameters to leave out of the information.

    Returns:
        A result with ``expected_time``, ``time_variance``, ``expected_failures``,
        ``expected_time_on_test`` and ``fisher_information``, and their errors in ``mcse``. The
        information is NaN where a free threshold makes the model irregular.

    Raises:
        ValueError: if the lifetime reads a covariate that the plan does not set.

    >>> import jax, jaxcens as jc
    >>> result = jc.monte_carlo(jax.random.key(0), jc.Exponential(1.0), jc.TypeII(2, 1))
    >>> print(f"{result.expected_time:.2f}")
    0.50
    """
    check_lifetime(life)
    check_plan(plan)
    free, padded = free_names(life, fixed), for_sampling(plan, key)
    chunk = chunk_size(padded.plan.m)

    def run(center: float, count: int) -> Tally:
        setup = _Setup(key, as_floats(life), padded, as_array(center), free, chunk)
        stage = Stage(_run_chunk, setup, effort_for(plan))
        parts = parallel_map([stage], chunk_tasks(0, count, chunk), _tallied)
        return functools.reduce(Tally.merged, parts)

    center = run(0.0, min(chunk, whole_number("replications", replications))).mean("expected_time")[
        0
    ]
    tally = run(center, replications)
    means, errors = ({name: tally.mean(name)[i] for name in _SCALARS} for i in (0, 1))
    means["time_variance"] -= (means["expected_time"] - center) ** 2
    information = np.array([[tally.mean(a, b) for b in free] for a in free])
    if not _is_regular(life, free, [setting for _, setting in plan.units_by_setting(type(life))]):
        information *= np.nan
    mcse = errors | {"fisher_information": information[..., 1]}
    return MonteCarlo(**means, fisher_information=information[..., 0], mcse=mcse)
