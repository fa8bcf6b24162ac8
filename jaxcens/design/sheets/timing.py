"""When the steps of a plan are likely to come, from tests simulated under its planning values."""

import math
from typing import NamedTuple

import jax
import numpy as np
from jax import Array

from jaxcens.core.backend import block_lanes
from jaxcens.core.checks import as_floats
from jaxcens.core.compiling import jit
from jaxcens.core.loops import map_blocks
from jaxcens.design.criteria.base import Parametric
from jaxcens.design.sheets.instructions import Step
from jaxcens.lifetimes.base import Lifetime
from jaxcens.plans.base import Plan
from jaxcens.plans.padding import PaddedPlan, for_sampling
from jaxcens.plans.sampler import simulate

_CHANCES = 0.5, 0.05, 0.95
_RUNS = 500, 20_000  # the fewest and the most
_USUAL_ROWS = 1_000_000  # in all the runs


class Timing(NamedTuple):
    """A step's median time, and the range of nine in ten, in the tests that reach it."""

    likely_time: float = math.nan
    earliest: float = math.nan
    latest: float = math.nan
    chance: float = math.nan  # of being reached

    @classmethod
    def of(cls, times: np.ndarray, is_reached: np.ndarray) -> "Timing":
        """From its time in each simulated test."""
        if not is_reached.any():
            return cls(chance=0.0)
        median, first, last = np.quantile(
            times[is_reached], _CHANCES, method="inverted_cdf"
        ).tolist()
        return cls(median, first, last, float(is_reached.mean()))


@jit
def _simulated(keys: Array, lives: Lifetime, padded: PaddedPlan) -> tuple[Array, Array, Array]:
    def one(item: tuple[Array, Lifetime]) -> tuple[Array, Array, Array]:
        data = simulate(*item, padded)
        return data.times, data.failed, data.duration

    return map_blocks(one, (keys, lives), block_lanes(padded.rows))


def run_count(plan: Plan) -> int:
    """How many tests are simulated."""
    return int(np.clip(_USUAL_ROWS // plan.sample_rows() // 500 * 500, *_RUNS))


class Runs(NamedTuple):
    """Simulated tests of one arm: the failure times in order, padded by inf, and the durations."""

    failures: np.ndarray
    durations: np.ndarray

    @classmethod
    def of(cls, planning: Parametric, plan: Plan, count: int, seed: int) -> "Runs":
        """Each planning lifetime gets its share of the tests, and the same ones in every arm."""
        places, key, parts = (np.arange(count) + 0.5) / count, jax.random.key(seed), []
        padded, keys = for_sampling(plan, key), jax.random.split(key, count)
        owners = np.searchsorted(np.cumsum(planning.weights), places)
        for i, (life, shares) in enumerate(zip(planning.lives, planning.shares, strict=True)):
            turns = np.arange(count) * 0.618034 % 1  # evenly spread over any stretch of the tests
            members = np.searchsorted(np.cumsum([1.0] if shares is None else shares)[:-1], turns)
            lives = jax.tree.map(lambda x, own=members: np.ravel(x)[own], life)
            found = jax.device_get(_simulated(keys, as_floats(lives), padded))
            parts.append([x[owners == i] for x in found])
        times, failed, durations = map(np.concatenate, zip(*parts, strict=True))
        return cls(np.sort(np.where(failed > 0, times, np.inf)), durations)

    def timing(self, step: Step) -> Timing:
        """When a step comes."""
        if step.failure is not None:
            times = self.failures[:, step.failure - 1]
            return Timing.of(times, times < np.inf)
        if step.time is not None:
            return Timing(
                step.time, step.time, step.time, float(np.mean(self.durations >= step.time))
            )
        return Timing(chance=1.0)

    def place(self, step: Step) -> float:
        """A time by which to put the steps in order. A step that is seldom reached comes last."""
        if step.failure is not None:
            return float(np.quantile(self.failures[:, step.failure - 1], 0.5, method="lower"))
        return -math.inf if step.time is None else step.time
