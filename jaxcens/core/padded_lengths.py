"""The few array lengths that are compiled for. Anything shorter is padded to the next."""

import jax
import numpy as np
from jax import Array

from jaxcens.core.checks import is_traced

_FINE_FROM = 2**16


def padded_length(count: int, least: int, leaps: int = 0) -> int:
    """The next length up from ``least``: eightfold for the first ``leaps`` steps, then twofold.

    Long arrays, whose work outlasts compiling, have eight lengths to each doubling.
    """
    size = least
    while size < count:
        size += (
            7 * size if leaps > 0 else size if size < _FINE_FROM else 2 ** (size.bit_length() - 4)
        )
        leaps -= 1
    return size


def trimmed(values: Array, count: int, axis: int = -1) -> Array:
    """The first entries on the first or last axis, cut on the host if they are concrete."""
    index = (..., slice(count)) if axis == -1 else slice(count)
    if is_traced(values) or values.shape[axis] == count:
        return values[index]
    return jax.device_put(np.asarray(values)[index])
