"""The plan that the data stand in for."""

import jax
import numpy as np
import pytest

import jaxcens as jc
from jaxcens.data.preparing import with_columns
from jaxcens.plans.padding import PaddedPlan
from jaxcens.plans.sampler import simulate
from jaxcens.plans.stand_in import stand_in_plan
from tests.support import FLUID, KEY, WEIBULL, close, more_cases, within_error


def replayed(data, life=WEIBULL, count=20_000):
    plan = PaddedPlan.of(stand_in_plan(with_columns(data, True, data.covariates or ()))[0])
    keys = jax.random.split(KEY, count)
    return jax.device_get(jax.jit(jax.vmap(lambda key: simulate(key, life, plan)))(keys))


def test_withdrawals_at_failures_are_a_scheme_for_each_setting():
    assert stand_in_plan(FLUID)[0] == jc.Progressive(FLUID.removed)
    data = jc.LifeTest([1, 2, 3, 4], [1, 0, 2, 3], covariates={"x": [5, 7, 5, 7]})
    arms = stand_in_plan(data)[0].arms
    assert [(list(plan.removals), x["x"]) for plan, x in arms] == [([1, 2], 5), ([0, 3], 7)]


def test_each_unit_keeps_its_entry_and_its_censoring_time():
    data = jc.LifeTest([0.4, 1.0, 2.5], [0, 3, 40], [1, 0, 0], entry=[0, 0.5, 2.0])
    tests, sf = replayed(data), WEIBULL.sf
    assert np.all((tests.failed + tests.removed).sum(1) == 44)
    for entry, until, units in ((0, 2.5, 1), (0.5, 1.0, 3), (2.0, 2.5, 40)):
        own, middle = tests.entry == entry, (entry + until) / 2
        within_error((tests.failed * own).sum(1), units * (1 - sf(until) / sf(entry)))
        early = tests.failed * own * (tests.times < middle)
        within_error(early.sum(1), units * (1 - sf(middle) / sf(entry)))
        assert set(tests.times[own & (tests.removed > 0)]) == {until}


@more_cases
def test_a_vast_fleet_costs_only_its_failures():
    data = jc.LifeTest([0.001, 0.002, 0.003], [0, 10**5, 10**5], [9, 0, 0])
    tests = replayed(data, count=5000)
    assert tests.times.shape[1] < 100
    counts = tests.failed.sum(1)
    mean = (10**5 + 9) * WEIBULL.cdf(0.002) + 10**5 * WEIBULL.cdf(0.003)
    within_error(np.c_[counts, (counts - mean) ** 2], [mean, mean])


@more_cases
def test_common_inspections_are_kept():
    data = jc.LifeTest([1, 2, 3], [0, 0, 6], [4, 5, 5], since=[0, 1, 2])
    tests = replayed(data)
    for end in (1.0, 2.0, 3.0):
        found = tests.failed * (tests.times == end) * (tests.since == end - 1)
        within_error(found.sum(1), 20 * (WEIBULL.sf(end - 1) - WEIBULL.sf(end)))


@more_cases
def test_units_that_were_each_looked_at_once_are_so_again():
    tests = replayed(jc.LifeTest([1, 2, 3], [3, 2, 0], [1, 2, 4], since=[0, 0, 0]))
    assert not tests.since[tests.failed > 0].any()
    for age in (1.0, 2.0, 3.0):
        within_error((tests.failed * (tests.times == age)).sum(1), 4 * WEIBULL.cdf(age))


@more_cases
@pytest.mark.parametrize(
    ("lower", "upper"),
    [
        (
            [0, 0, 1.2, 1.7, 2.9, 3],
            [1, 1, 1.2, 1.7, 2.9, np.inf],
        ),  # exact past a limit of detection
        ([0, 0.5, 1, 1.5, 0.8, 2, 3], [1, 1.5, 2, 2.5, 0.8, np.inf, np.inf]),  # overlapping
    ],
)
def test_any_mix_of_intervals_is_replayed_so_that_the_score_has_mean_zero(lower, upper):
    tests = replayed(jc.LifeTest.from_intervals(lower, upper))
    is_exact = tests.since == tests.times
    assert (tests.failed * is_exact).any() and (tests.failed * ~is_exact).any()
    within_error(jax.vmap(lambda test: jc.score(WEIBULL, test))(tests), 0)


@more_cases
def test_covariates_and_causes_go_with_their_units():
    part = jc.regression(jc.Exponential, rate="x")
    life = jc.competing(a=part, b=jc.Exponential)(0.0, 1.0, 0.5)
    data = jc.LifeTest([0.3] * 2, [10, 10], [0, 0], covariates={"x": [0.0, 1.0]})
    tests = replayed(data, life)
    found = tests.failed * (tests.cause.codes == 0) * (tests.covariates["x"] == 1)
    within_error(found.sum(1), 10 * np.e / (np.e + 0.5) * -np.expm1(-0.3 * (np.e + 0.5)))


@more_cases
def test_a_time_limited_test_gets_the_interval_of_its_real_plan():
    plan = jc.TypeI(25, 1.5)
    fit = jc.fit(jc.Weibull, jc.sample(KEY, WEIBULL, plan))
    asked = {"method": "percentile", "key": KEY, "resamples": 19_999, "level": 0.8}
    own, real = jc.interval(fit, "shape", **asked), jc.interval(fit, "shape", plan=plan, **asked)
    close(list(own), list(real), 0.02)
    assert "as they were censored" in own.note and real.note is None
