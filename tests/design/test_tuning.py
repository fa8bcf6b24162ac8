"""Accelerated, step-stress and inspected tests."""

import json

import jax.numpy as jnp
import numpy as np
import optax
import pytest

import jaxcens as jc
from jaxcens.criteria import A, Cost, D, QuantileVariance
from tests.support import KEY, PLANS, WEIBULL, MyWeibull, close, more_cases, samples, within_error

MOTOR = jc.regression(jc.Weibull, scale="arrhenius(temp)")(3.0727225, -13.353003, 0.83793907)
USE, RANGE = {"temp": 130}, {"temp": (130, 220)}
STEPPED = jc.regression(jc.Exponential, rate="x")(-np.log(1300) - 3, 1.5)
slow = pytest.mark.slow


def arms(*temps, plan=None):
    return jc.Arms([(plan or jc.TypeI(20, 8064.0), {"temp": temp}) for temp in temps])


def b10(life=MOTOR):
    return QuantileVariance(life, 0.1, at=USE)


def laid_out(design):
    return np.array(sorted((x["temp"], plan.n) for plan, x in design.plan.arms))


def confirm(design, life, of, tolerance):
    """A study gives the predicted variance, and samples the predicted time."""
    close(jc.study(KEY, life, design.plan, 20_000, of={"x": of}).mse["x"], design.value, tolerance)
    within_error(samples(life, design.plan, 4000).duration, design.expected_time)


@more_cases
def test_the_best_two_temperatures():
    design = jc.optimal_plan(arms(170, 200), b10(), over=("temp", "n"), bounds=RANGE)
    close(laid_out(design), [[159.134, 31], [220, 9]], 1e-5)
    close([design.value, b10()(design.plan)], 0.0257887, 1e-5)
    assert [row["units"] for row in design.to_dict()["rows"]] == [x.n for x in design.plan.plans]


def test_a_first_guess_that_breaks_the_least_share():
    plan = jc.Arms([(jc.TypeI(n, 8064.0), {"temp": x}) for n, x in ((37, 160), (3, 220))])
    design = jc.optimal_plan(plan, b10(), over="n", least_share=0.3)
    assert laid_out(design).tolist() == [[160, 28], [220, 12]]


@slow
def test_a_users_family_and_simulation():
    life = jc.regression(MyWeibull, scale="arrhenius(temp)")(*MOTOR.params.values())
    design = jc.optimal_plan(arms(135, 140, plan=jc.TypeI(120, 8064.0)), b10(life), bounds=RANGE)
    close(design.value, 0.0257887 / 6, 1e-3)
    confirm(design, MOTOR, lambda x: jnp.log(x.at(**USE).ppf(0.1)), 0.05)


@slow
def test_a_compromise_plan():
    options = {"fixed_arms": [1], "least_share": 0.25, "least_failures": 16}
    design = jc.optimal_plan(arms(150, 190, 220), b10(), bounds=RANGE, **options)
    (cool, low), middle, (hot, high) = laid_out(design)
    assert (*middle, low + high, hot, high) == (190, 20, 40, 220, 16 + (high > 16))
    close(low * MOTOR.at(temp=cool).cdf(8064.0), 16, 1e-5)


@more_cases
@pytest.mark.parametrize("fixed_arms", [(), [2]])
def test_a_compromise_plan_keeps_its_arms_apart(fixed_arms):
    options = {"bounds": RANGE, "least_share": 0.2, "fixed_arms": fixed_arms}
    design = jc.optimal_plan(arms(150, 190, 220), b10(), **options)
    (cool, low), (warm, middle), (hot, high) = laid_out(design)
    close([warm, hot, middle], [(cool + hot) / 2, 220, 12])
    assert cool < 170
    for shift in (-0.05, 0.05):
        levels = zip((low, middle, high), (cool + shift, warm + shift / 2, hot), strict=True)
        other = jc.Arms([(jc.TypeI(int(n), 8064.0), {"temp": x}) for n, x in levels])
        assert design.value < b10()(other)


@slow
def test_any_optimizer_and_any_function():
    plan, criterion = jc.Adaptive("2*5", 1.0), D(WEIBULL)
    for function, optimizer, method in (
        (criterion, None, "gradient"),
        (criterion, optax.adam(0.05), "gradient"),
        (lambda plan: criterion(plan), None, "gradient"),
        (lambda plan: float(criterion(plan)), None, "finite differences"),
    ):
        design = jc.optimal_plan(plan, function, life=WEIBULL, max_time=1.5, optimizer=optimizer)
        assert design.method == method
        close([design.expected_time, jc.expected_time(WEIBULL, design.plan)], 1.5, 1e-6)
    plan, criterion = jc.Inspections(30, [1, 2]), D(jc.Exponential(1.0))
    for optimizer in (optax.adam(0.05), optax.lbfgs(), jc.newton()):
        close(
            jc.optimal_plan(plan, criterion, optimizer=optimizer).plan.times,
            [1.01758, 2.6112],
            1e-4,
        )
    assert jc.optimal_plan(plan, criterion, optimizer=optax.sgd(0.0)).plan.times[
        0
    ] != pytest.approx(1.01758, 1e-3)


