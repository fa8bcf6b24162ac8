"""The value of a layout of arms, how far it is over each limit, and the gradients of those.

One compiled program gives them all. It takes the arms as they are, and differentiates in a *step*
away from them, which has an entry for each number that is tuned and then one for each arm's units.
"""

from collections.abc import Callable, Hashable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcens.core.compiling import broadcasting, jit
from jaxcens.core.fields import static
from jaxcens.core.pytree import Pytree
from jaxcens.core.types import AnyArray, Tree
from jaxcens.design.criteria.base import Criterion, Parametric
from jaxcens.design.criteria.precision import Precision
from jaxcens.design.criteria.time_and_cost import Cost
from jaxcens.design.tuning.settings import ArmTuple, Slot
from jaxcens.exact.expectations import duration, expected_time
from jaxcens.lifetimes.base import Lifetime
from jaxcens.plans.base import Arm, Plan


class TuningProblem(Pytree):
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
            leaves, structure = jax.tree.flatten(part)
            kinds.setdefault((structure, *map(jnp.shape, leaves)), []).append(i)

        def of_part(part: Arm) -> Array:
            return f(self.frame.with_arms([part]))

        found: dict[int, Array] = {}
        for places in kinds.values():
            if len(places) == 1:
                found[places[0]] = of_part(parts[places[0]])
            else:
                batch = jax.tree.map(lambda *x: jnp.stack(x), *(parts[i] for i in places))
                found |= zip(places, jax.vmap(of_part)(batch), strict=True)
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
            every = copies * self._of_each_part(parts, self.failures.failures)
            found = every[np.array(self.free)]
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
def figures_at(problem: TuningProblem, step: Array) -> Array:
    """The value, and the excess over each limit."""
    found = [problem.amounts(i, jnp.int32(0), step)[0] for i in range(problem.count)]
    return (jnp.concatenate(found) - problem.limits) * problem.rates


def _sloped(problem: TuningProblem, draw: Tree, is_forward: bool) -> tuple[Array, Array]:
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


SLOPED = {
    x: jit(_sloped, static="is_forward", effort=x) for x in ("hasty", "compile_fast", "batched")
}
"""That program, by the effort that it is compiled with."""
