"""What every criterion has in common, and sums of them.

A criterion is a function of a plan. Under a fixed scheme each exact one is also a function of a few
sums that are linear in the mixture weights, which is what lets a search share work among schemes.
"""

import itertools
import numbers
from collections.abc import Callable, Sequence
from typing import ClassVar, Self, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcens.core.checks import is_traced
from jaxcens.core.compiling import jit
from jaxcens.core.pytree import Pytree, replaced
from jaxcens.core.types import AnyArray, Count, Numbers, Scalar, Tree
from jaxcens.data.lifetest import LifeTest
from jaxcens.design.criteria.planning_values import Lives, is_batch, over_members, planning_values
from jaxcens.design.criteria.running import now_of
from jaxcens.exact.removal_tables import require_exact_results
from jaxcens.lifetimes.base import Lifetime, axis_of
from jaxcens.lifetimes.estimands import Of
from jaxcens.lifetimes.family_checks import retrace
from jaxcens.models.builders.survivors import survivors
from jaxcens.numerics.time_axes import Axis
from jaxcens.plans.base import Plan

Total: TypeAlias = Callable[..., Tree]
"""``total(verb, life, ...)`` gives an exact result for one lifetime, under the plan in hand."""


class Criterion(Pytree):
    """A function of a plan. Criteria add, and multiply by numbers."""

    __array_ufunc__ = None  # so that a NumPy number times a criterion comes here

    @property
    def in_words(self) -> str:
        """What it measures, in words."""
        return type(self).__name__

    @property
    def parts(self) -> tuple["Criterion", ...]:
        """The criteria that it is a sum of, or else itself."""
        return (self,)

    @property
    def is_smooth(self) -> bool:
        """Whether it has a gradient in a fractional scheme."""
        return True

    @property
    def is_simulated(self) -> bool:
        """Whether any of it is a mean over simulated tests."""
        return False

    def __call__(self, plan: Plan) -> Array:
        if not any(isinstance(x, Parametric) and x.has_batch for x in self.parts):
            return self.from_totals(plan, totals_for(plan))
        require_exact_results(plan)
        return _in_one_program(self, plan)

    def from_totals(self, plan: Plan, total: Total) -> Array:
        """The criterion, where ``total`` gives each exact result for the plan."""
        raise NotImplementedError

    def scheme_terms(self, units: int, last: Array) -> Array:
        """[i, j, q]: what failure i adds to sum q if it is ordinary order statistic j of ``units``.

        ``last`` marks the failure that ends the test.
        """
        raise NotImplementedError

    @property
    def sum_count(self) -> int:
        """How many such sums there are. Only a criterion with planning values knows beforehand."""
        raise NotImplementedError

    def from_sums(self, sums: Array, n: Count, m: Count) -> Array:
        """The criterion, from the sums on the first axis."""
        raise NotImplementedError

    def after(self, data: LifeTest) -> Self:
        """The criterion of a whole test, as a function of the plan for what is left of it."""
        raise ValueError(f"{type(self).__name__} cannot allow for the test so far: leave out given")

    def rerun(self, step: Count, share: float) -> Self:
        """With any simulation made afresh for a step of a search, on a share of its tests."""
        return self

    def large_sample(self) -> "Criterion | None":
        """An exact criterion that this one nears in a large test, if one is known."""
        return self

    def estimands(self) -> dict[str, Of]:
        """The quantities whose precision it measures, by name."""
        return {}

    def __add__(self, other: Tree) -> "Criterion":
        if _is_number(other):
            return replaced(whole := Sum.of(self), constant=whole.constant + other)
        if not isinstance(other, Criterion):
            return NotImplemented
        a, b = Sum.of(self), Sum.of(other)
        return Sum(a.terms + b.terms, a.factors + b.factors, a.constant + b.constant)

    def __mul__(self, factor: Tree) -> "Criterion":
        if not _is_number(factor):
            return NotImplemented
        own = Sum.of(self)
        return Sum(own.terms, tuple(factor * x for x in own.factors), factor * own.constant)

    def __truediv__(self, divisor: Tree) -> "Criterion":
        return self * (1 / divisor) if _is_number(divisor) else NotImplemented

    def __neg__(self) -> "Criterion":
        return self * -1.0

    def __sub__(self, other: Tree) -> "Criterion":
        return self + -other

    __radd__, __rmul__ = __add__, __mul__


def _is_number(value: Tree) -> bool:
    if not (isinstance(value, numbers.Real) or getattr(value, "shape", None) == ()):
        return False
    if not is_traced(value) and not np.isfinite(value):
        raise ValueError(f"a criterion combines only with finite numbers, got {value}")
    return True


def totals_for(plan: Plan) -> Total:
    """The ``Total`` that calls each verb on this plan."""
    return lambda verb, life, *more: verb(life, plan, *more)


@jit
def _in_one_program(criterion: Criterion, plan: Plan) -> Array:
    return criterion.from_totals(plan, totals_for(plan))