@slow
def test_failure_censored_arms_under_a_cap_beat_a_search_by_hand():
    design = jc.optimal_plan(
        arms(170, 200, plan=jc.TypeII(10, 6)), b10(), bounds=RANGE, max_time=5e3
    )
    tried = [
        jc.Arms([(jc.TypeII(k, round(0.6 * k)), {"temp": x}) for k, x in ((n, t), (20 - n, 220))])
        for n in range(10, 18)
        for t in np.arange(168, 174, 0.5)
    ]
    assert design.value <= min(b10()(x) for x in tried if jc.expected_time(MOTOR, x) <= 5e3)
    assert design.expected_time <= 5e3


@slow
def test_two_stresses_go_to_the_corners():
    # Complete exponential samples are a linear model with unit variance on the log scale.
    life = jc.regression(jc.Exponential, rate="a + b")(0.0, 1.0, 1.0)
    settings = [{"a": a, "b": b} for a, b in ((0.2, 0.3), (0.4, 0.6), (0.7, 0.4), (0.6, 0.9))]
    plan = jc.Arms(zip(map(jc.Complete, (3, 4, 6, 7)), settings, strict=True))
    design = jc.optimal_plan(plan, D([life, life]), bounds={"a": (-1, 1), "b": (-1, 1)})
    close(design.value, 20.0**-3, 1e-6)
    close([A(life, at={"a": 2, "b": 0})(design.plan)], life.at(a=2, b=0).rate ** 2 / 4, 1e-5)
    close(D(life, at={"a": 2, "b": 0})(design.plan), np.exp(4) / 4, 1e-5)


@slow
def test_the_best_time_to_step():
    plan = jc.Arms([(jc.Complete(200), {"x": jc.Steps([2, 3], [1e6])})])
    design = jc.optimal_plan(plan, QuantileVariance(STEPPED, 0.5, at={"x": 0}), over="changes")
    close(design.plan.arms[0][1]["x"].changes, [1300 * np.log(2.5)], 1e-4)
    close(200 * design.value, 25, 1e-7)
    confirm(design, STEPPED, lambda x: jnp.log(x.at(x=0).rate), 0.04)


@pytest.mark.parametrize(
    ("expected", "information"),
    [
        pytest.param([1.59362], 0.6476102, marks=slow),
        ([1.01758, 2.61120], 0.8202634),
        pytest.param([0.75403, 1.77161, 3.36523], 0.8910480, marks=slow),
    ],
)
def test_the_best_inspections(expected, information):
    life, plan = jc.Exponential(1e-6), jc.Inspections(30, np.arange(len(expected)) + 1)
    design = jc.optimal_plan(plan, QuantileVariance(life, 0.5), over="times")
    close(design.plan.times, 1e6 * np.array(expected), 1e-4)
    close(1 / design.value / 30, information, 1e-6)
    close([row["time"] for row in design.rows()], design.plan.times)
    assert [row["withdraw"] for row in design.rows()] == [0] * (len(expected) - 1) + ["all"]


@slow
def test_withdrawals_at_inspections_against_all_of_them():
    cost, plan = Cost(WEIBULL, per_failure=1.0), jc.Inspections(12, [0.6, 1.8, 3.5])
    design = jc.optimal_plan(plan, D(WEIBULL), over="removals", cost=cost, max_cost=8)
    every = [jc.Inspections(12, plan.times, removals=x) for x in np.ndindex(12, 12)]
    close(design.value, min(D(WEIBULL)(x) for x in every if cost(x) <= 8))
    options = {"over": ("times", "shares"), "cost": cost, "max_cost": 8, "starts": 1}
    both = jc.optimal_plan(plan, D(WEIBULL), **options)
    assert both.value < design.value
    assert cost(both.plan) <= 8
    close([float(x["withdraw"][:-1]) / 100 for x in both.rows()[:2]], both.plan.shares[:2], 1e-3)
    assert json.loads(json.dumps(both.to_dict()))["times"] == both.plan.times.tolist()


@slow
def test_simulation_confirms_an_inspected_test():
    design = jc.optimal_plan(jc.Inspections(250, [1, 2, 3]), QuantileVariance(WEIBULL, 0.1))
    confirm(design, WEIBULL, lambda x: jnp.log(x.ppf(0.1)), 0.05)


@pytest.mark.parametrize("name", PLANS)
def test_a_resized_plan_is_one_that_its_constructor_accepts(name):
    plan = PLANS[name][0]
    for n in (1, 2, 7, 31):
        own = plan.with_units(n)
        assert (own.n, type(own)) == (n, type(plan))
        assert abs(own.m - plan.m * n / plan.n) < 1
        if hasattr(own, "removals"):
            assert jc.Progressive(own.removals).n == n
        if name == "flexible":
            assert len(own.early) == len(own.thresholds) == own.m - 1
            assert max(own.early.sum(), own.late.sum()) <= n - own.m


def test_what_cannot_be_done_is_refused():
    for plan, options, message in (
        (arms(170), {"bounds": RANGE}, "identify the model"),
        (arms(170, 200), {"bounds": {"temp": (200, 200)}}, "identify the model"),
        (arms(170, 200), {"over": "temp"}, "needs its range"),
        (arms(170, 200), {"bounds": {"temp": (220, 130)}}, "low end first"),
        (arms(170, 200), {"over": "volts"}, "temp"),
        (arms(170, 200), {"least_share": 0.6}, r"most that can be reached is 0\.5"),
        (arms(170, 200), {"least_failures": 25}, r"most that can be reached is 19\."),
        (arms(170, 200), {"fixed_arms": [2]}, "0 to 1"),
    ):
        with pytest.raises(ValueError, match=message):
            jc.optimal_plan(plan, b10(), **options)
