"""One layout of arms, tried: its value, and how far it is over each limit."""

import dataclasses
import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcens.core.jaxprs import equations_in
from jaxcens.core.traced_functions import is_built_in
from jaxcens.core.types import Tree
from jaxcens.design.criteria.base import Criterion
from jaxcens.design.criteria.time_and_cost import Cost, Time
from jaxcens.design.problem import SLACK, CriterionFunction, DesignProblem, is_simulated, parts_of
from jaxcens.design.tuning.figures import SLOPED, TuningProblem, figures_at
from jaxcens.design.tuning.settings import ArmTuple, TunedSetting
from jaxcens.exact.removal_tables import ReadyPlan
from jaxcens.plans.base import Arm, Plan
from jaxcens.plans.sampler import simulate
from jaxcens.simulated.simulation import noting_simulation

_MOST_FORWARD = 8  # entries of a step, up to which forward derivatives compile sooner
_SHARE = 1 / 32  # of a simulated criterion's tests, for one step of a search


class Trial(NamedTuple):
    """One set of arms that has been tried, with its value and its excess over each limit.

    With ``units``, each arm counts as having so many, which need not be whole.
    """

    layout: ArmTuple
    units: np.ndarray | None
    value: float
    excess: np.ndarray  # over each cap, and then under each free arm's least failures
    slopes: np.ndarray | None = None  # of the value and then of each excess, in the step
    is_identified: bool = True

    @property
    def rank(self) -> tuple[float, float]:
        """A key to sort by: trials within the limits come first, in order of value."""
        worst = float(self.excess.max(initial=0))
        return worst * (worst > SLACK), self.value


def best(trials: Sequence[Trial]) -> Trial:
    """The best of some trials: the first, if several tie."""
    return min(trials, key=lambda trial: trial.rank)


def _as_function(criterion: CriterionFunction, is_redrawn: bool) -> Callable[[Plan, Array], Array]:
    """A function that is new to JAX, so that it is traced as it is now."""
    if is_redrawn and isinstance(criterion, Criterion):
        return lambda plan, draw: criterion.rerun(draw, _SHARE)(plan)
    return lambda plan, draw: criterion(plan)  # type: ignore[return-value]


