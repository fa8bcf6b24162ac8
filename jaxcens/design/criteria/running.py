"""A test that is under way: its present time, its running units, and what it has shown so far.

The running units are entered as withdrawn at the present time, which is the latest in the data.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcens.core.checks import is_traced
from jaxcens.core.compiling import jit
from jaxcens.core.pytree import replaced, values_of, with_values
from jaxcens.data.labels import Labels
from jaxcens.data.lifetest import LifeTest, check_data, has_cutoffs, has_late_entry
from jaxcens.data.requirements import warn_of_pooling
from jaxcens.data.rows import Rows
from jaxcens.fitting.objectives.likelihood import cause_terms
from jaxcens.lifetimes.base import Lifetime
from jaxcens.lifetimes.law import Law
from jaxcens.models.columns import causes_of, columns_for, columns_read
from jaxcens.plans.base import Plan


def now_of(data: LifeTest) -> float:
    """The present time."""
    times, failed, removed = map(np.asarray, (data.times, data.failed, data.removed))
    return float(times[failed + removed > 0].max(initial=data.axis.origin))


def _running(data: LifeTest) -> np.ndarray:
    return np.where(np.asarray(data.times) == now_of(data), data.removed, 0)


def running_units(data: LifeTest) -> int:
    """How many units are on test at the present time."""
    return int(_running(data).sum())


def check_running(data: LifeTest, plan: Plan, family: type[Lifetime]) -> None:
    """Require a test so far, whose running units are enough for the plan of the rest."""
    check_data(data)
    if is_traced(data) or has_cutoffs(data) or not data.axis.origin < now_of(data) < np.inf:
        raise ValueError(
            "given must be a concrete test, with no cutoff, that has run for some time"
        )
    if not plan.has_one_population:
        raise ValueError(
            f"given cannot replan {type(plan).__name__}: replan each arm by itself, with life.at"
        )
    if plan.n > (running := running_units(data)):
        raise ValueError(
            f"n = {plan.n}, but given has {running} units running: enter them as withdrawn at the "
            f"present time, which is its latest, {now_of(data):g}"
        )
    warn_of_pooling(data, *columns_read(family))


def rows_so_far(data: LifeTest, family: type[Lifetime], going_on: int) -> LifeTest:
    """The test without the units that go on, and with the causes that a simulated test has."""
    if has_late_entry(data):
        raise ValueError(
            "given has entry, which no simulated test can follow: use an exact criterion"
        )
    running, own = _running(data), columns_for(family, data)
    taken = np.diff(np.minimum(running.cumsum(), going_on), prepend=0)
    cause = None
    if names := causes_of(family):
        labels = [None] * len(running) if own.cause is None else own.cause.tolist()
        cause = Labels(np.array([-1 if x is None else names.index(x) for x in labels]), names)
    return replaced(own, removed=np.asarray(data.removed) - taken, cause=cause)


@jit(static="free")
def information_so_far(life: Lifetime, rows: Rows, free: tuple[str, ...]) -> Array:
    """The sum, over the failures seen, of g g', for g the gradient of the log hazard.

    For a failure in an interval over which H rises by 2 d, g is that of log d, times d / sinh(d).
    Either way, its mean under any plan is the expected information.
    """
    x = rows.log_times
    widths = jnp.zeros_like(x) if rows.widths is None else rows.widths

    def logs(values: Array) -> tuple[Array, Array]:
        law = Law(with_values(life, free, values))
        start = law.cumulative(x - jnp.where(widths < jnp.inf, widths, 0))
        rise = jnp.where(widths > 0, law.cumulative(x) - jnp.where(widths < jnp.inf, start, 0), 1)
        own = jnp.where(widths > 0, jnp.log(rise), law.log_hazard(x))
        return jnp.stack([own, cause_terms(with_values(life, free, values), rows)]), rise

    (own, causes), rise = jax.jacfwd(logs, has_aux=True)(values_of(life, free))
    slopes = own * jnp.where(widths > 0, rise / 2 / jnp.sinh(rise / 2), 1)[:, None] + causes
    slopes = jnp.where(rows.failed[:, None] > 0, slopes, 0)
    return (slopes.T * rows.failed) @ slopes
