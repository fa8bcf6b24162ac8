"""Follow how a traced rule uses the time, and find every value that it compares the time with.

A rule that only compares the time is constant between those values, its cuts. It can then be run
on ranks: with each cut replaced by its rank and the time by a number between two ranks. Ranks keep
tied cuts apart, so that each has the right gradient.
"""

import dataclasses
import functools
from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend.core import JaxprEqn, jaxprs_in_params

from jaxcens.core.jaxprs import AnyJaxpr, evaluate, parts_of, replay
from jaxcens.core.types import Tree

_COMPARISONS = {"lt", "le", "gt", "ge", "eq", "ne", "lt_to", "le_to"}
_CALLS = {"jit", "pjit", "closed_call", "checkpoint", "remat2", "custom_jvp_call"}
# These only move numbers about, so they do to ranks just what they do to values.
_SELECTIONS = {
    *("broadcast_in_dim", "concatenate", "convert_element_type", "copy", "dynamic_slice"),
    *("gather", "pad", "reshape", "rev", "select_n", "slice", "split", "squeeze", "stack"),
    *("stop_gradient", "transpose", "unstack"),
}
_LINEAR = {"add", "sub", "neg", "mul", "div", "broadcast_in_dim", "convert_element_type"}
_LONGEST_LOOP = 256


@dataclasses.dataclass(eq=False)
class TrackedValue:
    """A value in a rule, and how it came from the time and the random key."""

    value: Tree  # an array, NaN wherever it is the time itself
    holds_time: bool = False  # some entries may be the time, or a linear function of it
    varies: bool = False  # it depends on the time
    is_random: bool = False
    lost_in: str | None = None  # the operation that used the time in some other way
    line: tuple[Array, Array] | None = None  # its slope in the time, and its value at time 0
    selection: tuple[Callable[..., Array], Sequence["TrackedValue"]] | None = None


def _constant(literal: Tree) -> TrackedValue:
    """A number that is written into a rule."""
    return TrackedValue(np.asarray(literal.val, literal.aval.dtype))


def _is_float(value: Array) -> bool:
    return jnp.issubdtype(jnp.result_type(value), jnp.floating)


def _derived(value: Array, operands: Sequence[TrackedValue]) -> TrackedValue:
    """A value that depends on whatever its operands do."""
    return TrackedValue(
        value,
        varies=any(x.varies for x in operands),
        is_random=any(x.is_random for x in operands),
        lost_in=next((x.lost_in for x in operands if x.lost_in), None),
    )


