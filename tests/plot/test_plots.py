"""Each plot draws the right numbers, on the axes that it is given."""

import io

import numpy as np
import pytest
from matplotlib.figure import Figure
from scipy import stats

import jaxcens as jc
from tests.support import FLUID, KEY, WEIBULL, close, more_cases


@pytest.fixture(scope="module")
def fit():
    return jc.fit(jc.Weibull, FLUID)


def draw(plot, *arguments):
    ax = Figure().subplots()
    assert plot(*arguments, ax=ax) is ax
    ax.figure.savefig(io.BytesIO())
    return ax


@pytest.mark.parametrize(
    ("name", "method"), [("survival", "sf"), ("hazard", "hazard"), ("probability", "cdf")]
)
def test_fitted_curves(fit, name, method):
    x, y = draw(getattr(jc.plot, name), fit).lines[0].get_data()
    close(y, getattr(fit.distribution, method)(x))


def test_a_timeline_has_a_failure_before_the_withdrawals_at_it():
    data = jc.LifeTest.from_events([1, 1, 1, 2], [False, False, True, True])
    assert draw(jc.plot.timeline, data).lines[1].get_ydata().tolist() == [4, 1]


def test_timeline():
    assert draw(jc.plot.timeline, FLUID).lines[0].get_ydata().tolist() == [
        19,
        18,
        17,
        13,
        12,
        8,
        7,
        6,
        0,
    ]


def test_likelihood_plots(fit):
    x, y = draw(jc.plot.profile, fit, "shape").lines[0].get_data()
    close(
        y[5],
        jc.fit(jc.Weibull, FLUID, fixed={"shape": x[5]}).log_likelihood - fit.log_likelihood,
        1e-7,
    )
    point = draw(jc.plot.contours, fit).collections[0].get_paths()[1].vertices[10]
    drop = fit.log_likelihood - jc.log_likelihood(jc.Weibull(*point), FLUID)
    close(2 * drop, stats.chi2.ppf(0.9, 2), 0.02)


def test_prior_and_posterior():
    belief = jc.posterior(jc.Exponential, FLUID, jc.priors.Gamma(2, 10))
    (x, density), (_, prior) = (line.get_data() for line in draw(jc.plot.posterior, belief).lines)
    close(density, stats.gamma.pdf(x, 10, scale=1 / (10 + FLUID.time_on_test)), 0.01)
    close(prior, stats.gamma.pdf(x, 2, scale=0.1))


def test_studies_and_names_that_look_like_mathematics():
    odd = {r"cost in $\oops$": lambda life: life.mean()}
    study = jc.study(KEY, jc.Exponential(1.0), jc.TypeII(20, 11), 2000, of=odd, keep=True)
    close(draw(jc.plot.sampling, study, *odd).lines[0].get_xdata(), 1)
    close(
        draw(jc.plot.coverage, study).lines[0].get_xdata().astype(float),
        study.coverage["wald"]["rate"],
    )


@more_cases
def test_designs():
    curve = jc.trade_off(9, 4, jc.criteria.D(WEIBULL))
    assert np.all(np.diff(draw(jc.plot.trade_off, curve).lines[0].get_ydata()) < 0)
    x, y = draw(jc.plot.duration, jc.duration(WEIBULL, jc.Complete(3))).lines[0].get_data()
    close(y, WEIBULL.cdf(x) ** 3)


def test_a_few_failures_among_many_units_show():
    fit = jc.fit(jc.Weibull, jc.LifeTest([900, 1100, 1300, 1500], [0, 0, 0, 2000], [1, 1, 1, 0]))
    assert 0.99 < jc.plot.survival(fit).get_ylim()[0] < 1 - 3 / 2003
    ax = jc.plot.probability(fit)
    low, high = ax.get_ylim()
    assert sum(low <= tick <= high for tick in ax.get_yticks()) >= 3


def test_intervals_and_late_entry_get_their_own_steps():
    data = jc.datasets.plasma_myeloma()
    lines = {line.get_label(): line for line in jc.plot.survival(data).lines}
    close(lines["Turnbull"].get_ydata()[1:-1], jc.turnbull(data).survival)
    late = jc.LifeTest([3, 4, 6], entry=[1, 1, 3.5])
    assert jc.plot.timeline(late).lines[0].get_ydata().tolist() == [2, 1, 2, 1, 0]


def labelled_lines(ax):
    return {line.get_label(): line.get_data() for line in ax.lines}


@more_cases
def test_an_accelerated_test():
    data, use = jc.datasets.motor_insulation(), {"temp": 130}
    fit = jc.fit(jc.regression(jc.Weibull, scale="arrhenius(temp)"), data)
    lines = labelled_lines(jc.plot.probability(fit, at=use))
    for temp in (130, 150, 220):
        x, y = lines[f"temp = {temp}"]
        close(y, fit.distribution.at(temp=temp).cdf(x), 1e-9, 1e-15)
    x, y = labelled_lines(jc.plot.life_stress(fit, at=use))["10% failed"]
    close([x[0], y[0]], [130, 22796.95], 1e-7)
    first = fit.distribution.at(temp=190).cumulative_hazard(408.0)
    close(labelled_lines(draw(jc.plot.residuals, fit))["failures"][0][0], first)


@pytest.mark.slow
def test_incidence():
    data = jc.datasets.shock_absorbers()
    fit = jc.fit(jc.competing(M1=jc.Exponential, M2=jc.Exponential), data)
    x, y = labelled_lines(draw(jc.plot.incidence, fit))["M1"]
    close(y, 7 / 11 * -np.expm1(-11 * x / float(data.time_on_test)))
    x, y = labelled_lines(draw(jc.plot.incidence, data))["M2"]
    close(y, jc.aalen_johansen(data)("M2", x))


def test_a_name_that_starts_with_an_underscore_is_in_the_legend():
    data = jc.LifeTest([1, 2, 3, 4], cause=["_seal", "shaft", "_seal", "shaft"])
    texts = draw(jc.plot.incidence, data).get_legend().get_texts()
    assert [text.get_text() for text in texts] == ["_seal", "shaft"]
