"""A plan's rules as tables, one for each stretch of time between its thresholds."""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxcens.core.compiling import jit
from jaxcens.core.fields import SIGNED_TIME, TIME
from jaxcens.core.padded_lengths import padded_length
from jaxcens.core.pytree import ranges_of, replaced, unchecked
from jaxcens.core.traced_functions import is_built_in
from jaxcens.core.types import AnyArray
from jaxcens.exact.traced_plans import SIMULATE, check_chances, reads_time, traced_plan
from jaxcens.exact.weights import MOST_CELLS, units_on_test
from jaxcens.plans.amended import Amended
from jaxcens.plans.base import Plan, check_plan, defines, spare_at_start
from jaxcens.plans.padding import LEAST_ROWS, PaddedPlan

MOST_UNITS = 5000
MOST_WORK = 2e10
_SCATTER_COST = 10
_MOST_PADDED, _MOST_PADDED_WORK = 256, 2e8


def _own_thresholds(plan: Plan) -> dict[str, Array]:
    names = (name for name, x in ranges_of(plan).items() if x is TIME or x is SIGNED_TIME)
    return {name: getattr(plan, name) for name in names}


def _thresholds(plan: Plan) -> list[Array]:
    """The plan's own, and then those of any plan that it amends."""
    inner = _thresholds(plan.plan) if isinstance(plan, Amended) else []
    return [*_own_thresholds(plan).values(), *inner]


def thresholds_of(plan: Plan) -> np.ndarray:
    """The times at which a concrete plan's rules can change, in order."""
    times = np.concatenate([np.zeros(0), *map(np.ravel, _thresholds(exact_plan(plan)))])
    return np.unique(times[np.isfinite(times)])


def _with_thresholds(plan: Plan, values: Iterator[Array]) -> Plan:
    own = {name: next(values) for name in _own_thresholds(plan)}
    inner = {"plan": _with_thresholds(plan.plan, values)} if isinstance(plan, Amended) else {}
    return replaced(plan, **own, **inner)


def reacts_to_time(plan: Plan) -> bool:
    """Whether what a plan that acts at failures does depends on when they come."""
    if is_built_in(type(rules := (plan := plan.without_groups()[0]).unwrapped())):
        return bool(_thresholds(plan))
    return defines(plan, "deadline") or reads_time(rules)


@jit
def rank_thresholds(plan: Plan, extra: ArrayLike) -> tuple[Plan, Array, Array]:
    """The plan with ranks for thresholds, when each segment starts, and the ranks of ``extra``.

    Segment k then lies between ranks k and k + 1. Ranks keep tied thresholds apart, so that each
    has the right gradient.
    """
    parts = [jnp.asarray(x) for x in _thresholds(plan)]
    times = jnp.concatenate([*(part.ravel() for part in parts), extra])
    order = jnp.argsort(times, stable=True)
    ranks = jnp.split(jnp.argsort(order) + 1.0, np.cumsum([part.size for part in parts], dtype=int))
    ranked = (rank.reshape(part.shape) for rank, part in zip(ranks, parts, strict=False))
    return _with_thresholds(plan, ranked), jnp.append(0, times[order]), ranks[-1]


def _is_random(plan: Plan) -> bool:
    return defines(plan, "removal_probabilities")


def spare_units(padded: PaddedPlan) -> Array:
    """The spare counts that each stage can have: one, or all from 0 up."""
    plan, n, m = padded.plan, padded.n, padded.m
    if (removals := plan.scheduled_removals()) is not None:
        on_test = units_on_test(removals, n)
        return (on_test - m + jnp.arange(plan.m))[:, None]
    return _all_spare(plan)


def _all_spare(plan: Plan) -> Array:
    return jnp.tile(jnp.arange(spare_at_start(plan) + 1), (plan.m, 1))


class Withdrawal(NamedTuple):
    """What a failure does, by stage and spare count."""

    withdrawn: AnyArray  # the expected number
    move: Callable[[Array], Array]  # takes probabilities over spare counts through the removal


def _table(plan: Plan, time: Array) -> Array:
    """The plan's removal probabilities, or its removals, for every stage and spare count."""

    def entry(i: Array, spare: Array) -> Array:
        if _is_random(plan):
            return jnp.asarray(plan.removal_probabilities(i, time, spare))
        return jnp.clip(plan.withdraw(i, time, spare, jax.random.key(0)), 0, spare).astype(int)

    return jax.vmap(jax.vmap(entry, (None, 0)))(jnp.arange(plan.m), _all_spare(plan))


