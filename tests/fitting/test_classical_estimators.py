"""Linear, approximate, minimum-distance and rank estimators, and the correction of bias."""

import jax
import numpy as np
import pytest
from scipy import optimize, special, stats

import jaxcens as jc
from tests.support import FLUID, KEY, MyWeibull, close, more_cases, quick_first, within_error

TIMES, REMOVED = np.asarray(FLUID.times), np.asarray(FLUID.removed)
PLAN, LOGS = jc.Progressive(REMOVED), np.log(TIMES)
AT_RISK = np.cumsum(REMOVED[::-1] + 1.0)[::-1]


def location_and_scale(fit):
    """Those of the log time, and their covariance."""
    if isinstance(fit.distribution, jc.LogNormal):
        return np.array([fit.params["mu"], fit.params["sigma"]]), np.asarray(fit.covariance)
    shape, scale = (float(fit.params[name]) for name in ("shape", "scale"))
    slopes = np.array([[0, 1 / scale], [-1 / shape**2, 0]])
    return np.array([np.log(scale), 1 / shape]), slopes @ np.asarray(fit.covariance) @ slopes.T


BLUE = {  # the estimates; then their variances and covariance, over the squared scale
    jc.Weibull: ([2.408281, 1.157958], [0.186699, 0.105933, 0.07475]),
    jc.LogNormal: ([2.037962, 1.844076], [0.103457, 0.083305, 0.049981]),
}
BLUE[MyWeibull] = BLUE[jc.Weibull]


@pytest.mark.parametrize("family", quick_first(list(BLUE), jc.Weibull))
def test_best_linear_unbiased_estimates_of_the_fluid(family):
    estimates, covariance = location_and_scale(jc.fit(family, FLUID, method="blue"))
    close(estimates, BLUE[family][0], 0, 1e-6)
    close(covariance[[0, 1, 0], [0, 1, 1]] / estimates[1] ** 2, BLUE[family][1], 0, 1e-6)


@more_cases
def test_a_row_for_each_unit_and_odd_units_change_nothing():
    times, events = np.repeat(TIMES, REMOVED + 1) * 1e-9, np.zeros(19)
    events[np.cumsum(REMOVED + 1) - 1] = 1
    for method in ("blue", "approximate", "rank-regression", "cramer-von-mises"):
        fit = jc.fit(jc.Weibull, jc.LifeTest.from_events(times, events), method=method)
        own = jc.fit(jc.Weibull, FLUID, method=method)
        close(fit.params["shape"], own.params["shape"], 1e-7)
        close(fit.stderr["scale"], own.stderr["scale"] * 1e-9, 1e-6)


