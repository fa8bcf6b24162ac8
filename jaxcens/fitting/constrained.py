"""Fit a batch of tests with some function of the parameters held at a value.

One coordinate is spent on the constraint: at each step it is solved for, given the others. The
search then runs over the others, with the derivatives of the loss along the constraint.

Reference: Nocedal and Wright (2006), Numerical Optimization, section 15.3.
"""

import functools
import operator
from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxcens.data.lifetest import LifeTest
from jaxcens.fitting.batch import fit_each
from jaxcens.fitting.block_losses import ThresholdLimits, block_losses
from jaxcens.fitting.estimation import fit_at
from jaxcens.fitting.model import Model
from jaxcens.fitting.result import Fit
from jaxcens.lifetimes.base import Lifetime
from jaxcens.numerics.linalg import Vector, chosen
from jaxcens.numerics.logspace import epsilon
from jaxcens.numerics.search.batches import BlockLoss, run_searches, taken
from jaxcens.numerics.search.derivatives import TaylorExpansion, derivatives
from jaxcens.numerics.search.minimize import Minimizer, SearchResult, StatusCode
from jaxcens.numerics.search.roots import find_root

_MOST_STEPS = 100  # by which a search along a ridge has all but reached its limit
_NEAR_AN_END = 10.0  # the coordinate that stands in for a start at an end of its range


class Constraint(NamedTuple):
    """``function`` of a lifetime must equal ``goal``. It is solved for one coordinate."""

    function: Callable[[Lifetime], Array]
    goal: Array
    is_spent: Array  # for each coordinate, whether it is that one
    slope: Array  # the function's along it, at the point where it was chosen

    @classmethod
    def through(
        cls, function: Callable[[Lifetime], Array], model: Model, point: Array
    ) -> "Constraint":
        """Hold the function at its value at a point.

        The coordinate to spend is the one along which its slope changes least nearby. For a
        quantile or a reliability that is the scale, in which the constraint is linear.
        """
        moves = jnp.eye(len(point), dtype=point.dtype)
        probes = point + jnp.concatenate([0 * moves[:1], moves, -moves])
        with_slopes = jax.jacfwd(lambda u: (function(model.life(u)),) * 2, has_aux=True)
        slopes, values = jax.vmap(with_slopes)(probes)
        steadiness = jnp.nanmin(slopes * jnp.sign(slopes[0]), 0) / jnp.nanmax(abs(slopes), 0)
        matters = abs(slopes[0]) > 1e-4 * abs(slopes[0]).max()
        axis = jnp.argmax(jnp.where(matters, steadiness, -jnp.inf))
        return cls(function, values[0], jnp.arange(len(point)) == axis, slopes[0, axis])

    def met(self, model: Model, point: Array) -> Array:
        """The point moved along the spent coordinate until the constraint holds, or else NaN."""

        def miss(x: Array) -> Array:
            life = model.life(jnp.where(self.is_spent, x, point))
            return (self.function(life) - self.goal) / self.slope

        x = find_root(miss, jnp.where(self.is_spent, point, 0).sum())
        is_met = abs(miss(x)) < epsilon() ** 0.4 * (1 + abs(x))
        return jnp.where(self.is_spent, jnp.where(is_met, x, jnp.nan), point)

    def along(self, loss: TaylorExpansion, own: TaylorExpansion) -> TaylorExpansion:
        """A loss's expansion within the constraint, given the function's ``own`` at that point.

        Newton's method does not move the spent coordinate from there.
        """

        def spent(x: Array) -> Array:
            return jnp.where(self.is_spent, x, 0).sum(-1)

        follows = -own.gradient / spent(own.gradient)  # how that coordinate moves with each
        multiplier = spent(loss.gradient) / spent(own.gradient)
        bends = loss.hessian - multiplier * own.hessian
        across = jnp.outer(follows, spent(bends) + follows * spent(spent(bends)) / 2)
        is_fixed = self.is_spent | self.is_spent[:, None]
        hessian = jnp.where(is_fixed, jnp.diag(self.is_spent), bends + across + across.T)
        gradient = jnp.where(self.is_spent, 0, loss.gradient + follows * spent(loss.gradient))
        return TaylorExpansion(loss.value, gradient, hessian)


def fit_free_and_held(
    model: Model, tests: LifeTest, life: Lifetime, constraint: Constraint, wanted: Array
) -> tuple[Fit, Array]:
    """For the first ``wanted`` tests of a ``life`` that obeys: the fits, and the least loss within.

    Where that loss only levels off, it is the value that the search reached.
    """
    limits, rows = jax.vmap(model.limits_under)(tests), jax.vmap(model.rows)(tests)
    problems = block_losses(model, rows, limits)

    def start(own: ThresholdLimits) -> Array:
        u = model.with_limits(own).coordinates(life.params)
        return jnp.where(jnp.isinf(u), jnp.sign(u) * _NEAR_AN_END, u)

    def projected(own: ThresholdLimits, u: Array) -> tuple[Array, TaylorExpansion]:
        def function(u: Sequence[Array]) -> Array:
            return constraint.function(model.with_limits(own).life(u))

        point = constraint.met(model.with_limits(own), u)
        return point, derivatives(function, point)

    def search(is_held: Array) -> SearchResult:
        def fetch(indices: Array) -> BlockLoss:
            loss, own = problems.fetch(indices), taken(limits, indices)

            def expansion(u: Vector) -> TaylorExpansion:
                points, function = jax.vmap(projected, -1, -1)(own, jnp.asarray(u))
                points = jnp.where(is_held, points, jnp.asarray(u))
                whole = loss(list(points)).like(points)
                return chosen(is_held, jax.vmap(constraint.along, -1, -1)(whole, function), whole)

            return expansion

        minimizer = Minimizer(max_steps=_MOST_STEPS)
        return run_searches(minimizer, problems._replace(fetch=fetch), starts, wanted)

    starts = jax.vmap(start, axis_size=len(tests.times))(limits)
    if model.has_one_peak:  # whose fits need no other starts, and can share the compiled search
        both = lax.map(search, jnp.array([False, True]))
        free, held = (jax.tree.map(operator.itemgetter(i), both) for i in (0, 1))
        fits = jax.vmap(functools.partial(fit_at, model))(tests, rows, starts, free)
    else:
        fits, held = fit_each(model, tests, life, wanted), search(jnp.asarray(True))
    return fits, jnp.where(held.code <= StatusCode.STEP_LIMIT, held.value, jnp.nan)
