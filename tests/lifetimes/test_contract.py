"""One contract for all families, against mpmath."""

import jax
import jax.numpy as jnp
import mpmath as mp
import numpy as np
import pytest

import jaxcens as jc
from jaxcens.lifetimes.families.catalog import FAMILIES
from tests.support import Chen, MyWeibull, close, float32, quick_first, samples, sharded, to_digits


def from_log_cdf(log_cdf):
    return -mp.log1p(-mp.exp(log_cdf)) if log_cdf < -1 else -mp.log(-mp.expm1(log_cdf))


def exponentiated(z, power):
    return from_log_cdf(power * -from_log_cdf(-z))


def from_tails(lower, upper):
    return -mp.log1p(-lower) if lower < upper else -mp.log(upper)


def lognormal(t, mu, sigma):
    z = (mp.log(t) - mu) / sigma
    return from_tails(mp.ncdf(z), mp.ncdf(-z))


def gamma(t, a, b):
    return from_tails(*(mp.gammainc(a, *ends, regularized=True) for ends in ((0, b * t), (b * t,))))


def mixed(t, k, s, rate, w):
    parts = [(w, (t / s) ** k), (1 - w, rate * t)]
    return from_tails(
        sum(w * -mp.expm1(-h) for w, h in parts), sum(w * mp.exp(-h) for w, h in parts)
    )


def stepped(t, k, s, change, factor):
    return ((min(t, change) + factor * max(t - change, 0)) / s) ** k


def limited(t, k, s, fraction):
    return -mp.log1p(fraction * mp.expm1(-((t / s) ** k)))


def plain(life):
    return jax.tree.map(float, life)


Loaded = jc.regression(jc.Weibull, scale="load")
Batches = jc.groups(a=jc.Weibull, b=jc.mixture(x=jc.Weibull, y=jc.Exponential))
CUMULATIVE = {
    jc.Exponential(0.7): lambda t, rate: rate * t,
    jc.Weibull(1.7, 2.5): lambda t, k, s: (t / s) ** k,
    jc.ExponentiatedWeibull(0.8, 1.7, 2.0): lambda t, k, a, s: exponentiated((t / s) ** k, a),
    jc.ExponentiatedWeibull(5.0, 0.1): lambda t, k, a, s: exponentiated((t / s) ** k, a),
    jc.GeneralizedExponential(2.5, 0.6): lambda t, a, rate: exponentiated(rate * t, a),
    jc.LogNormal(-0.4, 0.8): lognormal,
    jc.LogLogistic(2.2, 1.4): lambda t, k, s: mp.log1p((t / s) ** k),
    jc.Gamma(3.3, 1.5): gamma,
    jc.Gamma(0.4, 1.5): gamma,
    jc.BurrXII(1.6, 2.4, 1.3): lambda t, c, k, s: k * mp.log1p((t / s) ** c),
    jc.Gompertz(0.05, 0.3): lambda t, b, rate: rate / b * mp.expm1(b * t),
    jc.Frechet(2.6, 1.2): lambda t, k, s: from_log_cdf(-((t / s) ** -k)),
    Chen(0.4, 0.6): lambda t, rate, k: rate * mp.expm1(t**k),
    jc.competing(a=jc.Weibull, b=Chen)(1.7, 2.5, 0.4, 0.3): (
        lambda t, k, s, rate, c: (t / s) ** k + rate * mp.expm1(t**c)
    ),
    Batches(1, 1, 1.7, 2.5, 0.2, 0.3).at(group="b"): mixed,
    plain(Loaded(1.7, 1.0, -0.5).at(load=jc.Steps([0, 1], [2.0001]))): stepped,
    jc.shifted(jc.Weibull)(2.7, 2.5, 0.1): lambda t, k, s, start: (max(t - start, 0) / s) ** k,
    jc.limited(jc.Weibull)(0.6, 2.5, 0.4): limited,
}
_PLAIN = [life for life in CUMULATIVE if type(life) in (*FAMILIES.values(), Chen)]
each_family = pytest.mark.parametrize("life", quick_first(CUMULATIVE, *_PLAIN), ids=repr)
_QUICK = jc.Weibull(1.7, 2.5), jc.ExponentiatedWeibull(0.8, 1.7, 2.0), Chen(0.4, 0.6)
each_family_slowly = pytest.mark.parametrize("life", quick_first(CUMULATIVE, *_QUICK), ids=repr)
TIMES = np.array([1e-30, 1e-8, 1e-3, 0.3, 1.0, 1.4, 2.2, 7.0, 40.0, 900.0])
CHANCES = np.array([1e-200, 1e-12, 0.01, 0.5, 0.9, 1 - 1e-9])


