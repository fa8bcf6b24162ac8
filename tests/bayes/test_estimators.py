"""Losses, approximations, draws and prediction, on single data sets."""

import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import pytest
from scipy import integrate, optimize, stats

import jaxcens as jc
from tests.support import FLUID, FLUID_BAYES, FLUID_PRIOR, KEY, close, more_cases

PRIOR = jc.priors.Gamma(2, 3)
RATE = stats.gamma(2 + 8, scale=1 / (3 + float(FLUID.time_on_test)))
LOSSES = {
    "squared": lambda d, x: (d - x) ** 2,
    "linex": lambda d, x: np.exp(7 * (d - x)) - 7 * (d - x) - 1,
    "entropy": lambda d, x: (d / x) ** 7 - 7 * np.log(d / x) - 1,
    "precautionary": lambda d, x: (d - x) ** 2 / d,
    "weighted-squared": lambda d, x: (d - x) ** 2 / x,
    "k": lambda d, x: ((d / x) ** 0.5 - (x / d) ** 0.5) ** 2,
}


@pytest.fixture(scope="module")
def fluid():
    return jc.posterior(jc.Weibull, FLUID, FLUID_PRIOR)


def test_the_reference_estimates(fluid):
    for of, expected in FLUID_BAYES.values():
        found = fluid.mean(of), fluid.estimate(of, loss="linex", c=2.0)
        close([*found, fluid.estimate(of, loss="entropy")], expected, 1e-5)


@pytest.mark.parametrize("weight", [0.0, 0.3])
@pytest.mark.parametrize("loss", LOSSES)
def test_an_estimate_has_the_least_expected_loss(loss, weight):
    def expected(d):
        mean = integrate.quad(lambda x: LOSSES[loss](d, x) * RATE.pdf(x), 0, 1, epsabs=1e-13)[0]
        return (1 - weight) * mean + weight * LOSSES[loss](d, 8 / float(FLUID.time_on_test))

    best = optimize.minimize_scalar(expected, bounds=(0.02, 0.3), options={"xatol": 1e-9})
    belief, settings = jc.posterior(jc.Exponential, FLUID, PRIOR), {"c": 7.0, "weight": weight}
    close(belief.estimate(loss=loss, **settings), best.x, 1e-6)
    close(belief.risk(loss=loss, **settings), best.fun, 1e-7)


@pytest.mark.parametrize("loss", ["weighted-squared", "k"])
def test_a_loss_that_divides_by_the_truth_needs_its_harmonic_mean(loss):
    belief = jc.posterior(jc.Exponential, jc.LifeTest([2.0]), jc.priors.Gamma(0, 0))
    with pytest.warns(UserWarning, match="does not exist"):
        assert np.isnan(belief.estimate(loss=loss))
    with pytest.warns(UserWarning, match="does not exist"):
        assert belief.risk(loss=loss) == np.inf


@more_cases
def test_the_k_and_weighted_estimates_of_a_function():
    belief, reliability = jc.posterior(jc.Exponential, FLUID, PRIOR), jc.Reliability(2.0)
    mean, inverse = (RATE.expect(lambda x, t=t: np.exp(t * x), ub=3) for t in (-2, 2))
    close(belief.estimate(reliability, loss="weighted-squared"), 1 / inverse, 1e-7)
    close(belief.estimate(reliability, loss="k"), (mean / inverse) ** 0.5, 1e-7)
    for loss in ("k", "entropy", "precautionary"):  # none is for a quantity that can be negative
        with pytest.warns(UserWarning, match="may not exist"):
            assert np.isnan(belief.estimate(lambda life: life.rate - 0.1, loss=loss))


def test_lindley_is_the_textbook_formula():
    rate = 8 / FLUID.time_on_test
    belief = jc.posterior(jc.Exponential, FLUID, PRIOR, approximation="lindley")
    close(belief.mean(), rate + rate**2 / 8 * (1 / rate - 3) + rate / 8, 1e-8)
    with pytest.raises(ValueError, match="gives only estimates and risks"):
        belief.interval()


@pytest.mark.slow
@pytest.mark.parametrize("method", ["lindley", "tierney-kadane"])
def test_the_errors_of_approximations_fall_as_the_square_of_the_size(method):
    def errors(copies):
        data = jc.LifeTest(FLUID.times, FLUID.removed * copies, FLUID.failed * copies)
        both = (
            jc.posterior(jc.Weibull, data, FLUID_PRIOR, approximation=x) for x in (None, method)
        )
        exact, rough = (
            np.array([x.mean("scale"), x.estimate(jc.Reliability(2.0), loss="entropy")])
            for x in both
        )
        return rough - exact

    close(errors(40) / errors(160), 16, 0.1)


