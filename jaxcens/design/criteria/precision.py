"""Large-sample precision: functions of the inverse of the expected information."""

import functools
import math
from collections.abc import Mapping, Sequence
from typing import Self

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
from jaxcens.core.fields import static
from jaxcens.core.pytree import replaced
from jaxcens.core.types import AnyArray, Count, Fixed, Numbers, Tree
from jaxcens.data.covariates import Covariate
from jaxcens.data.lifetest import LifeTest
from jaxcens.data.rows import compiled_rows
from jaxcens.design.criteria.base import Parametric, Total
from jaxcens.design.criteria.planning_values import Lives, is_batch, over_members, typical
from jaxcens.design.criteria.running import information_so_far
from jaxcens.exact.information import fisher_information, require_regular, slopes_at
from jaxcens.exact.segment import Segment, gradient_of, information_at
from jaxcens.lifetimes.base import Lifetime, free_names
from jaxcens.lifetimes.estimands import Of, label_of
from jaxcens.lifetimes.integrals import nodes_of
from jaxcens.lifetimes.law import Law
from jaxcens.lifetimes.quantity import Quantity
from jaxcens.models.builders.survivors import AGE
from jaxcens.models.built import at_covariates
from jaxcens.models.columns import columns_for, covariates_of
from jaxcens.models.levels import as_covariate
from jaxcens.numerics.linalg import Factors, Swept, dot, factorize
from jaxcens.numerics.quadrature import exponential_rule
from jaxcens.plans.base import Plan

_LEAST_PIVOT = 1e-11  # of the information, with a diagonal of 1


