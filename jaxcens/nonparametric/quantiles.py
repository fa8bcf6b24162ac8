"""Distribution-free intervals for quantiles."""

from collections.abc import Iterator

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcens.core.checks import array_module, check_probability, is_traced
from jaxcens.core.fields import static
from jaxcens.core.pytree import Pytree
from jaxcens.core.reporting.interval import central_level
from jaxcens.core.reporting.report import Report, Row
from jaxcens.core.types import AnyArray, Scalar
from jaxcens.data.lifetest import LifeTest, check_data
from jaxcens.data.requirements import require_exact
from jaxcens.exact.ranks import best_ranks, rank_curves, reachable
from jaxcens.exact.removal_tables import reacts_to_time
from jaxcens.fitting.plan_checks import check_source
from jaxcens.plans.base import Plan
from jaxcens.plans.kinds.progressive import Progressive
from jaxcens.plans.stand_in import realized_scheme


class QuantileInterval(Report, Pytree):
    """Two failure times that enclose a quantile with a known chance, whatever the lifetime."""

    lower: float
    upper: float
    ranks: tuple[int, int]
    coverage: float
    mass: float
    p: float
    level: float
    method: str = static(default="distribution-free")

    def __iter__(self) -> Iterator[float]:
        return iter((self.lower, self.upper))

    def _title(self) -> str:
        return f"{self.method} interval for the {self.p:g} quantile"

    def _facts(self) -> Row:
        return dict(vars(self))

    def _rows(self) -> list[Row]:
        return [self._facts()]


def _check_exact(data: LifeTest) -> None:
    verb = "quantile_interval, the distribution-free method,"
    require_exact(data, verb, "use turnbull, or fit a family")


def _check_blind(data: LifeTest, plan: Plan | None) -> None:
    if plan is not None:
        if not plan.has_one_population:
            raise ValueError(
                f"a distribution-free interval is for one population, not {type(plan).__name__}"
            )
        check_source(data, plan)
        plan = plan.without_groups()[0]
        if reacts_to_time(plan):
            raise ValueError(
                f"a {type(plan).__name__} plan reacts to the failure times, so its data are not a "
                "progressive Type-II sample"
            )


def quantile_interval(
    data: LifeTest, p: float, level: float = 0.95, *, plan: Plan | None = None, side: str = "both"
) -> QuantileInterval:
    """A distribution-free interval for a quantile: two of the failure times.

    Of the pairs that cover the quantile at the level, it takes the one with the least expected
    probability between them. The removals must not have depended on the failure times.

    Args:
        data: a progressive Type-II sample.
        p: the fraction failed at the quantile.
        level: the least coverage.
        plan: the plan that gave the data. Give it to have checked that it does not react to the
            times, which the data cannot show.
        side: "lower" or "upper" for the one failure that best bounds the quantile. The other end is
            then open, with a rank of 0 or m + 1.

    Returns:
        A result with ``lower``, ``upper``, their ``ranks`` from 1, the exact ``coverage`` and the
        expected ``mass``.

    Raises:
        ValueError: if no pair reaches the level, with the highest that can be; or for any other
            kind of data.

    >>> import jaxcens as jc
    >>> jc.quantile_interval(jc.datasets.insulating_fluid(), 0.25, level=0.9).ranks
    (2, 7)
    """
    check_data(data)
    _check_exact(data)
    check_probability("p", p)
    central_level(level, side)
    _check_blind(data, plan)
    times, removals = realized_scheme(data)
    with jax.core.eval_context():
        curves, ends = _with_open_ends(rank_curves(removals, p), times, data.axis.origin)
    lower, upper, least = (x.item() for x in _best_pair(curves, level, side))
    above = np.asarray(curves[0])
    if least == np.inf:
        reach = above[-1 if side == "lower" else -2] - above[0 if side == "upper" else 1]
        failures = (
            "two failures enclose"
            if side == "both"
            else f"failure is {'a' if side == 'lower' else 'an'} {side} bound for"
        )
        raise ValueError(
            f"no {failures} the {p:g} quantile at level {level:g}: the highest level "
            f"that these data can reach is {reach:.6f}"
        )
    low, high = np.asarray(ends)[[lower, upper]].tolist()
    return QuantileInterval(
        low, high, (lower, upper), float(above[upper] - above[lower]), least, p, level
    )


def _with_open_ends(curves: AnyArray, times: AnyArray, origin: float) -> tuple[AnyArray, AnyArray]:
    """Add the origin and inf as ranks 0 and m + 1."""
    xp = array_module(curves, times)
    padded = xp.pad(curves, ((0, 0), (1, 1)), constant_values=((0, 0), (0, 1)))
    return padded, xp.pad(times, 1, constant_values=(origin, np.inf))


def _best_pair(curves: AnyArray, level: Scalar, side: str) -> tuple[Array, Array, Array]:
    """The two ranks and the mass between them, which is inf if no pair reaches the level."""
    if side == "both":
        lower, upper, least = best_ranks(curves[:, 1:-1], level)
        return lower + 1, upper + 1, least
    xp = array_module(curves, level)
    (above, mass), last = xp.asarray(curves), curves.shape[1] - 1
    if side == "lower":
        lower, upper = xp.sum(1 - above >= reachable(level)) - 1, xp.asarray(last)
    else:
        lower, upper = xp.asarray(0), xp.sum(above < reachable(level))
    return lower, upper, xp.where(upper - lower < last, mass[upper] - mass[lower], jnp.inf)


def simulated_quantile_ends(
    data: LifeTest, plan: Plan | None, p: Scalar, central: Scalar, side: str
) -> Array:
    """The ends of ``quantile_interval`` for data that may be traced: NaN if there are none."""
    _check_exact(data)
    level = central if side == "both" else (1 + central) / 2
    if not is_traced(data, p, level):
        return jnp.array(
            list(quantile_interval(data, float(p), float(level), plan=plan, side=side))
        )
    if plan is None or len(data.times) != plan.m:
        raise ValueError("traced data need plan, and one row for each of its failures")
    _check_blind(data, plan)
    curves = rank_curves(Progressive(data.removed, n=plan.n), p)
    curves, ends = _with_open_ends(curves, data.times, data.axis.origin)
    lower, upper, least = _best_pair(curves, level, side)
    return jnp.where(least < jnp.inf, jnp.asarray(ends)[jnp.stack([lower, upper])], jnp.nan)
