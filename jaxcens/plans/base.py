"""What every plan has in common: a removal rule and a stopping rule."""

from collections.abc import Callable, Sequence
from typing import ClassVar, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcens.core.checks import as_numbers, is_traced, whole_number
from jaxcens.core.fields import TIME, static
from jaxcens.core.jaxprs import inputs_read
from jaxcens.core.pytree import Value, counts_of, fields_of, ranges_of, replaced, unchecked
from jaxcens.core.traced_functions import fingerprint_methods, is_built_in
from jaxcens.core.types import AnyArray, Numbers, Scalar
from jaxcens.data.covariates import Covariate
from jaxcens.data.lifetest import LifeTest
from jaxcens.lifetimes.base import Lifetime

MOST_FAILURES = 10_000_000
_MOST_UNITS = 100_000_000
_REMOVAL_HOOKS = "withdraw", "removal_probabilities"
RULE_HOOKS = *_REMOVAL_HOOKS, "deadline"

Setting: TypeAlias = dict[str, Covariate]
"""One value of each covariate: a number, a label or a path."""


class Arm(NamedTuple):
    """A test on units of its own, at one setting of the covariates."""

    plan: "Plan"
    setting: Setting


class Plan(Value):
    """A way to run ``n`` units to at most ``m`` failures.

    A new plan defines ``withdraw`` or ``removal_probabilities``, and ``deadline`` if it can stop
    early. In the rules, ``i`` is the number of earlier failures, and ``spare`` is the number of
    units on test that the remaining failures do not need. The rules are traced, so they branch with
    ``jnp.where``. All units left at the end are withdrawn. A subclass that defines either of the
    first two replaces both of its parent's.

    Args:
        n: the units put on test.
        m: the most failures that can be seen.

    Raises:
        ValueError: unless n and m are whole numbers with 1 <= m <= n.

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

    # What a kind of plan tells the rest of the package, which never asks for its class.
    has_arms: ClassVar[bool] = False  # it runs other plans side by side
    has_one_population: ClassVar[bool] = True  # all its units have the same lifetime
    withdraws_at_set_times: ClassVar[bool] = False  # by ``withdraw_at``, and not at failures
    is_inspected: ClassVar[bool] = False  # its failures are known only to an interval
    _scalars: ClassVar[tuple[str, ...]] = ()  # the fields that must not be arrays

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

    # The plans within it

    def inner_plans(self) -> tuple["Plan", ...]:
        """The plans whose rules it runs, if it has none of its own."""
        return ()

    def as_arms(self) -> tuple[Arm, ...]:
        """Its independent tests. Most plans are a single arm that sets no covariate."""
        return (Arm(self, {}),)

    def with_arms(self, arms: Sequence[Arm]) -> "Plan":
        """The inverse of ``as_arms``: a plan of this kind with those arms, unchecked."""
        return arms[0].plan

    def without_groups(self) -> tuple["Plan", int | None]:
        """The plan whose rules are run, with no mask; and the size of any groups it runs on."""
        return self, None

    def with_groups_of(self, plan: "Plan") -> "Plan":
        """The inverse of ``without_groups``: another plan's rules, on the same groups and mask."""
        return plan

    def unwrapped(self) -> "Plan":
        """The plan whose rule for withdrawals it follows, within any that amend that."""
        return self

    def map_rules(self, f: Callable[["Plan"], "Plan"]) -> "Plan":
        """The same plan, with ``f`` applied to its ``unwrapped`` one."""
        return f(self)

    def on_sets(self) -> "Plan | None":
        """The plan that it runs on sets of one unit from each group, if it keeps those in step."""
        return None

    # The data that it gives

    def units_by_setting(self, family: type[Lifetime]) -> list[tuple[int, Setting]]:
        """The number of units at each setting of the covariates, in a test of this family."""
        return [(plan.n, setting) for plan, setting in self.as_arms()]

    def for_family(self, family: type[Lifetime]) -> "Plan":
        """The same plan, with the names of its covariates settled as this family would have it."""
        return self

    def sample_rows(self) -> int:
        """How many rows a sample has."""
        return self.m

    def masking_chance(self) -> Scalar | None:
        """The chance that a failure's cause is lost, if any can be."""
        return None

    @property
    def unobserved_failures(self) -> int:
        """How many of the first failures are known only to precede the next."""
        return 0

    @property
    def run_on_failures(self) -> int:
        """How many of the last of its m failures no unit is kept for. Each takes a spare one."""
        return 0

    def check_could_give(self, data: LifeTest) -> None:
        """Refuse concrete data whose times show that they came from some other plan."""

    def scheduled_removals(self) -> AnyArray | None:
        """The units withdrawn at each failure, if that is the same in every run that reaches it."""
        return None

    def removals_in_words(self) -> str:
        """For a run sheet: what to do with the spare units, where no table of counts can say."""
        return f"withdraw as many as the rule of {type(self).__name__} gives, chosen at random"

    def ignores_time(self) -> bool:
        """Whether only the order of the failures in each arm steers it, and never the clock."""
        if self.has_arms:
            return all(arm.plan.ignores_time() for arm in self.as_arms())
        if (rules := self.without_groups()[0]) is not self:
            return rules.ignores_time()
        return self.has_one_population and not (can_stop_early(self) or reads_time(self))

    @property
    def is_fixed_scheme(self) -> bool:
        """Whether this is progressive Type-II censoring, whose ``removals`` say everything."""
        return False

    # Changing it, in a design or for compiling

    def tunable_fields(self) -> list[str]:
        """The fields that ``optimal_plan`` may change."""
        return [name for name in ranges_of(self) if np.size(getattr(self, name))]

    def with_units(self, n: int) -> "Plan":
        """The plan for n units. Failures and withdrawals keep their shares, as far as they can."""
        m = min(max(round(self.m * n / self.n), 1), n)
        return self if n == self.n else replaced(self, n=n, m=m, **self._resized_fields(n, m))

    def _resized_fields(self, n: int, m: int) -> dict[str, object]:
        """The fields that change when the plan is given another n and m."""
        if any(map(np.ndim, fields_of(self).values())):
            raise ValueError(f"{type(self).__name__} has arrays, so its n cannot be changed for it")
        return {}

    @property
    def has_independent_units(self) -> bool:
        """Whether each unit is run regardless of the others, so n give n times what one does."""
        return False

    def with_padding(self, n: int, m: int) -> "Plan | None":
        """The same rules in arrays that suit a larger n and m, or None if they cannot be padded.

        A user's rules may read n and m, so they never are.
        """
        if not is_built_in(type(self)) or self.inner_plans():
            return None
        values = fields_of(self) | {"n": n, "m": m}
        for name in (name for name, value in values.items() if np.ndim(value)):
            filler = np.inf if ranges_of(self).get(name) is TIME else 0
            values[name] = np.pad(values[name], (0, m - self.m), constant_values=filler)
        return unchecked(defining_class(self, *RULE_HOOKS), **values)

    # How the sampler draws its removals

    def _defines(self, rule: str) -> bool:
        return getattr(type(self), rule) is not getattr(Plan, rule)

    def _uniforms_needed(self) -> int:
        return 0

    def _draws(self, key: Array, uniforms: Array, spare: Array) -> Array:
        return jax.random.split(key, self.m)

    def _withdraw_drawn(self, i: Array, time: Array, spare: Array, draw: Array) -> Array:
        return removal_by_key(self, i, time, spare, draw)

    def _log_chance(self, i: Array, time: Array, spare: Array, gone: Array) -> Array:
        chances = jnp.asarray(self.removal_probabilities(i, time, spare), float)
        counts = jnp.minimum(jnp.arange(len(chances)), spare)  # as the sampler clips them
        chance = jnp.where(counts == gone, chances, 0).sum() / chances.sum()
        return jnp.log(jnp.where(chance > 0, chance, 1))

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


