"""What a lifetime's public methods give, at any time or chance, in or out of range."""

import contextlib
import functools
import threading
from collections.abc import Callable, Iterator

import jax.numpy as jnp
from jax import Array, lax

from jaxcens.core.checks import as_array, as_floats, has_nan
from jaxcens.core.compiling import broadcasting, jit
from jaxcens.core.pytree import in_range
from jaxcens.core.traced_functions import is_built_in
from jaxcens.core.types import Numbers, Scalar, Tree
from jaxcens.lifetimes.family_checks import check_support, retrace
from jaxcens.lifetimes.hooks import Member, hooks_of, is_running
from jaxcens.lifetimes.integrals import mean_of
from jaxcens.lifetimes.law import INF, MOST_OUTSIDE, Law
from jaxcens.numerics.elementary import log, log1p
from jaxcens.numerics.logspace import log1mexp_exp, safe_log

# Each function's value before the support and after it.
_LIMITS = {
    "cumulative_hazard": (0, INF),
    "logsf": (0, -INF),
    "sf": (1, 0),
    "logcdf": (-INF, 0),
    "cdf": (0, 1),
    "hazard": (0, jnp.nan),
    "logpdf": (-INF, -INF),
    "pdf": (0, 0),
}
_STABLE = {"sf": "log_cumhaz", "cdf": "log_cumhaz", "hazard": "log_hazard"}
_DENSITIES = ("hazard", "logpdf", "pdf")


def _cumulative(law: Law, t: Array) -> Array:
    return law.on_support(lambda t: law.cumulative(law.axis.x(t)), t, 0, law.total_hazard)


def _log_final(law: Law) -> Scalar:
    return safe_log(law.total_hazard) if law.has_cure_fraction else INF


def _log_cumhaz(law: Law, t: Array) -> Array:
    return law.on_support(lambda t: law.log_cumulative(law.axis.x(t)), t, -INF, _log_final(law))


def _log_cdf(law: Law, t: Array) -> Array:
    last = log1mexp_exp(jnp.asarray(_log_final(law))) if law.has_cure_fraction else 0
    return law.on_support(lambda t: log1mexp_exp(law.log_cumulative(law.axis.x(t))), t, -INF, last)


def _log_hazard(law: Law, t: Array) -> Array:
    """The log hazard at time t. At 0, and at a built family's threshold, it is the limit."""
    above = jnp.where(law.total_hazard < INF, -INF, jnp.nan) if law.has_cure_fraction else jnp.nan
    if law.axis.is_signed:
        return law.on_support(law.log_hazard, t, -INF, above, closed=bool(law.recipe))
    inside = law.on_support(
        lambda t: law.log_hazard(log(jnp.where(t == 0, 1, t))),
        t,
        -INF,
        above,
        closed=bool(law.recipe),
    )
    return jnp.where(
        t == 0, Law(lax.stop_gradient(law.life), law.hooks).log_hazard_at_zero(), inside
    )


def _log_pdf(law: Law, t: Array) -> Array:
    cumulative = _cumulative(law, t)
    value = jnp.where(cumulative < INF, _log_hazard(law, t) - cumulative, -INF)
    if not law.is_from_cdf:
        return value
    direct = law.on_support(lambda t: law.log_density_from_cdf(law.axis.x(t)), t, -INF, -INF)
    return jnp.where(t == law.axis.origin, value, direct)


_DERIVED: dict[str, Callable[[Law, Array], Array]] = {
    "cumulative_hazard": _cumulative,
    "logsf": lambda law, t: -_cumulative(law, t),
    "sf": lambda law, t: jnp.exp(-_cumulative(law, t)),
    "logcdf": _log_cdf,
    "cdf": lambda law, t: -jnp.expm1(-_cumulative(law, t)),
    "hazard": lambda law, t: jnp.exp(_log_hazard(law, t)),
    "logpdf": _log_pdf,
    "pdf": lambda law, t: jnp.exp(_log_pdf(law, t)),
    "log_cumhaz": _log_cumhaz,
    "log_hazard": _log_hazard,
    "ppf": lambda law, p: law.time(-log1p(-p)),
    "isf": lambda law, p: law.time(-log(p)),
}


