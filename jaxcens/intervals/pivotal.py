"""The classical exact intervals, for families that are location-scale in log time.

If the plan ignores the clock, the distribution of (fitted location - true) / fitted scale and of
fitted scale / true is the same for every lifetime. Each simulated pair then gives the lifetime
under which that run's luck would have produced the observed fit. An interval is the central range
of a quantity over those lifetimes. For a parameter, a quantile or a reliability, that is the
interval from its own pivot.

Reference: Lawless (2003), Statistical Models and Methods for Lifetime Data, section 5.1; and
Weerahandi (1993), Journal of the American Statistical Association 88, 899-905.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcens.core.backend import MOST_HELD
from jaxcens.core.compiling import jit
from jaxcens.core.fields import REAL
from jaxcens.core.loops import map_blocks, while_loop
from jaxcens.core.pytree import ranges_of
from jaxcens.data.rows import Rows
from jaxcens.fitting.constrained import Constraint
from jaxcens.fitting.model import Model
from jaxcens.fitting.replay import order_quantile
from jaxcens.fitting.result import Fit
from jaxcens.intervals.targets import Targets
from jaxcens.models.columns import causes_of
from jaxcens.models.location_scale import is_location_scale, location_and_scale
from jaxcens.numerics.linalg import factorize
from jaxcens.numerics.logspace import epsilon
from jaxcens.plans.base import Plan

_MOST_STEPS = 50
_PAIRS = 256  # of runs, on which a pivot is tried


class Pivots(NamedTuple):
    """Coordinates of a lifetime, and of the fits to tests that were simulated under it."""

    truth: Array
    fits: Array

    def some(self, key: Array, count: int) -> "Pivots":
        """A stretch of the fits, chosen at random, for one replication of a study."""
        first = jax.random.randint(key, (), 0, len(self.fits))
        return self._replace(fits=self.fits[(first + jnp.arange(count)) % len(self.fits)])


class _Geometry(NamedTuple):
    """A model's coordinates, seen as each row's location and log scale."""

    model: Model
    rows: Rows

    def placed(self, u: Array) -> Array:
        location, scale = location_and_scale(self.model.life(u), self.rows)
        if frame := self.model.frame:
            location, scale = (location - frame.center) / frame.spread, scale / frame.spread
        return jnp.stack([location, jnp.log(scale)])

    def coordinates(self, goal: Array, near: Array) -> Array:
        """The coordinates that are placed at ``goal``, or NaN if none are.

        It takes Gauss-Newton steps, of which the built-in families need one or two. A real
        parameter is the sinh of its coordinate, and takes each step itself, so as not to overshoot.
        """
        ranges = ranges_of(self.model.template)
        is_real = np.array([ranges[name] is REAL for name in self.model.free])

        def stepped(u: Array) -> Array:
            slopes = jax.jacfwd(self.placed)(u).reshape(-1, len(u))
            inverse = factorize(slopes.T @ slopes).inverse() @ slopes.T
            step = inverse @ (goal - self.placed(u)).ravel()
            return jnp.where(is_real, jnp.arcsinh(jnp.sinh(u) + jnp.cosh(u) * step), u + step)

        def is_off(u: Array) -> Array:
            return ~(abs(goal - self.placed(u)).max() < epsilon() ** 0.6 * (10 + abs(goal).max()))

        u, _, is_lost = while_loop(
            lambda state: state[2] & (state[1] < _MOST_STEPS) & jnp.isfinite(state[0]).all(),
            lambda state: (u := stepped(state[0]), state[1] + 1, is_off(u)),
            (u := stepped(near), 0, is_off(u)),
        )
        return jnp.where(is_lost, jnp.nan, u)

    def carried(self, u: Array, source: Array, image: Array) -> Array:
        """Where ``u`` goes under the change of location and scale that takes source to image."""
        own, before, after = map(self.placed, (u, source, image))
        stretch = after[1] - before[1]
        location = after[0] + jnp.exp(stretch) * (own[0] - before[0])
        return self.coordinates(jnp.stack([location, own[1] + stretch]), u)


@jit(effort="run_fast")
def pivotal_ends(fit: Fit, targets: Targets, pivots: Pivots, tails: Array) -> Array:
    """The two ends of each entry. They are NaN where ``check_pivots`` would refuse."""
    geometry = _Geometry(fit.model, Rows.of(fit.data))

    def value(run: Array) -> Array:
        return targets(fit.model.life(geometry.carried(pivots.truth, run, fit.coordinates)))

    is_fitted = ~jnp.isnan(pivots.fits[:, :1])
    runs = jnp.where(is_fitted, pivots.fits, pivots.truth)
    values = map_blocks(value, runs, max(MOST_HELD // (64 * len(fit.data.times)), 1))
    # With two or three failures, a few of those lifetimes overflow. They count against both ends.
    is_lost, outward = jnp.isnan(values), jnp.array([-jnp.inf, jnp.inf])[:, None]
    values = jnp.where(is_lost[:, None], outward, values[:, None])
    ends = jnp.diagonal(order_quantile(jnp.where(is_fitted[:, None], values, jnp.nan), tails)).T
    has_pivots = is_location_scale(fit.model.life, pivots.truth, geometry.rows)
    return jnp.where(has_pivots & (is_lost.mean(0) < tails[0] / 4), ends, jnp.nan)


def _mostly_found(values: Array) -> Array:
    """With two or three failures, a few runs are carried out of the floats. Those prove nothing."""
    return jnp.isnan(values).mean() < 0.1


@jit
def _tried(model: Model, rows: Rows, targets: Targets, pivots: Pivots) -> tuple[Array, Array]:
    geometry, truth = _Geometry(model, rows), pivots.truth
    other = truth + np.cos(1 + 2.4 * np.arange(len(truth)))
    runs = jnp.nan_to_num(pivots.fits[: 2 * _PAIRS] - truth) + truth

    def is_exact(entry: Array) -> Array:
        held = Constraint.through(lambda life: targets.linked(life)[entry], model, truth)

        def miss(lifetime: Array, seen: Array, run: Array) -> Array:
            """How far one run's quantity is from the truth, if another run were the data."""
            guess = geometry.carried(truth, run, geometry.carried(seen, truth, lifetime))
            return held.function(model.life(guess)) - held.goal

        each = jax.vmap(jax.vmap(miss, (None, 0, 0)), (0, None, None))
        gaps = each(jnp.stack([truth, held.met(model, other)]), runs, runs[::-1])
        agreement = gaps[0] * gaps[1]
        return _mostly_found(agreement) & ~jnp.any(agreement < -(epsilon() ** 0.5))

    is_closed = _mostly_found(jax.vmap(geometry.carried, (None, 0, None))(truth, runs, other))
    has_pivots = is_location_scale(model.life, truth, rows) & is_closed
    return has_pivots, lax.map(is_exact, jnp.arange(len(targets.scale)))