class TimeTracker:
    """Runs rules on ranks. ``cuts`` gathers the arrays that the time is compared with, in order.

    ``ranks`` has a rank for each entry of those. Without it a run only serves to gather them.
    """

    def __init__(self, time: Array, ranks: Array | None = None) -> None:
        one = jnp.ones_like(time)
        self.time = TrackedValue(jnp.nan * one, holds_time=True, varies=True, line=(one, 0 * one))
        self.cuts: list[Array] = []
        self._ranks = ranks
        self._ranked: dict[TrackedValue, Tree] = {self.time: time}

    def run(self, program: AnyJaxpr, inputs: Sequence[TrackedValue]) -> list[TrackedValue]:
        """The outputs of a traced program."""
        jaxpr, constants = parts_of(program)
        given = [*map(TrackedValue, constants), *inputs]
        return replay(jaxpr, given, self._apply, _constant)

    def ranked(self, node: TrackedValue) -> Tree:
        """The value with ranks in place of times, or None if it is no choice among cuts."""
        if node not in self._ranked:
            self._ranked[node] = self._rank(node)
        return self._ranked[node]

    def _rank(self, node: TrackedValue) -> Tree:
        if node.selection:
            select, operands = node.selection
            ranks = [self.ranked(x) if _is_float(x.value) else x.value for x in operands]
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

    def _apply(self, step: JaxprEqn, operands: list[TrackedValue]) -> list[TrackedValue]:
        name, varies = step.primitive.name, any(x.varies for x in operands)
        holds_time = any(x.holds_time for x in operands)
        if name in _CALLS and (holds_time or name != "custom_jvp_call"):
            inner = step.params.get("jaxpr") or step.params.get("call_jaxpr")
            return self.run(inner or next(jaxprs_in_params(step.params)), operands)
        if name == "call_hi_primitive" and varies:  # newer JAX keeps searchsorted in one piece
            return self.run(_expanded(step), operands)
        if name == "cond" and varies:
            return self._branch(step, operands)
        if name == "scan" and varies and 0 < step.params["length"] <= _LONGEST_LOOP:
            return self._loop(step, operands)
        if name in _COMPARISONS and holds_time:
            return [self._compare(step, *operands)]
        results = []
        for i, value in enumerate(evaluate(step, [x.value for x in operands])):
            if (
                name in _SELECTIONS
                and _is_float(value)
                and any(_is_float(x.value) for x in operands)
            ):
                node = _selected(lambda *x, i=i: evaluate(step, x)[i], operands, value)
            else:
                node = _derived(value, operands)
            if holds_time and name in _LINEAR and _is_float(value):
                node.line = _line_after(step, operands)
                node.holds_time |= node.line is not None
            if holds_time and not node.holds_time:
                node.lost_in = node.lost_in or name
            results.append(node)
        return results

    def _compare(self, step: JaxprEqn, *sides: TrackedValue) -> TrackedValue:
        def compare(*pair: Array) -> Array:
            return evaluate(step, jnp.broadcast_arrays(*pair))[0]

        node = _derived(compare(*(x.value for x in sides)), sides)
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

    def _branch(self, step: JaxprEqn, operands: list[TrackedValue]) -> list[TrackedValue]:
        """Run every branch, and choose among the results."""
        each = [self.run(branch, operands[1:]) for branch in step.params["branches"]]
        return [_selected(lax.select_n, [operands[0], *cases]) for cases in zip(*each, strict=True)]

    def _loop(self, step: JaxprEqn, operands: list[TrackedValue]) -> list[TrackedValue]:
        """Unroll a loop of a set length."""
        held, carried = _loop_operands(step)
        carry, items, outputs = operands[held : held + carried], operands[held + carried :], []
        order = slice(None, None, -1 if step.params["reverse"] else 1)
        for i in range(step.params["length"])[order]:
            own = [_selected(lambda x, i=i: jnp.asarray(x)[i], [item]) for item in items]
            results = self.run(step.params["jaxpr"], [*operands[:held], *carry, *own])
            carry = results[:carried]
            outputs.append(results[carried:])
        stacks = zip(*outputs[order], strict=True)
        return [*carry, *(_selected(lambda *x: jnp.stack(x), nodes) for nodes in stacks)]


def _expanded(step: JaxprEqn) -> AnyJaxpr:
    """The program of elementary operations that a composite one stands for."""
    (operation,) = step.params.values()
    return jax.make_jaxpr(operation.expand)(*operation.in_avals)


def _loop_operands(step: JaxprEqn) -> tuple[int, int]:
    """How many of a scan's operands are constants, and how many it carries from step to step.

    JAX's releases record that differently. In all of them, the rest have one more axis outside
    the loop than inside it.
    """
    body, _ = parts_of(step.params["jaxpr"])

    def unchanged(outside: Sequence[Tree], inside: Sequence[Tree]) -> int:
        return sum(x.aval.shape == y.aval.shape for x, y in zip(outside, inside, strict=True))

    carried = unchanged(step.outvars, body.outvars)
    return unchanged(step.invars, body.invars) - carried, carried


def _selected(
    select: Callable[..., Array], operands: Sequence[TrackedValue], value: Array | None = None
) -> TrackedValue:
    """A value whose entries are picked from the float operands, by any others."""
    node = _derived(select(*(x.value for x in operands)) if value is None else value, operands)
    if _is_float(node.value):
        node.holds_time, node.selection = any(x.holds_time for x in operands), (select, operands)
    return node


def _is_chosen(node: TrackedValue, time: TrackedValue) -> bool:
    """Whether each entry is the time, or one of some values that no time or key changes."""

    @functools.cache
    def check(node: TrackedValue) -> bool:
        if node.selection:
            return all(check(x) for x in node.selection[1] if _is_float(x.value))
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
