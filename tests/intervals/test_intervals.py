import numpy as np
import pytest
from scipy import integrate, optimize, stats

import jaxcens as jc
from experiments.published import numbers, table
from tests.support import FLUID, KEY, close, more_cases, samples, within_error

FLUID_PLAN = jc.Progressive(FLUID.removed)
Z = stats.norm.ppf(0.975) * np.array([-1, 1])


@pytest.fixture(scope="module")
def fit():
    return jc.fit(jc.Weibull, FLUID)


def test_wald_and_log_follow_the_range_of_the_quantity(fit):
    shape, stderr = fit.params["shape"], fit.stderr["shape"]
    close([*jc.interval(fit, "shape", method="wald")], shape + Z * stderr)
    close([*jc.interval(fit, "shape")], shape * np.exp(Z * stderr / shape))
    close([*jc.interval(fit, lambda life: life.shape - 1)], shape - 1 + Z * stderr)
    times = np.array([1e-300, 1e-3, 0.05, 5.0, 1e4])
    with pytest.warns(UserWarning, match="has no width"):  # the last reliability rounds to 0
        wald = jc.interval(fit, lambda life: life.sf(times), method="wald")
    logit = jc.interval(fit, lambda life: life.sf(times), method="log")
    assert wald.upper[2] > 1
    assert np.all((logit.lower >= 0) & (logit.lower <= logit.upper) & (logit.upper <= 1))
    p = logit.estimate[3]
    close(
        logit.upper[3], stats.logistic.cdf(np.log(p / (1 - p)) + wald.width[3] / 2 / (p * (1 - p)))
    )
    assert (wald.method, logit.method) == ("wald", "log")


def test_profile_of_a_function_against_reparameterisation(fit):
    t, r = np.asarray(FLUID.times), np.asarray(FLUID.removed)

    def deviance(b10):
        def loss(shape):
            life = stats.weibull_min(shape, scale=b10 / (-np.log(0.9)) ** (1 / shape))
            return -life.logpdf(t).sum() - r @ life.logsf(t)

        best = optimize.minimize_scalar(loss, bounds=(0.1, 5), options={"xatol": 1e-10})
        return 2 * (best.fun + float(fit.log_likelihood)) - Z[1] ** 2

    ends = [optimize.brentq(deviance, *bracket) for bracket in ((0.01, 0.9), (0.9, 5))]
    close([*jc.interval(fit, jc.Quantile(0.1), method="profile")], ends, 1e-7)


@pytest.mark.slow
def test_a_profile_that_never_crosses_is_open():
    fit = jc.fit(jc.Gompertz, jc.LifeTest([0.3, 0.9, 1.4, 2.2, 3.9]))
    lower, upper = jc.interval(fit, "shape", method="profile")
    assert lower == 0
    assert fit.params["shape"] < upper < 5
    bearings = jc.fit(jc.ExponentiatedWeibull, jc.datasets.ball_bearings())
    lower, upper = jc.interval(bearings, "power", method="profile", level=0.99)
    held = jc.fit(jc.ExponentiatedWeibull, bearings.data, fixed={"power": lower})
    close(2 * (bearings.log_likelihood - held.log_likelihood), stats.chi2.ppf(0.99, 1), 1e-6)
    assert upper == np.inf


def test_exponential_intervals_reach_their_closed_forms():
    fit = jc.fit(jc.Exponential, FLUID)
    pivots, total = stats.gamma(8).ppf([0.025, 0.975]), float(FLUID.time_on_test)
    close([*jc.interval(fit, "rate", method="exact")], pivots / total)
    close([*jc.interval(fit, lambda life: life.mean(), method="exact")], total / pivots[::-1])
    replay = {"plan": FLUID_PLAN, "key": KEY, "resamples": 200_000}
    close([*jc.interval(fit, "rate", method="bootstrap-t", **replay)], pivots / total, 0.01)
    close(
        [*jc.interval(fit, "rate", method="percentile", **replay)], 64 / total / pivots[::-1], 0.01
    )


def test_failed_resamples_are_counted():
    data = jc.LifeTest([0.5, 1.0], [0, 4], [1, 0])
    fit = jc.fit(jc.Exponential, data)
    span = jc.interval(fit, "rate", method="percentile", plan=jc.TypeI(5, 1.0), key=KEY)
    assert abs(span.failed / 1999 - np.exp(-5 / 5.5 * 5.5 / 4.5)) < 0.04
    for plan in (None, jc.TypeI(5, 1.0)):
        with pytest.raises(ValueError, match="set number of failures"):
            jc.interval(fit, "rate", method="exact", plan=plan)


