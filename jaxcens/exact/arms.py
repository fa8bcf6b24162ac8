"""Tests side by side: each arm as a lifetime and a plan, and the time when the last one ends."""

import functools
from collections.abc import Sequence

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxcens.core.compiling import jit
from jaxcens.core.pytree import ranges_of, with_values
from jaxcens.core.types import Scalar
from jaxcens.exact.events import EventTime
from jaxcens.exact.traced_plans import SIMULATE
from jaxcens.lifetimes.base import Lifetime, check_lifetime, template_of
from jaxcens.models.builders.competing import competing
from jaxcens.models.built import at_covariates
from jaxcens.models.columns import causes_of
from jaxcens.models.levels import as_covariate
from jaxcens.numerics.quadrature import gauss_legendre
from jaxcens.numerics.time_axes import Axis
from jaxcens.plans.base import Plan, Setting, check_plan


def each_arm(life: Lifetime, plan: Plan) -> list[tuple[Lifetime, Plan]]:
    """The lifetime in each arm, with the arm's own plan. Any other plan is one arm."""
    check_lifetime(life)
    check_plan(plan)
    if rules := plan.on_sets():
        return [(first_of_each(life, settings_of_sets(life, plan)), rules)]
    return [(life.at(**setting) if setting else life, own) for own, setting in plan.as_arms()]


def settings_of_sets(life: Lifetime, plan: Plan) -> list[Setting]:
    """The covariates of each group of a balanced test."""
    if causes_of(type(life)):
        raise ValueError(f"a balanced test with causes has no exact results. {SIMULATE}")
    settings = (setting for _, setting in plan.units_by_setting(type(life)))
    return [{name: as_covariate(name, x) for name, x in own.items()} for own in settings]


def first_of_each(life: Lifetime, settings: Sequence[Setting]) -> Lifetime:
    """The life of a set of one unit at each setting, which leaves at its first failure.

    A balanced test is a test of such sets, in which the groups are competing causes.
    """
    lives = [at_covariates(life, setting) for setting in settings]
    family = competing({i: type(own) for i, own in enumerate(lives)})
    values = (x for own in lives for x in own.params.values())
    return with_values(template_of(family), ranges_of(family), values)


class Latest(EventTime):
    """The last of some independent events, each of which is sure to happen."""

    _events: tuple[EventTime, ...]

    @property
    def probability(self) -> Array:
        """The chance that the event happens."""
        return functools.reduce(jnp.multiply, (event.probability for event in self._events))

    def tails(self, t: Array) -> tuple[Array, Array]:
        below, above = self._events[0].tails(t)
        for own_below, own_above in (event.tails(t) for event in self._events[1:]):
            below, above = below * own_below, above + below * own_above
        return below, above

    def density(self, t: Array) -> Array:
        chances, rates = zip(*((x.tails(t)[0], x.density(t)) for x in self._events), strict=True)
        return jax.jvp(lambda *x: functools.reduce(jnp.multiply, x), chances, rates)[1]

    def jumps(self) -> tuple[Array, Array]:
        times = jnp.concatenate([event.jumps()[0] for event in self._events])

        def size(t: Array) -> Array:
            after = [event.tails(t)[0] for event in self._events]
            steps = [jnp.sum(jnp.where(x == t, p, 0)) for x, p in (e.jumps() for e in self._events)]
            return jnp.prod(jnp.array(after)) - jnp.prod(jnp.array(after) - jnp.array(steps))

        return times, jax.vmap(size)(times)

    def landmarks(self) -> Array:
        return jnp.concatenate([event.landmarks() for event in self._events])

    @property
    def axis(self) -> Axis:
        return self._events[0].axis

    @jit
    def moment_about(self, order: Scalar, about: Scalar) -> Array:
        """The sum of the events' own moments, less what that counts twice.

        The excess is an integral that ends with the second latest event, so it has no heavier tail.
        """
        edges, (nodes, weights) = jnp.sort(self.landmarks()), gauss_legendre(4)
        widths = jnp.diff(edges)[:, None]
        x = (edges[:-1, None] + widths * nodes).ravel()

        def excess(t: Array) -> Array:
            above, twice = jnp.zeros(()), jnp.zeros(())
            for _, own in (event.tails(t) for event in self._events):
                above, twice = above + own - above * own, twice + above * own
            return twice

        def power(x: Array) -> Array:
            return (x - about) ** order if self.axis.is_signed else jnp.exp(order * x)

        excesses = lax.map(excess, self.axis.time(x), batch_size=256)
        slopes = jax.jvp(power, (jnp.where(excesses > 0, x, edges[0]),), (jnp.ones_like(x),))[1]
        twice = (widths * weights).ravel() @ (excesses * slopes)
        twice += excess(self.axis.time(edges[0])) * power(edges[0])
        total = sum(event.moment_about(order, about) for event in self._events)
        return jnp.where(total == jnp.inf, jnp.inf, total - twice)
