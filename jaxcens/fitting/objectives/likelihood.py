"""The likelihood of censored and truncated data, which is the same under every plan."""

from collections.abc import Mapping, Sequence
from typing import ClassVar

import jax.numpy as jnp
from jax import Array

from jaxcens.core.checks import as_floats
from jaxcens.core.compiling import jit
from jaxcens.core.loops import fold
from jaxcens.core.pytree import in_range, with_values
from jaxcens.data.lifetest import LifeTest, check_data
from jaxcens.data.preparing import padded_data
from jaxcens.data.rows import Rows
from jaxcens.fitting.objectives.base import Objective
from jaxcens.fitting.objectives.interval_causes import shares_between
from jaxcens.fitting.objectives.interval_terms import cutoff_terms, interval_and_entry_terms
from jaxcens.lifetimes.base import Lifetime, check_lifetime
from jaxcens.lifetimes.law import Law
from jaxcens.models.built import at_covariates, by_row
from jaxcens.models.columns import causes_of, columns_for
from jaxcens.models.incidence import cause_shares
from jaxcens.models.levels import indicators
from jaxcens.numerics.logspace import at_least
from jaxcens.numerics.search.derivatives import derivatives


def cause_terms(life: Lifetime, rows: Rows) -> Array:
    """For each row, the log of the chance that a failure then has its cause; 0 if it is masked."""
    x, names = jnp.where(rows.log_times < jnp.inf, rows.log_times, 0), causes_of(type(life))
    if rows.cause is None or not names:
        return jnp.zeros_like(x)
    shares = cause_shares(life, x)
    if rows.widths is not None:
        is_wanted = (rows.widths > 0) & (rows.failed > 0) & (rows.cause.codes >= 0)
        columns = (jnp.ravel(column) for column in (x - rows.widths, x, is_wanted))
        found = shares_between(life, *columns).T.reshape(-1, *x.shape)
        is_within = found.sum(0) > 0
        found /= jnp.where(is_within, found.sum(0), 1)
        pairs = zip(names, jnp.log(at_least(found, jnp.finfo(x.dtype).tiny ** 0.5)), strict=True)
        shares = {name: jnp.where(is_within, mean, shares[name]) for name, mean in pairs}
    pairs = zip(names, indicators("cause", rows.cause, names), strict=True)
    return sum((jnp.where(is_it & (rows.failed > 0), shares[k], 0) for k, is_it in pairs), 0 * x)


def _plain_terms(life: Lifetime, rows: Rows, quickly: bool = False) -> Array:
    if rows.widths is None and rows.log_entries is None:
        terms = Law(life).log_likelihood(rows.log_times, rows.failed, rows.leaving, quickly)
    else:
        terms = interval_and_entry_terms(Law(life), rows)
    if rows.log_cutoffs is not None:
        terms += cutoff_terms(Law(life), rows)
    if rows.cause is not None and causes_of(type(life)):
        terms += rows.failed * cause_terms(life, rows)
    return terms


def row_log_likelihood(life: Lifetime, row: Rows, quickly: bool = False) -> Array:
    """The log-likelihood of one row; ``quickly``, by a family's short formula, which may be NaN."""
    return _plain_terms(at_covariates(life, row.covariates), row, quickly)


def total_log_likelihood(rows: Rows, life: Lifetime) -> Array:
    """The log-likelihood of the rows."""
    return jnp.sum(by_row(life, rows, _plain_terms))


class Likelihood(Objective):
    """Maximum likelihood, which serves every kind of data and every interval method."""

    name, is_likelihood = "likelihood", True
    refused_intervals: ClassVar[Mapping[str, str]] = {}

    def loss(self, life: Lifetime, rows: Rows) -> Array:
        return -total_log_likelihood(rows, life)

    def check(self, family: type[Lifetime], data: LifeTest) -> None:
        """Any data have a likelihood."""


def looped_log_likelihood(rows: Rows, life: Lifetime) -> Array:
    """The log-likelihood by a loop that stops at the last row in use, for a ``vmap`` of lives."""
    used = jnp.where(rows.leaving > 0, jnp.arange(len(rows.leaving)) + 1, 0).max()

    def add(i: Array, so_far: Array) -> Array:
        return so_far + row_log_likelihood(life, rows.take(i))

    return fold(used, add, jnp.zeros((), rows.leaving.dtype))


@jit
def _log_likelihood(life: Lifetime, data: LifeTest) -> Array:
    return total_log_likelihood(Rows.of(data), life) * jnp.where(in_range(life), 1, jnp.nan)


@jit
def _derivatives(life: Lifetime, data: LifeTest) -> tuple[Array, Array, Array]:
    def at(values: Sequence[Array]) -> Array:
        return _log_likelihood(with_values(life, life.params, values), data)

    return derivatives(at, jnp.array(list(life.params.values())))


def _checked(life: Lifetime, data: LifeTest) -> tuple[Lifetime, LifeTest]:
    check_lifetime(life, simulated=False)
    check_data(data)
    return as_floats(life), padded_data(columns_for(type(life), data))


def log_likelihood(life: Lifetime, data: LifeTest) -> Array:
    """The sum of failed * log f(t) + removed * log S(t), with no combinatorial constant.

    A failure in an interval has S(since) - S(t) in place of f(t), and a unit that entered late is
    divided by S(entry); with a cutoff, by S(entry) - S(cutoff). A failure of known cause has that
    cause's part of f or of the interval.

    Args:
        life: the lifetime.
        data: one test. Use ``jax.vmap`` for a batch.

    Returns:
        One number, which is differentiable in the parameters and the times.

    Raises:
        ValueError: if the lifetime has array parameters, or the data lack a covariate that it
            reads.

    >>> import jaxcens as jc
    >>> data = jc.datasets.insulating_fluid()
    >>> print(f"{jc.log_likelihood(jc.Weibull(0.97432336, 9.22542429), data):.5f}")
    -25.65032
    """
    return _log_likelihood(*_checked(life, data))


def score(life: Lifetime, data: LifeTest) -> Array:
    """The score: the gradient of ``log_likelihood`` in the parameters, by autodiff.

    Args:
        life: the lifetime at which it is taken.
        data: one test.

    Returns:
        A vector, in the order of ``life.params``.

    Raises:
        ValueError: as ``log_likelihood`` does.

    >>> import jaxcens as jc
    >>> jc.score(jc.Exponential(1.0), jc.LifeTest([0.5, 1.0])).round(6).tolist()  # 2 / rate - 1.5
    [0.5]
    """
    return _derivatives(*_checked(life, data))[1]


def observed_information(life: Lifetime, data: LifeTest) -> Array:
    """The observed information: minus the Hessian of ``log_likelihood`` in the parameters.

    Args:
        life: the lifetime at which it is taken.
        data: one test.

    Returns:
        A square matrix, in the order of ``life.params``.

    Raises:
        ValueError: as ``log_likelihood`` does.

    >>> import jaxcens as jc
    >>> jc.observed_information(jc.Exponential(1.0), jc.LifeTest([0.5, 1.0])).round(6).tolist()
    [[2.0]]
    """
    return -_derivatives(*_checked(life, data))[2]
