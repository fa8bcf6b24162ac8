"""Intervals for parameters and functions of a lifetime: the table of methods."""

import dataclasses
import functools
from collections.abc import Callable
from typing import cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcens.bayes.posterior import Posterior
from jaxcens.bayes.priors import Prior
from jaxcens.core.checks import as_floats, is_traced, unless_traced
from jaxcens.core.compiling import broadcasting, jit
from jaxcens.core.pytree import unchecked
from jaxcens.core.reporting.interval import normal_quantiles, one_sided, tails_of
from jaxcens.core.types import AnyArray, Scalar
from jaxcens.data.lifetest import LifeTest
from jaxcens.data.requirements import require_exact
from jaxcens.fitting.plan_checks import check_replay, check_source, realized_scheme
from jaxcens.fitting.replay import for_replay, order_quantile, replay
from jaxcens.fitting.result import Fit
from jaxcens.fitting.scales import ends_of
from jaxcens.intervals.conditional import checked_adaptive, conditional_rate_ends
from jaxcens.intervals.profile import profile_ends
from jaxcens.intervals.targets import Targets
from jaxcens.intervals.thresholds import shifted_exponential_ends
from jaxcens.lifetimes.families.exponential import Exponential
from jaxcens.lifetimes.families.gamma import Gamma
from jaxcens.models.builders.shifted import shifted
from jaxcens.nonparametric.quantiles import simulated_quantile_ends
from jaxcens.plans.base import Plan, can_stop_early
from jaxcens.plans.kinds.adaptive import Adaptive
from jaxcens.plans.padding import PaddedPlan


@dataclasses.dataclass
class IntervalRequest:
    """All that a method may need. Methods asked the same question share its costly parts."""

    fit: Fit
    targets: Targets
    level: Scalar  # of the central interval
    plan: Plan | None
    key: Array | None
    resamples: int
    prior: Prior | None
    side: str
    padded: PaddedPlan | None = None  # the plan ready to be run, if the caller has that

    @property
    def tails(self) -> Array:
        return tails_of(self.level)

    @property
    def z(self) -> AnyArray:
        return normal_quantiles(self.level)

    @functools.cached_property
    def refits(self) -> Fit:
        fit, padded, key = self.fit, self.padded, cast(Array, self.key)
        if padded is None:
            padded = check_replay(fit, self.plan, key)
            fit = for_replay(fit, padded, key)
        return replay(fit, padded, key, self.resamples)

    @functools.cached_property
    def posterior(self) -> Posterior:
        if self.prior is None:
            raise ValueError("the methods credible and hpd need a prior")
        return Posterior.of(self.fit.model, self.fit.data, self.prior, key=self.key)


@jit(static="linked")
def _normal_ends(targets: Targets, fit: Fit, z: AnyArray, linked: bool) -> Array:
    targets = targets.around(fit) if linked else targets
    value, stderr = targets.estimate(fit, linked=linked)
    ends = value + z[:, None] * stderr
    return targets.unlink(ends) if linked else ends


def _profile(request: IntervalRequest) -> Array:
    return profile_ends(
        request.fit,
        request.targets,
        request.z[1],
        request.level if request.side == "both" else (1 + request.level) / 2,
    )


@jit
def _percentile_ends(targets: Targets, refits: Fit, tails: Array) -> Array:
    return order_quantile(jax.vmap(lambda fit: targets(fit.distribution))(refits), tails)


@jit
def _studentized_ends(targets: Targets, fit: Fit, refits: Fit, tails: Array) -> Array:
    targets = targets.around(fit)
    estimate = functools.partial(targets.estimate, linked=True)
    (value, stderr), (values, stderrs) = estimate(fit), jax.vmap(estimate)(refits)
    pivots = order_quantile((values - value) / stderrs, tails)[::-1]
    return targets.unlink(value - jnp.where(stderr == 0, 0, pivots * stderr))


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


def _exact(request: IntervalRequest) -> Array:
    _check_exponential(request, "exact", shifted(Exponential))
    data = request.fit.data
    reason = "method 'exact' holds only for tests that end at a set number of failures"
    if request.plan is not None and can_stop_early(request.plan):
        raise ValueError(f"{reason}, and a {type(request.plan).__name__} plan can end before")
    if request.plan is None and not is_traced(data):
        try:
            realized_scheme(data)
        except ValueError as error:
            raise ValueError(f"{reason}: {error}") from None
    if request.fit.model.reparameterization:
        if len(request.fit.free) < 2 or any(x.shape for x in request.targets.of):
            raise ValueError(
                "method 'exact' with a threshold is for both parameters free, and for those alone"
            )
        return shifted_exponential_ends(data, request.targets, request.tails)
    pivot = unchecked(Gamma, shape=data.failures, rate=data.time_on_test)
    return _image(request.targets, pivot.ppf(request.tails))


@unless_traced
def _check_followed(data: LifeTest, plan: Adaptive) -> None:
    times, removed = realized_scheme(data)
    planned = np.where(times <= plan.threshold, plan.removals, 0)
    if not np.array_equal(removed[:-1], planned[:-1]):
        raise ValueError(f"the removals in the data, {removed}, do not follow plan {plan}")


def _exact_conditional(request: IntervalRequest) -> Array:
    _check_exponential(request, "exact-conditional")
    plan = checked_adaptive(request.plan)
    _check_followed(request.fit.data, plan)
    return _image(
        request.targets, conditional_rate_ends(request.fit.data, as_floats(plan), request.tails)
    )


def _bayes(request: IntervalRequest, method: str) -> Array:
    is_shortest = method == "hpd" and request.side == "both"
    return jnp.stack(
        [request.posterior.ends(of, request.level, is_shortest) for of in request.targets.of], 1
    )


def _distribution_free(request: IntervalRequest) -> Array:
    chosen = [of.p for of in request.targets.of]
    if all(p is None for p in chosen):
        raise ValueError("method 'distribution-free' needs a Quantile(p) in of")
    ends = [
        simulated_quantile_ends(request.fit.data, request.plan, p, request.level, request.side)
        if p is not None
        else jnp.full(2, jnp.nan)
        for p in chosen
    ]
    return jnp.stack(ends, -1)


INTERVAL_METHODS: dict[str, Callable[[IntervalRequest], Array]] = {
    "wald": lambda request: _normal_ends(request.targets, request.fit, request.z, False),
    "log": lambda request: _normal_ends(request.targets, request.fit, request.z, True),
    "profile": _profile,
    "percentile": lambda request: _percentile_ends(request.targets, request.refits, request.tails),
    "bootstrap-t": lambda request: _studentized_ends(
        request.targets, request.fit, request.refits, request.tails
    ),
    "exact": _exact,
    "exact-conditional": _exact_conditional,
    "credible": functools.partial(_bayes, method="credible"),
    "hpd": functools.partial(_bayes, method="hpd"),
    "distribution-free": _distribution_free,
}
BOOTSTRAPS = ("percentile", "bootstrap-t")


@broadcasting
def ends_by(method: str, request: IntervalRequest) -> Array:
    """The lower and upper ends of every target."""
    request.fit.model.objective.check_interval(method)
    ends = INTERVAL_METHODS[method](request)
    return ends if request.side == "both" else _opened(ends, request.targets, request.side)


@jit(static="side")
def _opened(ends: Array, targets: Targets, side: str) -> Array:
    return one_sided(ends, side, *ends_of(targets.scale))
