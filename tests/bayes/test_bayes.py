import blackjax
import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import pytest
from scipy import optimize, stats

import jaxcens as jc
from experiments.exponential_binomial import SAMPLES
from tests.support import FLUID, KEY, close, more_cases, to_digits, within_error

FIRST, SECOND = SAMPLES
BEARINGS = jc.datasets.ball_bearings()


def test_the_published_samples():
    for data, printed in (
        (FIRST, "0.04195496 0.50000000 1.466849e-4 0.0416667 0.49206349"),
        (SECOND, "0.01372872 0.19101124 1.570648e-5 0.00173625 0.19148936"),
    ):
        joint = jc.fit_removals(jc.fit(jc.Exponential, data))
        removal = jc.posterior(jc.BinomialRemovals, data, jc.priors.Beta(0.1, 0.2))
        values = *joint.params.values(), *np.diag(joint.covariance), removal.mean()
        for value, text in zip(values, printed.split(), strict=True):
            to_digits(value, text)
        assert joint.covariance[0, 1] == 0
    rate = jc.posterior(jc.Exponential, FIRST, jc.Exponential(1 / 0.03))
    removal = jc.posterior(jc.BinomialRemovals, FIRST, {"p": jc.priors.Beta(0.1, 0.2)})
    values = rate.mean(), rate.risk(), *rate.interval(), *removal.interval()
    printed = "0.04070714 1.274670e-4 0.02167484 0.06563739 0.14749804 0.84133296"
    for value, text in zip(values, printed.split(), strict=True):
        to_digits(value, text)


def test_removal_probability_at_and_inside_its_ends():
    cut = stats.chi2.ppf(0.95, 1) / 2
    never, always = (jc.fit_removals(jc.LifeTest([1, 2, 3], r)) for r in ([0, 0, 4], [4, 0, 0]))
    assert (never.p, always.p, never.log_likelihood) == (0, 1, 0)
    close([*never.interval()], [0, 1 - np.exp(-cut / 8)])
    close([*always.interval()], [np.exp(-cut / 4), 1])
    with pytest.raises(ValueError, match="profile"):
        never.interval(method="wald")
    with pytest.raises(ValueError, match="say nothing"):
        jc.fit_removals(BEARINGS)
    inside = jc.fit_removals(SECOND)
    for end in inside.interval():
        close(inside.log_likelihood - jc.removal_log_likelihood(end, SECOND), cut)
    close(inside.information, -jax.hessian(jc.removal_log_likelihood)(inside.p, SECOND))
    close([*inside.interval(method="wald")], [0.1093, 0.2727], 0, 5e-5)


@pytest.mark.parametrize(
    ("family", "prior", "exact"),
    [
        (
            jc.Exponential,
            jc.priors.Gamma(0, 0),
            stats.gamma(12, scale=1 / float(SECOND.time_on_test)),
        ),
        (jc.BinomialRemovals, jc.priors.Beta(2, 3), stats.beta(19, 75)),
    ],
)
@pytest.mark.slow
def test_conjugate_and_quadrature_posteriors(family, prior, exact):
    conjugate = jc.posterior(family, SECOND, prior)
    numerical = jc.posterior(family, SECOND, {conjugate.free[0]: prior.logpdf})
    assert (conjugate.method, numerical.method) == ("conjugate", "quadrature")

    def balance(low):
        return np.diff(exact.logpdf(exact.ppf([low, low + 0.95])))[0]

    low = optimize.brentq(balance, 1e-6, 0.0499, xtol=1e-15)
    for belief in (conjugate, numerical):
        close([belief.mean(), belief.risk()], exact.stats(), 1e-9)
        close([*belief.interval()], exact.ppf([0.025, 0.975]), 1e-6)
        close([*belief.interval(method="hpd")], exact.ppf([low, low + 0.95]), 1e-6)
        for loss, gap in (("linex", np.subtract), ("entropy", lambda d, x: np.log(d / x))):
            for c in (-2.0, 3.0):
                d = float(belief.estimate(loss=loss, c=c))
                slope, risk = (
                    exact.expect(
                        lambda x, c=c, d=d, k=k, gap=gap: (
                            np.expm1(c * gap(d, x)) - k * c * gap(d, x)
                        ),
                        ub=1,
                        points=[0.01, 0.03, 0.2],
                        epsabs=1e-13,
                    )
                    for k in (0, 1)
                )
                close(slope, 0, 0, 1e-9)
                close(belief.risk(loss=loss, c=c), risk, 1e-6)


