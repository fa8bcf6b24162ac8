"""Run one compiled kernel over many tasks, on every core, device and process."""

import contextlib
import functools
import itertools
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import TypeVar

import jax
import numpy as np
from jax.experimental import multihost_utils
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from jaxcens.core.backend import host_threads
from jaxcens.core.compiling import jit
from jaxcens.core.types import Tree

T = TypeVar("T")
U = TypeVar("U")
Kernel = Callable[..., Tree]
"""A function of what all tasks share, of one task, and of any result that ``before`` gave."""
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


def parallel_map(
    kernel: Kernel,
    shared: object,
    tasks: Iterable[Sequence[int]],
    digest: Callable[[np.ndarray, Tree], Tree] = lambda task, result: result,
    effort: str = "batched",
    before: tuple[Kernel, object] | None = None,
) -> Iterator[Tree]:
    """Yield ``digest(task, kernel(shared, task))`` for each task, in order, on every process.

    A task is a few integers. ``digest`` runs on the host; it gives NumPy arrays of fixed shape,
    which are all that processes exchange. Tasks go out in waves, so memory does not grow with
    their number.

    ``before`` is another kernel and what its tasks share. It runs first, and ``kernel`` takes its
    result as a third argument. As a program of its own, it compiles while ``kernel`` is traced.
    """
    mesh = Mesh(np.array(jax.local_devices()), ("tasks",))
    width, processes = mesh.size, jax.process_count()
    threads = host_threads(width)

    def bound(kernel: Kernel, shared: object) -> Callable[..., Tree]:
        if width > 1:
            shared = jax.device_put(shared, NamedSharding(mesh, PartitionSpec()))
        return lambda *stacks: _sharded(kernel, mesh, effort)(shared, stacks)

    compiled, first = bound(kernel, shared), before and bound(*before)

    @_with_settings_of_this_thread
    def call(group: np.ndarray) -> list[Tree]:
        stack = np.resize(group, (width, group.shape[1]))
        stacked = jax.device_get(compiled(stack, first(stack)) if first else compiled(stack))
        return [digest(task, _row(stacked, i)) for i, task in enumerate(group)]

    def run(wave: np.ndarray, pool: ThreadPoolExecutor) -> Iterator[Tree]:
        groups = [wave[i : i + width] for i in range(0, len(wave), width)]
        return itertools.chain.from_iterable(pool.map(call, groups))

    # Every process must cut the same waves, whatever its own number of cores.
    size = _CALLS_PER_WAVE * jax.device_count() * (threads if processes == 1 else 1)
    remaining, is_traced = iter(tasks), False
    pool = ThreadPoolExecutor(threads)
    try:
        while len(wave := np.array(list(itertools.islice(remaining, size)), np.int64)):
            if first and not is_traced:
                empty, is_traced = np.zeros((width, wave.shape[1]), np.int64), True
                shapes = jax.eval_shape(first, empty)
                pool.submit(_with_settings_of_this_thread(first), empty)
                jax.eval_shape(compiled, empty, shapes)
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
