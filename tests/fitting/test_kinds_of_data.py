"""Interval and left censoring and late entry. The fitted values are from two outside codings."""

import jax
import mpmath as mp
import numpy as np
import pytest
from scipy import integrate, optimize, stats

import jaxcens as jc
from tests.support import KEY, WEIBULL, MyWeibull, close, outside, quick_first, to_digits

MYELOMA = jc.datasets.plasma_myeloma()
LATE = jc.LifeTest([3, 4, 6, 7, 9], [0, 1, 0, 2, 0], entry=[0, 1, 3, 3, 5])
PUBLISHED = [
    ("plasma_myeloma", jc.Weibull, "1.2296924 23.082896 0.10942169 1.9403796 -230.34008"),
    ("plasma_myeloma", jc.LogNormal, "2.7449425 0.93150962 0.091470712 0.078730378 -232.96688"),
    (
        "plasma_myeloma",
        jc.GeneralizedExponential,
        "1.4324980 0.057127129 0.23542993 0.0077052703 -230.47040",
    ),
    ("cracks", jc.Weibull, "1.4847675 2182.0041 0.14648581 162.39940 -309.63118"),
    ("cracks", jc.LogNormal, "7.4424184 0.99899998 0.090017990 0.087223015 -311.88225"),
    ("breast_cosmesis", jc.Weibull, "1.5561968 36.697236 0.18314719 3.1652965 -155.81752"),
    ("breast_cosmesis", jc.LogNormal, "3.3182519 0.87683883 0.10232747 0.093707916 -156.54707"),
    ("channing", jc.Weibull, "8.8995701 1044.8143 0.97579450 11.320099 -1079.5115"),
    ("channing", jc.Gompertz, "0.0079434626 2.0876568e-06 0.00095805050 1.9983100e-06 -1079.3694"),
]


def load(name):
    return MYELOMA if name == "plasma_myeloma" else outside(name)


@pytest.mark.filterwarnings("ignore:one distribution")
@pytest.mark.parametrize(("name", "family", "printed"), PUBLISHED)
def test_reference_fits(name, family, printed):
    fit = jc.fit(family, load(name))
    values = *fit.params.values(), *fit.stderr.values(), fit.log_likelihood
    for value, text in zip(values, printed.split(), strict=True):
        to_digits(value, text)


class ByCdf(jc.Lifetime):
    shape: float = jc.positive()
    scale: float = jc.positive()

    def cdf(self, t):
        return -jax.numpy.expm1(-((t / self.scale) ** self.shape))


@pytest.mark.parametrize("family", quick_first([jc.Weibull, MyWeibull, ByCdf], jc.Weibull))
def test_narrow_intervals_and_both_tails(family):
    ends = [1e-100, 1e-6, 1.0, 5.0] + [1e3, 1e100] * (family is not ByCdf)
    for time in ends:
        for share in (0, 0.5, 1 - 1e-3, 1 - 2e-5, 1 - 5e-6, 1 - 1e-9, 1 - 1e-15):
            since, entry = time * share, time * share / 3

            def exact(shape, since=since, entry=entry, time=time):
                a, b, c = ((mp.mpf(x) / 2) ** shape for x in (entry, since, time))
                return 2 * (mp.log(-mp.expm1(b - c)) - b) - c + 3 * a

            data = jc.LifeTest([time], [1], [2], since=[since], entry=[entry])
            with mp.workdps(60):
                close(jc.log_likelihood(family(1.5, 2.0), data), float(exact(1.5)), 2e-10)
                close(jc.score(family(1.5, 2.0), data)[0], float(mp.diff(exact, 1.5)), 1e-8)


def test_reverse_gradients_and_bad_traced_rows():
    def total(shape, since):
        data = jc.LifeTest(
            [1.0, 2, 3, 4], [0, 1, 0, 2], [1, 1, 1, 0], since=since, entry=[0, 0, 1, 2]
        )
        return jc.log_likelihood(jc.Weibull(shape, 2.0), data)

    both, since = jax.jit(jax.value_and_grad(total)), np.array([0, 2, 1.5, 4])
    close(
        both(1.5, since)[1], (both(1.5 + 1e-6, since)[0] - both(1.5 - 1e-6, since)[0]) / 2e-6, 1e-7
    )
    assert np.isnan(both(1.5, since + 1)[0])


@pytest.mark.slow
def test_profile_and_posterior_of_an_exponential():
    since, times, failed, removed = (
        np.asarray(getattr(MYELOMA, x)) for x in ("since", "times", "failed", "removed")
    )

    def height(rate):
        return (
            failed @ np.log(np.exp(-rate * since) - np.exp(-rate * times)) - rate * removed @ times
        )

    fit = jc.fit(jc.Exponential, MYELOMA)
    top, rate = float(fit.log_likelihood), float(fit.params["rate"])
    end = optimize.brentq(lambda x: 2 * (top - height(x)) - stats.chi2.ppf(0.95, 1), rate, 1)
    close(jc.interval(fit, "rate", method="profile").upper, end, 1e-6)
    sums = [
        integrate.quad(lambda x, k=k: x**k * np.exp(height(x) - top - x), 0.01, 0.1)[0]
        for k in (1, 2)
    ]
    close(
        jc.posterior(jc.Exponential, MYELOMA, jc.priors.Gamma(2, 1)).mean(), sums[1] / sums[0], 1e-6
    )
    close(jc.posterior(jc.Exponential, LATE, jc.priors.Gamma(2, 1)).mean(), (2 + 5) / (1 + 28))


