"""Expected information, and the precision that it predicts."""

import functools
from collections.abc import Mapping

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcens.core.checks import as_floats, is_surely
from jaxcens.core.compiling import broadcasting, jit
from jaxcens.core.fields import SETTING, TIME
from jaxcens.core.pytree import ranges_of, values_of
from jaxcens.core.types import Fixed, Scalar
from jaxcens.exact.arms import first_of_each, settings_of_sets
from jaxcens.exact.chain import solve
from jaxcens.exact.segment import gradient_of
from jaxcens.lifetimes.base import Lifetime, check_lifetime, free_names
from jaxcens.lifetimes.estimands import Of
from jaxcens.lifetimes.quantity import Quantity
from jaxcens.models.built import at_covariates
from jaxcens.models.tree import free_thresholds, has_unlike_groups, onset_powers
from jaxcens.numerics.linalg import factorize
from jaxcens.plans.base import Plan, Setting, check_plan

_LEAST_POWER = 2.25


def fisher_information(life: Lifetime, plan: Plan, fixed: Fixed = ()) -> Array:
    """The expected information that a test gives about a lifetime's parameters, exactly.

    It is the expected sum, over the failures seen, of g g', for g the gradient of the log hazard.
    Under ``Inspections`` it is that of the counts, and under ``Arms`` the sum over the arms.

    Args:
        life: the true lifetime.
        plan: how the test is run.
        fixed: the names of parameters that are known.

    Returns:
        A square matrix over the other parameters, in the order of ``life.params``.

    Raises:
        ValueError: if the plan has no exact results, or a free threshold makes the model irregular.

    >>> import jaxcens as jc
    >>> print(f"{jc.fisher_information(jc.Exponential(2.0), jc.TypeII(20, 8))[0, 0]:.6f}")
    2.000000
    """
    check_lifetime(life)
    check_plan(plan)
    free = free_names(life, fixed)
    return functools.reduce(jnp.add, (_of_arm(life, free, *arm) for arm in plan.as_arms()))


def _parameters(life: Lifetime) -> tuple[str, ...]:
    """Without those that say how a stress changes."""
    return tuple(k for k, x in ranges_of(life).items() if x is not TIME and x is not SETTING)


def slopes_at(life: Lifetime, free: tuple[str, ...], setting: Setting | list[Setting]) -> Array:
    """The gradient of each parameter of the lifetime at some covariates, or of a set at several.

    Where groups differ in family, the group decides which parameters there are. A compiled program
    could not see it, and would give those of all the groups.
    """
    return (_slopes if has_unlike_groups(type(life)) else _compiled_slopes)(life, free, setting)


@broadcasting
def _slopes(life: Lifetime, free: tuple[str, ...], setting: Setting | list[Setting]) -> Array:
    def parameters(life: Lifetime) -> Array:
        is_set = isinstance(setting, list)
        own = first_of_each(life, setting) if is_set else at_covariates(life, setting)  # type: ignore[arg-type]
        return values_of(own, _parameters(own))

    return gradient_of(parameters, life, free)


_compiled_slopes = jit(_slopes, static="free")


@jit
def _carried(slopes: Array, information: Array) -> Array:
    moves = jnp.any(slopes != 0, 1)
    return slopes.T @ jnp.where(jnp.outer(moves, moves), information, 0) @ slopes


def _of_arm(life: Lifetime, free: tuple[str, ...], plan: Plan, setting: Setting) -> Array:
    """The information for the parameters in the arm, carried over by the chain rule."""
    if rules := plan.on_sets():
        plan, sets = rules, settings_of_sets(life, plan)
        own, slopes = first_of_each(life, sets), slopes_at(as_floats(life), free, sets)
    elif setting:
        own, slopes = life.at(**setting), slopes_at(as_floats(life), free, setting)
    else:
        return _if_regular(life, dict.fromkeys(free, True), solve(life, plan).information(free))
    information = _carried(slopes, solve(own, plan).information(names := _parameters(own)))
    if not free_thresholds(type(own), names):
        return information
    return _if_regular(own, dict(zip(names, jnp.any(slopes != 0, 1), strict=True)), information)


@jit
def _powers(life: Lifetime) -> dict[str, Scalar]:
    return onset_powers(life, {})


def _if_regular(life: Lifetime, moves: Mapping[str, bool | Array], information: Array) -> Array:
    """Refuse a free threshold whose information is infinite, or too nearly so to be summed."""
    for name in free_thresholds(type(life), moves):
        power = _powers(as_floats(life))[name]
        is_wild = moves[name] & (power < _LEAST_POWER)
        if is_surely(is_wild):
            fault = "not regular" if power <= 2 + 1e-6 else "too nearly irregular for floats"
            raise ValueError(
                f"{life} is {fault}, so there is no information for {name}: H rises from it as a "
                f"power {power:.3g}, and must do so as {_LEAST_POWER} or more. Hold it fixed, or "
                "measure the estimates with study"
            )
        information = jnp.where(is_wild, jnp.nan, information)
    return information


def require_regular(life: Lifetime, free: tuple[str, ...]) -> None:
    """Refuse a lifetime with a free threshold whose information is infinite, or nearly so."""
    _if_regular(life, dict.fromkeys(free, True), np.zeros(()))  # type: ignore[arg-type]


def asymptotic_variance(life: Lifetime, plan: Plan, of: Of, fixed: Fixed = ()) -> Array:
    """The large-sample variance of an estimate, by the delta method: g' I^-1 g.

    Here I is ``fisher_information``, and g is the gradient of the quantity in the free parameters.

    Args:
        life: the true lifetime.
        plan: how the test is run.
        of: a parameter's name, or a function of the lifetime.
        fixed: the names of parameters that are known.

    Returns:
        The variance, in the quantity's shape. It is inf if the information is singular.

    Raises:
        ValueError: as ``fisher_information`` does.

    >>> import jaxcens as jc
    >>> print(f"{jc.asymptotic_variance(jc.Exponential(2.0), jc.TypeII(20, 8), 'rate'):.4f}")
    0.5000
    """
    information, free = fisher_information(life, plan, fixed), free_names(life, fixed)
    return _delta_variance(information, as_floats(life), Quantity.of(of, life, free), free)


@jit(static="free")
def _delta_variance(
    information: Array, life: Lifetime, of: Quantity, free: tuple[str, ...]
) -> Array:
    factors, slopes = factorize(information), gradient_of(of, life, free)
    variance = jnp.einsum("...a,ab,...b->...", slopes, factors.inverse(), slopes)
    return jnp.where(factors.definite | jnp.isnan(factors.pivots[0]), variance, jnp.inf)
