"""The rule with the greatest expected reward, when each failure earns a function of its time.

The state is the failures seen, the spare units and the cumulative hazard H. Rewards are taken as
linear between nodes of H, and the wait for a failure is then integrated exactly. The error falls as
the square of the nodes' spacing.
"""

import math
from collections.abc import Sequence

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcens.core.compiling import jit
from jaxcens.core.loops import scan
from jaxcens.core.pytree import ranges_of
from jaxcens.core.types import AnyArray
from jaxcens.lifetimes.base import Lifetime
from jaxcens.lifetimes.law import Law
from jaxcens.models.tree import free_thresholds
from jaxcens.numerics.time_axes import Axis

_TIE = 1e-11  # relative: units are not withdrawn for a gain that is only rounding


def cumhaz_nodes(life: Lifetime, n: int, count: int, breaks: Sequence[Array] = ()) -> Array:
    """Nodes of H that are even in log H wherever n units can fail, and thin out toward 0.

    A jump in the hazard gets a node on each side, and so does each log time in ``breaks``.
    """
    law, bend = Law(life), -math.log(n) - 3
    depth = 4.8 if free_thresholds(type(life), ranges_of(life)) else 2.8
    s = np.linspace(bend - depth, math.log(40 + math.log(n)), count)
    cumhazes = jnp.asarray(np.exp(s - np.exp(bend - s)))
    if law.has_cure_fraction:
        final = jnp.minimum(law.total_hazard, 1e6)
        cumhazes = -final * jnp.expm1(-cumhazes / final) * (1 - 1e-9)
    for x in (*law.breaks(), *breaks):
        jump = jnp.nan_to_num(law.cumulative(x)) * jnp.array([1 - 1e-9, 1 + 1e-9])
        cumhazes = jnp.sort(jnp.append(cumhazes, jump.clip(cumhazes[0], cumhazes[-1])))
    return cumhazes


def round_times(log_times: np.ndarray, axis: Axis) -> np.ndarray:
    """A round time between each node and the next."""
    times = log_times if axis.is_signed else np.exp(log_times)
    with np.errstate(all="ignore"):
        middles, units = (times[1:] + times[:-1]) / 2, 10 ** np.floor(np.log10(np.diff(times) / 2))
        rounded = [float(f"{x:.14g}") for x in np.round(middles / units) * units]
    return np.maximum.accumulate(np.where(np.isfinite(rounded), rounded, middles))


def cell_shares(cumhazes: AnyArray, n: int) -> Array:
    """[3, cell, units on test]: the chance of outlasting a cell, and the weights of its ends."""
    z = jnp.maximum(jnp.diff(cumhazes)[:, None] * jnp.arange(n + 1), 1e-300)
    fails, lasts = -jnp.expm1(-z), jnp.exp(-z)
    late = jnp.where(z < 1e-5, fails / 2, fails / z - lasts)
    return jnp.stack([lasts, fails - late, late])


def worth_of_waiting(shares: Array, gains: Array) -> Array:
    """[node, spare]: the expected gain at the next failure, from each node."""

    def cell(later: Array, x: tuple[Array, Array]) -> tuple[Array, Array]:
        return (x[0] * later + x[1],) * 2

    parts = shares[0], shares[1] * gains[:-1] + shares[2] * gains[1:]
    return jnp.pad(lax.scan(cell, 0 * gains[0], parts, reverse=True)[1], ((0, 1), (0, 0)))


def arrivals(shares: Array, starting: Array) -> Array:
    """[node, spare]: the chances at the next failure, given those at the last one."""

    def cell(waiting: Array, x: tuple[Array, Array]) -> tuple[Array, Array]:
        return (waiting + x[1]) * x[0], waiting + x[1]

    waiting = scan(cell, 0 * starting[0], (shares[0], starting[:-1]))[1]
    early, late = shares[1] * waiting, shares[2] * waiting
    return jnp.pad(early, ((0, 1), (0, 0))) + jnp.pad(late, ((1, 0), (0, 0)))


def _chosen(worth: Array) -> tuple[Array, Array]:
    """The best that can be had by withdrawing, and [spare, node] whether that is by keeping all."""

    def count(best: Array, own: Array) -> tuple[Array, tuple[Array, Array]]:
        return jnp.maximum(best, own), (jnp.maximum(best, own), own >= best - _TIE * abs(best))

    best, stays = scan(count, worth[:, 0], worth.T)[1]
    return best.T, stays


def _thinned(chances: Array, stays: Array) -> Array:
    """The chances after the withdrawal: units leave until the count is one that stays."""

    def count(falling: Array, x: tuple[Array, Array]) -> tuple[Array, Array]:
        return jnp.where(x[1], 0, falling + x[0]), jnp.where(x[1], falling + x[0], 0)

    return lax.scan(count, 0 * chances[:, 0], (chances.T, stays), reverse=True)[1].T


def _backward(shares: Array, rewards: Array, m: int) -> tuple[Array, Array]:
    width = shares.shape[-1] - m

    def stage(later: Array, to_come: Array) -> tuple[Array, tuple[Array, Array]]:
        own = lax.dynamic_slice_in_dim(shares, to_come, width, 2)
        worth = worth_of_waiting(own, rewards[0][:, None] + later)
        best, stays = _chosen(worth)
        return best, (worth[0, -1], stays)

    last = jnp.repeat(rewards[1][:, None], width, 1)
    totals, stays = scan(stage, last, jnp.arange(1, m + 1))[1]
    return totals[-1], stays


@jit(static=("n", "m"), effort="run_fast")
def greatest_reward(cumhazes: AnyArray, rewards: Array, n: int, m: int) -> Array:
    """The greatest expected reward of any rule.

    ``rewards`` has two rows: for every failure at each node, and what the last failure adds.
    """
    return _backward(cell_shares(cumhazes, n), rewards, m)[0]


@jit(static=("n", "m"), effort="run_fast")
def best_rule(cumhazes: AnyArray, rewards: Array, n: int, m: int) -> tuple[Array, Array]:
    """The rule of greatest reward, as ``stays[failure, spare, node]``, and failures' chances."""
    shares, width = cell_shares(cumhazes, n), n - m + 1
    stays = jnp.roll(_backward(shares, rewards, m)[1][::-1], -1, 0)

    def stage(starting: Array, x: tuple[Array, Array]) -> tuple[Array, Array]:
        chances = arrivals(lax.dynamic_slice_in_dim(shares, x[0], width, 2), starting)
        return _thinned(chances, x[1]), chances.sum(1)

    first = jnp.zeros((len(cumhazes), width)).at[0, -1].set(1)
    return stays[:-1], scan(stage, first, (jnp.arange(m, 0, -1), stays))[1]
