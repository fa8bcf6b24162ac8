"""Tests with binomial removals, drawn in Numba as a hand-written study would draw them."""

import math
from typing import Any

import numba
import numpy as np
from numpy import ndarray

from experiments.benchmarks.compiled import jit


@jit
def weibull_time(truth: ndarray, clock: float) -> float:
    return truth[1] * clock ** (1 / truth[0])


@jit
def exponentiated_time(truth: ndarray, clock: float) -> float:
    return (-math.log1p(-((-math.expm1(-clock)) ** (1 / truth[1])))) ** (1 / truth[0])


@jit
def gamma_life(truth: ndarray) -> float:
    return np.random.gamma(truth[0], 1 / truth[1])


@jit
def lognormal_life(truth: ndarray) -> float:
    return truth[0] * math.exp(truth[1] * np.random.standard_normal())


@jit
def lindley_life(truth: ndarray) -> float:
    """An exponential, or the sum of two."""
    life = np.random.standard_exponential()
    if np.random.random() * (1 + truth[0]) < 1:
        life += np.random.standard_exponential()
    return life / truth[0]


def by_inversion(time_at: Any) -> Any:
    """One test from exponential spacings, for a family whose quantiles have a closed form."""

    @jit
    def draw(truth: ndarray, n: int, p: float, times: ndarray, removed: ndarray) -> None:
        m, spare, clock = len(times), n - len(times), 0.0
        for i in range(m):
            clock += np.random.standard_exponential() / (spare + m - i)
            times[i] = time_at(truth, clock)
            removed[i] = np.random.binomial(spare, p) if i < m - 1 else spare
            spare -= removed[i]

    return draw


def by_units(life: Any) -> Any:
    """One test on n drawn lifetimes, for a family that is quicker to draw than to invert."""

    @jit
    def draw(truth: ndarray, n: int, p: float, times: ndarray, removed: ndarray) -> None:
        m, units = len(times), np.array([life(truth) for _ in range(n)])
        for i in range(m):
            first, spare = np.argmin(units[:n]), n - (m - i)
            times[i], units[first] = units[first], units[n - 1]
            removed[i] = np.random.binomial(spare, p) if i < m - 1 else spare
            n -= 1
            for _ in range(removed[i]):
                units[np.random.randint(n)], n = units[n - 1], n - 1

    return draw


def sampler(draw: Any) -> Any:
    """A parallel loop that gives the times and removals of many tests."""

    @numba.njit(parallel=True)
    def sample(truth: ndarray, n: int, m: int, p: float, count: int) -> tuple[ndarray, ndarray]:
        times, removed = np.empty((count, m)), np.empty((count, m), np.int32)
        for row in numba.prange(count):
            draw(truth, n, p, times[row], removed[row])
        return times, removed

    return sample
