"""An Arrhenius term gives one activation energy in any unit of temperature."""

import numpy as np
import pytest

import jaxcens as jc
from tests.support import SAMPLES, close, to_digits

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
KELVIN = jc.read(SAMPLES / "kelvin.csv")
CELSIUS = np.asarray(KELVIN.covariates["Temperature (K)"]) - 273.15


def fitted(name, values, unit=""):
    data = jc.LifeTest(KELVIN.times, covariates={name: values})
    return jc.fit(jc.regression(jc.Weibull, scale=f"arrhenius({name}{unit})"), data)


@pytest.mark.parametrize(
    ("name", "given", "unit"),
    [("Temperature (K)", "", "K"), ("x", ", F", "F"), ("DegreesF", "", "F"), ("x", ", K", "K")],
)
def test_the_unit_is_given_or_in_the_heading(name, given, unit):
    def converted(celsius):
        return celsius + 273.15 if unit == "K" else 1.8 * celsius + 32

    fit = fitted(name, converted(CELSIUS), given)
    to_digits(list(fit.params.values())[2], "0.568")
    to_digits(fit.distribution.at(**{name: converted(39.85)}).ppf(0.1), "82547")
    assert f"arrhenius({name}, {unit})" in str(fit)


@pytest.mark.parametrize(
    ("name", "unit"),
    [
        *((x, ", K") for x in ("K", "kelvin", "TempK", "temp_k", "T (K)", "Temp(K)", "Oven [K]")),
        *((x, ", F") for x in ("°F", "Temp °F", "degF", "Temp (deg F)", "fahrenheit")),
        *((x, "") for x in ("temp", "DegreesC", "Tank", "Temperature of", "peak")),
    ],
)
def test_headings(name, unit):
    assert (
        f"arrhenius({name}{unit})" in jc.regression(jc.Weibull, scale=f"arrhenius({name})").__name__
    )


def test_values_that_look_like_kelvin_get_a_warning():
    with pytest.warns(UserWarning, match=r"between 250 and 700.*arrhenius\(x, K\)"):
        doubtful = fitted("x", CELSIUS + 273.15)
    close(doubtful.log_likelihood, fitted("x", CELSIUS + 273.15, ", C").log_likelihood)
    with pytest.warns(UserWarning, match="its name says K"):
        fitted("TempK", CELSIUS, ", C")


def test_what_is_refused():
    with pytest.raises(ValueError, match="C, K or F"):
        jc.regression(jc.Weibull, scale="arrhenius(x, R)")
    with pytest.raises(ValueError, match="above 0"):
        fitted("x", CELSIUS - 110, ", K")
