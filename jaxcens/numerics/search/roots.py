"""Roots of increasing functions, elementwise, with implicit derivatives."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxcens.core.loops import while_loop
from jaxcens.numerics.logspace import epsilon

_MOST_STEPS = 200


class Bracket(NamedTuple):
    """The state of a safeguarded search for a root."""

    x: Array
    low: Array
    high: Array
    last_step: Array
    step_before: Array
    done: Array

    @classmethod
    def around(cls, x: Array) -> "Bracket":
        """A search that starts at ``x`` and knows no bounds."""
        far = jnp.full_like(x, jnp.inf)
        return cls(x, -far, far, jnp.full_like(x, 2), far, jnp.zeros(x.shape, bool))

    def advance(self, value: Array, slope: Array, tolerance: Array | float) -> "Bracket":
        """Take Newton's step if it is safe; else bisect, or stride out until there is a bracket."""
        x = self.x
        low, high = jnp.where(value < 0, x, self.low), jnp.where(value < 0, self.high, x)
        step = -value / slope
        close = abs(value) <= tolerance
        inside = (x + step > low) & (x + step < high)
        closed = jnp.isfinite(high - low)
        gaining = (abs(step) <= self.step_before / 2) & (closed | (abs(step) <= 4 * self.last_step))
        stride = jnp.where(value < 0, 2, -2) * jnp.maximum(self.last_step, abs(value).clip(max=1))
        fallback = jnp.where(close, 0, jnp.where(closed, (low + high) / 2 - x, stride))
        step = jnp.where(self.done, 0, jnp.where(inside & (gaining | close), step, fallback))
        done = self.done | close | (high - low <= 2 * epsilon() * abs(x)) | jnp.isnan(x)
        return Bracket(x + step, low, high, abs(step), self.last_step, done)


def find_root(
    f: Callable[[Array], Array],
    start: Array,
    is_root: Array | bool = False,
    noise: Array | float = 0.0,
) -> Array:
    """Solve f(x) = 0 in each element, for an increasing ``f`` whose values have no units.

    ``f`` may overflow or give NaN far from the root. Without a root, x runs off to a huge value.
    Where the start ``is_root`` already, it only gains the root's derivatives. A value within
    the ``noise`` of ``f`` counts as 0.
    """

    def solve(f: Callable[[Array], Array], start: Array) -> Array:
        def step(carry: tuple[Bracket, int]) -> tuple[Bracket, int]:
            state, count = carry
            value, slope = jax.jvp(f, (state.x,), (jnp.ones_like(start),))
            value = jnp.where(jnp.isnan(value), jnp.where(state.x < start, -1, 1) * jnp.inf, value)
            return state.advance(value, slope, epsilon() ** 0.55 + noise), count + 1

        def unfinished(carry: tuple[Bracket, int]) -> Array:
            return ~jnp.all(carry[0].done) & (carry[1] < _MOST_STEPS)

        first = Bracket.around(start)
        return while_loop(unfinished, step, (first._replace(done=first.done | is_root), 0))[0].x

    return lax.custom_root(f, lax.stop_gradient(start), solve, _divided)


def known_root(f: Callable[[Array], Array], root: Array) -> Array:
    """A root of ``f`` that has been found already, with its derivatives."""
    return lax.custom_root(f, lax.stop_gradient(root), lambda _, x: x, _divided)


def _divided(line: Callable[[Array], Array], y: Array) -> Array:
    return y / line(jnp.ones_like(y))
