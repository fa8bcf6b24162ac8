"""Compiling: under whatever settings the caller has, and with no more effort than pays."""

import contextlib
import functools
import inspect
import weakref
from collections.abc import Callable
from typing import Any, TypeVar, cast, overload

import jax
from jax import lax
from jax.extend.core import get_opaque_trace_state

from jaxcens.core.checks import is_traced
from jaxcens.core.executable_cache import current_cache
from jaxcens.core.memory_maps import MemoryMaps

F = TypeVar("F", bound=Callable[..., Any])
T = TypeVar("T")
Options = dict[str, int | str]
_COMPILED: weakref.WeakSet[Any] = weakref.WeakSet()
_MAPS = MemoryMaps()
with jax.core.eval_context():
    _UNTRANSFORMED = get_opaque_trace_state()

# XLA's options on CPU. Each is used only if the installed XLA has it.
_RUN_FAST: Options = {"xla_cpu_parallel_codegen_split_count": 2}  # each part costs several kernels
_COMPILE_FAST: Options = {
    "xla_cpu_use_fusion_emitters": False
}  # half the wait, for somewhat slower code
_BATCHED: Options = {
    "xla_cpu_prefer_vector_width": 512,
    # Without the first pass, ``fusion_barrier`` holds; the second would then fail. Without the
    # third, and with no fusions handed to a library, a short sum stays in the loop of its terms.
    "xla_disable_hlo_passes": "cse_barrier_expander,small-while-loop-hoisting,"
    "tree_reduction_rewriter",
    "xla_cpu_experimental_ynn_fusion_type": "",
}
# A very long program is ready a fifth sooner at the first level of optimisation.
_LESS_OPTIMISED: Options = {"xla_backend_optimization_level": 1}
EFFORTS = {
    "compile_fast": _RUN_FAST | _COMPILE_FAST,
    "run_fast": _RUN_FAST,
    "batched": _RUN_FAST | _BATCHED,
    "batched_compile_fast": _RUN_FAST | _BATCHED | _LESS_OPTIMISED,
}


def is_untransformed() -> bool:
    """Whether this call is under no ``jit``, ``vmap``, ``grad`` or other transformation."""
    return bool(get_opaque_trace_state() == _UNTRANSFORMED)


def eagerly_unless_traced(inputs: object) -> contextlib.AbstractContextManager[object]:
    """A block whose results may be cached: from concrete inputs they hold no caller's tracers."""
    return contextlib.nullcontext() if is_traced(inputs) else jax.core.eval_context()


def broadcasting(f: F) -> F:
    """Let ``f`` broadcast as NumPy does, even for a caller who has forbidden rank promotion."""

    @functools.wraps(f)
    def allowed(*arguments: object, **keywords: object) -> object:
        with jax.numpy_rank_promotion("allow"):
            return f(*arguments, **keywords)

    return cast(F, allowed)


@functools.cache
def _supported(*options: tuple[str, int | str]) -> Options:
    """Those of some compiler options that the installed XLA accepts."""
    try:
        jax.jit(lambda: None, compiler_options=dict(options)).lower().compile()
    except jax.errors.JaxRuntimeError:
        parts = [] if len(options) == 1 else options
        return {name: value for part in parts for name, value in _supported(part).items()}
    return dict(options)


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
    is "batched" for many small problems at once, or "batched_compile_fast" if that makes a very
    long program. Inside a caller's own ``jit``, the caller's settings hold.
    """
    if f is None:
        return functools.partial(jit, static=static, effort=effort)
    names = (static,) if isinstance(static, str) else static

    @broadcasting
    @functools.wraps(f)
    def body(*arguments: object, **keywords: object) -> object:
        _MAPS.may_have_grown = True  # this runs only when a new program is being made
        return f(*arguments, **keywords)

    def tuned(g: Callable[..., object], static: tuple[str, ...] = ()) -> jax.stages.Wrapped:
        return jax.jit(
            g, static_argnames=static, compiler_options=_supported(*EFFORTS[effort].items())
        )

    @functools.cache
    def compiled(is_tuned: bool) -> Callable[..., object]:
        made = tuned(body, names) if is_tuned else jax.jit(body, static_argnames=names)
        _COMPILED.add(made)
        return made

    @functools.wraps(f)
    def call(*arguments: object, **keywords: object) -> object:
        is_tuned = is_untransformed() and jax.default_backend() == "cpu"
        if is_tuned and _MAPS.are_running_out():
            forget_compiled()
            _MAPS.recount()
        if is_tuned and (cache := current_cache()):
            given = dict(inspect.signature(f).bind(*arguments, **keywords).arguments)
            statics = {name: given.pop(name) for name in names if name in given}
            if ready := cache.bind(body, given, statics, tuned):
                return ready()
        return compiled(is_tuned)(*arguments, **keywords)

    return cast(F, call)


def forget_compiled() -> None:
    """Drop every program that this package has compiled, and none of the user's own."""
    for compiled in list(_COMPILED):
        compiled.clear_cache()


def fusion_barrier(tree: T) -> T:
    """Make XLA compute these values once. It would copy their formula into each reader."""
    return jax.tree.map(lax.optimization_barrier, tree)
