"""A report and a large forecast, each from a cold start."""

import functools
import tempfile
from pathlib import Path

import jax
import numpy as np

import jaxcens as jc


def report() -> str:
    page = jc.report(jc.fit(jc.Weibull, jc.datasets.insulating_fluid()))
    with tempfile.TemporaryDirectory() as folder:
        page.save(Path(folder) / "report.html")
    return f"{len(page.html) // 1000} kB"


def forecast(scale: float) -> str:
    """Twelve periods for 100,000 units of 1,000 ages, with a row for each unit."""
    ages = np.repeat(np.arange(1, 1001) * 2.0, 100)
    lives = scale * np.random.default_rng(0).weibull(2, len(ages))
    fit = jc.fit(jc.Weibull, jc.LifeTest.from_events(np.minimum(lives, ages), lives < ages))
    coming = jc.forecast(fit, np.arange(1, 13) * 100, key=jax.random.key(0))
    return f"{fit.data.failures} failures, by {coming.method}"


JOBS = {
    "report": report,
    "forecast": functools.partial(forecast, 17_000),
    "forecast of many failures": functools.partial(forecast, 2500),
}

if __name__ == "__main__":
    from experiments.benchmarks.releases import compare

    compare(__file__, JOBS, new=JOBS)
