"""A plan's n and m as values, so that one compiled program serves plans of many sizes."""

from typing import NamedTuple

import numpy as np
from jax import Array

from jaxcens.core.checks import as_array, as_floats, is_traced
from jaxcens.core.fields import TIME
from jaxcens.core.programs import is_built_in
from jaxcens.core.pytree import fields_of, ranges_of, unchecked
from jaxcens.core.sizes import capacity
from jaxcens.plans.base import Plan, is_valid, uniforms_needed
from jaxcens.plans.streams import is_counted

LEAST_ROWS = 32
_RULES = {"withdraw", "removal_probabilities", "deadline"}


class Padded(NamedTuple):
    """The true n and m, with the same rules in a ``plan`` whose own n and m only set shapes."""

    plan: Plan
    n: Array
    m: Array

    @classmethod
    def exactly(cls, plan: Plan) -> "Padded":
        """With no padding."""
        return cls(as_floats(plan), as_array(plan.n, np.int32), as_array(plan.m, np.int32))

    @classmethod
    def to(cls, plan: Plan, n: int, m: int) -> "Padded":
        """With shapes for this n and m. The plan must be one that ``can_pad``."""
        fields = fields_of(plan) | {"n": n, "m": m}
        for name, value in fields.items():
            if np.ndim(value):
                filler = np.inf if ranges_of(plan).get(name) is TIME else 0
                fields[name] = np.pad(value, (0, m - plan.m), constant_values=filler)
        kind = next(cls for cls in type(plan).__mro__ if _RULES & set(vars(cls)))
        return cls.exactly(unchecked(kind, **fields))._replace(
            n=as_array(plan.n, np.int32), m=as_array(plan.m, np.int32)
        )

    @property
    def is_valid(self) -> Array:
        """The traced form of the constructor's checks."""
        return is_valid(self.plan, self.n - self.m)


def can_pad(plan: Plan) -> bool:
    """A user's rules may read n and m, and a traced plan is compiled by its caller anyway."""
    return is_built_in(type(plan)) and not is_traced(plan)


def for_sampling(plan: Plan, key: Array, least: int = LEAST_ROWS) -> Padded:
    """The plan padded to at least ``least`` rows, if that leaves the key's samples as they are."""
    if not (can_pad(plan) and is_counted(key)):
        return Padded.exactly(plan)
    rows = capacity(plan.m, least)
    return Padded.to(plan, rows + capacity(uniforms_needed(plan), rows), rows)