@dataclasses.dataclass
class Evaluator:
    """Gives the ``Trial`` of any arms. If they ``resize``, one program serves many sizes.

    The objective ``is_own`` if it is a user's function, and ``is_noisy`` if it simulates. It is
    ``in_jax`` if it has a derivative in one of the ``modes``: True for forward, False for reverse.
    """

    given: Plan
    goal: DesignProblem
    free: Sequence[int]
    least_failures: float
    tuned: Sequence[TunedSetting]
    resize: bool

    def __post_init__(self) -> None:
        objective, measures = self.goal.objective, [x for x, _ in self.goal.caps.values()]
        self.is_noisy, self.in_jax, self.modes = is_simulated(objective), True, [True, False]
        self.is_own, self.has_differenced = not isinstance(objective, Criterion), False
        self.calls_sample = False
        if self.is_own:
            self._examine(objective)
        caps = [limit for _, limit in self.goal.caps.values()]
        floors = [self.least_failures] * len(self.free) if self.least_failures else []
        self.limits = np.array(caps + floors, float)
        self.rates = np.array([1 / (abs(x) or 1) for x in caps] + [-1 / x for x in floors])
        criteria: list[Tree] = [objective, *measures]
        self.exact = tuple(x if parts_of(x) and not is_simulated(x) else None for x in criteria)
        self.others = tuple(
            _as_function(x, i == 0) if own is None and (i or self.in_jax) else None
            for i, (x, own) in enumerate(zip(criteria, self.exact, strict=True))
        )

    def _examine(self, function: CriterionFunction) -> None:
        """Find out whether JAX can differentiate a user's function, and whether that simulates."""

        def at(step: Array) -> Array:
            layout = self.given.as_arms()
            for setting in self.tuned:
                layout = setting.slot.moved(layout, step * jnp.ones(setting.slot.size))
            return jnp.asarray(function(self.given.with_arms(layout)), float).reshape(())

        with noting_simulation() as calls:
            for is_forward, derivative in ((False, jax.jacrev), (True, jax.jacfwd)):
                try:
                    program = jax.make_jaxpr(derivative(at))(0.0)
                except Exception:  # plain Python raises all kinds on tracers; a real fault recurs
                    self.modes.remove(is_forward)
                else:
                    names = (step.params.get("name") for step in equations_in(program.jaxpr))
                    self.calls_sample = not calls and simulate.__name__ in names
                    break
        self.is_noisy, self.in_jax = bool(calls), bool(self.modes)
        if self.is_noisy and not self.in_jax:
            raise ValueError(
                "a criterion that calls expectation must be written in JAX, since finite "
                "differences of a simulation are biased"
            )

    def _ready(self, arm: Arm) -> Arm:
        is_padded = self.resize and is_built_in(type(arm.plan.without_groups()[0].unwrapped()))
        return arm._replace(plan=ReadyPlan.of(arm.plan)) if is_padded else arm

    def _problem(self, layout: ArmTuple, units: np.ndarray | None) -> TuningProblem:
        is_exact = self.least_failures or any(x is not None for x in self.exact)
        copies = np.ones(len(layout)) if units is None else units / [x.plan.n for x in layout]
        parts = []
        for i, arm in enumerate(layout):
            if is_built_in(type(arm.plan)) and arm.plan.has_independent_units:
                parts.append(arm._replace(plan=arm.plan.with_units(1)))
                copies[i] *= arm.plan.n
            else:
                parts.append(self._ready(arm) if is_exact else arm)
        is_timed = any(isinstance(y, Time) for x in self.exact if x for y in x.parts)
        timing = self.goal.time_criterion
        problem = TuningProblem(
            self.exact,
            self.others,
            Cost(timing) if self.least_failures and timing else None,
            np.append(0, self.limits),
            np.append(1, self.rates),
            tuple(parts),
            copies,
            tuple(map(self._ready, layout)) if is_timed else None,
            self.given.with_arms(layout) if any(self.others) else None,
            self.given,
            tuple(setting.slot for setting in self.tuned),
            tuple(self.free),
        )
        # One signature, whether a number came as a Python float or as an array.
        return jax.tree.map(np.asarray, problem)

    def sloped(self, layout: ArmTuple, units: np.ndarray | None = None, draw: int = 0) -> Trial:
        """With slopes. A simulated objective is that of the ``draw``, on a share of its tests."""
        problem = self._problem(layout, units)
        is_forward = self.modes == [True] or (problem.size <= _MOST_FORWARD and True in self.modes)
        is_heavy = self.is_noisy or not is_forward
        effort = "hasty" if problem.is_light else "batched" if is_heavy else "compile_fast"
        table, is_identified = jax.device_get(SLOPED[effort](problem, np.int32(draw), is_forward))
        value = table[0, 0] if self.in_jax else self.value(layout)
        value, *excess = np.nan_to_num([value, *table[1:, 0]], nan=np.inf, posinf=np.inf).tolist()
        return Trial(layout, units, value, np.array(excess), table[:, 1:], bool(is_identified))

    def value(self, layout: ArmTuple) -> float:
        """The objective, by a plain call."""
        value = np.asarray(self.goal.objective(self.given.with_arms(layout)), float).item()
        return math.inf if math.isnan(value) else value

    def __call__(self, layout: ArmTuple, units: np.ndarray | None = None) -> Trial:
        """With a simulated objective in full, and then without slopes."""
        if not self.is_noisy:
            return self.sloped(layout, units)
        plan, timing = self.given.with_arms(layout), self.goal.time_criterion
        amounts = [measure(plan) for measure, _ in self.goal.caps.values()]
        if self.least_failures and timing:
            amounts += [Cost(timing).failures(plan.with_arms([layout[i]])) for i in self.free]
        excess = (np.array(amounts, float) - self.limits) * self.rates
        return Trial(layout, units, self.value(layout), np.where(np.isnan(excess), np.inf, excess))

    def traced(self, layout: ArmTuple, units: np.ndarray | None) -> Callable[[Array], Array]:
        """The value and the excesses as a JAX function of a step, which is a pytree."""
        return jax.tree_util.Partial(figures_at, self._problem(layout, units))
