"""Profile-likelihood intervals, for parameters and for any function of them.

An end is the extreme of the quantity over all parameters whose likelihood is above the threshold.
It is climbed to from the estimate, and from wherever the likelihood's profiles suggest a rival. A
finite end must then withstand a search from scattered starts for a point that beats it. An open end
needs a witness: a point above the threshold, where the likelihood does not cancel, whose value
rounds to the end of the range or still diverges where floats give out. Any other end is NaN.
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
from jaxcens.core.pytree import ranges_of, replaced
from jaxcens.core.types import AnyArray, Scalar
from jaxcens.data.rows import Rows
from jaxcens.fitting.diagnosis import can_trace_profiles, limits_of, optimum_of, profiles_of
from jaxcens.fitting.reparameterization import EDGE
from jaxcens.fitting.result import Fit
from jaxcens.fitting.scales import Scale
from jaxcens.intervals.profile_starts import challenge_starts, inner_starts, peak_rules_of
from jaxcens.intervals.targets import Targets
from jaxcens.lifetimes.families.exponential import Exponential
from jaxcens.lifetimes.families.lognormal import LogNormal
from jaxcens.lifetimes.families.weibull import Weibull
from jaxcens.lifetimes.quantity import Quantity
from jaxcens.models.columns import causes_of
from jaxcens.models.recipe import plain_families
from jaxcens.numerics.logspace import epsilon
from jaxcens.numerics.rewrite import without_repeats
from jaxcens.numerics.search.barrier import BarrierTerms, maximize_inside
from jaxcens.numerics.search.derivatives import TaylorExpansion, derivatives, has_cancellation
from jaxcens.numerics.search.extremes import Extreme, InnerStarts, confirmed_extreme
from jaxcens.numerics.search.profiles import ProfilePaths

_TAME_MEANS = {Exponential, LogNormal, Weibull}  # finite, and nearly linear over a likely region
_CLOSE = 1e-3  # on a quantity's scale: a gap that does not make an end doubtful
_FAR_PAST = 0.5  # on that scale: how far a witness must lie beyond every finite end
_LINEAR = 10.0  # the size up to which a logarithm is hardly compressed
_LEAST_FROM_AN_EDGE = 0.35  # a z whose region holds the start that ``_off_the_edge`` gives
_OUTWARD = np.array([[-1.0], [1.0]])


class ProfileEnds(NamedTuple):
    """By end and entry: the values, the same on their stabilised scales, and the coordinates."""

    values: Array
    linked: Array
    points: Array


class _Standardization(NamedTuple):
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


@jit(static="is_checked")
def _search(
    fit: Fit,
    targets: Targets,
    ceilings: Array,
    sides: AnyArray,
    paths: ProfilePaths | None,
    is_checked: bool,
) -> Extreme:
    """The extremes of each quantity where the loss is under its ceiling, by end and entry.

    ``sides`` is -1 to seek the least value and 1 the greatest. Each extreme is on its quantity's
    scale, and multiplied by its side, so that more is farther out.
    """
    model, rows, origin = fit.model, Rows.of(fit.data), fit.coordinates
    none_held = jnp.zeros(len(origin), bool)
    centers, stderrs = targets.estimate(fit, linked=True)

    def linked(u: Sequence[Array] | Array) -> Array:
        return targets.linked(model.life(u))

    def loss(u: Sequence[Array]) -> Array:
        return model.loss(rows, u)

    starts = challenge_starts(fit, paths) if is_checked else None
    if paths is not None:
        with_slopes = jax.jacfwd(lambda u: (linked(u),) * 2, has_aux=True)
        slopes, values = jax.vmap(jax.vmap(with_slopes))(paths.points)

    def end(task: Sequence[Array]) -> Extreme:
        index, side, ceiling = task
        drop = ceiling - fit.minimum
        profiles = paths.within(ceiling) if paths is not None and model.is_multimodal else paths
        unit = jnp.where(stderrs[index] > 0, stderrs[index], 1) * jnp.sqrt(2 * drop)
        edge = side * targets.edges[(side > 0).astype(int), index]
        ruler = _Standardization(
            side * centers[index], unit, targets.scale[index] != Scale.IDENTITY
        )
        is_possible = jnp.isfinite(ruler.center) & (drop > 0)

        def height(u: Sequence[Array]) -> Array:
            return ruler.height(side * linked(u)[index])

        def expansions(
            u: Array, is_witness: Array | None = None
        ) -> tuple[TaylorExpansion, TaylorExpansion]:
            """The height, and the slack: the share of the allowed drop that is left."""
            rise, fall = without_repeats(
                lambda u: [derivatives(f, u, is_checked) for f in (height, loss)], u
            )
            room = ceiling - fall.value
            if is_witness is not None:
                room = jnp.where(
                    has_cancellation(loss, u, fall, is_witness & (room > 0)), jnp.nan, room
                )
            return rise, TaylorExpansion(room / drop, -fall.gradient / drop, -fall.hessian / drop)

        # Under one peak, a single climb from the estimate is enough.
        if starts is None:
            blank = jnp.zeros(2, origin.dtype)
            only = maximize_inside(
                lambda u: BarrierTerms(*expansions(u), blank), origin, none_held, ruler.height(edge)
            )
            return _valued(Extreme.unknown(origin).after(only), ruler, is_possible)

        # Otherwise climb from each promising point on the profiles too, and challenge the best.
        seeds = InnerStarts(origin[None], none_held[None], jnp.ones(1, bool), jnp.zeros(1, bool))
        if profiles is not None:
            series = side * values[..., index]
            more = inner_starts(profiles, ceiling, series, side * slopes[..., index, :])
            seeds = jax.tree.map(lambda *x: jnp.concatenate(x), seeds, more)
        seeds = seeds._replace(wanted=seeds.wanted & is_possible)
        peak_rules = peak_rules_of(fit, profiles)
        top = confirmed_extreme(
            expansions, seeds, starts, ruler.height(edge), ruler.value, peak_rules
        )
        top = _valued(top, ruler, is_possible)
        return _opened(
            top if profiles is None else _along_profiles(top, profiles, ceiling, series, edge)
        )

    count = len(centers)
    tasks = [jnp.broadcast_to(x, (2, count)).ravel() for x in (jnp.arange(count), sides, ceilings)]
    return jax.tree.map(lambda x: x.reshape(2, count, *x.shape[1:]), lax.map(end, tasks))


def _valued(top: Extreme, ruler: _Standardization, is_possible: Array) -> Extreme:
    """An extreme with its standardised heights turned back into values on the quantity's scale."""
    values = (jnp.where(is_possible, ruler.value(height), -jnp.inf) for height in top[:3])
    return Extreme._make((*values, *top[3:]))


