"""Compiling: under whatever settings the caller has, and with no more effort than pays."""

import contextlib
import functools
import inspect
import weakref
from collections.abc import Callable
from typing import Any, TypeVar, cast, overload

import jax
from jax.extend.core import get_opaque_trace_state

from jaxcens.core import backend
from jaxcens.core.checks import is_traced
from jaxcens.core.executable_cache import current_cache
from jaxcens.core.memory_maps import MemoryMaps

F = TypeVar("F", bound=Callable[..., Any])
_COMPILED: weakref.WeakSet[Any] = weakref.WeakSet()
_AHEAD: weakref.WeakKeyDictionary[Any, Callable[..., object]] = weakref.WeakKeyDictionary()
_MAPS = MemoryMaps()
with jax.core.eval_context():
    _UNTRANSFORMED = get_opaque_trace_state()


def is_untransformed() -> bool:
    """Whether this call is under no ``jit``, ``vmap``, ``grad`` or other transformation."""
    return bool(get_opaque_trace_state() == _UNTRANSFORMED)


def eagerly_unless_traced(inputs: object) -> contextlib.AbstractContextManager[object]:
    """A block whose results may be cached: from concrete inputs they hold no caller's tracers."""
    return contextlib.nullcontext() if is_traced(inputs) else jax.core.eval_context()


def broadcasting(f: F) -> F:
    """Let ``f`` broadcast as NumPy does, and keep every digit in its matrix products.

    A caller may have forbidden rank promotion. And by default, a recent GPU multiplies float32
    matrices with only three digits.
    """

    @functools.wraps(f)
    def allowed(*arguments: object, **keywords: object) -> object:
        with jax.numpy_rank_promotion("allow"), jax.default_matmul_precision("highest"):
            return f(*arguments, **keywords)

    return cast(F, allowed)


@overload
def jit(f: F, /, *, static: str | tuple[str, ...] = (), effort: str = "compile_fast") -> F: ...
@overload
def jit(
    *, static: str | tuple[str, ...] = (), effort: str = "compile_fast"
) -> Callable[[F], F]: ...
def jit(
    f: F | None = None, /, *, static: str | tuple[str, ...] = (), effort: str = "compile_fast"
) -> F | Callable[[F], F]:
    """``jax.jit`` of a ``broadcasting`` function, whose programs ``forget_compiled`` can drop.

    ``effort`` is "compile_fast" where compiling outlasts running, and "run_fast" for long work. It
    is "batched" for many small problems at once, "batched_compile_fast" if that makes a very long
    program, and "batched_briefly" if they are only some thousands. "hasty" is for code that takes
    next to no time to run. Inside a caller's own ``jit``, the caller's settings hold.
    """
    if f is None:
        return functools.partial(jit, static=static, effort=effort)
    names = (static,) if isinstance(static, str) else static

    @broadcasting
    @functools.wraps(f)
    def body(*arguments: object, **keywords: object) -> object:
        _MAPS.may_have_grown = True  # this runs only when a new program is being made
        return f(*arguments, **keywords)

    def tuned(g: Callable[..., object]) -> jax.stages.Wrapped:
        return jax.jit(g, compiler_options=backend.compiler_options(effort))

    @functools.cache
    def under(*options: tuple[str, int | str]) -> jax.stages.Wrapped:
        made = jax.jit(body, static_argnames=names, compiler_options=dict(options) or None)
        _COMPILED.add(made)
        return made

    def compiled(is_tuned: bool) -> jax.stages.Wrapped:
        return under(*backend.compiler_options(effort).items()) if is_tuned else under()

    @functools.wraps(f)
    def call(*arguments: object, **keywords: object) -> object:
        is_tuned = is_untransformed() and backend.current().is_cpu
        if is_tuned and _MAPS.are_running_out():
            forget_compiled()
            _MAPS.recount()
        if is_tuned and (cache := current_cache()):
            given = dict(inspect.signature(f).bind(*arguments, **keywords).arguments)
            statics = {name: given.pop(name) for name in names if name in given}
            if ready := cache.bind(body, given, statics, tuned):
                return ready()
        return compiled(is_tuned)(*arguments, **keywords)

    _AHEAD[call] = lambda *arguments: compiled(True).lower(*arguments).compile()
    return cast(F, call)


def can_compile_ahead() -> bool:
    """Whether a call would use what ``compile_ahead`` makes, and not a stored program."""
    return is_untransformed() and backend.current().is_cpu and not current_cache()


def compile_ahead(f: Callable[..., object], *arguments: object) -> None:
    """Compile a ``jit`` function for some arguments, which may be shapes, and run nothing.

    The compiler runs beside Python. So in another thread, this overlaps the tracing of the next.
    """
    _AHEAD[f](*arguments)


def forget_compiled() -> None:
    """Drop every program that this package has compiled, and none of the user's own."""
    for compiled in list(_COMPILED):
        compiled.clear_cache()
