"""What a fit says when the likelihood has ridges or more than one peak."""

import jax
import numpy as np
import pytest

import jaxcens as jc
from experiments.stress.families import Lomax
from tests.support import FLUID, KEY, close, more_cases, padded, to_digits

PEAKED = np.array([2, 2.1, 2.7, 3.4, 4.8, 5.3, 5.7, 9.9])
UNITS = pytest.mark.parametrize("unit", [1.0, 1e-6, 1e6])


@UNITS
def test_a_maximum_that_a_limit_beats(unit):
    data = padded(jc.LifeTest(unit * PEAKED))
    fit = jc.fit(jc.BurrXII, data)
    index = 8 / np.log(PEAKED / 2).sum()  # of the best Pareto
    assert (fit.status.name, fit.status.is_local, fit.status.limit) == ("converged", True, "Pareto")
    to_digits(fit.log_likelihood + 8 * np.log(unit), "-17.287")
    close(fit.status.highest, 8 * np.log(index / unit) - 8 - np.log(PEAKED).sum(), 0, 1e-4)
    ranking = jc.compare(data, [jc.BurrXII, jc.Weibull])
    assert {row["status"] for row in ranking.rows()} == {"converged", "local maximum"}
    for text in (fit.summary(), ranking.summary(), fit.to_dict()["message"]):
        assert "c runs off to inf and k runs off to 0, toward the Pareto" in text


def test_a_maximum_that_nothing_beats():
    status = jc.fit(jc.ExponentiatedWeibull, padded(jc.datasets.ball_bearings())).status
    assert (str(status), status.is_local, status.highest) == ("converged", False, None)


@UNITS
def test_a_users_family_gets_other_starts(unit):
    fit = jc.fit(Lomax, jc.LifeTest(unit * np.array([0.22, 1086, 2131]), [1, 0, 0]))
    to_digits(fit.params["alpha"], "0.1545724")
    to_digits(fit.params["scale"] / unit, "0.1967014")
    to_digits(fit.log_likelihood + 3 * np.log(unit), "-22.380769")


@more_cases
def test_a_study_gets_other_starts_too():
    life, plan = Lomax(0.5, 1.0), jc.Complete(3)
    with pytest.warns(UserWarning, match=r"fits failed \(.*no_maximum"):
        study = jc.study(KEY, life, plan, 400, keep=True, chunk_size=400)
    tests = jax.vmap(lambda i: jc.sample(jax.random.fold_in(KEY, i), life, plan))(np.arange(400))
    # Given the scale, the best alpha has a closed form. That leaves a curve to look for peaks in.
    t, scales = np.asarray(tests.times)[:, None], np.geomspace(1e-8, 1e4, 3000)[:, None]
    sums = np.log1p(t / (scales * t.mean(-1, keepdims=True))).sum(-1)
    rises = np.diff(-3 * np.log(sums * scales.T) - sums) > 0
    has_peak = np.any(rises[:, :-1] & ~rises[:, 1:], 1)
    assert np.mean(has_peak == np.isfinite(study.estimates["alpha"])) >= 0.99
    row = study.rows()[0]
    assert (row["failed"], row["no_maximum"]) == (study.failed, study.failures["no_maximum"])
    assert "mean_estimated_variance" in study.summary()


@UNITS
def test_only_what_runs_off_is_named(unit):
    times = unit * np.array([3, 11, 19, 60, 140, 420, 900, 2600])
    status = jc.fit(jc.Gompertz, padded(jc.LifeTest(times))).status
    assert (status.runs_off, status.limit) == ({"shape": 0}, "exponential")
    close(status.highest, 8 * np.log(8 / 4153 / unit) - 8, 0, 1e-4)
    data = padded(jc.LifeTest(unit * FLUID.times, FLUID.removed))
    status = jc.fit(jc.ExponentiatedWeibull, data).status
    assert (status.runs_off, status.limit) == ({"shape": np.inf, "power": 0}, "power-function")
    data = padded(jc.LifeTest(unit * np.array([1, 1.1, 1.2, 1.3, 1.5, 1.8, 2.2, 3, 5, 9, 40])))
    status = jc.fit(jc.ExponentiatedWeibull, data).status
    assert (status.name, status.limit) == ("no_maximum", "Frechet")
    assert status.runs_off == {"shape": 0, "power": np.inf, "scale": 0}
    close(status.highest, jc.fit(jc.Frechet, data).log_likelihood)
