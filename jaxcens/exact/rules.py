"""A plan's rules as tables, one for each stretch of time between its thresholds."""

import contextlib
from collections.abc import Callable, Iterator
from contextvars import ContextVar
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxcens.core.checks import as_floats, is_traced
from jaxcens.core.compiling import is_outermost, jit
from jaxcens.core.fields import TIME
from jaxcens.core.programs import is_built_in
from jaxcens.core.pytree import ranges_of, replaced
from jaxcens.core.sizes import capacity
from jaxcens.exact.weights import MOST_CELLS, units_on_test
from jaxcens.plans.base import Plan, check_plan, deadlines_of, defines
from jaxcens.plans.kinds.arms import Arms
from jaxcens.plans.kinds.first_failure import ungrouped
from jaxcens.plans.kinds.joint import Joint
from jaxcens.plans.kinds.progressive import Scheduled
from jaxcens.plans.kinds.timed import Timed
from jaxcens.plans.padding import LEAST_ROWS, Padded, can_pad

MOST_UNITS = 5000
MOST_WORK = 2e10
_SCATTER_COST = 10
_MOST_PADDED, _MOST_PADDED_WORK = 256, 2e8
_IS_PADDED = ContextVar("is_padded", default=True)
_SIMULATE = "Estimate it with jaxcens.monte_carlo(key, life, plan, replications)."


def _threshold_names(plan: Plan) -> list[str]:
    return [name for name, allowed in ranges_of(plan).items() if allowed is TIME]


def has_thresholds(plan: Plan) -> bool:
    """Whether the plan declares any time at which its rules change."""
    return bool(_threshold_names(plan))


@jit
def rank_thresholds(plan: Plan, extra: ArrayLike) -> tuple[Plan, Array, Array]:
    """The plan with ranks for thresholds, when each segment starts, and the ranks of ``extra``.

    Segment k then lies between ranks k and k + 1. Ranks keep tied thresholds apart, so that each
    has the right gradient.
    """
    names = _threshold_names(plan)
    parts = [jnp.asarray(getattr(plan, name)) for name in names]
    times = jnp.concatenate([*(part.ravel() for part in parts), extra])
    order = jnp.argsort(times, stable=True)
    ranks = jnp.split(jnp.argsort(order) + 1.0, np.cumsum([part.size for part in parts], dtype=int))
    ranked = {k: r.reshape(p.shape) for k, r, p in zip(names, ranks, parts, strict=False)}
    return replaced(plan, **ranked), jnp.append(0, times[order]), ranks[-1]


def _has_one_path(plan: Plan) -> bool:
    return type(plan).withdraw is Scheduled.withdraw and plan.deterministic


def _is_random(plan: Plan) -> bool:
    return defines(plan, "removal_probabilities")


def spare_units(padded: Padded) -> Array:
    """The spare counts that each stage can have: one, or all from 0 up."""
    plan, n, m, _ = padded
    if _has_one_path(plan):
        on_test = units_on_test(plan.removals, n)  # type: ignore[attr-defined]
        return (on_test - m + jnp.arange(plan.m))[:, None]
    return _all_spare(plan)


def _all_spare(plan: Plan) -> Array:
    return jnp.broadcast_to(jnp.arange(plan.n - plan.m + 1), (plan.m, plan.n - plan.m + 1))


class Withdrawal(NamedTuple):
    """What a failure does, by stage and spare count."""

    withdrawn: Array  # the expected number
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
    if _has_one_path(plan):
        return Withdrawal(plan.removals[:, None], lambda flow: flow)  # type: ignore[attr-defined]
    table, spare = _table(plan, time), jnp.arange(plan.n - plan.m + 1)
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


