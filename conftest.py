import jax
import matplotlib
import pytest
from hypothesis import settings

jax.config.update("jax_enable_x64", True)
jax.config.update("jax_numpy_rank_promotion", "raise")  # the stricter setting shows more
matplotlib.use("Agg")
settings.register_profile("seeded", derandomize=True, deadline=None, database=None)
settings.load_profile("seeded")


# Compiling takes most of the suite's time. These tests check the logic and run little, so they get
# less optimised code; those of rounding, fitting and simulation get what users get.
QUICKLY_COMPILED = {"cli", "data", "design", "exact", "files", "plot", "test_package.py"}


@pytest.fixture(autouse=True)
def compiler_effort(request):
    quick = bool(QUICKLY_COMPILED & set(request.path.parts[-2:]))
    jax.config.update("jax_disable_most_optimizations", quick)
