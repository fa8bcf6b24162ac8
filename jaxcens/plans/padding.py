"""A plan's n and m as values, so that one compiled program serves plans of many sizes."""

from typing import NamedTuple

import numpy as np
from jax import Array

from jaxcens.core.checks import as_array, as_floats, is_traced
from jaxcens.core.fields import TIME, static
from jaxcens.core.programs import is_built_in
from jaxcens.core.pytree import fields_of, ranges_of, unchecked
from jaxcens.core.sizes import capacity
from jaxcens.plans.base import (
    RULES,
    Plan,
    author_of,
    inner_plans,
    is_valid,
    rows_in,
    uniforms_needed,
)
from jaxcens.plans.kinds.arms import Arms, Setting
from jaxcens.plans.kinds.first_failure import ungrouped
from jaxcens.plans.kinds.rule import Rule
from jaxcens.plans.kinds.timed import Timed
from jaxcens.plans.streams import is_counted

LEAST_ROWS = 32


class Padded(NamedTuple):
    """The true n and m, with the same rules in a ``plan`` whose own n and m only set shapes.

    With a ``size``, the units of all three are groups that leave at their first failure.
    """

    plan: Plan
    n: Array
    m: Array
    size: Array | None = None

    @classmethod
    def exactly(cls, plan: Plan) -> "Padded":
        """With no padding."""
        if isinstance(plan, Arms):
            return cls.of_arms(plan, [cls.exactly(own) for own in plan.plans])
        plan, size = ungrouped(plan)
        n, m = (as_array(count, np.int32) for count in (plan.n, plan.m))
        return cls(as_floats(plan), n, m, None if size is None else as_array(size, np.int32))

    @classmethod
    def of_arms(cls, plan: Arms, arms: list["Padded"]) -> "Padded":
        """With each arm as given."""
        n, m = (sum(getattr(arm.plan, name) for arm in arms) for name in "nm")
        settings = as_floats(plan.settings)
        whole = unchecked(
            PaddedArms, n=n, m=m, arms=tuple(arms), settings=settings, common=plan.common
        )
        return cls(whole, as_array(plan.n, np.int32), as_array(plan.m, np.int32))

    @classmethod
    def to(cls, whole: Plan, n: int, m: int) -> "Padded":
        """With shapes for this n and m. The plan must be one that ``can_pad``."""
        plan = ungrouped(whole)[0]
        kind, fields = type(plan), fields_of(plan) | {"n": n, "m": m}
        if not isinstance(plan, Timed):  # whose arrays go by time, and not by failure
            kind = author_of(plan, *RULES)
            for name, value in fields.items():
                if np.ndim(value):
                    filler = np.inf if ranges_of(plan).get(name) is TIME else 0
                    fields[name] = np.pad(value, (0, m - plan.m), constant_values=filler)
        return cls.exactly(whole)._replace(plan=as_floats(unchecked(kind, **fields)))

    @property
    def rows(self) -> int:
        """The rows of a padded sample."""
        return rows_in(self.plan)

    @property
    def is_valid(self) -> Array:
        """The traced form of the constructor's checks."""
        return is_valid(self.plan, self.n - self.m)


class PaddedArms(Plan):
    """``Arms`` whose plans are ready to be run."""

    arms: tuple[Padded, ...]
    settings: tuple[Setting, ...]
    common: tuple[str, ...] = static()

    def _rows(self) -> int:
        return sum(arm.rows for arm in self.arms)


def can_pad(plan: Plan) -> bool:
    """A user's rules may read n and m, and a traced plan is compiled by its caller anyway."""
    own = ungrouped(plan)[0]
    return is_built_in(type(own)) and not (
        inner_plans(own) or isinstance(own, Rule) or is_traced(plan)
    )


def for_sampling(plan: Plan, key: Array, least: int = LEAST_ROWS) -> Padded:
    """The plan padded to at least ``least`` rows, if that leaves the key's samples as they are."""
    if isinstance(plan, Arms):  # whose rows add up, so that it pays to fit them closely
        longest = -(-max(own.m for own in plan.plans) // 8) * 8
        rows = longest if longest <= LEAST_ROWS else capacity(longest, LEAST_ROWS)
        return Padded.of_arms(plan, [for_sampling(own, key, rows) for own in plan.plans])
    if not (can_pad(plan) and is_counted(key)):
        return Padded.exactly(plan)
    rows = capacity(plan.m, least)
    return Padded.to(plan, rows + capacity(uniforms_needed(ungrouped(plan)[0]), rows), rows)
