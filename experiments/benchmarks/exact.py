"""The exact engine on large plans, and on the 520 cells of Eissa et al."""

import functools

import jaxcens as jc
from experiments.benchmarks.timing import report
from experiments.eissa import time
from experiments.published import table


def worst_error() -> float:
    return max(
        abs(
            time(jc.ExponentiatedWeibull(r["shape"], r["power"]), r["n"], r["m"], r["p"])
            / r["exact_time"]
            - 1
        )
        for r in table("eissa_expected_time")
    )


if __name__ == "__main__":
    life = jc.ExponentiatedWeibull(0.8, 1.7)
    for plan in (jc.Progressive("9*100"), jc.BinomialRemovals(200, 100, 0.1)):
        label = f"{type(plan).__name__}, n = {plan.n}, m = {plan.m}"
        report(label, functools.partial(jc.expected_time, life, plan))
    report("520 cells", worst_error)
    print(f"their worst relative error: {worst_error():.1e}")
