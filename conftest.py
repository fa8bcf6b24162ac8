import gc
import os
import sys
import time
from pathlib import Path

import jax
import matplotlib
import pytest
from hypothesis import settings

jax.config.update("jax_enable_x64", True)
jax.config.update("jax_numpy_rank_promotion", "raise")  # the stricter setting shows more
jax.config.update("jax_traceback_in_locations_limit", 0)  # they cost time in every lowering
matplotlib.use("Agg")
gc.set_threshold(200_000)  # tracing makes millions of lasting objects
os.environ["JAXCENS_NO_CACHE"] = "1"
settings.register_profile("seeded", derandomize=True, deadline=None, database=None)
settings.load_profile("seeded")

# Compiling takes most of the suite's time. Only the tests that also run long get optimised code.
OPTIMISED = {"bayes", "studies"}
STARTED = time.monotonic()


def pytest_addoption(parser):
    parser.addoption("--as-shipped", action="store_true", help="compile as for a user: slower")
    parser.addoption("--minutes", type=float, help="skip the tests that have not begun by then")


def pytest_configure(config):
    # XLA's older code generator compiles in half the time. Later releases of JAX do not have it.
    if not config.getoption("--as-shipped") and jax.__version_info__ < (0, 11):
        flags = os.environ.get("XLA_FLAGS", "")
        os.environ["XLA_FLAGS"] = f"{flags} --xla_cpu_use_fusion_emitters=false"


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    """The docstrings' examples run with the manual's."""
    for item in items:
        if isinstance(item, pytest.DoctestItem):
            item.add_marker("slow")


def pytest_runtest_setup(item):
    minutes = item.config.getoption("--minutes")
    if minutes is not None and time.monotonic() - STARTED > 60 * minutes:
        pytest.skip(f"not run: the {minutes:g} minutes allowed are over")


@pytest.fixture(autouse=True)
def compiler_effort(request):
    mark = request.node.get_closest_marker("slow")
    is_marked = mark and mark.kwargs.get("optimised", request.path.name.startswith("test_"))
    runs_long = request.path.parent.name in OPTIMISED or is_marked
    is_shipped = request.config.getoption("--as-shipped")
    jax.config.update("jax_disable_most_optimizations", not (runs_long or is_shipped))


@pytest.fixture(autouse=True, scope="module")
def closed_figures():
    yield
    if pyplot := sys.modules.get("matplotlib.pyplot"):
        pyplot.close("all")


@pytest.fixture(autouse=True, scope="module")
def room_to_compile():
    """Each compiled kernel is a memory map, and XLA aborts at Linux's usual limit of 65,530."""
    maps = Path("/proc/self/maps")
    if maps.exists() and maps.read_text().count("\n") > 30_000:
        jax.clear_caches()
        gc.collect()
