"""Fits of built families, against values that two independent codings agree on."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxcens as jc
from tests.support import close, outside, to_digits

W = jc.Weibull
MOTORS, SHOCKS = jc.datasets.motor_insulation(), jc.datasets.shock_absorbers()


def check(fit, log_likelihood, *printed):
    """Each is an estimate and its standard error, in the order of the parameters."""
    to_digits(fit.log_likelihood, log_likelihood)
    for name, pair in zip(fit.free, printed, strict=False):
        to_digits(fit.params[name], pair.split()[0])
        to_digits(fit.stderr[name], pair.split()[1])


def check_interval(fit, of, printed):
    span = jc.interval(fit, of)
    for value, text in zip((span.estimate, span.lower, span.upper), printed.split(), strict=True):
        to_digits(value, text)


def test_arrhenius_weibull():
    fit = jc.fit(jc.regression(W, scale="arrhenius(temp)"), MOTORS)
    check(
        fit, "-146.25430", "3.0727225 0.64553003", "-13.353003 1.5005726", "0.83793907 0.059997844"
    )
    check_interval(fit, lambda life: life.at(temp=130).ppf(0.5), "42086.054 26347.361 67226.315")
    check_interval(fit, jc.Quantile(0.1, {"temp": 130}), "22796.950 14063.698 36953.364")
    span = jc.interval(fit, jc.AccelerationFactor({"temp": 190}, {"temp": 130}))
    gap = 11604.518 * (1 / 403.15 - 1 / 463.15)
    close(
        [span.lower, span.upper], np.exp(gap * (0.83793907 + np.array([-1, 1]) * 0.11759361)), 1e-7
    )


def test_arrhenius_lognormal():
    fit = jc.fit(jc.regression(jc.LogNormal, mu="arrhenius(temp)"), MOTORS)
    check(
        fit, "-148.53731", "-13.857504 2.1798313", "0.85525815 0.086625144", "0.59678749 0.10901638"
    )
    check_interval(fit, jc.Quantile(0.5, {"temp": 130}), "47135.134 24106.685 92162.022")
    check_interval(fit, jc.Quantile(0.1, {"temp": 130}), "21937.659 11780.636 40851.858")


def shapes_by_level(fit, covariates, printed):
    for at, pair in zip(covariates, printed, strict=True):
        span = jc.interval(fit, lambda life, at=at: life.at(**at).shape, method="wald")
        to_digits(span.estimate, pair.split()[0])
        to_digits((span.upper - span.estimate) / 1.959963984540054, pair.split()[1])


@pytest.mark.slow
def test_insulating_fluid_at_four_voltages():
    data = outside("ifluid")
    fit = jc.fit(jc.regression(W, scale="log(voltage)"), data)
    check(
        fit, "-160.82020", "0.83382691 0.099526909", "65.303906 6.7710659", "-17.869658 1.9367736"
    )
    check_interval(fit, jc.Quantile(0.1, {"voltage": 20}), "8711.0936 1103.3284 68776.577")
    levels = "-2.8396759 0.73799557", "-4.5335173 0.70416631", "-7.2372644 0.76746682"
    fit = jc.fit(jc.regression(W, scale="category(voltage)"), data)
    check(fit, "-159.51145", "0.88264267 0.10954942", "7.1182120 0.65655020", *levels)
    fit = jc.fit(jc.regression(W, scale="log(voltage)", shape="category(voltage)"), data)
    check(fit, "-158.17878")
    close([fit.params["scale_voltage"], fit.stderr["scale_voltage"]], [-18.300908, 1.5865922], 4e-8)
    shapes = "0.55548592 0.28928811", "1.0813773 0.25655371", "0.70748453 0.11587824"
    shapes_by_level(fit, [{"voltage": v} for v in (26, 30, 34)], shapes)


@pytest.mark.slow
def test_lung_cancer_trial():
    data = outside("veteran")
    fit = jc.fit(jc.regression(W, scale="celltype + karno"), data)
    cells = "-0.70815457 0.22609219", "-1.1084894 0.25268545", "-0.32200154 0.25001673"
    first, last = ("1.0663075 0.070337480", "3.4806326 0.34048015"), "0.029175813 0.0046234248"
    check(fit, "-716.51489", *first, *cells, last)
    fit = jc.fit(jc.regression(W, scale="celltype + karno", shape="celltype"), data)
    check(fit, "-710.23869")
    to_digits(fit.params["scale_karno"], "0.027304416")
    to_digits(fit.stderr["scale_celltype_adeno"], "0.24809539")
    settings = [{"celltype": x, "karno": 50} for x in ("squamous", "large")]
    shapes_by_level(fit, settings, ("0.90042250 0.12738093", "1.5318839 0.22506497"))


@pytest.mark.slow
def test_two_causes():
    fit = jc.fit(jc.competing(M1=W, M2=W), SHOCKS)
    first = "3.3839462 0.96801255", "31205.798 4617.3594"
    check(fit, "-131.13412", *first, "2.8222110 1.1074445", "40865.861 12679.550")
    common = jc.fit(jc.competing(M1=W, M2=W, shared="shape"), SHOCKS)
    check(
        common, "-131.20566", "3.1604703 0.73081839", "31980.294 4741.0190", "38175.241 7782.0192"
    )
    close(jc.likelihood_ratio_test(common, fit).statistic, 2 * (131.20566 - 131.134121), 1e-4)
    times, curves = [10000, 20100, 27000], jc.aalen_johansen(SHOCKS)
    for values, printed in (
        (fit.distribution.incidence("M1", times), "0.020820429 0.18829979 0.39417460"),
        (fit.distribution.incidence("M2", times), "0.018465283 0.11450427 0.20856417"),
        (curves("M1", times), "0.026315789 0.14974734 0.34731827"),
        (curves("M2", times), "0.028637771 0.13181291 0.22161788"),
        (curves.error("M1", times), "0.025967221 0.070658554 0.13325698"),
        (curves.error("M2", times), "0.028223820 0.075959666 0.10820636"),
    ):
        for value, text in zip(values, printed.split(), strict=True):
            to_digits(value, text)


@pytest.mark.slow
def test_step_stress():
    rows = outside("solar_step_stress")
    covariates = {"temp": jc.Steps([19.85, 79.85], [5]), "step": jc.Steps(["low", "high"], [5])}
    data = jc.LifeTest(rows.times, rows.removed, rows.failed, covariates=covariates)
    with pytest.warns(match="pooled"):
        hot = jc.fit(jc.regression(W, scale="arrhenius(temp)"), data)
        weibull = jc.fit(jc.groups(low=W, high=W, shared="shape", by="step"), data)
        means = jc.fit(jc.groups(low=jc.Exponential, high=jc.Exponential, by="step"), data)
    shape = "1.1812134 0.28112461"
    check(hot, "-55.878435", shape, "-12.304188 2.9907657", "0.36184893 0.080515540")
    check(weibull, "-55.878435", shape, "7.5924289 1.9309086", "0.66446695 0.24806173")
    check(means, "-56.114060")
    rates, errors = (np.array(list(x.values())) for x in (means.params, means.stderr))
    close([1 / rates, errors / rates**2], [[8.4676875, 0.5464], [2.1169219, 0.14107987]], 4e-8)


@pytest.mark.slow
def test_threshold_and_limited_failure():
    data = outside("alloy_t7987")
    fit = jc.fit(jc.shifted(W), data)
    check(fit, "-363.94286", "1.3201514 0.15647646", "93.264151 9.4081951", "92.992752 1.9516428")
    assert "not regular" in str(fit)
    held = jc.fit(jc.shifted(W), data, fixed={"threshold": 0})
    check(held, "-376.09062", "3.0332585 0.27972008", "198.07441 8.2547599")
    fit = jc.fit(jc.limited(W), outside("meeker_lfp_circuits"))
    fraction = "0.0067444509 0.0012703700"
    check(fit, "-293.03289", "0.49597622 0.075000700", "28.367198 11.522495", fraction)


def test_variance_of_an_accelerated_test():
    life = jc.regression(W, scale="arrhenius(temp)")(3.0727225, -13.353003, 0.83793907)
    plan = jc.Arms([(jc.TypeI(10, 8064.0), {"temp": x}) for x in (150, 170, 190, 220)])
    to_digits(jc.criteria.QuantileVariance(life, 0.1, at={"temp": 130})(plan), "0.04456684")


@pytest.mark.slow
def test_the_interval_of_an_incidence_is_on_its_logit():
    """Estimated exponential rates are independent, with variances rate^2 / count."""
    data = jc.datasets.shock_absorbers()
    fit = jc.fit(jc.competing(M1=jc.Exponential, M2=jc.Exponential), data)
    counts = np.array([7.0, 4.0])

    def logit(rates):
        return jax.scipy.special.logit(-rates[0] / rates.sum() * jnp.expm1(-2e4 * rates.sum()))

    rates = counts / data.time_on_test
    error = np.sqrt(np.sum((jax.grad(logit)(rates) * rates) ** 2 / counts))
    span = jc.interval(fit, jc.Incidence("M1", np.array([0, 2e4])))
    ends = jax.nn.sigmoid(logit(rates) + 1.959963985 * error * np.array([-1, 1]))
    close([span.lower, span.upper], np.c_[[0, 0], ends], 1e-7)
