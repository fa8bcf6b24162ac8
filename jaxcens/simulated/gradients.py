"""The unbiased gradient of a simulated mean, and the refusal of one that would be biased.

A test's gradient is the statistic's own along the bend, plus the gradient of the log weight times
the statistic less a baseline. That is the mean of the other tests so far, so it adds no bias.
"""

import enum
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcens.core.checks import is_surely, is_traced
from jaxcens.core.compiling import jit
from jaxcens.core.fields import static
from jaxcens.core.jacobians import Moving, moving_part, with_jacobian
from jaxcens.core.pytree import Pytree, counts_of, replaced
from jaxcens.core.tracking import is_float
from jaxcens.core.types import Tree
from jaxcens.data.lifetest import LifeTest
from jaxcens.plans.base import Plan
from jaxcens.simulated.averaging import Averages, Block, Spread, means_of, over_blocks
from jaxcens.simulated.bending import bent
from jaxcens.simulated.jumps import PILOT, has_jumps
from jaxcens.simulated.knots import unweighted
from jaxcens.simulated.runs import arm_of_each_row, has_failure_times
from jaxcens.simulated.simulation import Simulation


class Refusal(enum.IntEnum):
    """Why the gradient in one number would be biased."""

    NONE = 0
    EDGE = 1
    JUMP = 2


REASONS = {
    Refusal.EDGE: "it is taken at a chance of 0 or 1 or at a time of 0, or else in a number that a "
    "withdraw draws at random with. Move inside the range, or give the plan removal_probabilities",
    Refusal.JUMP: "the statistic jumps or has no derivative, or else a random withdraw reads the "
    "time. Then only chances, and parameters that move no end of the support, have a gradient. "
    "Make the statistic continuous, as with jax.nn.sigmoid in place of a comparison, and give such "
    "a plan removal_probabilities",
}


class Gradient(NamedTuple):
    """[entry, moving number], and for each of those numbers a ``Refusal``."""

    mean: Array
    error: Array
    refusals: Array


def _floats(tree: Tree) -> tuple[Array, Callable[[Array], Tree]]:
    return moving_part(tree, tuple(map(is_float, jax.tree.leaves(tree))))


class _Differentiated(Pytree):
    """A simulation as a function of the numbers in it that move."""

    simulation: Simulation
    moving: Moving = static()

    def _at(self, numbers: Array) -> Simulation:
        return moving_part(self.simulation, self.moving)[1](numbers)

    @property
    def numbers(self) -> Array:
        return moving_part(self.simulation, self.moving)[0]

    @jit
    def slopes(self, index: Array, data: LifeTest, found: Tree) -> tuple[Array, Array, Array]:
        """The statistic of one test, and its slopes in the test's floats and in the numbers.

        A slope that is NaN counts as 0. It comes from a branch that is not taken, such as a failed
        fit, and if that is wrong then ``has_jumps`` will say so.
        """
        floats, rebuilt = _floats(data)

        def value(floats: Array, numbers: Array) -> tuple[Array, Array]:
            return (self._at(numbers).value(index, rebuilt(floats), found),) * 2

        (by_data, direct), values = jax.jacrev(value, (0, 1), has_aux=True)(floats, self.numbers)
        return values, *(jnp.where(jnp.isnan(x), 0, x) for x in (by_data, direct))  # type: ignore[return-value]

    def no_slopes(self, index: Array, data: LifeTest, found: Tree) -> tuple[Array, Array, Array]:
        """What stands for ``slopes``, if JAX cannot differentiate the statistic."""
        values = self.simulation.value(index, data, found)
        by_data, direct = (
            jnp.zeros((len(values), len(x))) for x in (_floats(data)[0], self.numbers)
        )
        return values, by_data, direct

    def is_differentiable(self, data: LifeTest) -> bool:
        """Whether JAX can differentiate the statistic of such a test."""
        try:
            if not self.simulation.statistic.is_continuous:
                jax.eval_shape(_Differentiated.slopes, self, jnp.int32(0), data, None)
        except (TypeError, ValueError, NotImplementedError):
            return False
        return True

    def _bent(self, numbers: Array, index: Array, data: LifeTest, pace: Array) -> Tree:
        at = self._at(numbers)
        return bent(at.running(at.life_of(index)), at.padded, data, pace)

    def carried(
        self, pace: Array, index: Array, data: LifeTest, by_data: Array, excess: Array
    ) -> Array:
        """One test's gradient through its data and its weight, for each entry of the statistic."""

        def flat(numbers: Array) -> tuple[Array, Array]:
            moved, log_weight = self._bent(numbers, index, data, pace)
            return _floats(moved)[0], log_weight

        if not has_failure_times(self.simulation.padded):  # forward, all the tests share the work
            by_numbers, score = jax.jacfwd(flat)(self.numbers)
            return by_data @ by_numbers + excess[:, None] * score
        return jax.vmap(jax.vjp(flat, self.numbers)[1])((by_data, excess))[0]

    def _changes(self, f: Callable[[Array, Array, LifeTest], Tree], tests: LifeTest) -> Array:
        """Whether each number changes what ``f(numbers, index, test)`` gives, for any test."""

        def total(numbers: Array) -> Array:
            indices = jnp.arange(PILOT, dtype=jnp.int32)
            found = jax.vmap(lambda *x: _floats([jnp.zeros(0), f(numbers, *x)])[0])(indices, tests)
            unequal = np.random.default_rng(0).uniform(1, 2, found.shape[1:])  # so none cancel
            return jnp.sum(jnp.where(jnp.isfinite(found), found, 0) * unequal)

        return abs(jax.grad(total)(self.numbers)) > 0

    def _jumps(self, tests: LifeTest) -> Array:
        def along(path: Callable[[Array], LifeTest], s: Array) -> tuple[Array, Array]:
            values, by_data, _ = self.slopes(jnp.int32(0), path(s), None)
            speeds = jax.jvp(lambda s: _floats(path(s))[0], (s,), (jnp.ones_like(s),))[1]
            return values, by_data @ speeds

        life, padded = self.simulation.life, self.simulation.padded
        return has_jumps(along, tests, arm_of_each_row(life, padded, tests.times.shape[1]))

    def refusals(self, tests: LifeTest, is_differentiable: bool) -> tuple[Array, Array]:
        """Whether the times may move, and a ``Refusal`` for each number, from a few tests."""
        statistic, padded, is_lost = self.simulation.statistic, self.simulation.padded, []

        def without_weights(numbers: Array, index: Array, data: LifeTest) -> Array:
            at = self._at(numbers)
            found, reads_time = unweighted(at.running(at.life_of(index)), at.padded, data)
            is_lost.append(reads_time)
            return found

        def read(numbers: Array, index: Array, data: LifeTest) -> Tree:
            moved = self._bent(numbers, index, data, jnp.zeros(()))[0]
            covariates = statistic.reads_covariates and moved.covariates
            return moved.times, covariates or None, self._at(numbers).statistic

        refusals = jnp.where(self._changes(without_weights, tests), Refusal.EDGE, Refusal.NONE)
        is_smooth = jnp.asarray(is_differentiable and not any(is_lost))
        if statistic.is_continuous and not any(is_lost):
            return is_smooth, refusals
        if is_differentiable and has_failure_times(padded) and not statistic.is_continuous:
            is_smooth &= ~self._jumps(tests)
        return is_smooth, jnp.where(~is_smooth & self._changes(read, tests), Refusal.JUMP, refusals)


