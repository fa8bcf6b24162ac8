"""Analyses on the whole line, against those of the times whose logs the values are."""

import functools

import jax
import matplotlib.pyplot as plt
import numpy as np
import pytest
from scipy import stats

import jaxcens as jc
from tests.support import KEY, close, more_cases, quick_first
from tests.whole_line.twins import LOGNORMAL, NORMAL, SCHEME, Gumbel, flat, logged

FLUID = jc.datasets.insulating_fluid()
KINDS = {
    "right-censored": FLUID,
    "every kind": jc.LifeTest(
        [0.4, 0.9, 1.0, 1.5, 2.0, 2.6, 3.0, 3.0000001],
        removed=[0, 1, 0, 2, 0, 0, 3, 0],
        since=[0, 0.9, 0.5, 1.5, 0.7, 2.6, 3.0, 3.0],
        entry=[0, 0.2, 0, 1.0, 0.3, 0, 2.9, 0],
        cutoff=[np.inf, 5, np.inf, np.inf, 4, np.inf, np.inf, np.inf],
    ),
}
UNITS = {"plain": (0.0, 1.0), "far": (-3e7, 40.0), "wide": (0.0, 1e9), "narrow": (2e-9, 1e-10)}


def estimates(fit, shift=0.0, unit=1.0):
    """A location and a scale, and their errors, back in the units of log time."""
    mu, sigma = fit.params.values()
    return np.array([mu - shift, sigma, *fit.stderr.values()]) / unit


@pytest.mark.parametrize("kind", quick_first(KINDS, "right-censored"))
def test_a_normal_fit_to_log_times_is_the_lognormal_fit_in_any_units(kind):
    positive = jc.fit(jc.LogNormal, data := KINDS[kind])
    for frame in UNITS.values():
        close(estimates(jc.fit(jc.Normal, logged(data, *frame)), *frame), estimates(positive), 1e-6)
    is_exact = np.asarray(data.since == data.times) if data.since is not None else True
    jacobian = np.sum(np.log(data.times) * data.failed * is_exact)
    close(jc.fit(jc.Normal, logged(data)).log_likelihood, positive.log_likelihood + jacobian)


@more_cases
@pytest.mark.parametrize(
    ("own", "positive"),
    [(jc.ExtremeValue, jc.Weibull), (jc.Logistic, jc.LogLogistic), (Gumbel, jc.Frechet)],
)
def test_the_other_families_and_a_users_own(own, positive):
    shape, scale = jc.fit(positive, FLUID).params.values()
    for frame in UNITS.values():
        fit = jc.fit(own, logged(FLUID, *frame))
        close(estimates(fit, *frame)[:2], [np.log(scale), 1 / shape], 1e-6)
        assert not fit.status.is_local


@more_cases
@pytest.mark.parametrize(
    "method", ["spacings", "least-squares", "rank-regression", "blue", "approximate"]
)
def test_other_estimators(method):
    expected = estimates(jc.fit(jc.LogNormal, FLUID, method=method))
    for frame in UNITS.values():
        close(
            estimates(jc.fit(jc.Normal, logged(FLUID, *frame), method=method), *frame),
            expected,
            1e-5,
        )


@pytest.mark.slow
@pytest.mark.parametrize("method", ["log", "profile", "calibrated", "pivotal", "bootstrap-t"])
def test_intervals(method):
    ask = functools.partial(jc.interval, method=method, key=KEY, resamples=999)
    positive = jc.fit(jc.LogNormal, FLUID)
    quantile, chance = (list(ask(positive, x)) for x in (jc.Quantile(0.1), jc.Reliability(0.5)))
    for shift, unit in UNITS.values():
        fit = jc.fit(jc.Normal, logged(FLUID, shift, unit))
        close(
            (np.array(list(ask(fit, jc.Quantile(0.1)))) - shift) / unit,
            np.log(quantile),
            1e-4,
            1e-4,
        )
        close(list(ask(fit, jc.Reliability(shift + unit * np.log(0.5)))), chance, 1e-4)


@more_cases
def test_a_complete_normal_sample_has_the_textbook_answers():
    x = np.array([-310.0, -120, 15, 40, 270, 520])
    data, error = jc.LifeTest(x, signed=True), stats.sem(x)
    belief = jc.posterior(jc.Normal, data, lambda life: -jax.numpy.log(life.sigma))
    student = stats.t(5, x.mean(), error)
    close(list(belief.interval("mu")), student.ppf([0.025, 0.975]), 1e-4)
    close(belief.mean("mu"), x.mean(), 1e-4)
    new = jc.prediction_interval(belief, future=1)
    close(flat(list(new)), stats.t(5, x.mean(), error * 7**0.5).ppf([0.025, 0.975]), 1e-3)


