"""What every plan has in common: a removal rule and a stopping rule."""

from typing import ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcens.core.checks import as_numbers, is_traced, whole_number
from jaxcens.core.fields import static
from jaxcens.core.programs import is_built_in, meaning_of
from jaxcens.core.pytree import Value, counts_of, ranges_of
from jaxcens.core.types import AnyArray, Numbers, Scalar

MOST_FAILURES = 10_000_000
_MOST_UNITS = 100_000_000
_REMOVAL_HOOKS = "withdraw", "removal_probabilities"
RULES = *_REMOVAL_HOOKS, "deadline"


class Plan(Value):
    """A way to run ``n`` units to at most ``m`` failures.

    A new plan defines ``withdraw`` or ``removal_probabilities``, and ``deadline`` if it can stop
    early. In the rules, ``i`` is the number of earlier failures, and ``spare`` is the number of
    units on test that the remaining failures do not need. The rules are traced, so they branch
    with ``jnp.where``. All units left at the end are withdrawn. A subclass that defines either of
    the first two replaces both of its parent's.

    >>> import jaxcens as jc
    >>> class Halving(jc.Plan):
    ...     def withdraw(self, i, time, spare, key):
    ...         return spare // 2
    >>> jc.sample(jax.random.key(0), jc.Exponential(1.0), Halving(n=20, m=4)).removed.tolist()
    [8, 4, 2, 2]
    """

    n: int = static()
    m: int = static()

    deterministic: ClassVar[bool] = False
    """Says that ``withdraw`` ignores its key. It is only a note: the traced rule decides."""

    _scalars: ClassVar[tuple[str, ...]] = ()

    def __post_init__(self) -> None:
        n, m = whole_number("n", self.n), whole_number("m", self.m)
        if m > n:
            raise ValueError(f"m must be at most n: {n} units cannot give {m} failures")
        if n > _MOST_UNITS or m > MOST_FAILURES:
            raise ValueError(f"n must be at most {_MOST_UNITS:,}, and m at most {MOST_FAILURES:,}")
        self._set(n=n, m=m, **{name: _as_counts(name, x) for name, x in counts_of(self).items()})
        super().__post_init__()

    def withdraw(self, i: Array, time: Array, spare: Array, key: Array) -> Array:
        """How many units to withdraw at a failure. The count is clipped to 0..spare."""
        if not defines(self, "removal_probabilities"):
            raise TypeError(f"{type(self).__name__} must define withdraw or removal_probabilities")
        chances = self.removal_probabilities(i, time, spare)
        return jax.random.choice(key, len(chances), p=chances)

    def removal_probabilities(self, i: Array, time: Array, spare: Array) -> Array:
        """The chances of withdrawing 0, 1, ..., n - m units at a failure."""
        raise NotImplementedError

    def deadline(self, failures: Array) -> Scalar:
        """When a test with this many failures stops. If that time is past, it stops at once."""
        return jnp.inf

    def _inner(self) -> tuple["Plan", ...]:
        return ()

    def _rows(self) -> int:
        return self.m

    def _unused_rules(self) -> tuple[str, ...]:
        return RULES if self._inner() else ()

    def _uniforms_needed(self) -> int:
        return 0

    def _draws(self, key: Array, uniforms: Array, spare: Array) -> Array:
        return jax.random.split(key, self.m)

    def _withdraw_drawn(self, i: Array, time: Array, spare: Array, draw: Array) -> Array:
        if "withdraw" in removal_hooks(self):
            return self.withdraw(i, time, spare, draw)
        return Plan.withdraw(self, i, time, spare, draw)

    def _is_valid(self, spare: Array) -> Array:
        inside = [jnp.all(r.contains(getattr(self, name))) for name, r in ranges_of(self).items()]
        return jnp.all(jnp.asarray(inside, bool))


def _as_counts(name: str, value: Numbers) -> AnyArray:
    if is_traced(value):
        return jnp.asarray(value)
    if isinstance(value, np.ndarray) and value.dtype.kind == "i":
        return value
    counts = as_numbers(name, value)
    if not np.all((counts >= 0) & (counts % 1 == 0)):
        raise ValueError(f"{name} must be whole numbers of 0 or more, got {value!s}")
    return counts.astype(int)


