"""The means and covariances of the failure times under a fixed scheme."""

import warnings
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcens.core.checks import as_floats, has_nan
from jaxcens.core.compiling import jit
from jaxcens.core.traced_functions import TracedFunction
from jaxcens.core.types import Numbers
from jaxcens.exact.arms import each_arm
from jaxcens.exact.expectations import failure_time
from jaxcens.exact.weights import units_on_test
from jaxcens.lifetimes.base import Lifetime
from jaxcens.lifetimes.law import Law
from jaxcens.models.built import require_no_covariates
from jaxcens.numerics.exponential_sums import SumGrid, running_moments
from jaxcens.numerics.logspace import epsilon, log_largest
from jaxcens.plans.base import Plan

MOST_MOMENTS = 500  # failures; the work grows as their square


def failure_moments(
    life: Lifetime, plan: Plan, of: Callable[[Array], Numbers] | None = None
) -> tuple[Array, Array]:
    """The means and the covariance matrix of the m failure times, exactly.

    With g units on test, the cumulative hazard rises by Exp(1) / g from one failure to the next, so
    these are moments of a function of sums of exponentials. They have gradients in the lifetime.

    Args:
        life: the units' lifetime.
        plan: a fixed scheme, such as ``Progressive`` or ``TypeII``, or a ``FirstFailure`` of one.
        of: a smooth JAX function of a time, such as ``jnp.log``, whose moments are wanted in place
            of the time's own.

    Returns:
        The m means, and the m by m covariance. Each is worked on two grids. Where those disagree it
        is NaN, with a warning; a time's mean or variance that does not exist is inf.

    Raises:
        ValueError: for any other plan, or over 500 failures.

    Reference: Balakrishnan and Cramer (2014), The Art of Progressive Censoring, chapter 7.

    >>> import jaxcens as jc
    >>> means, covariance = jc.failure_moments(jc.Exponential(1.0), jc.Progressive([2, 0]))
    >>> means.round(6).tolist(), covariance.round(6).tolist()
    ([0.25, 1.25], [[0.0625, 0.0625], [0.0625, 1.0625]])
    """
    arms = each_arm(life, plan)
    life, own = arms[0]
    scheme, size = own.without_groups()
    if len(arms) > 1 or not scheme.is_fixed_scheme:
        raise ValueError(
            f"failure_moments needs one fixed scheme, not {type(plan).__name__}: use failure_time "
            "for each failure alone, or expectation"
        )
    if plan.m > MOST_MOMENTS:
        raise ValueError(f"failure_moments takes at most {MOST_MOMENTS} failures, not {plan.m}")
    require_no_covariates(life)
    function = of and TracedFunction.of(lambda t: jnp.asarray(of(t), float).reshape(()), 1.0)
    moments = _moments(as_floats(life), as_floats(scheme), size or 1, function)
    if not has_nan(moments[1]):
        return moments
    means, covariance = (np.array(x) for x in moments)
    for i in np.flatnonzero(np.isnan(covariance.diagonal())) if of is None else ():
        event = failure_time(life, own, int(i) + 1)
        means[i], covariance[i, i] = event.mean(), event.variance()
    if np.isnan(covariance).any():
        warnings.warn(
            "some moments are NaN: they do not exist, or the tail is too heavy or the function too "
            "rough for them to be confirmed",
            stacklevel=2,
        )
    return jnp.asarray(means), jnp.asarray(covariance)


@jit(effort="run_fast")
def _moments(
    life: Lifetime, scheme: Plan, size: int, function: TracedFunction | None
) -> tuple[Array, Array]:
    rates = size * units_on_test(jnp.asarray(scheme.scheduled_removals()), scheme.n)

    def on(grid: SumGrid) -> tuple[Array, Array]:
        times = Law(life).time(jnp.asarray(grid.points, float))
        values = times if function is None else jax.vmap(function)(times)
        return running_moments(grid, values, rates, jnp.zeros(len(rates), bool))

    far = 0.42 * log_largest()
    means, covariance = on(SumGrid(-44.0, far, 1280, 12))
    other_means, other = on(SumGrid(-40.0, 0.75 * far, 900, 12))
    spread, tolerance = jnp.sqrt(abs(jnp.diag(covariance))), 0.3 * epsilon() ** 0.25
    is_sure = abs(covariance - other) <= tolerance * jnp.outer(spread, spread)
    is_sure &= jnp.outer(jnp.diag(is_sure), jnp.diag(is_sure))
    is_near = abs(means - other_means) <= tolerance * jnp.where(
        jnp.diag(is_sure), spread, abs(means)
    )
    blank = jnp.where(Law(life).is_proper(), 1, jnp.nan)
    return jnp.where(is_near, means, jnp.nan) * blank, jnp.where(
        is_sure, covariance, jnp.nan
    ) * blank
