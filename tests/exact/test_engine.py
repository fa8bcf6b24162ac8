import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.flatten_util import ravel_pytree
from scipy import integrate, stats

import jaxcens as jc
from jaxcens.core.pytree import replaced
from tests.support import (
    EW,
    KEY,
    PLANS,
    TIMES,
    WEIBULL,
    Chen,
    MyWeibull,
    R,
    close,
    float32,
    literal,
    more_cases,
    quick_first,
    samples,
    sharded,
    within_error,
)


@pytest.mark.parametrize(
    "name",
    quick_first(
        sorted(set(PLANS) - {"type2", "complete"}), "progressive", "binomial", "adaptive", "hybrid"
    ),
)
def test_against_a_literal_test(name):
    plan = PLANS[name][0]
    times, removed, failed = literal(name)
    end, ends = jc.duration(WEIBULL, plan), times[:, -1]
    within_error(ends, end.mean())
    within_error((ends - end.mean()) ** 2, end.variance())
    within_error(ends[:, None] <= [0.5, 0.9, 1.0, 1.5], end.cdf(np.array([0.5, 0.9, 1.0, 1.5])))
    within_error(failed.sum(1), jc.expected_failures(WEIBULL, plan))
    within_error((times * (removed + failed)).sum(1), jc.expected_time_on_test(WEIBULL, plan))
    fourth = jc.failure_time(WEIBULL, plan, 4)
    within_error(failed[:, 3], fourth.probability)
    within_error(times[failed[:, 3] == 1, 3], fourth.mean())
    scores = jax.vmap(jc.score, (None, 0))(WEIBULL, samples(WEIBULL, plan, 20_000))
    within_error(scores[:, :, None] * scores[:, None], jc.fisher_information(WEIBULL, plan))


@pytest.mark.parametrize("name", ["adaptive", "hybrid"])
def test_counts_and_the_duration_given_them(name):
    plan = PLANS[name][0]
    times, _, failed = literal(name)
    for time in (0.8, 1.1):
        counts = (failed * (times <= time)).sum(1)
        chances = jc.failure_count_probabilities(WEIBULL, plan, time)
        given = jc.expected_time_by_count(WEIBULL, plan, time)
        within_error(counts[:, None] == np.arange(6), chances)
        within_error((counts[:, None] == np.arange(6)) * times[:, -1:], chances * given)
        close(chances @ given, jc.duration(WEIBULL, plan).mean())


def test_late_failures():
    within_error(
        literal("flexible")[0][:, :4] > TIMES, jc.late_probabilities(WEIBULL, PLANS["flexible"][0])
    )


def test_order_statistics_are_beta():
    event, beta = jc.failure_time(WEIBULL, jc.TypeII(12, 5), 3), stats.beta(3, 10)
    times, chances = np.array([1e-4, 0.3, 1.0, 2.0, 6.0]), np.array([1e-6, 0.1, 0.9, 1 - 1e-6])
    close(event.cdf(times), beta.cdf(WEIBULL.cdf(times)))
    close(event.sf(times), beta.sf(WEIBULL.cdf(times)))
    close(event.pdf(times), beta.pdf(WEIBULL.cdf(times)) * WEIBULL.pdf(times))
    close(event.ppf(chances), WEIBULL.ppf(beta.ppf(chances)))


@more_cases
def test_the_duration_has_an_atom_at_a_deadline():
    end = jc.duration(WEIBULL, PLANS["hybrid"][0])
    before, after = end.cdf(np.array([0.9 - 1e-12, 0.9]))
    chances = np.array([before / 2, (before + after) / 2, (1 + after) / 2])
    quantiles = end.ppf(chances)
    assert quantiles[1] == 0.9
    close(end.cdf(quantiles[::2]), chances[::2])
    close(end.sf(quantiles), 1 - end.cdf(quantiles))
    close(integrate.quad(end.pdf, 0, 0.9)[0], before, 1e-8)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["binomial", "adaptive", "hybrid", "flexible"])
def test_gradients_match_finite_differences(name):
    plan = PLANS[name][0]
    setting = {"binomial": "p", "flexible": "thresholds"}.get(name, "threshold")
    x, unravel = ravel_pytree((WEIBULL, jnp.asarray(getattr(plan, setting))))

    def figure(x):
        life, value = unravel(x)
        changed = replaced(plan, **{setting: value})
        time = jc.expected_time(life, changed)
        return time + jc.fisher_information(life, changed)[0, 0] if name == "hybrid" else time

    both = jax.jit(jax.value_and_grad(figure))
    differences = [(both(x + h)[0] - both(x - h)[0]) / 2e-6 for h in 1e-6 * np.eye(len(x))]
    close(both(x)[1], differences, 1e-5, 1e-8)
    for edge in (0, 1) if name == "binomial" else (0, np.inf):
        at = x.at[2:].set(edge)
        assert np.isfinite(both(at)[1]).all()
        if name == "binomial":
            step = np.array([0, 0, 1e-8 - 2e-8 * edge])
            close(both(at)[1][2], (both(at + step)[0] - both(at)[0]) / step[2], 1e-5, 1e-6)


