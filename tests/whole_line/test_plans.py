"""Plans under a normal life, against the same plans in exp(t) under the lognormal."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxcens as jc
from tests.support import KEY, close, more_cases, quick_first, samples, within_error
from tests.whole_line.twins import LOGNORMAL, NORMAL, SCHEME, Gumbel, flat

R = [2, 0, 1, 3]


class Early(jc.Plan):
    """Withdraws only before one time, and stops at another. Either may be negative."""

    switch: float = jc.real()
    limit: float = jc.real()

    def withdraw(self, i, time, spare, key):
        return jnp.where(time < self.switch, 2, 0)

    def deadline(self, failures):
        return self.limit


PLANS = {
    "scheme": lambda f: jc.Progressive(R),
    "adaptive": lambda f: jc.Adaptive(R, f(0.0)),
    "hybrid": lambda f: jc.Until(jc.Progressive(R), {0: f(0.6), 2: f(0.1)}),
    "unobserved": lambda f: jc.Until(jc.Unobserved(jc.Progressive([0, 0, 2, 3]), 2), {0: f(0.3)}),
    "groups": lambda f: jc.FirstFailure(jc.Hybrid(R, f(0.05)), 2),
    "set times": lambda f: jc.ProgressiveTypeI(10, f(np.array([0.1, 0.7])), 0.3),
    "inspections": lambda f: jc.Inspections(10, f(np.array([0.1, 0.7, 1.0])), p=0.2),
    "user's": lambda f: Early(12, 4, f(-0.6), f(-0.1)),
}


def without_counts(slopes):
    leaves = jax.tree.leaves_with_path(slopes)
    return flat([x for path, x in leaves if path[-1].name not in ("removals", "shares")])


def both(name):
    return PLANS[name](lambda t: t), PLANS[name](np.exp)


@pytest.mark.parametrize("name", quick_first(PLANS, "hybrid"))
def test_samples_and_exact_results(name):
    plan, twin = both(name)
    tests, others = samples(NORMAL, plan, 4000), samples(LOGNORMAL, twin, 4000)
    is_used = np.asarray(others.failed + others.removed) > 0
    assert tests.signed
    np.testing.assert_array_equal([tests.failed, tests.removed], [others.failed, others.removed])
    close(np.exp(tests.times)[is_used], np.asarray(others.times)[is_used])
    if others.since is not None:
        close(np.exp(tests.since)[is_used], np.asarray(others.since)[is_used])
    close(jc.fisher_information(NORMAL, plan), jc.fisher_information(LOGNORMAL, twin), 1e-8)
    end, chances = jc.duration(NORMAL, plan), np.array([0.02, 0.6])
    close(end.ppf(chances), np.log(jc.duration(LOGNORMAL, twin).ppf(chances)), 1e-7, 1e-9)
    within_error(tests.duration, end.mean())
    within_error((tests.duration - end.mean()) ** 2, end.variance())
    within_error(tests.time_on_test, jc.expected_time_on_test(NORMAL, plan))


@more_cases
def test_normal_order_statistics_in_any_units():
    """The larger of two standard normals has the mean 1 / sqrt(pi), and the variance 1 - 1 / pi."""
    arms = jc.Arms([(jc.Complete(1), {"x": x}) for x in (0.0, 1.0)])
    for mu, sigma in (0.0, 1.0), (-2e6, 3.0), (0.0, 1e-7):
        life, level = jc.Normal(mu, sigma), jc.regression(jc.Normal, mu="x")(mu, 0.0, sigma)
        for end in jc.duration(life, jc.Complete(2)), jc.duration(level, arms):
            found = (end.mean() - mu) / sigma, end.variance() / sigma**2
            close(found, [np.pi**-0.5, 1 - 1 / np.pi], 1e-6)
    means, covariance = jc.failure_moments(jc.Normal(0.0, 1.0), jc.Complete(2))
    close([means[0], covariance[0, 1]], [-(np.pi**-0.5), 1 / np.pi], 1e-6)
    chances = jc.failure_count_probabilities(NORMAL, jc.Complete(3), -0.2)
    close(chances, stats.binom(3, NORMAL.cdf(-0.2)).pmf(range(4)))


@pytest.mark.slow
@pytest.mark.parametrize("name", PLANS)
def test_the_gradient_of_a_simulated_mean_is_the_exact_one(name):
    def exact(life, plan):
        return jc.expected_time(life, plan) + 0.1 * jc.expected_failures(life, plan)

    plan = both(name)[0]
    slopes = jax.jit(jax.grad(exact, (0, 1)))(NORMAL, plan)
    found, error = jc.expectation_gradient(
        KEY, NORMAL, plan, lambda data: data.duration + 0.1 * data.failures, 100_000
    )
    found, error, slopes = map(without_counts, (found, error, slopes))
    assert error.max() < 0.02
    close((found - slopes) / (error + 1e-9), 0, 0, 4.5)


@pytest.mark.slow
def test_a_study_is_the_same_in_any_units():
    def run(life, shift=0.0, unit=1.0):
        result = jc.study(KEY, life, SCHEME, 300, intervals=["wald", "profile"], keep=True)
        first, second = result.estimates.values()
        return np.r_[(first - shift) / unit, second / unit, result.coverage["profile"]["sigma"]]

    expected = run(LOGNORMAL)
    for shift, unit in (0.0, 1.0), (5e6, 20.0), (-4e5, 1e6), (0.0, 1e-8):
        close(run(jc.Normal(shift + 0.4 * unit, 0.8 * unit), shift, unit), expected, 1e-6, 1e-7)


@pytest.mark.slow
def test_a_study_of_a_users_family_under_a_table():
    def estimates(life):
        return jc.study(KEY, life, SCHEME, 4000, keep=True).estimates

    own, other = estimates(Gumbel(-2e4, 500.0)), estimates(jc.Frechet(1.0, 1.0))
    close((own["mode"] + 2e4) / 500, np.log(other["scale"]), 0, 1e-6)


@pytest.mark.slow
def test_a_study_of_a_threshold_below_zero():
    """Its estimate is the first failure, which is an exponential wait of mean 1 / (n rate)."""
    life = jc.shifted(jc.Exponential, signed=True)(0.5, -3.0)
    result = jc.study(KEY, life, SCHEME, 4000, intervals="exact", keep=True)
    assert result.failed == 0
    within_error(result.estimates["threshold"], -3 + 2 / SCHEME.n)
    close(list(result.coverage["exact"].values()), 0.95, 0, 4.5 * (0.95 * 0.05 / 4000) ** 0.5)


@more_cases
def test_a_joint_test_of_parts_on_different_axes():
    life = jc.groups(a=jc.Normal, b=jc.Exponential)(-1.0, 1.0, 2.0)
    tests = samples(life, jc.Joint({"a": 2, "b": 3}, [0] * 5), 4000)
    assert life.part("b") == jc.Exponential(2.0)
    within_error(tests.time_on_test, 2 * -1.0 + 3 * 0.5)


@pytest.mark.slow
def test_designs():
    for criterion in jc.criteria.D, lambda x: jc.criteria.QuantileVariance(x, 0.1):
        own, other = (jc.optimal_scheme(9, 4, criterion(x)) for x in (NORMAL, LOGNORMAL))
        assert own.plan == other.plan
        close(own.value, other.value, 1e-7)
    rules = [
        jc.optimal_rule(9, 4, jc.criteria.D(jc.Normal(mu, 1.0)), max_time=mu - 0.1)
        for mu in (-7, 7)
    ]
    close(rules[0].value, rules[1].value, 1e-4)
    life = jc.Normal(50.0, 8.0)
    goal = {"criterion": jc.criteria.D(life), "max_time": 49.0}
    scheme, rule = jc.optimal_scheme(9, 4, **goal), jc.optimal_rule(9, 4, **goal)
    tuned = jc.optimal_plan(jc.Adaptive([5, 0, 0, 0], 40.0), **goal)
    assert rule.value <= min(scheme.value, tuned.value)
    for design in scheme, rule, tuned:
        assert samples(life, design.plan, 4000).duration.mean() < 49.3
