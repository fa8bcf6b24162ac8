"""Replay a traced function with its repeated steps merged, or with faster logarithms."""

from collections.abc import Callable, Hashable, Mapping, Sequence
from typing import Any, NoReturn

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend.core import Literal, jaxpr_as_fun, primitives

from jaxcens.numerics.elementary import log, log1p


def _power(base: Array, exponent: Array) -> Array:
    """base ** exponent through one exponential, which all its derivatives share."""
    zero = base == 0
    size = jnp.exp(exponent * log(jnp.where(zero, 1, abs(base))))
    half = lax.stop_gradient(exponent) / 2
    parity = half - jnp.floor(half)
    sign = jnp.where(parity == 0, 1.0, jnp.where(parity == 0.5, -1.0, jnp.nan))
    at_zero = jnp.where(exponent > 0, 0.0, jnp.where(exponent == 0, 1.0, jnp.inf))
    return size * jnp.where(zero, at_zero, jnp.where(base < 0, sign, 1))


_FASTER: dict[Any, Callable[..., Array]] = {lax.log_p: log, lax.log1p_p: log1p, lax.pow_p: _power}


def _callee(step: Any) -> Any:
    """The program that a step merely calls, if any."""
    return step.params.get("jaxpr" if step.primitive is primitives.jit_p else "call_jaxpr")


class _Replay:
    """Runs a program with all calls inlined, and each distinct step once."""

    def __init__(self, substitutes: Mapping[Any, Callable[..., Array]]) -> None:
        self.substitutes = substitutes
        self.results: dict[Hashable, tuple[Any, list[Any]]] = {}

    def run(self, program: Any, arguments: Sequence[Any]) -> list[Any]:
        jaxpr = getattr(program, "jaxpr", program)
        inputs = [*getattr(program, "consts", ()), *arguments]
        values = dict(zip([*jaxpr.constvars, *jaxpr.invars], inputs, strict=True))

        def read(variable: Any) -> Any:
            return variable if isinstance(variable, Literal) else values[variable]

        for step in jaxpr.eqns:
            inputs, callee = [read(variable) for variable in step.invars], _callee(step)
            outputs = self.apply(step, inputs) if callee is None else self.run(callee, inputs)
            values.update(zip(step.outvars, outputs, strict=True))
        return [read(variable) for variable in jaxpr.outvars]

    def apply(self, step: Any, inputs: list[Any]) -> list[Any]:
        key: Hashable = step.primitive, tuple(step.params.items()), tuple(map(_identity, inputs))
        try:
            hash(key)
        except TypeError:
            key = object()
        if step.effects or key not in self.results:
            operands = [_value(x) for x in inputs]
            doubles = all(variable.aval.dtype == jnp.float64 for variable in step.invars)
            if doubles and step.primitive in self.substitutes:
                result = self.substitutes[step.primitive](*map(jnp.asarray, operands))
            else:
                result = step.primitive.bind(*operands, **step.params)
            # The inputs are kept so that their ids stay theirs.
            self.results[key] = result if step.primitive.multiple_results else [result], inputs
        return self.results[key][0]


def _identity(x: Any) -> Hashable:
    return (x.aval, np.asarray(x.val).tobytes()) if isinstance(x, Literal) else id(x)


def _value(x: Any) -> Any:
    return x.val if isinstance(x, Literal) else x


@jax.custom_jvp
def _final(values: list[Array]) -> list[Array]:
    return values


@_final.defjvp
def _refuse(*_: Any) -> NoReturn:
    raise TypeError("this result comes from an iterative search and cannot be differentiated")


def merged(f: Callable[..., Any], *arguments: Any) -> Any:
    """``f(*arguments)`` with nothing computed twice, for results that need no derivative.

    XLA merges repeats too, but inside a loop it first hoists their constants apart, and then no
    longer sees that they are alike. Custom derivative rules are lost here, hence the restriction.
    """
    program, shapes = jax.make_jaxpr(f, return_shape=True)(*arguments)
    outputs = _Replay({}).run(program, jax.tree.leaves(arguments))
    return jax.tree.unflatten(jax.tree.structure(shapes), _final([_value(x) for x in outputs]))


def _is_plain(program: Any) -> bool:
    """Whether every step is a simple primitive, or a call to a program of them."""
    return all(
        _is_plain(_callee(step))
        if step.primitive is primitives.jit_p
        else not any("jaxpr" in name or name == "branches" for name in step.params)
        for step in program.jaxpr.eqns
    )


def with_fast_logs(f: Callable[..., Array], *arguments: Any) -> Array:
    """``f(*arguments)`` with this package's logarithms in place of XLA's, and powers built on them.

    A formula with loops or custom derivatives runs as it was written.
    """
    program, leaves = jax.make_jaxpr(f)(*arguments), jax.tree.leaves(arguments)
    if not _is_plain(program):
        return jaxpr_as_fun(program)(*leaves)[0]
    return _value(_Replay(_FASTER).run(program, leaves)[0])
