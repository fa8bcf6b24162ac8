"""The unnormalised log posterior, in a model's coordinates."""

from collections.abc import Sequence
from typing import cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcens.bayes.priors import TracedPrior, log_prior
from jaxcens.core.fields import UNIT, static
from jaxcens.core.pytree import Pytree, ranges_of, replaced
from jaxcens.data.lifetest import LifeTest
from jaxcens.data.rows import Rows, compiled_rows
from jaxcens.fitting.model import Model
from jaxcens.fitting.objectives.likelihood import looped_log_likelihood, total_log_likelihood
from jaxcens.fitting.removals import removal_counts, removal_kernel
from jaxcens.fitting.start import starting_points
from jaxcens.lifetimes.base import Lifetime
from jaxcens.models.tree import ordered
from jaxcens.numerics.logspace import log_largest, negligible

Coordinates = Sequence[Array] | Array


class LogPosterior(Pytree):
    """For a lifetime's parameters, or for the removal probability of a binomial plan.

    The evidence on that is two counts. With both 0, this is just the prior of any model.
    """

    model: Model
    evidence: Rows | tuple[Array, Array]
    prior: TracedPrior
    is_bulk: bool = static(default=False)

    @classmethod
    def of(cls, model: Model, data: LifeTest, prior: TracedPrior) -> "LogPosterior":
        """Put the data in the form that the likelihood reads."""
        evidence = compiled_rows(model.seen(data)) if model.is_of_lifetime else removal_counts(data)
        return cls(model, evidence, prior)

    def starts(self) -> Array:
        """Points that suit the data, the likeliest first."""
        if not isinstance(self.evidence, Rows):
            return jnp.zeros((1, len(self.model.free)))
        starts = jnp.nan_to_num(starting_points(self.model, self.evidence, {}), posinf=0, neginf=0)
        if len(starts) == 1:
            return starts
        return starts[jnp.argsort(-jnp.nan_to_num(jax.vmap(self)(starts), nan=-jnp.inf))]

    @property
    def can_switch_labels(self) -> bool:
        """Whether the model has like parts that the data cannot tell apart."""
        return isinstance(self.evidence, Rows) and self.model.can_switch_labels(self.evidence)

    def life(self, u: Coordinates) -> Lifetime:
        """The lifetime at some coordinates, with any such parts in a fit's order."""
        life, rows = self.model.life(u), cast(Rows, self.evidence)
        return ordered(life, rows, self.model.free) if self.can_switch_labels else life

    @property
    def in_bulk(self) -> "LogPosterior":
        """This density in a form for very many points at once, and not to be differentiated."""
        return replaced(self, is_bulk=True)

    def log_likelihood(self, u: Coordinates) -> Array:
        """The log-likelihood at some coordinates."""
        if isinstance(self.evidence, Rows):
            return (looped_log_likelihood if self.is_bulk else total_log_likelihood)(
                self.evidence, self.model.life(u)
            )
        return removal_kernel(UNIT.constrain(u[0]), *self.evidence)

    def log_prior(self, u: Coordinates) -> Array:
        """The log prior at some coordinates, with the Jacobian of the change to them."""
        return log_prior(self.prior, self.model.life(u)) + self.model.log_stretch(jnp.stack(u))

    def __call__(self, u: Coordinates) -> Array:
        return self.log_likelihood(u) + self.log_prior(u)

    @property
    def walls(self) -> np.ndarray:
        """The least and greatest coordinates at which floats still hold the parameters well."""
        ranges, far = ranges_of(self.model.template), 0.7 * log_largest()
        capped = (
            self.model.reparameterization.threshold_limits if self.model.reparameterization else ()
        )
        tops = [
            0.6 * negligible() if ranges[x] is UNIT or x in capped else far for x in self.model.free
        ]
        return np.array([[-far] * len(tops), tops])

    def extended(self, u: Array) -> Array:
        """The density past the walls too, where a vague prior can have most of its mass.

        There the likelihood is taken to have levelled off, and the log prior to go on straight.
        It is NaN where the likelihood's formula fails.
        """
        inside = u.clip(*self.walls)
        prior, slopes = jax.value_and_grad(self.log_prior)(inside)
        prior += jnp.sum(jnp.where(u == inside, 0, slopes * (u - inside)))
        return jnp.where(prior > -jnp.inf, prior + self.log_likelihood(inside), -jnp.inf)
