"""Reports: their figures, their cautions, and that users' text stays text."""

import base64
import html.parser
import re
import xml.dom.minidom

import numpy as np
import pytest
from scipy import stats

import jaxcens as jc
from jaxcens.core.reporting.wording import figure, ordinal
from jaxcens.reports.fit_cautions import condensed
from jaxcens.reports.quantities import meaning_of, suited_method
from tests.support import FLUID, close, more_cases

HOSTILE = '<script>alert("{{ 7 * 7 }}")</script>'


class Parsed(html.parser.HTMLParser):
    def __init__(self, page):
        super().__init__()
        self.tags, self.links, self.rows, self.text = [], [], [], ""
        self.feed(page.html)

    def handle_starttag(self, tag, attributes):
        self.tags.append(tag)
        self.links += [value for name, value in attributes if name in ("src", "href")]
        self.rows += [[]] * (tag == "tr")

    def handle_data(self, text):
        self.text += text
        if self.tags[-1:] == ["td"] and text.strip():
            self.rows[-1].append(text)

    def numbers(self, name):
        (row,) = (x for x in self.rows if x[:1] == [name])
        return [float(x.replace(",", "")) for x in row if re.fullmatch(r"[-\d,.e]+", x)]


def test_numbers_in_words():
    values = 22797.3, 0.031249, -1.5e-7, 2.128e9, 0.0, np.inf, np.nan
    assert list(map(figure, values)) == ["22,800", "0.03125", "-1.5e-7", "2.128e9", "0", "inf", "-"]
    assert (
        " ".join(map(ordinal, (1, 2, 3, 4, 11, 12, 21, 113)))
        == "1st 2nd 3rd 4th 11th 12th 21st 113th"
    )


def test_an_engineers_names():
    motor = jc.regression(jc.Weibull, scale="arrhenius(temp) + log(volts)", shape="arrhenius(temp)")
    assert meaning_of("scale_temp", motor) == "activation energy (eV)"
    assert meaning_of("scale_volts", motor) == "power-law exponent"
    assert meaning_of("shape_temp", motor) is None
    assert meaning_of("rate_t", jc.regression(jc.Exponential, rate="arrhenius(t)")).startswith(
        "minus"
    )
    assert (meaning_of("shape", jc.Gamma), meaning_of(jc.Quantile(0.001), jc.Gamma)) == (
        None,
        "B0.1 life",
    )


