"""Rows that were seen only because their units failed by some age."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from matplotlib.figure import Figure
from scipy import integrate, optimize, stats

import jaxcens as jc
from tests.support import KEY, SAMPLES, WEIBULL, close, to_digits

TIMES, CUTOFFS = (
    np.array([2.0, 3, 5, 6, 8, 9, 12, 14]),
    np.array([10.0, 20, 10, 20, 20, 12, 20, 20]),
)
DATA = jc.LifeTest(TIMES, cutoff=CUTOFFS)


def test_every_kind_of_row_with_a_cutoff():
    columns = {
        "since": [1, 0, 1.5, 3, 4],
        "entry": [0, 0, 1, 2, 0],
        "cutoff": [1, 2.5, 4, 6, np.inf],
    }
    data = jc.LifeTest([1, 2, 2.5, 3, 4], [0, 1, 0, 2, 1], [1, 2, 1, 0, 1], **columns)

    def right(shape):
        law = stats.weibull_min(shape, scale=2)
        cdf = law.cdf
        chances = [
            law.pdf(1) / cdf(1),
            (cdf(2) / cdf(2.5)) ** 2 * (1 - cdf(2) / cdf(2.5)),
            (cdf(2.5) - cdf(1.5)) / (cdf(4) - cdf(1)),
            ((cdf(6) - cdf(3)) / (cdf(6) - cdf(2))) ** 2,
            law.pdf(4) * law.sf(4),
        ]
        return np.log(chances).sum()

    value, slopes = jax.value_and_grad(jc.log_likelihood)(WEIBULL, data)
    close(value, right(1.5))
    close(slopes.shape, (right(1.50001) - right(1.49999)) / 2e-5, 1e-7)


def test_far_along_the_ridge_it_is_a_power_law():
    limit = np.sum(np.log(2 * TIMES / CUTOFFS**2))
    close(jc.log_likelihood(jc.Weibull(2.0, 1e250), DATA), limit, 1e-11)


def test_the_fit_from_a_file():
    fit = jc.fit(jc.Weibull, jc.read(SAMPLES / "right_truncated.csv"))
    for value, printed in zip(
        [*fit.params.values(), fit.log_likelihood], ["1.88998", "9.50906", "-20.97306"], strict=True
    ):
        to_digits(value, printed)
    assert "right-truncated" in str(fit.data)


@pytest.mark.slow
def test_intervals_and_posteriors():
    def log_likelihood(rate):
        return np.sum(np.log(rate) - rate * TIMES - np.log(-np.expm1(-rate * CUTOFFS)))

    fit = jc.fit(jc.Exponential, DATA)
    upper = optimize.brentq(
        lambda x: 2 * (fit.log_likelihood - log_likelihood(x)) - stats.chi2.ppf(0.95, 1), 0.1, 1
    )
    close([*jc.interval(fit, "rate", method="profile")], [0, upper], 1e-6)
    moments = [
        integrate.quad(
            lambda x, k=k: x**k * stats.gamma.pdf(x, 2, scale=0.1) * np.exp(log_likelihood(x) + 20),
            0,
            3,
        )[0]
        for k in (0, 1)
    ]
    close(
        jc.posterior(jc.Exponential, DATA, jc.priors.Gamma(2, 10)).mean("rate"),
        moments[1] / moments[0],
        1e-5,
    )
    for plot in (jc.plot.survival, jc.plot.probability):
        assert len(plot(fit, Figure().subplots()).lines) == 1


def test_verbs_that_cannot_take_it_refuse_by_name():
    fit, plan = jc.fit(jc.Weibull, DATA), jc.Complete(8)
    for name, verb in {
        "kaplan_meier": lambda: jc.kaplan_meier(DATA),
        "turnbull": lambda: jc.turnbull(DATA),
        "aalen_johansen": lambda: jc.aalen_johansen(
            jc.LifeTest(TIMES, cutoff=CUTOFFS, cause=["a"] * 8)
        ),
        "quantile_interval": lambda: jc.quantile_interval(DATA, 0.5, 0.8),
        "spacings": lambda: jc.fit(jc.Weibull, DATA, method="spacings"),
        "goodness_of_fit": lambda: jc.goodness_of_fit(fit, plan=plan, key=KEY),
        "replay": lambda: jc.interval(fit, "shape", method="percentile", plan=plan, key=KEY),
        "residuals": lambda: jc.residuals(fit),
        "prediction_interval": lambda: jc.prediction_interval(fit, method="plug-in"),
        "plot.survival": lambda: jc.plot.survival(DATA),
        "to_scipy": DATA.to_scipy,
    }.items():
        with pytest.raises(ValueError, match=f"{name}.*cutoff"):
            verb()


def test_a_cutoff_before_a_failure():
    with pytest.raises(ValueError, match="cutoff must be no earlier"):
        jc.LifeTest([3.0], cutoff=[2.0])
    values = jax.vmap(lambda x: jc.log_likelihood(WEIBULL, jc.LifeTest([3.0], cutoff=x)))(
        jnp.array([[2.0], [4]])
    )
    assert np.isnan(values).tolist() == [True, False]


def test_a_left_censored_unit_was_working_when_it_entered():
    assert jc.LifeTest([4.0], since=[0], entry=[1]).since.tolist() == [1]
