"""Follow how a traced rule uses the time, and find every value that it compares the time with.

A rule that only compares the time is constant between those values, its cuts. It can then be run
on ranks: with each cut replaced by its rank and the time by a number between two ranks. Ranks keep
tied cuts apart, so that each has the right gradient.
"""

import functools
from collections.abc import Sequence

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend.core import JaxprEqn

from jaxcens.core.jaxprs import evaluate
from jaxcens.core.tracking import COMPARISONS, TrackedValue, Tracker, derived, is_float, selected
from jaxcens.core.types import Tree

# These only move numbers about, so they do to ranks just what they do to values.
_SELECTIONS = {
    *("broadcast_in_dim", "concatenate", "convert_element_type", "copy", "dynamic_slice"),
    *("gather", "pad", "reshape", "rev", "select_n", "slice", "split", "squeeze", "stack"),
    *("stop_gradient", "transpose", "unstack"),
}
_LINEAR = {"add", "sub", "neg", "mul", "div", "broadcast_in_dim", "convert_element_type"}


class TimeTracker(Tracker):
    """Runs rules on ranks. ``cuts`` gathers the arrays that the time is compared with, in order.

    ``ranks`` has a rank for each entry of those. Without it a run only serves to gather them.
    """

    def __init__(self, time: Array, ranks: Array | None = None) -> None:
        one = jnp.ones_like(time)
        self.time = TrackedValue(jnp.nan * one, holds_time=True, varies=True, line=(one, 0 * one))
        self.cuts: list[Array] = []
        self._ranks = ranks
        self._ranked: dict[TrackedValue, Tree] = {self.time: time}

    def ranked(self, node: TrackedValue) -> Tree:
        """The value with ranks in place of times, or None if it is no choice among cuts."""
        if node not in self._ranked:
            self._ranked[node] = self._rank(node)
        return self._ranked[node]

    def _rank(self, node: TrackedValue) -> Tree:
        if node.selection:
            select, operands = node.selection
            ranks = [self.ranked(x) if is_float(x.value) else x.value for x in operands]
            return None if any(x is None for x in ranks) else select(*ranks)
        if node.varies or node.is_random:
            return None
        if isinstance(node.value, np.ndarray) and not np.any(node.value < np.inf):
            return node.value  # never, which is past every rank
        start = sum(cut.size for cut in self.cuts)
        self.cuts.append(cut := jnp.asarray(node.value))
        if self._ranks is None:
            return cut
        return self._ranks[start : start + cut.size].reshape(cut.shape).astype(cut.dtype)

    def _operate(self, step: JaxprEqn, operands: list[TrackedValue]) -> list[TrackedValue]:
        name, holds_time = step.primitive.name, any(x.holds_time for x in operands)
        if name in COMPARISONS and holds_time:
            return [self._compare(step, *operands)]
        results = []
        for i, value in enumerate(evaluate(step, [x.value for x in operands])):
            if name in _SELECTIONS and is_float(value) and any(is_float(x.value) for x in operands):
                node = selected(lambda *x, i=i: evaluate(step, x)[i], operands, value)
            else:
                node = derived(value, operands)
            if holds_time and name in _LINEAR and is_float(value):
                node.line = _line_after(step, operands)
                node.holds_time |= node.line is not None
            if holds_time and not node.holds_time:
                node.lost_in = node.lost_in or name
            results.append(node)
        return results

    def _compare(self, step: JaxprEqn, *sides: TrackedValue) -> TrackedValue:
        def compare(*pair: Array) -> Array:
            return evaluate(step, jnp.broadcast_arrays(*pair))[0]

        node = derived(compare(*(x.value for x in sides)), sides)
        lines = [x.line if x.varies else (0 * jnp.ones_like(x.value), x.value) for x in sides]
        if all(_is_chosen(x, self.time) for x in sides):
            ranks = [self.ranked(x) for x in sides]
            is_time = jnp.isnan(sides[0].value) | jnp.isnan(sides[1].value)
            node.value = jnp.where(is_time, compare(*ranks), node.value)
        elif lines[0] and lines[1] and not node.is_random:  # the two lines cross at a cut
            slope, gap = lines[0][0] - lines[1][0], lines[1][1] - lines[0][1]
            cut = self.ranked(
                TrackedValue(jnp.where(slope == 0, jnp.inf, gap / jnp.where(slope == 0, 1, slope)))
            )
            crossed = compare(*(jnp.sign(slope) * x for x in (self.ranked(self.time), cut)))
            node.value = jnp.where(slope == 0, compare(lines[0][1], lines[1][1]), crossed)
        else:
            node.lost_in = node.lost_in or "a comparison with a value that is random or varies"
        return node


def _is_chosen(node: TrackedValue, time: TrackedValue) -> bool:
    """Whether each entry is the time, or one of some values that no time or key changes."""

    @functools.cache
    def check(node: TrackedValue) -> bool:
        if node.selection:
            return all(check(x) for x in node.selection[1] if is_float(x.value))
        return node is time or not (node.varies or node.is_random)

    return check(node)


def _line_after(step: JaxprEqn, operands: Sequence[TrackedValue]) -> tuple[Array, Array] | None:
    """The slope and the intercept of an operation's result, if that is linear in the time."""
    name, lines = step.primitive.name, [x.line for x in operands]
    if any(x.is_random or (x.varies and not x.line) for x in operands):
        return None
    if (name == "mul" and all(lines)) or (name == "div" and lines[1]):
        return None
    is_sum = name in ("add", "sub")
    slopes = [
        x.line[0] if x.line else jnp.zeros_like(x.value) if is_sum else x.value for x in operands
    ]
    intercepts = [x.line[1] if x.line else x.value for x in operands]
    return evaluate(step, slopes)[0], evaluate(step, intercepts)[0]
