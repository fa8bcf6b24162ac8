"""A user's own objective, and a penalty: in fits, intervals, plots and studies."""

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import pytest
from scipy import optimize, stats

import jaxcens as jc
from tests.support import FLUID, KEY, close

BEARINGS = jc.datasets.ball_bearings()
M, EXPOSURE = 8, float(FLUID.time_on_test)
SCHEME = jc.Progressive(FLUID.removed)


def cramer_von_mises(life, data):
    """For a complete sample. Any row of padding would move the plotting positions."""
    n = len(data.times)
    return jnp.sum((life.cdf(data.times) - (jnp.arange(n) + 0.5) / n) ** 2)


def moment_gap(life, data):
    """Its minimum is the unbiased estimate of an exponential rate."""
    return jnp.log(life.rate * data.time_on_test / (data.failures - 1)) ** 2


def gamma_penalty(life):
    """Under it the log-likelihood of an exponential rate has 3 more failures, in 20 more hours."""
    return 20 * life.rate - 3 * jnp.log(life.rate)


@pytest.mark.parametrize("factor", [1.0, 1e-12, 1e9])
def test_an_objective_reaches_scipys_minimum_on_any_scale(factor):
    def distance(logs):
        shape, scale = np.exp(logs)
        return stats.cramervonmises(BEARINGS.times, "weibull_min", (shape, 0, scale)).statistic

    best = optimize.minimize(distance, [1, 4], method="Nelder-Mead", tol=1e-12).x
    fit = jc.fit(jc.Weibull, BEARINGS, method=lambda *x: factor * cramer_von_mises(*x))
    close(list(fit.params.values()), np.exp(best), 1e-6)
    close(fit.log_likelihood, jc.log_likelihood(fit.distribution, BEARINGS))
    assert np.isnan(list(fit.stderr.values())).all() and "by your objective" in str(fit)


def test_an_objective_sees_every_column_and_may_have_no_minimum():
    data = jc.LifeTest([1.0, 2.0, 4.0], covariates={"weight": [3.0, 2.0, 1.0]})

    def squares(life, data):
        return data.covariates["weight"] @ (data.times - 1 / life.rate) ** 2

    close(jc.fit(jc.Exponential, data, method=squares).params["rate"], 6 / 11)
    fit = jc.fit(jc.Exponential, FLUID, method=lambda life, data: 1 / life.rate)
    assert fit.status == "no_maximum" and "minus what is minimised" in str(fit.status)


def test_an_objective_is_batched_and_differentiated():
    def rate(factor):
        data = jc.LifeTest(factor * FLUID.times, FLUID.removed)
        return jc.fit(jc.Exponential, data, method=moment_gap).params["rate"]

    factors = jnp.array([1.0, 2.0])
    values, slopes = jax.vmap(jax.value_and_grad(rate))(factors)
    close(values, (M - 1) / EXPOSURE / factors)
    close(slopes, -values / factors)


def test_an_objective_has_only_the_intervals_that_are_right_for_it():
    flags = np.r_[np.ones(M), np.zeros(11)]  # a row for each unit, unlike the simulated tests
    times = np.r_[FLUID.times, np.repeat(FLUID.times, FLUID.removed)]
    fit = jc.fit(jc.Exponential, jc.LifeTest.from_events(times, flags), method=moment_gap)
    for method in ("log", "wald", "profile", "bootstrap-t"):
        with pytest.raises(ValueError, match="percentile"):
            jc.interval(fit, "rate", method=method, plan=SCHEME, key=KEY)
    span = jc.interval(fit, "rate", method="percentile", plan=SCHEME, key=KEY, resamples=19_999)
    close(list(span), fit.params["rate"] * (M - 1) / stats.gamma.ppf([0.975, 0.025], M), 0.03)
    with pytest.raises(ValueError, match="plug-in"):
        jc.prediction_interval(fit, key=KEY)
    ax = jc.plot.survival(fit)
    assert "band" not in str([text.get_text() for text in ax.get_legend().get_texts()])
    plt.close(ax.figure)


