"""Designs under uncertain planning values, simulated criteria, sure deadlines and replanning."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from scipy import special, stats

import jaxcens as jc
from jaxcens.criteria import MSE, A, BayesRisk, Cost, D, QuantileVariance, Simulated, Time
from tests.support import FLUID, FLUID_PRIOR, KEY, WEIBULL, close, more_cases, samples, within_error

slow = pytest.mark.slow
SO_FAR = jc.LifeTest(FLUID.times[:5], [0, 0, 3, 0, 11])
BATCH = jc.Weibull(np.array([0.8, 1.5, 3.0]), np.array([1.0, 2.0, 2.5]))
MEMBERS = [jc.Weibull(*x) for x in zip(BATCH.shape, BATCH.scale, strict=True)]
UNIT = jc.Exponential(1.0)


def log_median(life):
    return jnp.log(life.ppf(0.5))


def log_rate(life):
    return jnp.log(life.rate)


def schemes(n, m):
    every = itertools.product(range(n - m + 1), repeat=m)
    return [jc.Progressive(x) for x in every if sum(x) == n - m]


# Sums, batches and beliefs


def test_criteria_add_and_multiply():
    precision, time = D(WEIBULL), Time(WEIBULL)
    both = sum([precision, np.float64(0.1) * time / 2]) - 1
    values = [precision(x) + 0.05 * time(x) - 1 for x in schemes(8, 3)]
    design = jc.optimal_scheme(8, 3, both)
    close([design.value, both(design.plan)], min(values))
    assert "plus 0.05 times the expected time" in design.criterion
    with pytest.raises(TypeError):
        precision * time
    with pytest.raises(ValueError, match="finite"):
        np.inf * time


@more_cases
@pytest.mark.parametrize("kind", [D, QuantileVariance, Time])
def test_a_batch_is_the_list_of_its_members(kind):
    weights, plan = [1, 2, 5], jc.Hybrid("1*4", 1.5)
    expected = np.average([kind(x)(plan) for x in MEMBERS], weights=weights)
    close(kind(BATCH, weights=weights)(plan), expected)
    found, listed = (jc.optimal_scheme(9, 4, kind(x), max_time=1.6) for x in (BATCH, MEMBERS))
    assert found.removals == listed.removals
    close([found.value, found.overrun], [listed.value, listed.overrun])


@more_cases
def test_a_posterior_as_planning_values():
    belief = jc.posterior(jc.Exponential, FLUID, jc.priors.Gamma(2, 10))
    total, plan = 10 + float(FLUID.time_on_test), jc.TypeI(20, 5.0)
    expected = stats.gamma(10, scale=1 / total).expect(lambda x: 1 / (20 * -np.expm1(-5 * x)))
    close(QuantileVariance(belief, 0.1)(plan), expected, 2e-4)


@slow
def test_few_points_stand_for_a_posterior_of_two_parameters():
    belief = jc.posterior(jc.Weibull, FLUID, FLUID_PRIOR)
    # Under a fixed scheme the variance of a log quantile is a constant over the shape squared.
    plan, criterion = jc.TypeII(20, 8), QuantileVariance(belief, 0.1)
    constant = QuantileVariance(jc.Weibull(1.0, 1.0), 0.1)(plan)
    close(criterion(plan), constant * belief.mean(lambda life: life.shape**-2), 1e-3)
    with pytest.raises(ValueError, match="needs one lifetime"):
        jc.optimal_rule(9, 4, criterion)


@slow
def test_a_bayesian_inspection_time():
    rates = np.array([0.3, 1.0, 4.0])
    design = jc.optimal_plan(
        jc.Inspections(30, [1.0]), QuantileVariance(jc.Exponential(rates), 0.5)
    )
    x = rates[:, None] * (times := np.linspace(0.3, 3, 27_001))
    variances = np.mean(np.expm1(x) / x**2, 0) / 30
    close([*design.plan.times, design.value], [times[variances.argmin()], variances.min()], 1e-4)


# Simulated criteria


@slow
def test_the_reference_bayes_risk_and_its_best_time():
    risk = BayesRisk(jc.Exponential, jc.priors.Gamma(3, 2), log_rate, key=KEY, replications=40_000)
    value, slope = jax.value_and_grad(lambda t: risk(jc.TypeI(10, t)))(0.5)
    close(value, 0.1534866, 0, 4 * risk.with_error(jc.TypeI(10, 0.5))[1])
    close(slope, -0.138316, 0.05)
    design = jc.optimal_plan(
        jc.TypeI(10, 0.5), lambda plan: risk(plan) + 0.05 * plan.threshold, steps=40
    )
    assert design.method == "stochastic gradient"
    close([design.plan.threshold], 0.93019, 0.04)
    close(design.value, 0.1639212, 0.005)


@slow
def test_the_bayes_risk_of_a_rate_in_closed_form():
    """With m failures it is the mean of (a + m) / (b + time on test) ** 2, whatever the scheme."""
    risk = BayesRisk(jc.Exponential, jc.priors.Gamma(3, 2), "rate", key=KEY, replications=100_000)
    design = jc.optimal_scheme(12, 4, risk + 0.1 * Time(UNIT))
    assert (design.removals, design.method, design.proven) == ((0, 0, 0, 8), "simulation", False)
    close(risk(design.plan), 3 * 4 / 2**2 / (3 + 4 + 1), 0.015)
    pilot = jc.posterior(jc.Exponential, SO_FAR, jc.priors.Gamma(3, 2))
    expected = 8 * 9 / (2 + SO_FAR.time_on_test) ** 2 / (8 + 3 + 1)
    rest = jc.optimal_scheme(11, 3, risk, given=SO_FAR)
    close(rest.value, expected, 0.015)
    waits = jc.expected_time(UNIT, rest.plan) * (2 + SO_FAR.time_on_test) / (8 - 1)
    close(rest.expected_time, 2.78 + waits, 1e-3)  # under the posterior so far
    close(BayesRisk(jc.Exponential, pilot, "rate", key=KEY)(jc.TypeII(11, 3)), expected, 0.03)
    with pytest.raises(ValueError, match="must be proper"):
        BayesRisk(jc.Exponential, jc.priors.Gamma(0, 0), "rate", key=KEY)


@slow
def test_a_bayes_risk_is_the_mean_squared_error_of_the_posterior_mean():
    plan, count = jc.TypeI(10, 8.0), 1500
    value, error = BayesRisk(
        jc.Weibull, FLUID_PRIOR, "shape", key=KEY, replications=count
    ).with_error(plan)

    def squared_error(key):
        first, second = jax.random.split(key)
        life = jc.Weibull(*jax.random.gamma(first, 2.0, (2,)) / jnp.array([1, 0.2]))
        belief = jc.posterior(
            jc.Weibull, jc.sample(second, life, plan), FLUID_PRIOR, tolerance=1e-3
        )
        return (belief.mean("shape") - life.shape) ** 2

    errors = jax.lax.map(squared_error, jax.random.split(KEY, count))
    close(value, errors.mean(), 0, 4 * np.hypot(error, errors.std() / count**0.5))


@more_cases
def test_the_reference_errors_of_a_small_test():
    error = MSE(jc.Weibull(1.0, 1.0), log_median, key=KEY, replications=200_000)
    close([error(jc.Progressive(x)) for x in ([0, 8, 0, 0], [7, 0, 0, 1])], [0.346, 0.329], 0.02)
    assert error(jc.TypeI(12, 0.1)) == np.inf  # nothing fails in 30% of such tests


@slow
def test_a_simulated_criterion_finds_the_exact_optimum():
    def loss(data):
        return data.duration + 5 * jnp.exp(-0.5 * data.failures)

    def exact(plan):
        chances = jc.failure_count_probabilities(WEIBULL, plan, plan.threshold)
        return jc.expected_time(WEIBULL, plan) + 5 * chances @ jnp.exp(-0.5 * jnp.arange(11))

    plan, criterion = jc.TypeI(10, 4.0), Simulated(WEIBULL, loss, key=KEY, replications=50_000)
    best = jc.optimal_plan(plan, exact, life=WEIBULL).plan.threshold
    close(jc.optimal_plan(plan, criterion).plan.threshold, best, 0.02)
    close(jc.optimal_plan(plan, criterion, optimizer=optax.adam(0.05)).plan.threshold, best, 0.03)
    capped = jc.optimal_plan(plan, criterion, max_time=0.8)
    assert 0.799 < capped.expected_time <= 0.8
    with pytest.raises(ValueError, match="no unbiased gradient"):
        jc.optimal_plan(
            plan, Simulated(WEIBULL, lambda data: -jnp.ceil(data.time_on_test), key=KEY)
        )


@slow
def test_a_plan_with_no_exact_results_is_tuned_under_a_cap():
    life = jc.groups(a=jc.Exponential, b=jc.Exponential)(1.0, 1.0)
    plan = jc.Joint({"a": 5, "b": 5}, jc.TypeI(10, 0.5))
    criterion = Simulated(life, lambda data: -data.failures, key=KEY)
    design = jc.optimal_plan(plan, criterion, max_time=1.5)
    close(jc.expected_time(UNIT, design.plan.plan), 1.5, 0.01)
    assert "Joint" in str(design)


@slow
def test_a_function_that_would_mislead_the_descent():
    def by_sample(plan):
        return (samples(UNIT, plan, 50).duration.mean() - 1) ** 2

    def on_the_host(plan):
        return float(jc.expectation(KEY, UNIT, plan, lambda data: data.duration, 50))

    assert "calls sample" in jc.optimal_plan(jc.TypeI(3, 0.5), by_sample).cautions[0]
    with pytest.raises(ValueError, match="must be written in JAX"):
        jc.optimal_plan(jc.TypeI(3, 0.5), on_the_host)


# Promises


@more_cases
@pytest.mark.parametrize("life", [WEIBULL, BATCH])
def test_the_best_scheme_that_is_sure_to_be_done(life):
    def overrun(plan):
        return np.mean(
            [jc.duration(x, plan).sf(2.2) for x in (MEMBERS if life is BATCH else [life])]
        )

    criterion = D(life)
    design = jc.optimal_scheme(9, 3, criterion, max_time=2.2, sure=0.9)
    close(design.value, min(criterion(x) for x in schemes(9, 3) if overrun(x) <= 0.1))
    close(design.overrun, overrun(design.plan))
    assert f"running past 2.2 is {design.overrun:.1%}" in str(design)
    tuned = jc.optimal_plan(jc.Adaptive([6, 0, 0], 1.0), criterion, max_time=2.2, sure=0.9)
    close(overrun(tuned.plan), 0.1, 1e-5)


@slow
def test_the_best_rule_that_is_sure_to_be_done():
    options = {"max_time": 2.0, "sure": 0.9}
    rule, scheme = (f(15, 5, D(WEIBULL), **options) for f in (jc.optimal_rule, jc.optimal_scheme))
    assert rule.bound <= rule.value < min(scheme.value, 1.001 * rule.bound)
    within_error(samples(WEIBULL, rule.plan, 40_000).duration > 2, 0.1)
    hybrid = jc.optimal_plan(jc.Hybrid("2*5", 1.0), D(WEIBULL), **options)
    close([hybrid.plan.threshold, hybrid.overrun], [2, 0], 1e-6)


def test_a_check_of_an_exponential_design():
    design = jc.optimal_scheme(8, 4, A(UNIT), max_time=0.7)
    check, total = design.check(KEY, 50_000), stats.gamma(4)
    close(check.promised["rate"], 1 / 4)
    close(check.mse["rate"], (4 + 2) / (3 * 2), 0, 5 * check.mse_error["rate"])
    covers = np.diff(total.cdf(4 * np.exp(special.ndtri([0.025, 0.975]) / 2)))
    close(
        [check.coverage["rate"], check.overrun, check.failed], [*covers, design.overrun, 0], 0, 0.01
    )
    assert "with 4 failures" in design.cautions[0]
    assert design.cautions[0] in str(design)
    assert f"{check.overrun:.1%} of them ran past 0.7" in str(check)


@slow
def test_the_cheapest_test_that_really_reaches_its_target():
    """The error of a rate of 1 is (m + 2) / (m - 1) (m - 2): 0.196 at 9, and 0.167 at 10."""
    error = MSE(UNIT, "rate", key=KEY, replications=100_000)
    assert jc.cheapest_test(A(UNIT), 0.19).plan.m == 6
    design = jc.cheapest_test(error, 0.19, max_time=1.0, sure=0.9)
    fewest = next(n for n in range(10, 99) if stats.binom(n, 1 - np.exp(-1)).sf(9) >= 0.9)
    assert (design.plan.n, design.plan.m, design.cautions) == (fewest, 10, [])


def test_sure_needs_a_time():
    with pytest.raises(ValueError, match="max_time"):
        jc.optimal_scheme(8, 4, A(UNIT), sure=0.9)
    with pytest.raises(ValueError, match="sure must be"):
        jc.optimal_scheme(8, 4, A(UNIT), max_time=1.0, sure=90)


# Replanning


@pytest.mark.parametrize(("p", "variance"), [(0.1, 0.3377739), (0.5, 0.1272228)])
def test_the_reference_replanning(p, variance):
    design = jc.optimal_scheme(11, 3, QuantileVariance(jc.Weibull(1.0, 9.0), p), given=SO_FAR)
    assert design.removals == (8, 0, 0)
    close(design.value, variance, 1e-6)
    close(design.expected_time, 2.78 + 9 * (1 / 11 + 1 / 2 + 1))


@slow
def test_the_information_so_far_and_to_come_is_on_average_that_of_the_whole():
    """The trace of the information is linear, so it is read from designs under one parameter."""
    whole, half = jc.Inspections(30, [0.7, 1.5, 2.5]), jc.Inspections(30, [0.7, 1.5])
    criterion, found = A(WEIBULL, "scale"), []
    for key in jax.random.split(KEY, 300):
        data = jc.sample(key, WEIBULL, half)
        found.append(1 / criterion.after(data)(jc.Inspections(int(data.removed[-1]), [2.5])))
    within_error(found, 1 / criterion(whole))


@slow
def test_the_rest_of_a_test_under_a_rule_a_cost_and_a_check():
    life = jc.Weibull(2.0, 6.0)
    cost = Cost(life, per_unit=1.0, per_failure=2.0, per_hour=3.0)
    options = {"given": SO_FAR, "max_time": 5.0, "cost": cost, "max_cost": 99.0}
    design = jc.optimal_rule(11, 3, D(life), **options)
    assert design.value < jc.optimal_scheme(11, 3, D(life), **options).value
    check = design.check(KEY, 40_000)
    close([check.duration, check.failures], [5.0, 8], 0.005)
    close(check.overrun, design.overrun, 0, 0.01)
    cheapest = jc.optimal_scheme(11, 3, cost, given=SO_FAR)
    close(cheapest.value, 19 + 2 * 8 + 3 * cheapest.expected_time)
    # An exponential forgets its age, so the best time to inspect is as long after now as ever.
    rest = jc.optimal_plan(jc.Inspections(11, [1.0]), D(UNIT), given=SO_FAR)
    close(rest.plan.times, [2.78 + 1.59362], 1e-5)


@slow
def test_a_simulated_criterion_sees_the_whole_of_a_replanned_test():
    def loss(data):
        return data.duration - 0.5 * data.failures + (data.n - 19)

    design = jc.optimal_plan(jc.TypeI(11, 3.0), Simulated(UNIT, loss, key=KEY), given=SO_FAR)
    exact = jc.optimal_plan(
        jc.TypeI(11, 3.0), Time(UNIT) - Cost(UNIT, per_failure=0.5), given=SO_FAR
    )
    close([design.plan.threshold, design.value + 9], [exact.plan.threshold, exact.value + 9], 0.01)


def test_what_cannot_be_replanned():
    for n, criterion, options, message in (
        (12, A(UNIT), {}, "11 units running"),
        (11, A(UNIT), {"max_time": 2.0}, "from the start"),
        (11, lambda plan: 1.0, {"life": UNIT}, "given needs one of"),
    ):
        with pytest.raises(ValueError, match=message):
            jc.optimal_scheme(n, 3, criterion, given=SO_FAR, **options)
