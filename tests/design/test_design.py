import itertools
import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import integrate, optimize

import jaxcens as jc
from experiments.published import table
from experiments.weibull_designs import criterion_of
from jaxcens.criteria import A, Cost, D, IntervalMass, QuantileVariance, Time
from jaxcens.design.search import tiles
from jaxcens.design.search.scoring import SchemeScorer
from tests.support import KEY, WEIBULL, close, float32


def every_scheme(n, m):
    for cuts in itertools.combinations(range(1, n), m - 1):
        yield tuple(np.diff([0, *cuts, n]) - 1)


@pytest.mark.parametrize("size", [(15, 10), (20, 10), (20, 16)])
def test_han(size):
    for row in table("han_optimal_schemes"):
        if (row["n"], row["m"]) == size:
            design = jc.optimal_scheme(*size, IntervalMass(0.5, row["level"]))
            assert design.proven
            assert design.feasible == row["exact_count"]
            close(
                [design.value, design.worst.value],
                [row["exact_best_mass"], row["exact_worst_mass"]],
            )
            close(design.type2_efficiency, design.value / (row["exact_type2_mass"] or np.inf))


@pytest.mark.slow
@pytest.mark.parametrize("size", [(15, 5), (25, 8)])
def test_weibull_optima(size):
    for row in table("weibull_optimal_schemes"):
        if (row["n"], row["m"]) == size:
            criterion, cap = criterion_of(row), row["max_time"]
            design = jc.optimal_scheme(*size, criterion, max_time=cap, method="exhaustive")
            assert " ".join(map(str, design.removals)) == row["best_removals"]
            close(
                [design.value, design.expected_time],
                [row["best_value"], row["expected_time"]],
                2e-9,
            )
            if row["criterion"].startswith("quantile") and size == (25, 8):
                quick = jc.optimal_scheme(*size, criterion, max_time=cap, method="gradient")
                assert not quick.proven
                assert quick.value <= 1.005 * row["best_value"]
                assert quick.expected_time <= (cap or np.inf)
                close(quick.value, criterion(quick.plan), 1e-12)


def test_several_tile_shapes_cover_each_scheme_once(monkeypatch):
    monkeypatch.setattr(tiles, "_COMPILATION", 1e6)
    design = jc.optimal_scheme(20, 10, IntervalMass(0.5, 0.95))
    assert len(tiles.cover(SchemeScorer.of(design.goal, 20, 10))[0]) > 1
    close([design.feasible, design.value], [53293, 0.5007002801])


def test_enumeration_against_brute_force():
    lives = [WEIBULL, jc.Weibull(0.7, 1.0)]
    cost = Cost(WEIBULL, per_unit=2, per_failure=1, per_hour=5, salvage=0.5)
    schemes = [jc.Progressive(scheme) for scheme in every_scheme(9, 4)]
    prices = np.array([18 + 4 - 2.5 + 5 * jc.expected_time(WEIBULL, plan) for plan in schemes])
    variances = [[np.linalg.inv(jc.fisher_information(x, plan)) for x in lives] for plan in schemes]
    values = np.linalg.det(np.array(variances)) @ [0.75, 0.25]
    allowed = np.sort(values[prices <= np.median(prices)])
    design = jc.optimal_scheme(
        9, 4, D(lives, weights=[3, 1]), cost=cost, max_cost=np.median(prices), top=7
    )
    close([x.value for x in design.top], allowed[:7])
    close([design.worst.value, design.feasible], [allowed[-1], len(allowed)])
    close(design.efficiency(schemes[3].removals), allowed[0] / values[3])
    close(cost(schemes[5]), prices[5])


@pytest.mark.parametrize(("n", "m"), [(1, 1), (5, 1), (4, 4), (6, 2)])
def test_the_smallest_sizes(n, m):
    design = jc.optimal_scheme(n, m, lambda plan: jnp.sum(plan.removals * jnp.arange(m, 0, -1)))
    assert design.removals == (0,) * (m - 1) + (n - m,)
    assert design.feasible == len(list(every_scheme(n, m)))


@pytest.mark.parametrize("method", ["exhaustive", "gradient"])
def test_user_functions_with_and_without_jax(method):
    def plain(plan):
        return sum(abs(int(a) - b) for a, b in zip(plan.removals, [2, 0, 3, 0], strict=True))

    assert jc.optimal_scheme(9, 4, plain, method=method).removals == (2, 0, 3, 0)
    best = jc.optimal_scheme(9, 4, lambda plan: -jc.expected_time(WEIBULL, plan), method=method)
    assert best.removals == (5, 0, 0, 0)


def test_a_criterion_without_a_gradient_gets_local_search():
    design = jc.optimal_scheme(20, 10, IntervalMass(0.5, 0.95), method="gradient")
    assert 0.5007002801 - 1e-9 <= design.value < 0.52