def defining_class(plan: Plan, *rules: str) -> type:
    """The latest class to define any of these rules, or by default any rule of removal."""
    names = rules or _REMOVAL_HOOKS
    return next(cls for cls in type(plan).__mro__ if not vars(cls).keys().isdisjoint(names))


def removal_hooks(plan: Plan) -> tuple[str, ...]:
    """Which of ``withdraw`` and ``removal_probabilities`` hold. An older class's do not."""
    return tuple(name for name in _REMOVAL_HOOKS if name in vars(defining_class(plan)))


def has_own_rules(plan: Plan) -> bool:
    """Whether a user has written any of its rules, so that its parent does not describe it."""
    return not is_built_in(defining_class(plan, *RULE_HOOKS))


def removal_by_key(plan: Plan, i: Array, time: Array, spare: Array, key: Array) -> Array:
    """How many units a failure withdraws, before clipping, by whichever of the hooks holds."""
    if "withdraw" in removal_hooks(plan):
        return plan.withdraw(i, time, spare, key)
    return Plan.withdraw(plan, i, time, spare, key)


def removal_of(plan: Plan, i: Array, time: Array, spare: Array, draw: Array) -> Array:
    """How many units a failure withdraws, before clipping, for its entry of ``draws_of``."""
    return plan._withdraw_drawn(i, time, spare, draw)


