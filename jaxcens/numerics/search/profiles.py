"""The profiles of a function: its least value along each coordinate, out to where that ends.

A search from one start sees one basin. The profiles show what else there is: other minima, and
ridges of the likelihood that lead to a limiting family. Fits, profile intervals and posteriors all
check themselves against them.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcens.core.loops import while_loop
from jaxcens.core.types import Scalar
from jaxcens.numerics.linalg import chosen, factorize
from jaxcens.numerics.logspace import epsilon, log_largest
from jaxcens.numerics.rewrite import without_repeats
from jaxcens.numerics.search.derivatives import (
    ScalarFunction,
    TaylorExpansion,
    derivatives,
    has_cancellation,
)
from jaxcens.numerics.search.newton import NewtonState, newton_move, newton_start, no_worse

_SLOTS = 48
_MOST_STEPS = 700
_MOST_CORRECTIONS = 40
_FAR = 6.0  # a distance in log parameters past which a path that has not risen is on a ridge


class ProfilePaths(NamedTuple):
    """Two paths for each coordinate, down and then up. Axes: path, point along it, coordinate.

    At each point the path's own coordinate is held and the others are at their best. Past the end
    of a path its last point repeats. ``drift`` also works on NumPy arrays, and so compiles nothing.
    """

    points: Array
    values: Array
    spreads: Array  # the inverse Hessian in the coordinates that are not held
    closed: Array  # whether the path ended by rising past the cutoff
    level: Array  # whether it ended because the values had converged

    @property
    def lengths(self) -> Array:
        """How far along its path each point is."""
        xp = self.points.__array_namespace__()
        return abs(xp.diff(self.points, axis=1, prepend=self.points[:, :1])).max(-1).cumsum(1)

    @property
    def is_open(self) -> Array:
        """Whether each path goes on for as far as it could be followed."""
        return ~self.closed & (self.lengths[:, -1] > _FAR)

    def within(self, ceiling: Array) -> "ProfilePaths":
        """The paths as far as they stay under a ceiling. What lies past that has the value inf."""
        has_left = lax.cummax(self.values, 1) >= ceiling
        values = jnp.where(has_left, jnp.inf, self.values)
        return self._replace(values=values, closed=self.closed | has_left[:, -1])

    @property
    def dips(self) -> Array:
        """For each path, its lowest point after it has begun to fall; NaN if it never does."""
        is_past_a_rise = self.values < lax.cummax(self.values, 1) - epsilon() ** 0.25
        lowest = jnp.where(is_past_a_rise, self.values, jnp.inf).argmin(1)
        points = self.points[jnp.arange(len(lowest)), lowest]
        return jnp.where(is_past_a_rise.any(1)[:, None], points, jnp.nan)

    def _trend(self, series: Array) -> tuple[Array, Array, Array]:
        """A series' changes over the last two stretches of each path, and the length of those.

        Some ridges converge exponentially, and have levelled off within a few units. The others
        converge as 1 / distance, and end at the range of floats; their stretches are in its log.
        """
        xp = self.points.__array_namespace__()
        logs = xp.log(abs(self.points).max(-1) + 1e-9)[:, None]
        distances = xp.where(np.tri(_SLOTS, dtype=bool).T, logs, xp.inf).min(-1)
        places = xp.where(self.level[:, None], self.lengths, distances)
        spans = xp.where(self.level, 2.5, xp.minimum(distances[:, -1] - distances[:, 0], 0.7) / 2)
        past = places[:, -1:] - spans[:, None] * np.reshape([2, 1, 0], (3, 1, 1)) - places[:, :-1]
        widths = xp.diff(places)
        shares = xp.diff(xp.where(past >= widths, 1, (past / widths).clip(0, 1)), axis=0)
        before, last = xp.where(shares > 0, shares * xp.diff(series), 0).sum(-1)
        return before, last, spans

    def drift(self, series: Array) -> Array:
        """For a quantity at each point: 1 or -1 if it runs off along an open path, and else 0."""
        before, last, spans = self._trend(series)
        return self.is_open * divergence(before, last, series[:, -1], spans)

    @property
    def limits(self) -> Array:
        """The value that each path tends to, if it is open."""
        _, last, spans = self._trend(self.values)
        rest = jnp.where(self.level | (spans == 0), 0, last / jnp.expm1(0.85 * spans))
        return jnp.where(self.is_open, self.values[:, -1] + rest, jnp.inf)


def divergence(before: Array, last: Array, value: Array, span: Scalar) -> Array:
    """The sign of a quantity's changes over two stretches, unless they are fading or negligible.

    Over a ``span`` of log distance, changes fade by exp(-span) if it converges as 1 / distance.
    """
    xp = last.__array_namespace__()
    steady = (before * last > 0) & (abs(last) > xp.exp(-0.37 * span) * abs(before))
    return xp.where(steady & (abs(last) > 1e-3 + 1e-4 * abs(value)), xp.sign(last), 0)


def holding(hessian: Array, held: Array) -> Array:
    """A Hessian under which Newton's step leaves the ``held`` coordinates alone.

    Slight damping keeps the steps from wandering on along a ridge that has already levelled off.
    """
    unit = jnp.eye(len(held), dtype=hessian.dtype)
    return jnp.where(held[:, None] | held, unit, hessian + epsilon() ** 0.5 * unit)


class _Walk(NamedTuple):
    trial: Array
    memory: NewtonState
    corrections: Array
    stride: Array  # the next move, in the coordinate that moves most
    heading: Array
    filled: Array
    steps: Array
    done: Array
    path: ProfilePaths


def _follow(
    f: ScalarFunction, origin: Array, axis: Array, side: Array, cutoff: float
) -> ProfilePaths:
    """Predict along the valley's tangent, correct by Newton's method, and record the point."""
    held = jnp.arange(len(origin)) == axis

    def step(walk: _Walk) -> _Walk:
        path, n = walk.path, walk.filled
        expansion = without_repeats(lambda u: derivatives(f, u, compact=True), walk.trial)
        value, gradient, hessian = expansion
        inner, slope = holding(hessian, held), jnp.where(held, 0, gradient)
        factors = factorize(inner)
        gain = slope @ jnp.stack(factors.solve(slope))
        tangent = jnp.where(held, 1, -jnp.stack(factors.solve(jnp.where(held, 0, hessian[axis]))))
        finite = jnp.isfinite(value + gain + tangent.sum())

        # Is the trial on the valley's floor, or has the prediction left the valley?
        noise = epsilon() ** 0.45 + 100 * epsilon() * abs(value)
        spent = walk.corrections >= _MOST_CORRECTIONS
        settled = finite & no_worse(value, walk.memory.value) & ((gain < noise) | spent)
        is_false = has_cancellation(f, walk.trial, expansion, settled & (n > 0))
        settled &= ~is_false
        last, lowest = path.values[n - 1], path.values.min()
        overshot = (~finite | (value > 2 * last - lowest + 10)) & (walk.corrections == 0)
        lost = ~settled & (overshot | is_false | (walk.corrections > 2 * _MOST_CORRECTIONS))

        # The path ends when it has climbed past the cutoff, levelled off, or run out of room.
        distance = abs(walk.trial - path.points[0]).max()
        change, earlier = abs(value - last), abs(last - path.values[n - 2])
        is_fading = (change < 100 * noise) & (change < 0.35 * earlier) & (walk.stride > 0.5)
        is_flat = (change < noise * walk.stride) & (change <= earlier)
        level = (distance > _FAR + 2) & (is_fading | is_flat)
        closed = value > lowest + cutoff
        ended = closed | level | (n == _SLOTS - 1)
        ended |= abs(walk.trial).max() > 0.95 * log_largest()

        # The first stride is half a standard error. Later ones grow while corrections are few.
        reach = abs(tangent).max()
        first = jnp.minimum(0.5 * reach / jnp.sqrt(abs(tangent @ hessian @ tangent)), 0.5)
        growth = jnp.where(walk.corrections <= 6, 1.5, jnp.where(walk.corrections <= 12, 1.1, 0.7))
        longer = jnp.minimum(growth * walk.stride, jnp.maximum(1, 0.35 * distance))
        stride = jnp.where(settled, jnp.where(n == 0, first, longer), walk.stride)
        stride = jnp.where(lost, 0.3 * stride, stride)
        heading = jnp.where(settled, side * tangent / reach, walk.heading)
        stuck = lost & ((n == 0) | (stride < 1e-4 * distance))

        # Record a settled point and stride on; retry a lost one from the last; or else correct.
        found = ProfilePaths(
            walk.trial, value, jnp.where(held, 0, factors.inverse()), closed, level
        )
        slot = jnp.where(settled, n, _SLOTS)
        kept = (old.at[slot].set(x, mode="drop") for old, x in zip(path[:3], found, strict=False))
        move, memory = newton_move(TaylorExpansion(value, slope, inner), walk.memory, walk.trial)
        onward = jnp.where(settled, walk.trial, path.points[n - 1]) + stride * heading
        anew = settled | lost
        return _Walk(
            jnp.where(anew, onward, walk.trial + move),
            chosen(anew, newton_start(onward), memory),
            jnp.where(anew, 0, walk.corrections + 1),
            stride,
            heading,
            n + settled,
            walk.steps + 1,
            (settled & ended) | stuck | (walk.steps >= _MOST_STEPS),
            ProfilePaths._make((*kept, settled & closed, settled & level)),
        )

    size, zero, no = len(origin), jnp.int32(0), jnp.asarray(False)
    blank = jnp.full(_SLOTS, jnp.inf, origin.dtype), jnp.zeros((_SLOTS, size, size), origin.dtype)
    empty = ProfilePaths(jnp.tile(origin, (_SLOTS, 1)), *blank, no, no)
    start = _Walk(origin, newton_start(origin), zero, origin[0], origin, zero, zero, no, empty)
    end = while_loop(lambda walk: ~walk.done, step, start)
    filled = jnp.arange(_SLOTS).clip(0, jnp.maximum(end.filled - 1, 0))
    return ProfilePaths._make((*(x[filled] for x in end.path[:3]), *end.path[3:]))


def trace_profiles(f: ScalarFunction, origin: Array, cutoff: float) -> ProfilePaths:
    """Follow each coordinate both ways, until ``f`` has risen by ``cutoff`` or the path ends."""
    size = len(origin)
    tasks = jnp.repeat(jnp.arange(size), 2), jnp.tile(jnp.array([-1.0, 1.0]), size)
    return lax.map(lambda task: _follow(f, origin, task[0], task[1], cutoff), tasks)
