"""Han's largest enumeration, and capped designs too large to enumerate."""

import functools
import time

import numpy as np

import jaxcens as jc
from experiments.benchmarks.timing import report

N, M = 200, 50


def best_two_point(criterion: jc.criteria.D, life: jc.Lifetime, cap: float) -> float:
    """The best scheme that withdraws at one failure and at the end, by the general exact engine."""
    best = np.inf
    for stage in range(M - 1):
        for count in range(N - M + 1):
            plan = jc.Progressive(np.bincount([stage, M - 1], [count, N - M - count]))
            if jc.expected_time(life, plan) > cap:
                break
            best = min(best, float(criterion(plan)))
    return best


if __name__ == "__main__":
    search = functools.partial(jc.optimal_scheme, 30, 15, jc.criteria.IntervalMass(0.5, 0.95))
    report("77,558,760 schemes", functools.partial(search, method="exhaustive"), 1)
    for life in (jc.Weibull(2.0, 1.0), jc.ExponentiatedWeibull(0.8, 1.7)):
        criterion = jc.criteria.D(life)
        cap = 2 * float(jc.expected_time(life, jc.TypeII(N, M)))
        start = time.perf_counter()
        design = jc.optimal_scheme(N, M, criterion, max_time=cap)
        took = time.perf_counter() - start
        local = jc.optimal_scheme(N, M, criterion, max_time=cap, starts=0).value
        simple = best_two_point(criterion, life, cap)
        print(
            f"{life}, cap {cap:.3f}: {took:.1f} s with compiling; "
            f"D is {1 - design.value / simple:.4%} below the best two-point scheme "
            f"and {1 - design.value / local:.4%} below local search alone"
        )
