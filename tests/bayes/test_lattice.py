"""The integrator, against posteriors whose margins are known, alone and in batches."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.stats import norm
from scipy import integrate, optimize, special, stats

import jaxcens as jc
from tests.support import FLUID, FLUID_PRIOR, KEY, close, more_cases, to_digits

G = jc.priors.Gamma


def shortest(ppf, level=0.95):
    def width(low):
        return ppf(low + level) - ppf(low)

    low = optimize.minimize_scalar(width, bounds=(0, 1 - level), options={"xatol": 1e-11}).x
    return ppf(low), ppf(low + level)


def test_a_weibull_shape_whose_margin_is_one_integral():
    """With a gamma prior on scale ** -shape, the scale integrates out."""
    t, units = np.asarray(FLUID.times), 1 + np.asarray(FLUID.removed)
    k = np.linspace(1e-9, 6, 200_001)
    logs = 9 * np.log(k) - k + k * np.log(t).sum() - 10 * np.log(3 + t ** k[:, None] @ units)
    density = np.exp(logs - logs.max())
    cdf = integrate.cumulative_trapezoid(density, k, initial=0)

    def ppf(p):
        return np.interp(p, cdf / cdf[-1], k)

    def prior(life):
        rate = life.scale**-life.shape
        return 2 * jnp.log(life.shape * rate) - life.shape - 3 * rate - jnp.log(life.scale)

    belief = jc.posterior(jc.Weibull, FLUID, prior)
    close(belief.mean("shape"), np.average(k, weights=density), 1e-7)
    close([*belief.interval("shape")], ppf([0.025, 0.975]), 1e-5)
    close([*belief.interval("shape", method="hpd")], shortest(ppf), 3e-5)


@pytest.mark.slow
def test_the_caller_sets_the_tolerance():
    exact = jc.posterior(jc.Weibull, FLUID, FLUID_PRIOR, tolerance=1e-10)
    rough = jc.posterior(jc.Weibull, FLUID, FLUID_PRIOR, tolerance=1e-2)
    assert exact.error < 1e-9 < abs(rough.mean("scale") / exact.mean("scale") - 1) < rough.error
    with pytest.warns(UserWarning, match="tolerance of 1e-12 was not reached"):
        jc.posterior(jc.Weibull, FLUID, FLUID_PRIOR, tolerance=1e-12, nodes=64)
    with pytest.raises(ValueError, match="tolerance must be strictly between"):
        jc.posterior(jc.Weibull, FLUID, FLUID_PRIOR, tolerance=0)


@pytest.mark.slow
def test_posteriors_under_jit_and_vmap():
    """A batch of exponential tests, with a prior that hides its conjugacy."""
    plan = jc.TypeII(10, 4)
    tests = jax.vmap(lambda key: jc.sample(key, jc.Exponential(2.0), plan))(
        jax.random.split(KEY, 50)
    )

    def form(data):
        return jc.posterior(jc.Exponential, data, {"rate": G(2, 1).logpdf}, tolerance=1e-5)

    def figures(data):
        return jnp.array([form(data).mean(), *form(data).interval(jc.Reliability(1.0))])

    rates = 1 + np.asarray(jax.vmap(lambda data: data.time_on_test)(tests))
    ends = np.exp(-stats.gamma(6).ppf([0.975, 0.025]) / rates[:, None])
    close(jax.jit(jax.vmap(figures))(tests), np.c_[6 / rates, ends], 1e-4)
    assert jax.vmap(form)(tests).error.shape == (50,)


@more_cases
def test_a_quantity_that_overflows_where_there_is_no_weight():
    data = jc.LifeTest([0.3, 0.6, 0.8, 1.1, 1.4], [5, 0, 0, 0, 0])
    belief = jc.posterior(jc.Weibull, data, {"shape": G(4, 2), "scale": G(4, 4)})

    def log_median(life):
        return jnp.log(life.ppf(0.5))

    to_digits(belief.mean(log_median), "-0.157771")
    to_digits(belief.risk(log_median), "0.0425822")
    to_digits(jax.jit(lambda belief: belief.mean(log_median))(belief), "-0.157771")
    with pytest.warns(UserWarning, match="does not exist"):
        assert np.isnan(belief.mean(lambda life: life.mean()))


@pytest.mark.slow
def test_strongly_correlated_coefficients_get_their_intervals():
    """The values are from importance sampling."""
    family = jc.regression(jc.Weibull, scale="arrhenius(temp)")
    prior = {
        "shape": jc.LogNormal(0.0, 1.0),
        "scale_intercept": lambda x: norm.logpdf(x, 0, 100),
        "scale_temp": lambda x: norm.logpdf(x, 0, 2),
    }
    times = [126.1, 376.25, 181.19, 1194.8, 227.21, 231.96, 716.2, 1171.6, 136.63, 622.13]
    times += [100.83, 392.17, 1194.8, 1058.1, 82.429]
    removed = np.isin(np.arange(15), [0, 3, 6, 7, 9, 12]).astype(int)
    data = jc.LifeTest(times, removed, 1 - removed, covariates={"temp": [100, 125, 160] * 5})
    belief = jc.posterior(family, data, prior)
    close([*belief.interval("shape")], [0.658, 2.112], 1e-3)
    close([*belief.interval("scale_temp")], [0.363, 1.294], 1e-3)
    motors = jc.posterior(family, jc.datasets.motor_insulation(), prior)
    assert {motors.interval(name).status for name in prior} == {"found"}


@pytest.mark.slow
def test_a_density_that_is_highest_at_an_edge():
    """Under flat priors, the threshold of an exponential is the first failure less a Lomax."""
    times = np.array([5.2, 5.9, 6.3, 7.7, 9.4, 12.0])
    belief = jc.posterior(jc.shifted(jc.Exponential), jc.LifeTest(times), lambda life: 0.0)
    gap = stats.lomax(6, scale=np.sum(times - 5.2) / 6)

    def ppf(p):
        return 5.2 - gap.ppf((1 - np.asarray(p)) * gap.cdf(5.2))

    close([*belief.interval("threshold")], ppf([0.025, 0.975]), 1e-5)
    close([*belief.interval("threshold", method="hpd")], ppf([0.05, 1]), 1e-4)


@pytest.mark.slow
def test_a_long_sample_in_odd_units():
    times = 3e-9 * np.random.default_rng(0).lognormal(size=30_000)
    x, count = np.log(times), len(times)
    belief = jc.posterior(jc.LogNormal, jc.LifeTest(times), lambda life: -jnp.log(life.sigma))
    exact = stats.t(count - 1, x.mean(), x.std(ddof=1) / count**0.5)
    close([*belief.interval("mu", method="hpd")], exact.interval(0.95), 0, 1e-4 * exact.std())
    close(belief.risk("mu"), exact.var(), 1e-6)


class Maxwell(jc.Lifetime):
    lam: float = jc.positive()

    def cdf(self, t):
        return jax.scipy.special.gammainc(1.5, t * t / self.lam)


@pytest.mark.slow
def test_a_study_of_a_quantity_that_is_an_integral():
    """The entropy is a constant plus log(lam) / 2, and lam has an inverse gamma posterior."""
    life, plan, of = Maxwell(2.0), jc.Complete(8), {"H": jc.Lifetime.entropy}
    study = jc.study(KEY, life, plan, 20, estimator=jc.Bayes(G(0, 0)), of=of, keep=True)
    tests = [jc.sample(jax.random.fold_in(KEY, i), life, plan) for i in range(20)]
    mean_logs = np.log([np.sum(x.times**2) for x in tests]) - special.digamma(12)
    close(study.estimates["H"], stats.maxwell(scale=0.5**0.5).entropy() + mean_logs / 2, 1e-5)
