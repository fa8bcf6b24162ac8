"""The exact engine against independently computed tables."""

import itertools
from fractions import Fraction
from math import comb, prod

import numpy as np
import pytest

import jaxcens as jc
from experiments.published import numbers, table
from tests.support import EW, close, to_digits

UNIT = jc.Exponential(1.0)


def test_eissa_times():
    """The extreme sizes. The experiments check the rest."""
    rows = [
        r for r in table("eissa_expected_time") if (r["n"], r["m"]) in ((8, 4), (15, 8), (15, 15))
    ]
    assert len(rows) == 60
    for row in rows:
        life = jc.ExponentiatedWeibull(row["shape"], row["power"])
        plan = jc.BinomialRemovals(row["n"], row["m"], row["p"])
        close(jc.expected_time(life, plan), row["exact_time"], 1e-8)
        if row["n"] == 8:
            ratios = jc.time_ratios(life, plan)
            close([ratios["rett3"], ratios["rett1"] / ratios["rett2"]], row["exact_rett3"], 1e-8)


def test_ng_table():
    for row in table("ng_table1"):
        adaptive, hybrid = (p(row["removals"], row["threshold"]) for p in (jc.Adaptive, jc.Hybrid))
        close(jc.expected_time(UNIT, adaptive), row["exact_time"], 1e-8)
        if row["n"] == 15:
            close(jc.expected_time(UNIT, hybrid), row["exact_hybrid_time"], 1e-8)
            close(jc.expected_failures(UNIT, hybrid), row["exact_hybrid_failures"], 1e-8)
            chances = jc.failure_count_probabilities(UNIT, adaptive, row["threshold"])
            close(chances[0], row["exact_p_no_failure"], 1e-8)


@pytest.mark.slow
def test_bairamov_table():
    for row in table("bairamov_expected_time"):
        if row["m"] in (5, 10, 70):
            plan = jc.Flexible(row["n"], row["early"], row["late"], numbers(row["thresholds"]))
            close(
                jc.expected_time(jc.Exponential(1 / row["mean_life"]), plan),
                row["exact_flexible"],
                1e-8,
            )


@pytest.mark.parametrize(
    ("plan", "time"),
    [
        (jc.Progressive([1] * 100), "4.149257"),
        (jc.Progressive([9] * 100), "0.858457"),
        (jc.UniformRemovals(30, 10), "4.3081055"),
        (jc.Adaptive([2] * 10, 0.5), "1.0742442"),
        (jc.Hybrid([2] * 10, 1.0), "0.9685194"),
    ],
)
def test_large_tests(plan, time):
    to_digits(jc.expected_time(EW, plan), time)
    if isinstance(plan, jc.Hybrid):
        to_digits(jc.expected_failures(EW, plan), "8.4123920")


def test_exponential_sums_at_two_thousand_units():
    for removals in ([3] * 500, [1500] + [0] * 499, [0] * 499 + [1500]):
        on_test = np.cumsum(np.add(removals, 1)[::-1])
        close(
            jc.expected_time(jc.Exponential(0.3), jc.Progressive(removals)),
            sum(1 / on_test) / 0.3,
            1e-10,
        )


def test_coverage_and_mass_in_rational_arithmetic():
    removals = [1, 0, 2] * 20
    on_test = list(itertools.accumulate(r + 1 for r in reversed(removals)))[::-1]

    def above(rank, survival):
        g = on_test[:rank]
        return sum(survival**a * prod(Fraction(b, b - a) for b in g if b != a) for a in g)

    def mass(rank):
        return 1 - prod(Fraction(g, g + 1) for g in on_test[:rank])

    for low, high in ((1, 60), (20, 35), (29, 30)):
        exact = above(high, Fraction(7, 10)) - above(low, Fraction(7, 10))
        close(jc.rank_coverage(removals, (low, high), 0.3), float(exact), 1e-12)
        close(jc.rank_mass(removals, (low, high)), float(mass(high) - mass(low)), 1e-12)


def test_mixture_weights_are_hypergeometric_after_one_withdrawal():
    weights = jc.mixture_weights([4, 0, 0, 0])
    expected = [
        [comb(j - 1, i - 1) * comb(7 - j, 3 - i) / 35 for j in range(1, 8)] for i in (1, 2, 3)
    ]
    close(weights[1:, 1:], expected, 1e-14)


def test_the_series_keeps_within_its_bound_or_refuses():
    delivered = 0
    for row in table("eissa_expected_time"):
        if (row["n"], row["m"]) in ((8, 4), (15, 8)):
            life = jc.ExponentiatedWeibull(row["shape"], row["power"])
            plan = jc.BinomialRemovals(row["n"], row["m"], row["p"])
            value, bound = jc.expected_time_series(life, plan, rtol=1e9)
            assert abs(value - jc.expected_time(life, plan)) <= bound
            if bound <= 1e-6 * value:
                delivered += 1
            else:
                with pytest.raises(ValueError, match="cannot reach"):
                    jc.expected_time_series(life, plan)
    assert 15 <= delivered < 40
