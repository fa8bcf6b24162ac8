"""The contract for families on the whole line, against mpmath and SciPy."""

import math

import jax
import jax.numpy as jnp
import mpmath as mp
import numpy as np
import pytest
from scipy import integrate, stats

import jaxcens as jc
from tests.lifetimes.test_contract import CHANCES, check_derivatives, from_log_cdf, from_tails
from tests.support import close, float32, more_cases, quick_first, sharded
from tests.whole_line.twins import NORMAL, Gumbel


def normal(t, mu, sigma):
    return from_tails(mp.ncdf((t - mu) / sigma), mp.ncdf((mu - t) / sigma))


def mixed(t, mu, sigma, k, s, w):
    parts = [(w, normal(t, mu, sigma)), (1 - w, (max(t, 0) / s) ** k)]
    return from_tails(*(sum(w * f(h) for w, h in parts) for f in (lambda h: -mp.expm1(-h), fall)))


def fall(h):
    return mp.exp(-h)


CUMULATIVE = {
    NORMAL: normal,
    jc.Logistic(-1.2, 0.6): lambda t, mu, s: mp.log1p(mp.exp((t - mu) / s)),
    jc.ExtremeValue(0.3, 1.7): lambda t, mu, s: mp.exp((t - mu) / s),
    Gumbel(-0.5, 1.4): lambda t, mu, s: from_log_cdf(-mp.exp((mu - t) / s)),
    jc.mixture(a=jc.Normal, b=jc.Weibull)(-1.0, 2.0, 1.7, 2.5, 0.3): mixed,
    jc.competing(a=jc.Normal, b=jc.ExtremeValue)(1.0, 2.0, 0.5, 3.0): (
        lambda t, mu, sigma, at, s: normal(t, mu, sigma) + mp.exp((t - at) / s)
    ),
    jc.shifted(jc.Weibull, signed=True)(2.7, 9.0, -8.5): (
        lambda t, k, s, start: (max(t - start, 0) / s) ** k
    ),
}
each_family = pytest.mark.parametrize("life", quick_first(CUMULATIVE, NORMAL), ids=repr)
TIMES = np.array([-8.0, -3.0, -0.4, -1e-9, 0.3, 1.0, 2.2, 7.0, 25.0, 90.0])


