import warnings

import numpy as np
import pytest
from scipy import stats

import jaxcens as jc
from tests.support import FLUID, KEY, WEIBULL, close, to_digits

FLUID_PLAN = jc.Progressive(FLUID.removed)


def test_kaplan_meier_matches_scipy_with_ties():
    rng = np.random.default_rng(0)
    data = jc.LifeTest(rng.integers(1, 15, 60), rng.integers(0, 3, 60), rng.integers(0, 3, 60))
    ours, theirs = jc.kaplan_meier(data, 0.9), stats.ecdf(data.to_scipy()).sf
    band = theirs.confidence_interval(0.9, method="log-log")
    close(ours(np.arange(16)), theirs.evaluate(np.arange(16)))
    close([ours.lower, ours.upper], [band.low.evaluate(ours.times), band.high.evaluate(ours.times)])


def test_one_sided_bounds_are_binomial_on_complete_data():
    data = jc.LifeTest(np.arange(1.0, 21))
    lower, upper = (jc.quantile_interval(data, 0.5, side=side) for side in ("lower", "upper"))
    assert ([*lower], [*upper], lower.ranks) == ([6, np.inf], [0, 15], (6, 21))
    close([lower.coverage, upper.coverage], stats.binom.sf(5, 20, 0.5))
    with pytest.raises(ValueError, match=f"lower bound.*{1 - 0.99**20:.6f}"):
        jc.quantile_interval(data, 0.01, side="lower")


def test_distribution_free_intervals():
    span = jc.quantile_interval(FLUID, 0.25, 0.9)
    assert (span.ranks, span.lower, span.upper) == ((2, 7), 0.78, 6.5)
    to_digits(span.coverage, "0.90193695")
    highest = float(jc.rank_coverage(FLUID.removed, (1, 8), 0.5))
    with pytest.raises(ValueError, match=f"highest level.*{highest:.6f}"):
        jc.quantile_interval(FLUID, 0.5, 0.9)
    assert jc.quantile_interval(jc.LifeTest.from_scipy(FLUID.to_scipy()), 0.25, 0.9).ranks == (2, 7)
    with pytest.raises(ValueError, match="not a progressive Type-II"):
        jc.quantile_interval(jc.LifeTest.from_events([1, 2, 3], [1, 0, 1]), 0.5, 0.1)
    with pytest.raises(ValueError, match="not a progressive Type-II"):
        jc.quantile_interval(FLUID, 0.25, 0.9, plan=jc.Adaptive(FLUID.removed, 9.0))
    options = {"intervals": ["distribution-free"], "of": {"q": jc.Quantile(0.25)}, "level": 0.9}
    study = jc.study(KEY, WEIBULL, FLUID_PLAN, 50_000, **options)
    assert abs(study.coverage["distribution-free"]["q"] - span.coverage) < 0.005


def test_kaplan_meier_quantiles_invert_the_band():
    data = jc.datasets.aarset_devices()
    curve = stats.ecdf(data.to_scipy()).sf
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # SciPy's band is undefined where the curve is 0
        band = curve.confidence_interval(0.9, method="log-log")
    span = jc.kaplan_meier(data).quantile([0.25, 0.5], level=0.9)
    for found, steps in ((span.lower, band.low), (span.estimate, curve), (span.upper, band.high)):
        close(found, [steps.quantiles[steps.probabilities <= x + 1e-12][0] for x in (0.75, 0.5)])


def test_a_quantile_that_the_curve_does_not_reach_has_no_estimate():
    span = jc.kaplan_meier(jc.datasets.insulating_fluid()).quantile(0.7)
    assert np.isnan(span.estimate) and span.upper == np.inf and span.lower <= 7.35
    assert "quantile_interval" in span.caution
