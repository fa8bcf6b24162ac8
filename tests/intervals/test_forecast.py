"""Forecasts of counts, against convolutions, closed forms, published values and literal fleets."""

import functools

import numpy as np
import pytest
from scipy import stats

import jaxcens as jc
from experiments.forecast_coverage import misses
from jaxcens.numerics.binomial_sums import BinomialSums
from tests.support import KEY, close, more_cases, outside

FLEET = jc.LifeTest([3, 5, 8, 4, 9, 12], [0, 0, 0, 40, 25, 7], [1, 1, 1, 0, 0, 0])
AGES, UNITS = np.array([4.0, 9.0, 12.0]), np.array([40, 25, 7])


def convolved(units, chances):
    each = (stats.binom.pmf(np.arange(n + 1), n, p) for n, p in zip(units, chances, strict=True))
    return np.cumsum(functools.reduce(np.convolve, each))


def weibull_chances(fit, ages, later):
    life = stats.weibull_min(float(fit.params["shape"]), scale=float(fit.params["scale"]))
    return 1 - life.sf(later) / life.sf(ages)


@pytest.fixture(scope="module")
def fit():
    return jc.fit(jc.Weibull, FLEET)


@pytest.mark.parametrize(
    ("units", "chances"),
    [
        ([1], [0.5]),
        ([100, 10], [0.01, 0.9]),
        ([3, 4], [0.0, 1.0]),
        ([64], [0.5]),
        ([5000, 3000, 2], [0.3, 1e-4, 0.999]),
    ],
)
def test_a_sum_of_binomials_is_their_convolution(units, chances):
    sums = BinomialSums(np.array(units, float), np.array([chances]), np.ones(1))
    exact, at_most = convolved(units, chances), sums.distribution_function()
    counts = np.arange(len(exact))[:: 1 + len(exact) // 500]
    close([at_most(k) for k in counts], exact[counts], 0, 1e-9)
    assert sums.bounds(0.03, 0.07) == (np.argmax(exact > 0.03), np.argmax(exact >= 0.93))


def test_the_plug_in_count_by_each_horizon_and_in_each_period(fit):
    coming = jc.forecast(fit, [2, 6], method="plug-in", level=0.9)
    first, both = (weibull_chances(fit, AGES, AGES + h) for h in (2, 6))
    close(coming.expected, [UNITS @ first, UNITS @ both])
    close(coming.cdf(3), [convolved(UNITS, p)[3] for p in (first, both)])
    close(coming.periods.cdf(3)[1], convolved(UNITS, both - first)[3])
    assert coming.upper[1] == np.argmax(convolved(UNITS, both) >= 0.95)
    assert coming.units == 72 and "72 unfailed units of age 4 to 12" in coming.note
    assert "too narrow" in coming.caution


def test_one_side_an_age_limit_and_other_units(fit):
    bound = jc.forecast(fit, [2, 6], method="plug-in", side="upper", level=0.9, max_age=10)
    chances = weibull_chances(fit, AGES[:2], 10)
    close(bound.expected[1], UNITS[:2] @ chances)
    assert (bound.units, bound.lower[1]) == (65, 0)
    assert bound.upper[1] == np.argmax(convolved(UNITS[:2], chances) >= 0.9)
    new = jc.forecast(fit, [2, 6], method="plug-in", running=jc.LifeTest([0], [500], [0]))
    close(new.expected, 500 * fit.distribution.cdf(np.array([2.0, 6.0])))


@pytest.mark.parametrize(
    ("settings", "cause"),
    [
        ({"horizons": [3, 2]}, "rising"),
        ({"horizons": -1}, "positive"),
        ({"horizons": np.nan}, "finite"),
        ({"horizons": 1}, "needs key"),
        ({"horizons": 1, "max_age": 2}, "no unfailed unit younger than 2"),
        ({"horizons": 1, "method": "wald"}, "method"),
    ],
)
def test_refusals(fit, settings, cause):
    with pytest.raises(ValueError, match=cause):
        jc.forecast(fit, **settings)


@more_cases
def test_many_ages_are_grouped_with_next_to_no_error(fit):
    ages = np.linspace(0.5, 40, 300)
    fleet = jc.LifeTest(ages, np.full(300, 2), np.zeros(300))
    exact = convolved([2] * 300, weibull_chances(fit, ages, ages + 30))
    coming = jc.forecast(fit, 30, method="plug-in", running=fleet)
    counts = np.searchsorted(exact, [0.02, 0.5, 0.98])
    close([coming.cdf(k) for k in counts], exact[counts], 0, 2e-4)


@more_cases
def test_each_unit_runs_at_its_own_covariates():
    lots = {"lot": ["a", "a", "b", "b"]}
    data = jc.LifeTest([2, 5, 1, 5], [0, 10, 0, 20], [1, 0, 3, 0], covariates=lots)
    fit = jc.fit(jc.groups(a=jc.Exponential, b=jc.Exponential, by="lot"), data)
    rates = np.array([1 / 52, 3 / 103])
    close(jc.forecast(fit, 7, method="plug-in").expected, [10, 20] @ -np.expm1(-7 * rates))


@more_cases
def test_a_conjugate_posterior_gives_the_closed_form():
    exposure = 4 + float(FLEET.time_on_test)
    coming = jc.forecast(jc.posterior(jc.Exponential, FLEET, jc.priors.Gamma(2, 4)), 3.0)
    close(coming.expected, 72 * (1 - (exposure / (exposure + 3)) ** 5), 2e-3)
    close(coming.cdf(0), (exposure / (exposure + 72 * 3)) ** 5, 2e-3)


@pytest.mark.slow
def test_the_bearing_cages():
    fit, counts = jc.fit(jc.Weibull, outside("bearing_cage")), (0, 1, 2, 8, 9, 10, 12)
    exact = jc.forecast(fit, 300, method="plug-in")
    published = 0.00629, 0.03825, 0.11934, 0.92844, 0.96631, 0.98541, 0.99782
    close([exact.expected, *map(exact.cdf, counts)], [5.05821, *published], 0, 5.1e-6)
    coming = jc.forecast(fit, 300, level=0.9, key=KEY)
    refitted = 0.026, 0.092, 0.192, 0.812, 0.866, 0.905, 0.955  # by 8,000 refits in NumPy
    close(list(map(coming.cdf, counts)), refitted, 0, 0.012)
    assert (coming.units, coming.lower, coming.upper) == (1697, 1, 12)


@pytest.mark.slow
@pytest.mark.parametrize(("failures", "method"), [(15, "bootstrap"), (600, "normal")])
def test_the_bounds_cover_in_fleets_that_are_drawn_unit_by_unit(failures, method):
    found = misses(1, 100, failures, (method, "plug-in"), resamples=299)
    rates, errors = found.mean(0), found.std(0) / len(found) ** 0.5
    assert np.all(rates[0] < 0.05 + 3 * errors[0])
    assert rates[0, :, 1].sum() > 0.03  # and not by being needlessly wide
    assert np.all(rates[1, :, 1] > 0.1)
