"""Populations of which only a fraction can fail."""

import dataclasses

import jax
import jax.numpy as jnp
from jax import Array

from jaxcens.core.fields import UNIT, Range
from jaxcens.core.types import Scalar
from jaxcens.data.rows import Rows
from jaxcens.lifetimes.base import Lifetime, template_of
from jaxcens.models.builders.mixture import MixedPopulations
from jaxcens.models.built import family_of
from jaxcens.models.recipe import Family, Recipe, StartFinder, Starts, Values, equal_length
from jaxcens.numerics.logspace import at_most, log1mexp_exp, log_complement, safe_log

_AT_RISK = (0.2, 0.5, 0.9)  # shares of the survivors that a start takes as able to fail


def limited(family: Family) -> Family:
    """Only a ``fraction`` of the units can ever fail: F = fraction * the family's own F.

    It is the limited-failure model of engineers, and the cure model of medicine. A simulated test
    that waits for a failure that never comes withdraws its last units at time inf.

    Args:
        family: the family of the units that can fail.

    Returns:
        A family with that one's parameters, and ``fraction``.

    Raises:
        ValueError: if ``family`` is no ``Lifetime`` class.

    Reference: Meeker (1987), Technometrics 29, 51-65.

    >>> import jaxcens as jc
    >>> life = limited(jc.Exponential)(rate=1.0, fraction=0.2)
    >>> print(f"{life.cdf(50.0):.4f}", life.ppf(0.5))
    0.2000 inf
    """
    return family_of(Limited((type(template_of(family)),)))


@dataclasses.dataclass(frozen=True)
class Limited(Recipe):
    """The recipe of ``limited``: a mixture with a second population that never fails."""

    has_cure_fraction = True
    has_one_peak = False

    @property
    def title(self) -> str:
        return f"limited({self.families[0].__name__})"

    def declared(self) -> list[tuple[str, Range]]:
        return [*super().declared(), ("fraction", UNIT)]

    def _blend(self, life: Lifetime, x: Array) -> MixedPopulations:
        weights = [
            safe_log(jnp.asarray(w, float))
            for w in (life.params["fraction"], 1 - life.params["fraction"])
        ]
        return MixedPopulations(
            weights, [self.laws(life)[0].log_cumulative(x), jnp.full_like(x, -jnp.inf)]
        )

    def log_cumulative(self, life: Lifetime, x: Array) -> Array:
        return self._blend(life, x).log_cumulative()

    def log_hazard(self, life: Lifetime, x: Array) -> Array:
        return self._blend(life, x).hazards([self.laws(life)[0].log_hazard(x)])[0]

    def likelihood_terms(self, life: Lifetime, x: Array) -> tuple[Array, Array]:
        return self._blend(life, x).likelihood_terms([self.laws(life)[0].log_hazard(x)])

    def log_time(self, life: Lifetime, log_cumhaz: Array) -> Array:
        log_cdf = log1mexp_exp(log_cumhaz) - safe_log(life.params["fraction"])
        is_past, is_whole = log_cdf >= 0, life.params["fraction"] == 1
        own = log_complement(jnp.where(is_past, -1, log_cdf))
        x = self.laws(life)[0].log_time(jnp.where(is_whole & is_past, log_cumhaz, own))
        return jnp.where(is_past & ~jnp.asarray(is_whole), jnp.inf, x)

    def ends(self, life: Lifetime) -> tuple[Scalar, Scalar]:
        return super().ends(life)[0], jnp.inf

    def total_hazard(self, life: Lifetime) -> Scalar:
        failing = life.params["fraction"] * -jnp.expm1(-super().total_hazard(life))
        return jnp.where(failing < 1, -jnp.log1p(-jnp.where(failing < 1, failing, 0)), jnp.inf)

    def starts(self, rows: Rows, held: Values, rough: StartFinder) -> Starts:
        (part,), survivors = self.parts, rows.leaving - rows.failed

        def one(at_risk: Array) -> Starts:
            some = rows.weighted(rows.failed, rows.failed + at_risk * survivors)
            fraction = at_most(some.leaving.sum() / rows.leaving.sum(), 0.95)
            return equal_length(
                {"fraction": fraction, **rough(part.family, some, part.pick(held)), **held}
            )

        fewest = rows.failed.sum() / survivors.sum().clip(1)
        at_risk = jnp.append(jnp.minimum(0.01, 0.05 * fewest), jnp.array(_AT_RISK))
        return {name: x.ravel() for name, x in jax.vmap(one)(at_risk).items()}
