import numpy as np
import pytest
from scipy import optimize

import jaxcens as jc
from tests.support import FLUID, KEY, WEIBULL, close


@pytest.mark.parametrize("method", ["least-squares", "weighted-least-squares"])
def test_against_scipy(method):
    on_test = np.cumsum(1 + np.asarray(FLUID.removed)[::-1])[::-1]
    mean, square = (np.cumprod(on_test / (on_test + k)) for k in (1, 2))
    spread = (square - mean**2) ** 0.5 if method.startswith("w") else 1

    def gaps(x):
        return (np.exp(-((np.asarray(FLUID.times) / x[1]) ** x[0])) - mean) / spread

    best = optimize.least_squares(gaps, [1, 9], xtol=1e-14, ftol=1e-14, gtol=1e-14)
    close(list(jc.fit(jc.Weibull, FLUID, method=method).params.values()), best.x, 1e-6)


@pytest.mark.slow
def test_the_standard_errors_are_those_of_the_estimates():
    methods = {x: x for x in ("least-squares", "weighted-least-squares")}
    for study in jc.study(KEY, WEIBULL, jc.Progressive("1*250"), 4000, estimators=methods).studies:
        close(list(study.variance.values()), list(study.mse.values()), 0.08)


def test_intervals_are_refused():
    with pytest.raises(ValueError, match=r"least.squares"):
        jc.fit(jc.Weibull, jc.datasets.plasma_myeloma(), method="least-squares")
