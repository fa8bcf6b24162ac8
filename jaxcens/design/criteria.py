"""What makes one plan better than another. Lower is better.

A criterion is a function of a plan. Under a fixed scheme each one here is also a function of a few
sums that are linear in the mixture weights, which is what lets a search share work among schemes.
"""

import functools
from collections.abc import Callable, Mapping, Sequence
from typing import ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcens.core.checks import (
    as_floats,
    as_names,
    as_numbers,
    check_choice,
    check_probability,
    is_traced,
)
from jaxcens.core.compiling import jit
from jaxcens.core.fields import NONNEGATIVE, nonnegative, static
from jaxcens.core.pytree import Pytree, checked, ranges_of
from jaxcens.core.types import AnyArray, Count, Fixed, Numbers, Scalar, Tree
from jaxcens.data.covariates import Covariate
from jaxcens.exact.expectations import expected_failures, expected_time
from jaxcens.exact.information import fisher_information, gradient_of, require_regular, slopes_at
from jaxcens.exact.ranks import best_ranks, rank_curves, rank_table, reachable
from jaxcens.exact.segment import Segment, information_at
from jaxcens.lifetimes.base import Lifetime, check_lifetime, free_names
from jaxcens.lifetimes.family_checks import retrace
from jaxcens.lifetimes.law import Law
from jaxcens.models.built import at_covariates
from jaxcens.models.columns import covariates_of
from jaxcens.models.levels import as_covariate
from jaxcens.numerics.linalg import Factors, Swept, dot, factorize
from jaxcens.numerics.quadrature import exponential_rule
from jaxcens.plans.base import Plan

Lives = Lifetime | Sequence[Lifetime]
_ENDLESS = 1e200  # an infinite mean, in a table where a weight of 0 must cancel it
_MOST_UNROLLED = 32


class Criterion(Pytree):
    """A function of a plan, with a linear form for fixed schemes."""

    is_smooth: ClassVar[bool] = True

    @property
    def in_words(self) -> str:
        """What it measures, in words."""
        return type(self).__name__

    def __call__(self, plan: Plan) -> Array:
        return self.from_totals(plan, lambda verb, life, *more: verb(life, plan, *more))

    def from_totals(self, plan: Plan, total: Callable[..., Array]) -> Array:
        """The criterion, where ``total(verb, life, ...)`` gives each exact result for the plan."""
        raise NotImplementedError

    def scheme_terms(self, units: int, last: Array) -> Array:
        """[i, j, q]: what failure i adds to sum q if it is ordinary order statistic j of ``units``.

        ``last`` marks the failure that ends the test.
        """
        raise NotImplementedError

    def from_sums(self, sums: Array, n: Count, m: Count) -> Array:
        """The criterion, from the sums on the first axis."""
        raise NotImplementedError


class Parametric(Criterion):
    """A criterion that needs planning values, and is a weighted mean over them."""

    lives: tuple[Lifetime, ...]
    weights: AnyArray

    def _plan_with(self, life: Lives, weights: Numbers | None) -> None:
        lives = tuple(life) if isinstance(life, Sequence) else (life,)
        for one in lives:
            check_lifetime(one)
        shares = np.ones(len(lives)) if weights is None else as_numbers("weights", weights)
        if shares.shape != (len(lives),) or not (
            lives and np.all((shares > 0) & (shares < np.inf))
        ):
            raise ValueError("weights must be positive, one for each of at least one lifetime")
        self._set(lives=lives, weights=shares / shares.sum())

    def examine(self) -> None:
        """Look at the planning families as they are now, in the precision that is in force."""
        for life in self.lives:
            retrace(life)

    def failure_terms(self, is_own: Sequence[bool], log_times: Array, usable: Array) -> Array:
        """[2, time, q]: what any failure then adds to sum q, and what the last one adds besides.

        Only the lifetimes that ``is_own`` marks are counted.
        """
        raise NotImplementedError

    @jit
    def _mean(self, values: Sequence[Array]) -> Array:
        return jnp.asarray(sum(self.weights[i] * value for i, value in enumerate(values)))


