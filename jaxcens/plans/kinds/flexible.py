"""Flexible progressive censoring."""

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcens.core.checks import is_traced
from jaxcens.core.fields import counts, threshold
from jaxcens.core.types import AnyArray, Numbers
from jaxcens.plans.base import Plan
from jaxcens.plans.scheme import as_scheme, expand, rescaled


class Flexible(Plan):
    """Flexible progressive censoring: each failure has one removal if it is early, and one if late.

    The last three arguments each have m - 1 entries. All units left are withdrawn at failure m.

    Args:
        n: the units put on test.
        early: what failure i withdraws if it comes at or before ``thresholds[i]``.
        late: what it withdraws otherwise.
        thresholds: a time for each failure. They need not increase.

    Raises:
        ValueError: if the lengths differ, or some run would withdraw more than n - m units.

    Reference: Bairamov and Parsi (2011), On flexible progressive censoring, section 3.

    >>> plan = Flexible(10, early=[2, 2], late=[0, 1], thresholds=[0.1, 0.3])
    >>> plan.n, plan.m
    (10, 3)
    """

    early: AnyArray = counts()
    late: AnyArray = counts()
    thresholds: AnyArray = threshold()

    deterministic = True

    def __init__(self, n: int, early: Numbers, late: Numbers, thresholds: Numbers) -> None:
        early, late = as_scheme("early", early), as_scheme("late", late)
        times = expand("thresholds", thresholds)
        self._set(n=n, m=len(early) + 1, early=early, late=late, thresholds=times)
        self.__post_init__()
        if not early.shape == late.shape == np.shape(self.thresholds):
            raise ValueError(
                "early, late and thresholds must have the same length, m - 1, got "
                f"{len(early)}, {len(late)} and {np.size(self.thresholds)}"
            )
        if not is_traced(early, late) and (most := self._most_withdrawn()) > self.n - self.m:
            raise ValueError(
                f"early and late removals can withdraw {most} units, "
                f"but only n - m = {self.n - self.m} are spare"
            )

    def _most_withdrawn(self) -> int:
        """The most that any run of early and late failures withdraws before the end.

        Not every run can happen: after a late failure, one with a threshold no higher is late too.
        """
        if is_traced(self.thresholds):
            return int(np.maximum(self.early, self.late).sum())
        # best[k]: the most withdrawn so far, if the latest failure came just after starts[k].
        starts = np.unique(np.append(0.0, self.thresholds[self.thresholds < np.inf]))
        best = np.zeros(len(starts), int)
        for early, late, time in zip(self.early, self.late, self.thresholds, strict=True):
            best = np.maximum.accumulate(best) + np.where(starts < time, early, late)
        return int(best.max())

    def _resized_fields(self, n: int, m: int) -> dict[str, object]:
        factor = (n - m) / max(self.n - self.m, 1)
        early, late = (rescaled(np.append(x, 0), m, factor)[:-1] for x in (self.early, self.late))
        places = np.linspace(0, self.m - 1, m)[:-1].round().astype(int).clip(max=self.m - 2)
        return {"early": early, "late": late, "thresholds": self.thresholds[places]}

    def withdraw(self, i: Array, time: Array, spare: Array, key: Array) -> Array:
        early, late, limit = (jnp.append(x, 0)[i] for x in (self.early, self.late, self.thresholds))
        return jnp.where(time <= limit, early, late)