def rule_at(plan: Plan, time: Array) -> Withdrawal:
    """The removal rule in force at a time."""
    if (removals := plan.scheduled_removals()) is not None:
        return Withdrawal(removals[:, None], lambda flow: flow)
    table, spare = _table(plan, time), jnp.arange(spare_at_start(plan) + 1)
    if not _is_random(plan):
        stages = jnp.arange(plan.m)[:, None]
        return Withdrawal(
            table, lambda flow: jnp.zeros_like(flow).at[stages, spare - table].add(flow)
        )
    gone = spare[:, None] - spare
    matrix = jnp.where(gone >= 0, table[:, spare[:, None], gone], 0)
    return Withdrawal(
        jnp.sum(matrix * gone, -1), lambda flow: jnp.einsum("is,ist->it", flow, matrix)
    )


def _costs(plan: Plan) -> tuple[int, int]:
    """The entries in the largest table, and the operations in one solution."""
    n, m = plan.n, plan.m
    segments = 1 + sum(map(np.size, _thresholds(plan)))
    if plan.withdraws_at_set_times:
        return m * max(m, segments - 1), _SCATTER_COST * (segments - 1) * m**2
    width = spare_at_start(plan) + 1 if plan.scheduled_removals() is None else 1
    states = m * width * (width if _is_random(plan) else 1)
    work = segments * n * states * (1 if _is_random(plan) else _SCATTER_COST)
    return max(states, segments * n * m), work


def for_solving(plan: Plan, repeats: int = 1) -> PaddedPlan:
    """The plan padded, for as long as the extra work takes far less time than compiling.

    The ordinary lifetimes that the chain steps through may be any number from n up. A single unit,
    which a design solves very many times, keeps its own small program.
    """
    size = padded_length(max(plan.m, plan.without_groups()[0].n - plan.m), LEAST_ROWS)
    if size <= _MOST_PADDED and plan.n > 1:
        padded = PaddedPlan.of(plan, lambda _: (2 * size, size))
        if repeats * _costs(padded.plan)[1] <= _MOST_PADDED_WORK:
            return padded
    return PaddedPlan.of(plan)


class ReadyPlan(Plan):
    """A built-in plan that was checked and padded before a transformation, which could not pad it.

    ``plan`` has the padded rules, and ``sizes`` the other fields of its ``PaddedPlan``.
    """

    plan: Plan
    sizes: tuple[Array, Array, Array | None, Array | None]

    @classmethod
    def of(cls, plan: Plan) -> "ReadyPlan":
        """The exact results take this in place of the plan."""
        padded = for_solving(exact_plan(plan))
        return unchecked(cls, n=padded.plan.n, m=padded.plan.m, plan=padded.plan, sizes=padded[1:5])

    def inner_plans(self) -> tuple[Plan, ...]:
        return (self.plan,)


def _check_size(plan: Plan, name: str, repeats: int) -> None:
    n, m, (cells, work) = plan.n, plan.m, _costs(plan)
    for what, size, limit in (
        ("n", n, MOST_UNITS),
        ("table size", cells, MOST_CELLS),
        ("work", repeats * work, MOST_WORK),
    ):
        if size > limit:
            raise ValueError(
                f"plan {name} with n = {n} and m = {m} is too large for exact results: its {what} "
                f"is {size:,}, past the limit of {limit:,.0f}. {SIMULATE}"
            )


def exact_plan(plan: Plan, repeats: int = 1) -> Plan:
    """The plan as the engine takes it. One that cannot be followed, or is too large, is refused."""
    check_plan(plan)
    if plan.has_arms:
        raise ValueError("this is for one arm at a time: take each from plan.arms, with life.at")
    if not plan.has_one_population:
        name = type(plan).__name__
        raise ValueError(
            f"the units of a {name} test differ, so it has no exact results. {SIMULATE}"
        )
    if (rules := plan.without_groups()[0]) is not plan:
        return plan.with_groups_of(exact_plan(rules, repeats))
    if plan.unwrapped() is not plan:
        plan = plan.map_rules(exact_plan)
    if is_built_in(type(plan)) or plan.withdraws_at_set_times or plan.n > MOST_UNITS:
        _check_size(plan, type(plan).__name__, repeats)
        return plan
    own = traced_plan(plan)
    _check_size(own, type(plan).__name__, repeats)
    check_chances(own)
    return own


def require_exact_results(plan: Plan) -> None:
    """Refuse a plan that ``exact_plan`` refuses, or that has an arm which it does."""
    check_plan(plan)
    for arm in plan.as_arms():
        exact_plan(arm.plan.on_sets() or arm.plan)
