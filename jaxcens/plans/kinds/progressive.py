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
    """Progressive Type-II censoring: withdraw a set number of units at each failure.

    The test has m = len(removals) failures, and n = m + sum(removals) units.

    Args:
        removals: the units withdrawn at each failure in turn, as a sequence or in shorthand: "0*4,
            10" is four zeros and then 10.
        n: the number of units. Give it to have it checked, or when the removals are traced.

    Raises:
        ValueError: if a removal is not a whole number of 0 or more, or they do not agree with n.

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
    """Type-II censoring: stop at a set failure, having withdrawn nothing before.

    Args:
        n: the units put on test.
        m: the failure that ends it, from 1 to n.

    >>> TypeII(n=10, m=4).removals.tolist()
    [0, 0, 0, 6]
    """

    def __init__(self, n: int, m: int) -> None:
        sizes = Plan(n, m)
        super().__init__([0] * (sizes.m - 1) + [sizes.n - sizes.m])


class Complete(Progressive):
    """No censoring: run every unit to failure.

    Args:
        n: the units put on test, at least 1.

    >>> Complete(3).removals.tolist()
    [0, 0, 0]
    """

    has_independent_units = True

    def __init__(self, n: int) -> None:
        super().__init__([0] * Plan(n, n).n)