def reference(life, t, params=None):
    """The cumulative hazard and the log hazard."""
    params, t = params or [mp.mpf(x) for x in life.params.values()], mp.mpf(t)
    with mp.workdps(3 * mp.mp.dps + 60):
        step = mp.mpf(10) ** -(mp.mp.dps // 3)
        low, middle, high = (CUMULATIVE[life](t + s * step, *params) for s in (-1, 0, 1))
        return middle, mp.log((high - low) / (2 * step))


@each_family
def test_values_in_both_far_tails(life):
    with mp.workdps(30):
        h, log_hazard = zip(*(reference(life, t) for t in TIMES), strict=True)
        log_cdf = np.array([-from_log_cdf(-x) for x in h], float)
    h, log_hazard = np.array(h, float), np.array(log_hazard, float)
    expected = {"cumulative_hazard": h, "sf": np.exp(-h), "cdf": -np.expm1(-h), "logcdf": log_cdf}
    expected |= {"hazard": np.exp(log_hazard), "logpdf": log_hazard - h}
    for method, values in expected.items():
        close(getattr(life, method)(TIMES), values, 2e-11, 1e-300)
    edges = np.resize([-np.inf, np.inf, np.nan], TIMES.shape)
    np.testing.assert_array_equal(life.cdf(edges)[:3], [0, 1, np.nan])
    np.testing.assert_array_equal(life.pdf(edges)[:3], [0, 0, np.nan])


@each_family
def test_quantiles_and_moments(life):
    params, start = [mp.mpf(x) for x in life.params.values()], life.params.get("threshold", -np.inf)
    chances = CHANCES.clip(1e-12 if start > -np.inf else 0)
    for times, clocks in (
        (life.ppf(chances), -np.log1p(-chances)),
        (life.isf(chances), -np.log(chances)),
    ):
        close([CUMULATIVE[life](mp.mpf(t), *params) for t in times.tolist()], clocks, 1e-9)
    np.testing.assert_array_equal(life.ppf(np.resize([0, 1, 2.0], 6))[:3], [start, np.inf, np.nan])

    def tail(low, power=0):
        edges = [low, *(x for x in (-20, -8.5, -3, 0, 3, 10, 25, 60) if x > low)]
        return float(mp.quad(lambda t: t**power * fall(CUMULATIVE[life](t, *params)), edges))

    low = -20 if isinstance(life, Gumbel) else -90
    mean, second = low + tail(low), low**2 + 2 * tail(low, 1)
    close([life.mean(), life.moment(2), life.variance()], [mean, second, second - mean**2], 1e-8)
    close(life.mean_residual_life(-0.7), tail(-0.7) / life.sf(-0.7), 1e-8)


@each_family
def test_derivatives_of_a_censored_likelihood(life):
    times = [-6.0, -0.9, 0.4, 2.0, 12.0]
    data = jc.LifeTest(times, removed=[1, 2, 1, 1, 1], failed=[1, 1, 0, 1, 0], signed=True)
    check_derivatives(life, data, reference)


@more_cases
@pytest.mark.parametrize("life", list(CUMULATIVE)[:4], ids=repr)
def test_shard_map_and_float32_agree(life):
    def evaluate(life, p):
        return life.ppf(p), life.logpdf(life.ppf(p)), life.sf(life.ppf(p))

    expected = evaluate(life, CHANCES[2:5])
    three = jax.tree.map(lambda x: np.full(3, x), life)
    close(sharded(lambda x: evaluate(*x), (three, CHANCES[2:5])), expected, 1e-11)
    with float32():
        close(jax.jit(evaluate)(life, CHANCES[2:5]), expected, 2e-5, 2e-5)


@pytest.mark.parametrize("life", list(CUMULATIVE)[:3], ids=repr)
def test_scipy_has_the_same(life):
    theirs = life.to_scipy()
    close([*life.cdf(TIMES), life.mean()], [*theirs.cdf(TIMES), theirs.mean()], 1e-10)


@more_cases
def test_summaries_in_odd_units_and_with_heavy_tails():
    for life in jc.Normal(1e7, 0.5), jc.Logistic(-3e-9, 1e-9):
        theirs = life.to_scipy()
        close([life.variance(), life.entropy()], [theirs.var(), theirs.entropy()], 1e-7)
    close(Gumbel(4e6, 300.0).ppf(0.1), stats.gumbel_r(4e6, 300).ppf(0.1), 1e-13)

    class Student(jc.Lifetime):
        """With two degrees of freedom."""

        center: float = jc.real()
        support = (-math.inf, math.inf)

        def sf(self, t):
            z = t - self.center
            return self.cdf(self.center - z)

        def cdf(self, t):
            z, root = t - self.center, jnp.sqrt(2 + (t - self.center) ** 2)
            return jnp.where(z < 0, 1 / (root * (root + abs(z))), (1 + z / root) / 2)

    close(Student(1.5).mean(), 1.5, 1e-6)
    assert not np.isfinite(Student(1.5).variance())


@pytest.mark.slow
def test_a_lower_tail_that_rounding_hides_is_not_cut_off():
    class Cauchy(jc.Lifetime):
        center: float = jc.real()
        support = (-math.inf, math.inf)

        def cdf(self, t):
            return 0.5 + jnp.arctan(t - self.center) / jnp.pi

    def weighted(t):
        return 12 * t * stats.cauchy.cdf(t) * stats.cauchy.sf(t) ** 2 * stats.cauchy.pdf(t)

    assert np.isnan(Cauchy(0.0).mean())
    with pytest.warns(UserWarning, match="some moments are NaN"):
        means, covariance = jc.failure_moments(Cauchy(0.0), jc.Complete(4))
    assert not np.isfinite([means[0], means[3], *np.diag(covariance)]).any()
    close(means[1], integrate.quad(weighted, -np.inf, np.inf)[0], 1e-6)


@more_cases
def test_a_support_with_an_upper_end():
    class Capped(jc.Lifetime):
        rate: float = jc.positive()
        support = (-math.inf, 1)

        def logcdf(self, t):
            return self.rate * (t - 1)

    life, data = Capped(2.0), jc.LifeTest([-0.5, 0.0, 0.5], signed=True)
    close([life.cdf(2.0), life.ppf(np.exp(-4)), life.mean()], [1, -1, 0.5], 0, 1e-8)
    close(jc.fit(Capped, data).params["rate"], 1)


@more_cases
def test_stress_and_strength_on_different_axes():
    close(jc.stress_strength(jc.Normal(5, 3), jc.Normal(-1, 4)), stats.norm.cdf(1.2))
    exact = stats.norm.cdf(-0.5) + np.exp(-0.5 * 1 + 0.5) * stats.norm.cdf(-0.5)
    close(jc.stress_strength(jc.Exponential(0.5), jc.Normal(1, 2)), exact)