@more_cases
def test_functions_and_moments_that_do_not_exist():
    belief = jc.posterior(jc.Exponential, FLUID, jc.priors.Gamma(0, 0))
    total = float(FLUID.time_on_test)
    close(belief.mean(lambda life: life.sf(3.0)), (total / (total + 3)) ** 8)
    close(
        [*belief.interval(lambda life: life.mean())],
        total / stats.gamma(8).ppf([0.975, 0.025]),
        1e-6,
    )
    for of, loss, c in (("rate", "entropy", 9.0), (lambda life: life.mean(), "linex", -1.0)):
        with pytest.warns(UserWarning, match="does not exist"):
            assert np.isnan(belief.estimate(of, loss=loss, c=c))


@pytest.mark.slow
def test_a_posterior_that_escapes_is_refused():
    with pytest.raises(ValueError, match="did not catch"):
        jc.posterior(jc.Weibull, jc.LifeTest([3.0], [2]), lambda life: 0.0)
    with pytest.raises(ValueError, match="improper"):
        jc.posterior(jc.Exponential, jc.LifeTest([3.0], [2], [0]), jc.priors.Gamma(0, 0))
    with pytest.raises(ValueError, match="exactly the free"):
        jc.posterior(jc.Weibull, FLUID, {"shape": jc.Gamma(1, 1)})


@pytest.mark.slow
@pytest.mark.parametrize("family", [jc.Weibull, jc.ExponentiatedWeibull])
def test_quadrature_matches_a_long_blackjax_run(family):
    centers = {"shape": 0.5, "power": 0.0, "scale": 4.0}
    names = list(family(1.0, 1.0).params)
    center = jnp.array([centers[name] for name in names])

    def log_density(u):
        return jc.log_likelihood(family(*jnp.exp(u)), BEARINGS) - jnp.sum((u - center) ** 2) / 2

    @jax.jit
    def chain(key):
        warmup = blackjax.window_adaptation(
            blackjax.nuts, log_density, is_mass_matrix_diagonal=False, target_acceptance_rate=0.95
        )
        (state, tuned), _ = warmup.run(key, center, 1000)

        def step(state, key):
            state = blackjax.nuts(log_density, **tuned).step(key, state)[0]
            return state, state.position

        return jax.lax.scan(step, state, jax.random.split(key, 20_000))[1]

    draws = np.exp(chain(KEY))
    belief = jc.posterior(
        family, BEARINGS, {name: jc.LogNormal(centers[name], 1.0) for name in names}
    )
    for name, values in zip(names, draws.T, strict=True):
        ends = np.asarray([*belief.interval(name, level=0.9)])
        batches = np.c_[values, values[:, None] < ends].reshape(40, -1, 3).mean(1)
        gaps = batches.mean(0) - [belief.mean(name), 0.05, 0.95]
        assert np.all(abs(gaps) < 4 * batches.std(0) / 40**0.5)


@pytest.mark.slow
def test_numpyro_priors():
    total, priors = float(FLUID.time_on_test), numpyro.distributions
    close(jc.posterior(jc.Exponential, FLUID, priors.Gamma(2.0, 1.0)).mean(), 10 / (1 + total))
    bounded = {"rate": priors.Uniform(0.01, 0.12, validate_args=False)}
    exact = stats.gamma(9, scale=1 / total).expect(lb=0.01, ub=0.12, conditional=True)
    close(jc.posterior(jc.Exponential, FLUID, bounded).mean(), exact, 1e-3)
    with pytest.raises(ValueError, match="must be a dict"):
        jc.posterior(jc.Weibull, FLUID, priors.Gamma(2.0, 1.0))


@more_cases
def test_a_numpyro_model_samples_with_the_log_likelihood():
    def model():
        rate = numpyro.sample("rate", numpyro.distributions.Gamma(2.0, 1.0))
        numpyro.factor("test", jc.log_likelihood(jc.Exponential(rate), FLUID))

    chain = numpyro.infer.MCMC(
        numpyro.infer.NUTS(model), num_warmup=300, num_samples=8000, progress_bar=False
    )
    chain.run(KEY)
    batches = np.reshape(chain.get_samples()["rate"], (40, -1)).mean(1)
    within_error(batches, 10 / (1 + FLUID.time_on_test))


@pytest.mark.slow
def test_four_parameters_go_to_blackjax():
    class Competing(jc.Lifetime):
        a: float = jc.positive()
        b: float = jc.positive()
        c: float = jc.positive()
        d: float = jc.positive()

        def cumulative_hazard(self, t):
            return (self.a + self.b + self.c + self.d) * t

    belief = jc.posterior(Competing, FLUID, dict.fromkeys("abcd", jc.priors.Gamma(2, 10)), key=KEY)
    exact = stats.gamma(16, scale=1 / (10 + float(FLUID.time_on_test)))
    span = belief.interval(lambda life: life.hazard(1.0))
    close([span.estimate, *span], [exact.mean(), *exact.interval(0.95)], 0.02)
