"""A covariate that rises steadily."""

import jax
import jax.numpy as jnp
import numpy as np

from jaxcens.core.checks import array_module, is_traced
from jaxcens.core.fields import NONNEGATIVE, REAL
from jaxcens.core.pytree import checked, unchecked
from jaxcens.core.reporting.report import format_cell
from jaxcens.core.types import AnyArray, Numbers, Tree
from jaxcens.data.covariates import Covariate, CovariatePath, Levels


class Ramp(CovariatePath):
    """A covariate that is start + rate * t, as the stress is in a progressive-stress test.

    A family takes it by cumulative exposure: at each moment, the level sets how fast a unit's life
    is used up. So it may change only the time scale. Where the rows of a test differ in their
    ramps, the arguments have an entry for each.

    Args:
        start: its value at time 0. That may be 0 under a term such as ``log(volts)``.
        rate: how much it rises in a unit of time, 0 or more.

    Raises:
        ValueError: unless both are finite, and the rate is not negative.

    Reference: Yin and Sheng (1987), IEEE Transactions on Reliability 36, 150-155.

    >>> import jaxcens as jc
    >>> life = jc.regression(jc.Exponential, rate="log(volts)")(0.0, 1.0)  # the hazard is the volts
    >>> print(f"{life.at(volts=Ramp(0, 2)).cumulative_hazard(3.0):.6f}")
    9.000000
    """

    levels: AnyArray
    rates: AnyArray

    is_stepwise, timing, timing_field = False, "rate", "rates"

    def __init__(self, start: Numbers, rate: Numbers) -> None:
        given = checked("start", start, REAL), checked("rate", rate, NONNEGATIVE)
        levels, rates = array_module(given).broadcast_arrays(*given)
        self._set(levels=levels[..., None], rates=rates[..., None])

    @property
    def start(self) -> Tree:
        """Its value at time 0."""
        return self.level(0)

    @property
    def rate(self) -> Tree:
        """How much it rises in a unit of time."""
        return self.rates[..., 0]

    def level_at(self, times: AnyArray) -> Levels:
        return self.start + self.rate * jnp.where(times < jnp.inf, times, 0)

    def change_times(self) -> AnyArray:
        return np.zeros(0)

    def example_times(self) -> AnyArray:
        """When it has risen by half its start, and by all of that; or by so much of 1."""
        xp = array_module(self)
        rise = xp.maximum(abs(self.levels), 1) * np.array([0.5, 1.0])
        return rise / xp.where(self.rates > 0, self.rates, 1)

    def example_levels(self) -> Levels:
        return self.levels + self.rates * self.example_times()

    def early_level(self) -> Levels:
        return jnp.asarray(self.example_levels())[..., 0]

    def example_at(self, time: float) -> object:
        return float(self.start + self.rate * time)

    def stacked(self, values: list[Covariate]) -> Covariate:
        ramps = (
            x if isinstance(x, Ramp) else unchecked(Ramp, levels=x[None], rates=0 * x[None])  # type: ignore[index]
            for x in values
        )
        return jax.tree.map(lambda *x: jnp.stack(x), *ramps)

    def tolist(self) -> dict[str, object]:
        return {"start": self.start.tolist(), "rate": self.rate.tolist()}

    def texts(self) -> np.ndarray:
        def text(start: float, rate: float) -> str:
            return format_cell(float(start)) + f" rising {rate:g}" * bool(rate)

        return np.vectorize(text, [object])(np.asarray(self.start), np.asarray(self.rate))

    def __repr__(self) -> str:
        if is_traced(self) or self.row_shape:
            return super().__repr__()
        return f"Ramp({self.start:.7g}, rate={self.rate:.7g})"
