"""The value of a layout of arms, how far it is over each limit, and the gradients of those.

One compiled program gives them all. It takes the arms as they are, and differentiates in a *step*
away from them, which has an entry for each number that is tuned and then one for each arm's units.
"""

import dataclasses
import math
from collections.abc import Callable, Hashable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcens.core.compiling import broadcasting, jit
from jaxcens.core.fields import static
from jaxcens.core.pytree import Pytree
from jaxcens.core.traced_functions import is_built_in
from jaxcens.core.types import AnyArray, Tree
from jaxcens.design.criteria.base import Criterion, Parametric
from jaxcens.design.criteria.precision import Precision
from jaxcens.design.criteria.time_and_cost import Cost, Time
from jaxcens.design.problem import SLACK, CriterionFunction, DesignProblem, is_simulated, parts_of
from jaxcens.design.tuning.settings import ArmTuple, Slot, TunedSetting
from jaxcens.exact.expectations import duration, expected_time
from jaxcens.exact.removal_tables import ReadyPlan
from jaxcens.lifetimes.base import Lifetime
from jaxcens.plans.base import Arm, Plan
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


class _Problem(Pytree):
    """A layout and what is asked of it, as compiled code takes them.

    Information and failures add up over the ``parts``, each of which counts so many ``copies``.
    The time needs the ``arms`` at their true sizes, and a function of a plan needs the ``plan``.
    """

    # The objective and then the caps' measures. Each is in one of these, with None in the other.
    exact: tuple[Criterion | None, ...]
    others: tuple[Callable[[Plan, Array], Array] | None, ...] = static()
    failures: Cost | None
    limits: AnyArray  # 0 for the value, then the caps, and the least failures for each free arm
    rates: AnyArray  # what turns an amount past its limit into an excess
    parts: ArmTuple
    copies: AnyArray
    arms: ArmTuple | None
    plan: Plan | None
    frame: Plan  # of the given kind and size, to join arms by
    slots: tuple[Slot, ...] = static()
    free: tuple[int, ...] = static()

    def _moved(self, layout: ArmTuple, step: Array) -> ArmTuple:
        for slot in self.slots:
            layout, step = slot.moved(layout, step[: slot.size]), step[slot.size :]
        return layout

    def _of_each_part(self, parts: ArmTuple, f: Callable[[Plan], Array]) -> Array:
        """Like parts are worked as a batch, which is compiled once."""
        kinds: dict[Hashable, list[int]] = {}
        for i, part in enumerate(parts):
            kinds.setdefault(
                (jax.tree.structure(part), *map(jnp.shape, jax.tree.leaves(part))), []
            ).append(i)
        found: dict[int, Array] = {}
        for places in kinds.values():
            batch = jax.tree.map(lambda *x: jnp.stack(x), *(parts[i] for i in places))
            if len(places) == 1:
                found[places[0]] = f(self.frame.with_arms([parts[places[0]]]))
            else:
                found |= zip(
                    places, jax.vmap(lambda x: f(self.frame.with_arms([x])))(batch), strict=True
                )
        return jnp.stack([found[i] for i in range(len(parts))])

    @property
    def count(self) -> int:
        """How many ``amounts`` there are."""
        return len(self.exact) + (self.failures is not None)

    def amounts(self, i: int, draw: Array, step: Array) -> tuple[Array, Array]:
        """One criterion, or after those the free arms' failures; and if the model is identified."""
        parts, copies = self._moved(self.parts, step), self.copies * (1 + step[-len(self.parts) :])

        def total(verb: Callable[..., Tree], life: Lifetime, *more: Hashable) -> Tree:
            if verb in (expected_time, duration):
                return verb(life, self.frame.with_arms(self._moved(self.arms or (), step)))
            each = self._of_each_part(parts, lambda plan: verb(life, plan, *more))
            return jnp.tensordot(copies, each, 1)

        found, is_identified = jnp.zeros(()), jnp.asarray(True)
        if self.failures is not None and i == len(self.exact):
            found = (copies * self._of_each_part(parts, self.failures.failures))[
                np.array(self.free)
            ]
        elif isinstance(exact := self.exact[i], Precision):
            found, is_identified = exact.judged(total)
        elif exact is not None:
            found = exact.from_totals(self.frame, total)
        elif (other := self.others[i]) and self.plan is not None:
            plan = self.plan.with_arms(self._moved(self.plan.as_arms(), step))
            found = jnp.asarray(other(plan, draw), float).reshape(())
        return jnp.ravel(found), is_identified

    @property
    def is_light(self) -> bool:
        """Whether it is of single units under single lifetimes, which take next to no time."""
        parts = (x for criterion in self.exact if criterion for x in criterion.parts)
        has_batch = any(isinstance(x, Parametric) and x.has_batch for x in parts)
        return not (has_batch or self.arms or self.plan or any(x.plan.n > 1 for x in self.parts))

    @property
    def size(self) -> int:
        """The entries of a step."""
        return sum(slot.size for slot in self.slots) + len(self.parts)


