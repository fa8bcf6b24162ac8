"""One contract for all plans, against tests run on actual units."""

import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import jaxcens as jc
from tests.support import (
    KEY,
    PLANS,
    WEIBULL,
    close,
    float32,
    lane,
    literal,
    quick_first,
    samples,
    sharded,
)

each_plan = pytest.mark.parametrize("name", PLANS)


def check_accounts(data, plan):
    times, removed, failed = map(np.asarray, (data.times, data.removed, data.failed))
    assert np.all((removed + failed).sum(-1) == plan.n)
    assert removed.min() >= 0
    assert np.all(np.diff(times) >= 0)
    assert np.all(np.diff(failed) <= 0)


@each_plan
def test_agrees_in_distribution_with_a_literal_test(name):
    plan = PLANS[name][0]
    data = samples(WEIBULL, plan, 20_000)
    check_accounts(data, plan)
    times, removed, failed = literal(name)
    ours = [*data.times.T, *data.removed.T, data.failures, data.time_on_test]
    theirs = [*times.T, *removed.T, failed.sum(1), (times * (removed + failed)).sum(1)]
    for a, b in zip(ours, theirs, strict=True):
        assert stats.ks_2samp(np.asarray(a).round(9), b.round(9), method="asymp").pvalue > 1e-4


@pytest.mark.parametrize("name", quick_first(PLANS, "binomial", "hybrid", "user"))
def test_eager_jit_vmap_shard_map_and_float32_agree(name):
    plan = PLANS[name][0]
    batch = samples(WEIBULL, plan, 20_000)
    one = jc.sample(jax.random.split(KEY, 20_000)[7], WEIBULL, plan)
    jax.tree.map(lambda a, b: close(a, b, 1e-13), one, lane(batch, 7))
    keys = jax.random.split(KEY, 20_000)[7:8]
    shards = sharded(lambda key: jc.sample(key, WEIBULL, plan), keys)
    jax.tree.map(lambda a, b: close(a, b, 1e-13), one, lane(shards, 0))
    with float32():
        single = jax.device_get(samples(WEIBULL, plan, 20_000))
    assert single.times.dtype == np.float32
    check_accounts(single, plan)
    assert (
        stats.ks_2samp(single.times[:, -1].round(4), np.asarray(batch.times[:, -1], "f").round(4))[
            1
        ]
        > 1e-4
    )


@given(
    cuts=st.lists(st.integers(0, 7), min_size=4, max_size=4),
    p=st.floats(0, 1, allow_subnormal=False),
    threshold=st.sampled_from([0.0, np.inf]) | st.floats(0.01, 5),
    seed=st.integers(0, 2**31),
)
def test_every_unit_is_accounted_for(cuts, p, threshold, seed):
    removals = np.diff([0, *sorted(cuts), 7])
    for plan in (
        jc.Progressive(removals),
        jc.BinomialRemovals(12, 5, p),
        jc.Adaptive(removals, threshold),
        jc.Hybrid(removals, threshold, 2),
        jc.TypeI(5, threshold),
        jc.Flexible(12, removals[1:] // 2, removals[1:], [threshold, 0, 1, threshold]),
    ):
        data = jc.sample(jax.random.key(seed), WEIBULL, plan)
        check_accounts(data, plan)
        assert np.isfinite(jc.log_likelihood(WEIBULL, data))


def test_binomial_extremes():
    for p, removed in ((0, [0, 0, 0, 0, 7]), (1, [7, 0, 0, 0, 0])):
        assert jc.sample(KEY, WEIBULL, jc.BinomialRemovals(12, 5, p)).removed.tolist() == removed


@pytest.mark.parametrize(
    ("build", "cause"),
    [
        (lambda: jc.Progressive([1, -1]), "removals must be whole.*entry 2"),
        (lambda: jc.Progressive([1.5]), "removals must be whole"),
        (lambda: jc.Progressive([]), "empty"),
        (lambda: jc.Progressive("0*x"), "term '0\\*x'"),
        (lambda: jc.Progressive("0*99999999999"), "up to"),
        (lambda: jc.Progressive([5, 5], n=8), "12 units"),
        (lambda: jc.Complete(10**12), "n must be at most"),
        (lambda: jc.TypeII(5, 6), "m must be at most n"),
        (lambda: jc.UniformRemovals(5.5, 2), "n must be a whole"),
        (lambda: jc.BinomialRemovals(5, 2, 1.2), r"p must be in \[0, 1\]"),
        (lambda: jc.Adaptive([1, 1], -1), "threshold must be"),
        (lambda: jc.Hybrid([1, 1], 1, 3), "min_failures"),
        (lambda: jc.TypeI(4, np.nan), "time must be"),
        (lambda: jc.Flexible(9, [1], [1, 2], [1]), "same length"),
        (lambda: jc.Flexible(6, [3, 0], [0, 3], [1, 2]), "can withdraw 6 units"),
        (lambda: jc.sample(KEY, jc.Weibull, jc.Complete(3)), "life must be"),
        (lambda: jc.sample(KEY, WEIBULL, jc.Adaptive([1, 1], [1, 2])), "vmap"),
    ],
)
def test_bad_values_name_their_cause(build, cause):
    with pytest.raises(ValueError, match=cause):
        build()


def test_flexible_counts_only_runs_that_can_happen():
    # The second failure cannot be early after the first is late.
    assert jc.Flexible(6, [0, 3], [3, 0], [1, 1]).m == 3


def test_a_bad_traced_value_spoils_only_its_lane():
    data = jax.vmap(lambda p: jc.sample(KEY, WEIBULL, jc.BinomialRemovals(12, 5, p)))(np.r_[0.3, 2])
    assert np.isfinite(data.times[0]).all()
    assert np.isnan(data.times[1]).all()
