"""Simulated means and their gradients, against the exact engine and closed forms."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.special import polygamma
from scipy import stats

import jaxcens as jc
from tests.support import (
    FLUID,
    KEY,
    PLANS,
    WEIBULL,
    Lindley,
    close,
    float32,
    more_cases,
    quick_first,
    sharded,
)

COUNT = 200_000
ADAPTIVE = jc.Adaptive("2*4", 0.9, 2.5)
STRESSED = jc.regression(jc.Weibull, scale="x")(1.5, 1.0, -0.5)


class Bounded(jc.Lifetime):
    top: float = jc.positive()
    power: float = jc.positive()

    def support(self):
        return 0.0, self.top

    def cdf(self, t):
        return (t / self.top) ** self.power


class ChangePoint(jc.Lifetime):
    """Its hazard jumps, and it does not say so."""

    rate: float = jc.positive()
    change: float = jc.positive()

    def cumulative_hazard(self, t):
        return self.rate * jnp.where(t < self.change, t, 5 * t - 4 * self.change)


class Ladder(jc.Plan):
    """One more unit leaves for each ``rung`` of time that has passed, up to three."""

    rung: float = jc.threshold()

    def withdraw(self, i, time, spare, key):
        return jnp.minimum(jnp.floor(time / self.rung), 3)


class ComparedLadder(Ladder):
    """The same, in a form that the exact engine can follow."""

    def withdraw(self, i, time, spare, key):
        return jnp.sum(time >= self.rung * jnp.arange(1, 4))


class Fading(jc.Plan):
    """At the first failure, the one spare unit leaves with a chance that fades with the time."""

    rate: float = jc.positive()

    def removal_probabilities(self, i, time, spare):
        p = jnp.where(spare > 0, jnp.exp(-self.rate * time), 0)
        return jnp.array([1 - p, p])


class Unscaled(Fading):
    """The sampler scales these to add up to 1, and clips the count to the one spare unit."""

    def removal_probabilities(self, i, time, spare):
        half = jnp.exp(-self.rate * time) / 2
        return self.rate * jnp.array([1 - 2 * half, half, half])


class Tossed(jc.Plan):
    p: float = jc.unit_interval()
    limit: float = jc.threshold()

    def withdraw(self, i, time, spare, key):
        return jax.random.bernoulli(key, self.p) & (time <= self.limit)


class StatedToss(Tossed):
    def removal_probabilities(self, i, time, spare):
        p = jnp.where((spare > 0) & (time <= self.limit), self.p, 0)
        return jnp.zeros(self.n - self.m + 1).at[0].set(1 - p).at[1].set(p)


CASES = {name: (WEIBULL, plan) for name, (plan, *_) in PLANS.items()} | {
    "inspections": (WEIBULL, jc.Inspections(20, [0.5, 1.2, 2.0], 0.2)),
    "set times": (WEIBULL, jc.ProgressiveTypeI(20, [0.5, 1.2, 2.0], 0.2)),
    "groups": (WEIBULL, jc.FirstFailure(jc.Adaptive("2*4", 0.3, 0.8), 3)),
    "tied thresholds": (WEIBULL, jc.Flexible(12, [2, 2, 2], [0, 0, 0], [0.7, 0.7, 0.7])),
    "rule": (WEIBULL, jc.Rule(4, [0.5, 1.0], [[[0, 0, 0], [1, 0, 1], [0, 2, 1]]])),
    "shifted": (jc.shifted(jc.Weibull)(0.7, 2.0, 0.4), ADAPTIVE),
    "gamma": (jc.Gamma(2.0, 1.0), ADAPTIVE),
    "own family": (Lindley(0.8), ADAPTIVE),
    "bounded": (Bounded(2.0, 1.5), jc.Adaptive("1*4", 0.9)),
    "limited": (jc.limited(jc.Weibull)(1.5, 1.0, 0.6), ADAPTIVE),
    "mixture": (jc.mixture(a=jc.Weibull, b=jc.Weibull)(2.0, 0.5, 3.0, 3.0, 0.4), ADAPTIVE),
    "causes": (
        jc.competing(a=jc.Weibull, b=jc.Exponential)(2.0, 2.0, 0.3),
        jc.Inspections(10, [0.5, 1, 2], 0.2),
    ),
    "arms": (
        STRESSED,
        jc.Arms(
            [
                (jc.TypeI(6, 2.0), {"x": 0.5}),
                (ADAPTIVE, {"x": 1.0}),
                (jc.Inspections(5, [1, 2.2]), {"x": 0.2}),
            ]
        ),
    ),
    "steps": (STRESSED, jc.Arms([(jc.Hybrid("1*4", 2.0), {"x": jc.Steps([0.0, 2.0], [0.8])})])),
}


def flat(tree):
    return np.concatenate([np.ravel(x) for x in jax.tree.leaves(tree)])


def duration(data):
    return data.duration


def agree(life, plan, statistic, exact, count=COUNT, **options):
    """The gradient is within its stated error of the exact one, wherever it is not just 0."""
    gradient, error = map(
        flat, jc.expectation_gradient(KEY, life, plan, statistic, count, **options)
    )
    moves = error != 0
    assert moves.sum() >= len(life.params)
    assert not gradient[~moves].any()
    close(((gradient - flat(exact)) / np.where(moves, error, 1))[moves], 0, 0, 4)
    return error


def test_the_reference_gradient_under_an_adaptive_plan():
    def mean(x):
        life, plan = jc.Weibull(x[0], x[1]), jc.Adaptive("2*6", x[2])
        return jc.expectation(KEY, life, plan, duration, 1_000_000)

    value, gradient = jax.value_and_grad(mean)(jnp.array([1.5, 2.0, 0.9]))
    close(value, jc.expected_time(WEIBULL, jc.Adaptive("2*6", 0.9)), 1e-3)
    close(gradient, [0.02659, 0.51391, 0.49812], 0, 0.004)


@pytest.mark.parametrize("name", quick_first(CASES, "user", "inspections"))
def test_the_gradient_is_the_exact_one(name):
    def exact(life, plan):
        return jc.expected_time(life, plan) + 0.1 * jc.expected_failures(life, plan)

    life, plan = CASES[name]
    slopes = jax.jit(jax.grad(exact, (0, 1)))(life, plan)
    error = agree(life, plan, lambda data: data.duration + 0.1 * data.failures, slopes)
    assert error.max() < 0.025


@more_cases
def test_the_stated_errors_are_the_spread_between_keys():
    def both(key):
        life, plan = CASES["adaptive"]
        gradient, error = jc.expectation_gradient(key, life, plan, duration, 700)
        mean = jc.expectation(key, life, plan, duration, 700, error=True)
        return jnp.array([mean, *((x[1].threshold, x[0].shape) for x in (gradient, error))])

    means, gradients, errors = jax.vmap(both, out_axes=1)(jax.random.split(KEY, 400))
    close(means[:, 0].std(), means[:, 1].mean(), 0.12)
    close(gradients.std(0), errors.mean(0), 0.12)


def test_the_tests_are_those_of_sample():
    plan = jc.Hybrid("1*4", 1.0)
    found = jc.expectation(KEY, WEIBULL, plan, lambda x: {"t": x.times, "n": x.failures}, 3)
    tests = [jc.sample(jax.random.fold_in(KEY, i), WEIBULL, plan) for i in range(3)]
    close(found["t"], np.mean([x.times for x in tests], 0))
    close(found["n"], np.mean([x.failures for x in tests]))


@more_cases
def test_a_hazard_that_jumps_where_a_parameter_says():
    def exact(life):
        early = -jnp.expm1(-3 * life.rate * life.change)
        return early / (3 * life.rate) + (1 - early) / (15 * life.rate)

    life = ChangePoint(0.3, 1.2)
    agree(life, jc.TypeII(3, 1), duration, (jax.grad(exact)(life), np.zeros(1)))

    def as_steps(life, plan):
        stepped = jc.regression(jc.Exponential, rate="x")(jnp.log(life.rate), np.log(5))
        return jc.expected_time(stepped.at(x=jc.Steps([0, 1], jnp.stack([life.change]))), plan)

    agree(life, ADAPTIVE, duration, jax.grad(as_steps, (0, 1))(life, ADAPTIVE), 2_000_000)


@more_cases
def test_a_rule_that_rounds_the_time():
    exact = jax.grad(jc.expected_time, (0, 1))(WEIBULL, ComparedLadder(12, 5, 0.35))
    agree(WEIBULL, Ladder(12, 5, 0.35), duration, exact)


@more_cases
@pytest.mark.parametrize("kind", [Fading, Unscaled])
def test_chances_that_change_with_the_time(kind):
    def exact(life, plan):
        leaves = 3 * life.rate / (3 * life.rate + plan.rate)
        return (1 / 3 + leaves + (1 - leaves) / 2) / life.rate

    pair = jc.Exponential(0.7), kind(3, 2, 1.5)
    agree(*pair, duration, jax.grad(exact, (0, 1))(*pair))


@more_cases
def test_a_joint_test_of_like_groups_is_one_test():
    life, inner = jc.groups(a=jc.Weibull, b=jc.Weibull)(1.5, 2.0, 1.5, 2.0), ADAPTIVE
    own, plan = jax.grad(jc.expected_time, (0, 1))(WEIBULL, inner)
    shares = [x * share for share in (5 / 12, 7 / 12) for x in own.params.values()]
    agree(life, jc.Joint({"a": 5, "b": 7}, inner), duration, (shares, plan))


@more_cases
def test_the_causes_are_weighted():
    life, plan = jc.competing(a=jc.Exponential, b=jc.Exponential)(1.0, 3.0), jc.TypeII(8, 4)
    exact = np.array([3.0, -1.0]) / 4, np.zeros(4)  # that of 4 a / (a + b)
    agree(life, plan, lambda data: jnp.sum(data.cause.codes == 0), exact)


@pytest.mark.slow
def test_the_error_of_a_fit_under_a_time_limit():
    """One unit gives the rate 1 / t if it fails, and no fit if it does not."""

    def mean_life(data):
        return 1 / jc.fit(jc.Exponential, data).params["rate"]

    def exact(life, plan):
        return 1 / life.rate - plan.threshold / jnp.expm1(life.rate * plan.threshold)

    pair = jc.Exponential(0.7), jc.TypeI(1, 1.5)
    agree(*pair, mean_life, jax.grad(exact, (0, 1))(*pair), 50_000, nan_policy="omit")
    close(jc.expectation(KEY, *pair, mean_life, 50_000, nan_policy="omit"), exact(*pair), 0.01)
    assert np.isnan(jc.expectation(KEY, *pair, mean_life, 50_000))


@pytest.mark.slow
def test_a_statistic_that_reads_the_stress_and_the_truth():
    """The slope's estimate is a difference of two logs of gamma variables, over the gap."""
    family = jc.regression(jc.Exponential, rate="x")

    def error(x):
        plan = jc.Arms([(jc.TypeII(8, 5), {"x": level}) for level in (0.0, x[0])])

        def squared(data):
            return (jc.fit(family, data).params["rate_x"] - x[1]) ** 2

        return jc.expectation(KEY, family(0.0, x[1]), plan, squared, 20_000)

    value, gradient = jax.value_and_grad(error)(jnp.array([2.0, 0.5]))
    close(value, 2 * polygamma(1, 5.0) / 4, 0.04)
    close(gradient, [-value, 0], 0, 1e-7)


