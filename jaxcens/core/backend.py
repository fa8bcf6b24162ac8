"""All that depends on the back end. No other module asks which one is in use.

A CPU wants blocks that stay in its cache, and needs help where XLA's code for it is slow. An
accelerator wants the widest batches that fit in memory, and XLA's own functions and fusions.
Results are the same on both, to rounding.
"""

import functools
import math
import os
from collections.abc import Iterable
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

T = TypeVar("T")
Options = dict[str, int | str]

MOST_HELD = 2**21  # elements in one array of a block, on any back end
_MOST_ROWS = 2**23  # of all the tests in a chunk


class Backend(NamedTuple):
    """How work is cut up. A *block* of problems runs side by side, each in its own *lane*."""

    block_elements: int  # in a typical array of a block
    most_lanes: int
    tile_rows: int  # that a likelihood sums at a time
    blocks_per_chunk: int  # a chunk is one call to the device
    is_cpu: bool


CPU = Backend(2**13, 2**8, 5, 32, is_cpu=True)  # most tests stop at a multiple of five failures
ACCELERATOR = Backend(MOST_HELD, 2**15, 2**14, 8, is_cpu=False)


def current() -> Backend:
    """The settings for JAX's default back end."""
    return CPU if jax.default_backend() == "cpu" else ACCELERATOR


# Sizes


def _power_of_two_within(count: int) -> int:
    return 2 ** (max(count, 1).bit_length() - 1)


