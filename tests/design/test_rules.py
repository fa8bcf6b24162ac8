"""The best rule, the bound that it gives, and branch and bound."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxcens as jc
from jaxcens.criteria import A, Cost, D, QuantileVariance, Time
from tests.support import KEY, WEIBULL, Chen, close, more_cases, samples, within_error

UNIT = jc.Weibull(1.0, 1.0)
slow = pytest.mark.slow


@pytest.mark.parametrize(
    ("n", "m", "shape", "cap", "expected"),
    [
        (15, 5, 1, 0.917, 0.020112),
        pytest.param(15, 5, 1, None, 0.014864, marks=slow),
        pytest.param(20, 8, 2, 1, 0.008243, marks=slow),
        pytest.param(30, 10, 2, 1.2, 0.004223, marks=slow),
    ],
)
def test_the_reference_rules(n, m, shape, cap, expected):
    design = jc.optimal_rule(n, m, D(jc.Weibull(shape, 1.0)), max_time=cap)
    close(design.value, expected, 2e-4)
    assert 0 <= design.gap < 2e-4
    assert design.expected_time <= (cap or np.inf)


def test_a_technician_who_follows_the_table_gets_the_predicted_time_and_precision():
    design = jc.optimal_rule(15, 5, D(UNIT), max_time=0.917)
    rows, generator, tests = design.rows(), np.random.default_rng(0), []
    for row in rows:
        row["running"] = [int(x) for x in row["running"].split(" to ")]
    for _ in range(40_000):
        units, times = generator.exponential(size=15).tolist(), []
        for failure in range(1, 6):
            times.append(time := min(units))
            units.remove(time)
            for row in (x for x in rows if x["failure"] == failure):
                is_case = row["running"][0] <= len(units) <= row["running"][-1]
                if is_case and row["after"] < time <= row["until"]:
                    del units[row["keep"] :]
                    break
        tests.append(times)
    slopes = np.stack([1 + np.log(tests), -np.ones_like(tests)], -1)
    information = jc.fisher_information(UNIT, design.plan)
    within_error(np.array(tests)[:, -1], design.expected_time)
    within_error(np.einsum("tia,tib->tab", slopes, slopes), information)
    within_error(samples(UNIT, design.plan, 40_000).duration, design.expected_time)
    close(1 / np.linalg.det(information), design.value)
    assert str(design.plan).count("\n") == len(rows) + 2


@slow
def test_a_rule_can_be_studied_and_grouped():
    life = jc.Weibull(2.0, 1.0)
    design = jc.optimal_rule(80, 60, QuantileVariance(life, 0.5), max_time=1.4)
    study = jc.study(KEY, life, design.plan, 40_000, of={"q": lambda x: jnp.log(x.ppf(0.5))})
    close(study.mse["q"], design.value, 0.04)
    assert "under Rule(n=80, m=60)" in study.summary()
    assert jc.sample(KEY, life, jc.FirstFailure(design.plan, 3)).n == 240


@slow
@pytest.mark.parametrize(
    "criterion",
    [
        D(Chen(0.5, 0.8)),
        A(jc.LogLogistic(1.5, 1e-3)),
        D([WEIBULL, jc.Weibull(3.0, 1.0)], average="geometric"),
    ],
    ids=["user", "heavy tail", "robust"],
)
def test_no_plan_is_below_the_bound(criterion):
    time = Time(criterion.lives)
    cap, generator = 1.7 * float(time(jc.TypeII(12, 4))), np.random.default_rng(0)
    design = jc.optimal_scheme(12, 4, criterion, max_time=cap)
    plans = []
    for _ in range(40):
        (a, b), times = generator.multinomial(8, [0.25] * 4, 2), cap * generator.random(3) / 2
        plans += [jc.Adaptive(a, times[0]), jc.Flexible(12, a[:-1] // 2, b[:-1] // 2, times)]
    both = jax.jit(lambda plan: (criterion(plan), time(plan)))
    values = [value for value, used in map(both, plans) if used <= cap] + [design.value]
    assert len(values) > 10
    assert 0.7 * design.value < design.bound <= min(values)
    if len(criterion.lives) == 1:
        rule = jc.optimal_rule(12, 4, criterion, max_time=cap)
        assert design.bound <= rule.value <= min(design.bound * 1.002, *values)


def test_with_nothing_to_withdraw_the_bound_is_the_value():
    design = jc.optimal_scheme(5, 5, D(UNIT))
    close(design.bound, 6 / (5 * np.pi) ** 2, 3e-4)
    assert design.bound <= design.value
    assert jc.optimal_scheme(5, 3, lambda plan: plan.removals[0]).bound is None


def test_what_has_no_best_rule_is_refused():
    with pytest.raises(ValueError, match=r"least that can be reached is 0\.389"):
        jc.optimal_rule(15, 5, D(UNIT), max_time=0.3)
    with pytest.raises(ValueError, match="Type-II"):
        jc.optimal_rule(15, 5, Time(UNIT))
    with pytest.raises(ValueError, match="one lifetime"):
        jc.optimal_rule(15, 5, D([UNIT, WEIBULL]))
    with pytest.raises(ValueError, match="too large"):
        jc.optimal_rule(1000, 100, D(UNIT))


@pytest.mark.parametrize(
    "criterion",
    [
        D(WEIBULL),
        pytest.param(QuantileVariance(jc.LogNormal(0.0, 1.0), 0.9), marks=slow),
        pytest.param(A([WEIBULL, jc.Weibull(3.0, 1.0)]), marks=slow),
    ],
    ids=["D", "quantile", "robust"],
)
@more_cases
def test_branch_and_bound_finds_what_enumeration_does_from_the_worst_start(criterion, monkeypatch):
    quickest = jc.TypeII(22, 7)
    monkeypatch.setattr("jaxcens.design.schemes.search_schemes", lambda *_: quickest.removals)
    cost = Cost(criterion.lives, per_hour=3.0, per_failure=1.0)
    least = float(Time(criterion.lives)(quickest))
    for caps in ({}, {"max_time": 1.3 * least}, {"cost": cost, "max_cost": 7 + 6 * least}):
        found, best = (
            jc.optimal_scheme(22, 7, criterion, method=method, **caps)
            for method in ("branch-and-bound", "exhaustive")
        )
        assert found.proven
        assert found.removals == best.removals


@slow
def test_a_proof_among_a_trillion_schemes():
    design = jc.optimal_scheme(52, 15, D(UNIT), max_time=0.7)
    assert (design.proven, design.method) == (True, "branch-and-bound")
    assert design.bound < design.value