def check_plan_has_pivots(model: Model, plan: Plan, is_stand_in: bool = False) -> None:
    """Refuse a plan or an estimator that a change of location and scale would not carry along."""
    if model.objective.users_functions:
        raise ValueError("method 'pivotal' does not hold under your own objective or penalty")
    if model.is_multimodal or causes_of(type(model.template)):
        raise ValueError(f"{type(model.template).__name__} has no pivots: use method 'calibrated'")
    if not plan.ignores_time():
        fault = "these data have set times" if is_stand_in else f"{type(plan).__name__} is not"
        raise ValueError(
            "method 'pivotal' needs a test that is steered by its order of failures alone, one "
            f"population at a time, and {fault}: use 'calibrated'"
        )


def check_pivots(model: Model, rows: Rows, targets: Targets, pivots: Pivots) -> np.ndarray:
    """Refuse a model with no such pivots, and say of each entry whether its interval is exact.

    It is exact if, under two lifetimes that share its value, the same luck puts that on the same
    side of the same runs. This fails for a mean, or for a comparison of groups whose scales differ.
    """
    has_pivots, is_exact = _tried(model, rows, targets.stabilized(), pivots)
    if not has_pivots:
        raise ValueError(
            f"method 'pivotal' needs a family that is location-scale in log time, and with these "
            f"parameters free {type(model.template).__name__} is not: use 'calibrated'"
        )
    return np.asarray(is_exact)
