"""Built families under plans: samples against actual units, and exact results against samples."""

import jax
import numpy as np
import pytest
from scipy import stats

import jaxcens as jc
from tests.support import KEY, MyWeibull, close, quick_first, samples, within_error

W, E = jc.Weibull, jc.Exponential
Loaded = jc.regression(W, scale="load")
REMOVALS, COUNT = [2, 0, 1, 1], 6000
SCHEME, STEPS = jc.Progressive(REMOVALS), jc.Steps([0, 1], [0.6])
TWO = jc.competing(a=W, b=MyWeibull)(2.0, 1.0, 0.8, 2.0)
DESIGNS = jc.groups(old=W, new=W, shared="shape", by="design")(2.0, 1.0, 1.6)


def two_causes(rng):
    lives = rng.weibull([2.0, 0.8], (8, 2)) * [1.0, 2.0]
    return lives.min(1), lives.argmin(1)


def under_steps(rng):
    life = rng.weibull(1.5, 8)
    return np.where(life < 0.6, life, 0.6 + (life - 0.6) / np.e), np.zeros(8)


def two_designs(rng):
    is_new = np.arange(8) >= 3
    return rng.weibull(2.0, 8) * np.where(is_new, 1.6, 1.0), is_new


def mixed(rng):
    return rng.exponential(np.where(rng.random(8) < 0.3, 0.1, 2.0)), np.zeros(8)


CASES = {
    "competing": (TWO, SCHEME, two_causes),
    "steps": (Loaded(1.5, 0.0, -1.0), jc.Arms([(SCHEME, {"load": STEPS})]), under_steps),
    "joint": (DESIGNS, jc.Joint({"old": 3, "new": 5}, REMOVALS), two_designs),
    "mixture": (jc.mixture(a=E, b=E)(10.0, 0.5, 0.3), SCHEME, mixed),
    "shifted": (
        jc.shifted(E)(2.0, 1.0),
        SCHEME,
        lambda r: (1 + r.exponential(0.5, 8), np.zeros(8)),
    ),
}


def run_on_units(draw, rng):
    units, seen = list(zip(*draw(rng), strict=True)), []
    for removed in REMOVALS:
        seen.append(units.pop(units.index(min(units))))
        for _ in range(removed):
            units.pop(rng.integers(len(units)))
    return seen


@pytest.mark.parametrize("name", quick_first(CASES, "competing"))
def test_samples_agree_with_actual_units(name):
    (life, plan, draw), rng = CASES[name], np.random.default_rng(0)
    literal = np.array([run_on_units(draw, rng) for _ in range(COUNT)], float)
    tests = samples(life, plan, COUNT)
    marks = tests.cause or (tests.covariates or {}).get("design")
    failed = np.asarray(tests.failed) > 0
    times = np.asarray(tests.times)[failed].reshape(COUNT, 4)
    codes = 0 * times if marks is None else np.asarray(marks.codes)[failed].reshape(COUNT, 4)
    for i in range(4):
        assert stats.ks_2samp(times[:, i], literal[:, i, 0]).pvalue > 1e-4
    within_error(codes - literal[..., 1], 0)
    within_error(codes * times - literal.prod(-1), 0)


def test_units_that_never_fail():
    life, plan = jc.limited(E)(1.0, 0.3), jc.TypeII(8, 5)
    expected = np.minimum(np.arange(9), 5) @ stats.binom.pmf(np.arange(9), 8, 0.3)
    within_error(samples(life, plan, COUNT).failures, expected)
    close(jc.expected_failures(life, plan), expected)
    assert jc.expected_time(life, plan) == np.inf


