"""Designs from a cold start: each job runs in a new process, and its time includes compiling."""

from typing import Any

import numpy as np

import jaxcens as jc


def _two_temperatures(coefficients: Any) -> str:
    motor: Any = jc.regression(jc.Weibull, scale="arrhenius(temp)")
    goal = jc.criteria.QuantileVariance(motor(*coefficients), 0.1, at={"temp": 130})
    arms = jc.Arms([(jc.TypeI(20, 8064.0), {"temp": temp}) for temp in (170, 200)])
    return f"variance {jc.optimal_plan(arms, goal, bounds={'temp': (130, 220)}).value:.6g}"


def accelerated() -> str:
    return _two_temperatures((3.0727, -13.353, 0.83794))


def bayesian() -> str:
    """Over 200 draws, which keep the life at 180 C uncertain by a fifth."""
    shape, level, slope = np.random.default_rng(0).normal(0, [0.2, 0.2, 0.06], (200, 3)).T
    return _two_temperatures(
        (3.0727 * np.exp(shape), -13.353 + level - 25.6 * slope, 0.83794 + slope)
    )


def thresholds() -> str:
    life = jc.Weibull(1.5, 2.0)
    plan = jc.Flexible(61, [1] * 30, [0] * 30, np.linspace(0.1, 1.5, 30))
    return f"D {jc.optimal_plan(plan, jc.criteria.D(life), max_time=2.0).value:.7g}"


def inspections() -> str:
    plan = jc.Inspections(60, np.linspace(0.1, 3, 30))
    return f"D {jc.optimal_plan(plan, jc.criteria.D(jc.Weibull(1.5, 2.0))).value:.7g}"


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


JOBS = {x.__name__: x for x in (accelerated, bayesian, thresholds, inspections)}
JOBS |= {x.__name__: x for x in (rule, certificate, proof, cheapest)}

if __name__ == "__main__":
    from experiments.benchmarks.releases import compare

    compare(__file__, JOBS, new=["bayesian"])
