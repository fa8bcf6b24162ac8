"""The signed root of the likelihood ratio, simulated.

For a quantity with true value q it is r = sign(estimate - q) sqrt(2 (l - l(q))), where l is the
greatest log-likelihood and l(q) the greatest at q. In large samples r is standard normal.

Reference: Jeng and Meeker (2000), Technometrics 42, 135-148.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcens.core.backend import MOST_HELD
from jaxcens.core.checks import array_module
from jaxcens.core.compiling import jit
from jaxcens.core.fields import static
from jaxcens.core.loops import fold
from jaxcens.core.pytree import Pytree
from jaxcens.core.types import AnyArray, Numbers
from jaxcens.fitting.constrained import Constraint, fit_free_and_held
from jaxcens.fitting.model import Model
from jaxcens.fitting.replay import order_quantile, replayed_tests
from jaxcens.intervals.targets import Targets
from jaxcens.lifetimes.base import Lifetime
from jaxcens.numerics.logspace import epsilon
from jaxcens.plans.padding import PaddedPlan

_CHUNK = 2048  # tests at a time
_PROBES = 32  # tests that show whether two lifetimes give the same roots


class Roots(NamedTuple):
    """Simulated signed roots. The leading axes are those of the tasks."""

    values: Array  # NaN for a test that was not run, or could not be fitted
    quantiles: Array  # at the two tails
    failed: Array
    truth: Array  # the quantity under the simulated lifetime, on its stabilised scale


class RootSimulation(Pytree):
    """How tests are replayed for their signed roots. Every call uses the same random numbers."""

    model: Model
    targets: Targets
    padded: PaddedPlan
    key: Array
    tails: Array
    masked: Array | None  # the chance that a failure's cause is unknown
    resamples: int = static()

    def run(self, points: AnyArray, wanted: Numbers, goals: Numbers = np.nan) -> Roots:
        """The roots of ``wanted`` tests for each of two tasks for each entry of the targets.

        A task simulates under the lifetime at its point. Given a goal, the point is first moved
        until the entry has that value.
        """
        shape, real = (2, len(self.targets.scale)), self.tails.dtype
        points = _filled(points, (*shape, len(self.model.free)), real)
        counts = _filled(wanted, shape, np.dtype(np.int32))
        return _run(self, points, counts, _filled(goals, shape, real))

    def invariance(self, point: Array, ignores_time: bool) -> tuple[np.ndarray, np.ndarray]:
        """For each entry: whether its root is a pivot, and whether it is one given the entry.

        The first holds for a quantile of a location-scale family under a fixed scheme, and only
        the second for a reliability. Each is tried by moving the other parameters, or all of them:
        the same random numbers must then give the same roots.
        """
        count, size = min(_PROBES, self.resamples), len(self.model.free)
        if not ignores_time and size > 1:
            return (np.zeros(len(self.targets.scale), bool),) * 2
        moved = np.asarray(point) + 0.6 * np.cos(1 + 2.4 * np.arange(size))
        pair = np.stack([point, moved])[:, None]
        free = self.run(pair, count)
        held = self.run(pair, [[0], [count]], np.asarray(free.truth)[0])
        own, *others = (
            np.asarray(x.values)[i, :, :count] for x, i in ((free, 0), (free, 1), (held, 1))
        )
        agree = [np.all(abs(x - own) < 10 * epsilon() ** 0.35, -1) for x in others]
        return agree[0] & ignores_time, agree[1] | (size == 1)


def _filled(values: Numbers, shape: tuple[int, ...], dtype: np.dtype) -> AnyArray:
    xp = array_module(values)
    return xp.broadcast_to(xp.asarray(values, dtype), shape)


@jit(effort="batched_briefly")
def _run(simulation: RootSimulation, points: AnyArray, wanted: AnyArray, goals: AnyArray) -> Roots:
    entries = jnp.broadcast_to(jnp.arange(wanted.shape[1]), wanted.shape)
    tasks = [x.reshape(-1, *x.shape[2:]) for x in (entries, points, wanted, goals)]
    found = lax.map(lambda task: _roots(simulation, *task), tasks)
    return jax.tree.map(lambda x: x.reshape(*wanted.shape, *x.shape[1:]), found)


def _roots(
    simulation: RootSimulation, entry: Array, point: Array, wanted: Array, goal: Array
) -> Roots:
    model, padded, resamples = simulation.model, simulation.padded, simulation.resamples
    chunk = min(resamples, _CHUNK, max(MOST_HELD // padded.rows, 8))
    targets, life = simulation.targets.stabilized(), model.life(point)
    own = targets.linked(life)
    truths = jnp.where(jnp.isnan(goal), own, goal)

    values = targets.unlink(truths)

    @jax.jit  # so that it is traced once, for its many uses
    def gauge(life: Lifetime) -> Array:
        return targets.gauged(life, values)[entry]

    # A quantile's gauge has one level, whatever its value. Any other's is the value itself.
    has_level = jnp.asarray(targets.each_entry([x.cumhaz_at is not None for x in targets.of]))
    level = jnp.where(has_level, targets.gauged(life, targets.unlink(own)), truths)[entry]
    constraint = Constraint.through(gauge, model, point)._replace(goal=level)
    life = model.life(jnp.where(jnp.isnan(goal), point, constraint.met(model, point)))

    def add(i: Array, roots: Array) -> Array:
        indices, left = i * chunk + jnp.arange(chunk), jnp.minimum(wanted - i * chunk, chunk)
        run = simulation.key, indices, life, padded, simulation.masked, left
        tests = replayed_tests(*run, ordered=False)
        fits, held = fit_free_and_held(model, tests, life, constraint, left)
        errors = jax.vmap(lambda x: gauge(x.model.life(x.coordinates)))(fits) - level
        found = jnp.sign(errors) * jnp.sqrt(2 * (held - fits.minimum).clip(0))
        found = jnp.where((indices < wanted) & fits.converged, found, jnp.nan)
        return lax.dynamic_update_index_in_dim(roots, found, i, 0)

    blank = jnp.full((-(-resamples // chunk), chunk), jnp.nan, point.dtype)
    roots = fold(-(-wanted // chunk), add, blank).ravel()[:resamples]
    failed = wanted - jnp.sum(~jnp.isnan(roots), dtype=wanted.dtype)
    return Roots(roots, order_quantile(roots, simulation.tails), failed, truths[entry])
