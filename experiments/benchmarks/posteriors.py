"""One posterior's mean and HPD interval, and the Bayes table, here and in another release."""

import functools
import runpy
from pathlib import Path
from typing import Any

import numpy as np

import jaxcens as jc


def mean_and_interval(family: Any, rows: int | None = None) -> None:
    lives = 80 * np.random.default_rng(0).weibull(2, rows or 0)
    data = jc.LifeTest(lives) if rows else jc.datasets.ball_bearings()
    names = family(1.0, 1.0).params
    prior = {name: jc.priors.Gamma(2, 0.02 if name == "scale" else 1) for name in names}
    belief = jc.posterior(family, data, prior)
    assert belief.mean("shape") > belief.interval("shape", method="hpd").lower


def table() -> None:
    runpy.run_path(str(Path(__file__).resolve().parents[2] / "examples/simulation_table.py"))


JOBS = {
    "Weibull": functools.partial(mean_and_interval, jc.Weibull),
    "ExponentiatedWeibull": functools.partial(mean_and_interval, jc.ExponentiatedWeibull),
    "30,000 rows": functools.partial(mean_and_interval, jc.Weibull, 30_000),
    "table": table,
}

if __name__ == "__main__":
    from experiments.benchmarks.releases import compare

    compare(__file__, JOBS)