@jit
def _declaration_faults(plan: Plan) -> tuple[Array, Array]:
    """Whether a rule changes anywhere but at a threshold, and whether probabilities are unsound."""
    ranked, starts, _ = rank_thresholds(plan, jnp.zeros(0))
    ends = jnp.append(starts[1:], jnp.inf)
    spare = _all_spare(plan)

    def examine(segment: tuple[Array, Array, Array]) -> tuple[Array, Array]:
        rank, start, end = segment
        table, high = _table(ranked, rank + 0.5), jnp.minimum(end, 1e30)
        times = jnp.minimum(start * (1 + 1e-5) + 1e-30, high), high * (1 - 1e-5)
        same = [jnp.allclose(_table(plan, time), table) for time in times]
        steady = (same[0] & same[1]) | (high <= start * (1 + 1e-4))
        if not _is_random(plan):
            return steady, jnp.asarray(True)
        possible = jnp.where(spare[0] <= spare[..., None], table, 0)
        return steady, jnp.allclose(possible.sum(-1), 1, atol=1e-4) & jnp.all(table >= 0)

    steady, sound = jax.lax.map(examine, (jnp.arange(len(starts)), starts, ends))
    rank = deadlines_of(ranked)
    stops = jnp.where(rank < jnp.inf, starts[rank.clip(0, len(starts) - 1).astype(int)], jnp.inf)
    return ~(jnp.all(steady) & jnp.all(stops == deadlines_of(plan))), ~jnp.all(sound)


def _costs(plan: Plan) -> tuple[int, int]:
    """The entries in the largest table, and the operations in one solution."""
    n, m = plan.n, plan.m
    if isinstance(plan, Timed):
        return m * max(m, len(plan.times)), _SCATTER_COST * len(plan.times) * m**2
    segments = 1 + sum(np.size(getattr(plan, name)) for name in _threshold_names(plan))
    width = 1 if _has_one_path(plan) else n - m + 1
    states = m * width * (width if _is_random(plan) else 1)
    work = segments * n * states * (1 if _is_random(plan) else _SCATTER_COST)
    return max(states, segments * n * m), work


@contextlib.contextmanager
def unpadded() -> Iterator[None]:
    """For a size that is solved so often that it earns a program of its own."""
    token = _IS_PADDED.set(False)
    try:
        yield
    finally:
        _IS_PADDED.reset(token)


def for_solving(plan: Plan, repeats: int = 1) -> Padded:
    """The plan padded, for as long as the extra work takes far less time than compiling.

    The ordinary lifetimes that the chain steps through may be any number from n up.
    """
    size = capacity(max(plan.m, ungrouped(plan)[0].n - plan.m), LEAST_ROWS)
    if size <= _MOST_PADDED and can_pad(plan) and is_outermost() and _IS_PADDED.get():
        padded = Padded.to(plan, 2 * size, size)
        if repeats * _costs(padded.plan)[1] <= _MOST_PADDED_WORK:
            return padded
    return Padded.exactly(plan)


def check_exact(plan: Plan, repeats: int = 1) -> None:
    """Refuse, before any work, a plan that hides its rules or is too large."""
    check_plan(plan)
    if isinstance(plan, Joint):
        raise ValueError(
            f"the units of a Joint test differ, so it has no exact results. {_SIMULATE}"
        )
    if isinstance(plan, Arms):
        raise ValueError("this is for one arm at a time: take each from plan.arms, with life.at")
    plan = ungrouped(plan)[0]
    name = type(plan).__name__
    if not (_is_random(plan) or plan.deterministic):
        raise ValueError(
            f"plan {name} declares neither removal_probabilities nor deterministic = True, so "
            f"nothing exact can be computed for it. {_SIMULATE}"
        )
    n, m, (cells, work) = plan.n, plan.m, _costs(plan)
    for what, size, limit in (
        ("n", n, MOST_UNITS),
        ("table size", cells, MOST_CELLS),
        ("work", repeats * work, MOST_WORK),
    ):
        if size > limit:
            raise ValueError(
                f"plan {name} with n = {n} and m = {m} is too large for exact results: its {what} "
                f"is {size:,}, past the limit of {limit:,.0f}. {_SIMULATE}"
            )
    is_known = is_built_in(type(plan)) or isinstance(plan, Timed) or _has_one_path(plan)
    if is_known or is_traced(plan):
        return
    with jax.ensure_compile_time_eval():
        unsteady, unsound = _declaration_faults(as_floats(plan))
    if unsound:
        raise ValueError(f"{name}.removal_probabilities must add up to 1 over 0..spare units")
    if unsteady:
        raise ValueError(
            f"for exact results, the rules of {name} may use time only by comparing it with fields "
            f"declared as threshold(), and a deadline must be such a field. {_SIMULATE}"
        )
