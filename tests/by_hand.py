"""A lifetime model worked out in NumPy and SciPy, from its survival function alone."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import optimize, special, stats

import jaxcens as jc


def settings(data):
    """The one covariate of each row as a number: a group is its code, and a ramp or none is 0."""
    for column in (data.covariates or {}).values():
        if not isinstance(column, jc.Ramp):
            return np.asarray(getattr(column, "codes", column))
    return np.zeros(np.shape(data.times))


def product_limit(data, times=None):
    """The failure times and Kaplan-Meier's survival just after each, on another scale if given."""
    times = np.asarray(data.times if times is None else times)
    failed, units = np.asarray(data.failed), np.asarray(data.failed + data.removed)
    entry = -np.inf if data.entry is None else np.asarray(data.entry)
    steps = np.unique(times[failed > 0])
    shares = [failed[times == t].sum() / units[(entry < t) & (t <= times)].sum() for t in steps]
    return steps, np.cumprod(1 - np.array(shares))


class ByHand(NamedTuple):
    """``sf(t, x, *params)`` is survival at the setting x. It must take complex times."""

    sf: Callable
    life: jc.Lifetime  # gives the parameters' names, and true values to start from

    @property
    def truth(self):
        return np.array(list(self.life.params.values()))

    @property
    def is_signed(self):
        return isinstance(self.life, jc.Logistic)

    @property
    def bounds(self):
        def of(name):
            is_real = name.startswith(("rate_", "mu"))
            return (-np.inf if is_real else 1e-9), (1 - 1e-9 if "share" in name else np.inf)

        return [of(name) for name in self.life.params]

    def of_data(self, data):
        """The log-likelihood as a function of the parameters. Either may be a batch."""
        t, failed, removed = (np.asarray(c) for c in (data.times, data.failed, data.removed))
        since, entry = (c if c is None else np.asarray(c) for c in (data.since, data.entry))
        x, cause = settings(data), data.cause and np.asarray(data.cause.codes)

        def log_likelihood(params):
            def sf(t):
                return self.sf(t, x, *params)

            chance = -sf(t + 1e-30j).imag / 1e-30
            chance = chance if since is None else np.where(since == t, chance, sf(since) - sf(t))
            if cause is not None:  # two exponential causes share the failures as their rates do
                chance = chance * np.where(
                    cause < 0, 1, np.where(cause, *params[::-1]) / sum(params)
                )
            terms = special.xlogy(failed, chance) + special.xlogy(removed, sf(t))
            return (terms if entry is None else terms - (failed + removed) * np.log(sf(entry))).sum(
                -1
            )

        return log_likelihood

    def maximum(self, data, start=None, tolerance=1e-9):
        f, options = self.of_data(data), {"xatol": tolerance, "fatol": tolerance}
        start = self.truth if start is None else start
        return optimize.minimize(
            lambda p: -f(p), start, method="Nelder-Mead", bounds=self.bounds, options=options
        ).x

    def time_at(self, survival, x, params):
        ends = (-50, 50) if self.is_signed else (0, 1e3)
        return optimize.brentq(lambda t: self.sf(t, x, *params) - survival, *ends, xtol=1e-14)

    def log_interval(self, data, quantity):
        """The delta method on the log of a quantity, or on a signed one itself."""
        link, back = (np.positive, np.positive) if self.is_signed else (np.log, np.exp)
        best, f = self.maximum(data), self.of_data(data)
        slope = gradient(lambda p: link(quantity(p)), best)
        error = np.sqrt(slope @ np.linalg.solve(-gradient(lambda p: gradient(f, p), best), slope))
        return back(link(quantity(best)) + stats.norm.ppf([0.025, 0.975]) * error)

    def profile_interval(self, data, quantity):
        """The extremes of a quantity on the edge of the 95% likelihood region, found along rays."""
        best, f = self.maximum(data), self.of_data(data)
        floor = f(best) - stats.chi2.ppf(0.95, 1) / 2
        axes = np.linalg.cholesky(np.linalg.inv(-gradient(lambda p: gradient(f, p), best)))

        def on_edge(direction):
            def along(r):
                step = r * axes @ direction / np.linalg.norm(direction)
                return np.clip(best + step, *np.transpose(self.bounds))

            with np.errstate(all="ignore"):
                reach = optimize.bisect(lambda r: 1 if f(along(r)) > floor else -1, 0, 20)
            return quantity(along(reach))

        def end(sign):
            start = -sign * axes.T @ gradient(quantity, best)
            start += 0.05 * np.linalg.norm(start)  # an entry near 0 would flatten the first simplex
            found = optimize.minimize(
                lambda d: sign * on_edge(d), start, method="Nelder-Mead", tol=1e-7
            )
            return sign * found.fun

        return [end(1), end(-1)]

    def posterior_means(self, data, priors):
        """Sobol points from SciPy's distributions as priors, weighted by their likelihood."""
        points = stats.qmc.Sobol(len(priors), seed=0).random_base2(16).T
        params = np.array([prior.ppf(u) for prior, u in zip(priors, points, strict=True)])
        return params @ special.softmax(self.of_data(data)(params[..., None]))


def gradient(f, params, step=2e-5):
    """Central differences, along a new first axis."""
    steps = step * np.eye(len(params))
    return np.array([(f(params + h) - f(params - h)) / (2 * step) for h in steps])