class Precision(Parametric):
    """A function of V, the inverse of the expected information for the free parameters."""

    fixed: tuple[str, ...] = static()  # type: ignore[misc]
    average: str = static()
    at: dict[str, Covariate]
    _forms: list[Array | None]  # for each lifetime, the constants that ``_value`` takes
    _known: list[Array] | None  # and the information that a running test has given

    def __init__(
        self,
        life: Lives | Parametric,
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
            for one in map(typical, self.lives):
                if not covariates_of(type(one)):
                    require_regular(one, free_names(one, names))
            forms = [
                over_members(lambda x: self._form(x, free_names(x, names)), as_floats(one))
                for one in self.lives
            ]
        forms = forms if is_traced(forms) else jax.device_get(forms)  # float64, for the searches
        self._set(fixed=names, average=average, _forms=list(map(self._trimmed, forms)), _known=None)

    def _form(self, life: Lifetime, free: tuple[str, ...]) -> Array | None:
        """The gradients of the parameters at the covariates, in the free ones."""
        return slopes_at(life, free, self.at) if self.at and covariates_of(type(life)) else None

    def _trimmed(self, form: Tree) -> Tree:
        return form

    def estimands(self) -> dict[str, Of]:
        return {name: name for name in free_names(self.lives[0], self.fixed)}

    def after(self, data: LifeTest) -> Self:
        def known(life: Lifetime) -> Array:
            rows = compiled_rows(as_floats(columns_for(type(life), data)))
            return information_so_far(as_floats(life), rows, free_names(life, self.fixed))

        found = jax.device_get(self._each(known))
        if not all(np.isfinite(x).all() for x in found):
            raise ValueError("the planning values cannot have given the failures in given")
        return replaced(super().after(data), fixed=(*self.fixed, AGE), _known=found)

    def _value(self, factors: Factors | Swept, form: Tree) -> Array:
        """The trace of the form times V."""
        return functools.reduce(jnp.add, (factors.solve(x)[i] for i, x in enumerate(form)))

    def _with_known(self, informations: Sequence[Array]) -> Sequence[Array]:
        pairs = zip(informations, self._known or (), strict=False)
        return [x + y.reshape(y.shape + (1,) * (x.ndim - y.ndim)) for x, y in pairs] or informations

    @jit
    def _judge(self, informations: Sequence[Array]) -> Array:
        def value(information: Tree, form: Tree) -> Array:
            found = self._value(factors := factorize(information), form)
            found = jnp.where(factors.definite, found, jnp.inf)
            return jnp.log(found) if self.average == "geometric" else found

        each = zip(self.lives, self._with_known(informations), self._forms, strict=True)
        mean = self._mean([(jax.vmap(value) if is_batch(x) else value)(*y) for x, *y in each])
        return jnp.exp(mean) if self.average == "geometric" else mean

    def informations(self, total: Total) -> list[Array]:
        """For each of the lives, the expected information that the plan adds."""
        return self._each(lambda life: total(fisher_information, life, self.fixed))

    def from_totals(self, plan: Plan, total: Total) -> Array:
        return self._judge(self.informations(total))

    def judged(self, total: Total) -> tuple[Array, Array]:
        """The criterion, and whether the information is clear of singular by more than rounding."""

        def is_clear(_: Lifetime, information: Array) -> Array:
            sizes = jnp.diag(information) ** 0.5
            pivots = factorize(information / sizes / sizes[:, None]).pivots
            return jnp.all(jnp.array(pivots) > _LEAST_PIVOT)

        informations = self.informations(total)
        flags = self._each(is_clear, jax.lax.stop_gradient(self._with_known(informations)))
        return self._judge(informations), jnp.all(jnp.array([x.all() for x in flags]))

    @property
    def _shapes(self) -> list[tuple[int, ...]]:
        """That of the information for each of the lives."""
        sizes = (len(free_names(life, self.fixed)) for life in self.lives)
        batches = (() if x is None else x.shape for x in self.shares)
        return [(*batch, k, k) for batch, k in zip(batches, sizes, strict=True)]

    @property
    def sum_count(self) -> int:
        return sum(map(math.prod, self._shapes))

    def scheme_terms(self, units: int, last: Array) -> Array:
        def by_rank(life: Lifetime) -> Array:
            return Segment.of(life, units).information(life, free_names(life, self.fixed))

        tables = self._each(by_rank)
        table = jnp.concatenate([jnp.moveaxis(x, -3, 0).reshape(units, -1) for x in tables], 1)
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
        parts = jnp.split(sums, np.cumsum(list(map(math.prod, self._shapes)))[:-1])
        pairs = zip(self._shapes, parts, strict=True)
        return self._judge([x.reshape(*shape, *x.shape[1:]) for shape, x in pairs])


class D(Precision):
    """D-optimality: the determinant of the estimates' covariance, 1 / det(information).

    Call it on a plan for its value.

    Args:
        life: the planning lifetime; or several, one with arrays of parameters, or a ``Posterior``.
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

    def _trimmed(self, form: Tree) -> Tree:
        """Without the parameters that do not move with the free ones."""
        if form is None or is_traced(form):
            return form
        return form[..., np.any(form, -1).reshape(-1, form.shape[-2]).any(0), :]

    def _value(self, factors: Factors | Swept, form: Tree) -> Array:
        if form is None:
            return 1 / functools.reduce(jnp.multiply, factors.pivots)
        covariance = [[dot(a, factors.solve(b)) for a in form] for b in form]
        return functools.reduce(jnp.multiply, factorize(covariance).pivots)


class A(Precision):
    """A-optimality: the sum of the estimates' large-sample variances, the trace of information^-1.

    Call it on a plan for its value.

    Args:
        life: the planning lifetime; or several, one with arrays of parameters, or a ``Posterior``.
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
        life: the planning lifetime; or several, one with arrays of parameters, or a ``Posterior``.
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
        life: Lives | Parametric,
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
        log, log_of = ("", "") if self.axis.is_signed else ("log ", "the log of ")
        if self.p is None:
            return f"the variance of a {log}quantile, averaged over all quantiles"
        chances = ", ".join(f"{p:g}" for p in self.p)
        return f"the {'mean ' * (len(self.p) > 1)}variance of {log_of}quantile {chances}"

    def estimands(self) -> dict[str, Of]:
        def log_of(p: float) -> Of:
            return lambda life: self.axis.x(at_covariates(life, self.at).ppf(p))

        return {
            f"{'' if self.axis.is_signed else 'log '}quantile {p:g}": log_of(p)
            for p in ((0.1, 0.5, 0.9) if self.p is None else self.p)
        }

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
    slopes = gradient_of(
        lambda life: nodes_of(Law(at_covariates(life, at)), log_cumhaz)[0], life, free
    )
    return (slopes.T * weights * nodes_of(Law(at_covariates(life, at)), log_cumhaz)[1]) @ slopes


class Variance(Precision):
    """The large-sample variance of the estimate of any quantity, summed over its entries."""

    of: Of = static()

    def __init__(self, life: Lives | Parametric, of: Of, fixed: Fixed = ()) -> None:
        self._set(of=of)
        super().__init__(life, fixed)
        self._set(of=label_of(of))  # the function has been read, and must not reach compiled code

    def _form(self, life: Lifetime, free: tuple[str, ...]) -> Array:
        return _outer_slopes(life, Quantity.of(self.of, life, free), free)


@jit(static="free")
def _outer_slopes(life: Lifetime, of: Quantity, free: tuple[str, ...]) -> Array:
    slopes = gradient_of(of, life, free).reshape(-1, len(free))
    return slopes.T @ slopes
