"""The removal probability of binomial removals.

Each spare unit at each failure but the last is one Bernoulli trial. The likelihood of p is a
separate factor from that of the lifetime, so their estimates are independent.
"""

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.linalg import block_diag
from jax.scipy.special import logit, xlog1py, xlogy

from jaxcens.core.checks import check_choice, has_nan, is_surely, is_traced
from jaxcens.core.compiling import jit
from jaxcens.core.fields import UNIT
from jaxcens.core.pytree import Pytree, checked
from jaxcens.core.reporting.interval import Interval, central_level, normal_quantiles, one_sided
from jaxcens.core.reporting.report import Report, Row, format_cell, notes_of, rows_of, title_of
from jaxcens.core.types import Scalar
from jaxcens.data.lifetest import LifeTest, check_data
from jaxcens.data.requirements import require_exact
from jaxcens.fitting.result import Fit
from jaxcens.numerics.search.roots import find_root
from jaxcens.plans.stand_in import realized_scheme


def removal_counts(data: LifeTest) -> tuple[Array, Array]:
    """The chances to withdraw a spare unit on which it left, and those on which it stayed."""
    check_data(data)
    require_exact(data, "the removal probability", "it is for binomial removals at failures")
    if is_traced(data):  # rows cannot be regrouped here, so each must be one failure
        removed = jnp.where(jnp.all(data.failed == 1), data.removed, jnp.nan)
    else:
        with jax.ensure_compile_time_eval():
            removed = jnp.asarray(realized_scheme(data)[1], float)
    return removed[:-1].sum(), jnp.sum(jnp.arange(len(removed)) * removed)


def removal_kernel(p: Scalar, gone: Array, kept: Array) -> Array:
    """The log-likelihood of p, if ``gone`` chances ended in a withdrawal and ``kept`` did not."""
    return xlogy(gone, jnp.where(gone > 0, p, 1)) + xlog1py(kept, -jnp.where(kept > 0, p, 0))


def removal_log_likelihood(p: Scalar, data: LifeTest) -> Array:
    """The log-likelihood of the probability of binomial removals, with no combinatorial constant.

    Each spare unit at each failure but the last is a trial. If a of those end in a withdrawal and b
    do not, it is a log(p) + b log(1 - p).

    Args:
        p: the removal probability, from 0 to 1.
        data: a progressive Type-II sample.

    Returns:
        The log-likelihood, in the shape of ``p``.

    Raises:
        ValueError: if units were withdrawn between failures, or the failure times are not exact.

    >>> import jaxcens as jc
    >>> print(f"{jc.removal_log_likelihood(0.5, jc.LifeTest([1, 2, 3], removed=[2, 1, 1])):.4f}")
    -4.1589
    """
    return removal_kernel(checked("p", p, UNIT), *removal_counts(data))


@jit
def _profile_ends(gone: Array, kept: Array, z: Scalar) -> Array:
    p = gone / (gone + kept)
    sides = jnp.array([-1.0, 1.0])
    closed = jnp.stack([gone, kept]) > 0
    center = logit(p.clip(0.1 / (gone + kept), 1 - 0.1 / (gone + kept)))

    def miss(y: Array) -> Array:
        at = gone * jax.nn.log_sigmoid(y) + kept * jax.nn.log_sigmoid(-y)
        root = jnp.sign(y - logit(p)) * jnp.sqrt(abs(2 * (removal_kernel(p, gone, kept) - at)))
        return jnp.where(closed, root - sides * z, y - center - sides)

    return jnp.where(closed, jax.nn.sigmoid(find_root(miss, center + sides)), p)


