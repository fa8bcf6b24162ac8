"""Profile-likelihood intervals, for parameters and for any function of them.

An end is the extreme of the quantity over all parameters whose likelihood is above the threshold.
It is climbed to from the estimate, and from wherever a survey of the likelihood suggests a rival.
It is open only on evidence: a point above the threshold whose value rounds to the end of the range,
or a ridge above it along which the quantity diverges. What is not found is NaN.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcens.core.checks import is_traced
from jaxcens.core.compiling import jit
from jaxcens.core.loops import while_loop
from jaxcens.core.pytree import ranges_of, replaced
from jaxcens.core.types import Scalar
from jaxcens.data.rows import Rows
from jaxcens.fitting.chart import EDGE
from jaxcens.fitting.outlook import can_survey, limits_of, optimum_of, ridges_of
from jaxcens.fitting.result import Fit
from jaxcens.fitting.scales import Scale
from jaxcens.intervals.targets import Targets
from jaxcens.lifetimes.quantity import Quantity
from jaxcens.numerics.logspace import epsilon
from jaxcens.numerics.search.barrier import climb
from jaxcens.numerics.search.ridges import Ridges

_CLOSE = 1e-3  # on a quantity's scale: a gap that does not make an end doubtful
_LINEAR = 10.0  # the size up to which a logarithm is hardly compressed


class _Ends(NamedTuple):
    """By side and entry. Each is on its scale and signed so that more is farther out."""

    found: Array  # the best maximum
    reached: Array  # the best point of any search that did not finish, or inf for a lost ridge
    heading: Array  # the signs of the move to that point


class _Ruler(NamedTuple):
    """An increasing map of a quantity's scale, on which an end is at a height of about 1.

    A logarithm is compressed first. Its estimate can be in the thousands, with an end near 0 that
    must still be found to a small absolute error.
    """

    center: Array
    unit: Array
    is_log: Array

    def _compressed(self, y: Array) -> Array:
        return jnp.where(self.is_log, _LINEAR * jnp.arcsinh(y / _LINEAR), y)

    @property
    def _step(self) -> Array:
        slope = 1 / jnp.hypot(1, self.center / _LINEAR)
        return jnp.where(self.is_log, jnp.minimum(self.unit * slope, _LINEAR), self.unit)

    def height(self, y: Array) -> Array:
        return jnp.arcsinh((self._compressed(y) - self._compressed(self.center)) / self._step)

    def value(self, height: Array) -> Array:
        y = self._compressed(self.center) + self._step * jnp.sinh(height)
        return jnp.where(self.is_log, _LINEAR * jnp.sinh(y / _LINEAR), y)


class _Seeds(NamedTuple):
    points: Array
    held: Array
    wanted: Array


def _seeds(ridges: Ridges, ceiling: Array, values: Array, slopes: Array) -> _Seeds:
    """Where else to climb from: the best of the slices along each path, and any open end.

    A slice is judged by a linear quantity and a quadratic likelihood. If those along a coordinate
    have one peak and no open end, the climb from the estimate finds that peak.
    """
    paths, slots, size = ridges.points.shape
    room = ceiling - ridges.values
    variances = jnp.einsum("psi,psij,psj->ps", slopes, ridges.spreads, slopes)
    reach = values + jnp.sqrt(2 * room.clip(0) * abs(variances))
    reach = jnp.where((room > 0) & ~jnp.isnan(reach), reach, -jnp.inf)
    lines = jnp.concatenate([reach[::2, :0:-1], reach[1::2]], 1)
    steps = jnp.nan_to_num(jnp.diff(lines))
    has_dip = jnp.any((steps > 0) & (lax.cummin(steps, 1) < 0), 1)
    is_doubtful = jnp.repeat(has_dip | ridges.is_open.reshape(-1, 2).any(1), 2)
    best, last = reach.argmax(1), jnp.where(room > 0, jnp.arange(slots), 0).max(1)
    path = jnp.tile(jnp.arange(paths), 2)
    wanted = jnp.append(is_doubtful, ridges.is_open & (last > best))
    wanted &= reach[path, jnp.append(best, last)] > -jnp.inf
    held = path[:, None] // 2 == jnp.arange(size)
    return _Seeds(ridges.points[path, jnp.append(best, last)], held, wanted)


@jit
def _search(fit: Fit, targets: Targets, ceiling: Array, ridges: Ridges | None) -> _Ends:
    """The extremes of each quantity where the loss is under ``ceiling``."""
    model, rows, size = fit.model, Rows.of(fit.data), len(fit.free)
    drop = ceiling + fit.log_likelihood
    centers, stderrs = targets.estimate(fit, linked=True)
    units = jnp.where(stderrs > 0, stderrs, 1) * jnp.sqrt(2 * drop)

    def linked(u: Sequence[Array] | Array) -> Array:
        return targets.linked(model.life(u))

    def slack(u: Sequence[Array]) -> Array:
        return (ceiling - model.loss(rows, u)) / drop

    if ridges is not None:
        with_slopes = jax.jacfwd(lambda u: (linked(u),) * 2, has_aux=True)
        slopes, values = jax.vmap(jax.vmap(with_slopes))(ridges.points)

    def end(task: tuple[Array, Array]) -> _Ends:
        index, side = task
        edge = side * targets.edges[(side > 0).astype(int), index]
        ruler = _Ruler(side * centers[index], units[index], targets.scale[index] != Scale.IDENTITY)

        def height(u: Sequence[Array]) -> Array:
            return ruler.height(side * linked(u)[index])

        seeds = _Seeds(fit.coordinates[None], jnp.zeros((1, size), bool), jnp.ones(1, bool))
        ends = _Ends(-jnp.inf + 0 * drop, -jnp.inf + 0 * drop, jnp.zeros(size))
        if ridges is not None:
            series = side * values[..., index]
            more = _seeds(ridges, ceiling, series, side * slopes[..., index, :])
            seeds = jax.tree.map(lambda *x: jnp.concatenate(x), seeds, more)
            ends = _along_ridges(ridges, ceiling, series, edge)

        def attempt(carry: tuple[_Ends, Array]) -> tuple[_Ends, Array]:
            ends, wanted = carry
            i = wanted.argmax()
            summit = climb(height, slack, seeds.points[i], seeds.held[i], ruler.height(edge))
            value = ruler.value(summit.value)
            found = jnp.maximum(ends.found, jnp.where(summit.found, value, -jnp.inf))
            lost = _Ends(found, value, jnp.sign(summit.point - fit.coordinates))
            is_worst = ~summit.found & (value > ends.reached)
            kept = ends._replace(found=found)
            ends = jax.tree.map(lambda *x: jnp.where(is_worst, *x), lost, kept)
            return ends, wanted.at[i].set(False)

        def unfinished(carry: tuple[_Ends, Array]) -> Array:
            return carry[1].any() & (carry[0].found < jnp.inf)

        is_possible = jnp.isfinite(ruler.center) & (drop > 0)
        return while_loop(unfinished, attempt, (ends, seeds.wanted & is_possible))[0]

    count = len(centers)
    tasks = jnp.tile(jnp.arange(count), 2), jnp.repeat(jnp.array([-1.0, 1.0]), count)
    return jax.tree.map(lambda x: x.reshape(2, count, *x.shape[1:]), lax.map(end, tasks))


def _along_ridges(ridges: Ridges, ceiling: Array, series: Array, edge: Array) -> _Ends:
    """What the survey alone shows: that an end is open, or may lie out of the reach of floats."""
    stays_above = ridges.limits < ceiling
    is_open = jnp.any(stays_above & (ridges.drift(series) > 0))
    is_open |= jnp.any((ridges.values < ceiling) & (series >= edge))
    # A ridge that only passes the threshold beyond its last point cannot be climbed from.
    is_lost = stays_above & (ridges.values[:, -1] >= ceiling) & (ridges.drift(series) == 0)
    moves = ridges.points[is_lost.argmax(), -1] - ridges.points[0, 0]
    found, reached = (jnp.where(x, jnp.inf, -jnp.inf) for x in (is_open, is_lost.any()))
    return _Ends(found, reached, jnp.sign(moves))


@jit
def _with_limit(ends: _Ends, other: _Ends, heading: Array, usable: Array) -> _Ends:
    """Let a limiting family's ends finish the searches that were cut short on the way to it."""
    settles = usable & (other.found > -jnp.inf) & (other.reached <= other.found + _CLOSE)
    excused = settles & jnp.all(ends.heading == heading, -1)
    found = jnp.maximum(ends.found, jnp.where(settles, other.found, -jnp.inf))
    on_the_way = jnp.where(excused & (ends.reached < jnp.inf), ends.reached, -jnp.inf)
    reached = jnp.where(excused, -jnp.inf, ends.reached)
    return ends._replace(found=jnp.maximum(found, on_the_way), reached=reached)