@pytest.mark.slow
def test_a_statistic_that_forms_a_posterior():
    def variance(data):
        belief = jc.posterior(jc.Exponential, data, jc.priors.Gamma(3, 2), tolerance=1e-4)
        return belief.risk(lambda life: jnp.log(life.rate))

    def exact(life, plan):
        counts = jc.failure_count_probabilities(life, plan, plan.threshold)
        return counts @ polygamma(1, 3.0 + jnp.arange(11))

    pair = jc.Exponential(1.5), jc.TypeI(10, 0.5)
    agree(*pair, variance, jax.grad(exact, (0, 1))(*pair), 4000)


@pytest.mark.slow
def test_a_posteriors_figures_have_the_slopes_of_their_differences():
    @jax.jit
    def figures(x):
        data = jc.LifeTest(FLUID.times ** x[0], FLUID.removed)
        prior = {"shape": jc.priors.Gamma(2, x[1]), "scale": jc.priors.Gamma(2, 0.2)}
        belief, survival = jc.posterior(jc.Weibull, data, prior), lambda life: life.sf(x[2])
        linex = belief.estimate("scale", loss="linex", c=x[2])
        return jnp.array([linex, belief.risk(survival), *belief.interval(survival)])

    x = jnp.array([1.1, 1.0, 2.0])
    differences = [(figures(x + h) - figures(x - h)) / 0.01 for h in 0.005 * np.eye(3)]
    close(jax.jacrev(figures)(x), np.transpose(differences), 3e-3)


