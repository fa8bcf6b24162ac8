"""Designs from a cold start: each job runs in a new process, and its time includes compiling."""

import subprocess
import sys
from collections.abc import Callable
from typing import Any

import jaxcens as jc
from experiments.benchmarks.timing import peak_megabytes, seconds


def accelerated() -> str:
    motor: Any = jc.regression(jc.Weibull, scale="arrhenius(temp)")
    goal = jc.criteria.QuantileVariance(motor(3.0727, -13.353, 0.83794), 0.1, at={"temp": 130})
    arms = jc.Arms([(jc.TypeI(20, 8064.0), {"temp": temp}) for temp in (170, 200)])
    return f"variance {jc.optimal_plan(arms, goal, bounds={'temp': (130, 220)}).value:.6g}"


def rule() -> str:
    design = jc.optimal_rule(30, 10, jc.criteria.D(jc.Weibull(2.0, 1.0)), max_time=1.2)
    return f"D {design.value:.6g}, gap {design.gap:.3%}"


def certificate() -> str:
    design = jc.optimal_scheme(1000, 100, jc.criteria.D(jc.Weibull(2.0, 1.0)), max_time=0.7)
    return f"D {design.value:.6g}, gap {design.gap:.3%}"


def proof() -> str:
    design = jc.optimal_scheme(44, 22, jc.criteria.D(jc.Weibull(2.0, 1.0)), max_time=1.25)
    return f"{design.nodes} nodes"


def cheapest() -> str:
    goal = jc.criteria.QuantileVariance(jc.Weibull(2.0, 1.0), 0.1)
    plan = jc.cheapest_test(goal, 0.0226, max_time=1.0).plan
    return f"n = {plan.n}, m = {plan.m}"


JOBS: dict[str, Callable[[], str]] = {
    job.__name__: job for job in (accelerated, rule, certificate, proof, cheapest)
}

if __name__ == "__main__":
    for name in sys.argv[1:]:
        took = seconds(lambda name=name: print(f"{name}: {JOBS[name]()}", end="; "))  # type: ignore[misc]
        print(f"{took:.1f} s, {peak_megabytes():.0f} MB")
    for name in () if sys.argv[1:] else JOBS:
        subprocess.run([sys.executable, "-m", __spec__.name, name], check=True)
