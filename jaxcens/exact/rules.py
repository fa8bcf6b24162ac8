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

from jaxcens.core.compiling import is_outermost, jit
from jaxcens.core.fields import TIME
from jaxcens.core.programs import is_built_in
from jaxcens.core.pytree import ranges_of, replaced
from jaxcens.core.sizes import capacity
from jaxcens.exact.followed import SIMULATE, Followed, check_chances, followed, reads_time
from jaxcens.exact.weights import MOST_CELLS, units_on_test
from jaxcens.plans.base import Plan, check_plan, defines
from jaxcens.plans.kinds.arms import Arms
from jaxcens.plans.kinds.first_failure import FirstFailure, ungrouped
from jaxcens.plans.kinds.joint import Joint
from jaxcens.plans.kinds.progressive import is_scheduled
from jaxcens.plans.kinds.timed import Timed
from jaxcens.plans.padding import LEAST_ROWS, Padded, can_pad

MOST_UNITS = 5000
MOST_WORK = 2e10
_SCATTER_COST = 10
_MOST_PADDED, _MOST_PADDED_WORK = 256, 2e8
_IS_PADDED = ContextVar("is_padded", default=True)


def _threshold_names(plan: Plan) -> list[str]:
    return [name for name, allowed in ranges_of(plan).items() if allowed is TIME]


def reacts_to_time(plan: Plan) -> bool:
    """Whether what a plan that acts at failures does depends on when they come."""
    if is_built_in(type(plan)):
        return bool(_threshold_names(plan))
    return defines(plan, "deadline") or reads_time(plan)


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


def _schedule_of(plan: Plan) -> Array | None:
    """The removals, if they are the same in every run."""
    own = plan.plan if isinstance(plan, Followed) else plan
    return own.removals if is_scheduled(own) else None  # type: ignore[attr-defined]


def _is_random(plan: Plan) -> bool:
    return plan.is_random if isinstance(plan, Followed) else defines(plan, "removal_probabilities")


def spare_units(padded: Padded) -> Array:
    """The spare counts that each stage can have: one, or all from 0 up."""
    plan, n, m, _ = padded
    if (removals := _schedule_of(plan)) is not None:
        on_test = units_on_test(removals, n)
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
    if isinstance(plan, Followed):
        return plan.table(time)

    def entry(i: Array, spare: Array) -> Array:
        if _is_random(plan):
            return jnp.asarray(plan.removal_probabilities(i, time, spare))
        return jnp.clip(plan.withdraw(i, time, spare, jax.random.key(0)), 0, spare).astype(int)

    return jax.vmap(jax.vmap(entry, (None, 0)))(jnp.arange(plan.m), _all_spare(plan))


def rule_at(plan: Plan, time: Array) -> Withdrawal:
    """The removal rule in force at a time."""
    if (removals := _schedule_of(plan)) is not None:
        return Withdrawal(removals[:, None], lambda flow: flow)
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


def _costs(plan: Plan) -> tuple[int, int]:
    """The entries in the largest table, and the operations in one solution."""
    n, m = plan.n, plan.m
    if isinstance(plan, Timed):
        return m * max(m, len(plan.times)), _SCATTER_COST * len(plan.times) * m**2
    segments = 1 + sum(np.size(getattr(plan, name)) for name in _threshold_names(plan))
    width = n - m + 1 if _schedule_of(plan) is None else 1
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
    if isinstance(plan, Joint):
        raise ValueError(
            f"the units of a Joint test differ, so it has no exact results. {SIMULATE}"
        )
    if isinstance(plan, Arms):
        raise ValueError("this is for one arm at a time: take each from plan.arms, with life.at")
    if isinstance(plan, FirstFailure):
        return replaced(plan, plan=exact_plan(plan.plan, repeats))
    if is_built_in(type(plan)) or isinstance(plan, Timed) or plan.n > MOST_UNITS:
        _check_size(plan, type(plan).__name__, repeats)
        return plan
    own = followed(plan)
    _check_size(own, type(plan).__name__, repeats)
    check_chances(own)
    return own
