"""Tests on the normalised spacings of Cox-Snell residuals.

A normalised spacing is the residuals' total time on test from one failure to the next. If the
model is right they are independent unit exponentials, however the units were withdrawn.

Reference: Balakrishnan, Ng and Kannan (2002), in Goodness-of-Fit Tests and Model Validity, 89-111.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxcens.data.lifetest import LifeTest


class _Spacings(NamedTuple):
    """By row. Failures that tie share equally the one spacing that leads up to them."""

    failures: Array
    share: Array  # of the total, that each of their spacings has
    elapsed: Array  # the share of the total up to them

    @classmethod
    def of(cls, data: LifeTest) -> "_Spacings":
        leaving, count = data.failed + data.removed, data.failed.astype(float)
        times = lax.cummax(jnp.where(leaving > 0, data.times, 0))
        at_risk = data.n - jnp.cumsum(leaving) + leaving
        totals = jnp.cumsum(at_risk * jnp.diff(times, prepend=0))
        totals = lax.cummax(jnp.where(count > 0, totals, 0))
        gaps = jnp.diff(totals, prepend=0)
        tie = jnp.cumsum(gaps > 0)
        gap, tied = (jax.ops.segment_sum(x, tie, len(tie) + 1)[tie] for x in (gaps, count))
        # A threshold that is fitted at the first failure leaves no spacing before it.
        count = jnp.where(gap > 0, count, 0)
        return cls(
            count, jnp.where(gap > 0, gap / tied.clip(1), 1) / totals[-1], totals / totals[-1]
        )


def _trend(spacings: _Spacings) -> Array:
    """The mean share of the time on test that has passed, over all failures but the last."""
    return (spacings.failures @ spacings.elapsed - 1) / (spacings.failures.sum() - 1)


def _greenwood(spacings: _Spacings) -> Array:
    """The sum of the squared shares."""
    return spacings.failures @ spacings.share**2


def _moran(spacings: _Spacings) -> Array:
    """Minus the sum of the logs of the spacings, each over their mean."""
    return -spacings.failures @ jnp.log(spacings.share * spacings.failures.sum())


SPACINGS: dict[str, Callable[[_Spacings], Array]] = {
    "spacings": _trend,
    "greenwood": _greenwood,
    "moran": _moran,
}


def spacings_statistic(name: str, residuals: LifeTest) -> Array:
    """One of the ``SPACINGS`` statistics, of residuals that are in order."""
    return SPACINGS[name](_Spacings.of(residuals))