@pytest.mark.slow
@pytest.mark.parametrize("method", ["plug-in", "calibrated", "blup"])
def test_predictions(method):
    def predicted(family, data):
        fit = jc.fit(family, data, method="blue" if method == "blup" else "likelihood")
        return flat(
            list(jc.prediction_interval(fit, [1, 2], method=method, key=KEY, resamples=499))
        )

    close(
        predicted(jc.Normal, logged(FLUID, -9.0)), np.log(predicted(jc.LogNormal, FLUID)) - 9, 1e-5
    )


@pytest.mark.slow
@pytest.mark.parametrize(
    "data",
    [
        jc.LifeTest([0.2, 0.5, 0.6, 0.8, 1.4, 2.0], [0, 0, 2, 0, 0, 4], [1, 1, 0, 1, 1, 0]),
        jc.LifeTest([0.3, 0.7, 1.2, 2.0], [1, 0, 2, 5], [3, 6, 4, 2], since=[0, 0.3, 0.7, 1.2]),
    ],
    ids=["timed", "inspected"],
)
def test_the_data_stand_in_for_their_plan(data):
    def checked(family, data):
        test = jc.goodness_of_fit(jc.fit(family, data), key=KEY, resamples=199)
        return [test.statistic, test.p_value]

    close(checked(jc.Normal, logged(data)), checked(jc.LogNormal, data), 1e-6)


@more_cases
def test_regression():
    data = jc.datasets.motor_insulation()
    positive, own = (jc.regression(x, mu="arrhenius(temp)") for x in (jc.LogNormal, jc.Normal))
    sigma, expected = (
        (fit := jc.fit(positive, data)).params["sigma"],
        fit.distribution.at(temp=130).mu,
    )
    ends = np.log(list(jc.interval(fit, jc.Quantile(0.1, {"temp": 130}), method="profile")))
    for shift, unit in UNITS.values():
        fit = jc.fit(own, logged(data, shift, unit))
        close(
            [(fit.distribution.at(temp=130).mu - shift) / unit, fit.params["sigma"] / unit],
            [expected, sigma],
            1e-6,
        )
        found = jc.interval(fit, jc.Quantile(0.1, {"temp": 130}), method="profile")
        close((np.array(list(found)) - shift) / unit, ends, 1e-5)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("build", "values"),
    [
        (lambda x: jc.mixture(a=x, b=x), (-1.0, 0.3, 1.0, 0.6, 0.4)),
        (lambda x: jc.competing(a=x, b=x), (0.5, 1.0, 0.4, 0.5)),
        (jc.limited, (-0.3, 0.5, 0.7)),
    ],
    ids=["mixture", "competing", "limited"],
)
def test_built_families(build, values):
    data = jc.sample(KEY, build(jc.LogNormal)(*values), jc.TypeI(60, 4.0))
    expected, family = jc.fit(build(jc.LogNormal), data).params, build(jc.Normal)
    close(
        jc.sample(KEY, family(*values), jc.TypeI(60, np.log(4))).times, np.log(data.times), 0, 1e-7
    )
    for shift, unit in UNITS.values():
        found = jc.fit(family, logged(data, shift, unit)).params
        found = {
            k: (x - shift * k.endswith("mu")) / (unit if "mu" in k or "sigma" in k else 1)
            for k, x in found.items()
        }
        close(list(found.values()), list(expected.values()), 1e-5)


@pytest.mark.slow
@pytest.mark.parametrize(
    "life",
    [jc.shifted(jc.Exponential)(0.5, 20.0), jc.shifted(jc.Weibull)(2.5, 3.0, 20.0)],
    ids=repr,
)
def test_a_threshold_below_zero(life):
    data, inner = jc.sample(KEY, life, jc.TypeII(50, 40)), type(life).built_recipe.families[0]
    moved = jc.LifeTest(data.times - 22, data.removed, signed=True)
    ours, theirs = jc.fit(jc.shifted(inner, signed=True), moved), jc.fit(type(life), data)
    close(
        flat(ours.distribution),
        flat(theirs.distribution) - 22 * (np.array(ours.free) == "threshold"),
        1e-6,
    )
    for method in ["profile", *["exact"] * (inner is jc.Exponential)]:
        own, other = (
            np.array(list(jc.interval(x, "threshold", method=method))) for x in (ours, theirs)
        )
        close(own, other - 22, 1e-4)


