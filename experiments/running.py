"""One part of the experiments, in a process of its own."""

import gc
import importlib
import time
import warnings
from pathlib import Path

import jax

from experiments.comparison import Section


def run_part(name: str, out: Path, quick: bool) -> tuple[list[str], list[str]]:
    """Its lines of the report, and the values that miss their references."""
    start = time.perf_counter()
    jax.config.update("jax_enable_x64", True)
    jax.config.update("jax_traceback_in_locations_limit", 0)  # they cost time in every lowering
    gc.set_threshold(200_000)  # tracing makes millions of lasting objects
    warnings.filterwarnings("ignore", ".* fits failed")  # the tables have a column for them
    module, section = importlib.import_module(f"experiments.{name}"), Section(out / name, quick)
    section.folder.mkdir(parents=True, exist_ok=True)
    module.run(section)
    print(f"{name}: {time.perf_counter() - start:.0f} s", flush=True)
    return [f"## {module.run.__doc__.rstrip('.')}\n", *section.lines], section.faults