def test_the_method_suits_the_failures():
    sizes = {8: "calibrated", 30: "profile", 200: "log"}
    for size, method in sizes.items():
        assert (
            suited_method(jc.fit(jc.Weibull, jc.LifeTest([1, 2], failed=[size // 2] * 2))) == method
        )


def test_like_cautions_become_one():
    said = [f"the log interval for {x} is only approximate. Why." for x in "aab"]
    assert condensed(said) == ["the log interval for each of a and b is only approximate. Why."]


def test_a_mode_designed_out_leaves_the_others():
    life = jc.competing(a=jc.Weibull, b=jc.Weibull, c=jc.Weibull, shared="shape")(
        2.0, 1.0, 3.0, 4.0
    )
    close(life.without("a").sf(2.0), np.exp(-4 / 9 - 4 / 16))
    assert life.without("a", "c") == jc.Weibull(2.0, 3.0)
    with pytest.raises(ValueError, match="keep at least one"):
        life.without("a", "b", "c")


@more_cases
def test_users_text_stays_text_and_the_page_stands_alone(tmp_path):
    lots = {HOSTILE: [HOSTILE, "$x_1$"] * 4}
    data = jc.LifeTest([1, 2, 3, 5, 8, 13, 21, 34], covariates=lots)
    fit = jc.fit(jc.groups({HOSTILE: jc.Exponential, "$x_1$": jc.Exponential}, by=HOSTILE), data)
    page = jc.report(fit, title=HOSTILE, unit=HOSTILE, method="log")
    page.save(tmp_path / "a.html")
    assert (tmp_path / "a.html").read_text("utf-8") == page.html
    parsed = Parsed(page)
    assert "script" not in parsed.tags and parsed.text.count(HOSTILE) > 5
    assert len(parsed.links) == 3 and "url(" not in page.html
    for link in parsed.links:
        kind, content = link.split(",")
        picture = xml.dom.minidom.parseString(base64.b64decode(content))
        assert kind == "data:image/svg+xml;base64" and not picture.getElementsByTagName("script")
    close(parsed.numbers("x_1_rate")[0], 4 / 54, 1e-3)
    assert "can cover less often" in " ".join(page.cautions)


@pytest.mark.slow
def test_a_small_test_gets_calibrated_bounds():
    fit = jc.fit(jc.Weibull, FLUID)
    page = jc.report(fit, unit="minutes", times=20)
    parsed = Parsed(page)
    close(parsed.numbers("B10 life"), [0.916, 0.0790, 2.318], 0.2)  # 400,000 runs in NumPy
    close(parsed.numbers("MTTF")[0], stats.weibull_min.mean(0.974323, scale=9.225424), 2e-3)
    assert page.conclusion.startswith("10% of units are expected to fail by 0.916 minutes")
    assert "No unit was seen past 7.35 minutes" in page.cautions[-1]
    for words in ("calibrated method", "Anderson-Darling", "LogNormal", "8 failures, 11 withdrawn"):
        assert words in parsed.text
    assert "jaxcens.report(jaxcens.fit(Weibull, data), unit='minutes'" in parsed.text


@more_cases
def test_a_wrong_family_and_pooled_rows_are_in_the_conclusion():
    times = np.r_[np.linspace(1, 1.2, 30), np.linspace(50, 60, 30)]
    with pytest.warns(UserWarning, match="pooled"):
        fit = jc.fit(
            jc.Exponential, jc.LifeTest(times, covariates={"volts": np.repeat([9, 3], 30)})
        )
    page = jc.report(fit, method="exact", rivals=[jc.Weibull])
    assert page.conclusion.endswith("do not rely on that.")
    close(
        Parsed(page).numbers("MTTF")[1:],
        2 * times.sum() / stats.chi2.ppf([0.975, 0.025], 120),
        3e-3,
    )
    assert all(
        x in " ".join(page.cautions) for x in ("pooled", "Does the family fit? No", "Weibull fits")
    )


@more_cases
def test_no_failures_give_a_bound_and_no_maximum_gives_no_report():
    page = jc.report(jc.fit(jc.Weibull, jc.LifeTest([600], [10], [0]), fixed={"shape": 2}))
    close(Parsed(page).numbers("B10 life"), 600 * np.sqrt(10 * np.log(0.9) / np.log(0.05)), 2e-3)
    assert "only a bound" in page.conclusion
    with pytest.raises(ValueError, match="not converged"):
        jc.report(jc.fit(jc.Weibull, jc.LifeTest([40, 90], [3, 0], [0, 1])))


@more_cases
def test_a_design():
    design = jc.optimal_scheme(6, 2, jc.criteria.D(jc.Weibull(1.0, 1.0)))
    text = Parsed(jc.report(design, unit="days")).text
    for words in (
        "withdraw 4 of the 5 running",
        "likely time (days)",
        "within a factor",
        "Weibull(",
    ):
        assert words in text
    with pytest.raises(ValueError, match="for the report of a fit"):
        jc.report(design, p=0.1)


@pytest.mark.slow
@pytest.mark.parametrize("family", [jc.Weibull, jc.LogNormal])
def test_the_ends_for_a_mean_need_no_search_from_other_starts(family):
    """A bare function gets that search, and ``Mean`` does not."""
    generator = np.random.default_rng(5)
    for failures in (2, 2, 3, 3, 4, 6) * 5:
        times = np.sort(generator.weibull(generator.uniform(0.4, 4), 8))[:failures]
        fit = jc.fit(family, jc.LifeTest(times, [0] * (failures - 1) + [8 - failures]))
        quick, checked = (
            jc.interval(fit, of, method="profile") for of in (jc.Mean(), lambda x: x.mean())
        )
        close(np.log(list(quick)), np.log(list(checked)), 1e-4, 1e-4)
