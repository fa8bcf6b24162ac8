"""Run one compiled kernel over many tasks, on every core, device and process."""

import contextlib
import functools
import itertools
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import NamedTuple, TypeVar

import jax
import numpy as np
from jax.experimental import multihost_utils
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from jaxcens.core.backend import host_threads
from jaxcens.core.compiling import can_compile_ahead, compile_ahead, jit
from jaxcens.core.types import Tree

T = TypeVar("T")
U = TypeVar("U")
Kernel = Callable[..., Tree]
"""A function of what all tasks share, of one task, and of the results of the stages before it."""
_CALLS_PER_WAVE = 32


def _with_settings_of_this_thread(f: Callable[[T], U]) -> Callable[[T], U]:
    """``f`` for other threads. JAX's settings, such as float64, can be local to one."""
    kind = type(jax.enable_x64)
    settings = {x: x.value for x in vars(jax).values() if isinstance(x, kind)}

    def call(item: T) -> U:
        with contextlib.ExitStack() as stack:
            for setting, value in settings.items():
                if setting.value != value:
                    stack.enter_context(setting(value))
            return f(item)

    return call


def in_threads(f: Callable[[T], U], items: Iterable[T]) -> list[U]:
    """``f`` of each item, on every core. The compiler runs beside Python, so programs overlap."""
    pool = ThreadPoolExecutor(host_threads(1) + 1)
    try:
        return list(pool.map(_with_settings_of_this_thread(f), items))
    finally:
        pool.shutdown(cancel_futures=True)


@functools.cache
def _sharded(kernel: Kernel, mesh: Mesh, effort: str) -> Kernel:
    """The kernel over a stack of tasks, one to a device."""

    def one(shared: object, stacks: tuple[object, ...]) -> object:
        return jax.tree.map(lambda x: x[None], kernel(shared, *_row(stacks, 0)))

    specs = PartitionSpec(), PartitionSpec("tasks")
    each = jax.shard_map(one, mesh=mesh, in_specs=specs, out_specs=specs[1], check_vma=False)
    return jit(each if mesh.size > 1 else one, effort=effort)


class Stage(NamedTuple):
    """A kernel that is a program of its own, what all its tasks share, and how to compile it."""

    kernel: Kernel
    shared: object
    effort: str = "batched"


def compile_together(calls: Iterable[tuple[Callable[..., object], tuple[object, ...]]]) -> None:
    """Compile ``jit`` functions for their arguments, each while the next is being traced."""
    if not can_compile_ahead():
        return

    @_with_settings_of_this_thread
    def ahead(call: Tree) -> None:
        compile_ahead(call[0], *call[1])

    with ThreadPoolExecutor(host_threads(1)) as pool:
        for future in [pool.submit(ahead, call) for call in calls]:
            future.result()


def parallel_map(
    stages: Sequence[Stage],
    tasks: Iterable[Sequence[int]],
    digest: Callable[[np.ndarray, Tree], Tree] = lambda task, result: result,
) -> Iterator[Tree]:
    """Yield ``digest(task, result of the last stage)`` for each task, in order, on every process.

    A task is a few integers. ``digest`` runs on the host; it gives NumPy arrays of fixed shape,
    which are all that processes exchange. Tasks go out in waves, so memory does not grow with
    their number.
    """
    mesh = Mesh(np.array(jax.local_devices()), ("tasks",))
    width, processes = mesh.size, jax.process_count()
    threads = host_threads(width)

    programs = [(_sharded(x.kernel, mesh, x.effort), x.shared) for x in stages]
    if width > 1:
        everywhere = NamedSharding(mesh, PartitionSpec())
        programs = [(f, jax.device_put(shared, everywhere)) for f, shared in programs]

    def traced(stack: np.ndarray) -> Iterator[tuple[Kernel, tuple[object, ...]]]:
        stacks: tuple[object, ...] = (stack,)
        for f, shared in programs:
            result = jax.eval_shape(f, shared, stacks)
            yield f, (shared, stacks)
            stacks = *stacks, result

    @_with_settings_of_this_thread
    def call(group: np.ndarray) -> list[Tree]:
        stacks = (np.resize(group, (width, group.shape[1])),)
        for f, shared in programs:
            stacks = *stacks, f(shared, stacks)  # type: ignore[assignment]
        stacked = jax.device_get(stacks[-1])
        return [digest(task, _row(stacked, i)) for i, task in enumerate(group)]

    def run(wave: np.ndarray, pool: ThreadPoolExecutor) -> Iterator[Tree]:
        groups = [wave[i : i + width] for i in range(0, len(wave), width)]
        return itertools.chain.from_iterable(pool.map(call, groups))

    # Every process must cut the same waves, whatever its own number of cores.
    size = _CALLS_PER_WAVE * jax.device_count() * (threads if processes == 1 else 1)
    remaining, is_compiled = iter(tasks), width > 1 or len(stages) == 1
    pool = ThreadPoolExecutor(threads)
    try:
        while len(wave := np.array(list(itertools.islice(remaining, size)), np.int64)):
            if not is_compiled:
                compile_together(traced(wave[:1]))
                is_compiled = True
            if processes == 1:
                yield from run(wave, pool)
                continue
            share = -(-len(wave) // processes)
            mine = np.resize(wave, (share, processes, wave.shape[1]))[:, jax.process_index()]
            results = jax.tree.map(lambda *rows: np.stack(rows), *run(mine, pool))
            everyone = multihost_utils.process_allgather(results)
            for i in range(len(wave)):
                yield _row(everyone, (i % processes, i // processes))
    finally:
        pool.shutdown(cancel_futures=True)


def _row(tree: T, index: int | tuple[int, int]) -> T:
    return jax.tree.map(lambda x: x[index], tree)