def _along_profiles(
    top: Extreme, profiles: ProfilePaths, ceiling: Array, series: Array, edge: Array
) -> Extreme:
    """Add what the profiles show: a witness, or that an end may lie out of the reach of floats."""
    is_open = jnp.any((profiles.values < ceiling) & (series >= edge))
    # A ridge that only passes the threshold beyond its last point cannot be climbed from.
    is_lost = (profiles.limits < ceiling) & (profiles.values[:, -1] >= ceiling)
    is_lost &= profiles.drift(series) >= 0
    return top._replace(
        found=jnp.where(is_open, jnp.inf, top.found),
        reached=jnp.where(is_lost.any(), jnp.inf, top.reached),
        lost_at=jnp.where(is_lost.any(), profiles.points[is_lost.argmax(), -1], top.lost_at),
    )


def _opened(top: Extreme) -> Extreme:
    """Believe a climb that seems to diverge if it got well past every summit, and else doubt."""
    return top._replace(
        found=jnp.where(top.diverged > top.found + _FAR_PAST, jnp.inf, top.found),
        reached=jnp.where(top.diverged > -jnp.inf, jnp.inf, top.reached),
    )


@jit
def _with_limit(
    ends: Extreme, other: Extreme, origin: Array, heading: Array, usable: Array
) -> Extreme:
    """Let a limiting family's ends finish the searches that were cut short on the way to it."""
    settles = usable & _is_sure(other, _CLOSE)
    excused = settles & jnp.all(jnp.sign(ends.lost_at - origin) == heading, -1)
    found = jnp.maximum(ends.found, jnp.where(settles, other.found, -jnp.inf))
    on_the_way = jnp.where(excused & (ends.reached < jnp.inf), ends.reached, -jnp.inf)
    reached = jnp.where(excused, -jnp.inf, ends.reached)
    return ends._replace(found=jnp.maximum(found, on_the_way), reached=reached)


