"""How often a forecast's bounds miss: ``python -m experiments.forecast_coverage [--seed S]``.

Each fleet has twenty cohorts of equal size, aged 50 to 1,000, whose lives are Weibull with shape 2.
They are drawn unit by unit in NumPy. The future is drawn 2,000 times for each fleet.
"""

import argparse
import warnings

import jax
import numpy as np

import jaxcens as jc

AGES, HORIZONS, SHAPE, LEVEL = np.arange(1, 21) * 50.0, np.array([100.0, 500.0]), 2.0, 0.9


def misses(
    seed: int, fleets: int, failures: float, methods: tuple[str, ...], resamples: int = 999
) -> np.ndarray:
    """[fleet, method, side, horizon]: the chance of a count below the bounds, and above them."""
    generator, found = np.random.default_rng(seed), []
    ages = np.repeat(AGES, 100)
    scale = (np.sum(ages**SHAPE) / failures) ** (1 / SHAPE)
    for key in jax.random.split(jax.random.key(seed), fleets):
        lives = scale * generator.weibull(SHAPE, len(ages))
        running = (lives > ages).reshape(len(AGES), -1).sum(1)
        failed = lives[lives <= ages]
        is_failure = np.arange(len(failed) + len(AGES)) < len(failed)
        counts = np.r_[np.ones(len(failed)), running]
        if len(failed) < 2:
            continue
        fit = jc.fit(jc.Weibull, jc.LifeTest.from_events(np.r_[failed, AGES], is_failure, counts))
        rises = ((AGES + HORIZONS[:, None]) / scale) ** SHAPE - (AGES / scale) ** SHAPE
        future = generator.binomial(running, -np.expm1(-rises), (2000, *rises.shape)).sum(-1)
        with warnings.catch_warnings(action="ignore"):  # of few failures
            each = [
                jc.forecast(fit, HORIZONS, level=LEVEL, key=key, method=x, resamples=resamples)
                for x in methods
            ]
        found.append([[(future < x.lower).mean(0), (future > x.upper).mean(0)] for x in each])
    return np.array(found)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--fleets", type=int, default=400)
    arguments = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    print("| failures so far | method | within 100 | within 500 | error |\n|---|---|---|---|---|")
    for failures, method in (
        (6, "bootstrap"),
        (15, "bootstrap"),
        (60, "bootstrap"),
        (600, "normal"),
    ):
        found = 100 * misses(arguments.seed, arguments.fleets, failures, (method, "plug-in"))
        for name, own in zip((method, "plug-in"), found.swapaxes(0, 1), strict=True):
            cells = " | ".join(f"{low:.1f}, {high:.1f}" for low, high in own.mean(0).T)
            error = own.std(0).max() / len(own) ** 0.5
            print(f"| {failures} | {name} | {cells} | {error:.1f} |", flush=True)


if __name__ == "__main__":
    main()