class Time(Parametric):
    """The expected duration of the test, as a criterion. Call it on a plan for its value.

    Args:
        life: the planning lifetime, or several.
        weights: with several, a positive weight for each. By default they count equally.

    >>> import jaxcens as jc
    >>> print(f"{Time(jc.Exponential(1.0))(jc.TypeII(2, 1)):.2f}")
    0.50
    """

    in_words = "the expected time"

    def __init__(self, life: Lives, *, weights: Numbers | None = None) -> None:
        self._plan_with(life, weights)

    def from_totals(self, plan: Plan, total: Callable[..., Array]) -> Array:
        return self._mean([total(expected_time, life) for life in self.lives])

    def scheme_terms(self, units: int, last: Array) -> Array:
        each = (Segment.of(life, units).moments(1.0).value() for life in self.lives)
        means = self._mean(
            [
                jnp.where(Law(life).total_hazard < jnp.inf, jnp.inf, x)
                for life, x in zip(self.lives, each, strict=True)
            ]
        )
        return last[:, None, None] * jnp.where(means < jnp.inf, means, _ENDLESS)[:, None]

    def failure_terms(self, is_own: Sequence[bool], log_times: Array, usable: Array) -> Array:
        times = jnp.exp(jax.lax.cummax(jnp.where(usable, log_times, -jnp.inf)))
        last = times.clip(max=_ENDLESS**0.4) * jnp.dot(self.weights, jnp.array(is_own))
        return jnp.stack([0 * last, last])[..., None]

    def from_sums(self, sums: Array, n: Count, m: Count) -> Array:
        return jnp.where(sums[0] > _ENDLESS**0.5, jnp.inf, sums[0])


class Cost(Time):
    """The expected cost of the test, as a criterion. Call it on a plan for its value.

    The cost is per_unit * n + per_failure * failures + per_hour * duration - salvage * withdrawals.
    No price may be negative.

    Args:
        life: the planning lifetime, or several.
        per_unit: the price of putting a unit on test.
        per_failure: the price of each failure.
        per_hour: the price of running the test, for each of the lifetime's units of time.
        salvage: what each withdrawn unit is still worth.
        weights: with several lifetimes, a positive weight for each.

    >>> import jaxcens as jc
    >>> print(f"{Cost(jc.Exponential(1.0), per_unit=5, per_hour=100)(jc.TypeII(2, 1)):.0f}")
    60
    """

    in_words = "the expected cost"

    per_unit: Scalar = nonnegative()
    per_failure: Scalar = nonnegative()
    per_hour: Scalar = nonnegative()
    salvage: Scalar = nonnegative()

    def __init__(
        self,
        life: Lives,
        *,
        per_unit: Scalar = 0.0,
        per_failure: Scalar = 0.0,
        per_hour: Scalar = 0.0,
        salvage: Scalar = 0.0,
        weights: Numbers | None = None,
    ) -> None:
        self._plan_with(life, weights)
        for name, price in zip(
            ranges_of(self), (per_unit, per_failure, per_hour, salvage), strict=True
        ):
            self._set(**{name: checked(name, price, NONNEGATIVE)})

    def _total(self, n: Count, failures: Count, time: Array) -> Array:
        hours = self.per_hour * jnp.where(self.per_hour > 0, time, 0)
        return (
            self.per_unit * n + self.per_failure * failures + hours - self.salvage * (n - failures)
        )

    def from_totals(self, plan: Plan, total: Callable[..., Array]) -> Array:
        failures = self._mean([total(expected_failures, life) for life in self.lives])
        return self._total(plan.n, failures, super().from_totals(plan, total))

    def from_sums(self, sums: Array, n: Count, m: Count) -> Array:
        return self._total(n, m, super().from_sums(sums, n, m))


