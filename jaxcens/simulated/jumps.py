"""Find out whether a statistic jumps as the times move, which its derivative would not show.

Each of a few tests is moved along a path that keeps its times in order. Over a short step, a
continuous statistic changes by what its slopes say. So the path is halved again and again, toward
the greater shortfall. A jump is a shortfall that does not shrink.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcens.core.loops import scan
from jaxcens.core.pytree import replaced
from jaxcens.core.types import AnyArray
from jaxcens.data.covariates import paths_in
from jaxcens.data.lifetest import LifeTest
from jaxcens.numerics.time_axes import Axis

PILOT = 64  # tests
_HALVINGS, _COARSE = 13, 5
_NOISE = 2e-3  # of a statistic that comes from a search or a quadrature


class _Path(NamedTuple):
    """Log time x moves by s (shift + stretch z + ripple sin(z + phase)), in units of ``spread``.

    Here z is x in those units from the ``center``, and s runs from -1 to 1.
    """

    center: Array
    spread: Array
    shift: Array
    stretch: Array
    ripple: Array
    phase: Array

    def _times(self, s: Array, t: AnyArray, axis: Axis) -> Array:
        is_real = (t > axis.origin) & (t < jnp.inf)
        x = axis.x(jnp.where(is_real, t, 1))
        z = (x - self.center) / self.spread
        move = self.shift + self.stretch * z + self.ripple * jnp.sin(z + self.phase)
        return jnp.where(is_real, axis.time(x + s * self.spread * move), t)

    def at(self, s: Array, data: LifeTest) -> LifeTest:
        """The test with all its times moved, those of any steps in a stress too."""
        steps = ((k, x) for k, x in paths_in(data.covariates).items() if x.is_stepwise)
        move = functools.partial(self._times, s, axis=data.axis)
        moved = {k: replaced(x, changes=move(x.change_times())) for k, x in steps}
        since = None if data.since is None else move(data.since)
        covariates = data.covariates and data.covariates | moved
        return replaced(data, times=move(data.times), since=since, covariates=covariates)


def _paths(tests: LifeTest, arms: np.ndarray) -> _Path:
    """Long paths reach the jumps that are rare, and short ones find those that are small.

    Arms shift by different amounts, as they can in a gradient, unless they may share some steps.
    """
    is_real = (tests.times > tests.axis.origin) & (tests.times < jnp.inf)
    x, count = tests.axis.x(jnp.where(is_real, tests.times, jnp.nan)), len(tests.times)
    draws = np.random.default_rng(0).uniform(-1, 1, (4, count))
    sizes = np.geomspace(1, 0.03, count) * np.array([[4], [0.5], [0.4]])
    center, spread = jnp.nan_to_num(jnp.nanmean(x)), jnp.nan_to_num(jnp.nanstd(x))
    spread = jnp.where(spread > 0, spread, 1) if tests.signed else spread.clip(1e-3)
    shared = (jnp.full(count, value) for value in (center, spread))
    (shift, stretch, ripple), phase = sizes * draws[:3], np.pi * draws[3]
    if not paths_in(tests.covariates):
        shift = shift[:, None] * np.cos(arms * phase[:, None])
    return _Path(*shared, *(jnp.asarray(x, float) for x in (shift, stretch, ripple, phase)))


def has_jumps(
    along: Callable[[Callable[[Array], LifeTest], Array], tuple[Array, Array]],
    tests: LifeTest,
    arms: np.ndarray,
) -> Array:
    """Whether a statistic's derivative fails to account for its changes, near a batch of tests.

    ``along(path, s)`` gives its entries for the test ``path(s)``, and their slopes in s. ``arms``
    has the arm of each row.
    """

    def shortfalls(path: _Path, data: LifeTest) -> tuple[Array, Array, Array]:
        def read(s: Array) -> Array:
            values, slopes = along(lambda s: path.at(s, data), s)
            return jnp.stack([s + jnp.zeros_like(values), values, slopes])

        def halve(ends: Array, i: Array) -> tuple[Array, tuple[Array, Array, Array]]:
            # The first two steps only read the ends, so that the statistic is compiled once.
            new = read(jnp.where(i < 2, 2.0 * i - 1, ends[:, 0, 0].mean()))
            s, values, slopes = jnp.stack([ends[0], new, ends[1]], 1)
            changes = jnp.diff(values, axis=0)
            short = abs(changes - jnp.diff(s, axis=0) * (slopes[1:] + slopes[:-1]) / 2)
            short = jnp.nan_to_num(short, posinf=0)
            shares = short / (abs(changes).sum(0) + abs(values[1]) * _NOISE + 1e-30)
            is_left = jnp.nan_to_num(shares[0] - shares[1]).sum() >= 0
            kept = jnp.where(i < 2, i == 0, ~is_left)
            ends = jnp.where(kept, jnp.stack([new, ends[1]]), jnp.stack([ends[0], new]))
            return ends, (short.max(0), shares.min(0), values[1])

        blank = jax.eval_shape(read, jnp.zeros(()))
        return scan(halve, jnp.zeros((2, *blank.shape)), jnp.arange(_HALVINGS + 2))[1]

    short, shares, values = jax.vmap(shortfalls)(_paths(tests, arms), tests)
    noise = 0.02 * jnp.nan_to_num(jnp.nanstd(values[:, 2], 0)) + _NOISE * abs(values[:, -1])
    persists = (short[:, -1] > 0.5 * short[:, -6]) & (short[:, -1] > noise)
    # A derivative that is simply wrong, as after stop_gradient, falls short in both halves.
    is_wrong = jnp.mean(shares[:, _COARSE] > 0.15, 0) > 0.25
    return persists.any() | is_wrong.any()
