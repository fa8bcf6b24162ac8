"""Demonstration and acceptance tests."""

import math

import jax
import numpy as np
import pytest
from scipy import stats

import jaxcens as jc
from tests.support import KEY, Chen, close, lane, samples, within_error

GOOD, BAD = jc.Exponential(1 / 2000), jc.Exponential(1 / 1000)


@pytest.mark.parametrize("failures", [0, 1, 5])
@pytest.mark.parametrize("reliability", [0.5, 0.9, 0.99999])
def test_the_fewest_units_are_binomial(reliability, failures):
    test = jc.demonstration(reliability, 100, 0.9, failures=failures)
    risks = stats.binom.cdf(failures, [test.n, test.n - 1], 1 - reliability)
    assert risks[0] <= 0.1 < risks[1]
    close(test.confidence, 1 - risks[0])


def test_a_longer_weibull_test_needs_fewer_units():
    life, exposure = jc.Weibull(2.5, 7e5), math.log(0.05) / math.log(0.99)
    assert jc.demonstration(0.99, 10, 0.95, life=life, duration=30).n == math.ceil(
        exposure / 3**2.5
    )
    close(jc.demonstration(0.99, 10, 0.95, life=life, n=6).duration, 10 * (exposure / 6) ** 0.4)


@pytest.mark.parametrize("failures", [0, 3])
def test_with_replacement_the_time_on_test_is_chi_square(failures):
    test = jc.demonstration(math.exp(-1), 500, 0.8, failures=failures, life=BAD, n=4, replaced=True)
    close(4 * test.duration, 500 * stats.chi2.ppf(0.8, 2 * failures + 2) / 2)


def test_units_of_just_that_reliability_pass_at_the_risk():
    life = Chen(0.5, 0.8)
    test = jc.demonstration(float(life.sf(0.1)), 0.1, 0.9, failures=2, life=life, n=12)
    tests = samples(life, test.plan, 20_000)
    within_error(tests.failures <= 2, 0.1)
    close([test.chance(life), 1 - test.confidence], 0.1)
    assert [test.accepts(lane(tests, i)) for i in range(30)] == (tests.failures[:30] <= 2).tolist()
    with pytest.raises(ValueError, match="each run until"):
        test.accepts(jc.LifeTest([0.01], [11]))


def test_the_least_test_of_set_length_against_every_smaller_one():
    test, chances = jc.acceptance(GOOD, BAD, duration=400), [float(x.cdf(400)) for x in (GOOD, BAD)]
    pairs = (
        (n, c)
        for n in range(1, 200)
        for c in range(n)
        if stats.binom.sf(c, n, chances[0]) <= 0.05 and stats.binom.cdf(c, n, chances[1]) <= 0.1
    )
    assert (test.n, test.failures) == next(pairs)
    curve = test.curve().to_pandas()
    close(curve["chance"][[5, 15]], [test.consumer, 1 - test.producer])


@pytest.mark.parametrize("ratio", [1.5, 2, 3, 10])
def test_the_fewest_failures_are_chi_square(ratio):
    fewest = next(
        m for m in range(1, 99) if stats.chi2.ppf(0.9, 2 * m) / stats.chi2.ppf(0.05, 2 * m) <= ratio
    )
    test = jc.acceptance(jc.Weibull(2.0, ratio**0.5), jc.Weibull(2.0, 1.0), censored=0.5)
    assert (test.plan.m, test.n, test.is_exact) == (fewest, 2 * fewest, True)


def test_simulated_lots_are_judged_at_the_exact_risks():
    test = jc.acceptance(GOOD, BAD, censored=0.3)
    for life, chance in ((GOOD, 1 - test.producer), (BAD, test.consumer)):
        tests = jax.device_get(samples(life, test.plan, 20_000))
        passes = np.asarray(tests.time_on_test) / 2000 - 19 * math.log(2) >= test.limit
        within_error(passes, chance)
        assert [test.accepts(lane(tests, i)) for i in range(40)] == passes[:40].tolist()


@pytest.mark.slow
def test_simulated_risks_are_those_of_the_normal_formula():
    test = jc.acceptance(jc.LogNormal(0.6, 1.0), jc.LogNormal(0.0, 1.0), key=KEY)
    assert 0 <= test.n - math.ceil((stats.norm.isf([0.05, 0.1]).sum() / 0.6) ** 2) <= 1
    ratio = stats.norm(0.18 * test.n, 0.6 * test.n**0.5)  # its log, for a good lot
    close([test.producer, test.consumer], ratio.cdf([test.limit, -test.limit]), 0, 0.004)
    assert (test.producer <= 0.05, test.consumer <= 0.1, test.is_exact) == (True, True, False)


def test_what_cannot_be_reached_is_refused():
    for call, message in (
        (lambda: jc.acceptance(GOOD, BAD, max_units=5), r"can be reached is 0\.6"),
        (lambda: jc.acceptance(GOOD, BAD, duration=1, max_units=50), "can be reached"),
        (lambda: jc.acceptance(BAD, GOOD), "must outlast"),
        (lambda: jc.acceptance(jc.Weibull(2.0, 9e3), BAD), "give key"),
        (lambda: jc.demonstration(0.9, 10, n=5), "needs life"),
        (lambda: jc.demonstration(0.9, 10, life=BAD, n=2, failures=2), "at least 3"),
        (lambda: jc.demonstration(0.9, 10, life=BAD, duration=1e-9), "confidence of only"),
    ):
        with pytest.raises(ValueError, match=message):
            call()
