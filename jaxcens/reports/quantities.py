"""What a table of a fit reports, under the names that engineers use, and by which bounds."""

import dataclasses
from collections.abc import Hashable, Iterator, Mapping, Sequence

import numpy as np
from jax import Array

from jaxcens.bayes.posterior import Posterior
from jaxcens.core.reporting.wording import b_life, figure, listed
from jaxcens.core.types import Tree
from jaxcens.data.covariates import Covariate, path_of, paths_in
from jaxcens.data.labels import Labels
from jaxcens.data.lifetest import has_cutoffs
from jaxcens.data.strata import strata
from jaxcens.fitting.result import Fit
from jaxcens.intervals.cautions import FEW_PER_PARAMETER
from jaxcens.lifetimes.base import Lifetime, axis_of
from jaxcens.lifetimes.estimands import (
    Incidence,
    Mean,
    Of,
    Quantile,
    Reliability,
    label_of,
    setting_of,
)
from jaxcens.lifetimes.families.weibull import Weibull
from jaxcens.models.builders.regression import coefficient_roles
from jaxcens.models.columns import causes_of, covariates_read
from jaxcens.models.measures import AccelerationFactor
from jaxcens.models.recipe import TIME_SCALES, Family, plain_families

_MOST_SETTINGS = 12
_MANY_PER_PARAMETER = 100  # failures, from which a profile is as good as symmetric
_SLOPES = {"arrhenius": "activation energy (eV)", "log": "power-law exponent"}
_WEIBULL = {"shape": "Weibull slope (beta)", "scale": "characteristic life (eta)"}


@dataclasses.dataclass(frozen=True)
class DesignedOut:
    """A quantity of the lifetime that would be left if some causes of failure no longer acted."""

    of: Quantile | Reliability | Mean
    causes: tuple[str, ...]

    def __call__(self, life: Lifetime) -> Array:
        rest: Tree = life.at(**(self.of.at or {}))
        return dataclasses.replace(self.of, at=None)(rest.without(*self.causes))

    @property
    def __name__(self) -> str:
        return f"{label_of(self.of)} without {listed(self.causes)}"


def levels_of(column: Covariate) -> list[Hashable]:
    """The labels or the numbers that a covariate takes."""
    column = path_of(column).levels
    if isinstance(column, Labels):
        return list(column.names)
    return np.unique(np.asarray(column)[np.isfinite(column)]).tolist()


def _tested(fit: Fit | Posterior, names: Sequence[str]) -> Iterator[dict[str, Tree]]:
    """The settings in the data, if they are few. Steps give each of their levels."""
    for found, _ in strata(fit.data, names, _MOST_SETTINGS):
        steps = list(paths_in(found))
        if len(steps) == 1 and path_of(found[steps[0]]).is_stepwise:
            yield from (found | {steps[0]: level} for level in levels_of(found[steps[0]]))
        elif not steps:
            yield found


def settings_of(fit: Fit | Posterior, use: Mapping[str, Tree]) -> list[dict[str, Tree]]:
    """Where to give lives: in ``use``, and at each tested level of any covariate that it leaves."""
    read = covariates_read(type(fit.model.template), fit.data)
    if stray := [name for name in use if name not in read]:
        raise ValueError(f"at sets {stray[0]}, which the family does not read")
    found = (dict(use) | x for x in _tested(fit, [name for name in read if name not in use]))
    return list({setting_of(x): x for x in found}.values())


def lives_asked(
    fit: Fit | Posterior,
    use: Mapping[str, Tree],
    chances: Sequence[float],
    times: Sequence[float],
    mean: bool = False,
    without: Sequence[str] = (),
) -> dict[str, Of]:
    """By label: reliabilities, B-lives and the mean at each setting; then any acceleration factors.

    Each is also given ``without`` some causes, if those are named.
    """
    kind, asked = type(fit.model.template), list[Of]()
    for at in settings_of(fit, use):
        own: list[Reliability | Quantile | Mean] = [Reliability(t, at) for t in times]
        own += [Quantile(p, at) for p in chances]
        own += [Mean(at)] * mean
        asked += [*own, *(Incidence(cause, t, at) for t in times for cause in causes_of(kind))]
        asked += [DesignedOut(of, tuple(without)) for of in own if without]
    if use and not paths_in(use):
        factors = (
            AccelerationFactor(at, use) for at in _tested(fit, covariates_read(kind, fit.data))
        )
        asked += [of for of in factors if of.at != {**of.at, **use}]
    return {label_of(of): of for of in asked}


def meaning_of(of: Of, family: Family) -> str | None:
    """What an engineer calls a parameter or a quantity, if there is such a name."""
    if isinstance(of, DesignedOut):
        return f"{meaning_of(of.of, family)} without {listed(of.causes)}"
    if isinstance(of, Quantile):
        return f"{b_life(of.p)} life"
    if isinstance(of, Reliability):
        return f"reliability at {figure(of.t, 10)}"  # type: ignore[arg-type]
    if isinstance(of, Incidence):
        return f"share failed from {of.cause} by {figure(of.t, 10)}"  # type: ignore[arg-type]
    if not isinstance(of, str):
        return {Mean: "MTTF", AccelerationFactor: "acceleration factor"}.get(type(of))
    if role := coefficient_roles(family).get(of):
        is_of_life = role[0] in TIME_SCALES and not axis_of(family).is_signed
        name = _SLOPES.get(role[1].kind) if is_of_life else None
        return name and "minus the " * (role[0] == "rate") + name
    return _WEIBULL.get(of.rpartition("_")[2]) if plain_families(family) == {Weibull} else None


def suited_method(fit: Fit) -> str:
    """The cheapest interval method that keeps its level with as many failures as a fit has."""
    each = int(fit.data.failures) / len(fit.free)
    # With several causes, many simulated tests lack one, and so have no fit.
    is_hard = fit.model.has_many_starts or len(causes_of(type(fit.model.template))) > 1
    can_replay = not (has_cutoffs(fit.data) or is_hard)
    methods = ["calibrated"] * (each < FEW_PER_PARAMETER and can_replay)
    methods += ["profile"] * (each < _MANY_PER_PARAMETER) + ["log", "percentile"]
    return next(x for x in methods if x not in fit.model.objective.refused_intervals)
