"""Distribution-free intervals for quantiles."""

from collections.abc import Iterator

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcens.core.checks import check_probability, is_traced
from jaxcens.core.fields import static
from jaxcens.core.pytree import Pytree
from jaxcens.core.report import Report, Row
from jaxcens.core.types import Scalar
from jaxcens.data.lifetest import LifeTest, check_data
from jaxcens.exact.ranks import best_ranks, rank_curves
from jaxcens.exact.rules import has_thresholds
from jaxcens.fitting.provenance import check_source, realized_scheme
from jaxcens.plans.base import Plan, defines
from jaxcens.plans.progressive import Progressive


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


def _check_blind(data: LifeTest, plan: Plan | None) -> None:
    if plan is not None:
        check_source(data, plan)
        if has_thresholds(plan) or defines(plan, "deadline"):
            raise ValueError(
                f"a {type(plan).__name__} plan reacts to the failure times, so its data are not a "
                "progressive Type-II sample"
            )


def quantile_interval(
    data: LifeTest, p: float, level: float = 0.95, *, plan: Plan | None = None
) -> QuantileInterval:
    """The pair of failure times of least expected mass that covers the p-quantile at the level.

    The removals must not have depended on the failure times. The data cannot show whether they
    did; give ``plan`` to have that checked.

    >>> import jaxcens as jc
    >>> jc.quantile_interval(jc.datasets.insulating_fluid(), 0.25, level=0.9).ranks
    (2, 7)
    """
    check_data(data)
    check_probability("p", p)
    check_probability("level", level)
    _check_blind(data, plan)
    times, removals = realized_scheme(data)
    curves = np.asarray(rank_curves(removals, p))
    above = curves[0]
    lower, upper, least = (x.item() for x in best_ranks(curves, level))
    if least == np.inf:
        raise ValueError(
            f"no two failures enclose the {p:g} quantile at level {level:g}: the highest level "
            f"that these data can reach is {above[-1] - above[0]:.6f}"
        )
    ends, coverage = times[[lower, upper]].tolist(), float(above[upper] - above[lower])
    return QuantileInterval(ends[0], ends[1], (lower + 1, upper + 1), coverage, least, p, level)


def simulated_quantile_ends(data: LifeTest, plan: Plan | None, p: Scalar, level: Scalar) -> Array:
    """The same ends for data that may be traced. They are then NaN where there is no interval."""
    if not is_traced(data, p, level):
        return jnp.array(list(quantile_interval(data, float(p), float(level), plan=plan)))
    if plan is None or len(data.times) != plan.m:
        raise ValueError("traced data need plan, and one row for each of its failures")
    _check_blind(data, plan)
    lower, upper, least = best_ranks(rank_curves(Progressive(data.removed, n=plan.n), p), level)
    return jnp.where(least < jnp.inf, data.times[jnp.stack([lower, upper])], jnp.nan)
