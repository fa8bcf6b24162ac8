"""Quantiles and shortest intervals from weighted points, against those of known distributions."""

import jax.numpy as jnp
import numpy as np
import pytest
from scipy import optimize, stats

from jaxcens.core.compiling import jit
from jaxcens.numerics.weighted_quantiles import Bins, Distributions, Histograms
from tests.support import close

LAWS = [
    *map(stats.gamma, np.geomspace(0.5, 50, 25)),
    *map(stats.lognorm, np.linspace(0.1, 2, 25)),
    *map(stats.weibull_min, np.geomspace(1.2, 30, 15)),
]


@jit(static="nodes")
def figures(y, weights, level, nodes):
    bins = Bins.around(jnp.exp, y, weights, weights > 1e-14)
    histograms = Histograms.empty(len(y), nodes).added(bins, y, weights)
    window = jnp.asarray(0.3 if nodes > 1024 else 0.7)
    found = Distributions(bins, histograms, weights.sum(), window)
    return found.figures(jnp.array([0.025, 0.5]), level, [])[0]


def shortest(law, level):
    def width(low):
        return law.ppf(low + level) - law.ppf(low)

    low = optimize.minimize_scalar(width, bounds=(0, 1 - level), options={"xatol": 1e-12}).x
    return law.ppf([low, low + level])


@pytest.fixture(scope="module")
def points():
    """Logs of values at even steps in the normal score, with the median first; and weights."""
    z = np.roll(np.linspace(-7, 7, 20_001), 10_001)
    return np.log([law.ppf(stats.norm.cdf(z)) for law in LAWS]), stats.norm.pdf(z)


@pytest.mark.parametrize(("nodes", "error"), [(2**14, 3e-5), (2**10, 1e-3)])
@pytest.mark.parametrize("level", [0.5, 0.95, 0.999])
def test_skewed_distributions_and_poles(points, level, nodes, error):
    found = np.asarray(figures(*points, level, nodes))
    close(found[:, :2], [law.ppf([0.025, 0.5]) for law in LAWS], error)
    exact = np.array([shortest(law, level) for law in LAWS])
    close((found[:, 2:] - exact) / np.diff(exact), 0, 0, error)
