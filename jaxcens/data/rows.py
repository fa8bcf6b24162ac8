"""A test in the form that a likelihood reads many times over."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxcens.core.compiling import jit
from jaxcens.core.types import AnyArray
from jaxcens.data.covariates import Covariate, path_of
from jaxcens.data.labels import Labels
from jaxcens.data.lifetest import LifeTest
from jaxcens.numerics.elementary import log1p


class Rows(NamedTuple):
    """A test as a likelihood reads it, on the test's own axis. Each leaf has an entry for each row.

    ``leaving`` counts a row's failures and withdrawals together. A column that is absent is None.
    """

    log_times: Array
    failed: Array
    leaving: Array
    widths: Array | None = None  # in log time, back to since: 0 if exact, and inf if left-censored
    log_entries: Array | None = None
    cause: Labels | None = None
    covariates: dict[str, Covariate] | None = None
    log_cutoffs: Array | None = None  # inf for a row that is not right-truncated
    test: LifeTest | None = None  # the same rows as a user's objective takes them
    scores: tuple[Array, ...] = ()  # what an objective works out for each row, before its search

    @classmethod
    def of(cls, data: LifeTest) -> "Rows":
        """Convert a test. Padding takes the earliest time, at which the family must be sound."""
        times, since, entry, axis = data.times, data.since, data.entry, data.axis
        counts = (data.failed, data.failed + data.removed)
        failed, leaving = (
            jnp.where(times == axis.origin, data.failed, c).astype(times.dtype) for c in counts
        )
        first = lax.stop_gradient(jnp.where(leaving > 0, times, jnp.inf).min())
        times = jnp.where(leaving > 0, times, jnp.where(first < jnp.inf, first, 1))
        covariates = data.covariates and {
            name: path_of(x).by_row(len(times)) for name, x in data.covariates.items()
        }
        rows = cls(axis.x(times), failed, leaving, cause=data.cause, covariates=covariates)
        if since is not None:
            since = jnp.where((failed > 0) & (since != times), since, lax.stop_gradient(times))
            is_inside = (since != axis.origin) & (since != times)
            widths = jnp.where(is_inside, times - since, 0)
            widths = widths if axis.is_signed else log1p(widths / jnp.where(is_inside, since, 1))
            rows = rows._replace(widths=jnp.where(since == axis.origin, jnp.inf, widths))
        if entry is not None:
            is_late = (entry != axis.origin) & (leaving > 0)
            logs = jnp.where(is_late, axis.x(jnp.where(is_late, entry, 1)), -jnp.inf)
            rows = rows._replace(log_entries=logs)
        if data.cutoff is not None:
            is_cut = (data.cutoff != jnp.inf) & (leaving > 0)
            logs = jnp.where(is_cut, axis.x(jnp.where(is_cut, data.cutoff, 1)), jnp.inf)
            rows = rows._replace(log_cutoffs=logs)
        return rows

    def take(self, index: AnyArray | int | slice | tuple[object, ...]) -> "Rows":
        """The rows at some positions."""
        return jax.tree.map(lambda column: column[index], self)

    def weighted(self, failed: Array, leaving: Array) -> "Rows":
        """These rows, with other counts of the units that failed and that left in each."""
        return self._replace(failed=failed, leaving=leaving)


compiled_rows = jit(Rows.of)  # for callers that are not compiled themselves
