"""What a design really gives, by simulation: precision, coverage, failed fits and overruns."""

import contextlib
import dataclasses
import math
from collections.abc import Mapping
from typing import cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcens.core.checks import as_floats, check_probability
from jaxcens.core.reporting.report import Report, Row
from jaxcens.core.types import Scalar
from jaxcens.data.lifetest import LifeTest
from jaxcens.design.criteria.analyses import Fitted
from jaxcens.design.criteria.base import Criterion, Parametric
from jaxcens.design.criteria.planning_values import typical
from jaxcens.design.criteria.precision import Variance
from jaxcens.design.criteria.simulated import MonteCarlo, model_under, named
from jaxcens.design.problem import DesignProblem
from jaxcens.fitting.result import Fit
from jaxcens.intervals.methods import ends_by
from jaxcens.intervals.request import IntervalRequest
from jaxcens.intervals.targets import Targets, find_targets
from jaxcens.lifetimes.base import Lifetime, free_names
from jaxcens.lifetimes.estimands import Of
from jaxcens.plans.base import Plan
from jaxcens.simulated.averaging import means_of
from jaxcens.simulated.simulation import Simulation
from jaxcens.simulated.statistics import Statistic


class _Outcome(Fitted):
    """A test's four facts, then each quantity's squared error, then whether its interval covers."""

    targets: Targets
    level: Scalar
    max_time: Scalar

    @property
    def size(self) -> int:
        return 4 + 2 * len(self.targets.of)

    def __call__(self, data: LifeTest, life: Lifetime, found: Fit) -> Array:
        truth = self.targets(life)
        request = IntervalRequest(found, self.targets, self.level, None, None, 0, None, "both")
        lower, upper = ends_by("log", request)
        covers = jnp.where(jnp.isnan(lower + upper), jnp.nan, (lower <= truth) & (truth <= upper))
        facts = ~found.converged, data.duration > self.max_time, data.duration, data.failures
        errors = self.targets(found.distribution) - truth
        return jnp.concatenate([jnp.array(facts, float), errors**2, covers])


class _Outcomes(MonteCarlo):
    """The simulations of a check, which are set up as a criterion's are."""

    wanted: tuple[Of, ...]
    settings: tuple[float, float]  # the level, and the time limit

    most_lost = 1.0

    def __init__(
        self, planning: Parametric, wanted: tuple[Of, ...], key: Array, count: int, *settings: float
    ) -> None:
        self._plan_with(planning, None)
        self._simulate_with(key, count)
        self._set(wanted=wanted, settings=settings, fixed=planning.fixed)

    def _statistic(self, simulation: Simulation) -> Statistic:
        model, start = model_under(simulation.life, self.fixed), as_floats(typical(simulation.life))
        targets = find_targets(self.wanted, start, model)
        if any(math.prod(x.shape) != 1 for x in targets.of):
            raise ValueError("each quantity of a check must be one number: name them in of")
        return _Outcome(model, start, targets, *as_floats(self.settings))


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class DesignCheck(Report):
    """The result of ``Design.check``: what simulated tests gave, when fitted by likelihood.

    Attributes:
        mse: by quantity, the mean squared error of the estimates, in the tests that have any.
        mse_error: the Monte Carlo standard error of each.
        promised: the large-sample variance of each, or NaN if the plan has no exact results.
        coverage: the share of the default intervals that held the truth.
        failed: the share of the tests whose fit failed.
        overrun: the share that ran past ``max_time``, or NaN if the design has no such cap.
        duration: the mean duration.
        failures: the mean number of failures.
    """

    mse: dict[str, float]
    mse_error: dict[str, float]
    promised: dict[str, float]
    coverage: dict[str, float]
    failed: float
    overrun: float
    duration: float
    failures: float
    replications: int
    level: float
    max_time: float | None

    def _title(self) -> str:
        return f"{self.replications:,} simulated tests, with {100 * self.level:g}% intervals"

    def _rows(self) -> list[Row]:
        columns = {"large_sample_variance": self.promised, "mse": self.mse}
        columns |= {"mse_error": self.mse_error, "coverage": self.coverage}
        return [{"quantity": x} | {k: own[x] for k, own in columns.items()} for x in self.mse]

    def _notes(self) -> list[str]:
        notes = [
            f"On average a test takes {self.duration:.4g}, and sees {self.failures:.3g} failures.",
            f"The fit failed in {self.failed:.1%} of the tests.",
        ]
        if self.max_time is not None:
            notes.append(f"{self.overrun:.1%} of them ran past {self.max_time:g}.")
        return notes

    def _facts(self) -> Row:
        return dict(vars(self))


def promised_variance(goal: DesignProblem, plan: Plan, of: Of) -> float:
    """The large-sample variance of an estimate, or NaN if the plan has no exact results."""
    planning = cast(Parametric, goal.planning)
    with contextlib.suppress(ValueError):
        variance = Variance(planning, of, planning.fixed)
        return float((variance if goal.given is None else variance.after(goal.given))(plan))
    return math.nan


def check_design(
    goal: DesignProblem,
    plan: Plan,
    key: Array,
    replications: int,
    of: Of | Mapping[str, Of] | None,
    level: float,
) -> DesignCheck:
    """Simulate a plan under a problem's planning values, and fit each test."""
    if (planning := goal.planning) is None:
        raise ValueError("a check needs planning values: give life when you make the design")
    check_probability("level", level)
    if of is None:
        own = goal.criterion.estimands() if isinstance(goal.criterion, Criterion) else {}
        of = own or {name: name for name in free_names(planning.lives[0], planning.fixed)}
    wanted = dict(of) if isinstance(of, Mapping) else {named(of): of}
    limit = math.inf if goal.max_time is None else goal.max_time
    with jax.enable_x64(True):
        outcomes = _Outcomes(planning, tuple(wanted.values()), key, replications, level, limit)
        outcomes = outcomes if goal.given is None else outcomes.after(goal.given)
        each = jax.device_get([means_of(x) for x in outcomes.simulations(plan)])
        promised = {name: promised_variance(goal, plan, x) for name, x in wanted.items()}
    means = np.asarray(planning.weights) @ [mean for mean, _ in each]
    errors = np.asarray(planning.weights) @ [spread.error for _, spread in each]
    (failed, overrun, duration, failures), count = means[:4].tolist(), len(wanted)
    mse, mse_error, coverage = (
        dict(zip(wanted, x[:count].tolist(), strict=True))
        for x in (means[4:], errors[4:], means[4 + count :])
    )
    facts = failed, math.nan if goal.max_time is None else overrun, duration, failures
    return DesignCheck(
        mse, mse_error, promised, coverage, *facts, replications, level, goal.max_time
    )