def _through_limit(fit: Fit, targets: Targets, ceiling: Array, ends: _Ends) -> _Ends:
    limit = next(x for x in limits_of(fit.model) if x.model)
    assert limit.model is not None
    point = optimum_of(limit.model, fit.data)
    if not is_traced(point, ceiling) and not point.value < ceiling:
        return ends
    usable = targets.each_entry([x is not None for x in targets.at_limit])
    others = replaced(targets, of=tuple(x or Quantity() for x in targets.at_limit))
    other = _search(Fit.of(limit.model, fit.data, point.params, point), others, ceiling, None)
    return _with_limit(ends, other, jnp.asarray(limit.heading(fit.free)), jnp.asarray(usable))


@jit
def _decided(fit: Fit, targets: Targets, ends: _Ends, z: Scalar) -> Array:
    centers, stderrs = targets.estimate(fit, linked=True)
    is_sure = (ends.found > -jnp.inf) & ~(ends.reached > ends.found + _CLOSE * stderrs.clip(max=1))
    linked = jnp.where(is_sure, ends.found, jnp.nan) * jnp.array([[-1], [1]])
    return targets.unlink(jnp.where(targets.constant | (z == 0), centers, linked))


@jit
def _prepared(fit: Fit, targets: Targets, z: Scalar) -> tuple[Targets, Array]:
    return targets.stabilized(), jnp.maximum(z**2 / 2, epsilon() ** 0.5) - fit.log_likelihood


