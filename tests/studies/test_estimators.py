"""Bayes estimators, and several estimators in one pass."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special, stats

import jaxcens as jc
from experiments.stress.study_rule import as_a_study_would
from tests.support import (
    EW,
    FLUID,
    FLUID_BAYES,
    FLUID_PRIOR,
    KEY,
    WEIBULL,
    Chen,
    close,
    float32,
    more_cases,
    within_error,
)

UNIT, PLAN, GAMMA = jc.Exponential(1.0), jc.Progressive("2, 0*8, 8"), jc.priors.Gamma
LOSSES = ("squared", 1.0), ("linex", 2.0), ("entropy", 1.0)


def by_the_rule(life, prior, tests, of):
    """What a study makes of given tests: estimates by loss, and credible and HPD intervals."""
    found = as_a_study_would(life, prior, tests, of, LOSSES, 0.9)
    return np.swapaxes(found.estimates, 1, 2), np.asarray(found.ends)


def replications(life, plan, count):
    return [jc.sample(jax.random.fold_in(KEY, i), life, plan) for i in range(count)]


@pytest.mark.slow
def test_the_rule_gives_the_reference_estimates_and_the_exact_intervals():
    of, expected = zip(*FLUID_BAYES.values(), strict=True)
    tests = jax.tree.map(lambda x: x[None], FLUID)
    estimates, ends = by_the_rule(jc.Weibull(1.0, 9.0), FLUID_PRIOR, tests, of)
    close(estimates[0], expected, 1e-4)
    belief = jc.posterior(jc.Weibull, FLUID, FLUID_PRIOR)
    for method, found in zip(("credible", "hpd"), ends[0], strict=True):
        for one, pair in zip(of, found.T, strict=True):
            exact = belief.interval(one, method=method, level=0.9)
            close(pair, list(exact), 0, 2e-3 * float(exact.width))


@pytest.mark.slow
def test_intervals_cover_when_the_parameters_come_from_the_prior():
    prior, count = {"rate": GAMMA(4, 8), "shape": GAMMA(6, 6)}, 3000
    lives = Chen(*np.random.default_rng(0).gamma([4, 6], [1 / 8, 1 / 6], (count, 2)).T)
    tests = jax.vmap(jc.sample, (0, 0, None))(jax.random.split(KEY, count), lives, PLAN)
    of = ["rate", "shape", jc.Reliability(0.5)]
    estimates, ends = by_the_rule(Chen(0.5, 1.0), prior, tests, of)
    truth = np.stack([lives.rate, lives.shape, lives.sf(0.5)], -1)
    assert np.isnan(ends).mean() < 0.002
    within_error((ends[:, :, 0] < truth[:, None]) & (truth[:, None] < ends[:, :, 1]), 0.9, 3.5)
    within_error(estimates[..., 0] - truth, 0, 3.5)


@pytest.mark.slow
def test_intervals_of_a_skewed_quantile_and_of_tiny_tests_under_vague_priors():
    def run(key, life, plan, count, prior):
        method, of = jc.Bayes(dict.fromkeys(life.params, prior)), {"B10": jc.Quantile(0.1)}
        return jc.study(key, life, plan, count, estimator=method, of=of, intervals="credible")

    plan = jc.Progressive([2, 2, 2, 2, 6])
    study = run(jax.random.key(5), jc.Weibull(2.0, 30.0), plan, 1, GAMMA(2, 2))
    close(study.width["credible"]["B10"], 0.77067, 2e-3)  # as ``posterior`` gives
    vague = GAMMA(0.001, 0.001)
    for plan in (jc.Progressive([4, 4]), jc.Progressive([3, 3, 1]), jc.Complete(3)):
        study = run(KEY, WEIBULL, plan, 100, vague)
        assert (study.failures, set(study.missing["credible"].values())) == ({}, {0})
    tests = replications(WEIBULL, plan, 100)
    alone = [jc.posterior(jc.Weibull, x, {"shape": vague, "scale": vague}) for x in tests]
    widths = [belief.interval("scale").width for belief in alone]
    close(study.width["credible"]["scale"], np.mean(widths), 2e-3)


def test_exponential_risks_are_their_closed_forms():
    a, b, m = 2, 3, PLAN.m
    forms = {
        ("squared", None): lambda s: (a + m) / (b + s),
        ("linex", 2.0): lambda s: (a + m) / 2 * np.log1p(2 / (b + s)),
        ("entropy", 2.0): lambda s: special.poch(a + m, -2) ** -0.5 / (b + s),
        ("precautionary", None): lambda s: special.poch(a + m, 2) ** 0.5 / (b + s),
        ("weighted-squared", None): lambda s: (a + m - 1) / (b + s),
        ("k", None): lambda s: ((a + m) * (a + m - 1)) ** 0.5 / (b + s),
        ("squared", None, None, 0.4): lambda s: 0.6 * (a + m) / (b + s) + 0.4 * m / s,
    }
    methods = {str(x): jc.Bayes(GAMMA(a, b), *x) for x in forms}
    grid = jc.study(KEY, UNIT, PLAN, 20_000, estimators=methods, keep=True)
    first = float(replications(UNIT, PLAN, 1)[0].time_on_test)
    for study, form in zip(grid.studies, forms.values(), strict=True):
        close(study.estimates["rate"][0], form(first), 1e-7)
        risk = stats.gamma(m).expect(lambda s, form=form: (form(s) - 1) ** 2)
        assert abs(study.mse["rate"] - risk) < 4 * study.mcse["mse"]["rate"]


@pytest.mark.slow
def test_a_function_of_the_parameters_has_its_own_estimate():
    methods = {
        "Bayes": jc.Bayes(GAMMA(2, 3)),
        "posterior": lambda data: jc.posterior(jc.Exponential, data, GAMMA(2, 3)),
        "dict": lambda data: {"R": (1 + 2 / (3 + data.time_on_test)) ** -12},
        "K": jc.Bayes(GAMMA(2, 3), "k"),
        "K by hand": lambda data: {"R": ((1 + data.time_on_test) / (5 + data.time_on_test)) ** 6},
    }
    of = {"R": jc.Reliability(2.0)}
    grid = jc.study(KEY, UNIT, PLAN, 50, estimators=methods, of=of, keep=True)
    for name in ("Bayes", "posterior"):
        close(grid[name].estimates["R"], grid["dict"].estimates["R"], 1e-5)
    close(grid["K"].estimates["R"], grid["K by hand"].estimates["R"], 1e-5)
    assert list(grid["dict"].bias) == ["R"]
    with pytest.raises(ValueError, match="gives 'r', which is not used"):
        jc.study(KEY, UNIT, PLAN, 5, estimator=lambda data: {"rate": 1.0, "r": 0.5}, of=of)


@pytest.mark.slow
def test_every_estimator_gives_what_it_does_on_that_sample_alone(tmp_path):
    fits = ("likelihood", "spacings", "least-squares", "weighted-least-squares")
    rough = {x: jc.Bayes(FLUID_PRIOR, "entropy", 1.0, x) for x in ("lindley", "tierney-kadane")}
    methods, plan = {x: x for x in fits} | rough, jc.Progressive("2, 0*28, 8")
    options = {"estimators": methods, "keep": True, "checkpoint": tmp_path / "a.npz"}
    jc.study(KEY, WEIBULL, plan, 2, **options)
    grid = jc.study(KEY, WEIBULL, plan, 4, **options)
    for i, data in enumerate(replications(WEIBULL, plan, 4)):
        for x in fits:
            alone = jc.fit(jc.Weibull, data, method=x).params["shape"]
            close(grid[x].estimates["shape"][i], alone, 1e-6)
        for x in rough:
            belief = jc.posterior(jc.Weibull, data, FLUID_PRIOR, approximation=x)
            close(grid[x].estimates["shape"][i], belief.estimate("shape", loss="entropy"), 1e-5)
    methods["lindley"] = jc.Bayes(FLUID_PRIOR, "entropy", 2.0, "lindley")
    with pytest.raises(ValueError, match="another study"):
        jc.study(KEY, WEIBULL, plan, 4, **options)


@pytest.mark.slow
def test_three_parameters():
    prior, plan = dict.fromkeys(EW.params, GAMMA(3, 2)), jc.TypeII(30, 25)
    study = jc.study(KEY, EW, plan, 3, estimator=jc.Bayes(prior), keep=True)
    belief = jc.posterior(jc.ExponentiatedWeibull, replications(EW, plan, 1)[0], prior)
    close([x[0] for x in study.estimates.values()], list(map(belief.mean, EW.params)), 3e-4)


@pytest.mark.slow
def test_importance_sampling_of_four_parameters_that_have_closed_forms():
    family = jc.groups(**dict.fromkeys("abcd", jc.Exponential), by="lot")
    life, plan = family(1.0, 2.0, 3.0, 4.0), jc.Arms([(PLAN, {"lot": x}) for x in "abcd"])
    method = jc.Bayes(dict.fromkeys(life.params, GAMMA(2, 1)))
    study = jc.study(KEY, life, plan, 20, estimator=method, intervals="credible", keep=True)
    exposures = [
        sum(x["time"] * (1 + x["removed"]) for x in data.rows() if x["lot"] == "c")
        for data in replications(life, plan, 20)
    ]
    exact = stats.gamma(12, scale=1 / (1 + np.array(exposures)))
    close(study.estimates["c_rate"], exact.mean(), 3e-3)
    close(study.width["credible"]["c_rate"], np.mean(exact.ppf(0.975) - exact.ppf(0.025)), 5e-3)


@pytest.mark.slow
def test_mass_that_the_rule_misses_is_counted():
    def two_peaks(rate):
        return jax.nn.logsumexp(jax.scipy.stats.norm.logpdf(rate, jnp.array([0.5, 2.0]), 1e-3))

    with pytest.warns(UserWarning, match="missed_mass"):
        study = jc.study(KEY, UNIT, PLAN, 40, estimator=jc.Bayes({"rate": two_peaks}), keep=True)
    exposures = np.array([x.time_on_test for x in replications(UNIT, PLAN, 40)])
    exact = 0.5 + 1.5 * special.expit(10 * np.log(4) - 1.5 * exposures)
    is_given = np.isfinite(study.estimates["rate"])
    assert study.failures == {"missed_mass": 40 - is_given.sum()}
    close(study.estimates["rate"][is_given], exact[is_given], 2e-3)


@pytest.mark.slow
def test_an_estimate_that_does_not_exist_is_counted_and_the_rest_stand():
    method, of = jc.Bayes(GAMMA(1, 1), "linex", -1.0), {"mean": lambda life: 1 / life.rate}
    with pytest.warns(UserWarning, match="gave no estimate of mean"):
        study = jc.study(KEY, UNIT, PLAN, 30, estimator=method, of=of)
    assert study.undefined == {"rate": 0, "mean": 30}
    assert np.isnan(study.bias["mean"])


@pytest.mark.slow
def test_single_precision_and_one_sided_bounds():
    options = {"estimator": jc.Bayes(FLUID_PRIOR), "intervals": "hpd", "side": "upper"}
    double = jc.study(KEY, WEIBULL, PLAN, 1, **options)
    data = replications(WEIBULL, PLAN, 1)[0]
    bound = jc.posterior(jc.Weibull, data, FLUID_PRIOR).quantile(0.95, "shape")
    close(double.width["hpd"]["shape"], bound, 1e-3)
    with float32():
        single = jc.study(KEY, jc.Weibull(1.5, 2.0), PLAN, 1, **options)
        data = jc.sample(jax.random.fold_in(KEY, 0), jc.Weibull(1.5, 2.0), PLAN)
        mean = jc.posterior(jc.Weibull, data, FLUID_PRIOR).mean("shape")
    close(single.bias["shape"] + 1.5, mean, 1e-3)


def test_a_mean_over_part_of_the_runs_says_how_many_are_missing():
    life, methods = jc.shifted(jc.Exponential)(1.0, 2.0), {"MLE": "likelihood"}
    with pytest.warns(UserWarning, match="gave no interval for threshold"):
        grid = jc.study(KEY, life, PLAN, 50, estimators=methods)
    assert [row["MLE wald missing"] for row in grid.wide().rows()] == [0, 50]
    assert "missing" in grid.to_latex()
    heading, rate, threshold = (line.split() for line in str(grid["MLE"]).splitlines()[1:4])
    assert (heading[-1], rate[-1], threshold[-1]) == ("missing", "0", "50")


@more_cases
def test_the_wide_table_has_a_row_for_each_scheme_and_columns_for_each_estimator():
    methods = {"MLE": "likelihood", "SE": jc.Bayes(GAMMA(2, 3))}
    plans, options = [PLAN, jc.TypeII(20, 10)], {"intervals": ("log", "hpd"), "estimators": methods}
    grid = jc.study_grid(KEY, UNIT, plans, 500, **options)
    frame = grid.wide().to_pandas()
    assert list(frame["scheme"]) == ["(2, 0*8, 8)", "(0*9, 10)"]
    assert list(frame["SE MSE"]) == [x.mse["rate"] for x in grid["SE"].studies]
    assert frame["MLE log coverage"][1] == grid["MLE"].studies[1].coverage["log"]["rate"]
    assert r"\multicolumn{2}{c}{SE hpd}" in grid.to_latex()
    assert len(grid.to_pandas()) == 4
    with pytest.raises(ValueError, match="'log' has none"):
        jc.study(KEY, UNIT, PLAN, 5, estimator=methods["SE"], intervals="log")