def test_data_that_place_no_failure_have_no_maximum():
    assert jc.fit(jc.Weibull, jc.LifeTest.from_intervals([0, 0], [3, 5])).status == "no_maximum"
    assert jc.fit(jc.Weibull, jc.LifeTest([4], [6], [3], since=[0])).status == "no_maximum"


def test_weibayes_with_late_entry():
    data = jc.LifeTest([600, 900], [8, 5], [0, 0], entry=[0, 400])
    bound = jc.interval(jc.fit(jc.Weibull, data, fixed={"shape": 2}), "scale").lower
    close(bound, ((8 * 600**2 + 5 * (900**2 - 400**2)) / -np.log(0.05)) ** 0.5)


def test_scipy_both_ways():
    theirs = stats.CensoredData([1.0], left=[2.0], right=[3.0, 3], interval=[[1.0, 4]])
    data, life = jc.LifeTest.from_scipy(theirs), WEIBULL.to_scipy()
    expected = life.pdf(1) * life.cdf(2) * life.sf(3) ** 2 * (life.cdf(4) - life.cdf(1))
    close(jc.log_likelihood(WEIBULL, data), np.log(expected))
    assert repr(data.to_scipy()) == repr(theirs)


def test_pooling_is_warned_of():
    times = [1, 2, 3, 4]
    with pytest.warns(UserWarning, match=r"cause \(a, b\) and in DegreesC \(60, 80\)"):
        data = jc.LifeTest(
            times, cause=["a", None, "b", "a"], covariates={"DegreesC": [60, 60, 60, 80]}
        )
        fit = jc.fit(jc.Exponential, data)
    close(fit.params["rate"], 0.4)
    assert fit.data.cause.tolist() == ["a", None, "b", "a"]


@pytest.mark.parametrize(
    ("call", "cause"),
    [
        (lambda: jc.fit(jc.Weibull, MYELOMA, method="spacings"), "spacings.*exact failure times"),
        (lambda: jc.kaplan_meier(MYELOMA), "kaplan_meier.*turnbull"),
        (lambda: jc.quantile_interval(LATE, 0.5), "quantile_interval.*entry"),
        (lambda: jc.fit_removals(MYELOMA), "removal probability.*since"),
        (lambda: LATE.to_scipy(), "to_scipy.*entry"),
        (
            lambda: jc.interval(jc.fit(jc.Exponential, MYELOMA), "rate", method="exact"),
            "'exact'.*since",
        ),
        (
            lambda: jc.goodness_of_fit(jc.fit(jc.Weibull, MYELOMA), statistic="moran", key=KEY),
            "'moran' needs exact failure times",
        ),
        (
            lambda: jc.prediction_interval(jc.fit(jc.Weibull, MYELOMA), key=KEY),
            "prediction_interval",
        ),
        (lambda: replay(jc.TypeI(112, 60)), "Inspections plan"),
        (lambda: replay(jc.Inspections(112, [20, 60.5])), "cannot have given"),
        (lambda: jc.LifeTest([1, 2], since=[0, 3]), "since must be.*row 2"),
        (lambda: jc.LifeTest([1, 2], entry=[0, 3]), "entry must be.*row 2"),
        (lambda: jc.LifeTest([1, 2], since=[0.2, 1], entry=[1, 0]), "no later than since.*row 1"),
        (lambda: jc.LifeTest.from_intervals([1, 3], [2, 2]), "upper must be.*row 2"),
        (
            lambda: jc.LifeTest([1, 2], covariates={"temp": [1, 2, 3]}),
            "covariate temp.*same length",
        ),
    ],
)
def test_refusals_name_their_cause(call, cause):
    with pytest.raises(ValueError, match=cause):
        call()


def replay(plan):
    return jc.interval(
        jc.fit(jc.Weibull, MYELOMA), "shape", method="percentile", plan=plan, key=KEY
    )


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*fits failed")
@pytest.mark.parametrize("life", [WEIBULL, jc.LogNormal(0.5, 0.6), jc.Frechet(2.0, 1.3)], ids=repr)
def test_a_plateau_is_no_maximum(life):
    """There is none just when one time suits every unit, or all failures are left-censored."""
    plan, times = jc.Inspections(8, [1, 2, 3], 0.2), np.arange(1, 4)
    draw = jax.vmap(lambda i: jc.sample(jax.random.fold_in(KEY, i), life, plan))
    tests = jax.jit(draw)(np.arange(3000))
    failed, removed = np.asarray(tests.failed) > 0, np.asarray(tests.removed) > 0
    latest = np.maximum(failed * (times - 1), removed * times).max(1)
    has_one = (latest > np.where(failed, times, 9).min(1)) & failed[:, 1:].any(1)
    fits = jax.jit(jax.vmap(lambda data: jc.fit(type(life), data)))(tests)
    estimates = jc.study(KEY, life, plan, 3000, keep=True).estimates
    assert np.array_equal(fits.converged, has_one)
    assert np.array_equal(np.isfinite(estimates[fits.free[0]]), has_one)