def test_draws_follow_the_posterior(fluid):
    draws = fluid.draws(KEY, 5000, {"R": jc.Reliability(2.0)})
    assert {name: x.shape for name, x in draws.items()} == dict.fromkeys(
        ("shape", "scale", "R"), (4, 5000)
    )
    for name, x in draws.items():
        assert abs(x.mean() - FLUID_BAYES[name][1][0]) < 4 * x.std() / x.size**0.5
    exact = jc.posterior(jc.Exponential, FLUID, PRIOR).draws(KEY)["rate"]
    assert stats.kstest(exact.ravel(), RATE.cdf).pvalue > 0.01


@more_cases
def test_arviz_reads_and_plots_the_draws(fluid):
    import arviz

    draws = fluid.to_arviz(of={"R": jc.Reliability(2.0)})
    for given in (draws, arviz.convert_to_dataset(fluid.draws(KEY))):
        summary = arviz.summary(given, round_to="none")
        assert abs(summary["mean"]["shape"] - 0.998) < 0.02
        assert summary["r_hat"].max() < 1.01
    assert draws.posterior["R"].shape == (4, 1000)
    is_early = arviz.__version__.startswith("0.")  # when plot_dist took a bare array
    densities = arviz.plot_posterior if is_early else arviz.plot_dist
    for plot in (arviz.plot_trace, densities, arviz.plot_forest):
        plot(draws)
        assert any(axes.has_data() for axes in plt.gcf().axes)
        plt.close("all")


@pytest.mark.slow
def test_an_order_restriction_gives_the_published_means():
    """Appliances with two causes, from a report on Lomax competing risks; means by quadrature."""

    class Lomax(jc.Lifetime):
        alpha: float = jc.positive()
        rate: float = jc.positive()

        def cumulative_hazard(self, t):
            return self.alpha * jnp.log1p(self.rate * t)

    def prior(life):
        log_density = -life.a_alpha - life.b_alpha - life.rate
        return jnp.where(life.a_alpha <= life.b_alpha, log_density, -jnp.inf)

    cycles = [11, 35, 49, 170, 329, 381, 708, 958, 1062, 1167, 1594, 1925, 1990, 2223, 2327, 2400]
    data = jc.LifeTest(np.divide(cycles, 1000), [0] * 15 + [20], cause=list("ababbabbbababbab"))
    belief = jc.posterior(jc.competing(a=Lomax, b=Lomax, shared="rate"), data, prior)
    means = [belief.mean(name) for name in ("a_alpha", "b_alpha", "rate")]
    close(means, [0.47752, 0.87030, 0.46945], 1e-3)
    free = jc.posterior(
        type(belief.model.template), data, dict.fromkeys(belief.free, jc.priors.Gamma(1, 1))
    )
    close([*free.interval("rate", method="hpd")], [0.02547, 1.4032], 2e-4)


@pytest.mark.slow
def test_a_first_failure_is_predicted_by_a_lomax_distribution():
    belief, exposure = jc.posterior(jc.Exponential, FLUID, PRIOR), 3 + float(FLUID.time_on_test)
    cases = (({}, 7.35, 5), ({"withdrawn": 0.96}, 0.96, 3), ({"future": 12}, 0, 12))
    for options, age, units in cases:
        span = jc.prediction_interval(belief, **options)
        assert span.lower.shape == (units,)
        expected = stats.lomax(10, age, exposure / units).ppf([0.025, 0.5, 0.975])
        close([span.lower[0], span.estimate[0], span.upper[0]], expected, 1e-4)
    with pytest.raises(ValueError, match=r"units were withdrawn: 0\.96, 2\.78, 7\.35"):
        jc.prediction_interval(belief, withdrawn=1.0)


@pytest.mark.slow
def test_predictions_cover_when_the_parameters_come_from_the_prior():
    prior = {"shape": jc.priors.Gamma(8, 5), "scale": jc.priors.Gamma(5, 2)}
    generator, hits = np.random.default_rng(0), []
    for _ in range(250):
        shape, scale = generator.gamma(8, 1 / 5), generator.gamma(5, 1 / 2)
        lives = scale * generator.weibull(shape, 11)
        tested, future = np.sort(lives[:8]), np.sort(lives[8:])
        belief = jc.posterior(
            jc.Weibull, jc.LifeTest(tested[:5], [0, 0, 0, 0, 3]), prior, nodes=161
        )
        spans = [jc.prediction_interval(belief, level=0.6, **x) for x in ({}, {"future": 3})]
        hits.append(
            [
                (x.lower < t) & (t < x.upper)
                for x, t in zip(spans, (tested[5:], future), strict=True)
            ]
        )
    close(np.mean(hits, 0), 0.6, 0, 3.3 * (0.24 / 250) ** 0.5)


def test_bad_losses_are_refused():
    for options, message in (
        ({"loss": "absolute"}, "loss"),
        ({"loss": "linex", "c": 0}, "not 0"),
        ({"c": 2.0}, "c is for"),
        ({"weight": 1}, "below 1"),
        ({"approximation": "laplace"}, "lindley"),
    ):
        with pytest.raises(ValueError, match=message):
            jc.Bayes(PRIOR, **options)