@pytest.mark.parametrize("row", table("ng_exact_conditional"), ids=lambda row: row["rate"])
def test_exact_conditional(row):
    fit = jc.fit(jc.Exponential, jc.LifeTest(numbers(row["times"]), numbers(row["removed"])))
    plan = jc.Adaptive(row["planned_removals"], row["threshold"])
    span = jc.interval(fit, "rate", method="exact-conditional", plan=plan)
    close([span.estimate, *span], [row["rate"], row["lower_95"], row["upper_95"]], 1e-8)


def test_conditional_limits():
    fit = jc.fit(jc.Exponential, jc.LifeTest([0.9, 0.92, 0.95, 0.97, 0.99], [2] * 5))
    assert (
        jc.interval(fit, "rate", method="exact-conditional", plan=jc.Adaptive("2*5", 1.0)).lower
        == 0
    )
    endless = jc.interval(fit, "rate", method="exact-conditional", plan=jc.Adaptive("2*5", np.inf))
    close([*endless], [*jc.interval(fit, "rate", method="exact")])
    with pytest.raises(ValueError, match="do not follow"):
        jc.interval(fit, "rate", method="exact-conditional", plan=jc.Adaptive("2*5", 0.5))


@more_cases
def test_the_conditional_estimator_against_simulation():
    life, plan = jc.Exponential(1.0), jc.Adaptive("2*5", 0.25)
    data = samples(life, plan, 200_000)
    rates, counts = np.asarray(5 / data.time_on_test), np.sum(np.asarray(data.times) <= 0.25, 1)
    for j in range(6):
        estimator, seen = jc.ConditionalEstimator(life, plan, j), rates[counts == j]
        mean = float(estimator.mean())
        within_error(np.c_[seen, (seen - mean) ** 2], [mean, estimator.variance()])
        within_error(seen <= mean, estimator.cdf(mean))
        grid = np.linspace(0, mean, 2001)
        close(integrate.simpson(estimator.pdf(grid), x=grid), estimator.cdf(mean), 1e-5)


@pytest.mark.slow
def test_coverage_and_width_match_their_known_limits():
    names = {"bayes flat": "credible"}
    methods = ["wald", "log", "profile", "percentile", "bootstrap-t", "credible", "exact"]
    options = {"intervals": [*methods, "exact-conditional", "hpd"], "prior": jc.priors.Gamma(0, 0)}
    study = jc.study(KEY, jc.Exponential(1.0), jc.Adaptive("2*5", 0.5), 4000, **options)
    limits = {
        names.get(r["method"], r["method"]): r for r in table("ng_interval_limits") if r["m"] == 5
    }
    for method in methods:
        row = limits.get(method, limits["credible"])
        for kind, expected in (("coverage", "exact_coverage"), ("width", "exact_mean_width")):
            value, error = getattr(study, kind)[method]["rate"], study.mcse[kind][method]["rate"]
            assert abs(value - row[expected]) < 4 * error
    assert abs(study.coverage["exact-conditional"]["rate"] - 0.95) < 0.014
    assert study.width["hpd"]["rate"] < study.width["credible"]["rate"]


@pytest.mark.slow
def test_predictions_for_the_exponential_are_f_quantiles():
    fit, total = jc.fit(jc.Exponential, FLUID), float(FLUID.time_on_test)
    plain = jc.prediction_interval(fit, method="plug-in")
    close(plain.upper[0], 7.35 + stats.expon.ppf(0.975) * total / 8 / 5)
    close(plain.lower[4], 7.35 + stats.expon.ppf(0.025**0.2) * total / 8)
    span = jc.prediction_interval(fit, [3, 0], key=KEY, resamples=200_000)
    waits = stats.f(2, 16).ppf([0.025, 0.975]) * total / 8 / 5
    close([span.lower[0] - 7.35, span.upper[0] - 7.35], waits, 0.04)
    assert span.upper.shape == (2,)


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ({"of": "rate"}, "'rate'"),
        ({"method": "magic"}, "unknown method"),
        ({"level": 95}, "level must be"),
        ({"method": "percentile"}, "needs key"),
        ({"method": "percentile", "plan": jc.TypeII(20, 8), "key": KEY}, "cannot have given"),
        ({"method": "exact"}, "Exponential"),
        ({"method": "hpd"}, "prior"),
    ],
)
def test_bad_arguments(fit, arguments, cause):
    with pytest.raises(ValueError, match=cause):
        jc.interval(fit, **{"of": "shape"} | arguments)


def test_a_prediction_says_which_units_it_takes_as_running():
    data = jc.LifeTest([1, 2, 3, 4, 5], removed=[0, 700, 0, 995, 2], failed=[1, 0, 1, 0, 0])
    span = jc.prediction_interval(jc.fit(jc.Exponential, data), method="plug-in")
    assert len(span.lower) == 2
    assert "running: 2 units" in span.summary() and "Left out: 1,695 units" in span.summary()
