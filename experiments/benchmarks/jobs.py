"""Whole jobs, each for a new process: ``python jobs.py NAME``. Imports are part of the wait."""

import functools
import sys
import time
import timeit
import warnings
from typing import Any

import numpy as np

CELLS = [(n, n * k // 10, p) for n in (20, 30, 40, 50) for k in (5, 7, 9) for p in (0.1, 0.5, 0.9)]
TRUTH, REPLICATIONS = (0.8, 1.7), 10_000
LENGTHS = (8, 12, 17, 23, 30, 45, 60, 80, 110, 150, 220, 300)


def _library() -> tuple[Any, Any]:
    import jax

    import jaxcens as jc

    jax.config.update("jax_enable_x64", True)
    warnings.simplefilter("ignore")  # some fits fail, and a threshold has no Wald interval
    return jc, jax.random.key(0)


def loop() -> None:
    jc, key = _library()
    for cell in CELLS:
        life, plan = jc.ExponentiatedWeibull(*TRUTH), jc.BinomialRemovals(*cell)
        print(jc.study(key, life, plan, REPLICATIONS, fixed=["scale"]).bias)


def grid() -> None:
    jc, key = _library()
    life, plans = jc.ExponentiatedWeibull(*TRUTH), [jc.BinomialRemovals(*cell) for cell in CELLS]
    print(jc.study_grid(key, life, plans, REPLICATIONS, fixed=["scale"]))


def numba() -> None:
    from experiments.benchmarks import compiled, sampling

    sample = sampling.sampler(sampling.by_inversion(sampling.exponentiated_time))
    fit_all, truth = compiled.fitter(compiled.exponentiated), np.array(TRUTH)
    for cell in CELLS:
        print(np.nanmean(fit_all(np.log(truth), *sample(truth, *cell, REPLICATIONS)), 0) - truth)


def _built(name: str) -> Any:
    """A study of a family that is fitted from many starts, for any number of replications."""
    jc, key = _library()
    if name == "mixture":
        life = jc.mixture(a=jc.Weibull, b=jc.Weibull)(3.0, 1.0, 4.0, 3.0, 0.4)
        return functools.partial(jc.study, key, life, jc.BinomialRemovals(60, 50, 0.1))
    life = jc.shifted(jc.Exponential)(1.0, 2.0)
    return functools.partial(jc.study, key, life, jc.BinomialRemovals(50, 25, 0.1))


def _warm(study: Any, replications: int) -> None:
    """The last line printed is the least time of three runs, after compiling."""
    print(study(64).bias)
    print(min(timeit.repeat(lambda: study(replications), number=1, repeat=3)))


def mixture() -> None:
    print(_built("mixture")(500).bias)


def mixture_warm() -> None:
    _warm(_built("mixture"), 2000)


def threshold_warm() -> None:
    _warm(_built("threshold"), 20_000)


def _twelve(fit: Any) -> None:
    """The last line printed is the time, which leaves out the imports."""
    generator, start = np.random.default_rng(0), time.perf_counter()
    for length in LENGTHS:
        print(fit(100 * generator.weibull(1.5, length), generator.integers(0, 2, length)))
    print(time.perf_counter() - start)


def fits() -> None:
    jc = _library()[0]
    fit, family = jc.fit, jc.Weibull
    _twelve(lambda t, r: float(fit(family, jc.LifeTest(t, r)).params["shape"]))


def scipy() -> None:
    from scipy import stats

    _twelve(lambda t, r: stats.weibull_min.fit(stats.CensoredData(t, right=t[r > 0]), floc=0))


def imports() -> None:
    import jax  # noqa: F401


if __name__ == "__main__":
    jobs = loop, grid, numba, mixture, mixture_warm, threshold_warm, fits, scipy, imports
    {job.__name__: job for job in jobs}[sys.argv[1]]()