def _through_limit(
    fit: Fit, targets: Targets, ceiling: Array, sides: AnyArray, ends: Extreme
) -> Extreme:
    limit = next(x for x in limits_of(fit.model) if x.model)
    assert limit.model is not None
    point = optimum_of(limit.model, fit.data)
    if not is_traced(point, ceiling) and not np.any(np.asarray(point.value) < np.asarray(ceiling)):
        return ends
    usable = jnp.asarray(targets.each_entry([x is not None for x in targets.at_limit]))
    others = replaced(targets, of=tuple(x or Quantity() for x in targets.at_limit))
    best = Fit.of(limit.model, fit.data, point.params, point)
    other = _search(best, others, ceiling, sides, None, not fit.model.has_plain_data)
    return _with_limit(ends, other, fit.coordinates, jnp.asarray(limit.heading(fit.free)), usable)


def _is_sure(ends: Extreme, gap: Scalar) -> Array:
    """Whether there is a summit, and no unfinished climb got more than ``gap`` past it."""
    return (ends.found > -jnp.inf) & ~(ends.reached > ends.found + gap)


def _most_unit(fit: Fit, targets: Targets) -> Scalar:
    """A change of 1 is large on any scale but that of a signed time, which has units."""
    frame = fit.model.frame
    return jnp.where(targets.scale == Scale.IDENTITY, frame.spread.clip(1), 1) if frame else 1


@jit
def _decided(fit: Fit, targets: Targets, ends: Extreme, z: Scalar) -> ProfileEnds:
    centers, stderrs = targets.estimate(fit, linked=True)
    is_sure = _is_sure(ends, _CLOSE * jnp.fmin(stderrs, _most_unit(fit, targets)))
    linked = jnp.where(is_sure, ends.found, jnp.nan) * _sides(z)
    linked = jnp.where(targets.constant | (z == 0), centers, linked)
    return ProfileEnds(targets.unlink(linked), linked, ends.summit)


def _sides(z: Scalar) -> Array:
    """An end with a negative z lies on the far side of the estimate."""
    return jnp.where(z < 0, -_OUTWARD, _OUTWARD)


@jit
def _prepared(fit: Fit, targets: Targets, z: Scalar) -> tuple[Targets, Array, Array]:
    ceiling = jnp.maximum(z**2 / 2, epsilon() ** 0.5) + fit.minimum
    return targets.stabilized(), ceiling, _sides(z)


@jit
def _off_the_edge(fit: Fit) -> Fit:
    """The fit with any threshold moved in from its edge, where no search could feel a slope."""
    u, rows, tried = fit.coordinates, Rows.of(fit.data), jnp.linspace(30, -4, 69)
    for i in map(fit.free.index, fit.model.reparameterization.threshold_limits):  # type: ignore[union-attr]
        losses = lax.map(lambda x, i=i: fit.model.loss(rows, fit.coordinates.at[i].set(x)), tried)
        is_near = losses - fit.minimum < 0.05
        u = u.at[i].set(jnp.where(u[i] == EDGE, jnp.where(is_near, tried, 30).min(), u[i]))
    spread = jnp.diag(jnp.where(fit.coordinates == EDGE, 400.0, 0))
    return replaced(fit, coordinates=u, coordinate_covariance=fit.coordinate_covariance + spread)


