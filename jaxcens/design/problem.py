"""What a design is after: a criterion to lower, and caps to stay under."""

import dataclasses
import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcens.core.checks import as_floats, as_numbers, check_probability
from jaxcens.core.traced_functions import TracedFunction
from jaxcens.core.types import Numbers, Tree
from jaxcens.data.lifetest import LifeTest
from jaxcens.design.criteria.base import Criterion, Parametric
from jaxcens.design.criteria.planning_values import Lives
from jaxcens.design.criteria.running import check_running, now_of
from jaxcens.design.criteria.time_and_cost import Cost, SureTime, Time
from jaxcens.plans.base import Plan

CriterionFunction = Callable[[Plan], Numbers]
SLACK = 1e-12  # of a cap, relative: the rounding between two routes to one expected time


def excess_of(used: Array, limits: Array) -> Array:
    """The most by which any amount, on the first axis, passes its limit, relative to the limit."""
    limits = limits.reshape(-1, *[1] * (used.ndim - 1))
    return jnp.max((used - limits) / jnp.where(limits == 0, 1, abs(limits)), 0, initial=-1)


def best_first(values: np.ndarray, excess: np.ndarray) -> np.ndarray:
    """An order for candidates: those within the caps by value, then the rest by their excess."""
    return np.lexsort((values, np.where(excess <= SLACK, 0, excess)))


def parts_of(criterion: CriterionFunction) -> tuple[Criterion, ...]:
    """The built-in criteria that a criterion is a sum of. A user's function has none."""
    return criterion.parts if isinstance(criterion, Criterion) else ()


def is_simulated(criterion: CriterionFunction) -> bool:
    """Whether a built-in criterion is in any part a mean over simulated tests."""
    return any(x.is_simulated for x in parts_of(criterion))


def traced_objective(objective: CriterionFunction, plan: Plan) -> TracedFunction:
    """A user's criterion as it is now, for plans of this kind and size."""
    return TracedFunction.of(
        lambda plan: jnp.asarray(objective(plan), float).reshape(()), as_floats(plan)
    )


@dataclasses.dataclass(frozen=True, eq=False)
class DesignProblem:
    """A criterion to lower, and the caps to stay under.

    ``time_criterion`` measures the expected duration, if there is a lifetime to reckon it under.
    ``caps`` maps the name of each cap to what it measures and its limit. All three allow for the
    test so far, if that is ``given``. ``criterion`` and ``planning`` do not: the first is what the
    user gave, and the second holds the planning values and the parameters that are known.
    """

    objective: CriterionFunction
    time_criterion: Time | None
    caps: dict[str, tuple[Criterion, float]]
    criterion: CriterionFunction
    planning: Parametric | None
    given: LifeTest | None = None

    @classmethod
    def of(
        cls,
        criterion: CriterionFunction,
        life: Lives | None,
        max_time: float | None,
        cost: Cost | None,
        max_cost: float | None,
        sure: float | None = None,
    ) -> "DesignProblem":
        """Check a user's arguments. Time is reckoned under ``life``, or else the criterion's."""
        if not callable(criterion) or isinstance(criterion, type):
            raise ValueError(
                f"criterion must be a function of a plan, as D(life) is: {criterion!r}"
            )
        planned = [x for x in (*parts_of(criterion), cost) if isinstance(x, Parametric)]
        for given in planned:
            given.examine()
        planned.sort(key=lambda x: isinstance(x, Time))  # one of precision knows what is fixed
        timed = life if life is not None else planned[0] if planned else None
        time_criterion = None if timed is None else Time(timed)
        caps: dict[str, tuple[Criterion, float]] = {}
        for name, measure, limit, needs in (
            (
                "max_time",
                time_criterion,
                max_time,
                "life, since this criterion has no lifetime of its own",
            ),
            ("max_cost", cost, max_cost, "cost, as in criteria.Cost(life, per_hour=10.0)"),
        ):
            if limit is None or limit == math.inf:
                continue
            if not isinstance(measure, Criterion):
                raise ValueError(f"{name} needs {needs}")
            if not math.isfinite(as_numbers(name, limit).item()):
                raise ValueError(f"{name} must be a number, got {limit}")
            caps[name] = measure, float(limit)
        if sure is not None:
            check_probability("sure", sure)
            if time_criterion is None or not (max_time is not None and max_time > 0):
                raise ValueError("sure is the chance of being done by max_time, so give that too")
            if max_time < math.inf:
                caps["max_time"] = (
                    SureTime(time_criterion, float(max_time), float(sure)),
                    float(max_time),
                )
        return cls(criterion, time_criterion, caps, criterion, [*planned, time_criterion][0])

    def after(self, given: LifeTest | None, rest: Plan) -> "DesignProblem":
        """The problem for the rest of a running test, which is to be some plan like this one."""
        if given is None:
            return self
        if not (isinstance(self.objective, Criterion) and self.planning and self.time_criterion):
            raise ValueError("given needs one of jaxcens.criteria that has planning values")
        check_running(given, rest, type(self.planning.lives[0]))
        if self.max_time is not None and self.max_time <= now_of(given):
            raise ValueError(
                f"max_time counts from the start of the test, so it must be past {now_of(given):g}"
            )
        before, planning = self.planning.lives, self.planning.updated(given)

        def later(measure: Tree) -> Tree:
            is_shared = isinstance(measure, Time) and measure.lives is before
            return (measure.with_lives_of(planning) if is_shared else measure).after(given)

        caps = {name: (later(x), limit) for name, (x, limit) in self.caps.items()}
        timing, objective = later(self.time_criterion), self.objective.after(given)
        return DesignProblem(objective, timing, caps, self.criterion, planning, given)

    @property
    def max_time(self) -> float | None:
        """The cap on the duration, if there is one."""
        return self.caps["max_time"][1] if "max_time" in self.caps else None

    @property
    def limits(self) -> Array:
        return jnp.array([limit for _, limit in self.caps.values()], float)

    def used(self, plan: Plan) -> Array:
        """How much of each cap a plan uses."""
        return jnp.array([measure(plan) for measure, _ in self.caps.values()], float)

    def check_reachable(self, least: Array, by: str) -> None:
        """Refuse a cap below the least that any plan uses."""
        for (name, (_, limit)), used in zip(self.caps.items(), jax.device_get(least), strict=True):
            if not used <= limit + SLACK * abs(limit):
                raise ValueError(
                    f"{name} = {limit:g} is impossible: the least that can be reached is "
                    f"{used:.8g}, {by}"
                )
