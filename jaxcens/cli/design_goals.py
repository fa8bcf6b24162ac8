"""What a design's flags are after: its planning values, its criterion and its caps."""

import dataclasses
import warnings
from collections.abc import Mapping
from typing import Any, Self

import jax.numpy as jnp

import jaxcens as jc
from jaxcens.cli import bayes, building, parsing
from jaxcens.core.pytree import ranges_of
from jaxcens.design.criteria.base import Criterion
from jaxcens.design.criteria.planning_values import of_prior, typical
from jaxcens.fitting.model import Model
from jaxcens.fitting.result import check_fit
from jaxcens.lifetimes.estimands import Of

Flags = Mapping[str, Any]
PRICES = "per_unit", "per_failure", "per_hour", "salvage"
_CRITERIA = "D", "A", "quantile", "mse", "bayes-risk", "cost", "interval-mass"
_OF_A_QUANTILE = "quantile", "mse", "bayes-risk", "interval-mass"


@dataclasses.dataclass(frozen=True)
class Planning:
    """What is believed of the lifetime. ``lives`` carries the planning values, if there are any."""

    lives: jc.criteria.Time | None = None
    fixed: dict[str, Any] = dataclasses.field(default_factory=dict)
    prior: dict[str, Any] | None = None

    @classmethod
    def of(cls, family: str | None, flags: Flags, so_far: jc.LifeTest | None) -> Self:
        """From values, or from priors; or else from the fit of the test so far."""
        if family is None:
            for flag in sorted({"prior", "given", *PRICES} & flags.keys()):
                raise ValueError(f"--{flag.replace('_', '-')} needs --family")
            return cls()
        kind, values = building.family_and_values(family, flags.get("terms", ()))
        if "prior" not in flags and (values or so_far is None):
            life = building.life(family, flags.get("terms", ()))
            return cls(jc.criteria.Time(life), parsing.held(flags.get("fix"), life))
        fixed = values | parsing.held([x for x in flags.get("fix", ()) if x not in values])
        if "prior" not in flags:
            check_fit(found := jc.fit(kind, so_far, fixed=fixed))  # type: ignore[arg-type]
            return cls(jc.criteria.Time(found.distribution), fixed)
        prior = bayes.prior(flags["prior"])
        if fixed.keys() & prior.keys() or set(ranges_of(kind)) != {*fixed, *prior}:
            raise ValueError(
                f"each of {', '.join(ranges_of(kind))} needs a --prior, or else a value in --family"
            )
        if so_far is None:
            lives, shares = of_prior(Model.of(kind, fixed), prior)
            timing = jc.criteria.Time(lives, weights=shares)
        else:
            key = parsing.key(flags.get("seed", 0))
            timing = jc.criteria.Time(jc.posterior(kind, so_far, prior, fixed=fixed, key=key))
        return cls(timing, fixed, prior)

    @property
    def life(self) -> Any:  # noqa: ANN401
        """One lifetime that is typical of them, or None."""
        return self.lives and typical(self.lives.lives[0], self.lives.shares[0])

    def cost(self, flags: Flags) -> jc.criteria.Cost | None:
        """At the prices that are given, if any are."""
        prices = {name: flags[name] for name in PRICES if name in flags}
        if not prices and ("max_cost" in flags or flags.get("criterion") == "cost"):
            raise ValueError("a cost needs a price: --per-unit, --per-failure or --per-hour")
        return jc.criteria.Cost(self.lives, **prices) if prices and self.lives else None

    def criterion(self, flags: Flags) -> Criterion:
        """The one that is named; or else D, or with a quantile or a use condition its variance."""
        at, p, lives = building.setting("--use", flags.get("use")), flags.get("p"), self.lives
        named = flags.get("criterion", "quantile" if at or "p" in flags else "D")
        name = next((x for x in _CRITERIA if x.lower() == named.lower()), None)
        if name is None:
            raise ValueError(f"unknown criterion {named!r}: choose from {', '.join(_CRITERIA)}")
        read = {"p": name in _OF_A_QUANTILE, "level": name == "interval-mass" or "check" in flags}
        for flag in (x for x in sorted(read) if x in flags and not read[x]):
            warnings.warn(f"--{flag} has no bearing on the criterion {named}", stacklevel=2)
        if name == "interval-mass":
            return jc.criteria.IntervalMass(0.5 if p is None else p, flags.get("level", 0.95))
        if lives is None:
            raise ValueError(f"criterion {named} needs --family")
        if name == "cost":
            return self.cost({**flags, "criterion": name})  # type: ignore[return-value]
        if name == "quantile":
            return jc.criteria.QuantileVariance(lives, p, self.fixed, at=at)
        if name in ("D", "A"):
            return getattr(jc.criteria, name)(lives, self.fixed, at=at)
        if p is None:
            raise ValueError(f"criterion {name} is of the log of a quantile, and needs --p")
        of, key = _log_quantile(p, at), parsing.key(flags.get("seed", 0))
        if name == "mse":
            return jc.criteria.MSE(lives, of, self.fixed, key=key)
        if self.prior is None:
            raise ValueError("criterion bayes-risk needs --prior")
        return jc.criteria.BayesRisk(type(self.life), self.prior, of, self.fixed, key=key)


def _log_quantile(p: float, at: Mapping[str, object]) -> Of:
    quantile = jc.Quantile(p, at)

    def of(life: jc.Lifetime) -> jnp.ndarray:
        return jnp.log(quantile(life))

    of.__name__ = f"log quantile {p:g}"
    return of
