"""Run sheets: their words, their times and their precision, and rules made simple."""

import re

import jax.numpy as jnp
import numpy as np
import pytest

import jaxcens as jc
from jaxcens.design.sheets.sheet import sheet_for
from tests.support import KEY, close, more_cases, within_error

PUMP = jc.Weibull(1.9, 3550.0)


class Halving(jc.Plan):
    def withdraw(self, i, time, spare, key):
        return jnp.where(time < 7.5, spare // 2, 0)


def actions(plan, **settings):
    return [row["action"] for row in sheet_for(plan, None, "hours", **settings).rows()]


def test_a_scheme_in_words():
    assert actions(jc.Progressive("0*7, 6, 6, 0, 0, 6")) == [
        "Put 30 units on test. Record the time of each failure.",
        "At the 8th failure, withdraw 6 of the 22 running, chosen at random.",
        "At the 9th failure, withdraw 6 of the 15 running, chosen at random.",
        "At the 12th failure, stop the test, and record the 6 still running.",
    ]


@pytest.mark.parametrize(
    ("plan", "words"),
    [
        (
            jc.Adaptive("2*3", 1500),
            "by 1,500 hours, withdraw 2 of the 8 running; if later, withdraw none",
        ),
        (
            jc.Flexible(9, [2, 0], [0, 1], [9, 12]),
            "by 12 hours, withdraw none; if later, withdraw 1 of",
        ),
        (
            jc.Hybrid("0, 3, 0, 2", 2000, 2),
            "At 2,000 hours, stop the test if the failures number at least 2",
        ),
        (jc.Until(jc.Progressive("1, 0, 4"), {0: 30, 3: 15}, True), "At the 7th failure, stop"),
        (jc.TypeI(5, 40), "At 40 hours, stop the test if it is still running"),
        (jc.BinomialRemovals(12, 4, 0.2), "give each a 20% chance"),
        (jc.Unobserved(jc.UniformRemovals(12, 5), 2), "from the 3rd to the 4th"),
        (jc.FirstFailure(jc.Progressive("2*3"), 4), "withdraw 2 of the 8 groups running"),
        (jc.Inspections(30, [1, 2], 0.2), "count the new failures, and withdraw 20% of those"),
        (jc.ProgressiveTypeI(30, [1, 2], removals=[3]), "At 1 hours, withdraw 3 of those"),
        (jc.Joint({"a": 6, "b": 6}, "1, 0, 2", balanced=True), "1 of the 5 sets running"),
        (
            jc.Arms([(jc.TypeI(9, 50), {"kv": jc.Steps([1, 2], [30])})]),
            "At 30 hours, change kv to 2",
        ),
        (jc.Arms([(jc.TypeI(9, 50), {"kv": jc.Ramp(0, 0.2)})]), "by 20 in every 100 hours"),
        (Halving(20, 4), "by 7.5 hours, withdraw 8 of the 19 running; if later, withdraw none"),
    ],
    ids=lambda x: type(x).__name__,
)
def test_every_kind_of_plan_has_words(plan, words):
    assert words in " ".join(actions(plan))


def test_the_rest_of_a_test_counts_on_from_its_failures():
    steps = actions(jc.Progressive("5, 0, 4"), given=jc.LifeTest([5, 9, 12], [0, 3, 14]))
    assert steps[0].startswith("At 12 hours, withdraw 2 at random, and keep the 12 units running")
    assert steps[1].startswith("At the 4th failure, withdraw 5 of the 11")


@more_cases
def test_the_times_and_the_precision_are_the_exact_ones():
    design = jc.optimal_scheme(20, 8, jc.criteria.QuantileVariance(PUMP, 0.1), max_time=3000)
    sheet = design.sheet(unit="hours", level=0.9)
    for row in sheet.rows()[1:]:
        failure = jc.failure_time(PUMP, design.plan, int(re.search(r"\d+", row["action"])[0]))
        times = np.array([row[x] for x in ("earliest", "likely_time", "latest")])
        close(failure.cdf(times), [0.05, 0.5, 0.95], 0, 0.012)
    factor = np.exp(1.644854 * design.value**0.5)
    assert f"B10 within a factor of {factor:.2g} (90% confidence" in sheet.precision
    assert "large-sample figure" in str(sheet) and sheet.plan is design.plan
    simulated = float(
        re.search(r"factor of ([\d.]+) ", design.sheet(level=0.9, key=KEY).precision)[1]
    )
    close(simulated, np.exp(1.644854 * design.check(KEY).mse["log quantile 0.1"] ** 0.5), 0.04)


@more_cases
def test_planning_values_get_their_weights_and_a_deadline_its_chance():
    lives = jc.criteria.Time(
        [jc.Exponential(1.0), jc.Exponential(np.array([2.0, 4.0]))], weights=[1, 3]
    )
    _, *steps = sheet_for(jc.Hybrid([2], 0.1), lives, None).rows()
    late = np.exp(-0.3 * np.array([1, 2, 4])) @ [0.25, 0.375, 0.375]
    close(sorted(x["chance"] for x in steps), sorted([late, 1 - late]), 0, 0.012)


def follow(sheet, lives):
    """A technician's run of a sheet on units with these lives. Returns when it ends."""
    steps = {int(re.search(r"\d+", x["action"])[0]): x["action"] for x in sheet.rows()[1:]}
    running = list(lives)
    for failure in range(1, sheet.plan.m + 1):
        running.remove(now := min(running))
        for end, many in re.findall(
            r"(?:by time ([\d,.]+), )?withdraw ([^;.]+)", steps.get(failure, "")
        ):
            if not end or now <= float(end.replace(",", "")):
                count = 0 if many == "none" else int(re.search(r"\d+", many)[0])
                del running[count if many.startswith("all but") else len(running) - count :]
                break
    return now


@pytest.mark.slow
@pytest.mark.parametrize(
    ("n", "m", "caps"),
    [(30, 12, {"max_time": 3000}), (40, 10, {"max_time": 2600, "sure": 0.9}), (15, 5, {})],
)
def test_a_rule_is_made_simple_at_a_cost_that_is_stated(n, m, caps):
    criterion = jc.criteria.D(PUMP)
    best = jc.optimal_rule(n, m, criterion, **caps)
    sheet = best.sheet()
    rule, changes = sheet.plan, np.diff(np.asarray(sheet.plan.kept)[:, -1])
    assert all(np.all(x >= 0) or np.all(x <= 0) for x in changes)
    assert np.count_nonzero(changes) <= 8
    close(sheet.loss, criterion(rule) / best.value - 1)
    assert best.value * 0.999 < criterion(rule) < jc.optimal_scheme(n, m, criterion, **caps).value
    end = jc.duration(PUMP, rule)
    assert (end.ppf(0.9) if "sure" in caps else end.mean()) <= caps.get("max_time", np.inf)
    lives = 3550 * np.random.default_rng(0).weibull(1.9, (4000, n))
    within_error([follow(sheet, x) for x in lives], end.mean())


@more_cases
def test_tests_that_are_passed_or_failed():
    shown = jc.demonstration(0.9, 1000, failures=1).sheet(unit="hours")
    assert [x["action"] for x in shown.rows()][1:] == [
        "At 1,000 hours, stop the test if it is still running.",
        "It is passed with at most 1 failure.",
    ]
    test = jc.acceptance(jc.Exponential(1.0), jc.Exponential(2.0))
    least = float(re.search(r"add up to ([\d.]+)", test.sheet().rows()[-1]["action"])[1])
    for factor in (0.999, 1.001):
        assert test.accepts(jc.LifeTest([factor * least / test.n] * test.n)) == (factor > 1)
