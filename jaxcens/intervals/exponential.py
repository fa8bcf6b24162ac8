"""The interval methods that serve exponential lifetimes alone."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcens.core.checks import as_floats, is_traced, unless_traced
from jaxcens.core.compiling import jit
from jaxcens.core.pytree import unchecked
from jaxcens.data.lifetest import LifeTest
from jaxcens.data.requirements import require_exact
from jaxcens.fitting.plan_checks import check_source
from jaxcens.intervals.conditional import checked_adaptive, conditional_rate_ends
from jaxcens.intervals.request import IntervalRequest
from jaxcens.intervals.targets import Targets
from jaxcens.intervals.thresholds import shifted_exponential_draws, shifted_exponential_ends
from jaxcens.lifetimes.families.exponential import Exponential
from jaxcens.lifetimes.families.gamma import Gamma
from jaxcens.models.builders.shifted import shifted
from jaxcens.plans.base import can_stop_early
from jaxcens.plans.kinds.adaptive import Adaptive
from jaxcens.plans.stand_in import realized_scheme


def _check_exponential(request: IntervalRequest, method: str, *others: type) -> None:
    family = type(request.fit.model.template)
    if family not in (Exponential, *others):
        raise ValueError(f"method {method!r} is for Exponential lifetimes, not {family.__name__}")
    require_exact(request.fit.data, f"method {method!r}", "use 'profile'")
    if request.plan is not None:
        check_source(request.fit.data, request.plan)


@jit
def _image(targets: Targets, rates: Array) -> Array:
    """The range of each quantity over an interval of rates, which may start at 0."""

    def at(rate: Array) -> Array:
        value, limit = (targets(unchecked(Exponential, rate=r)) for r in (rate, rates[1] * 1e-30))
        far = jnp.where(abs(limit) > 1e20 / rates[1], limit * jnp.inf, limit)
        return jnp.where(jnp.isnan(value) & (rate == 0), far, value)

    values = jax.vmap(at)(jnp.linspace(rates[0], rates[1], 33))
    return jnp.stack([values.min(0), values.max(0)])


def _with_thresholds() -> tuple[type, ...]:
    return shifted(Exponential), shifted(Exponential, signed=True)


def is_exponential(family: type) -> bool:
    """Whether ``exact_ends`` serves a family."""
    return family in (Exponential, *_with_thresholds())


def exact_ends(request: IntervalRequest, method: str = "exact") -> Array:
    """The intervals from the chi-square pivot of a test that ends at a set number of failures."""
    _check_exponential(request, method, *_with_thresholds())
    data = request.fit.data
    reason = f"method {method!r} holds only for tests that end at a set number of failures"
    other = ". Use 'chi-square' or 'calibrated'"
    if request.plan is not None and can_stop_early(request.plan):
        raise ValueError(
            f"{reason}, and a {type(request.plan).__name__} plan can end before{other}"
        )
    if request.plan is None and not is_traced(data):
        try:
            realized_scheme(data)
        except ValueError as error:
            raise ValueError(f"{reason}: {error}{other}") from None
    if request.fit.model.reparameterization:
        return _with_threshold(request, method)
    pivot = unchecked(Gamma, shape=data.failures, rate=data.time_on_test)
    return _image(request.targets, pivot.ppf(request.tails))


def _with_threshold(request: IntervalRequest, method: str) -> Array:
    fit, targets = request.fit, request.targets
    if len(fit.free) < 2:
        raise ValueError(f"method {method!r} with a threshold is for both parameters free")
    if method == "pivotal" and any(x.function for x in targets.of):
        if request.key is None:
            raise ValueError("this interval is simulated, so it needs key, as in jax.random.key(0)")
        return shifted_exponential_draws(
            fit, targets, request.tails, request.key, request.resamples
        )
    if any(x.shape for x in targets.of):
        raise ValueError("method 'exact' with a threshold is for the parameters: use 'pivotal'")
    return shifted_exponential_ends(fit.data, targets, request.tails)


@unless_traced
def _check_followed(data: LifeTest, plan: Adaptive) -> None:
    times, removed = realized_scheme(data)
    planned = np.where(times <= plan.threshold, plan.removals, 0)
    if not np.array_equal(removed[:-1], planned[:-1]):
        raise ValueError(f"the removals in the data, {removed}, do not follow plan {plan}")


def conditional_ends(request: IntervalRequest) -> Array:
    """The exact interval under an adaptive plan, given the failures before its threshold."""
    _check_exponential(request, "exact-conditional")
    plan = checked_adaptive(request.plan)
    _check_followed(request.fit.data, plan)
    return _image(
        request.targets, conditional_rate_ends(request.fit.data, as_floats(plan), request.tails)
    )


def chi_square_ends(request: IntervalRequest) -> Array:
    """The handbooks' interval for a test that ends at a set time, which errs on the safe side.

    With r failures and time on test T, it takes 2 T rate as chi-square: with 2r degrees of freedom
    for the rate's lower end, and 2r + 2 for its upper.
    """
    _check_exponential(request, "chi-square")
    data = request.fit.data
    pivot = unchecked(Gamma, shape=data.failures + np.arange(2), rate=data.time_on_test)
    return _image(request.targets, pivot.ppf(request.tails))
