"""Replay a traced rule one operation at a time, and know which values come from the time."""

import dataclasses
from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend.core import JaxprEqn, jaxprs_in_params

from jaxcens.core.jaxprs import AnyJaxpr, parts_of, replay
from jaxcens.core.types import Tree

COMPARISONS = {"lt", "le", "gt", "ge", "eq", "ne", "lt_to", "le_to"}
_CALLS = {"jit", "pjit", "closed_call", "checkpoint", "remat2", "custom_jvp_call"}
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


def is_float(value: Array) -> bool:
    """Whether a value is of floats, and so can have a derivative."""
    return jnp.issubdtype(jnp.result_type(value), jnp.floating)


def derived(value: Array, operands: Sequence[TrackedValue]) -> TrackedValue:
    """A value that depends on whatever its operands do."""
    return TrackedValue(
        value,
        varies=any(x.varies for x in operands),
        is_random=any(x.is_random for x in operands),
        lost_in=next((x.lost_in for x in operands if x.lost_in), None),
    )


class Tracker:
    """Opens a program's calls, branches and short loops. A subclass takes each operation."""

    opens_custom_rules = True  # those of functions that define their own derivatives

    def run(self, program: AnyJaxpr, inputs: Sequence[TrackedValue]) -> list[TrackedValue]:
        """The outputs of a traced program."""
        jaxpr, constants = parts_of(program)
        given = [*map(TrackedValue, constants), *inputs]
        return replay(jaxpr, given, self._apply, _constant)

    def _operate(self, step: JaxprEqn, operands: list[TrackedValue]) -> list[TrackedValue]:
        raise NotImplementedError

    def _apply(self, step: JaxprEqn, operands: list[TrackedValue]) -> list[TrackedValue]:
        name, varies = step.primitive.name, any(x.varies for x in operands)
        holds_time = any(x.holds_time for x in operands)
        is_opened = name != "custom_jvp_call" or (holds_time and self.opens_custom_rules)
        if name in _CALLS and is_opened:
            inner = step.params.get("jaxpr") or step.params.get("call_jaxpr")
            return self.run(inner or next(jaxprs_in_params(step.params)), operands)
        if name == "call_hi_primitive" and varies:  # newer JAX keeps searchsorted in one piece
            return self.run(_expanded(step), operands)
        if name == "cond" and varies:
            return self._branch(step, operands)
        if name == "scan" and varies and 0 < step.params["length"] <= _LONGEST_LOOP:
            return self._loop(step, operands)
        return self._operate(step, operands)

    def _branch(self, step: JaxprEqn, operands: list[TrackedValue]) -> list[TrackedValue]:
        """Run every branch, and choose among the results."""
        each = [self.run(branch, operands[1:]) for branch in step.params["branches"]]
        return [selected(lax.select_n, [operands[0], *cases]) for cases in zip(*each, strict=True)]

    def _loop(self, step: JaxprEqn, operands: list[TrackedValue]) -> list[TrackedValue]:
        """Unroll a loop of a set length."""
        held, carried = _loop_operands(step)
        carry, items, outputs = operands[held : held + carried], operands[held + carried :], []
        order = slice(None, None, -1 if step.params["reverse"] else 1)
        for i in range(step.params["length"])[order]:
            own = [selected(lambda x, i=i: jnp.asarray(x)[i], [item]) for item in items]
            results = self.run(step.params["jaxpr"], [*operands[:held], *carry, *own])
            carry = results[:carried]
            outputs.append(results[carried:])
        stacks = zip(*outputs[order], strict=True)
        return [*carry, *(selected(lambda *x: jnp.stack(x), nodes) for nodes in stacks)]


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


def selected(
    select: Callable[..., Array], operands: Sequence[TrackedValue], value: Array | None = None
) -> TrackedValue:
    """A value whose entries are picked from the float operands, by any others."""
    node = derived(select(*(x.value for x in operands)) if value is None else value, operands)
    if is_float(node.value):
        node.holds_time, node.selection = any(x.holds_time for x in operands), (select, operands)
    return node
