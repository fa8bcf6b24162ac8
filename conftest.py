import jax
import matplotlib
import pytest
from hypothesis import settings

jax.config.update("jax_enable_x64", True)
matplotlib.use("Agg")
settings.register_profile("seeded", derandomize=True, deadline=None, database=None)
settings.load_profile("seeded")


@pytest.fixture(autouse=True)
def compiler_effort():
    """Undo the command line's choice of effort, so that no test depends on those before it."""
    yield
    jax.config.update("jax_disable_most_optimizations", False)
