"""The log-rank test, and the checks of a model's structure."""

import numpy as np
import pytest
from scipy import optimize, stats

import jaxcens as jc
from jaxcens.checking.assumptions import structure_checks
from tests.support import close, more_cases, to_digits

# Embury and others (1977): weeks in remission. A negative time is censored.
KEPT_UP = 9, 13, -13, 18, 23, -28, 31, 34, -45, 48, -161
STOPPED = 5, 5, 8, 8, 12, -16, 23, 27, 30, 33, 43, 45


def grouped(*groups, **more):
    times = np.concatenate(groups)
    arm = np.repeat([f"g{i}" for i in range(len(groups))], list(map(len, groups)))
    return jc.LifeTest.from_events(abs(times), times > 0, covariates={"arm": arm}, **more)


def test_two_groups_as_published_and_as_scipy_has_them():
    test = jc.log_rank(grouped(KEPT_UP, STOPPED), by="arm")
    samples = (
        stats.CensoredData.right_censored(np.abs(x), np.less(x, 0)) for x in (KEPT_UP, STOPPED)
    )
    close(test.p_value, stats.logrank(*samples).pvalue)
    to_digits(test.statistic, "3.40")
    close(test.expected, [10.69, 7.31], 0, 0.005)
    assert (test.df, test.observed.tolist(), test.groups) == (1, [7, 11], ("g0", "g1"))


def test_several_groups_with_late_entry_against_a_loop_over_the_failures():
    generator = np.random.default_rng(3)
    entry, arm = generator.integers(0, 4, 60), np.repeat([0, 1, 2], 20)
    times = entry + generator.integers(1, 9, 60)
    failed = generator.random(60) < 0.7
    excess, covariance = np.zeros(3), np.zeros((3, 3))
    for t in np.unique(times[failed]):
        risk, dead = (
            np.bincount(arm[x], minlength=3)
            for x in ((entry < t) & (times >= t), failed & (times == t))
        )
        n, d = risk.sum(), dead.sum()
        excess += dead - d * risk / n
        covariance += (
            d * (n - d) / max(n - 1, 1) * (np.diag(risk / n) - np.outer(risk, risk) / n**2)
        )
    test = jc.log_rank(grouped(*np.split(np.where(failed, times, -times), 3), entry=entry), "arm")
    close(test.statistic, excess[:2] @ np.linalg.solve(covariance[:2, :2], excess[:2]))


def test_a_group_that_left_before_any_failure_takes_no_degree_of_freedom():
    test = jc.log_rank(grouped(KEPT_UP, STOPPED, [-1, -2]), "arm")
    assert test.df == 1
    to_digits(test.statistic, "3.40")


@pytest.mark.parametrize(
    ("data", "by", "cause"),
    [
        (grouped(KEPT_UP), "arm", "nothing to test"),
        (grouped([-1], [-2]), "arm", "nothing to test"),
        (grouped(KEPT_UP, STOPPED), "lot", "only arm"),
        (jc.LifeTest([1, 2], covariates={"x": [1, np.nan]}), "x", "missing"),
        (jc.LifeTest([1, 2], covariates={"x": jc.Steps([1, 2], [1])}), "x", "changes over time"),
        (jc.LifeTest([1, 2], since=[0, 1], covariates={"x": [1, 2]}), "x", "exact failure times"),
    ],
)
def test_refusals(data, by, cause):
    with pytest.raises(ValueError, match=cause):
        jc.log_rank(data, by)


def weibull_maximum(groups):
    """The log-likelihood with one shape and a scale for each group, the scales in closed form."""

    def negative(log_shape):
        k, total = np.exp(log_shape), 0
        for times, failed, units in groups:
            r = failed.sum()
            total += r * np.log(k * r / (units @ times**k)) + (k - 1) * failed @ np.log(times) - r
        return -total

    return -optimize.minimize_scalar(negative, bounds=(-2, 3), options={"xatol": 1e-10}).fun


@more_cases
def test_lack_of_fit_and_a_common_shape_when_a_level_has_no_failures():
    data = jc.datasets.motor_insulation()
    fit = jc.fit(jc.regression(jc.Weibull, scale="arrhenius(temp)"), data)
    columns = np.array([data.times, data.failed, data.failed + data.removed])
    levels = [columns[:, np.asarray(data.covariates["temp"]) == x] for x in (170, 190, 220)]
    same, shape, terms = structure_checks(fit)
    common, own = weibull_maximum(levels), float(fit.log_likelihood)
    close(same.statistic, 2 * (own - weibull_maximum([columns])), 1e-7)
    close(shape.statistic, 2 * (sum(weibull_maximum([x]) for x in levels) - common), 1e-7)
    close(terms.statistic, 2 * (common - own), 1e-7)
    close(terms.p_value, stats.chi2.sf(terms.statistic, 2))
    assert (same.df, shape.df, terms.df) == (1, 2, 2)
    assert "temp = 150" in terms.remark and shape.is_assumed and not same.is_assumed


@more_cases
def test_what_cannot_be_tested_is_not_passed():
    data = jc.LifeTest([2, 3, 5, 6, 9], [0, 0, 0, 0, 2], covariates={"x": [1, 1, 1, 1, 2]})
    _, shape, terms = structure_checks(jc.fit(jc.regression(jc.Weibull, scale="x"), data))
    assert shape.row()["answer"] == terms.row()["answer"] == "not tested"