class Precision(Parametric):
    """A function of V, the inverse of the expected information for the free parameters."""

    fixed: tuple[str, ...] = static()
    average: str = static()
    at: dict[str, Covariate]
    _forms: list[Array | None]  # for each lifetime, the constants that ``_value`` takes

    def __init__(
        self,
        life: Lives,
        fixed: Fixed = (),
        *,
        at: Mapping[str, object] | None = None,
        weights: Numbers | None = None,
        average: str = "arithmetic",
    ) -> None:
        self._set(at={name: as_covariate(name, x) for name, x in (at or {}).items()})
        self._plan_with(life, weights)
        check_choice("average", average, ("arithmetic", "geometric"))
        names = as_names(fixed)
        with jax.enable_x64(not is_traced(self.lives) or jax.config.read("jax_enable_x64")):
            self.examine()
            for one in self.lives:
                if not covariates_of(type(one)):
                    require_regular(one, free_names(one, names))
            forms = [self._form(as_floats(one), free_names(one, names)) for one in self.lives]
        forms = forms if is_traced(forms) else jax.device_get(forms)  # float64, for the searches
        self._set(fixed=names, average=average, _forms=forms)

    def _form(self, life: Lifetime, free: tuple[str, ...]) -> Array | None:
        """The gradients of the parameters that move with the free ones, at the covariates."""
        if not (self.at and covariates_of(type(life))):
            return None
        slopes = slopes_at(life, free, self.at)
        return slopes if is_traced(slopes) else slopes[np.any(slopes, 1)]

    def _value(self, factors: Factors | Swept, form: Tree) -> Array:
        """The trace of the form times V."""
        return functools.reduce(jnp.add, (factors.solve(x)[i] for i, x in enumerate(form)))

    @jit
    def _judge(self, informations: Sequence[Array]) -> Array:
        values = []
        for information, form in zip(informations, self._forms, strict=True):
            value = self._value(factors := factorize(information), form)
            values.append(jnp.where(factors.definite, value, jnp.inf))
        if self.average == "geometric":
            return jnp.exp(self._mean([jnp.log(value) for value in values]))
        return self._mean(values)

    def from_totals(self, plan: Plan, total: Callable[..., Array]) -> Array:
        return self._judge([total(fisher_information, life, self.fixed) for life in self.lives])

    def is_identified(self, total: Callable[..., Array]) -> bool:
        """Whether the information is clear of singular, by more than its rounding."""
        for life in self.lives:
            information = np.asarray(total(fisher_information, life, self.fixed))
            if not (sizes := np.diag(information) ** 0.5).min() > 0:
                return False
            if not np.linalg.eigvalsh(information / np.outer(sizes, sizes))[0] > 1e-12:
                return False
        return True

    def scheme_terms(self, units: int, last: Array) -> Array:
        tables = [
            Segment.of(x, units).information(x, free_names(x, self.fixed)) for x in self.lives
        ]
        table = jnp.concatenate([table.reshape(units, -1) for table in tables], 1)
        return jnp.broadcast_to(table, (len(last), *table.shape))

    def failure_terms(self, is_own: Sequence[bool], log_times: Array, usable: Array) -> Array:
        tables = []
        for life, own in zip(self.lives, is_own, strict=True):
            free = free_names(life, self.fixed)
            table = information_at(life, free, log_times, usable & own)
            tables.append(table.reshape(len(log_times), -1))
        every = jnp.concatenate(tables, 1)
        return jnp.stack([every, 0 * every])

    def from_sums(self, sums: Array, n: Count, m: Count) -> Array:
        sizes = [len(free_names(life, self.fixed)) for life in self.lives]
        parts = jnp.split(sums, np.cumsum(np.square(sizes))[:-1])
        return self._judge(
            [x.reshape(k, k, *x.shape[1:]) for k, x in zip(sizes, parts, strict=True)]
        )


class D(Precision):
    """D-optimality: the determinant of the estimates' covariance, 1 / det(information).

    Call it on a plan for its value.

    Args:
        life: the planning lifetime, or several.
        fixed: the names of parameters that are known.
        at: covariates. The parameters that count are then those of the lifetime there.
        weights: with several lifetimes, a positive weight for each.
        average: how their values combine: "arithmetic", or "geometric" for values of different
            sizes.

    Raises:
        ValueError: if a free threshold makes the model irregular.

    >>> import jaxcens as jc
    >>> print(f"{D(jc.Weibull(1.0, 1.0))(jc.Progressive('0, 10, 0*3')):.8f}")
    0.01540980
    """

    in_words = "D, the determinant of the estimates' covariance"
    __init__ = Precision.__init__

    def _value(self, factors: Factors | Swept, form: Tree) -> Array:
        if form is None:
            return 1 / functools.reduce(jnp.multiply, factors.pivots)
        covariance = [[dot(a, factors.solve(b)) for a in form] for b in form]
        return functools.reduce(jnp.multiply, factorize(covariance).pivots)


class A(Precision):
    """A-optimality: the sum of the estimates' large-sample variances, the trace of information^-1.

    Call it on a plan for its value.

    Args:
        life: the planning lifetime, or several.
        fixed: the names of parameters that are known.
        at: covariates. The parameters that count are then those of the lifetime there.
        weights: with several lifetimes, a positive weight for each.
        average: how their values combine: "arithmetic", or "geometric" for values of different
            sizes.

    Raises:
        ValueError: if a free threshold makes the model irregular.

    >>> import jaxcens as jc
    >>> print(f"{A(jc.Exponential(1.0))(jc.TypeII(20, 8)):.3f}")
    0.125
    """

    in_words = "A, the sum of the estimates' variances"
    __init__ = Precision.__init__

    def _form(self, life: Lifetime, free: tuple[str, ...]) -> Array:
        slopes = super()._form(life, free)
        return (
            jnp.eye(len(free)) if slopes is None else jnp.dot(slopes.T, slopes, precision="highest")
        )


