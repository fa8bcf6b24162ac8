"""Plans that wrap or extend others, against tests that are run unit by unit."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import linalg, stats

import jaxcens as jc
from jaxcens.cli import parsing
from tests.support import KEY, WEIBULL, Coin, close, more_cases, quick_first, samples, within_error

R, ZEROS = [2, 0, 1, 4], [0, 0, 3, 1, 2]
RULES = {
    "scheme": lambda i, t, spare, rng: R[i],
    "adaptive": lambda i, t, spare, rng: R[i] * (t <= 0.6),
    "binomial": lambda i, t, spare, rng: rng.binomial(spare, 0.3),
    "coin": lambda i, t, spare, rng: spare > 0 and rng.random() < 0.6,
    "zeros": lambda i, t, spare, rng: ZEROS[i],
}
SCHEME, BINOMIAL = jc.Progressive(R), jc.BinomialRemovals(11, 4, 0.3)
# Each plan, then its rule, planned failures, deadlines, whether it runs on, and failures missed.
CASES = {
    "unified": (jc.Until(SCHEME, {0: 1.3, 2: 0.7}), "scheme", 4, {0: 1.3, 2: 0.7}, False, 0),
    "type-II hybrid": (jc.Until(SCHEME, {4: 2.5}, True), "scheme", 4, {4: 2.5}, True, 0),
    "generalized adaptive": (
        jc.Until(jc.Adaptive(R, 0.6), {0: 2.0, 4: 1.4}, run_on=True),
        *("adaptive", 4, {0: 2.0, 4: 1.4}, True, 0),
    ),
    "binomial, run on": (jc.Until(BINOMIAL, {4: 2.5}, True), "binomial", 4, {4: 2.5}, True, 0),
    "user's": (jc.Until(Coin(11, 4, 0.6, 1.0), {0: 1.2}), "coin", 4, {0: 1.2, 2: 1.0}, False, 0),
    "unobserved": (jc.Unobserved(jc.Progressive(ZEROS), 2), "zeros", 5, {}, False, 2),
    "unobserved, stopped": (
        jc.Until(jc.Unobserved(BINOMIAL, 2), {0: 1.0}),
        *("binomial", 4, {0: 1.0}, False, 2),
    ),
}


@functools.cache
def literal(name, count=10_000):
    """For each test of 11 actual units: its duration, failures and time on test."""
    _, rule, m, deadlines, runs_on, missed = CASES[name]
    rng, found = np.random.default_rng(2), []
    for _ in range(count):
        units, now, seen, total = list(2.0 * rng.weibull(1.5, 11)), 0.0, 0, 0.0
        while units and (runs_on or seen < m):
            end = min([t for k, t in deadlines.items() if seen >= k], default=np.inf)
            if min(units) > end:
                now = max(now, end)
                total += now * seen * (seen <= missed)
                break
            units.remove(now := min(units))
            total += now * (seen >= missed) * (1 + missed * (seen == missed))
            if missed <= seen < m - 1 and now <= min(
                [t for k, t in deadlines.items() if seen + 1 >= k], default=np.inf
            ):
                spare = len(units) - (m - seen - 1)
                for _ in range(min(RULES[rule](seen, now, spare, rng), spare)):
                    units.pop(rng.integers(len(units)))
                    total += now
            seen += 1
        found.append((now, seen, total + now * len(units)))
    return np.array(found)


def exact_means(life, plan):
    verbs = jc.expected_time, jc.expected_failures, jc.expected_time_on_test
    return [verb(life, plan) for verb in verbs]


def check_samples_and_information(life, plan, count=20_000):
    """The samples have the exact means, and the variance of their score is the information."""
    tests = samples(life, plan, count)
    assert np.all(tests.n == plan.n)
    facts = np.c_[tests.duration, tests.failures, tests.time_on_test]
    within_error(facts, exact_means(life, plan))
    scores = np.asarray(jax.jit(jax.vmap(lambda data: jc.score(life, data)))(tests))
    within_error(scores, 0)
    within_error(scores[:, :, None] * scores[:, None], jc.fisher_information(life, plan))
    return tests


def check_gradient(life, plan, statistic=lambda data: data.duration, exact=jc.expected_time):
    slopes, errors = jc.expectation_gradient(KEY, life, plan, statistic, 40_000)
    truth = jax.grad(exact, (0, 1))(life, plan)
    for found, error, true in zip(*map(jax.tree.leaves, (slopes, errors, truth)), strict=True):
        is_count = (found == 0) & (error == 0)
        assert np.all(is_count | (abs(found - true) <= 4.5 * error + 1e-9)), (slopes, truth)


@pytest.mark.parametrize("name", quick_first(CASES, "generalized adaptive"))
def test_the_exact_results_are_those_of_actual_units(name):
    plan = CASES[name][0]
    within_error(literal(name), exact_means(WEIBULL, plan))
    early = np.quantile(literal(name)[:, 0], 0.3)
    within_error(literal(name)[:, 0] <= early, jc.duration(WEIBULL, plan).cdf(early))


@more_cases
@pytest.mark.parametrize("name", CASES)
def test_samples_and_information(name):
    check_samples_and_information(WEIBULL, CASES[name][0])


@more_cases
@pytest.mark.parametrize("name", ["unified", "binomial, run on", "unobserved, stopped"])
def test_a_simulated_gradient_is_the_exact_one(name):
    check_gradient(WEIBULL, CASES[name][0])


def test_one_deadline_is_the_hybrid_plan():
    plan, hybrid = jc.Until(SCHEME, {2: 0.9}), jc.Hybrid(R, 0.9, min_failures=2)
    assert jc.sample(KEY, WEIBULL, plan).rows() == jc.sample(KEY, WEIBULL, hybrid).rows()


@more_cases
def test_wrappers_nest_in_either_order():
    inside, outside = (
        jc.FirstFailure(jc.Until(SCHEME, {4: 1.0}, True), 3),
        jc.FirstFailure(SCHEME, 3),
    )
    outside = jc.Until(outside, {4: 1.0}, run_on=True)
    close(exact_means(WEIBULL, outside), exact_means(WEIBULL, inside))
    assert jc.sample(KEY, WEIBULL, outside).rows() == jc.sample(KEY, WEIBULL, inside).rows()


@more_cases
def test_a_deadline_is_tuned_up_to_the_cap_on_time():
    life = jc.Exponential(1.0)
    design = jc.optimal_plan(
        jc.Until(SCHEME, {0: 0.2}), jc.criteria.D(life), max_time=0.4, starts=1
    )
    close(jc.expected_time(life, jc.Hybrid(R, float(design.plan.deadlines[0]))), 0.4, 1e-4)


@pytest.mark.slow
def test_a_pivot_is_exact_though_failures_were_missed():
    study = jc.study(KEY, WEIBULL, CASES["unobserved"][0], 4000, intervals="pivotal", level=0.8)
    close(list(study.coverage["pivotal"].values()), 0.8, 0, 0.03)


CAUSES = jc.competing(a=jc.Weibull, b=jc.Exponential)(2.0, 1.5, 0.5)
MASKED = {
    "exact times": jc.Masked(jc.Hybrid(R, 0.6), 0.3),
    # So many leave that some tests end early, and the duration has a Monte Carlo error.
    "inspections": jc.Masked(jc.Inspections(11, [0.4, 1.0], p=0.6), 0.3),
}


@more_cases
@pytest.mark.parametrize("name", MASKED)
def test_masked_causes(name):
    tests = check_samples_and_information(CAUSES, MASKED[name], 2000)
    lost = np.sum(tests.failed * (tests.cause.codes < 0), 1)
    within_error(lost - 0.3 * tests.failures, 0)


@more_cases
def test_the_gradient_in_the_chance_of_masking():
    life = jc.competing(a=jc.Exponential, b=jc.Exponential)(1.0, 0.5)
    check_gradient(
        life,
        MASKED["exact times"],
        lambda data: jnp.sum(data.failed * (data.cause.codes < 0)),
        lambda life, plan: plan.chance * jc.expected_failures(life, plan),
    )


@pytest.mark.slow
def test_a_bootstrap_does_not_mask_twice():
    life = jc.competing(a=jc.Exponential, b=jc.Exponential)(1.0, 1.0)
    plan = jc.Masked(jc.Complete(200), 0.6)
    fit = jc.fit(type(life), jc.sample(KEY, life, plan))
    span = jc.interval(fit, "a_rate", method="percentile", plan=plan, key=KEY)
    close(
        span.width, 2 * 1.96 * jc.asymptotic_variance(fit.distribution, plan, "a_rate") ** 0.5, 0.1
    )


GROUPS = jc.groups(a=jc.Weibull, b=jc.Weibull, shared="shape")(1.5, 1.0, 2.0)
BALANCED = jc.Joint({"a": 11, "b": 11}, R, balanced=True)


@more_cases
def test_a_balanced_joint_test():
    rng, found = np.random.default_rng(3), []
    for _ in range(10_000):
        units, firsts = [list(scale * rng.weibull(1.5, 11)) for scale in (1, 2)], 0
        for removed in R:
            group = np.argmin([min(x) for x in units])
            units[group].remove(now := min(units[group]))
            firsts += group == 0
            for i, own in enumerate(units):
                for _ in range(removed + (i != group)):
                    own.pop(rng.integers(len(own)))
        assert units == [[], []]
        found.append((now, firsts))
    within_error(found, [jc.expected_time(GROUPS, BALANCED), 4 / (1 + 2**-1.5)])
    check_samples_and_information(GROUPS, BALANCED)


@more_cases
def test_groups_of_unlike_families_each_keep_their_own_information():
    a, b, plan = jc.Weibull(1.5, 2.0), jc.LogNormal(0.5, 0.7), jc.Adaptive(R, 1.0)
    life = jc.groups(a=jc.Weibull, b=jc.LogNormal)(1.5, 2.0, 0.5, 0.7)
    arms, at = jc.Arms([(plan, {"group": "a"}), (SCHEME, {"group": "b"})]), {"group": "b"}
    apart = linalg.block_diag(jc.fisher_information(a, plan), jc.fisher_information(b, SCHEME))
    close(jc.fisher_information(life, arms), apart, 1e-9, 1e-12)
    twice = jax.tree.map(lambda x: np.full(2, x), life)
    for criterion in jc.criteria.A, jc.criteria.D:
        close([criterion(x, at=at)(arms) for x in (life, twice)], criterion(b)(SCHEME), 1e-9)
    check_samples_and_information(life, BALANCED)


@more_cases
def test_the_gradient_of_a_balanced_test_that_runs_on():
    rules = jc.Until(BINOMIAL, {4: 1.0}, run_on=True)
    check_gradient(GROUPS, jc.Joint({"a": 11, "b": 11}, rules, balanced=True))


@more_cases
def test_binomial_removals_at_inspections():
    times, rng = np.array([0.5, 1.0, 3.0]), np.random.default_rng(4)
    plan, running, failures, ends = (
        jc.Inspections(6, times, p=[0.2, 0.5]),
        np.full(20_000, 6),
        [],
        0,
    )
    for time, rise, p in zip(
        times, np.diff((times / 2) ** 1.5, prepend=0), [0.2, 0.5, 1], strict=True
    ):
        failures.append(rng.binomial(running, -np.expm1(-rise)))
        ends = np.where(running > 0, time, ends)
        running = rng.binomial(running - failures[-1], 1 - p)
    within_error(np.c_[ends, sum(failures)], exact_means(WEIBULL, plan)[:2])
    chances = jc.failure_count_probabilities(WEIBULL, plan, 1.2)
    close(chances, stats.binom.pmf(range(7), 6, np.mean(sum(failures[:2])) / 6), 0, 0.005)
    check_samples_and_information(WEIBULL, plan)
    check_gradient(WEIBULL, plan)


def test_the_command_line_spells_them():
    assert parsing.plan("2,0,1,4 until=0:1.3,2:0.7") == CASES["unified"][0]
    assert (
        parsing.plan("binomial n=11 m=4 p=0.3 until=4:2.5 run-on") == CASES["binomial, run on"][0]
    )
    assert parsing.plan("0,0,3,1,2 unobserved=2") == CASES["unobserved"][0]
    assert parsing.plan("inspections n=11 times=0.4,1 p=0.6 masked=0.3") == MASKED["inspections"]


def test_each_prints_as_it_is_written():
    for plan in (*(x[0] for x in CASES.values()), *MASKED.values(), BALANCED):
        assert repr(plan).startswith(("Until(", "Unobserved(", "Masked(", "Joint("))
    assert (
        repr(MASKED["inspections"])
        == "Masked(Inspections(n=11, times=[0.4, 1], p=0.6), chance=0.3)"
    )


@pytest.mark.parametrize(
    ("call", "cause"),
    [
        (lambda: jc.Until(SCHEME, 1.0), "must map failures to times"),
        (lambda: jc.Until(SCHEME, {5: 1.0}), "the most is 4"),
        (lambda: jc.Until(SCHEME, {0: np.nan}), "a deadline must be"),
        (lambda: jc.Until(jc.Inspections(9, [1]), {0: 1}), "acts at failures"),
        (lambda: jc.Until(BALANCED, {0: 1}), "within that"),
        (lambda: jc.Unobserved(SCHEME, 1), "start the scheme with"),
        (lambda: jc.Unobserved(BINOMIAL, 4), "below m"),
        (lambda: jc.Unobserved(jc.Hybrid(ZEROS, 1.0, 1), 2), "cannot change when"),
        (lambda: jc.FirstFailure(jc.Unobserved(BINOMIAL, 1), 2), "cannot group"),
        (lambda: jc.Masked(SCHEME, 1.5), "chance must be"),
        (lambda: jc.Joint({"a": 11, "b": 12}, R, balanced=True), "of one size"),
        (lambda: jc.Inspections(9, [1, 2], 0.5, p=0.1), "only one of them"),
    ],
)
def test_refusals(call, cause):
    with pytest.raises(ValueError, match=cause):
        call()