def start_of(life):
    return life.params.get("threshold", 0)


def reach_of(life):
    return life.params.get("fraction", 1)


def reference(life, t, params=None):
    """The cumulative hazard and the log hazard."""
    params = params or [mp.mpf(x) for x in life.params.values()]
    t = mp.mpf(t)
    cumulative = CUMULATIVE[life](t, *params)
    step = mp.mpf(10) ** -(mp.mp.dps * 2 // 3)
    with mp.workdps(2 * mp.mp.dps + 90):
        step = step * mp.mpf(10) ** -90
        low, high = (mp.log(CUMULATIVE[life](t * (1 + s * step), *params)) for s in (-1, 1))
        return cumulative, (low + high) / 2 + mp.log((high - low) / (2 * step * t))


@each_family
def test_values_in_both_far_tails(life):
    times = start_of(life) + TIMES[2:] if isinstance(life, jc.Frechet) or start_of(life) else TIMES
    with mp.workdps(30):
        h, log_hazard = zip(*(reference(life, t) for t in times), strict=True)
        log_cdf = np.array([-from_log_cdf(-x) for x in h], float)
    h, log_hazard = np.array(h, float), np.array(log_hazard, float)
    for method, expected in {
        "cumulative_hazard": h,
        "logsf": -h,
        "sf": np.exp(-h),
        "cdf": -np.expm1(-h),
        "logcdf": log_cdf,
        "hazard": np.exp(log_hazard),
        "logpdf": log_hazard - h,
        "pdf": np.exp(log_hazard - h),
    }.items():
        close(getattr(life, method)(times), expected, 2e-11, 1e-300)


@each_family_slowly
def test_quantiles_and_mean(life):
    params = [mp.mpf(x) for x in life.params.values()]
    lower, upper = reach_of(life) * CHANCES, 1 - reach_of(life) + reach_of(life) * CHANCES
    times = np.asarray(life.ppf(lower)), np.asarray(life.isf(upper))
    for found, clocks in zip(times, (-np.log1p(-lower), -np.log(upper)), strict=True):
        # The rest are closer to the start of life, or to its end, than floats can tell.
        is_held = (found > 1.001 * start_of(life) + 1e-300) & (found < np.inf)
        assert is_held.sum() >= 5 - bool(start_of(life))
        close(
            [CUMULATIVE[life](mp.mpf(t), *params) for t in found[is_held]], clocks[is_held], 1e-10
        )
    if reach_of(life) < 1:
        assert life.mean() == life.ppf(0.41) == np.inf
        return
    edges = [0, 0.01, 0.1, 0.3, 1, 2.0001, 5, 20, 100, 1e3]
    edges += [1e5, mp.inf] if life.sf(1e3) > 1e-30 else []
    close(life.mean(), float(mp.quad(lambda t: mp.exp(-CUMULATIVE[life](t, *params)), edges)))


@each_family_slowly
def test_derivatives_of_a_censored_likelihood(life):
    times = [0.2 if isinstance(life, jc.Frechet) or start_of(life) else 1e-8, 0.9, 2.0, 30.0, 800.0]
    data = jc.LifeTest(times, removed=[1, 2, 1, 1, 1], failed=[1, 1, 0, 1, 0])
    check_derivatives(life, data, reference)


def check_derivatives(life, data, reference):
    """The score and the information, against mpmath's derivatives of a ``reference``."""

    def log_likelihood(*params):
        parts = [reference(life, t, params) for t in data.times.tolist()]
        counts = zip(parts, data.failed.tolist(), data.removed.tolist(), strict=True)
        return sum(d * log_hazard - (d + r) * h for (h, log_hazard), d, r in counts)

    point, axes = list(life.params.values()), np.eye(len(life.params), dtype=int)
    with mp.workdps(20):
        score = [float(mp.diff(log_likelihood, point, a.tolist())) for a in axes]
        hessian = [[mp.diff(log_likelihood, point, (a + b).tolist()) for a in axes] for b in axes]
    close(jc.score(life, data), score, 1e-9)
    close(jc.observed_information(life, data), -np.array(hessian, float), 1e-8, 1e-9)
    close(jax.tree.leaves(jax.grad(jc.log_likelihood)(life, data)), score, 1e-9)


@each_family
def test_edges(life):
    edges = np.resize([-1.0, 0.0, np.inf, np.nan], TIMES.shape)
    np.testing.assert_array_equal(life.cdf(edges)[np.array([0, 1, 3])], [0, 0, np.nan])
    close(life.cdf(edges)[2], reach_of(life), 0 if reach_of(life) == 1 else 2e-11)
    assert life.pdf(edges)[0] == life.pdf(edges)[2] == 0
    chances = np.array([0, 1, -0.1, 1.1, np.nan, 0])
    ends = [start_of(life), np.inf, np.nan, np.nan, np.nan, start_of(life)]
    np.testing.assert_array_equal(life.ppf(chances), ends)
    if type(life) in FAMILIES.values():
        close(life.to_scipy().cdf(TIMES[3:8]), life.cdf(TIMES)[3:8], 1e-10)


@each_family_slowly
def test_shard_map_and_float32_agree(life):
    def evaluate(life, p):
        return life.ppf(p), life.logpdf(life.ppf(p)), life.sf(life.ppf(p))

    chances = reach_of(life) * CHANCES
    expected = [life.ppf(chances)[2:5], life.logpdf(np.resize(life.ppf(chances), 10))[2:5]]
    expected.append(1 - chances[2:5])
    pair = jax.tree.map(lambda x: np.array([x, np.nan, x]), life)
    batched = sharded(lambda x: evaluate(*x), (pair, chances[2:5]))
    close(np.array(batched)[:, ::2], np.array(expected)[:, ::2], 1e-11)
    assert np.isnan(np.array(batched)[:, 1]).all()
    with float32():
        single = jax.jit(evaluate)(life, chances[2:5])
    assert single[0].dtype == jnp.float32
    close(single, expected, 2e-5, 2e-5)


def test_values_that_other_libraries_get_wrong():
    to_digits(jc.ExponentiatedWeibull(100, 0.5).logpdf(1e-4), "-447.3946552214")
    to_digits(jc.ExponentiatedWeibull(1, 2.5).logsf(800), "-799.0837092681")
    to_digits(jc.Gamma(2, 1).logsf(800), "-793.3141390529")
    close(jc.Weibull(2, 1).hazard(30), 60, 1e-14)
    times = samples(MyWeibull(0.2, 1.0), jc.Complete(10), 20_000).times
    assert abs(np.mean(times < 1e-8) - (1 - np.exp(-(1e-8**0.2)))) < 0.0015


def test_density_at_zero_and_infinite_means():
    np.testing.assert_allclose(jc.Weibull([0.5, 1, 2], 4.0).pdf(0.0), [np.inf, 0.25, 0])
    assert jc.Frechet(0.5, 1).mean() == jc.LogLogistic(1, 1).mean() == np.inf

    class Lomax(jc.Lifetime):
        k: float = jc.positive()

        def cumulative_hazard(self, t):
            return self.k * jnp.log1p(t)

    np.testing.assert_allclose(Lomax([0.5, 1.0, 1.2, 3.0]).mean(), [np.inf, np.inf, 5, 0.5])


def test_a_subclass_with_a_new_hazard_drops_the_old_closed_forms():
    class Doubled(jc.Weibull):
        def cumulative_hazard(self, t):
            return 2 * (t / self.scale) ** self.shape

    close([Doubled(1, 3).mean(), Doubled(1, 3).hazard(1.0)], [1.5, 2 / 3])


def test_parameters_are_checked_ordered_and_frozen():
    assert jax.tree.leaves(jc.ExponentiatedWeibull(power=2, shape=3)) == [3, 2, 1]
    for bad in (0, -1, np.nan, np.inf, "wide", None):
        with pytest.raises(ValueError, match="scale must be"):
            jc.Weibull(1, bad)
    assert np.isnan(jax.jit(lambda shape: jc.Weibull(shape, 1.0).sf(2.0))(-1.0))
    with pytest.raises(AttributeError):
        jc.Weibull(1, 1).shape = 2
    with pytest.raises(TypeError, match="needs a range"):
        type("Bare", (jc.Lifetime,), {"__annotations__": {"rate": float}})
