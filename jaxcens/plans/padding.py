"""A plan's n and m as values, so that one compiled program serves plans of many sizes."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jax import Array

from jaxcens.core.checks import as_array, as_floats
from jaxcens.core.compiling import is_untransformed
from jaxcens.core.fields import UNIT, static
from jaxcens.core.padded_lengths import padded_length
from jaxcens.core.pytree import fields_of, unchecked
from jaxcens.lifetimes.inverse_table import InverseTable
from jaxcens.plans.base import Plan, Setting, is_valid, uniforms_needed
from jaxcens.plans.streams import is_counter_based

LEAST_ROWS = 32


class PaddedPlan(NamedTuple):
    """The true n and m, with the same rules in a ``plan`` whose own n and m only set shapes.

    With a ``size``, the units of all three are groups that leave at their first failure.
    """

    plan: Plan
    n: Array
    m: Array
    size: Array | None = None
    masked: Array | None = None  # the chance that a failure's cause is lost
    table: InverseTable | None = None  # of the lifetime that it is about to be run under

    @classmethod
    def of(
        cls, plan: Plan, shapes: Callable[[Plan], tuple[int, int]] | None = None
    ) -> "PaddedPlan":
        """A plan for compiled code, with each arm padded to the n and m that ``shapes`` gives.

        Nothing is padded under a caller's own transformation, which compiles for its own shapes.
        """
        inner, size = plan.without_groups()
        n, m = (as_array(count, np.int32) for count in (inner.n, inner.m))
        if plan.has_arms:
            plans, settings = zip(*plan.as_arms(), strict=True)
            arms = tuple(cls.of(own, shapes) for own in plans)
            fields = {name: sum(getattr(arm.plan, name) for arm in arms) for name in "nm"}
            fields |= {"settings": as_floats(settings), "common": fields_of(inner)["common"]}
            return cls(unchecked(PaddedArms, arms=arms, **fields), n, m)
        longer = inner.with_padding(*shapes(inner)) if shapes and is_untransformed() else None
        group = None if size is None else as_array(size, np.int32)
        masked = None if (chance := plan.masking_chance()) is None else as_array(chance)
        return cls(as_floats(longer or inner), n, m, group, masked)

    @property
    def planned(self) -> Array:
        """The failures that withdrawals must leave units for. A test may run on past those."""
        return self.m - self.plan.run_on_failures if self.plan.run_on_failures else self.m

    @property
    def loses_causes(self) -> bool:
        """Whether a sample can have failures of unknown cause."""
        arms = self.plan.arms if isinstance(self.plan, PaddedArms) else (self,)
        return any(x.masked is not None or x.plan.unobserved_failures for x in arms)

    @property
    def rows(self) -> int:
        """The rows of a padded sample."""
        return self.plan.sample_rows()

    @property
    def is_valid(self) -> Array:
        """Whether the plan passes its constructor's checks, as a traced value."""
        is_sound = is_valid(self.plan, self.n - self.planned)
        return is_sound if self.masked is None else is_sound & UNIT.contains(self.masked)


class PaddedArms(Plan):
    """``Arms`` whose plans are ready to be run."""

    arms: tuple[PaddedPlan, ...]
    settings: tuple[Setting, ...]
    common: tuple[str, ...] = static()

    has_one_population = False

    def sample_rows(self) -> int:
        return sum(arm.rows for arm in self.arms)


def for_sampling(plan: Plan, key: Array, least: int = LEAST_ROWS) -> PaddedPlan:
    """The plan padded to at least ``least`` rows, if that leaves the key's samples as they are."""
    if plan.has_arms:  # whose rows add up, so that it pays to fit them closely
        longest = -(-max(own.m for own, _ in plan.as_arms()) // 8) * 8
        least = longest if longest <= LEAST_ROWS else padded_length(longest, LEAST_ROWS)

    def shapes(own: Plan) -> tuple[int, int]:
        rows = padded_length(own.m, least)
        return rows + padded_length(uniforms_needed(own), rows), rows

    return PaddedPlan.of(plan, shapes if is_counter_based(key) else None)
