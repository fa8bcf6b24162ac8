"""Progressive order statistics as mixtures of ordinary ones.

Picture all n units running to failure. When ordinary failure j (from 0) comes with g units on test,
it is one of theirs with probability g / (n - j). That recursion has only positive terms, where the
closed forms have alternating ones.

Reference: Guilbaud (2001), Scandinavian Journal of Statistics 28, 699-713.
"""

import functools
from typing import cast

import jax.numpy as jnp
from jax import Array

from jaxcens.core.checks import as_floats
from jaxcens.core.compiling import jit
from jaxcens.core.loops import scan
from jaxcens.core.types import AnyArray, Numbers
from jaxcens.plans.base import Plan
from jaxcens.plans.kinds.progressive import Progressive

MOST_CELLS = 30_000_000


def seen_chance(on_test: Array, running: Array) -> Array:
    """The chance that the next of ``running`` units to fail is on test.

    The cap at 1 is never reached by a real scheme. It extends the recursion to fractional ones.
    """
    return jnp.where(on_test >= running, 1, on_test / running)


def units_on_test(removals: AnyArray, n: int | Array) -> Array:
    """The number on test just before each failure."""
    return n - jnp.cumsum(removals + 1.0, axis=0) + removals + 1.0


def _start(on_test: Array, n: int) -> tuple[Array, Array]:
    return jnp.zeros_like(on_test).at[0].set(1), jnp.arange(n, 0, -1, dtype=on_test.dtype)


def _step(on_test: Array, waiting: Array, running: Array) -> tuple[Array, Array]:
    """One ordinary failure: the chances that each failure is now the next, and that it was this."""
    chance = seen_chance(on_test, running)
    seen = waiting * chance
    return waiting * (1 - chance) + jnp.concatenate([0 * seen[:1], seen[:-1]]), seen


@jit(static="n")
def weights_of(on_test: Array, n: int) -> Array:
    """The mixture weights, with ordinary failures down the first axis and observed ones the next.

    ``on_test`` may have batch axes after its first.
    """

    return scan(functools.partial(_step, on_test), *_start(on_test, n))[1]


def weighted_sums(on_test: Array, terms: Array) -> Array:
    """[q, scheme]: the sum of ``terms[i, j, q]`` under the mixture weights, a step at a time."""

    def step(
        state: tuple[Array, Array], x: tuple[Array, Array]
    ) -> tuple[tuple[Array, Array], None]:
        waiting, seen = _step(on_test, state[0], x[0])
        return (waiting, state[1] + x[1] @ seen), None

    first, running = _start(on_test, terms.shape[1])
    zeros = jnp.zeros((terms.shape[2], on_test.shape[1]))
    return scan(step, (first, zeros), (running, terms.transpose(1, 2, 0)))[0][1]


def as_progressive(scheme: Plan | Numbers) -> Progressive:
    """A fixed scheme of a size that the weights can be stored for."""
    plan = cast(Progressive, scheme if isinstance(scheme, Plan) else Progressive(scheme))
    if not plan.is_fixed_scheme:
        raise ValueError(f"this needs a fixed scheme (Progressive), not {type(plan).__name__}")
    if plan.n * plan.m > MOST_CELLS:
        raise ValueError(f"n * m = {plan.n * plan.m:,} is past the limit of {MOST_CELLS:,}")
    return as_floats(plan)


def mixture_weights(scheme: Plan | Numbers) -> Array:
    """The weights that write each progressive order statistic as a mixture of ordinary ones.

    Args:
        scheme: a ``Progressive`` plan, or its removals.

    Returns:
        An m by n matrix w. Counting from 0, w[i, j] is the chance that observed failure i is order
        statistic j of all n lifetimes.

    Raises:
        ValueError: for any other plan, or if n * m is over 30 million.

    >>> mixture_weights([1, 0]).tolist()
    [[1.0, 0.0, 0.0], [0.0, 0.5, 0.5]]
    """
    plan = as_progressive(scheme)
    return weights_of(units_on_test(plan.removals, plan.n), plan.n).T
