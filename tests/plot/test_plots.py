"""Each plot draws the right numbers, on the axes that it is given."""

import io
import itertools

import numpy as np
import pytest
from matplotlib.figure import Figure
from scipy import stats

import jaxcens as jc
from jaxcens.plot.ticks import even_ticks, log_ticks, percent_ticks
from tests.support import FLUID, KEY, WEIBULL, close, more_cases, quick_first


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


def on_paper(ax, line):
    return ax.transData.transform(np.transpose(line.get_data()))


def edges_at(ax, chance):
    """The least and the greatest time at which the first band's outline is at a chance."""
    times, chances = ax.collections[0].get_paths()[0].vertices.T
    return np.sort(times[np.isclose(chances, chance, 1e-9)])[[0, -1]]


@pytest.mark.parametrize(
    "family", quick_first([jc.Weibull, jc.LogNormal, jc.Gamma, jc.Frechet, jc.Normal], jc.Weibull)
)
def test_a_fit_is_straight_on_its_own_paper(family):
    ax = draw(jc.plot.probability, jc.fit(family, jc.datasets.ball_bearings()))
    x, y = on_paper(ax, ax.lines[0]).T
    close(y, np.polyval(np.polyfit(x, y, 1), x), 0, 0.1)  # in pixels
    assert ax.texts[0].get_text().startswith(f"{family.__name__} paper\n")
    if family is jc.LogNormal:
        chances = np.array([0.01, 0.2, 0.5, 0.99])
        heights = ax.yaxis.get_transform().transform(chances)
        close(np.corrcoef(heights, stats.norm.ppf(chances))[0, 1], 1, 1e-6)


@more_cases
@pytest.mark.parametrize(("method", "side"), [("log", "both"), ("profile", "lower")])
def test_a_band_goes_through_the_tables_bounds_and_reaches_what_was_asked(fit, method, side):
    settings = {"method": method, "side": side, "level": 0.9}
    ax = jc.plot.probability(fit, p=0.001, times=60, **settings)
    span = jc.interval(fit, jc.Quantile(0.001), **settings)
    close(edges_at(ax, 0.001), [span.lower, span.upper if side == "both" else span.estimate], 1e-6)
    assert ax.get_xlim()[0] <= span.lower and ax.get_xlim()[1] > 60
    assert ax.get_ylim()[0] < 0.001 and ax.get_ylim()[1] > fit.distribution.cdf(60.0)
    assert f"90% {method}" in ax.get_legend().get_texts()[0].get_text()
    assert jc.plot.survival(fit, p=0.99).get_xlim()[1] > fit.distribution.ppf(0.99)


def check_labels_apart(ax, least):
    ax.figure.draw_without_rendering()
    for axis in (ax.xaxis, ax.yaxis):
        labels = [x for x in axis.get_ticklabels(which="both") if x.get_text()]
        boxes = [label.get_window_extent() for label in labels]
        assert len({label.get_text() for label in labels}) == len(labels) >= least
        assert not any(a.overlaps(b) for a, b in itertools.combinations(boxes, 2))


@pytest.mark.parametrize("width", [2.5, 6.4])
@pytest.mark.parametrize(
    ("ticks", "limits"),
    [
        (log_ticks, (1500, 90_000)),
        (log_ticks, (1e-7, 1e12)),
        (log_ticks, (1_000_100, 1_000_900)),
        (even_ticks, (0, 2_500_000)),
        (even_ticks, (-3e-6, 2e-6)),
    ],
)
def test_tick_labels_do_not_collide(ticks, limits, width):
    ax = Figure(figsize=(width, 3)).subplots()
    ticks(ax.xaxis)
    percent_ticks(ax.yaxis)
    ax.set(xlim=limits, ylim=(1e-4, 0.999))
    check_labels_apart(ax, 1 + (width > 3))


def three_failures():
    return jc.fit(jc.Weibull, jc.LifeTest([1200, 2500, 4100], removed=[0, 0, 17]))


LONG_LIVED = jc.Weibull(2.0, 4e5)
CROWDED = {
    "inspections": lambda: (jc.Inspections(50, np.geomspace(1e4, 9e5, 30)), LONG_LIVED),
    "region": lambda: (jc.region(three_failures(), "shape", "scale", method="profile"),),
    "contours": lambda: (three_failures(),),
    "profile": lambda: (three_failures(), "scale"),
    "duration": lambda: (jc.duration(LONG_LIVED, jc.TypeII(10, 5)),),
    "operating_characteristic": lambda: (jc.demonstration(0.9999, 1000),),
}


@pytest.mark.parametrize("name", quick_first(CROWDED, "inspections"))
def test_a_narrow_plot_keeps_its_labels_apart(name):
    ax = Figure(figsize=(3.5, 3)).subplots()
    check_labels_apart(getattr(jc.plot, name)(*CROWDED[name](), ax=ax), 2)


@more_cases
def test_life_is_straight_on_an_arrhenius_axis():
    fit = jc.fit(jc.regression(jc.Weibull, scale="arrhenius(temp)"), jc.datasets.motor_insulation())
    ax = jc.plot.life_stress(fit, at={"temp": 20})
    x, y = on_paper(ax, ax.lines[0]).T
    close(y, np.polyval(np.polyfit(x, y, 1), x), 1e-9)
    assert ax.get_xlabel() == "temp (°C), on an Arrhenius scale"


@more_cases
def test_each_mode_has_a_line():
    data = jc.datasets.shock_absorbers()
    fit = jc.fit(jc.competing(M1=jc.Exponential, M2=jc.Exponential), data)
    x, y = labelled_lines(draw(jc.plot.probability, fit))["M2 alone"]
    close(y, -np.expm1(-4 * x / float(data.time_on_test)))
