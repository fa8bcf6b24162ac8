"""The precision that a plan should give, in words such as "B10 within a factor of 1.6"."""

import functools
import math
import re
from typing import cast

import jax
import jax.numpy as jnp
from jax import Array

from jaxcens.core.pytree import ranges_of
from jaxcens.core.reporting.interval import normal_quantiles
from jaxcens.core.reporting.wording import b_life, figure, listed, percent
from jaxcens.design.checking import check_design, promised_variance
from jaxcens.design.criteria.base import Parametric
from jaxcens.design.criteria.precision import Precision, QuantileVariance
from jaxcens.design.problem import DesignProblem, parts_of
from jaxcens.lifetimes.base import Lifetime
from jaxcens.lifetimes.estimands import Of, setting_of
from jaxcens.models.columns import covariates_of
from jaxcens.plans.base import Plan

_TESTS = 4000


def _log_parameter(name: str, life: Lifetime) -> Array:
    return jnp.log(life.params[name])


def _quantities(goal: DesignProblem) -> tuple[dict[str, Of], str]:
    """The B10 life if it can be told, and what the criterion is of; and where those are wanted.

    A name starts with "log " if its precision is best given as a factor.
    """
    planning, parts = cast(Parametric, goal.planning), parts_of(goal.criterion)
    at = next((x.at for x in parts if isinstance(x, Precision) and x.at), {})
    own = {name: of for part in parts for name, of in part.estimands().items()}
    wanted: dict[str, Of] = {}
    has_b_life = any(re.match("(log )?quantile", name) for name in own)
    if not has_b_life and (at or not covariates_of(type(planning.lives[0]))):
        wanted = QuantileVariance(planning, 0.1, planning.fixed, at=at).estimands()
    ranges = ranges_of(planning.lives[0])
    for name, of in own.items():
        if isinstance(of, str) and (ranges[of].low, ranges[of].high) == (0, math.inf):
            name, of = f"log {of}", functools.partial(_log_parameter, of)
        wanted[name] = of
    return wanted, f" at {setting_of(at)}" * bool(at)


def _in_words(name: str, variance: float, level: float) -> str:
    margin = float(normal_quantiles(level)[1]) * math.sqrt(variance)
    name = re.sub(r"quantile ([\d.e-]+)", lambda found: b_life(float(found[1])), name)
    subject = name.removeprefix("log ")
    if not margin < (20 if subject != name else math.inf):
        return f"{subject} with no useful precision"
    if subject == name:
        return f"{subject} within ±{figure(margin, 2)}"
    digits = 2 + max(0, -math.floor(math.log10(margin or 1) + 0.75))
    return f"{subject} within a factor of {figure(math.exp(margin), digits)}"


def precision_in_words(goal: DesignProblem, plan: Plan, level: float, key: Array | None) -> str:
    """By the large-sample variance; or by simulation, if there is a key or no exact result."""
    wanted, where = _quantities(goal)
    if not wanted:
        return "No precision is given, since the criterion does not say at what covariates."
    variances = {name: promised_variance(goal, plan, of) for name, of in wanted.items()}
    source = "by large-sample theory"
    if key is not None or any(map(math.isnan, variances.values())):
        check = check_design(
            goal, plan, jax.random.key(0) if key is None else key, _TESTS, wanted, level
        )
        variances, source = check.mse, f"by the errors of {_TESTS:,} simulated tests"
        source += f", of which {percent(check.failed, 2)} gave no estimate" * (check.failed > 0)
    figures = listed([_in_words(name, x, level) for name, x in variances.items()])
    return (
        f"Expect to know{where and where + ':'} {figures} ({percent(level)} confidence, {source})."
    )