def test_positive_data_need_no_flag():
    data = jc.LifeTest([1.0, 2.0, 3.0, 4.0], since=[0, 2, 3, 3.5], removed=[0, 0, 0, 2])
    law = stats.norm(0.4, 0.8)
    expected = law.logcdf(1) + law.logpdf([2, 3]).sum() + np.log(law.sf(3.5) - law.sf(4))
    close(jc.log_likelihood(NORMAL, data), expected + 2 * law.logsf(4))
    flagged = jc.LifeTest(data.times, data.removed, since=[-np.inf, 2, 3, 3.5], signed=True)
    close(jc.log_likelihood(LOGNORMAL, flagged), jc.log_likelihood(LOGNORMAL, data))


def test_signed_data_and_their_curves():
    data = logged(FLUID, -5.0)
    assert data.duration == data.times[-1] < 0
    close(data.time_on_test, np.sum(data.times * (data.failed + data.removed)))
    close(jc.kaplan_meier(data)(data.times), jc.kaplan_meier(FLUID)(FLUID.times))
    assert jc.kaplan_meier(data).quantile(0.3, side="upper").lower == -np.inf
    inspected = jc.LifeTest.from_intervals([0, 0.5, 0.2, 2], [0.5, 2, 1, np.inf], [2, 3, 1, 4])
    close(jc.turnbull(logged(inspected)).mass, jc.turnbull(inspected).mass)
    back = jc.LifeTest.from_scipy(logged(inspected).to_scipy(), signed=True)
    assert "2 left-censored, 4 in intervals" in str(back)


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (
            lambda: jc.fit(jc.Weibull, logged(FLUID)),
            "Weibull is a family of positive times.*signed",
        ),
        (lambda: jc.log_likelihood(LOGNORMAL, logged(FLUID)), "LogNormal .* signed"),
        (lambda: jc.posterior(jc.Exponential, logged(FLUID), jc.priors.Gamma(1, 1)), "signed"),
        (lambda: jc.LifeTest([-1.0, 2.0]), "signed=True"),
        (lambda: jc.LifeTest([-np.inf, 2.0], signed=True), "time must be finite"),
        (lambda: jc.Reliability(-1.0)(LOGNORMAL), "t must be a time of 0 or more"),
        (lambda: jc.shifted(jc.Normal), "whole line"),
        (lambda: jc.regression(jc.Normal, mu="x")(0, 1, 1).at(x=jc.Steps([0, 1], [2])), "exposure"),
    ],
)
def test_refusals(call, words):
    with pytest.raises(ValueError, match=words):
        call()


@more_cases
def test_families_on_different_axes_are_ranked_but_not_nested():
    data = jc.datasets.ball_bearings()
    ranking = jc.compare(data, [jc.Normal, jc.Weibull])
    close(
        ranking.fits["Normal"].log_likelihood,
        stats.norm(*stats.norm.fit(data.times)).logpdf(data.times).sum(),
    )
    assert set(jc.compare(logged(data)).fits) == {"Normal", "Logistic", "ExtremeValue"}
    with pytest.raises(ValueError, match=r"nested|special case"):
        jc.likelihood_ratio_test(jc.fit(jc.Exponential, data), jc.fit(jc.ExtremeValue, data))


@more_cases
def test_plots_hold_the_data():
    fit = jc.fit(jc.Normal, data := jc.sample(KEY, jc.Normal(-5.0, 2.0), SCHEME))
    for ax in (
        *(f(fit) for f in (jc.plot.survival, jc.plot.hazard, jc.plot.probability)),
        jc.plot.timeline(data),
    ):
        first, last = ax.get_xlim()
        assert first < data.times[0] < data.duration < last < first + 2 * np.ptp(data.times)
        plt.close(ax.figure)


@more_cases
def test_a_signed_file(tmp_path):
    path = tmp_path / "strengths.csv"
    path.write_text("lower,upper,count\n,-1,3\n-1,0,5\n0,1.5,4\n1.5,,2\n")
    data = jc.read(path, signed=True)
    assert (data.since.tolist(), data.times.tolist()) == ([-np.inf, -1, 0, 1.5], [-1, 0, 1.5, 1.5])
    ends = stats.CensoredData.interval_censored(
        *np.repeat([[-np.inf, -1, 0, 1.5], [-1, 0, 1.5, np.inf]], [3, 5, 4, 2], 1)
    )
    close(flat(jc.fit(jc.Normal, data).distribution), stats.norm.fit(ends), 0, 2e-4)
    path.write_text("time\n-1\n2\n")
    with pytest.raises(ValueError, match="option signed"):
        jc.read(path)