class QuantileVariance(Precision):
    """The large-sample variance of the log of an estimated quantile, as a criterion.

    Call it on a plan for its value.

    Args:
        life: the planning lifetime, or several.
        p: the fraction failed. Several give the mean over them, and None the integral over all p.
        fixed: the names of parameters that are known.
        at: the covariates at which the quantile is wanted.
        weights: with several lifetimes, a positive weight for each.
        average: how their values combine: "arithmetic", or "geometric" for values of different
            sizes.

    Raises:
        ValueError: for a p outside (0, 1), or a free threshold that makes the model irregular.

    >>> import jaxcens as jc
    >>> print(f"{QuantileVariance(jc.Exponential(1.0), 0.1)(jc.TypeII(20, 8)):.3f}")
    0.125
    """

    p: AnyArray | None

    def __init__(
        self,
        life: Lives,
        p: Numbers | None = None,
        fixed: Fixed = (),
        *,
        at: Mapping[str, object] | None = None,
        weights: Numbers | None = None,
        average: str = "arithmetic",
    ) -> None:
        if p is not None:
            check_probability("p", p)
        self._set(p=None if p is None else as_numbers("p", p).ravel())
        super().__init__(life, fixed, at=at, weights=weights, average=average)

    @property
    def in_words(self) -> str:
        if self.p is None:
            return "the variance of a log quantile, averaged over all quantiles"
        chances = ", ".join(f"{p:g}" for p in self.p)
        return f"the {'mean ' * (len(self.p) > 1)}variance of the log of quantile {chances}"

    def _form(self, life: Lifetime, free: tuple[str, ...]) -> Array:
        if self.p is None:
            log_cumhaz, log_weights = exponential_rule(1)
            weights = np.exp(log_weights - np.exp(log_cumhaz))
        else:
            log_cumhaz, weights = np.log(-np.log1p(-self.p)), np.full(len(self.p), 1 / len(self.p))
        return _quantile_form(life, free, self.at, jnp.asarray(log_cumhaz, float), weights)


@jit(static="free")
def _quantile_form(
    life: Lifetime,
    free: tuple[str, ...],
    at: dict[str, Covariate],
    log_cumhaz: Array,
    weights: AnyArray,
) -> Array:
    slopes = gradient_of(lambda life: Law(at_covariates(life, at)).nodes(log_cumhaz)[0], life, free)
    return (slopes.T * weights * Law(at_covariates(life, at)).nodes(log_cumhaz)[1]) @ slopes


class IntervalMass(Criterion):
    """The least expected mass of a distribution-free interval for a quantile, as a criterion.

    Call it on a fixed scheme for its value, which is inf if the scheme has no such interval. It has
    no gradient.

    Args:
        p: the fraction failed at the quantile, strictly between 0 and 1.
        level: the least coverage, strictly between 0 and 1.

    >>> import jaxcens as jc
    >>> print(f"{IntervalMass(0.5, level=0.85)(jc.Complete(4)):.2f}")
    0.60
    """

    p: Scalar
    level: Scalar = 0.95

    is_smooth = False

    def __post_init__(self) -> None:
        check_probability("p", self.p)
        check_probability("level", self.level)

    @property
    def in_words(self) -> str:
        return f"the expected mass of a {100 * self.level:g}% interval for quantile {self.p:g}"

    def from_totals(self, plan: Plan, total: Callable[..., Array]) -> Array:
        return jnp.asarray(best_ranks(rank_curves(plan, self.p), self.level)[2])

    def scheme_terms(self, units: int, last: Array) -> Array:
        table = rank_table(units, self.p)
        return jnp.einsum("jc,ik->ijck", table, jnp.eye(len(last))).reshape(len(last), units, -1)

    def from_sums(self, sums: Array, n: Count, m: Count) -> Array:
        above, mass = jnp.split(sums, 2)
        level, size = reachable(self.level), len(above)

        def masses(lower: int | Array, upper: int | slice) -> Array:
            return jnp.where(
                above[upper] >= above[lower] + level, mass[upper] - mass[lower], jnp.inf
            )

        if size > _MOST_UNROLLED:
            return jax.lax.map(lambda r: masses(r, slice(None)).min(0), jnp.arange(size)).min(0)
        # Unrolled, all the pairs fuse into one vectorised pass over a tile of schemes.
        best = jnp.full(above.shape[1:], jnp.inf)
        for lower, upper in zip(*np.triu_indices(size, 1), strict=True):
            candidate = masses(int(lower), int(upper))
            best = jnp.where(candidate < best, candidate, best)
        return best
