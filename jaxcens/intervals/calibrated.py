"""Profile intervals whose thresholds are simulated, in place of the normal quantiles.

A value is in the interval if the data's signed root there is not extreme among those of tests
simulated under the likeliest lifetime that has that value. So each end's threshold is simulated at
that end, which moves the end, and a few rounds of the secant method settle both. Where the root is
a pivot, one simulation serves.

Reference: Lee and Young (2005), Statistics and Probability Letters 71, 143-153.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import ndtri

from jaxcens.core.checks import T, is_traced
from jaxcens.core.compiling import jit
from jaxcens.core.fields import static
from jaxcens.core.loops import fold
from jaxcens.core.parallel import in_threads
from jaxcens.core.pytree import Pytree
from jaxcens.core.types import AnyArray
from jaxcens.fitting.result import Fit
from jaxcens.intervals.profile import ProfileEnds, profile_ends
from jaxcens.intervals.signed_roots import Roots, RootSimulation
from jaxcens.intervals.targets import Targets
from jaxcens.numerics.linalg import chosen

_ROUNDS = 4
_EARLY_SHARE, _LEAST_EARLY = 12, 199  # rounds before the last use only some of the resamples
_SETTLED = 0.05  # a move in z that changes a tail of 5% by half a point
_SLOPES = -0.5, 0.8  # the range that a threshold's slope is trusted in
_NODES = np.sinh(np.linspace(-2.5, 2.5, 25))  # of a table, about the truth on a quantity's scale
_SHARE_OFF_CENTER = 25  # the other nodes use only some of the resamples


class _Trial(NamedTuple):
    """An end's last simulation: the z that placed it, and the threshold that it found there."""

    z: Array
    threshold: Array
    tests: Array  # how many it had. Two thresholds share their noise only if this is the same.
    slope: Array  # of the threshold in z, as far as is known


