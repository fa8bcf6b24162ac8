import jax
import numpy as np
import pytest
from scipy import integrate, stats

import jaxcens as jc
from tests.support import FLUID, KEY, WEIBULL, close, more_cases, samples


@pytest.mark.slow
def test_the_fit_test_has_its_size_and_power():
    plan = jc.Adaptive("1*40", 2.0)

    @jax.jit
    def p_values(tests):
        def one(item):
            fit = jc.fit(jc.Weibull, item[1])
            return jc.goodness_of_fit(fit, plan=plan, key=item[0], resamples=199).p_value

        return jax.lax.map(one, (jax.random.split(jax.random.key(5), 2000), tests))

    assert abs(np.mean(p_values(samples(WEIBULL, plan, 2000)) <= 0.05) - 0.05) < 0.015
    assert np.mean(p_values(samples(jc.Frechet(2.0, 1.0), plan, 2000)) <= 0.05) > 0.7


def statistic_of(fit, plan, name):
    return jc.goodness_of_fit(fit, plan=plan, key=KEY, statistic=name, resamples=9).statistic


def textbook_distances(times, cdf):
    chances, n = cdf(np.asarray(times)), len(times)
    logs = np.log(chances) + np.log1p(-chances[::-1])
    return {
        "anderson-darling": -n - np.arange(1, 2 * n, 2) @ logs / n,
        "cramer-von-mises": stats.cramervonmises(times, cdf).statistic,
        "kolmogorov-smirnov": stats.kstest(times, cdf).statistic,
    }


def test_distances_are_the_classical_ones_on_complete_data():
    for times in (FLUID.times, [1.0, 1, 2, 2, 2, 5, 9, 9]):
        fit = jc.fit(jc.Exponential, jc.LifeTest(times))
        for name, expected in textbook_distances(times, fit.distribution.to_scipy().cdf).items():
            close(statistic_of(fit, jc.Complete(8), name), expected)


@pytest.mark.slow
def test_an_early_outlier_counts_for_more_the_earlier_it_is():
    rest = stats.weibull_min(10, scale=100).ppf((np.arange(499) + 0.5) / 499)
    found = []
    for first in (10, 5, 1):
        fit = jc.fit(jc.Weibull, jc.LifeTest(np.append(first, rest)))
        right = textbook_distances(fit.data.times, fit.distribution.to_scipy().cdf)
        found.append(statistic_of(fit, jc.Complete(500), "anderson-darling"))
        close(found[-1], right["anderson-darling"], 1e-8)
    assert found == sorted(found)


def test_distances_of_censored_data_are_integrals_to_the_end_of_the_test():
    fit, steps = jc.fit(jc.Exponential, FLUID), jc.kaplan_meier(FLUID)
    life, times = fit.distribution.to_scipy(), np.asarray(FLUID.times)
    weights = {
        "anderson-darling": lambda t: life.pdf(t) / life.cdf(t) / life.sf(t),
        "cramer-von-mises": life.pdf,
    }
    for name, weight in weights.items():
        area, _ = integrate.quad(
            lambda t, w=weight: (steps(t) - life.sf(t)) ** 2 * w(t), 0, times[-1], points=times[:-1]
        )
        close(statistic_of(fit, jc.Progressive(FLUID.removed), name), 19 * area)


def test_a_ranking_outlives_its_failures():
    class Broken(jc.Lifetime):
        rate: float = jc.positive()

    ranking = jc.compare(FLUID, [jc.ExponentiatedWeibull, Broken, jc.Weibull, jc.Exponential])
    assert list(ranking.fits) == ["Exponential", "Weibull"]
    assert [row["status"] for row in ranking.rows()[2:]] == ["no maximum", "error"]
    close(ranking.best.aic, 2 - 16 * (np.log(8 / FLUID.time_on_test) - 1))


def test_likelihood_ratios():
    data = jc.LifeTest([0.9, 1.4, 1.9, 2.2, 2.6, 3.1, 3.3, 4.5])
    exponential, weibull, gompertz, lognormal = (
        jc.fit(family, data) for family in (jc.Exponential, jc.Weibull, jc.Gompertz, jc.LogNormal)
    )
    for large, share in ((weibull, 1), (gompertz, 0.5)):
        statistic = 2 * (large.log_likelihood - exponential.log_likelihood)
        close(
            jc.likelihood_ratio_test(exponential, large).p_value,
            share * stats.chi2.sf(statistic, 1),
        )
    for small, large, cause in (
        (exponential, lognormal, "not a special case"),
        (weibull, exponential, "more free"),
        (exponential, jc.fit(jc.Weibull, FLUID), "same data"),
    ):
        with pytest.raises(ValueError, match=cause):
            jc.likelihood_ratio_test(small, large)


@more_cases
def test_the_spacings_statistics_are_the_published_ones():
    data = jc.datasets.insulating_fluid()
    at_risk = np.cumsum(np.asarray(data.removed)[::-1] + 1)[::-1]
    shares = at_risk * np.diff(data.times, prepend=0) / data.time_on_test
    expected = {
        "spacings": np.arange(7, -1, -1) @ shares / 7,
        "greenwood": shares @ shares,
        "moran": -np.log(8 * shares).sum(),
    }
    fit = jc.fit(jc.Exponential, data)
    tests = {x: jc.goodness_of_fit(fit, key=KEY, statistic=x, resamples=19_999) for x in expected}
    close([x.statistic for x in tests.values()], list(expected.values()))
    below = stats.irwinhall.cdf(7 * expected["spacings"], 7)  # it is a mean of uniform numbers
    close(tests["spacings"].p_value, 2 * min(below, 1 - below), 0, 0.025)


@more_cases
def test_tied_failures_share_a_spacing():
    fit = jc.fit(jc.Exponential, jc.LifeTest([1, 3, 3, 4]))
    test = jc.goodness_of_fit(fit, key=KEY, statistic="moran", resamples=19_999)
    close(test.statistic, -np.log(4 * np.array([4, 3, 3, 1]) / 11).sum())


@pytest.mark.slow
@pytest.mark.parametrize("is_planned", [True, False])
def test_inspected_data_are_tested_at_the_right_size_and_with_power(is_planned):
    plan = jc.Inspections(80, [0.5, 1, 1.5, 2, 3], 0.1)

    def rejections(life, count):
        fits = (
            jc.fit(jc.Exponential, jc.sample(jax.random.key(i), life, plan)) for i in range(count)
        )
        asked = {"plan": plan if is_planned else None, "resamples": 99}
        tests = (
            jc.goodness_of_fit(x, key=jax.random.key(-i), **asked) for i, x in enumerate(fits, 1)
        )
        return [test.p_value <= 0.2 for test in tests]

    close(np.mean(rejections(jc.Exponential(0.5), 500)), 0.2, 0, 0.06)
    assert np.mean(rejections(jc.Weibull(2.0, 2.0), 20)) > 0.9


def test_counts_that_any_fit_can_match_are_not_tested():
    data = jc.LifeTest.from_intervals([0, 1, 2], [1, 2, np.inf], [5, 4, 9])
    with pytest.raises(ValueError, match="nothing to test"):
        jc.goodness_of_fit(jc.fit(jc.Weibull, data), key=KEY)
