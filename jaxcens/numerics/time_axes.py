"""The axis x on which a family's formulas, and all that is built on them, take a time.

It is log time, where nothing overflows, unless the family lives on the whole line. Then x is the
time itself. Wherever the package speaks of a *log time*, it means this x.
"""

import enum

import jax.numpy as jnp
from jax import Array

from jaxcens.core.types import AnyArray, Scalar
from jaxcens.numerics.elementary import log
from jaxcens.numerics.logspace import safe_log


class Axis(enum.Enum):
    """The map between a time t and its x. Each member's value is whether t may be negative."""

    LOG_TIME = False
    WHOLE_LINE = True

    @property
    def is_signed(self) -> bool:
        """Whether times may be 0 or below."""
        return self.value

    @property
    def origin(self) -> float:
        """The time before which nothing can happen, at which x is -inf."""
        return -jnp.inf if self.is_signed else 0

    def x(self, time: Scalar | AnyArray) -> Array:
        """The x of a time."""
        return jnp.asarray(time, float) if self.is_signed else log(time)

    def safe_x(self, time: Scalar) -> Array:
        """The same, with a derivative of 0 and not NaN at the origin."""
        return jnp.asarray(time, float) if self.is_signed else safe_log(time)

    def time(self, x: Scalar) -> Array:
        """The time at an x."""
        return jnp.asarray(x, float) if self.is_signed else jnp.exp(x)

    def log_pace(self, x: Array) -> Array:
        """log(dt / dx), which turns the log of a rate in time into that of a rate in x."""
        return jnp.zeros_like(x) if self.is_signed else x
