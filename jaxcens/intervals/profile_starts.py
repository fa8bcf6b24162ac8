"""Where the search for a profile interval's end starts, and which parts of the region count."""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcens.core.pytree import values_of
from jaxcens.data.rows import Rows
from jaxcens.fitting.result import Fit
from jaxcens.models.tree import collapsed_part, hidden_parts, ordered
from jaxcens.numerics.search.extremes import InnerStarts, PeakKind, PeakRules
from jaxcens.numerics.search.profiles import ProfilePaths

_MOST_STARTS, _FEWEST_STARTS = 32, 8
_MOST_WORK = 2e6  # starts times rows times parameters squared
_INTEGRAL = 100  # the cost of a row with a cause in an interval, in ordinary rows
_SPIKE = 5.0  # a rise in log-likelihood past the best proper peak
_ALMOST_AN_EDGE = 20.0  # a threshold's coordinate at which a search can still feel a slope


def inner_starts(
    profiles: ProfilePaths, ceiling: Array, values: Array, slopes: Array
) -> InnerStarts:
    """Where to climb from besides the estimate: the best slice along each path, and any open end.

    ``values`` and ``slopes`` are the quantity's, at each point of the profiles. A slice is judged
    by a linear quantity and a quadratic likelihood. If those along a coordinate have one peak and
    no open end, the climb from the estimate finds that peak.
    """
    paths, slots, size = profiles.points.shape
    room = ceiling - profiles.values
    variances = jnp.einsum("psi,psij,psj->ps", slopes, profiles.spreads, slopes)
    reach = values + jnp.sqrt(2 * room.clip(0) * abs(variances))
    reach = jnp.where((room > 0) & ~jnp.isnan(reach), reach, -jnp.inf)
    # Join each coordinate's two paths into a line, and look for a fall followed by a rise.
    lines = jnp.concatenate([reach[::2, :0:-1], reach[1::2]], 1)
    steps = jnp.nan_to_num(jnp.diff(lines))
    has_dip = jnp.any((steps > 0) & (lax.cummin(steps, 1) < 0), 1)
    is_doubtful = jnp.repeat(has_dip | profiles.is_open.reshape(-1, 2).any(1), 2)
    # Each path offers two starts: its best slice, and its last point within the region.
    best, last = reach.argmax(1), jnp.where(room > 0, jnp.arange(slots), 0).max(1)
    diverges = (profiles.limits < ceiling) & (room[:, -1] > 0) & (profiles.drift(values) > 0)
    path, slot = jnp.tile(jnp.arange(paths), 2), jnp.append(best, last)
    wanted = jnp.append(is_doubtful, profiles.is_open & (last > best)) & (
        reach[path, slot] > -jnp.inf
    )
    diverges = jnp.append(jnp.zeros_like(diverges), diverges)
    held = (path[:, None] // 2 == jnp.arange(size)) & ~diverges[:, None]
    return InnerStarts(profiles.points[path, slot], held, wanted | diverges, diverges)


def challenge_starts(fit: Fit, profiles: ProfilePaths | None) -> Array:
    """Every other peak that is known, then points scattered about the estimate. Some may be NaN.

    The scatter is fixed, so an interval needs no key. A third of it has the estimate's own
    correlations, a third has its standard errors alone, and a third ignores the data's precision.
    """
    size, covariance = len(fit.free), fit.coordinate_covariance
    has_integrals = fit.data.cause is not None and fit.data.since is not None
    work = len(fit.data.times) * size**2 * (_INTEGRAL if has_integrals else 1)
    count = int(np.clip(_MOST_WORK / work, _FEWEST_STARTS, _MOST_STARTS))
    generator = np.random.default_rng(0)
    draws = generator.normal(size=(count, size)) * generator.uniform(0.5, 2, (count, 1))
    draws[1::2] = -draws[: count - 1 : 2]
    noise = jnp.asarray(draws, covariance.dtype)
    sizes, axes = jnp.linalg.eigh(covariance)
    along_axes = 2.5 * (noise * jnp.sqrt(abs(sizes)).clip(max=3)) @ axes.T
    one_by_one = 2.5 * noise * jnp.sqrt(jnp.diag(covariance)).clip(max=2)
    kind = np.arange(count)[:, None] // 2 % 3
    moves = jnp.where(kind == 0, along_axes, jnp.where(kind == 1, one_by_one, 1.2 * noise))
    origin, known = fit.coordinates, [] if fit.rivals is None else [fit.rivals]
    for name in (
        fit.model.reparameterization.threshold_limits if fit.model.reparameterization else ()
    ):
        i = fit.free.index(name)
        origin = origin.at[i].min(3.0)
        known = [x.at[:, i].set(x[:, i].clip(-_ALMOST_AN_EDGE, _ALMOST_AN_EDGE)) for x in known]
    return jnp.concatenate([*known, *([] if profiles is None else [profiles.dips]), origin + moves])


def peak_rules_of(fit: Fit, profiles: ProfilePaths | None) -> PeakRules | None:
    """For an unbounded likelihood, the rule by which a fit accepts a peak; None for any other.

    The region above the threshold then always has spikes, and copies with like parts swapped. Only
    its pieces that hold such a peak count. ``profiles`` are the likelihood's within the region.
    """
    model, rows = fit.model, Rows.of(fit.data)
    if not model.is_multimodal:
        return None

    def judge(u: Array) -> PeakKind:
        life, is_ordered = model.life(u), jnp.asarray(True)
        if model.can_switch_labels(rows):
            before, after = (values_of(x, fit.free) for x in (life, ordered(life, rows, fit.free)))
            is_ordered = jnp.allclose(before, after, rtol=1e-4, atol=1e-9)
        has_collapsed, failures = collapsed_part(life, rows)
        return PeakKind(~has_collapsed, is_ordered, failures > 0.5)

    joined, is_tangled = fit.coordinates[None], jnp.asarray(False)
    if profiles is not None:
        joined, is_tangled = profiles.dips, profiles.values[:, -1].min() < fit.minimum - _SPIKE
    # A threshold's spike is open only to some shapes. A collapsed part's frees every parameter.
    return PeakRules(judge, joined, is_tangled, not hidden_parts(model.template, rows))
