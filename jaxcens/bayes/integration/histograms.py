"""The distributions of quantities over a modest number of weighted points.

Counting the points below a value would be good to two digits. A smooth function averages far
better, so a distribution is rebuilt from the means of cosines, wherever its density is smooth
enough for that series to die out. The bins serve to take those means cheaply.
"""

import math
from collections.abc import Callable
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcens.core.types import Scalar
from jaxcens.numerics.logspace import epsilon

_BINS, _TERMS = 384, 36
_EDGE = math.asinh(12.0)  # the bins reach 24 standard deviations, and are finest within two
_MOST_LEFT = 5e-4  # the chance that the last sixth of the series may move
_MOST_OUTSIDE = 1e-3
_SLIDES = 128


class Histograms(NamedTuple):
    """Masses at nodes, for each of some quantities on a scale where it is unbounded."""

    center: Array
    spread: Array
    masses: Array

    @classmethod
    def around(cls, values: Array, log_weights: Array) -> Self:
        """Empty ones, placed to suit some points."""
        weights = jnp.where(jnp.isfinite(values), jax.nn.softmax(log_weights), 0)
        center = jnp.sum(jnp.where(weights > 0, weights * values, 0), -1)
        gaps = jnp.where(weights > 0, weights * abs(values - center[:, None]), 0).sum(-1)
        spread = jnp.maximum(2.5 * gaps, 1e3 * epsilon() * abs(center))
        return cls(center, spread, jnp.zeros((len(center), _BINS + 1)))

    def added(self, values: Array, weights: Array) -> Self:
        """Each point is shared between the two nodes beside it. One with no value goes outside."""
        angles = jnp.arcsinh((values - self.center[:, None]) / self.spread[:, None]) / _EDGE
        places = (jnp.nan_to_num(angles, nan=1).clip(-1, 1) + 1) * _BINS / 2
        low = places.astype(jnp.int32).clip(max=_BINS - 1)
        rows, upper = np.arange(len(values))[:, None], weights * (places - low)
        masses = self.masses.at[rows, low].add(weights - upper).at[rows, low + 1].add(upper)
        return self._replace(masses=masses)

    def curves(self) -> "Curves":
        """The distribution functions at the nodes."""
        masses = self.masses / self.masses.sum(-1, keepdims=True)
        k, x = np.arange(1, _TERMS + 1), np.linspace(0, 1, _BINS + 1)
        angles = np.pi * np.outer(x, k)
        # Sharing between nodes damps each cosine by a known factor.
        terms = masses @ (2 * np.cos(angles) / (np.pi * k) / np.sinc(k / (2 * _BINS)) ** 2)
        is_smooth = abs(terms[:, -_TERMS // 6 :]).sum(-1) <= _MOST_LEFT
        counted = jnp.cumsum(masses, -1) - masses / 2
        chances = jnp.where(is_smooth[:, None], x + terms @ np.sin(angles).T, counted)
        is_held = masses[:, 0] + masses[:, -1] <= _MOST_OUTSIDE
        return Curves(self.center, self.spread, chances, is_smooth, is_held)


class Curves(NamedTuple):
    """Distribution functions, whether each is from the series, and whether it can be used."""

    center: Array
    spread: Array
    chances: Array
    is_smooth: Array
    is_sound: Array

    def agree(self, other: "Curves", tolerance: float) -> Array:
        """Whether each is close to the other's, from half the points.

        A series needs less: too few points would show in its last terms first.
        """
        gaps = jnp.max(abs(self.chances - other.chances), -1)
        return gaps <= jnp.where(self.is_smooth, 0.02, max(tolerance, 2e-3))

    def ends(self, level: Scalar, is_shortest: bool, unlink: Callable[[Array], Array]) -> Array:
        """Intervals as two rows. ``unlink`` maps the quantities back to their own scales."""
        chances, nodes = lax.cummax(self.chances, 1), np.linspace(-_EDGE, _EDGE, _BINS + 1)

        def back(angles: Array) -> Array:
            return unlink(self.center + self.spread * jnp.sinh(angles))

        def read(x: Array, known: Array, wanted: Array) -> Array:
            return jax.vmap(jnp.interp, (1, 0, 0), 1)(x, *jnp.broadcast_arrays(known, wanted))

        def angles_at(p: Array) -> Array:
            return read(p + jnp.zeros_like(self.center), chances, jnp.asarray(nodes, float))

        low = (1 - level) / 2 + jnp.zeros_like(self.center)
        if is_shortest:
            lows = (1 - level) * (1 - jnp.cos(jnp.linspace(0, np.pi, _SLIDES + 1)))[:, None] / 2
            angles = angles_at(jnp.concatenate([lows, lows + level]))
            values, slopes = jax.jvp(back, (angles,), (jnp.ones_like(angles),))
            rises = jnp.asarray(jnp.gradient(chances, axis=1))
            heights = jnp.log(read(angles, jnp.asarray(nodes, float), rises) / slopes)
            widths, tilts = (x[_SLIDES + 1 :] - x[: _SLIDES + 1] for x in (values, heights))
            low = jax.vmap(_narrowest, (None, 1, 1, 0))(lows[:, 0], widths, tilts, self.is_smooth)
        # Where the density has a pole, the shortest interval runs to that end of the range.
        is_end = jnp.stack([low <= 0, low >= 1 - level]) & is_shortest
        angles = angles_at(jnp.stack([low, low + level]))
        ends = back(jnp.where(is_end, jnp.array([[-jnp.inf], [jnp.inf]]), angles))
        return jnp.where(self.is_sound, ends, jnp.nan)


def _narrowest(lows: Array, widths: Array, tilts: Array, is_smooth: Array) -> Array:
    """The lower tail at which the ends have one density, beside the least of the widths."""
    best = jnp.argmin(jnp.nan_to_num(widths, nan=jnp.inf))
    crosses = (tilts[:-1] > 0) & (tilts[1:] <= 0) & jnp.isfinite(tilts[:-1] + tilts[1:])
    distances = jnp.where(crosses, abs(jnp.arange(_SLIDES) - best), _SLIDES)
    i = jnp.argmin(distances)
    root = lows[i] + (lows[i + 1] - lows[i]) * tilts[i] / (tilts[i] - tilts[i + 1])
    rough = jnp.where(best <= 2, 0, jnp.where(best >= _SLIDES - 2, lows[-1], lows[best]))
    return jnp.where(is_smooth & (distances[i] <= 8), root, rough)