def author_of(plan: Plan, *rules: str) -> type:
    """The latest class to define any of these rules, or by default any rule of removal."""
    names = rules or _REMOVAL_HOOKS
    return next(cls for cls in type(plan).__mro__ if not vars(cls).keys().isdisjoint(names))


def removal_hooks(plan: Plan) -> tuple[str, ...]:
    """Which of ``withdraw`` and ``removal_probabilities`` hold. An older class's do not."""
    return tuple(name for name in _REMOVAL_HOOKS if name in vars(author_of(plan)))


def has_own_rules(plan: Plan) -> bool:
    """Whether a user has written any of its rules, so that its parent does not describe it."""
    return not is_built_in(author_of(plan, *RULES))


def removal_of(plan: Plan, i: Array, time: Array, spare: Array, draw: Array) -> Array:
    """How many units a failure withdraws, before clipping, for its entry of ``draws_of``."""
    return plan._withdraw_drawn(i, time, spare, draw)


def defines(plan: Plan, rule: str) -> bool:
    """Whether the plan has its own ``withdraw``, ``removal_probabilities`` or ``deadline``."""
    return getattr(type(plan), rule) is not getattr(Plan, rule)


def deadlines_of(plan: Plan) -> Array:
    """The deadline for each number of failures short of m."""
    return jnp.asarray(jax.vmap(plan.deadline)(jnp.arange(plan.m)), float)


def inner_plans(plan: Plan) -> tuple[Plan, ...]:
    """The plans whose rules it runs, if it has none of its own."""
    return plan._inner()


def rows_in(plan: Plan) -> int:
    """The rows of a sample."""
    return plan._rows()


def uniforms_needed(plan: Plan) -> int:
    """How many uniform numbers ``draws_of`` takes. They are drawn along with the waits."""
    return plan._uniforms_needed()


def draws_of(plan: Plan, key: Array, uniforms: Array, spare: Array) -> Array:
    """The randomness that ``removal_of`` takes, for each failure. ``spare`` is n - m."""
    return plan._draws(key, uniforms, spare)


def stand_in_draw(plan: Plan) -> Array:
    """An entry of ``draws_of``, to trace a rule with."""
    uniforms = jnp.full(uniforms_needed(plan), 0.5)
    return draws_of(plan, jax.random.key(0), uniforms, jnp.int32(plan.n - plan.m))[0]


def is_valid(plan: Plan, spare: Array) -> Array:
    """The traced form of the constructor's checks, likewise."""
    return plan._is_valid(spare)


def examine_plan(plan: Plan) -> str | None:
    """Look at a user's plan as it is now, and give a digest of it. Every verb does this first."""
    if is_built_in(type(plan)):
        return None

    def state() -> tuple[Array, Array, Array]:
        # lax.full_like is traced, so that a rule cannot take a branch on these.
        count = jax.lax.full_like(0, 0, jnp.int32)
        return count, jax.lax.full_like(0, 0, jnp.result_type(float)), count

    rules = [
        lambda plan: removal_of(plan, *state(), stand_in_draw(plan)),
        lambda plan: plan.removal_probabilities(*state()),
        lambda plan: plan.withdraw_at(*state()[::2]),
        deadlines_of,
    ]
    return meaning_of(plan, rules).text


def check_plan(plan: object) -> None:
    """Require a plan."""
    if not isinstance(plan, Plan):
        raise ValueError(f"plan must be a Plan, such as Progressive([0, 0, 5]), got {plan!r}")
    for name in plan._scalars:
        if jnp.ndim(getattr(plan, name)):
            raise ValueError(f"plan has an array for {name}: map over it with jax.vmap")
    for rule in plan._unused_rules():
        if not is_built_in(author_of(plan, rule)):
            parent = next(filter(is_built_in, type(plan).__mro__)).__name__
            raise ValueError(
                f"{type(plan).__name__} defines {rule}, but {parent} does not act at failures, and "
                "would never call it: subclass Plan, or the plan within"
            )
    examine_plan(plan)
    for inner in plan._inner():
        check_plan(inner)
