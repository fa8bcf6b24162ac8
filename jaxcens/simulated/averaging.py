"""The mean of a statistic over simulated tests, a block of them at a time."""

from collections.abc import Callable
from typing import NamedTuple, Self, TypeVar

import jax
import jax.numpy as jnp
from jax import Array

from jaxcens.core.backend import block_lanes
from jaxcens.core.compiling import jit
from jaxcens.core.loops import fold, map_blocks
from jaxcens.core.pytree import replaced
from jaxcens.core.types import Tree
from jaxcens.data.lifetest import LifeTest
from jaxcens.plans.sampler import with_tables
from jaxcens.simulated.simulation import Simulation

T = TypeVar("T")


class Averages(NamedTuple):
    """For each entry: the tests that count, their mean, and their sum of squares about it."""

    tests: Array
    mean: Array
    squares: Array

    @classmethod
    def empty(cls, *shape: int) -> Self:
        """Of no tests."""
        return cls(*jnp.zeros((3, *shape)))

    def added(self, values: Array, counts: Array) -> Self:
        """With a block of values down the first axis, each of which ``counts`` or does not."""
        size = jnp.sum(counts, 0, dtype=values.dtype)
        mean = jnp.where(counts, values, 0).sum(0) / size.clip(1)
        squares = jnp.where(counts, (values - mean) ** 2, 0).sum(0)
        share, gap = size / (self.tests + size).clip(1), mean - self.mean
        merged = jnp.where(jnp.isfinite(gap), self.mean + share * gap, self.mean + mean)
        squares += self.squares + gap**2 * share * self.tests
        return type(self)(self.tests + size, merged, squares)

    def finished(self) -> tuple[Array, "Spread"]:
        """The mean, and how well it is known."""
        error = jnp.sqrt(self.squares / (self.tests * (self.tests - 1)))
        return jnp.where(self.tests > 0, self.mean, jnp.nan), Spread(error, self.tests)


class Spread(NamedTuple):
    """The standard error of each mean, and the tests that count in it."""

    error: Array
    tests: Array


class Block(NamedTuple):
    """Some replications. Those that are wanted come first."""

    indices: Array
    tests: LifeTest  # as ``simulate`` gives them
    found: Tree  # by the statistic's searches
    is_wanted: Array

    def each(self, simulation: Simulation, f: Callable[[Array, LifeTest, Tree], T]) -> T:
        """``f(index, test, found)`` for each, as many at a time as suits the statistic."""
        lanes, wanted = simulation.statistic.lanes(simulation.padded.rows), self.is_wanted.sum()
        return map_blocks(lambda item: f(*item), self[:3], lanes, wanted.astype(jnp.int32))

    def counts(self, simulation: Simulation, values: Array) -> Array:
        """Whether each entry of each test's statistic goes into the mean."""
        return self.is_wanted[:, None] & ~(jnp.isnan(values) & simulation.omits_nan)


def over_blocks(simulation: Simulation, add: Callable[[T, Block], T], start: T) -> T:
    """Apply ``add(so_far, block)`` to all the replications. The memory is that of one block."""
    padded, rows = simulation.padded, simulation.padded.rows
    lanes = block_lanes(min(rows, 32), max(rows, padded.plan.n // 8))
    if simulation.is_long and simulation.shares is None:
        tabled = with_tables(padded, simulation.running(simulation.life))
        simulation = replaced(simulation, padded=tabled)

    def step(block: Array, so_far: T) -> T:
        indices = block * lanes + jnp.arange(lanes, dtype=jnp.int32)
        tests, is_wanted = simulation.tests(indices), indices < simulation.replications
        seen = jax.vmap(simulation.shown)(tests), jax.vmap(simulation.life_of)(indices)
        found = simulation.statistic.searches(*seen, is_wanted.sum(dtype=jnp.int32))
        return add(so_far, Block(indices, tests, found, is_wanted))

    return fold((simulation.replications - 1) // lanes + 1, step, start)


@jit(effort="batched")
def means_of(simulation: Simulation) -> tuple[Array, Spread]:
    """The mean of each entry of the statistic, and how well it is known."""

    def add(so_far: Averages, block: Block) -> Averages:
        values = block.each(simulation, simulation.value)
        return so_far.added(values, block.counts(simulation, values))

    return over_blocks(simulation, add, Averages.empty(simulation.statistic.size)).finished()