def test_a_statistic_that_jumps_has_a_gradient_only_while_the_data_stay():
    def late(life, plan):
        return jc.expectation(KEY, life, plan, lambda data: data.duration > 1.5, COUNT)

    plan = jc.Adaptive("2*4", 0.9)
    exact = jax.grad(lambda life: jc.duration(life, plan).sf(1.5))(WEIBULL)
    with pytest.warns(UserWarning, match="the statistic jumps"):
        (life, slope), (error, _) = jc.expectation_gradient(
            KEY, WEIBULL, plan, lambda data: data.duration > 1.5, COUNT
        )
    close((flat(life) - flat(exact)) / flat(error), 0, 0, 4)
    assert np.isnan(slope.threshold)
    with pytest.raises(ValueError, match="would be biased: the statistic jumps"):
        jax.grad(late, 1)(WEIBULL, plan)


def wald_covers(data):
    return jc.interval(jc.fit(jc.Weibull, data), "shape").lower < 1.5


JUMPY = {
    "rare": lambda x: x.duration > 6.0,
    "small": lambda x: x.duration + 0.1 * (x.times[1] > 0.7),
    "rounded": lambda x: jnp.ceil(x.time_on_test),
    "ratio": lambda x: jnp.where(x.times[2] > 2 * x.times[1], x.duration, 0),
    "coverage": wald_covers,
    "stopped": lambda x: x.duration * jax.lax.stop_gradient(x.duration),
    "loop": lambda x: jax.lax.while_loop(lambda t: t < 9, lambda t: 2 * t, x.duration),
}
SMOOTH = {
    "huber": lambda x: jnp.where(x.duration < 1, x.duration**2 / 2, x.duration - 0.5),
    "median": lambda x: jnp.median(jnp.diff(x.times)),
    "normal": lambda x: jax.scipy.stats.norm.cdf((x.duration - 1.5) / 0.05),
    "counts": lambda x: x.removed[1] > 0,
    "fit": lambda x: jnp.log(jc.interval(jc.fit(jc.Weibull, x), jc.Quantile(0.1)).lower),
}


