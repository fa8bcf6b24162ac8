"""The contract for plans with set times, inspections or groups, against tests on actual units."""

import functools

import jax
import numpy as np
import pytest
from scipy import stats

import jaxcens as jc
from tests.support import KEY, WEIBULL, R, close, lane, quick_first, samples, sharded, within_error

VISITS, SHARES, COUNTS = [0.7, 1.5, 2.0, 3.5], [0.25, 0.5, 0.3], [3, 0, 5]


def at_set_times(leave, inspected):
    def run(units, rng):
        rows = []
        for k, (before, now) in enumerate(zip([0, *VISITS], VISITS, strict=False)):
            rows += [(before, now, 1) if inspected else (x, x, 1) for x in units if min(x) <= now]
            units = [units[i] for i in rng.permutation(len(units)) if min(units[i]) > now]
            gone = len(units) if now == VISITS[-1] else min(leave(k, len(units)), len(units))
            rows += [(now, [now] * len(x), 0) for x in units[:gone]]
            units = units[gone:]
        return rows

    return run


def at_failures(threshold=np.inf, stop=np.inf):
    def run(units, rng):
        rows = []
        for i, planned in enumerate(R):
            first, *units = sorted(units, key=min)
            if min(first) > stop:
                return rows + [(stop, [stop] * len(x), 0) for x in (first, *units)]
            gone = len(units) if i == len(R) - 1 else planned * (min(first) <= threshold)
            units = [units[j] for j in rng.permutation(len(units))]
            rows += [(first, first, 1)] + [(0, [min(first)] * len(x), 0) for x in units[:gone]]
            units = units[gone:]
        return rows

    return run


def by_share(k, left):
    return int(SHARES[k] * left)


PLANS = {
    "inspections": (jc.Inspections(12, VISITS, SHARES), at_set_times(by_share, True)),
    "inspections by count": (
        jc.Inspections(12, VISITS, removals=COUNTS),
        at_set_times(lambda k, _: COUNTS[k], True),
    ),
    "type1": (jc.ProgressiveTypeI(12, VISITS, SHARES), at_set_times(by_share, False)),
    "first failure": (jc.FirstFailure(jc.Progressive(R), 3), at_failures()),
    "groups at set times": (
        jc.FirstFailure(jc.ProgressiveTypeI(12, VISITS, SHARES), 2),
        at_set_times(by_share, False),
    ),
    "adaptive with a stop": (jc.Adaptive(R, 0.8, stop=1.4), at_failures(0.8, 1.4)),
}
each_plan = pytest.mark.parametrize("name", PLANS)


@functools.cache
def literal(name, count=4000):
    """For each test: its duration, failures, time on test, and failures seen by time 1.7."""
    plan, run = PLANS[name]
    rng, size, figures = np.random.default_rng(2), getattr(plan, "size", 1), []
    for _ in range(count):
        rows = run((2.0 * rng.weibull(1.5, (12, size))).tolist(), rng)
        ends, failed = np.array([(np.min(end), failed) for _, end, failed in rows]).T
        figures.append([ends.max(), failed.sum(), size * ends.sum(), failed @ (ends <= 1.7)])
    return np.transpose(figures)


@pytest.mark.parametrize("name", quick_first(PLANS, "type1", "inspections"))
def test_samples_agree_with_a_literal_test(name):
    plan = PLANS[name][0]
    data = jax.device_get(samples(WEIBULL, plan, 20_000))
    assert np.all(data.n == plan.n)
    assert np.all(np.diff(data.times) >= 0)
    ours = (
        data.duration,
        data.failures,
        data.time_on_test,
        (data.failed * (data.times <= 1.7)).sum(1),
    )
    for a, b in zip(ours, literal(name), strict=True):
        assert stats.ks_2samp(np.asarray(a).round(9), b.round(9), method="asymp").pvalue > 1e-4
    one = jc.sample(jax.random.split(KEY, 20_000)[7], WEIBULL, plan)
    jax.tree.map(lambda a, b: close(a, b, 1e-13), one, lane(data, 7))


@pytest.mark.parametrize("name", quick_first(PLANS, "type1", "inspections"))
def test_exact_results_agree_with_a_literal_test(name):
    plan, (ends, failures, running, early) = PLANS[name][0], literal(name)
    end = jc.duration(WEIBULL, plan)
    within_error(ends, end.mean())
    within_error((ends - end.mean()) ** 2, end.variance())
    within_error(ends <= 2.0, end.cdf(2.0))
    within_error(failures, jc.expected_failures(WEIBULL, plan))
    within_error(running, jc.expected_time_on_test(WEIBULL, plan))
    chances, counts = (
        np.asarray(jc.failure_count_probabilities(WEIBULL, plan, 1.7)),
        np.arange(plan.m + 1),
    )
    within_error(np.c_[early, early**2], [chances @ counts, chances @ counts**2])
    scores = jax.vmap(jc.score, (None, 0))(WEIBULL, samples(WEIBULL, plan, 20_000))
    within_error(scores[:, :, None] * scores[:, None], jc.fisher_information(WEIBULL, plan))