@broadcasting
def _evaluate(life: Member, start: type, name: str, x: Array | None = None) -> Array:
    """A method's value, broadcast with the parameters, and NaN for bad ones."""
    law = Law(life, hooks_of(type(life), start, name))
    if x is None:
        return jnp.where(law.is_proper(), mean_of(law), jnp.nan)
    valid = in_range(life) & ~jnp.isnan(x)
    x = jnp.broadcast_to(x, valid.shape)
    if name not in law.written:
        value = _DERIVED[name](law, x)
    elif name in _LIMITS:
        written = functools.partial(law.smooth, name)
        value = law.on_support(written, x, *_LIMITS[name], closed=name in _DENSITIES)
    else:
        value = jnp.where((x >= 0) & (x <= 1), law.run(name, x), jnp.nan)
    return jnp.where(valid, value, jnp.nan)


@jit(static=("start", "name"))
def _compiled(life: Member, start: type, name: str, x: Array | None = None) -> Array:
    """``_evaluate``, but NaN outside the support if the family's formula has units fail there."""
    value = _evaluate(life, start, name, x)
    if x is None or name not in _LIMITS or is_built_in(type(life)):
        return value
    law = Law(life, hooks_of(type(life), start, name))
    (low, high), (before, after) = (
        law.ends,
        (chance > MOST_OUTSIDE for chance in law.mass_outside_support()),
    )
    if law.recipe:
        before = ~law.is_proper()
    return jnp.where((before & (x <= low)) | (after & (x >= high)), jnp.nan, value)


class _Recorder(threading.local):
    calls: list[tuple[str, Array]] | None = None
    stabilize: int | None = None


_recorder = _Recorder()


@contextlib.contextmanager
def recording_calls(stabilize: int | None = None) -> Iterator[list[tuple[str, Array]]]:
    """Record each call of ``sf``, ``cdf`` or ``hazard`` by a user's function, with its result.

    The call at position ``stabilize`` gives log H, or the log hazard, in place of its own value.
    """
    before = _recorder.calls, _recorder.stabilize
    calls: list[tuple[str, Array]] = []
    _recorder.calls, _recorder.stabilize = calls, stabilize
    try:
        yield calls
    finally:
        _recorder.calls, _recorder.stabilize = before


def call_method(
    life: Member, start: type, name: str, /, *arguments: Numbers, **keywords: Numbers
) -> Tree:
    """Call a method as the class ``start`` has it: the lifetime's own, or an ancestor."""
    calls, is_wanted = _recorder.calls, _recorder.stabilize
    if calls is None or name not in _STABLE or len(arguments) + len(keywords) != 1:
        return _call_method(life, start, name, *arguments, **keywords)
    with recording_calls():  # which hides the calls that this one makes
        form = _STABLE[name] if is_wanted == len(calls) else name
        calls.append((name, _call_method(life, start, form, *arguments, *keywords.values())))
    return calls[-1][1]


def _call_method(
    life: Member, start: type, name: str, /, *arguments: Numbers, **keywords: Numbers
) -> Tree:
    family, given = type(life), [*arguments, *keywords.values()]
    is_plain = name != "to_scipy" and len(given) == (name != "mean")
    if is_plain and is_built_in(family):
        return _compiled(as_floats(life), start, name, *map(as_array, given))
    written = hooks_of(family, start, name).written.get(name)
    if not is_plain:
        if written is not None:
            return written(life, *arguments, **keywords)
        if name == "to_scipy":
            raise ValueError(f"SciPy has no counterpart of {family.__name__}")
        raise TypeError(f"{name} takes {'no' if name == 'mean' else 'one'} argument")
    inside = is_running(family)
    if not inside:
        retrace(life)
    try:
        run = _evaluate if inside else _compiled
        value = run(as_floats(life), start, name, *map(as_array, given))
    except TypeError:
        if written is None:
            raise
        return written(life, *arguments, **keywords)  # a method that is not written in JAX
    if not inside and has_nan(value):
        check_support(life)
    return value
