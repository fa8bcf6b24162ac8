"""Where a function of the time has a jump or a corner, however it is written.

Each comparison, rounding, minimum and the like has a *margin*: a smooth function of the time that
is 0 just where the operation changes its mind. For ``time <= threshold`` it is their difference.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.extend.core import JaxprEqn

from jaxcens.core.jaxprs import evaluate, programs_in
from jaxcens.core.tracking import COMPARISONS, TrackedValue, Tracker, derived, is_float
from jaxcens.core.types import Tree

_AT_ZERO = {"abs", "sign"}
_AT_WHOLE_NUMBERS = {"floor", "ceil", "convert_element_type"}
_UNFOLLOWED = {"sort", "argmax", "argmin", "top_k", "pure_callback", "bitcast_convert_type"}


class Crossings(NamedTuple):
    """What a function does with the time, and with a random key."""

    margins: list[Array]
    hidden: list[Array]  # numbers that meet random ones, and so change a chance that is not known
    is_lost: bool  # whether the time itself does, or goes where no margin can be found


class _MarginTracker(Tracker):
    """Here a value ``holds_time`` if it is a smooth function of the time."""

    opens_custom_rules = False

    def __init__(self) -> None:
        self.margins: list[Array] = []
        self.hidden: list[Array] = []
        self.is_lost = False

    def _operate(self, step: JaxprEqn, operands: list[TrackedValue]) -> list[TrackedValue]:
        values, name = [x.value for x in operands], step.primitive.name
        holds_time = any(x.holds_time for x in operands)
        is_closed = name in _UNFOLLOWED or next(programs_in(step), None) is not None
        is_closed &= not name.startswith(("scatter", "custom_"))
        if any(x.is_random for x in operands) or (holds_time and is_closed):
            self.hidden += [x.value for x in operands if is_float(x.value) and not x.is_random]
            self.is_lost |= holds_time
            values, holds_time = lax.stop_gradient(values), False
        results = [derived(value, operands) for value in evaluate(step, values)]
        if holds_time:
            self.margins += _margins_of(name, values, results[0].value)
            for result in results:
                result.holds_time = is_float(result.value) and name not in ("floor", "ceil")
        return results


def _margins_of(name: str, values: list[Array], result: Array) -> list[Array]:
    if name in COMPARISONS - {"eq", "ne"} or name in ("max", "min"):
        return [jnp.subtract(*jnp.broadcast_arrays(*values))]
    if name == "clamp":
        return [values[1] - values[0], values[1] - values[2]]
    if name in _AT_ZERO:
        return values
    if name in ("reduce_max", "reduce_min"):
        flat = jnp.ravel(values[0])
        return [flat[:, None] - flat]
    if name == "rem":
        whole = values[0] / values[1]
    elif name == "round":
        whole = values[0] + 0.5
    elif name in _AT_WHOLE_NUMBERS and not (name.startswith("convert") and is_float(result)):
        whole = values[0]
    else:
        return []
    return [whole - jnp.round(whole)]


def crossings_of(f: Callable[..., Tree], time: Array, fixed: Tree, random: Tree = ()) -> Crossings:
    """Follow ``f(time, fixed, random)``. The results are differentiable in the first two."""
    inputs = [
        TrackedValue(time, holds_time=True, varies=True),
        *map(TrackedValue, jax.tree.leaves(fixed)),
        *(TrackedValue(x, is_random=True) for x in jax.tree.leaves(random)),
    ]
    tracker = _MarginTracker()
    tracker.run(jax.make_jaxpr(lambda *x: f(*x))(time, fixed, random), inputs)
    return Crossings(tracker.margins, tracker.hidden, tracker.is_lost)