def log_removal_chance(plan: Plan, i: Array, time: Array, spare: Array, gone: Array) -> Array:
    """The log of the chance that a failure withdraws so many, up to a constant. 0 if it cannot."""
    return plan._log_chance(i, time, spare, gone)


def has_removal_chances(plan: Plan) -> bool:
    """Whether the removals are drawn at random, from the plan's ``removal_probabilities``."""
    hooks = removal_hooks(plan := plan.unwrapped())
    if len(hooks) < len(_REMOVAL_HOOKS):
        return "removal_probabilities" in hooks
    count = jnp.int32(0)
    rule = jax.make_jaxpr(lambda key: plan.withdraw(count, jnp.ones(()), count, key))
    return inputs_read(rule(jax.random.key(0)).jaxpr)[0]


def reads_time(plan: Plan) -> bool:
    """Whether ``removal_of`` makes any use of the time."""
    count, time = (jax.ShapeDtypeStruct((), x) for x in (jnp.int32, jnp.result_type(float)))
    rule = jax.make_jaxpr(lambda t, i, spare: removal_of(plan, i, t, spare, stand_in_draw(plan)))
    return inputs_read(rule(time, count, count).jaxpr)[0]


def defines(plan: Plan, rule: str) -> bool:
    """Whether the plan has its own ``withdraw``, ``removal_probabilities`` or ``deadline``."""
    return plan._defines(rule)


def deadlines_of(plan: Plan) -> Array:
    """The deadline for each number of failures short of m."""
    return jnp.asarray(jax.vmap(plan.deadline)(jnp.arange(plan.m)), float)


def can_stop_early(plan: Plan) -> bool:
    """Whether a test can end short of m failures."""
    return defines(plan, "deadline") or any(map(can_stop_early, plan.inner_plans()))


def spare_at_start(plan: Plan) -> int:
    """The units that its failures do not need, before any is withdrawn."""
    return plan.n - plan.m + plan.run_on_failures


def uniforms_needed(plan: Plan) -> int:
    """How many uniform numbers ``draws_of`` takes. They are drawn along with the waits."""
    return plan._uniforms_needed()


def draws_of(plan: Plan, key: Array, uniforms: Array, spare: Array) -> Array:
    """The randomness that ``removal_of`` takes, for each failure. ``spare`` is n - m."""
    return plan._draws(key, uniforms, spare)


def stand_in_draw(plan: Plan) -> Array:
    """An entry of ``draws_of``, to trace a rule with."""
    uniforms = jnp.full(uniforms_needed(plan), 0.5)
    return draws_of(plan, jax.random.key(0), uniforms, jnp.int32(spare_at_start(plan)))[0]


def is_valid(plan: Plan, spare: Array) -> Array:
    """Whether a traced plan passes its constructor's checks. ``spare`` is its true n - m."""
    return plan._is_valid(spare)


def retrace_plan(plan: Plan) -> str | None:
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
    return fingerprint_methods(plan, rules).text


def check_plan(plan: object) -> None:
    """Require a plan."""
    if not isinstance(plan, Plan):
        raise ValueError(f"plan must be a Plan, such as Progressive([0, 0, 5]), got {plan!r}")
    for name in plan._scalars:
        if jnp.ndim(getattr(plan, name)):
            raise ValueError(f"plan has an array for {name}: map over it with jax.vmap")
    for rule in RULE_HOOKS if plan.inner_plans() or plan.withdraws_at_set_times else ():
        if not is_built_in(defining_class(plan, rule)):
            parent = next(filter(is_built_in, type(plan).__mro__)).__name__
            raise ValueError(
                f"{type(plan).__name__} defines {rule}, but {parent} does not act at failures, and "
                "would never call it: subclass Plan, or the plan within"
            )
    retrace_plan(plan)
    for inner in plan.inner_plans():
        check_plan(inner)
