"""Other ways to fit one test. Each takes times and removals, and gives our free parameters."""

from collections.abc import Callable
from typing import Any

import numpy as np
import surpyval
from lifelines import WeibullFitter
from numpy import ndarray
from reliability.Fitters import Fit_Gamma_2P, Fit_Weibull_2P
from scipy import optimize, stats

from experiments.benchmarks import compiled

Peer = Callable[[ndarray, ndarray], Any]
_QUIET = {"show_probability_plot": False, "print_results": False}


def _scipy(family: Any, t: ndarray, r: ndarray, **held: float) -> Any:
    return family.fit(stats.CensoredData(t, right=np.repeat(t, r)), floc=0, **held)


def _events(t: ndarray, r: ndarray) -> tuple[ndarray, ndarray, ndarray]:
    """Times, flags of censoring, and counts."""
    flags = np.r_[0 * r, np.ones(np.count_nonzero(r), int)]
    return np.r_[t, t[r > 0]], flags, np.r_[np.ones_like(r), r[r > 0]]


def _surpyval(family: Any, t: ndarray, r: ndarray, **options: Any) -> ndarray:
    return family.fit(*_events(t, r), **options).params


def _lifelines(t: ndarray, r: ndarray) -> Any:
    times, censored, counts = _events(t, r)
    fit = WeibullFitter().fit(times, 1 - censored, weights=counts)
    return fit.rho_, fit.lambda_


def _reliability_weibull(t: ndarray, r: ndarray) -> Any:
    fit = Fit_Weibull_2P(t, np.repeat(t, r), **_QUIET)
    return fit.beta, fit.alpha


def _reliability_gamma(t: ndarray, r: ndarray) -> Any:
    fit = Fit_Gamma_2P(t, np.repeat(t, r), **_QUIET)
    return fit.beta, 1 / fit.alpha


def _scipy_gamma(t: ndarray, r: ndarray) -> Any:
    shape, _, scale = _scipy(stats.gamma, t, r)
    return shape, 1 / scale


def lbfgsb(family: Any, start: ndarray) -> Peer:
    """SciPy's L-BFGS-B on a hand-derived, compiled gradient."""
    hessian = np.empty((len(start),) * 2)

    def fit(t: ndarray, r: ndarray) -> ndarray:
        x, gradient = t if family is compiled.lindley else np.log(t), np.empty(len(start))

        def loss(u: ndarray) -> tuple[float, ndarray]:
            return -family(u, x, r, gradient, hessian), -gradient

        return np.exp(optimize.minimize(loss, start, jac=True, method="L-BFGS-B").x)

    return fit


LIBRARIES: dict[str, dict[str, Peer]] = {
    "EW, scale fixed": {
        "SciPy fit": lambda t, r: _scipy(stats.exponweib, t, r, fscale=1)[1::-1],
        "SurPyval": lambda t, r: _surpyval(surpyval.ExpoWeibull, t, r, fixed={"alpha": 1})[1:],
    },
    "Weibull": {
        "SciPy fit": lambda t, r: _scipy(stats.weibull_min, t, r)[::2],
        "lifelines": _lifelines,
        "SurPyval": lambda t, r: _surpyval(surpyval.Weibull, t, r)[::-1],
        "reliability": _reliability_weibull,
    },
    "EW, three parameters": {
        "SciPy fit": lambda t, r: np.array(_scipy(stats.exponweib, t, r))[[1, 0, 3]],
        "SurPyval": lambda t, r: _surpyval(surpyval.ExpoWeibull, t, r)[[1, 2, 0]],
    },
    "gamma": {
        "SciPy fit": _scipy_gamma,
        "SurPyval": lambda t, r: _surpyval(surpyval.Gamma, t, r),
        "reliability": _reliability_gamma,
    },
    "lognormal": {"SciPy fit": lambda t, r: _scipy(stats.lognorm, t, r)[::-2]},
}
