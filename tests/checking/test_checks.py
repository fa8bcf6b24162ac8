import jax
import numpy as np
import pytest
from scipy import stats

import jaxcens as jc
from tests.support import FLUID, KEY, WEIBULL, close, samples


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


def test_distances_are_the_classical_ones_on_complete_data():
    data = jc.LifeTest(FLUID.times)
    fit = jc.fit(jc.Exponential, data)
    cdf = fit.distribution.to_scipy().cdf
    for name, expected in {
        "kolmogorov-smirnov": stats.kstest(data.times, cdf).statistic,
        "cramer-von-mises": (stats.cramervonmises(data.times, cdf).statistic - 1 / 96) / 8,
    }.items():
        close(
            jc.goodness_of_fit(fit, plan=jc.Complete(8), key=KEY, statistic=name).statistic,
            expected,
        )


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
