"""Cox-Snell residuals: each unit's fitted cumulative hazard, at its own time."""

import jax.numpy as jnp
from jax import Array

from jaxcens.core.compiling import jit
from jaxcens.core.pytree import replaced
from jaxcens.data.lifetest import LifeTest
from jaxcens.data.requirements import require_no_cutoffs
from jaxcens.data.rows import Rows
from jaxcens.fitting.result import Fit, check_fit, with_padding
from jaxcens.lifetimes.law import Law
from jaxcens.models.built import by_row


@jit
def as_residuals(fit: Fit) -> LifeTest:
    """A fit's data with H in place of each time, in the same order."""
    data, rows = fit.data, Rows.of(fit.data)

    def cumhaz(times: Array) -> Array:
        is_begun = times > data.axis.origin
        moved = rows._replace(log_times=data.axis.x(jnp.where(is_begun, times, 1)))
        values = by_row(fit.distribution, moved, lambda x, row: Law(x).cumulative(row.log_times))
        return jnp.where(is_begun, values.clip(jnp.finfo(times.dtype).tiny), 0)

    columns = {name: getattr(data, name) for name in ("times", "since", "entry")}
    moved = {name: cumhaz(x) for name, x in columns.items() if x is not None}
    return replaced(data, cause=None, covariates=None, signed=False, **moved)


def residuals(fit: Fit) -> LifeTest:
    """The Cox-Snell residuals: the fitted cumulative hazard H(t) of each unit, at its own time.

    If the model is right, they are a censored sample from the unit exponential.

    Args:
        fit: a converged fit.

    Returns:
        A ``LifeTest`` with the data's counts, and the residuals as its times.

    Raises:
        ValueError: for right-truncated data.

    Reference: Cox and Snell (1968), Journal of the Royal Statistical Society B 30, 248-275.

    >>> import jaxcens as jc
    >>> fit = jc.fit(jc.Weibull, jc.datasets.insulating_fluid())
    >>> print(f"{jc.residuals(fit).time_on_test:.4f}")
    8.0000
    """
    check_fit(fit)
    require_no_cutoffs(fit.data, "residuals")
    x = as_residuals(with_padding(fit))
    times, removed, failed, since, entry = (
        None if column is None else column[: len(fit.data.times)]
        for column in (x.times, x.removed, x.failed, x.since, x.entry)
    )
    return LifeTest(times, removed, failed, since=since, entry=entry)  # type: ignore[arg-type]
