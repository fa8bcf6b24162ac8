"""Interval-censored data at scale: a fit against one to exact times, and Turnbull's estimate."""

import functools

import numpy as np

import jaxcens as jc
from experiments.benchmarks.timing import report

if __name__ == "__main__":
    generator = np.random.default_rng(0)
    times, (before, after) = generator.weibull(1.5, 10**6), generator.random((2, 10**6))
    for width in (1, 0.01, 0.0002):
        lower, upper = (times - width * before).clip(0), times + width * after
        data = jc.LifeTest.from_intervals(lower[: 10**5], upper[: 10**5])
        report(
            f"Turnbull, 100,000 intervals {width:g} wide", functools.partial(jc.turnbull, data), 1
        )
    spans = jc.LifeTest.from_intervals((times - 0.3 * before).clip(0), times + 0.3 * after)
    for label, data in {"exact": jc.LifeTest(times), "interval": spans}.items():
        report(f"Weibull fit, a million {label} rows", functools.partial(jc.fit, jc.Weibull, data))