@pytest.mark.parametrize(
    ("times", "information"),
    [
        ([1.59362], 0.6476102),
        ([1.01758, 2.61120], 0.8202634),
        ([0.75403, 1.77161, 3.36523], 0.8910480),
    ],
)
def test_the_best_inspections_of_an_exponential(times, information):
    def of(times):
        return jc.fisher_information(jc.Exponential(1.0), jc.Inspections(1, times))[0, 0]

    value, slopes = jax.jit(jax.value_and_grad(of))(np.array(times))
    close(value, information, 0, 5e-8)
    close(slopes, 0, 0, 1e-5)


@pytest.mark.slow
@pytest.mark.parametrize(
    "build",
    [
        lambda t: jc.Inspections(12, t, 0.3),
        lambda t: jc.ProgressiveTypeI(12, t, 0.3),
        lambda t: jc.FirstFailure(jc.Adaptive(R, t[0], stop=t[1]), 2),
    ],
)
def test_gradients_and_shard_map(build):
    def figure(x):
        pair = jc.Weibull(*x[:2]), build(x[2:])
        return (
            jc.expected_time(*pair)
            + jc.expected_failures(*pair)
            + jc.fisher_information(*pair).sum()
        )

    x, both = np.array([1.5, 2.0, 0.6, 1.3]), jax.jit(jax.value_and_grad(figure))
    differences = [(both(x + h)[0] - both(x - h)[0]) / 2e-6 for h in 1e-6 * np.eye(4)]
    close(both(x)[1], differences, 1e-6, 1e-7)
    close(sharded(figure, x[None])[0], both(x)[0])
    keys, plan = jax.random.split(KEY, 1), build(x[2:])
    shards = sharded(lambda key: jc.sample(key, WEIBULL, plan), keys)
    jax.tree.map(
        lambda a, b: close(a, b, 1e-13), jc.sample(keys[0], WEIBULL, plan), lane(shards, 0)
    )


@pytest.mark.slow
@pytest.mark.parametrize(
    "plan",
    [
        jc.Inspections(400, VISITS, 0.2),
        jc.ProgressiveTypeI(400, VISITS, 0.2),
        jc.FirstFailure(jc.Progressive("1*200"), 3),
        jc.Adaptive("1*200", 0.8, stop=1.6),
    ],
    ids=lambda plan: type(plan).__name__,
)
def test_studies_bootstraps_and_checkpoints(plan, tmp_path):
    error = float(jc.asymptotic_variance(WEIBULL, plan, "shape")) ** 0.5
    jc.study(KEY, WEIBULL, plan, 1000, checkpoint=tmp_path / "s.npz")
    study = jc.study(KEY, WEIBULL, plan, 4000, checkpoint=tmp_path / "s.npz")
    close([study.rmse["shape"], study.coverage["wald"]["shape"]], [error, 0.95], 0.06)
    fit = jc.fit(jc.Weibull, jc.sample(KEY, WEIBULL, plan))
    span = jc.interval(fit, "shape", method="percentile", plan=plan, key=KEY)
    close(span.width, jc.interval(fit, "shape").width, 0.15)
    simulated = jc.monte_carlo(KEY, WEIBULL, plan, 20_000)
    gap = simulated.fisher_information - jc.fisher_information(WEIBULL, plan)
    assert np.all(abs(gap) < 4.5 * simulated.mcse["fisher_information"] + 1e-9)


def test_a_share_is_rounded_down_as_on_paper():
    data = jc.sample(KEY, jc.Exponential(1e-12), jc.Inspections(100, [1, 2, 3], [0.29, 0.5]))
    assert data.removed.tolist() == [29, 35, 36]


def test_an_adaptive_plan_without_a_stop_has_none_to_tune_or_store():
    assert len(jax.tree.leaves(jc.Adaptive(R, 0.8))) == 2
    assert jc.Adaptive(R, 0.8).stop == np.inf
    assert isinstance(jc.Adaptive(R, 0.8, 2), jc.Adaptive)


@pytest.mark.parametrize(
    ("build", "cause"),
    [
        (lambda: jc.Inspections(5, [2, 1]), "increasing"),
        (lambda: jc.Inspections(5, []), "at least one"),
        (lambda: jc.Inspections(5, [1, 2], 1.5), r"shares must be in \[0, 1\]"),
        (lambda: jc.Inspections(5, VISITS, [0.1, 0.2]), "one for each"),
        (lambda: jc.ProgressiveTypeI(5, [1, 2], 0.5, removals=[1]), "not both"),
        (lambda: jc.FirstFailure(jc.Inspections(5, [1]), 2), "exact failure times"),
        (lambda: jc.FirstFailure(jc.Complete(5), 0), "size must be"),
        (lambda: jc.Adaptive(R, 1, stop=-1), "stop must be"),
        (
            lambda: jc.failure_time(WEIBULL, jc.Inspections(5, [1]), 1),
            "failure_time does not cover",
        ),
        (lambda: jc.expected_time(WEIBULL, jc.Inspections(10**5, [1])), "monte_carlo"),
        (lambda: jc.study(KEY, WEIBULL, jc.Inspections(5, [1]), 9, estimator="spacings"), "exact"),
    ],
)
def test_bad_values_name_their_cause(build, cause):
    with pytest.raises(ValueError, match=cause):
        build()