class Calibration(NamedTuple):
    """Calibrated ends, and how they were reached. Arrays are by end and entry."""

    ends: Array
    z: Array  # the root of the deviance at each end; negative if the end is past the estimate
    points: Array  # the coordinates under which to simulate it
    move: AnyArray  # in z, by its last simulation; inf if there was none that served
    failed: Array  # the tests in that simulation that could not be fitted
    last: "_Trial"
    is_exact: np.ndarray | None = None  # by entry, if that is known

    def settled(self, resamples: int, side: str) -> np.ndarray:
        """By entry: whether the last round moved its thresholds by little more than noise."""
        noise = 3 / min(resamples, max(resamples // _EARLY_SHARE, _LEAST_EARLY)) ** 0.5
        moves = np.where(asked_ends(side) & np.isfinite(self.move), self.move, 0)
        return np.all(moves < 0.1 * abs(np.asarray(self.z)) + 3 * noise, 0)


class ThresholdTable(Pytree):
    """Thresholds that depend on nothing but the quantity's own value, for a study to look up."""

    nodes: Array  # [entry, node], on the stabilised scales
    z: Array  # [end, entry, node]
    has_entry: tuple[bool, ...] = static()
    is_level: bool = static()  # whether every entry's are the same at all the nodes

    @classmethod
    def of(
        cls, simulation: RootSimulation, truth: Array, ignores_time: bool
    ) -> "ThresholdTable | None":
        """Simulate the thresholds about a study's true coordinates, if any can be tabulated."""
        is_pivot, has_entry = simulation.invariance(truth, ignores_time)
        if not has_entry.any():
            return None
        center = simulation.run(truth, [[1], [0]] * has_entry * simulation.resamples)
        nodes = np.asarray(center.truth)[0, :, None] + _NODES
        quantiles = np.repeat(np.asarray(center.quantiles)[0, :, None], len(_NODES), 1)
        varies, half = has_entry & ~is_pivot, len(_NODES) // 2
        for pair in ([half - i, half + i] for i in range(1, half + 1) if varies.any()):
            wanted = varies * simulation.resamples // _SHARE_OFF_CENTER
            found = np.asarray(simulation.run(truth, wanted, nodes[:, pair].T).quantiles)
            nearer = quantiles[:, [pair[0] + 1, pair[1] - 1]]  # which stand in for any that failed
            quantiles[:, pair] = np.where(
                np.isnan(found.swapaxes(0, 1)), nearer, found.swapaxes(0, 1)
            )
        z = np.stack([quantiles[..., 1], -quantiles[..., 0]])
        return cls(jnp.asarray(nodes), jnp.asarray(z), tuple(has_entry.tolist()), not varies.any())

    def at(self, ends: Array) -> Array:
        """The threshold for each end of each entry."""
        return jax.vmap(jax.vmap(jnp.interp), (0, None, 0))(ends, self.nodes, self.z)


def asked_ends(side: str) -> np.ndarray:
    """Whether an interval with this ``side`` needs its lower end, and its upper."""
    return np.array([[side != "upper"], [side != "lower"]])


@jit
def _begun(fit: Fit, targets: Targets, tails: Array) -> Calibration:
    """Before any simulation, with the normal quantile as every threshold."""
    zeros = jnp.zeros((2, len(targets.scale)), tails.dtype)
    points = zeros[..., None] + fit.coordinates
    none = zeros.astype("i4")
    last = _Trial(zeros, zeros, none, zeros)
    return Calibration(zeros, zeros + ndtri(tails[1]), points, zeros + jnp.inf, none, last)


@jit
def _located(state: Calibration, ends: ProfileEnds) -> Calibration:
    """With the ends at its thresholds. One that is open or missing is simulated where it was."""
    points = jnp.where(jnp.isfinite(ends.linked)[..., None], ends.points, state.points)
    return state._replace(ends=ends.values, points=points)


@jit
def _wanted(state: Calibration, is_asked: AnyArray, resamples: int, number: Array) -> Array:
    """How many tests each end needs in a round: none once it has settled, until the last."""
    early = jnp.minimum(resamples, jnp.maximum(resamples // _EARLY_SHARE, _LEAST_EARLY))
    is_final = (number == _ROUNDS - 1) & (early < resamples)
    is_open = is_final | (state.move > _SETTLED)
    return jnp.where(is_asked & is_open, jnp.where(is_final, resamples, early), 0).astype("i4")


def _stepped(state: Calibration, threshold: Array, tests: AnyArray) -> Calibration:
    """With each z moved to where it would equal its own threshold, for the ends that had tests.

    With very few failures a threshold rises nearly as fast as the root does, so that merely to take
    it as the next z would stop far short.
    """
    z, last, tests = state.z, state.last, jnp.broadcast_to(tests, state.z.shape)
    is_secant = (tests == last.tests) & (abs(z - last.z) > _SETTLED)
    slope = jnp.where(is_secant, (threshold - last.threshold) / (z - last.z), last.slope)
    trial = _Trial(z, threshold, tests, slope.clip(*_SLOPES))
    step = (threshold - z) / (1 - trial.slope)
    z, move, last = chosen(tests > 0, (z + step, abs(step), trial), (z, state.move, last))
    return state._replace(z=z, move=move, last=last)


@jit
def _updated(state: Calibration, roots: Roots, wanted: AnyArray) -> Calibration:
    """With the thresholds that a simulation gave. A lower end's is the root's upper quantile."""
    z = jnp.stack([roots.quantiles[0, :, 1], -roots.quantiles[1, :, 0]])
    serves = jnp.isfinite(z) & (wanted - roots.failed >= jnp.minimum(wanted / 2, 50))
    state = _stepped(state, z, jnp.where(serves, wanted, 0))
    return state._replace(failed=jnp.where(wanted > 0, roots.failed, state.failed))


@jit
def _finished(state: Calibration, targets: Targets) -> Calibration:
    """An end whose threshold was never simulated is not found."""
    is_known = jnp.isfinite(state.move) | targets.constant
    return state._replace(ends=jnp.where(is_known, state.ends, jnp.nan))


def _in_rounds(count: int, step: Callable[[Array, T], T], start: T) -> T:
    """Under a trace the rounds are one loop. Otherwise each calls the same few programs."""
    if is_traced(start):
        return fold(count, step, start)
    for number in range(count):
        start = step(np.int32(number), start)  # type: ignore[arg-type]
    return start


def calibrate(
    fit: Fit,
    simulation: RootSimulation,
    is_asked: AnyArray,
    ignores_time: bool = False,
    table: ThresholdTable | None = None,
) -> Calibration:
    """The calibrated ends of the simulation's targets, for a padded fit.

    An end may be NaN unless it ``is_asked``. ``ignores_time`` is the plan's. A study's ``table``
    stands in for simulating the entries that it has.
    """
    targets, resamples = simulation.targets, simulation.resamples
    state, is_exact = _begun(fit, targets, simulation.tails), None
    if not is_traced(fit, simulation):
        # The second job is only so that it compiles beside the first.
        jobs: tuple[Callable[[], Any], ...] = (
            lambda: simulation.invariance(fit.coordinates, ignores_time),
            lambda: _finished(_located(state, profile_ends(fit, targets, state.z)), targets),
        )
        is_pivot, is_exact = in_threads(lambda job: job(), jobs)[0]
        if fit.data.failures <= len(fit.free):  # the rounds then settle no threshold that moves
            is_exact = is_pivot
        if is_pivot.any():  # whose threshold is the same at the ends, so one simulation settles it
            wanted = np.broadcast_to(is_pivot * np.int32(resamples), state.z.shape)
            roots = simulation.run(fit.coordinates, wanted * [[1], [0]])
            state = _updated(state, jax.tree.map(lambda x: np.asarray(x)[[0, 0]], roots), wanted)
            moves = np.where(is_pivot & np.isfinite(state.move), 0, state.move)
            state, is_asked = state._replace(move=jax.device_put(moves)), is_asked & ~is_pivot
        if is_pivot.all():
            state = _located(state, profile_ends(fit, targets, state.z))
            return _finished(state, targets)._replace(is_exact=is_exact)
    is_looked_up = np.array(table.has_entry if table else False)
    is_asked = is_asked & ~is_looked_up & ~targets.constant

    def step(number: Array, state: Calibration) -> Calibration:
        """Find the ends, and then the thresholds there. The last round only does the first."""
        ends = profile_ends(fit, targets, state.z)
        state = _located(state, ends)
        if table:
            is_found = is_looked_up & ~jnp.isnan(ends.linked)
            state = _stepped(state, table.at(ends.linked), is_found.astype("i4"))
        if is_looked_up.all():
            return state
        wanted = _wanted(state, is_asked & (number < _ROUNDS), resamples, number)
        return _updated(state, simulation.run(state.points, wanted), wanted)

    rounds = _ROUNDS + 1
    if table and table.is_level and is_looked_up.all():
        state, rounds = state._replace(z=table.z[..., 0]), 1
    state = _in_rounds(rounds, step, state)
    return _finished(state, targets)._replace(is_exact=is_exact)
