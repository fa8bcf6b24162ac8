"""What the gradient of ``expectation`` costs beside its value, in the lifetime and the plan."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import jaxcens as jc
from experiments.benchmarks.timing import KEY, cold_and_warm, peak_megabytes

LIFE, PRIOR = jc.Weibull(1.5, 2.0), {"shape": jc.priors.Gamma(6, 4), "scale": jc.priors.Gamma(4, 2)}
ADAPTIVE = jc.Adaptive("1*25", 0.9)


def duration(data: jc.LifeTest) -> jax.Array:
    return data.duration


def squared_error(data: jc.LifeTest) -> jax.Array:
    return jnp.log(jc.fit(jc.Weibull, data).distribution.ppf(0.1) / LIFE.ppf(0.1)) ** 2


def posterior_variance(data: jc.LifeTest) -> jax.Array:
    return jc.posterior(jc.Weibull, data, PRIOR, tolerance=1e-3).risk("shape")


JOBS: list[tuple[str, jc.Plan, Callable[..., Any], int]] = [
    ("adaptive", ADAPTIVE, duration, 200_000),
    ("binomial", jc.BinomialRemovals(50, 25, 0.1), duration, 200_000),
    ("hybrid", jc.Hybrid("1*25", 2.0), duration, 200_000),
    (
        "30 thresholds",
        jc.Flexible(61, "1*30", "0*30", np.linspace(0.1, 1.5, 30)),
        duration,
        200_000,
    ),
    ("30 inspections", jc.Inspections(50, np.linspace(0.1, 3, 30)), duration, 200_000),
    ("adaptive", ADAPTIVE, squared_error, 20_000),
    ("adaptive", ADAPTIVE, posterior_variance, 512),
]

if __name__ == "__main__":
    print("| plan | statistic | value, µs a test | gradient, µs | ratio | first calls, s |")
    print("|---|---|---|---|---|---|")
    for name, plan, statistic, count in JOBS:

        def mean(life: jc.Lifetime, plan: jc.Plan, own: Any = (statistic, count)) -> jax.Array:
            return jc.expectation(KEY, life, plan, *own)

        programs = jax.jit(mean), jax.jit(jax.value_and_grad(mean, (0, 1)))
        cold, warm = np.transpose(
            [cold_and_warm(functools.partial(f, LIFE, plan), 7) for f in programs]
        )
        each = " | ".join(f"{x:.3g}" for x in (*(1e6 * warm / count), warm[1] / warm[0]))
        print(
            f"| {name} | {statistic.__name__} | {each} | {cold[0]:.1f}, {cold[1]:.1f} |", flush=True
        )
    print(f"peak {peak_megabytes():.0f} MB")