class Sum(Criterion):
    """Criteria times factors, added up with a constant."""

    terms: tuple[Criterion, ...]
    factors: tuple[Scalar, ...]
    constant: Scalar = 0.0

    @classmethod
    def of(cls, criterion: Criterion) -> "Sum":
        """Any criterion as a sum."""
        return criterion if isinstance(criterion, Sum) else cls((criterion,), (1.0,))

    @property
    def in_words(self) -> str:
        pairs = zip(self.factors, self.terms, strict=True)
        words = [f"{x:g} times " * bool(x != 1) + term.in_words for x, term in pairs]
        return ", plus ".join([*words, *[f"{self.constant:g}"] * bool(self.constant)])

    @property
    def parts(self) -> tuple[Criterion, ...]:
        return self.terms

    @property
    def is_smooth(self) -> bool:
        return all(x.is_smooth for x in self.terms)

    @property
    def is_simulated(self) -> bool:
        return any(x.is_simulated for x in self.terms)

    def _added(self, values: Sequence[Array]) -> Array:
        pairs = zip(self.factors, values, strict=True)
        return jnp.asarray(sum((x * jnp.where(x == 0, 0, y) for x, y in pairs), self.constant))

    def __call__(self, plan: Plan) -> Array:
        return self._added([x(plan) for x in self.terms])

    def from_totals(self, plan: Plan, total: Total) -> Array:
        return self._added([x.from_totals(plan, total) for x in self.terms])

    def scheme_terms(self, units: int, last: Array) -> Array:
        if sum(not isinstance(x, Parametric) for x in self.terms) > 1:
            raise ValueError("a search for a scheme takes a sum with at most one IntervalMass")
        return jnp.concatenate([x.scheme_terms(units, last) for x in self.terms], -1)

    def from_sums(self, sums: Array, n: Count, m: Count) -> Array:
        sizes = [x.sum_count if isinstance(x, Parametric) else 0 for x in self.terms]
        edges = itertools.accumulate(size or len(sums) - sum(sizes) for size in sizes[:-1])
        pairs = zip(self.terms, jnp.split(sums, list(edges)), strict=True)
        return self._added([x.from_sums(own, n, m) for x, own in pairs])

    def after(self, data: LifeTest) -> Self:
        return replaced(self, terms=tuple(x.after(data) for x in self.terms))

    def rerun(self, step: Count, share: float) -> Self:
        return replaced(self, terms=tuple(x.rerun(step, share) for x in self.terms))

    def large_sample(self) -> Criterion | None:
        terms = tuple(x.large_sample() for x in self.terms)
        return None if any(x is None for x in terms) else replaced(self, terms=terms)

    def estimands(self) -> dict[str, Of]:
        return {name: of for x in self.terms for name, of in x.estimands().items()}


class Parametric(Criterion):
    """A criterion that needs planning values, and is a weighted mean over them.

    Any of the ``lives`` may be a batch, whose members have ``shares`` of its weight.
    """

    lives: tuple[Lifetime, ...]
    weights: AnyArray
    shares: tuple[AnyArray | None, ...]

    fixed: ClassVar[tuple[str, ...]] = ()  # the parameters that the analysis will take as known

    def _plan_with(self, life: "Lives | Parametric", weights: Numbers | None) -> None:
        if isinstance(life, Parametric):
            lives, weights, shares = life.lives, life.weights, life.shares
        else:
            lives, weights, shares = planning_values(life, weights)
        self._set(lives=lives, weights=weights, shares=shares)

    @property
    def has_batch(self) -> bool:
        """Whether any of its planning values are a batch."""
        return any(map(is_batch, self.lives))

    def examine(self) -> None:
        """Look at the planning families as they are now, in the precision that is in force."""
        for life in self.lives:
            retrace(jax.tree.map(lambda x: x[0], life) if is_batch(life) else life)

    def updated(self, data: LifeTest) -> Self:
        """With the planning values that some data lead to. Only a prior changes."""
        return self

    def with_lives_of(self, other: "Parametric") -> Self:
        """With another criterion's planning values."""
        return replaced(self, lives=other.lives, weights=other.weights, shares=other.shares)

    def after(self, data: LifeTest) -> Self:
        return replaced(self, lives=tuple(survivors(x, now_of(data)) for x in self.lives))

    @property
    def axis(self) -> Axis:
        """That of the planning lifetimes."""
        return axis_of(type(self.lives[0]))

    def failure_terms(self, is_own: Sequence[bool], log_times: Array, usable: Array) -> Array:
        """[2, time, q]: what any failure then adds to sum q, and what the last one adds besides.

        Only the lifetimes that ``is_own`` marks are counted.
        """
        raise NotImplementedError

    def breaks(self) -> list[Array]:
        """The log times at which those terms jump."""
        return []

    def _each(self, f: Callable[..., Tree], *columns: Sequence[Tree]) -> list[Tree]:
        """``f(life, ...)`` for each of the lives, with a leading axis for one that is a batch."""
        return [over_members(f, *row) for row in zip(self.lives, *columns, strict=True)]

    def _mean(self, values: Sequence[Array]) -> Array:
        return _weighted(self.weights, self.shares, list(values))


@jit
def _weighted(weights: AnyArray, shares: Sequence[AnyArray | None], values: list[Array]) -> Array:
    means = (
        x if y is None else jnp.tensordot(y, x, 1) for x, y in zip(values, shares, strict=True)
    )
    return jnp.asarray(sum(weights[i] * mean for i, mean in enumerate(means)))