@broadcasting
def _figures(problem: _Problem, step: Array) -> Array:
    """The value, and the excess over each limit."""
    found = jnp.concatenate(
        [problem.amounts(i, jnp.int32(0), step)[0] for i in range(problem.count)]
    )
    return (found - problem.limits) * problem.rates


def _sloped(problem: _Problem, draw: Tree, is_forward: bool) -> tuple[Array, Array]:
    """Those figures in rows, each followed by its slopes. Apart, each takes only its own work."""

    def rows(i: int) -> tuple[Array, Array]:
        def at(step: Array) -> tuple[Array, tuple[Array, Array]]:
            found = problem.amounts(i, draw, step)
            return found[0], found

        derivative = jax.jacfwd if is_forward else jax.jacrev
        slopes, (amounts, is_identified) = derivative(at, has_aux=True)(jnp.zeros(problem.size))
        return jnp.c_[amounts, slopes], is_identified

    tables, flags = zip(*map(rows, range(problem.count)), strict=True)
    table = jnp.concatenate(tables).at[:, 0].subtract(problem.limits)
    return table * problem.rates[:, None], flags[0]


_PROGRAMS = {
    x: jit(_sloped, static="is_forward", effort=x) for x in ("hasty", "compile_fast", "batched")
}


def _as_function(criterion: CriterionFunction, is_redrawn: bool) -> Callable[[Plan, Array], Array]:
    """A function that is new to JAX, so that it is traced as it is now."""
    if is_redrawn and isinstance(criterion, Criterion):
        return lambda plan, draw: criterion.rerun(draw, _SHARE)(plan)
    return lambda plan, draw: criterion(plan)  # type: ignore[return-value]


@dataclasses.dataclass
class Evaluator:
    """Gives the ``Trial`` of any arms. If they ``resize``, one program serves many sizes."""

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
        if self.is_own:
            self._examine(objective)
        caps = [limit for _, limit in self.goal.caps.values()]
        self.limits = np.array(
            [*caps, *[self.least_failures] * len(self.free) * bool(self.least_failures)], float
        )
        self.rates = np.where(np.arange(len(self.limits)) < len(caps), 1, -1) / np.where(
            self.limits, abs(self.limits), 1
        )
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
                    jax.eval_shape(derivative(at), 0.0)
                except Exception:  # plain Python raises all kinds on tracers; a real fault recurs
                    self.modes.remove(is_forward)
                else:
                    break
        self.is_noisy, self.in_jax = bool(calls and self.modes), bool(self.modes)

    def _ready(self, arm: Arm) -> Arm:
        is_padded = self.resize and is_built_in(type(arm.plan.without_groups()[0]))
        return arm._replace(plan=ReadyPlan.of(arm.plan)) if is_padded else arm

    def _problem(self, layout: ArmTuple, units: np.ndarray | None) -> _Problem:
        is_exact = self.least_failures or any(x is not None for x in self.exact)
        parts, copies = (
            [],
            np.ones(len(layout)) if units is None else units / [x.plan.n for x in layout],
        )
        for i, arm in enumerate(layout):
            if is_built_in(type(arm.plan)) and arm.plan.has_independent_units:
                parts.append(arm._replace(plan=arm.plan.with_units(1)))
                copies[i] *= arm.plan.n
            else:
                parts.append(self._ready(arm) if is_exact else arm)
        is_timed = any(isinstance(y, Time) for x in self.exact if x for y in x.parts)
        timing = self.goal.time_criterion
        problem = _Problem(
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
        program = _PROGRAMS[
            "batched" if self.is_noisy else "hasty" if problem.is_light else "compile_fast"
        ]
        table, is_identified = jax.device_get(program(problem, np.int32(draw), is_forward))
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
        return jax.tree_util.Partial(_figures, self._problem(layout, units))