class RemovalFit(Report, Pytree):
    """The estimate of p, and jointly of the lifetime if there is a ``lifetime`` fit.

    At an estimate of 0 or 1 the likelihood peaks on the boundary. ``stderr`` is then NaN, and only
    the profile interval exists.
    """

    lifetime: Fit | None
    _gone: Array
    _kept: Array

    @property
    def p(self) -> Array:
        """The estimated removal probability."""
        return self._gone / (self._gone + self._kept)

    @property
    def information(self) -> Array:
        """The observed information for p."""
        sides = (self._gone, self.p), (self._kept, 1 - self.p)
        return jnp.asarray(sum(count / jnp.where(count > 0, x, 1) ** 2 for count, x in sides))

    @property
    def _variance(self) -> Array:
        return jnp.where((self._gone > 0) & (self._kept > 0), 1 / self.information, jnp.nan)

    @property
    def params(self) -> dict[str, Scalar]:
        """The lifetime's parameters, then p."""
        return {**(self.lifetime.params if self.lifetime else {}), "p": self.p}

    @property
    def stderr(self) -> dict[str, Array]:
        """Standard errors of the free parameters."""
        return {**(self.lifetime.stderr if self.lifetime else {}), "p": jnp.sqrt(self._variance)}

    @property
    def covariance(self) -> Array:
        """The covariance of the free parameters, which is block diagonal."""
        return block_diag(*([self.lifetime.covariance] if self.lifetime else []), self._variance)

    @property
    def log_likelihood(self) -> Array:
        """The maximised log-likelihood, of both factors if the fit is joint."""
        own = removal_kernel(self.p, self._gone, self._kept)
        return own + self.lifetime.log_likelihood if self.lifetime else own

    def interval(
        self, *, method: str = "profile", level: Scalar = 0.95, side: str = "both"
    ) -> Interval:
        """An interval for p: "profile", "wald", or "log" (Wald for the logit)."""
        check_choice("method", method, ("profile", "wald", "log"))
        z, stderr = normal_quantiles(central_level(level, side)), jnp.sqrt(self._variance)
        if method == "profile":
            ends = _profile_ends(self._gone, self._kept, z[1])
        elif has_nan(stderr):
            raise ValueError(f"method {method!r} has no interval at p = {self.p:g}: use 'profile'")
        elif method == "wald":
            ends = self.p + z * stderr
        else:
            ends = jax.nn.sigmoid(logit(self.p) + z * stderr / (self.p * (1 - self.p)))
        lower, upper = one_sided(ends, side, 0, 1)
        return Interval(lower, upper, self.p, level, method, "p", side=side)

    def _title(self) -> str:
        return "Binomial removals" + (f" and {title_of(self.lifetime)}" if self.lifetime else "")

    def _rows(self) -> list[Row]:
        own = rows_of(parameter="p", estimate=self.p, stderr=self.stderr["p"], fixed=False)
        return (self.lifetime.rows() if self.lifetime else []) + own

    def _notes(self) -> list[str]:
        if self.lifetime and not jnp.all(self.lifetime.converged):
            return notes_of(self.lifetime)
        return [f"log-likelihood {format_cell(self.log_likelihood.tolist())}"]

    def _facts(self) -> Row:
        return {name: getattr(self, name) for name in ("params", "stderr", "log_likelihood")}


def fit_removals(source: LifeTest | Fit) -> RemovalFit:
    """Estimate the probability of binomial removals: the withdrawals over the chances to withdraw.

    Its likelihood is a separate factor from the lifetime's, so the two estimates are independent.

    Args:
        source: a progressive Type-II sample; or a ``Fit`` to one, for a joint result.

    Returns:
        A result with ``p``, its ``information`` and ``interval``, and joint ``params`` and
        ``stderr``.

    Raises:
        ValueError: if no unit could have left before the last failure, or some left between
            failures.

    >>> import jaxcens as jc
    >>> print(jc.fit_removals(jc.LifeTest([1, 2, 3], removed=[2, 1, 1])).p)
    0.5
    """
    lifetime, data = (source, source.data) if isinstance(source, Fit) else (None, source)
    gone, kept = removal_counts(data)
    if is_surely(gone + kept == 0):
        raise ValueError(
            "data say nothing about p: no unit could have left before the last failure"
        )
    return RemovalFit(lifetime, gone, kept)
