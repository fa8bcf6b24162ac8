"""Progressive Type-II censoring and its special cases."""

import jax.numpy as jnp
from jax import Array

from jaxcens.core.checks import is_traced
from jaxcens.core.fields import counts
from jaxcens.core.types import AnyArray, Numbers
from jaxcens.plans.base import Plan, defining_class, has_own_rules
from jaxcens.plans.scheme import as_scheme, rescaled


class Scheduled(Plan):
    """A plan built on a list of removals, one for each failure."""

    removals: AnyArray = counts()

    deterministic = True

    def _schedule(self, removals: Numbers, n: int | None, **others: object) -> None:
        removals = as_scheme("removals", removals)
        if len(removals) == 0:
            raise ValueError("removals needs an entry for each failure, and is empty")
        if is_traced(removals):
            if n is None:
                raise ValueError("traced removals need n, which must be static")
        else:
            units = len(removals) + int(removals.sum())
            if n not in (None, units):
                raise ValueError(f"removals account for {units} units, but n is {n}")
            n = units
        self._set(n=n, m=len(removals), removals=removals, **others)
        self.__post_init__()

    def withdraw(self, i: Array, time: Array, spare: Array, key: Array) -> Array:
        return jnp.asarray(self.removals)[i]

    def _is_valid(self, spare: Array) -> Array:
        adds_up = abs(jnp.sum(self.removals) - spare) < 1e-3
        return super()._is_valid(spare) & adds_up & jnp.all(self.removals >= 0)

    def scheduled_removals(self) -> AnyArray | None:
        return self.removals if defining_class(self) is Scheduled else None

    def _resized_fields(self, n: int, m: int) -> dict[str, object]:
        return {"removals": rescaled(self.removals, m, (n - m) / max(self.n - self.m, 1))}


class Progressive(Scheduled):
    """Withdraw ``removals[i]`` units at failure i.

    ``n`` follows from the removals; give it to have it checked, or when they are traced.

    >>> plan = Progressive("0*4, 10")
    >>> plan.n, plan.m
    (15, 5)
    """

    def __init__(self, removals: Numbers, *, n: int | None = None) -> None:
        self._schedule(removals, n)

    @property
    def is_fixed_scheme(self) -> bool:
        return not has_own_rules(self)


class TypeII(Progressive):
    """Stop at failure ``m``, having withdrawn nothing before."""

    def __init__(self, n: int, m: int) -> None:
        sizes = Plan(n, m)
        super().__init__([0] * (sizes.m - 1) + [sizes.n - sizes.m])


class Complete(Progressive):
    """Run every unit to failure."""

    has_independent_units = True

    def __init__(self, n: int) -> None:
        super().__init__([0] * Plan(n, n).n)