def test_exact_results_under_shard_map():
    def figures(rate):
        life, plan = jc.Exponential(rate), jc.Adaptive("0, 1", 0.5)
        variance = jc.asymptotic_variance(life, plan, lambda life: life.mean())
        return jc.expected_time(life, plan), variance

    rates = np.array([1.0, 2.0])
    close(sharded(figures, rates), [5 / 6 / rates, 0.5 / rates**2])


def test_limits_agree():
    def time(plan):
        return jc.expected_time(WEIBULL, plan)

    close(time(jc.Adaptive(R, 0.0)), time(jc.Progressive([0, 0, 0, 0, 7])), 1e-12)
    for plan in (
        jc.Adaptive(R, np.inf),
        jc.Hybrid(R, np.inf),
        jc.Flexible(12, R[:4], R[:4], TIMES),
    ):
        close(time(plan), time(jc.Progressive(R)), 1e-12)
    assert time(jc.Hybrid(R, 0.0)) == 0
    close(jax.grad(lambda t: time(jc.Hybrid(R, t)))(0.0), 1)


class MyFrechet(jc.Lifetime):
    shape: float = jc.positive()

    def cumulative_hazard(self, t):
        return -jnp.log(-jnp.expm1(-(t**-self.shape)))


@pytest.mark.parametrize("family", [lambda shape: jc.Frechet(shape, 1.0), MyFrechet])
def test_heavy_tails(family):
    def time(shape, removals):
        return jc.expected_time(family(shape), jc.Progressive(removals))

    assert time(0.5, [2, 0, 0]) == time(1.0, [2, 0, 0]) == time(0.5, [1, 0, 1]) == np.inf
    third_of_five = integrate.quad(lambda u: np.log(u) ** -2 * stats.beta.pdf(u, 3, 3), 0, 1)[0]
    close(time(0.5, [0, 0, 2]), third_of_five)


def test_a_barely_finite_mean_and_an_infinite_variance():
    life, plan = jc.Frechet(1.01, 1.0), jc.Complete(5)
    close(jc.expected_time(life, plan), 5 ** (1 / 1.01) * life.mean())
    assert jc.duration(life, plan).variance() == np.inf


@pytest.mark.slow
def test_user_families_and_float32():
    plan = PLANS["adaptive"][0]
    time, information = jc.expected_time(WEIBULL, plan), jc.fisher_information(WEIBULL, plan)
    close(jc.expected_time(MyWeibull(1.5, 2.0), plan), time)
    close(jc.fisher_information(MyWeibull(1.5, 2.0), plan), information)
    slopes = jax.grad(jc.expected_time)(Chen(0.4, 0.6), plan)
    moved = [jc.expected_time(Chen(0.4, 0.6 + h), plan) for h in (-1e-6, 1e-6)]
    close(slopes.shape, (moved[1] - moved[0]) / 2e-6, 1e-6)
    with float32():
        close(jc.expected_time(WEIBULL, plan), time, 2e-5)
        close(jc.fisher_information(WEIBULL, plan), information, 2e-5)


def test_variance_of_a_function():
    plan = jc.Progressive(R)
    close(jc.asymptotic_variance(jc.Exponential(2.0), plan, lambda life: life.mean()), 0.25 / 5)
    close(jc.asymptotic_variance(WEIBULL, plan, "scale", fixed=["shape"]), (2 / 1.5) ** 2 / 5)


def test_the_series_is_differentiable():
    def both(shape, p):
        life, plan = jc.ExponentiatedWeibull(shape, 1.7), jc.BinomialRemovals(8, 4, p)
        return jnp.stack([jc.expected_time_series(life, plan)[0], jc.expected_time(life, plan)])

    close(*np.transpose(jax.jit(jax.jacfwd(both, (0, 1)))(0.8, 0.2)), 1e-7)


def test_plans_that_hide_their_rules_are_sent_to_simulation():
    class Hidden(jc.Plan):
        def withdraw(self, i, time, spare, key):
            return jax.random.randint(key, (), 0, spare + 1)

    class Timed(jc.Plan):
        deterministic = True

        def withdraw(self, i, time, spare, key):
            return jnp.floor(3 * time)

    for plan in (Hidden(12, 5), Timed(12, 5)):
        with pytest.raises(ValueError, match="monte_carlo"):
            jc.expected_time(WEIBULL, plan)
    simulated, twin = jc.monte_carlo(KEY, WEIBULL, Hidden(12, 5)), PLANS["uniform"][0]
    for name, exact in {
        "expected_time": jc.duration(WEIBULL, twin).mean(),
        "time_variance": jc.duration(WEIBULL, twin).variance(),
        "expected_time_on_test": jc.expected_time_on_test(WEIBULL, twin),
        "fisher_information": jc.fisher_information(WEIBULL, twin),
    }.items():
        assert np.all(abs(getattr(simulated, name) - exact) < 4 * simulated.mcse[name] + 1e-12)


@pytest.mark.parametrize("plan", [jc.TypeII(10**6, 10), jc.BinomialRemovals(3000, 1000, 0.1)])
def test_oversized_plans_are_refused(plan):
    with pytest.raises(ValueError, match="past the limit"):
        jc.expected_time(EW, plan)
