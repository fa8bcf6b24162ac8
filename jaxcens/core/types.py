"""Names for the kinds of value that pass between modules."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any, TypeAlias

import numpy as np
import numpy.typing as npt
from jax import Array

Scalar: TypeAlias = float | Array
"""One number, concrete or traced."""

Numbers: TypeAlias = npt.ArrayLike | Array
"""What a user may type for an array: a number, a sequence, or an array of any library."""

AnyArray: TypeAlias = np.ndarray | Array
"""An array that stays on the host while it is concrete."""

Label: TypeAlias = Any
"""A user's name for a cause, a group or a level: any hashable value, as the key of a mapping."""

Count: TypeAlias = int | Array
"""A whole number, concrete or traced."""

Json: TypeAlias = "str | float | Sequence[Json] | Mapping[str, Json] | None"
"""Plain Python values, nested in any way."""

Tree: TypeAlias = Any
"""A pytree of arrays, of any structure. Python's types cannot say more."""

Fixed: TypeAlias = Mapping[str, Scalar] | Iterable[str] | None
"""Parameters to hold: their names, or their values by name."""