def _with_thresholds(fit: Fit, targets: Targets, z: Scalar, level: Scalar | None) -> ProfileEnds:
    """A threshold's interval ends at the first failure, if it comes near that.

    One that is estimated there has a deviance with two degrees of freedom, all of it on one side.
    Given the ``level``, that sets its lower end in place of z.
    """
    z = z if level is not None else jnp.maximum(z, _LEAST_FROM_AN_EDGE)
    targets, ceiling, _ = _prepared(fit, targets, z)
    inside, tops = _off_the_edge(fit), fit.model.reparameterization.threshold_limits  # type: ignore[union-attr]
    ends = extremes_of(inside, targets, ceiling)
    result = _decided(inside, targets, ends, z)
    if all(x.function is not None for x in targets.of):
        return result
    wider = ends if level is None else extremes_of(inside, targets, fit.minimum - jnp.log1p(-level))
    found, lowest = result.values, _decided(inside, targets, wider, z).values[0]
    units = targets.estimate(inside, linked=True)[1]
    names = list(ranges_of(fit.model.template))
    for name, top in tops.items():
        is_it = jnp.concatenate(
            [
                jnp.full(math.prod(x.shape), x.function is None and x.position == names.index(name))
                for x in targets.of
            ]
        )
        is_edge = fit.coordinates[fit.free.index(name)] == EDGE
        is_signed = ranges_of(fit.model.template)[name].low < 0
        is_near = ends.highest[1] > (top if is_signed else jnp.log(top)) - _CLOSE * units
        own = jnp.where(is_edge, lowest, found[0]), jnp.where(is_edge | is_near, top, found[1])
        found = jnp.where(is_it, jnp.stack(own), found)
    return result._replace(values=found)


def _has_one_extreme(fit: Fit, targets: Targets) -> bool:
    """Whether a climb from the estimate is sure to find each end, so that it needs no check.

    Under one peak that is so for parameters, quantiles and chances, and for a mean that is never
    infinite. A hazard or a function can have more, and so can whatever depends on several causes,
    since either may set it.
    """
    family = type(fit.model.template)
    has_causes, is_tame = len(causes_of(family)) > 1, plain_families(family) <= _TAME_MEANS

    def is_simple(x: Quantity) -> bool:
        return x.method in ("sf", "cdf") or x.is_quantile or (x.is_mean and is_tame)

    return fit.model.has_one_peak and all(
        x.function is None or (not has_causes and is_simple(x)) for x in targets.of
    )


def extremes_of(fit: Fit, targets: Targets, ceiling: Array, sides: AnyArray = _OUTWARD) -> Extreme:
    """How far each quantity goes to each side while the loss stays under ``ceiling``, and where."""
    is_checked, profiles = not _has_one_extreme(fit, targets), None
    if is_checked and can_trace_profiles(fit.model, fit.data):
        profiles = profiles_of(fit.model, fit.data, fit.coordinates)
    ends = _search(fit, targets, ceiling, sides, profiles, is_checked)
    return _through_limit(fit, targets, ceiling, sides, ends) if any(targets.at_limit) else ends


def profile_ends(fit: Fit, targets: Targets, z: Scalar, level: Scalar | None = None) -> ProfileEnds:
    """The lower and upper ends at which the root of the deviance reaches ``z``.

    That is one number, or one for each end of each entry. ``level`` is the user's own, if z is its
    normal quantile.
    """
    fit = lax.stop_gradient(fit) if is_traced(fit) else fit
    if fit.model.reparameterization and fit.model.reparameterization.threshold_limits:
        return _with_thresholds(fit, targets, z, level)
    targets, ceiling, sides = _prepared(fit, targets, z)
    return _decided(fit, targets, extremes_of(fit, targets, ceiling, sides), z)
