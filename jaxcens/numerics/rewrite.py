"""Run a user's formula with this package's vectorised logarithms in place of XLA's."""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.extend.core import Literal, jaxpr_as_fun, primitives

from jaxcens.numerics.elementary import log, log1p


def _power(base: Array, exponent: Array) -> Array:
    """base ** exponent through one exponential, which all its derivatives share."""
    zero = base == 0
    size = jnp.exp(exponent * log(jnp.where(zero, 1, abs(base))))
    parity = lax.stop_gradient(exponent) % 2
    sign = jnp.where(parity == 0, 1.0, jnp.where(parity == 1, -1.0, jnp.nan))
    at_zero = jnp.where(exponent > 0, 0.0, jnp.where(exponent == 0, 1.0, jnp.inf))
    return size * jnp.where(zero, at_zero, jnp.where(base < 0, sign, 1))


_FASTER: dict[Any, Callable[..., Array]] = {lax.log_p: log, lax.log1p_p: log1p, lax.pow_p: _power}


def _evaluate(program: Any, arguments: Sequence[Any]) -> list[Any]:
    jaxpr = program.jaxpr
    values = dict(
        zip([*jaxpr.constvars, *jaxpr.invars], [*program.consts, *arguments], strict=True)
    )

    def read(variable: Any) -> Any:
        return variable.val if isinstance(variable, Literal) else values[variable]

    for step in jaxpr.eqns:
        inputs = [read(variable) for variable in step.invars]
        if step.primitive is primitives.jit_p:
            outputs = _evaluate(step.params["jaxpr"], inputs)
        elif step.primitive in _FASTER and all(v.aval.dtype == jnp.float64 for v in step.invars):
            outputs = [_FASTER[step.primitive](*map(jnp.asarray, inputs))]
        else:
            result = step.primitive.bind(*inputs, **step.params)
            outputs = result if step.primitive.multiple_results else [result]
        values.update(zip(step.outvars, outputs, strict=True))
    return [read(variable) for variable in jaxpr.outvars]


def _is_plain(program: Any) -> bool:
    """Whether every step is a simple primitive, or a call to a program of them."""
    return all(
        _is_plain(step.params["jaxpr"])
        if step.primitive is primitives.jit_p
        else not any("jaxpr" in name or name == "branches" for name in step.params)
        for step in program.jaxpr.eqns
    )


def with_fast_logs(f: Callable[..., Array], *arguments: Any) -> Array:
    """``f(*arguments)``. A formula with loops or custom derivatives runs as it was written."""
    program = jax.make_jaxpr(f)(*arguments)
    leaves = jax.tree.leaves(arguments)
    if not _is_plain(program):
        return jaxpr_as_fun(program)(*leaves)[0]
    return _evaluate(program, leaves)[0]