Nested = jc.competing(a=Loaded, b=jc.regression(E, rate="load"))
INFORMED = {
    "regression": (
        Loaded(1.5, 0.0, -1.0),
        jc.Arms([(jc.TypeI(6, 1.0), {"load": 0}), (jc.Adaptive(REMOVALS, 0.1), {"load": 1})]),
    ),
    "competing": CASES["competing"][:2],
    "steps": CASES["steps"][:2],
    "mixture": CASES["mixture"][:2],
    "limited": (jc.limited(W)(1.5, 1.0, 0.4), jc.TypeI(8, 2.0)),
    "threshold": (jc.shifted(W)(6.0, 1.0, 2.0), SCHEME),
    "inspected causes": (TWO, jc.Inspections(8, [0.3, 0.6, 1.2], 0.3)),
    "nested": (
        Nested(2.0, 0.0, -1.0, -1.0, 0.5),
        jc.Arms([(SCHEME, {"load": 0}), (SCHEME, {"load": 1})]),
    ),
}


@pytest.mark.parametrize(
    "name", ["regression", *(pytest.param(x, marks=pytest.mark.slow) for x in list(INFORMED)[1:])]
)
def test_information_and_time_agree_with_samples(name):
    life, plan = INFORMED[name]
    tests = samples(life, plan, COUNT // 2 if "inspected" in name else 5 * COUNT)
    scores = np.stack(
        jax.tree.leaves(jax.jit(jax.vmap(jax.grad(jc.log_likelihood), (None, 0)))(life, tests)), 1
    )
    within_error(scores, 0)
    within_error(scores[:, :, None] * scores[:, None], jc.fisher_information(life, plan))
    within_error(tests.duration, jc.expected_time(life, plan))


def test_the_last_of_several_arms():
    life = jc.regression(E, rate="load")(0.0, np.log(3))
    end = jc.duration(life, jc.Arms([(jc.Complete(1), {"load": x}) for x in (0, 1)]))
    close([end.mean(), end.cdf(0.5)], [1 + 1 / 3 - 1 / 4, np.expm1(-0.5) * np.expm1(-1.5)], 1e-8)


def test_a_joint_test_has_no_exact_results():
    with pytest.raises(ValueError, match="monte_carlo"):
        jc.expected_time(*CASES["joint"][:2])


RATES = jc.groups(old=E, new=E, by="design")
ARMS = jc.Arms([(jc.TypeII(12, m), {"design": x}) for x, m in (("old", 6), ("new", 9))])


def test_a_study_of_groups_has_the_exponential_bias_and_resumes(tmp_path):
    life, path = RATES(2.0, 0.5), tmp_path / "arms.npz"
    study = jc.study(KEY, life, ARMS, 4000, keep=True, checkpoint=path)
    within_error(np.c_[study.estimates["old_rate"], study.estimates["new_rate"]], [2.4, 0.5625])
    assert jc.study(KEY, life, ARMS, 4000, keep=True, checkpoint=path).bias == study.bias


@pytest.mark.slow
def test_every_verb_on_groups_agrees_with_each_group_alone():
    data = jc.sample(KEY, RATES(2.0, 0.5), ARMS)
    rows = data.covariates["design"] == "old"
    alone = jc.LifeTest(*(np.asarray(x)[rows] for x in (data.times, data.removed, data.failed)))
    fit, own = jc.fit(RATES, data), jc.fit(E, alone)
    for method, like, rtol in (("profile", "profile", 1e-7), ("bootstrap-t", "exact", 0.06)):
        found = jc.interval(fit, "old_rate", method=method, plan=ARMS, key=KEY)
        expected = jc.interval(own, "rate", method=like)
        close([found.lower, found.upper], [expected.lower, expected.upper], rtol)
    belief = jc.posterior(RATES, data, dict.fromkeys(fit.free, jc.priors.Gamma(2, 1)))
    close(belief.mean("old_rate"), 8 / (1 + alone.time_on_test), 1e-7)
    with pytest.warns(match="pooled"):
        pooled = jc.fit(E, data)
    assert next(iter(jc.compare(data, [E, RATES]).fits.values())).free == fit.free
    joint = jc.Joint({"old": 12, "new": 12}, jc.TypeII(24, 15))
    tests = [jc.likelihood_ratio_test(pooled, fit, **x) for x in ({}, {"plan": joint, "key": KEY})]
    close(tests[1].p_value, tests[0].p_value, 0, 0.02)
