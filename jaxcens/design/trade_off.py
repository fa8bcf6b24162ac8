"""What more time buys: the best scheme under each of a range of caps."""

import math

import jax
import numpy as np

from jaxcens.core.checks import whole_number
from jaxcens.core.pytree import Pytree
from jaxcens.core.reporting.report import Report, Row
from jaxcens.core.types import Tree
from jaxcens.design.problem import SLACK, CriterionFunction
from jaxcens.design.result import Design
from jaxcens.design.schemes import optimal_scheme
from jaxcens.plans.kinds.progressive import Progressive, TypeII
from jaxcens.plans.scheme import shorthand


class TradeOff(Report, Pytree):
    """The best ``designs`` under a rising cap on expected time."""

    designs: list[Design]

    def _title(self) -> str:
        return "The best value for each expected time"

    def _notes(self) -> list[str]:
        return [f"The criterion is {design.criterion}." for design in self.designs[:1]]

    def _rows(self) -> list[Row]:
        return [
            {"expected_time": design.expected_time, "value": design.value}
            | {"removals": shorthand(design.removals), "proven": design.proven}
            for design in self.designs
        ]


def trade_off(
    n: int, m: int, criterion: CriterionFunction, *, points: int = 12, **options: Tree
) -> TradeOff:
    """What more time buys: the best schemes, from the quickest test to the most precise.

    Args:
        n: units on test.
        m: failures to observe.
        criterion: one of ``criteria``, or any function of a plan.
        points: how many caps on the expected time to try. Those that give the same scheme appear
            once.
        **options: any other arguments of ``optimal_scheme``.

    Returns:
        A curve whose ``designs`` rise in expected time and fall in value.

    Raises:
        ValueError: if there is no lifetime to reckon time under, or every scheme's mean time is
            infinite.

    >>> import jaxcens as jc
    >>> curve = jc.trade_off(6, 2, jc.criteria.D(jc.Weibull(1.0, 1.0)))
    >>> curve.designs[0].removals, curve.designs[-1].removals
    ((0, 4), (4, 0))
    """
    slowest = optimal_scheme(n, m, criterion, **options)
    time_criterion = slowest.goal.time_criterion
    if options.get("sure") is not None:
        raise ValueError("trade_off is over the expected time, so it cannot take sure")
    if time_criterion is None:
        raise ValueError("trade_off needs life, since this criterion has no lifetime of its own")
    with jax.enable_x64(True):
        least, most = (
            float(time_criterion(Progressive(TypeII(n, m).removals))),
            slowest.expected_time,
        )
    if least == math.inf:
        raise ValueError("every scheme of this size has an infinite expected time")
    most = most if most < math.inf else 100 * least
    designs = [slowest]
    for cap in np.geomspace(most, least, whole_number("points", points, least=2))[1:]:
        if designs[-1].expected_time > cap * (1 + SLACK):
            try:
                designs.append(optimal_scheme(n, m, criterion, **options | {"max_time": cap}))
            except ValueError:  # no quicker scheme has a finite value
                break
    front: list[Design] = []
    for design in reversed(designs):
        if not front or design.value < front[-1].value:
            front.append(design)
    return TradeOff(front)