def test_an_objective_that_has_changed_is_not_replayed():
    def gap(life, data):
        return jnp.log(life.rate * data.time_on_test / (data.failures - less)) ** 2

    fits = []
    for less in (0.0, 1.0):
        fits.append(jc.fit(jc.Exponential, FLUID, method=gap))
        close(fits[-1].params["rate"], (M - less) / EXPOSURE)
    with pytest.raises(ValueError, match="has changed"):
        jc.interval(fits[0], "rate", method="percentile", plan=SCHEME, key=KEY)


def test_a_penalty_is_taken_off_the_log_likelihood():
    fit = jc.fit(jc.Exponential, FLUID, penalty=gamma_penalty)
    rate = (M + 3) / (EXPOSURE + 20)
    close([fit.params["rate"], fit.stderr["rate"]], [rate, rate / np.sqrt(M + 3)])
    close(fit.log_likelihood, M * np.log(rate) - rate * EXPOSURE)

    def excess(ratio):
        return 2 * (M + 3) * (ratio - 1 - np.log(ratio)) - stats.chi2.ppf(0.95, 1)

    span = jc.interval(fit, "rate", method="profile")
    close(list(span), [rate * optimize.brentq(excess, *x) for x in ((0.1, 1), (1, 9))], 1e-6)
    assert fit.method == "penalised-likelihood" and "penalty" in span.note
    with pytest.raises(ValueError, match="by likelihood"):
        jc.likelihood_ratio_test(fit, fit)


def test_a_penalty_gives_a_group_with_no_failures_an_estimate():
    data = jc.LifeTest([2.0, 3.0, 5.0], [0, 0, 2], [1, 1, 0], covariates={"group": list("aab")})
    family = jc.groups(a=jc.Exponential, b=jc.Exponential)
    fit = jc.fit(family, data, penalty=lambda life: -jnp.log(life.a_rate * life.b_rate) / 2)
    close(list(fit.params.values()), [2.5 / 5, 0.5 / 10])


def test_a_study_takes_objectives_and_penalties():
    life, plan, count = jc.Exponential(2.0), jc.TypeII(12, 6), 300
    keys = jax.vmap(lambda i: jax.random.fold_in(KEY, i))(jnp.arange(count))
    exposures = jax.vmap(lambda key: jc.sample(key, life, plan).time_on_test)(keys)
    estimators = {"MLE": "likelihood", "unbiased": moment_gap}
    grid = jc.study(KEY, life, plan, count, estimators=estimators, keep=True)
    close(grid["unbiased"].estimates["rate"], 5 / exposures)
    close(grid["MLE"].estimates["rate"], 6 / exposures)
    assert list(grid["MLE"].coverage) == ["wald"] and not grid["unbiased"].coverage
    shrunk = jc.study(KEY, life, plan, count, penalty=gamma_penalty, keep=True)
    close(shrunk.estimates["rate"], 9 / (exposures + 20))
    with pytest.raises(ValueError, match="percentile"):
        jc.study(KEY, life, plan, count, estimator=moment_gap, intervals=["log"])


@pytest.mark.parametrize(
    ("options", "reason"),
    [
        ({"method": lambda life, data: life.cdf(data.times)}, "one number"),
        ({"method": lambda life, data: np.sum(np.asarray(data.times))}, "written in JAX"),
        ({"method": lambda life, data: data.times[data.failed > 0].sum()}, "written in JAX"),
        ({"penalty": 0.1}, "function of a lifetime"),
        ({"penalty": gamma_penalty, "method": "least-squares"}, "takes no penalty"),
    ],
)
def test_what_is_no_objective_is_refused(options, reason):
    with pytest.raises(ValueError, match=reason):
        jc.fit(jc.Exponential, FLUID, **options)