@jit
def _off_the_edge(fit: Fit) -> Fit:
    """The fit with any threshold moved in from its edge, where no search could feel a slope."""
    u, rows, tried = fit.coordinates, Rows.of(fit.data), jnp.linspace(30, -4, 69)
    for i in map(fit.free.index, fit.model.chart.ceilings):  # type: ignore[union-attr]
        losses = lax.map(lambda x, i=i: fit.model.loss(rows, fit.coordinates.at[i].set(x)), tried)
        is_near = losses + fit.log_likelihood < 0.05
        u = u.at[i].set(jnp.where(u[i] == EDGE, jnp.where(is_near, tried, 30).min(), u[i]))
    spread = jnp.diag(jnp.where(fit.coordinates == EDGE, 400.0, 0))
    return replaced(fit, coordinates=u, coordinate_covariance=fit.coordinate_covariance + spread)


def _with_thresholds(fit: Fit, targets: Targets, ceiling: Array, z: Scalar, level: Scalar) -> Array:
    """A threshold's interval ends at the first failure, if it comes near that.

    One that is estimated there has a deviance with two degrees of freedom, all of it on one side.
    """
    inside, tops = _off_the_edge(fit), fit.model.chart.ceilings  # type: ignore[union-attr]
    ends = _search(inside, targets, ceiling, None)
    found = _decided(inside, targets, ends, z)
    wider = _search(inside, targets, -jnp.log1p(-level) - fit.log_likelihood, None)
    lowest, units = _decided(inside, targets, wider, z)[0], targets.estimate(inside, linked=True)[1]
    names = list(ranges_of(fit.model.template))
    for name, top in tops.items():
        is_it = jnp.concatenate(
            [
                jnp.full(math.prod(x.shape), x.function is None and x.position == names.index(name))
                for x in targets.of
            ]
        )
        is_edge = fit.coordinates[fit.free.index(name)] == EDGE
        is_near = jnp.maximum(ends.found[1], ends.reached[1]) > jnp.log(top) - _CLOSE * units
        own = jnp.where(is_edge, lowest, found[0]), jnp.where(is_edge | is_near, top, found[1])
        found = jnp.where(is_it, jnp.stack(own), found)
    return found


def profile_ends(fit: Fit, targets: Targets, z: Scalar, level: Scalar) -> Array:
    """The lower and upper ends at which the root of the deviance reaches ``z``.

    ``level`` is the user's own. An unbounded likelihood is followed only from the estimate.
    """
    fit = lax.stop_gradient(fit) if is_traced(fit) else fit
    targets, ceiling = _prepared(fit, targets, z)
    if fit.model.chart and fit.model.chart.ceilings:
        return _with_thresholds(fit, targets, ceiling, z, level)
    # With one peak, these have one extreme on each side. A hazard or a function can have more.
    is_simple = np.all(
        [x.function is None or x.method in ("sf", "cdf") or x.p is not None for x in targets.of]
    )
    ridges = None
    if can_survey(fit.model, fit.data) and not (fit.model.has_one_peak and is_simple):
        ridges = ridges_of(fit.model, fit.data, fit.coordinates)
    ends = _search(fit, targets, ceiling, ridges)
    if any(targets.at_limit):
        ends = _through_limit(fit, targets, ceiling, ends)
    return _decided(fit, targets, ends, z)
