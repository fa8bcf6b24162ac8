"""How a study's time and memory grow, and what divergent fits cost."""

import functools
import time
import warnings

import jaxcens as jc
from experiments.benchmarks.timing import KEY, cold_and_warm, peak_megabytes, seconds

study = functools.partial(jc.study, KEY, jc.ExponentiatedWeibull(0.8, 1.7), fixed={"scale": 1.0})

if __name__ == "__main__":
    warnings.simplefilter("ignore")  # the share of failed fits is printed
    plan = jc.BinomialRemovals(50, 25, 0.1)
    study(plan, 1000)
    for count in (10**5, 10**6, 10**7):
        busy = time.process_time()
        wall = seconds(functools.partial(study, plan, count))
        cores = (time.process_time() - busy) / wall
        print(
            f"{count:,}: {1e6 * wall / count:.2f} µs each, {cores:.2f} cores, "
            f"peak {peak_megabytes():.0f} MB"
        )
    for m in (25, 100, 400, 1600):
        count = 10**7 // m
        warm = cold_and_warm(functools.partial(study, jc.BinomialRemovals(2 * m, m, 0.1), count))[1]
        print(f"m = {m}: {1e9 * warm / count / m:.0f} ns per failure")
    for p in (0.9, 0.01):
        run = functools.partial(study, jc.BinomialRemovals(20, 10, p), 500_000)
        warm = cold_and_warm(run)[1]
        print(f"n = 20, m = 10, p = {p}: {2 * warm:.2f} µs each, {run().failed / 5000:.2f}% failed")