def test_quantile_variance_averages():
    plan, life = jc.Progressive("2, 0, 3, 0"), WEIBULL
    covariance = np.linalg.inv(jc.fisher_information(life, plan))

    def variance(p):
        slopes = np.array([-np.log(-np.log1p(-p)) / 1.5**2, 0.5])
        return slopes @ covariance @ slopes

    close(QuantileVariance(life, [0.1, 0.6])(plan), (variance(0.1) + variance(0.6)) / 2)
    close(QuantileVariance(life)(plan), integrate.quad(variance, 0, 1)[0], 1e-8)
    close(A(life, fixed=["shape"])(plan), (2 / 1.5) ** 2 / 4)


def test_refusals():
    least = float(jc.expected_time(WEIBULL, jc.TypeII(9, 4)))
    with pytest.raises(ValueError, match=f"least that can be reached is {least:.8g}"):
        jc.optimal_scheme(9, 4, D(WEIBULL), max_time=least * 0.99)
    assert jc.optimal_scheme(9, 4, D(WEIBULL), max_time=least).feasible == 1
    with pytest.raises(ValueError, match=f"{math.comb(199, 49):,} schemes"):
        jc.optimal_scheme(200, 50, D(WEIBULL), method="exhaustive")
    with pytest.raises(ValueError, match="needs life"):
        jc.optimal_scheme(9, 4, IntervalMass(0.5), max_time=1.0)
    with pytest.raises(ValueError, match="infinite or undefined"):
        jc.optimal_scheme(5, 2, IntervalMass(0.5))


def test_searches_are_in_float64_whatever_the_setting():
    with float32():
        design = jc.optimal_scheme(15, 5, QuantileVariance(jc.Weibull(1.0, 1.0), 0.1))
    close(design.value, 0.4510653307, 1e-9)


@pytest.mark.slow
@pytest.mark.parametrize(
    "build", [lambda x: jc.BinomialRemovals(12, 5, x), lambda x: jc.Hybrid("7, 0*4", 5 * x)]
)
def test_one_setting_runs_up_to_the_cap(build):
    edge = optimize.brentq(lambda x: float(jc.expected_time(WEIBULL, build(x))) - 1.8, 0.01, 0.99)
    design = jc.optimal_plan(build(0.1), D(WEIBULL), max_time=1.8)
    close(design.value, D(WEIBULL)(build(edge)), 1e-6)
    assert design.expected_time <= 1.8


@pytest.mark.slow
def test_flexible_thresholds_beat_a_random_search():
    def build(thresholds):
        return jc.Flexible(12, [4, 3], [0, 0], thresholds)

    design = jc.optimal_plan(build([1.0, 1.0]), D(WEIBULL), max_time=1.0)
    tried = map(build, np.random.default_rng(0).uniform(0, 1.2, (500, 2)))
    both = jax.jit(lambda plan: (D(WEIBULL)(plan), Time(WEIBULL)(plan)))
    assert design.value <= min(value for value, time in map(both, tried) if time <= 1.0)
    assert design.expected_time <= 1.0


def test_the_trade_off_is_on_the_frontier():
    schemes = [jc.Progressive(scheme) for scheme in every_scheme(9, 4)]
    times, values = (np.array([c(plan) for plan in schemes]) for c in (Time(WEIBULL), D(WEIBULL)))
    rows = jc.trade_off(9, 4, D(WEIBULL)).rows()
    close([rows[0]["expected_time"], rows[-1]["value"]], [times.min(), values.min()])
    assert len(rows) > 4
    for row in rows:
        close(row["value"], values[times <= row["expected_time"] + 1e-12].min())


@pytest.mark.slow
def test_the_cheapest_test_against_a_closed_form():
    # The rate's variance is 1 / m whatever the scheme, and Type-II is the quickest.
    life = jc.Exponential(1.0)
    design = jc.cheapest_test(
        A(life), 1 / 6, cost=Cost(life, per_unit=1, per_failure=1, per_hour=40)
    )
    prices = {n: n + 6 + 40 * sum(1 / g for g in range(n - 5, n + 1)) for n in range(6, 60)}
    assert (design.plan.n, design.plan.m) == (min(prices, key=prices.get), 6)
    close(design.value, min(prices.values()))


@pytest.mark.slow
def test_a_study_confirms_the_predicted_precision():
    life = jc.Weibull(2.0, 1.0)
    design = jc.optimal_scheme(150, 100, QuantileVariance(life, 0.5), max_time=1.2, starts=0)
    study = jc.study(KEY, life, design.plan, 40_000, of={"q": lambda x: jnp.log(x.ppf(0.5))})
    close(study.rmse["q"] ** 2, design.value, 0.03)
