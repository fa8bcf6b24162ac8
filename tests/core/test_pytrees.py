"""Lifetimes and plans are values, results are pytrees, and all of them travel."""

import copy
import dataclasses
import pickle

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import jaxcens as jc
from tests.support import FLUID, KEY, PLANS, WEIBULL, R, close, float32, python

UNIT = jc.Exponential(1.0)


def test_lifetimes_and_plans_compare_by_value():
    assert jc.Weibull(2, 1) == jc.Weibull(np.float32(2), jnp.asarray(1.0))
    assert len({jc.Weibull(2, 1), jc.Weibull(2.0, 1.0), jc.Weibull(1, 2), jc.Frechet(2, 1)}) == 3
    assert jc.LogNormal(0.0, 1) == jc.LogNormal(-0.0, 1) != jc.LogNormal([0.0], 1)
    assert jc.Hybrid(R, 1.0, 1) != jc.Hybrid(R, 1.0, 2)
    plans = [plan for plan, _, _ in PLANS.values()]
    copies = [jax.tree.map(jnp.asarray, plan) for plan in plans]
    assert plans == copies == pickle.loads(pickle.dumps(plans)) == copy.deepcopy(plans)
    assert len({*plans, *copies}) == len(plans)


@pytest.mark.parametrize(
    ("plan", "change", "expected"),
    [
        (jc.Adaptive(R, 1.0), {"threshold": 2.0}, jc.Adaptive(R, 2.0)),
        (jc.Adaptive(R, 1.0), {"removals": "5, 5"}, jc.Adaptive([5, 5], 1.0)),
        (jc.Hybrid(R, 1.0), {"min_failures": 2}, jc.Hybrid(R, 1.0, 2)),
        (jc.Progressive(R), {"removals": [1, 1], "n": None}, jc.Progressive([1, 1])),
        (jc.TypeII(9, 4), {"m": 3}, jc.TypeII(9, 3)),
        (jc.Complete(4), {"n": 5}, jc.Complete(5)),
        (jc.TypeI(4, 1.0), {"n": 5}, jc.TypeI(5, 1.0)),
        (jc.TypeI(4, 1.0), {"time": 2.0}, jc.TypeI(4, 2.0)),
        (jc.Flexible(5, [1], [2], [1]), {"late": [0]}, jc.Flexible(5, [1], [0], [1])),
        (jc.BinomialRemovals(9, 4, 0.5), {"p": 0.1}, jc.BinomialRemovals(9, 4, 0.1)),
    ],
)
def test_replace(plan, change, expected):
    assert dataclasses.replace(plan, **change) == expected


def test_a_subclass_with_more_fields_takes_them_all():
    class Marked(jc.Adaptive):
        mark: float = jc.positive()

    assert Marked(n=4, m=2, removals=np.array([1, 1]), threshold=1.0, mark=2.0).m == 2


RESULTS = {
    "fit": lambda: jc.fit(jc.Exponential, FLUID),
    "interval": lambda: jc.interval(jc.fit(jc.Exponential, FLUID), "rate"),
    "posterior": lambda: jc.posterior(jc.Exponential, FLUID, jc.priors.Gamma(1, 1)),
    "kaplan_meier": lambda: jc.kaplan_meier(FLUID),
    "compare": lambda: jc.compare(FLUID, [jc.Weibull, jc.Exponential]),
    "study": lambda: jc.study_grid(KEY, UNIT, jc.TypeII(6, 3), 64, chunk_size=64),
    "monte_carlo": lambda: jc.monte_carlo(KEY, UNIT, jc.TypeII(6, 3), 100),
    "design": lambda: jc.optimal_scheme(6, 3, jc.criteria.IntervalMass(0.5, 0.3)),
}


@pytest.mark.parametrize("name", RESULTS)
def test_results_are_pytrees(name):
    result = RESULTS[name]()
    assert len(jax.tree.leaves(result)) > 1
    assert jax.jit(lambda x: x)(result).summary() == result.summary()
    shapes = jax.eval_shape(lambda x: x, result)
    assert repr(shapes) == f"{type(result).__name__}(traced)"
    assert "traced" in shapes._repr_html_()


def test_a_posterior_leaves_jit():
    def belief(b):
        return jc.posterior(jc.Exponential, FLUID, {"rate": lambda x: -b * x}, nodes=201)

    close(jax.jit(belief)(2.0).mean(), 9 / (2 + FLUID.time_on_test))


def test_newton_takes_any_pytree():
    def loss(x):
        return jnp.sum((x["a"] - 0.5) ** 2) + (x["b"] - 0.25 * x["a"][0]) ** 2

    x, optimizer = {"a": jnp.zeros(2), "b": jnp.zeros(())}, jc.newton()
    extras = {"value": loss(x), "hessian": jax.hessian(loss)(x)}
    step, _ = optimizer.update(jax.grad(loss)(x), optimizer.init(x), x, **extras)
    best = optax.apply_updates(x, step)
    close([*best["a"], best["b"]], [0.5, 0.5, 0.125])


def test_masked_entries_are_refused():
    masked = np.ma.array([1.0, 2.0, 3.0], mask=[0, 1, 0])
    for use in (jc.LifeTest, jc.Progressive, WEIBULL.sf, lambda x: jc.LifeTest([1, 2, 3], x)):
        with pytest.raises(ValueError, match="masked array"):
            use(masked)
    assert jc.LifeTest(np.ma.array([1.0, 2.0])).n == 2


def test_large_counts_are_exact_in_float32():
    removals = [20_000_001, 3, 5]
    with float32():
        for sample in (jc.sample, jax.jit(jc.sample)):
            for plan in (jc.Progressive(removals), jc.Adaptive(removals, np.inf)):
                data = sample(KEY, WEIBULL, plan)
                assert data.removed.tolist() == removals
                assert np.isfinite(data.times).all()
        assert jax.jit(jc.LifeTest)(data.times, data.removed).removed.tolist() == removals


@pytest.mark.slow
def test_a_family_and_a_plan_from_a_script_go_to_a_joblib_worker():
    code = """
import jax, joblib, jaxcens as jc

class Shifted(jc.Lifetime):
    rate: float = jc.positive()
    support = (0.125, float("inf"))
    def logsf(self, t):
        return -self.rate * (t - 0.125)

class Stopped(jc.Plan):
    end: float = jc.threshold()
    deterministic = True
    def withdraw(self, i, time, spare, key):
        return 0
    def deadline(self, failures):
        return self.end

def work(life, plan):
    jax.config.update("jax_enable_x64", True)
    assert jax.tree.leaves((life, plan)) == [2.0, 0.625]
    fit = jc.fit(type(life), jc.LifeTest([0.625, 1.625]))
    return fit, float(jc.expected_failures(life, plan))

jax.config.update("jax_enable_x64", True)
((fit, failures),) = joblib.Parallel(2)([joblib.delayed(work)(Shifted(2.0), Stopped(2, 2, 0.625))])
assert type(fit.distribution) is Shifted
print(fit.params["rate"], failures)
"""
    close(python(code).stdout.split(), [1, 2 * (1 - np.exp(-1))])
