"""Replay a traced function with its repeated steps merged, or with better elementary functions.

Both are optional: if a program holds anything that cannot be replayed, it runs as it was written.
"""

from collections.abc import Callable, Hashable, Mapping, Sequence
from typing import NoReturn

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend.core import (
    ClosedJaxpr,
    Jaxpr,
    JaxprEqn,
    Literal,
    Primitive,
    primitives,
)

from jaxcens.core.backend import has_slow_logarithm
from jaxcens.core.checks import T
from jaxcens.core.jaxprs import AnyJaxpr, equations_in, evaluate, parts_of, programs_in, replay
from jaxcens.core.types import Tree
from jaxcens.numerics.elementary import log, log1p, wide_divide, wide_log, wide_log1p
from jaxcens.numerics.incomplete import betainc, gammainc, gammaincc

Substitutes = Mapping[Primitive, Callable[..., Array]]


def _power(base: Array, exponent: Array) -> Array:
    """base ** exponent through one exponential, which all its derivatives share."""
    zero = base == 0
    size = jnp.exp(exponent * log(jnp.where(zero, 1, abs(base))))
    half = lax.stop_gradient(exponent) / 2
    parity = half - jnp.floor(half)
    sign = jnp.where(parity == 0, 1.0, jnp.where(parity == 0.5, -1.0, jnp.nan))
    at_zero = jnp.where(exponent > 0, 0.0, jnp.where(exponent == 0, 1.0, jnp.inf))
    return size * jnp.where(zero, at_zero, jnp.where(base < 0, sign, 1))


_FASTER: Substitutes = {lax.log_p: log, lax.log1p_p: log1p, lax.pow_p: _power}
_WIDER: Substitutes = {lax.log_p: wide_log, lax.log1p_p: wide_log1p, lax.div_p: wide_divide}
_DIFFERENTIABLE: Substitutes = {
    lax.igamma_p: gammainc,
    lax.igammac_p: gammaincc,
    lax.regularized_incomplete_beta_p: betainc,
}
_BRANCHES = lax.max_p, lax.min_p, lax.clamp_p, lax.select_n_p, lax.cond_p, lax.abs_p


class _Replay:
    """Runs a program with its ``calls`` inlined, and each distinct step once."""

    def __init__(self, calls: Sequence[Primitive], substitutes: Substitutes) -> None:
        self.calls, self.substitutes = calls, substitutes
        self.results: dict[Hashable, tuple[list[Tree], list[Tree]]] = {}

    def values(self, program: AnyJaxpr, arguments: tuple[object, ...]) -> list[Tree]:
        return [_value(x) for x in self.run(program, jax.tree.leaves(arguments))]

    def run(self, program: AnyJaxpr, arguments: Sequence[Tree]) -> list[Tree]:
        jaxpr, constants = parts_of(program)
        return replay(jaxpr, [*constants, *arguments], self.apply, lambda literal: literal)

    def apply(self, step: JaxprEqn, inputs: list[Tree]) -> list[Tree]:
        if step.primitive in self.calls:
            (callee,) = (x for x in step.params.values() if isinstance(x, ClosedJaxpr | Jaxpr))
            return self.run(callee, inputs)
        if step.primitive.name == "stop_gradient" and primitives.custom_jvp_call_p in self.calls:
            return inputs  # where derivative rules are dropped, there is no derivative to stop
        key: Hashable = step.primitive, tuple(step.params.items()), tuple(map(_identity, inputs))
        try:
            hash(key)
        except TypeError:
            key = object()
        if step.effects or key not in self.results:
            # The inputs are kept so that their ids stay theirs.
            self.results[key] = self.compute(step, [_value(x) for x in inputs]), inputs
        return self.results[key][0]

    def compute(self, step: JaxprEqn, operands: list[Tree]) -> list[Tree]:
        floats = all(jnp.result_type(x) == jnp.result_type(float) for x in operands)
        if step.primitive in self.substitutes and floats:
            return [self.substitutes[step.primitive](*map(jnp.asarray, operands))]
        return evaluate(step, operands)


def _identity(x: Tree) -> Hashable:
    return (x.aval, np.asarray(x.val).tobytes()) if isinstance(x, Literal) else id(x)


def _value(x: Tree) -> Tree:
    return x.val if isinstance(x, Literal) else x


@jax.custom_jvp
def _final(values: list[Array]) -> list[Array]:
    return values


@_final.defjvp
def _refuse(*_: object) -> NoReturn:
    raise TypeError("this result comes from an iterative search and cannot be differentiated")


def without_repeats(f: Callable[..., T], *arguments: object) -> T:
    """``f(*arguments)`` with nothing computed twice, for results that need no derivative.

    XLA merges repeats too, but inside a loop it first hoists their constants apart, and then no
    longer sees that they are alike. Custom derivative rules are lost here, hence the restriction.
    """
    outputs, structure = merged_outputs(f, *arguments)
    return jax.tree.unflatten(structure, _final(outputs))


def merged_outputs(f: Callable[..., object], *arguments: object) -> tuple[list[Array], Tree]:
    """The leaves and the structure of ``without_repeats``, with no guard against derivatives."""
    program, shapes = jax.make_jaxpr(f, return_shape=True)(*arguments)
    try:
        outputs = _Replay((primitives.jit_p, primitives.custom_jvp_call_p), {}).values(
            program, arguments
        )
    except Exception:
        outputs = jax.tree.leaves(f(*arguments))
    return outputs, jax.tree.structure(shapes)


def _traced(f: Callable[..., Array], arguments: tuple[object, ...]) -> AnyJaxpr:
    return jax.make_jaxpr(lambda *arguments: f(*arguments))(*arguments)  # never a cached trace


def _is_nested(step: JaxprEqn) -> bool:
    """Whether a step is a loop, a branch or a function with its own derivative."""
    return step.primitive is not primitives.jit_p and any(programs_in(step))


def with_stable_functions(f: Callable[..., Array], *arguments: object) -> Array:
    """A user's formula, with derivatives that JAX's own functions lack, or lose at extreme sizes.

    Where XLA's logarithms are slow it also gets this package's, and powers built on them, unless it
    has loops or custom derivatives.
    """
    program = _traced(f, arguments)
    nested = [step for step in equations_in(program.jaxpr) if _is_nested(step)]
    faster = _FASTER if not nested and has_slow_logarithm(jnp.result_type(float)) else {}
    try:
        return _Replay((primitives.jit_p,), {**_DIFFERENTIABLE, **_WIDER, **faster}).values(
            program, arguments
        )[0]
    except Exception:
        return f(*arguments)


def hides_incomplete_functions(f: Callable[..., Array], *arguments: object) -> bool:
    """Whether an incomplete gamma or beta function lies in a loop, where it cannot be replaced."""
    return any(
        inner.primitive in _DIFFERENTIABLE
        for step in equations_in(_traced(f, arguments).jaxpr)
        if step.primitive in (lax.scan_p, lax.while_p, lax.cond_p)
        for jaxpr in programs_in(step)
        for inner in equations_in(jaxpr)
    )


def is_piecewise(f: Callable[..., Array], *arguments: object) -> bool:
    """Whether a formula chooses between cases."""
    return any(step.primitive in _BRANCHES for step in equations_in(_traced(f, arguments).jaxpr))
