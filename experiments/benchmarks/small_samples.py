"""One calibrated interval, and a study of its coverage, each from a cold start."""

import functools
from typing import Any

import jax

import jaxcens as jc


def one_interval(family: Any) -> str:
    fit = jc.fit(family, jc.datasets.insulating_fluid())
    span = jc.interval(fit, jc.Quantile(0.1), method="calibrated", key=jax.random.key(0))
    return f"{span.lower:.4f} to {span.upper:.3f}"


def coverage() -> str:
    life, plan = jc.Weibull(1.0, 9.0), jc.Progressive([0, 0, 3, 0, 3, 0, 0, 5])
    of = {"B10": jc.Quantile(0.1)}
    study = jc.study(jax.random.key(0), life, plan, 10_000, of=of, intervals="calibrated")
    return f"{study.coverage['calibrated']['B10']:.3f}"


JOBS = {
    "Weibull": functools.partial(one_interval, jc.Weibull),
    "gamma": functools.partial(one_interval, jc.Gamma),
    "coverage": coverage,
}

if __name__ == "__main__":
    from experiments.benchmarks.releases import compare

    compare(__file__, JOBS, new=JOBS)