@more_cases
def test_the_two_parameter_exponential_has_its_closed_form():
    fit = jc.fit(jc.shifted(jc.Exponential), jc.LifeTest(TIMES + 5, REMOVED), method="blue")
    mean = (REMOVED + 1) @ (TIMES - TIMES[0]) / 7
    close([1 / fit.params["rate"], fit.params["threshold"]], [mean, 5.19 - mean / 19], 1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("plan", [jc.Progressive("2, 0, 0, 3"), jc.BinomialRemovals(8, 4, 0.3)])
def test_they_are_unbiased_in_a_study(plan):
    result = jc.study(KEY, jc.LogNormal(1.0, 0.5), plan, 20_000, estimator="blue", keep=True)
    within_error(np.c_[result.estimates["mu"], result.estimates["sigma"]], [1.0, 0.5])


@pytest.mark.slow
def test_a_regressions_are_unbiased():
    life = jc.regression(jc.LogNormal, mu="x")(1.0, -0.01, 0.5)
    plan = jc.Arms(
        [(jc.Progressive(r), {"x": x}) for r, x in (([3, 0, 1], 100.0), ([0, 4], 300.0))]
    )
    result = jc.study(KEY, life, plan, 20_000, estimator="blue", keep=True)
    within_error(np.stack(list(result.estimates.values()), 1), list(life.params.values()))


def test_approximate_estimates_solve_the_linearised_equations():
    """The closed form of Balakrishnan, Kannan, Lin and Wu (2004)."""
    cumhaz = -np.log(np.cumprod(AT_RISK / (AT_RISK + 1)))
    a, b = (REMOVED + 1) * cumhaz * (1 - np.log(cumhaz)) - 1, (REMOVED + 1) * cumhaz
    gaps = LOGS - b @ LOGS / b.sum()
    scale = max(np.roots([8, -a @ gaps, -b @ gaps**2]))
    expected = b @ LOGS / b.sum() + scale * a.sum() / b.sum(), scale
    close(location_and_scale(jc.fit(jc.Weibull, FLUID, method="approximate"))[0], expected, 1e-8)


@more_cases
def test_approximate_estimates_of_a_complete_lognormal_sample_are_the_exact_ones():
    fit = jc.fit(jc.LogNormal, jc.LifeTest(TIMES), method="approximate")
    close(location_and_scale(fit)[0], [LOGS.mean(), LOGS.std()], 1e-8)


def test_rank_regression_of_the_fluid():
    fit = jc.fit(jc.Weibull, FLUID, method="rank-regression")
    close([fit.params["shape"], fit.params["scale"]], [0.803466, 11.78302], 1e-6)


@more_cases
def test_rank_regression_adjusts_for_suspensions_between_failures():
    times, events = np.array([5, 8, 11, 12, 20, 31, 40.0]), np.array([0, 1, 0, 1, 1, 0, 1])
    ranks = [0.0]
    for place in np.flatnonzero(events):
        ranks.append(ranks[-1] + (8 - ranks[-1]) / (8 - place))
    line = stats.linregress(
        stats.norm.ppf((np.array(ranks[1:]) - 0.3) / 7.4), np.log(times[events > 0])
    )
    fit = jc.fit(jc.LogNormal, jc.LifeTest.from_events(times, events), method="rank-regression")
    close(location_and_scale(fit)[0], [line.intercept, line.slope], 1e-8)


def test_cramer_von_mises_minimises_the_textbook_statistic():
    data = jc.datasets.ball_bearings()

    def statistic(u):
        return stats.cramervonmises(
            data.times, "weibull_min", (np.exp(u[0]), 0, np.exp(u[1]))
        ).statistic

    best = optimize.minimize(statistic, [0.7, 4.4], method="Nelder-Mead", tol=1e-12)
    close(
        list(jc.fit(jc.Weibull, data, method="cramer-von-mises").params.values()),
        np.exp(best.x),
        1e-6,
    )


@pytest.mark.slow
def test_each_ones_standard_errors_are_its_real_spread():
    methods = "blue", "approximate", "rank-regression", "cramer-von-mises"
    plan, life = jc.Progressive("1*119, 30"), jc.Weibull(1.5, 2.0)
    for result in jc.study(KEY, life, plan, 4000, estimators={x: x for x in methods}).studies:
        assert result.failed == 0
        for name in life.params:
            close(result.variance[name], result.mse[name], 0.2)


def test_what_they_cannot_serve_is_refused():
    with pytest.raises(ValueError, match="location-scale"):
        jc.fit(jc.Gamma, FLUID, method="approximate")
    with pytest.raises(ValueError, match="withdrawn at 3, when none failed"):
        jc.fit(jc.Weibull, jc.LifeTest([1, 2, 3], [0, 0, 4], [1, 1, 0]), method="blue")


@more_cases
def test_a_study_gives_no_linear_estimate_for_a_test_that_stopped_at_a_set_time():
    with pytest.warns(UserWarning, match="fits failed"):
        result = jc.study(KEY, jc.Weibull(1.0, 1.0), jc.TypeI(30, 0.5), 40, estimator="blue")
    assert result.failed == 40


@pytest.mark.slow
def test_linear_predictions_are_goldbergers_and_their_intervals_are_exact():
    fit = jc.fit(jc.Weibull, FLUID, method="blue")
    span = jc.prediction_interval(fit, [0, 3], method="blup", key=KEY, resamples=49_999)
    whole = jc.Progressive([*REMOVED[:-1], 0, 0, 3])
    means, covariance = map(np.asarray, jc.failure_moments(jc.Weibull(1, 1), whole, jax.numpy.log))
    expected = 2.408281 + 1.157958 * means
    pulls = covariance[8:, :8] @ np.linalg.solve(covariance[:8, :8], LOGS - expected[:8])
    close(span.estimate, np.exp(expected[8:] + pulls), 1e-5)
    # The first ends' pivot, from a test run unit by unit.
    waits = np.random.default_rng(0).exponential(size=(200_000, 9))
    y = np.log(np.cumsum(waits / np.r_[AT_RISK, 5], 1))
    terms, inverse = np.c_[np.ones(8), means[:8]], np.linalg.inv(covariance[:8, :8])
    fitted = y[:, :8] @ inverse @ terms @ np.linalg.inv(terms.T @ inverse @ terms)
    guess = fitted @ [1, means[8]] + (y[:, :8] - fitted @ terms.T) @ inverse @ covariance[:8, 8]
    upper = np.quantile((y[:, 8] - guess) / fitted[:, 1], 0.975)
    close(span.upper[0], span.estimate[0] * np.exp(1.157958 * upper), 0.04)


def test_an_exponentials_bias_is_its_rate_over_its_failures():
    fit = jc.fit(jc.Exponential, FLUID)
    corrected = jc.bias_corrected(fit, PLAN)
    close(corrected.params["rate"], fit.params["rate"] * 7 / 8)
    assert corrected.method == "bias-corrected"
    with pytest.raises(ValueError, match="before the correction"):
        jc.interval(corrected, "rate", method="profile")


@more_cases
def test_the_bias_of_a_complete_weibull_and_gamma_sample():
    data = jc.datasets.ball_bearings()
    fit = jc.fit(jc.Weibull, data)
    close(jc.bias_corrected(fit).params["shape"], fit.params["shape"] * (1 - 1.37953 / 23), 1e-6)
    fit = jc.fit(jc.Gamma, data)
    a = float(fit.params["shape"])
    first, second = special.polygamma([1, 2], a)
    bias = (a * (first - a * second) - 2) / (2 * 23 * (a * first - 1) ** 2)
    close(jc.bias_corrected(fit).params["shape"], a - bias, 1e-6)


@more_cases
def test_the_bias_under_a_time_limit_and_under_inspection():
    """Both by the delta method, for the rate as a function of the mean count and running time."""
    timed = jc.LifeTest([0.2, 0.5, 0.7, 1.0], [0, 0, 0, 7], [1, 1, 1, 0])
    rate = 3 / 8.4
    share = -np.expm1(-rate)
    bias = rate * (share - rate * np.exp(-rate)) / (10 * share**2)
    found = jc.bias_corrected(jc.fit(jc.Exponential, timed), jc.TypeI(10, 1.0))
    close(found.params["rate"], rate - bias, 1e-7)
    counted = jc.LifeTest.from_intervals([0, 1], [1, np.inf], [3, 7])
    found = jc.bias_corrected(jc.fit(jc.Exponential, counted), jc.Inspections(10, [1.0]))
    close(found.params["rate"], -np.log(0.7) - 0.3 / (2 * 10 * 0.7), 1e-7)


@more_cases
def test_each_causes_bias_is_its_rate_over_all_the_failures():
    data = jc.LifeTest(TIMES, REMOVED, cause=list("aabababa"))
    fit = jc.fit(jc.competing(a=jc.Exponential, b=jc.Exponential), data)
    close(
        list(jc.bias_corrected(fit).params.values()),
        np.array(list(fit.params.values())) * 7 / 8,
        1e-7,
    )


@pytest.mark.slow
def test_the_correction_takes_off_most_of_the_bias_in_a_study():
    plan, life = jc.Adaptive("1*15", 1.0), jc.Weibull(1.5, 2.0)
    both = {
        "ML": "likelihood",
        "CS": lambda data: jc.bias_corrected(jc.fit(jc.Weibull, data), plan),
    }
    grid = jc.study(KEY, life, plan, 2000, estimators=both)
    assert abs(grid.studies[1].bias["shape"]) < 0.25 * grid.studies[0].bias["shape"]
