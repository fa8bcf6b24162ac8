"""Distances between a fitted survival curve and the data's own, from Cox-Snell residuals."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxcens.data.lifetest import LifeTest
from jaxcens.nonparametric.kaplan_meier import product_limit
from jaxcens.numerics.elementary import log1mexp

CELLS = 256  # of the life table that stands in for Kaplan-Meier's curve


class _Stretches(NamedTuple):
    """The test from each row to the next, over which Kaplan-Meier's curve is level."""

    start: Array  # the fitted cumulative hazard
    end: Array
    survival: Array  # Kaplan-Meier's
    n: Array

    @property
    def gaps(self) -> tuple[Array, Array]:
        """The fitted survival less Kaplan-Meier's, at the start and at the end."""
        return jnp.exp(-self.start) - self.survival, jnp.exp(-self.end) - self.survival


def _anderson_darling(stretches: _Stretches) -> Array:
    """n times the integral of (K - F)^2 / (F (1 - F)) dF, for K Kaplan-Meier's estimate of F."""
    start, end, survival, n = stretches
    # F is 0 at a first failure where a threshold is put. That is by design, and is no misfit.
    lower = jnp.where(start > 0, log1mexp(end) - log1mexp(start), 0)
    upper = jnp.where(survival > 0, end - start, 0)
    areas = (1 - survival) ** 2 * lower + survival**2 * upper - (jnp.exp(-start) - jnp.exp(-end))
    return n * jnp.where(end > start, areas, 0).sum()


def _cramer_von_mises(stretches: _Stretches) -> Array:
    """n times the integral of (K - F)^2 dF."""
    before, after = stretches.gaps
    return stretches.n * jnp.sum(before**3 - after**3) / 3


def _kolmogorov_smirnov(stretches: _Stretches) -> Array:
    """The greatest distance between the curves, on either side of a failure."""
    before, after = stretches.gaps
    is_failure = (jnp.diff(stretches.survival) < 0) & (stretches.start[1:] > 0)
    return jnp.where(is_failure, jnp.maximum(abs(before[1:]), abs(after[:-1])), 0).max()


DISTANCES: dict[str, Callable[[_Stretches], Array]] = {
    "anderson-darling": _anderson_darling,
    "cramer-von-mises": _cramer_von_mises,
    "kolmogorov-smirnov": _kolmogorov_smirnov,
}


def _between_rows(data: LifeTest) -> _Stretches:
    """The curves are compared until the last unit leaves, or for ever if that unit fails."""
    cumhazes = lax.cummax(jnp.where(data.failed + data.removed > 0, data.times, 0))
    survival = jnp.append(1, product_limit(data)[1])
    last = jnp.where(survival[-1] > 0, cumhazes[-1], jnp.inf)
    return _Stretches(jnp.append(0, cumhazes), jnp.append(cumhazes, last), survival, data.n)


def _in_cells(data: LifeTest) -> _Stretches:
    """A fine life table, for failures in intervals and for late entry.

    Each failure is spread over its interval as the fit would have it. So the table departs from
    the fit only as far as the counts do. Where no unit is at risk, it follows the fit.
    """
    units = data.failed + data.removed
    times = jnp.where(units > 0, data.times, 0)
    since = times if data.since is None else jnp.where(data.failed > 0, data.since, times)
    top = -jnp.expm1(-times.max().clip(max=12))
    edges = -jnp.log1p(-top * jnp.linspace(0, 1, CELLS + 1))
    middles, ends = (edges[1:] + edges[:-1])[:, None] / 2, edges.at[-1].set(times.max())[:, None]
    widths = jnp.where(since < times, times - since, 1)
    gone = jnp.expm1(-(ends - since).clip(0, widths)) / jnp.expm1(-widths)
    failures = jnp.where(since < times, gone, times <= ends) @ data.failed.astype(float)
    entered = data.n if data.entry is None else jnp.sum(units * (data.entry < middles), 1)
    at_risk = entered - jnp.sum(data.removed * (times < middles), 1) - failures[:-1]
    kept = (1 - jnp.diff(failures) / at_risk.clip(1e-6)).clip(0)
    survival = jnp.append(
        1, jnp.cumprod(jnp.where(at_risk > 1e-6, kept, jnp.exp(-jnp.diff(edges))))
    )
    return _Stretches(edges[:-1], edges[1:], (survival[1:] + survival[:-1]) / 2, data.n)


def distance(name: str, residuals: LifeTest) -> Array:
    """One of the ``DISTANCES`` of residuals, which are in order, from the unit exponential."""
    is_exact = residuals.since is None and residuals.entry is None
    return DISTANCES[name](_between_rows(residuals) if is_exact else _in_cells(residuals))