@jit(static="moving", effort="batched")
def gradient_of(simulation: Simulation, moving: Moving) -> tuple[tuple[Array, Spread], Gradient]:
    """What ``means_of`` gives, and the gradient in some of the simulation's leaves."""
    own = _Differentiated(simulation, moving)
    pilot = simulation.tests(jnp.arange(PILOT, dtype=jnp.int32))
    is_differentiable = own.is_differentiable(jax.tree.map(lambda x: x[0], pilot))
    is_smooth, refusals = own.refusals(pilot, is_differentiable)

    def add(so_far: tuple[Averages, Averages], block: Block) -> tuple[Averages, Averages]:
        read = own.slopes if is_differentiable else own.no_slopes
        values, by_data, direct = block.each(simulation, read)
        counts = block.counts(simulation, values)
        means = so_far[0].added(values, counts)
        # Each value less the mean of all the others.
        excess = (values - means.mean) * means.tests / (means.tests - 1).clip(1)
        excess = jnp.where(means.tests > 1, excess, values)
        by_data, excess = jnp.where(is_smooth, by_data, 0), jnp.where(counts, excess, 0)
        each = block.indices, block.tests, by_data, excess
        gradients = direct + jax.vmap(own.carried, (None, 0, 0, 0, 0))(is_smooth * 1.0, *each)
        return means, so_far[1].added(gradients, counts[..., None])

    size, count = simulation.statistic.size, len(own.numbers)
    means, slopes = over_blocks(
        simulation, add, (Averages.empty(size), Averages.empty(size, count))
    )
    mean, spread = slopes.finished()
    mean, error = (jnp.where(refusals > 0, jnp.nan, x) for x in (mean, spread.error))
    return means.finished(), Gradient(mean, error, refusals)


def _sloped(simulation: Simulation, moving: Moving) -> tuple[tuple[Array, Spread], Array]:
    means, gradient = gradient_of(simulation, moving)
    for code, reason in REASONS.items():
        if is_surely(gradient.refusals == code):
            raise ValueError(f"the gradient of this expectation would be biased: {reason}")
    return means, gradient.mean


_averaged = with_jacobian(means_of, _sloped, "an expectation")


def map_counts(f: Callable[[Tree], Tree], tree: Tree) -> Tree:
    """Apply ``f`` to the counts of every plan in a pytree, such as its removals."""

    def within(node: Tree) -> Tree:
        if not isinstance(node, Plan):
            return node
        own = replaced(node, **{name: f(x) for name, x in counts_of(node).items()})
        return jax.tree.map(within, own, is_leaf=lambda x: x is not own and isinstance(x, Plan))

    return jax.tree.map(within, tree, is_leaf=lambda x: isinstance(x, Plan))


def averaged(simulation: Simulation) -> tuple[Array, Spread]:
    """``means_of``, with an unbiased derivative for the mean. That in a plan's counts is 0."""
    if not is_traced(simulation):
        return means_of(simulation)
    return _averaged(replaced(simulation, padded=map_counts(lax.stop_gradient, simulation.padded)))
