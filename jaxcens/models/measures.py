"""Comparisons of two lifetimes."""

import dataclasses
from collections.abc import Mapping

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcens.core.checks import as_floats, check_probability, whole_number
from jaxcens.core.compiling import jit
from jaxcens.lifetimes.base import Lifetime
from jaxcens.lifetimes.estimands import setting_of
from jaxcens.lifetimes.family_checks import check_support, retrace
from jaxcens.lifetimes.integrals import broadcast_over_parameters, rule_over
from jaxcens.lifetimes.law import Law
from jaxcens.models.builders.parts import LANDMARKS
from jaxcens.models.builders.whole_line import members_on_one_axis
from jaxcens.models.built import require_no_covariates
from jaxcens.models.incidence import FINE
from jaxcens.numerics.elementary import log1mexp
from jaxcens.numerics.logspace import at_least, at_most
from jaxcens.numerics.quadrature import FOREVER, tanh_sinh_rule
from jaxcens.numerics.special import log_choose

_MOST_PARTS = 10_000


def stress_strength(strength: Lifetime, stress: Lifetime, need: int = 1, of: int = 1) -> Array:
    """The chance that a strength exceeds an independent stress: the mean of S_strength(stress).

    For an interval, fit the two as ``groups`` and pass a function of the parts to ``interval``.

    Args:
        strength: the distribution of the strength.
        stress: the distribution of the stress.
        need: for a system of like parts under one stress, how many of them must withstand it.
        of: how many parts it has. Their strengths are independent.

    Returns:
        That chance, broadcast over any array parameters.

    Raises:
        ValueError: if either is no lifetime, or still depends on covariates; or unless need <= of.

    Reference: Kotz, Lumelskii and Pensky (2003), The Stress-Strength Model and its Generalizations.

    >>> import jaxcens as jc
    >>> print(f"{stress_strength(jc.Exponential(1.0), jc.Exponential(3.0)):.6f}")
    0.750000
    >>> print(f"{stress_strength(jc.Weibull(2.0, 1.0), jc.Weibull(2.0, 1.0), need=3, of=5):.6f}")
    0.500000
    """
    for name, life in {"strength": strength, "stress": stress}.items():
        if not isinstance(life, Lifetime):
            raise ValueError(f"{name} must be a Lifetime, such as Weibull(2.0, 1.0), got {life!r}")
        retrace(life)
        require_no_covariates(life)
        check_support(life)
    if not whole_number("need", need) <= whole_number("of", of) <= _MOST_PARTS:
        raise ValueError(
            f"need must be at most of, and that at most {_MOST_PARTS:,}: {need} of {of}"
        )
    strength, stress = as_floats(members_on_one_axis([strength, stress]))
    return _exceeds(strength, stress, int(need), int(of))


def _system(cumhazes: Array, need: int, of: int) -> tuple[Array, Array]:
    """The chances that enough parts hold, and that too few do, when each has this hazard."""
    if of == 1:
        return jnp.exp(-cumhazes), -jnp.expm1(-cumhazes)
    held, rise = (
        np.arange(of + 1),
        at_least(cumhazes, float(jnp.finfo(cumhazes.dtype).tiny))[:, None],
    )
    chances = jnp.exp(log_choose(of, held) - held * rise + (of - held) * log1mexp(rise))
    return chances[:, need:].sum(1), chances[:, :need].sum(1)


@jit(static=("need", "of"))
def _exceeds(strength: Lifetime, stress: Lifetime, need: int, of: int) -> Array:
    # The system gives way at a cumulative hazard that is a sum of exponential waits.
    waits = 1 / np.arange(need, of + 1)
    near = np.log(waits.sum()) + np.linalg.norm(waits) / waits.sum() * np.array([-4, -1, 1, 3])
    levels = LANDMARKS if of == 1 else np.r_[LANDMARKS, near]

    def one(strength: Lifetime, stress: Lifetime) -> Array:
        """Both tails are summed over the stress, so that the smaller keeps its digits."""
        own, other, still = Law(stress), Law(strength), Law(lax.stop_gradient(strength))
        marks = still.log_time(still.reachable(0.0) + jnp.asarray(levels, float))
        cuts = [
            *marks,
            *other.breaks(),
            *(other.axis.safe_x(jnp.asarray(x, float)) for x in other.ends),
        ]
        length = at_most(own.total_hazard, FOREVER)
        x, usable, mapped = rule_over(own, tanh_sinh_rule(*FINE), 0.0, length, breaks=cuts)
        weights = jnp.where(usable, jnp.exp(mapped.log_weights), 0) * -jnp.expm1(-length)
        cumhazes = jnp.exp(at_most(other.log_cumulative(x), jnp.log(FOREVER)))
        holds, gives = (weights @ chance for chance in _system(cumhazes, need, of))
        gives += jnp.exp(-length)
        chance = jnp.where(holds < gives, holds, 1 - gives)
        return jnp.where(own.is_proper() & other.is_proper(), chance, jnp.nan)

    return broadcast_over_parameters(one, strength, stress)


@dataclasses.dataclass(frozen=True)
class AccelerationFactor:
    """How many times as long units last in use as on test, as a function of a lifetime.

    It is the ratio of the two p quantiles, which is the same for every p if the covariates change
    only the scale.

    Args:
        at: the covariates on test. Any that are left out are as in use.
        use: the covariates in use.
        p: the fraction failed, among the units that can fail. It must be strictly between 0 and 1.

    >>> import jaxcens as jc
    >>> Motor = jc.regression(jc.Weibull, scale="arrhenius(temp)")
    >>> fit = jc.fit(Motor, jc.datasets.motor_insulation())
    >>> span = jc.interval(fit, AccelerationFactor(at={"temp": 190}, use={"temp": 130}))
    >>> print(f"{span.estimate:.1f} ({span.lower:.1f} to {span.upper:.1f})")
    22.8 (14.7 to 35.3)
    """

    at: Mapping[str, object]
    use: Mapping[str, object]
    p: float = 0.5

    def __post_init__(self) -> None:
        check_probability("p", self.p)

    def __call__(self, life: Lifetime) -> Array:
        use, test = (life.at(**x) for x in (self.use, {**self.use, **self.at}))
        p = self.p * -jnp.expm1(-Law(use).total_hazard)  # of those that can fail
        return use.ppf(p) / test.ppf(p)

    @property
    def __name__(self) -> str:
        return f"acceleration at {setting_of(self.at)}"
