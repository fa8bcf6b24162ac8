"""The stopwatch that all benchmarks share. Importing it turns float64 on."""

import resource
import sys
import time
from collections.abc import Callable
from typing import Any

import jax

jax.config.update("jax_enable_x64", True)
KEY = jax.random.key(0)


def seconds(work: Callable[[], Any]) -> float:
    """The wall time of one call."""
    start = time.perf_counter()
    jax.block_until_ready(work())
    return time.perf_counter() - start


def cold_and_warm(work: Callable[[], Any], repeats: int = 3) -> tuple[float, float]:
    """The first call, which compiles, and the best of those after it."""
    return seconds(work), min(seconds(work) for _ in range(repeats))


def peak_megabytes() -> float:
    """The most memory that this process has held."""
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return peak / (1e6 if sys.platform == "darwin" else 1e3)


def report(label: str, work: Callable[[], Any], repeats: int = 3) -> None:
    """Print one line of timings."""
    cold, warm = cold_and_warm(work, repeats)
    print(
        f"{label}: {warm:.3g} s; first call {cold:.3g} s; peak {peak_megabytes():.0f} MB",
        flush=True,
    )
