"""Plans that withdraw units at set times, and not at failures."""

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcens.core import fields
from jaxcens.core.checks import as_numbers, is_traced
from jaxcens.core.types import AnyArray, Numbers, Scalar, Tree
from jaxcens.numerics.logspace import epsilon
from jaxcens.plans.base import RULES, Plan
from jaxcens.plans.scheme import as_scheme, expand


def _for_each(name: str, value: Numbers, count: int, last: int) -> Tree:
    """An entry for each time, from one for all, one for each, or one for each but the last."""
    value = expand(name, value)
    xp: Tree = jnp if is_traced(value) else np
    values = xp.asarray(value, float) if xp is jnp else as_numbers(name, value)
    if values.ndim > 1 or values.size not in (1, count - 1, count):
        raise ValueError(
            f"{name} must be one number, or one for each of the {count} times, or for each but "
            f"the last: got {values.size}"
        )
    return xp.append(xp.resize(values, count)[:-1], last)


class Timed(Plan):
    """At each of the ``times`` some survivors leave, and at the last all do. Any unit may fail."""

    times: AnyArray = fields.threshold()
    shares: AnyArray = fields.unit_interval()
    removals: AnyArray = fields.counts()

    deterministic = True

    def __init__(
        self, n: int, times: Numbers, shares: Numbers = 0, *, removals: Numbers | None = None
    ) -> None:
        times = expand("times", times)
        visits = jnp.asarray(times, float) if is_traced(times) else as_numbers("times", times)
        visits = visits if visits.ndim else visits[None]
        if visits.ndim > 1 or not len(visits):
            raise ValueError("times must be a sequence with at least one entry")
        counts = _for_each("removals", 0 if removals is None else removals, len(visits), 0)
        self._set(n=n, m=n, times=visits, removals=as_scheme("removals", counts))
        self._set(shares=_for_each("shares", shares, len(visits), 1))
        self.__post_init__()
        if not is_traced(visits) and not _increase(visits):
            raise ValueError(f"times must be positive, finite and increasing, got {visits}")
        if not is_traced(self) and self.shares[:-1].any() and self.removals.any():
            raise ValueError("give shares or removals, not both")

    def withdraw_at(self, k: Array, survivors: Array) -> Array:
        """How many of the survivors leave at time k. 0.29 of 100 is 29, though not in floats."""
        share = jnp.floor(jnp.asarray(self.shares)[k] * survivors * (1 + 2 * epsilon()))
        return share + jnp.asarray(self.removals)[k]

    def withdraw(self, i: Array, time: Array, spare: Array, key: Array) -> Array:
        return jnp.zeros_like(spare)

    def deadline(self, failures: Array) -> Scalar:
        return self.times[-1]

    def _unused_rules(self) -> tuple[str, ...]:
        return RULES

    def _is_valid(self, spare: Array) -> Array:
        return super()._is_valid(spare) & _increase(self.times) & jnp.all(self.removals >= 0)

    def __repr__(self) -> str:
        if is_traced(self):
            return super().__repr__()
        rule = "removals" if np.any(self.removals) else "shares"
        lists = {"times": self.times, rule: np.asarray(getattr(self, rule))[:-1]}
        shown = (f"{k}=[{', '.join(f'{x:.7g}' for x in v)}]" for k, v in lists.items() if v.any())
        return f"{type(self).__name__}(n={self.n}, {', '.join(shown)})"


def withdrawn_at(plan: Timed, k: Array, survivors: Array) -> Array:
    """The plan's ``withdraw_at``, as a count from 0 to the survivors. The last time takes all."""
    wanted = jnp.maximum(plan.withdraw_at(k, survivors), 0)
    is_all = (wanted >= survivors) | (k == len(plan.times) - 1)
    return jnp.where(is_all, survivors, wanted.astype(survivors.dtype))


def _increase(times: Tree) -> Array:
    return (times[0] > 0) & (times[1:] > times[:-1]).all() & (times[-1] < np.inf)


class Inspections(Timed):
    """Progressive Type-I interval censoring: failures are only counted, at each of the ``times``.

    After each count, that time's entry of ``shares`` of the survivors leaves, rounded down. With
    ``removals`` in its place, that many leave, or as many as are left. A sample has a row for each
    inspection.

    Reference: Aggarwala (2001), Communications in Statistics, Theory and Methods 30, 1921-1935.

    >>> import jaxcens as jc
    >>> plan = Inspections(100, [1, 2, 3], shares=0.25)
    >>> print(f"{jc.expected_failures(jc.Exponential(0.5), plan):.1f}")
    65.8
    """

    def _rows(self) -> int:
        return len(self.times)


class ProgressiveTypeI(Timed):
    """The withdrawals of ``Inspections``, with each failure seen when it happens.

    A sample has a row for each unit and each time, and those not needed are padding.
    """

    def _rows(self) -> int:
        return self.m + len(self.times)
