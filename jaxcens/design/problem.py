"""What a design is after: a criterion to lower, and caps to stay under."""

import dataclasses
import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcens.core.checks import as_floats, as_numbers
from jaxcens.core.traced_functions import TracedFunction
from jaxcens.core.types import Numbers
from jaxcens.design.criteria import Cost, Criterion, Lives, Parametric, Time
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


def traced_objective(objective: CriterionFunction, plan: Plan) -> TracedFunction:
    """A user's criterion as it is now, for plans of this kind and size."""
    return TracedFunction.of(
        lambda plan: jnp.asarray(objective(plan), float).reshape(()), as_floats(plan)
    )


@dataclasses.dataclass(frozen=True, eq=False)
class DesignProblem:
    """A criterion to lower, and the caps to stay under.

    ``time_criterion`` measures the expected duration, if there is a lifetime to reckon it under.
    ``caps`` maps the name of each cap to what it measures and its limit.
    """

    objective: CriterionFunction
    time_criterion: Time | None
    caps: dict[str, tuple[Criterion, float]]

    @classmethod
    def of(
        cls,
        criterion: CriterionFunction,
        life: Lives | None,
        max_time: float | None,
        cost: Cost | None,
        max_cost: float | None,
    ) -> "DesignProblem":
        """Check a user's arguments. Time is reckoned under ``life``, or else the criterion's."""
        if not callable(criterion) or isinstance(criterion, type):
            raise ValueError(
                f"criterion must be a function of a plan, as D(life) is: {criterion!r}"
            )
        for given in (criterion, cost):
            if isinstance(given, Parametric):
                given.examine()
        sources = [Time(life)] if life is not None else [criterion, cost]
        planned = [x for x in sources if isinstance(x, Parametric)]
        time_criterion = Time(planned[0].lives, weights=planned[0].weights) if planned else None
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
        return cls(criterion, time_criterion, caps)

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