@more_cases
@pytest.mark.filterwarnings("ignore:part of the gradient")
@pytest.mark.parametrize("name", JUMPY | SMOOTH)
def test_jumps_are_told_from_corners(name):
    statistic = (JUMPY | SMOOTH)[name]
    life, plan = jc.expectation_gradient(KEY, WEIBULL, jc.Adaptive("2*4", 0.9), statistic, 256)[0]
    assert np.isfinite(flat(life)).all()
    assert np.isnan(plan.threshold) == (name in JUMPY)


@more_cases
def test_a_jump_is_refused_in_all_that_would_move_it():
    def late(x):
        life = jc.shifted(jc.Exponential)(x[0], x[1])
        return jc.expectation(KEY, life, jc.TypeII(2, 1), lambda data: data.duration > x[2], COUNT)

    slopes = jax.jit(jax.grad(late))(jnp.array([1.0, 0.5, 1.0]))
    close(slopes[0], -np.exp(-1), 0.02)
    assert np.isnan(slopes[1:]).all()


@more_cases
def test_a_random_rule_must_state_its_chances():
    exact = jax.grad(jc.expected_time, (0, 1))(WEIBULL, StatedToss(12, 5, 0.6, 1.0))
    with pytest.warns(UserWarning, match="removal_probabilities"):
        gradient, error = map(
            flat, jc.expectation_gradient(KEY, WEIBULL, Tossed(12, 5, 0.6, 1.0), duration, COUNT)
        )
    assert np.isnan(gradient).tolist() == [False, False, True, False]
    close(np.nan_to_num((gradient - flat(exact)) / error), 0, 0, 4)


@more_cases
@pytest.mark.parametrize(
    "plan_at", [lambda p: jc.BinomialRemovals(8, 4, p), lambda t: jc.Adaptive("1*4", t)]
)
def test_the_end_of_a_range_is_refused(plan_at):
    with pytest.raises(ValueError, match="a chance of 0 or 1 or at a time of 0"):
        jax.grad(lambda x: jc.expectation(KEY, WEIBULL, plan_at(x), duration, 10))(0.0)


@more_cases
@pytest.mark.parametrize("unit", [1e-12, 1e15])
def test_odd_units_in_float32(unit):
    exact = jax.grad(lambda t: jc.expected_time(WEIBULL, jc.Adaptive("2*4", t)))(0.9)
    with float32():
        life, plan = jc.Weibull(1.5, 2 * unit), jc.Adaptive("2*4", 0.9 * unit)
        (_, slope), (_, error) = jc.expectation_gradient(KEY, life, plan, duration, COUNT)
    close(slope.threshold, exact, 0, 4 * error.threshold)


@more_cases
def test_transformations():
    def mean(rate):
        return jc.expectation(KEY, jc.Exponential(rate), jc.TypeII(4, 2), duration, 20_000)

    rates = jnp.array([1.0, 2.0])
    close(sharded(mean, rates), 7 / 12 / rates, 0.02)
    for slopes in (jax.vmap(jax.jacfwd(mean))(rates), sharded(jax.grad(mean), rates)):
        close(slopes, -mean(1.0) / rates**2)
    assert np.isnan(jax.jit(mean)(-1.0))
    with pytest.raises(ValueError, match="first derivatives only"):
        jax.hessian(mean)(1.0)


def test_bad_arguments():
    plan = jc.TypeII(4, 2)
    for arguments, message in (
        ((0, WEIBULL, plan, duration), "key must be"),
        ((KEY, WEIBULL, plan, duration, 0), "replications"),
        ((KEY, WEIBULL, plan, "duration"), "statistic must be a function"),
        ((KEY, WEIBULL, plan, lambda x: stats.gmean(x.times)), "written in JAX"),
        ((KEY, STRESSED, plan, duration), "depends on x"),
    ):
        with pytest.raises(ValueError, match=message):
            jc.expectation(*arguments)