def block_lanes(cost: int, largest: int = 1) -> int:
    """How many problems to run side by side, if each takes ``cost`` array elements.

    ``largest`` is the longest array that a problem holds at any point, which bounds the memory.
    """
    backend = current()
    return _power_of_two_within(
        min(backend.most_lanes, backend.block_elements // cost, MOST_HELD // largest)
    )


def lanes_of_batches(cost: int) -> int:
    """``block_lanes`` for problems that are each a batch, such as a bootstrap. One fills a CPU."""
    return 1 if current().is_cpu else block_lanes(cost)


def chunk_size(rows: int, largest: int = 1, slowness: int = 1) -> int:
    """How many tests of so many rows go to the device in one call.

    They are enough that lanes left idle at the end matter little, if they fit in memory. Tests that
    take ``slowness`` times the usual work go fewer at a time, so that all the cores get some.
    """
    usual = block_lanes(rows, largest) * current().blocks_per_chunk
    usual = min(usual, _power_of_two_within(_MOST_ROWS // rows))
    return max(usual // slowness, min(usual, 32))


def host_threads(devices: int) -> int:
    """Host threads to feed the devices. A CPU device runs as many kernels at once as it is fed."""
    if not current().is_cpu:
        return 2
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return max(1, (cores or 1) // devices)


# The compiler

# XLA's options on CPU. Each is used only if the installed XLA has it.
_RUN_FAST: Options = {"xla_cpu_parallel_codegen_split_count": 2}  # each part costs several kernels
# This halves the wait, for somewhat slower code. XLA has dropped it after JAX 0.10.
_COMPILE_FAST: Options = {"xla_cpu_use_fusion_emitters": False}
_WIDE: Options = {"xla_cpu_prefer_vector_width": 512}
_BATCHED: Options = _WIDE | {
    # Without the first pass, ``fusion_barrier`` holds; the second would then fail. Without the
    # third, and with no fusions handed to a library, a short sum stays in the loop of its terms.
    # The fourth would split kernels among cores that have chunks of their own.
    "xla_disable_hlo_passes": "cse_barrier_expander,small-while-loop-hoisting,"
    "tree_reduction_rewriter,cpu-parallel-task-assigner",
    "xla_cpu_experimental_ynn_fusion_type": "",
}
# A very long program is ready a fifth sooner at the first level of optimisation.
_LESS_OPTIMISED: Options = {"xla_backend_optimization_level": 1}
# This halves the wait again, for code that takes several times as long.
_UNOPTIMISED: Options = {"xla_backend_optimization_level": 0}
EFFORTS = {
    "compile_fast": _RUN_FAST | _COMPILE_FAST,
    "hasty": _RUN_FAST | _COMPILE_FAST | _UNOPTIMISED,
    "run_fast": _RUN_FAST,
    "batched": _RUN_FAST | _BATCHED,
    "batched_compile_fast": _RUN_FAST | _BATCHED | _LESS_OPTIMISED,
    "batched_briefly": _RUN_FAST | _BATCHED | _LESS_OPTIMISED | _COMPILE_FAST,
}


@functools.cache
def _supported(*options: tuple[str, int | str]) -> Options:
    """Those of some compiler options that the installed XLA accepts."""
    try:
        jax.jit(lambda: None, compiler_options=dict(options)).lower().compile()
    except jax.errors.JaxRuntimeError:
        parts = [] if len(options) == 1 else options
        return {name: value for part in parts for name, value in _supported(part).items()}
    return dict(options)


def compiler_options(effort: str) -> Options:
    """XLA's options for one of the ``EFFORTS``. An accelerator keeps its defaults."""
    wanted = {name: x for name, x in EFFORTS[effort].items() if name not in _UNSAFE}
    return _supported(*wanted.items()) if current().is_cpu else {}


_UNSAFE: set[str] = set()  # the options that some user's code has ruled out


def allow_for(primitives: Iterable[object]) -> None:
    """From now on, leave out any option under which XLA gets one of these operations wrong.

    Before JAX 0.12, its arctangent on 512-bit vectors is 0 in half the lanes, or crashes.
    """
    if jax.__version_info__ < (0, 12) and not {lax.atan_p, lax.atan2_p}.isdisjoint(primitives):
        _UNSAFE.update(_WIDE)


def fusion_barrier(tree: T) -> T:
    """Make XLA compute these values once. On a CPU it would copy their formula into each reader."""
    return jax.tree.map(lax.optimization_barrier, tree) if current().is_cpu else tree


def in_one_pass(tree: T, shape: tuple[int, ...]) -> T:
    """Make XLA compute a tree's arrays of this shape in one kernel, with their common steps shared.

    On a CPU each array gets a kernel of its own, unless it is one result of a joint reduction. So
    this reduces each over two copies of itself, and LLVM drops the loop over the copies.
    """
    leaves, structure = jax.tree.flatten(tree)
    copies = tuple(jnp.broadcast_to(x, (2, *shape)) for x in leaves if x.shape == shape)
    if not current().is_cpu or len(copies) < 2:
        return tree
    zeros = tuple(jnp.zeros((), x.dtype) for x in copies)
    joint = iter(lax.reduce(copies, zeros, functools.partial(jax.tree.map, _bitwise_or), (0,)))
    return jax.tree.unflatten(structure, [next(joint) if x.shape == shape else x for x in leaves])


def _bitwise_or(a: Array, b: Array) -> Array:
    """A reduction that gives back any number from copies of it and zeros, in whatever order."""
    if not jnp.issubdtype(a.dtype, jnp.floating):
        return a | b
    first, second = (lax.bitcast_convert_type(x, f"i{a.dtype.itemsize}") for x in (a, b))
    return lax.bitcast_convert_type(first | second, a.dtype)


def in_stacks(arrays: list[Array]) -> list[Array]:
    """Like arrays stacked eight at a time, which is the most that XLA fills with one CPU kernel."""
    return [jnp.stack(arrays[i : i + 8]) for i in range(0, len(arrays), 8)]


def sum_of_rows(tile: Array) -> Array:
    """The sum down the first axis. On a CPU, XLA's own does not vectorise across the last."""
    return functools.reduce(jnp.add, tile) if current().is_cpu else tile.sum(0)


# The logarithm

_SQRT_HALF_BITS = 0x3FE6A09E667F3BCD
_MANTISSA_BITS = 52


def has_slow_logarithm(dtype: jnp.dtype) -> bool:
    """Whether XLA takes each logarithm by a call to libm, at several times the cost of an exp."""
    return current().is_cpu and dtype == jnp.float64


def logarithm(x: Array, excess: Array) -> Array:
    """log(x), given ``excess`` = x - 1 to full relative accuracy.

    Where XLA's own is slow, this is plain arithmetic, good to a few units in the last place.
    """
    if not has_slow_logarithm(x.dtype):
        return jnp.where(abs(excess) < 0.5, jnp.log1p(excess), jnp.log(x))
    # x = 2^k (1 + f) with 1 + f within a factor sqrt(2) of 1; log(1 + f) = 2 atanh(f / (2 + f)).
    bits = lax.bitcast_convert_type(x, jnp.int64)
    k = (bits - _SQRT_HALF_BITS) >> _MANTISSA_BITS
    mantissa = lax.bitcast_convert_type(bits - (k << _MANTISSA_BITS), jnp.float64)
    f = jnp.where(k == 0, excess, mantissa - 1)
    divisor = 2 + f
    square = (f / divisor) ** 2
    series: Array | float = 0.0
    for i in range(10, 0, -1):
        series = (series + 2 / (2 * i + 1)) * square
    regular = k.astype(jnp.int32) * math.log(2) * divisor + f * (2 + series)
    tiny = jnp.finfo(x.dtype).tiny
    edge = jnp.where(x >= tiny, jnp.inf, jnp.where(x >= 0, -jnp.inf, jnp.nan))
    # Ending on a division makes XLA store the result instead of recomputing it for every reader.
    return jnp.where((x >= tiny) & (x < jnp.inf), regular, edge) / divisor
