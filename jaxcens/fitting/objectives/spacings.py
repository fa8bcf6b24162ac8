"""The product of spacings, an alternative to the likelihood.

Reference: Cheng and Amin (1983), Journal of the Royal Statistical Society B 45, 394-403.
"""

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxcens.data.rows import Rows
from jaxcens.fitting.objectives.base import Objective
from jaxcens.fitting.objectives.likelihood import cause_terms, total_log_likelihood
from jaxcens.lifetimes.base import Lifetime, axis_of
from jaxcens.lifetimes.law import Law
from jaxcens.models.built import by_row
from jaxcens.models.columns import covariates_of
from jaxcens.numerics.elementary import log1mexp
from jaxcens.numerics.logspace import epsilon


class Spacings(Objective):
    """The maximum product of spacings. In large samples its Hessian is the information."""

    name = "spacings"

    def loss(self, life: Lifetime, rows: Rows) -> Array:
        return -log_spacings(rows, life)


def log_spacings(rows: Rows, life: Lifetime) -> Array:
    """The log of the product of F(t[i]) - F(t[i-1]) over failures, and S(t) over withdrawals.

    The last spacing runs from the last failure to infinity. A tie would make a spacing zero, so a
    failure that ties with the one before it, or nearly, brings its density instead.

    Rows with the same covariates make one sample, and a known cause brings its share of the hazard.
    """
    rows, firsts = by_setting(rows, covariates_of(type(life)))
    x, failed, leaving, *_ = rows
    cumulative = by_row(life, rows, lambda life, row: Law(life).cumulative(row.log_times))
    # Find the failure before each row, and which failures are far enough from it to have a spacing.
    latest = lax.cummax(jnp.where(failed > 0, jnp.arange(len(x)), -1))
    previous = jnp.append(-1, latest[:-1])
    is_first = previous < firsts
    unit = jnp.ptp(jnp.where(failed > 0, x, x[latest[-1]])) if axis_of(type(life)).is_signed else 1
    spaced = (failed > 0) & (is_first | (x - x[previous] > unit * epsilon() ** 0.4))
    before = jnp.where(is_first, 0, cumulative[previous])
    spacings = log1mexp(jnp.where(spaced, cumulative - before, 1)) - before
    spacings += by_row(life, rows, cause_terms)
    # Whatever has no spacing counts as it does in the likelihood.
    rest = total_log_likelihood(rows.weighted(failed - spaced, leaving - spaced), life)
    # Each sample's last spacing is the survival at its last failure.
    last = jnp.sum(jnp.where((failed > 0) & is_first & (previous >= 0), cumulative[previous], 0))
    return rest + jnp.sum(jnp.where(spaced, spacings, 0)) - last - cumulative[latest[-1]]


def by_setting(rows: Rows, names: tuple[str, ...]) -> tuple[Rows, Array]:
    """The rows in order of covariates and then of time, and where each one's setting begins.

    If a family reads none by ``names``, the rows are one sample and stay as they are.
    """
    count = len(rows.failed)
    if not names:
        return rows, jnp.zeros(count, jnp.int32)
    keys = jnp.concatenate([x.reshape(count, -1).T for x in jax.tree.leaves(rows.covariates)])
    order = jnp.lexsort([rows.log_times, *keys])
    is_new = jnp.any(keys[:, order] != jnp.roll(keys[:, order], 1, 1), 0)
    return rows.take(order), lax.cummax(jnp.where(is_new, jnp.arange(count), 0))
