"""What is averaged: a function of one test, which may first look at a whole block of them."""

from collections.abc import Callable
from typing import ClassVar, Self

import jax
import jax.numpy as jnp
from jax import Array
from jax.flatten_util import ravel_pytree

from jaxcens.core.backend import block_lanes
from jaxcens.core.checks import is_traced
from jaxcens.core.pytree import Pytree
from jaxcens.core.traced_functions import TracedFunction
from jaxcens.core.types import Tree
from jaxcens.data.lifetest import LifeTest
from jaxcens.lifetimes.base import Lifetime
from jaxcens.numerics.staging import hoisted


class Statistic(Pytree):
    """A vector of numbers from a test, and from the lifetime that the test was drawn from."""

    is_continuous: ClassVar[bool] = True  # whether it is known never to jump as the times move

    @property
    def size(self) -> int:
        """How many numbers it gives."""
        raise NotImplementedError

    @property
    def reads_covariates(self) -> bool:
        """Whether it may depend on the covariates in the data."""
        return True

    def searches(self, tests: LifeTest, lives: Lifetime, wanted: Array) -> Tree:
        """Whatever is best found for a block of tests side by side. It is not differentiated."""
        return None

    def __call__(self, data: LifeTest, life: Lifetime, found: Tree) -> Array:
        """The value for one test. ``found`` is that test's part of the ``searches``."""
        raise NotImplementedError

    def lanes(self, rows: int) -> int:
        """How many tests of so many rows to evaluate side by side."""
        return block_lanes(min(rows, 32), rows)


class OwnStatistic(Statistic):
    """A user's function of a test, as it was at the time of the call."""

    function: TracedFunction

    is_continuous = False

    @classmethod
    def of(cls, statistic: Callable[[LifeTest], Tree], example: LifeTest) -> Self:
        """Trace it for tests with the shapes of an example."""

        def floats(data: LifeTest) -> Tree:
            return jax.tree.map(lambda x: jnp.asarray(x, float), statistic(data))

        if not callable(statistic):
            raise ValueError(f"statistic must be a function of a LifeTest, got {statistic!r}")
        try:
            function = TracedFunction.of(floats, example)
            if is_traced(function):  # so that a refusal falls only on the numbers that it reads
                function = TracedFunction.of(hoisted(floats, example), example)
        except jax.errors.JAXTypeError as error:
            raise ValueError(
                "statistic must be written in JAX: use jax.numpy, and jnp.where in place of if"
            ) from error
        if not any(x.size for x in jax.tree.leaves(function.output)):
            raise ValueError("statistic must give a number, an array or a dict of them")
        return cls(function)

    @property
    def size(self) -> int:
        return sum(x.size for x in jax.tree.leaves(self.function.output))

    @property
    def reads_covariates(self) -> bool:
        return any(jax.tree.leaves(self.function.reads[0].covariates))

    def __call__(self, data: LifeTest, life: Lifetime, found: Tree) -> Array:
        return ravel_pytree(self.function(data))[0]

    def lanes(self, rows: int) -> int:
        return block_lanes(min(rows, 32), max(rows, self.function.largest))

    def shaped(self, entries: Array) -> Tree:
        """The entries on the first axis, in the form that the function gave them."""
        shapes, structure = jax.tree.flatten(self.function.output)
        parts, start = [], 0
        for x in shapes:
            parts.append(entries[start : start + x.size].reshape(x.shape + entries.shape[1:]))
            start += x.size
        return jax.tree.unflatten(structure, parts)
