"""An origin and a unit from the data, for the coordinates of a family on the whole line.

A positive parameter is searched for by its log, which is free of units. A location is not. Measured
from the data's own middle and in units of their spread, it makes every fit a standard one.
"""

import functools
from collections.abc import Mapping
from typing import cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcens.core.checks import array_module, as_array, as_floats
from jaxcens.core.compiling import jit
from jaxcens.core.fields import REAL, static
from jaxcens.core.pytree import Pytree, ranges_of, replaced
from jaxcens.core.types import AnyArray, Scalar, Tree
from jaxcens.lifetimes.base import Lifetime, template_of
from jaxcens.lifetimes.families.catalog import WHOLE_LINE_FAMILIES
from jaxcens.lifetimes.law import Law
from jaxcens.models.recipe import recipe_of


@jit(static="name")
def _is_location(life: Lifetime, name: str) -> Array:
    """Whether adding to a parameter moves the whole distribution along by as much."""
    x = jnp.array([0.1, 0.6, 1.3])
    own = Law(life).cumulative(x)
    moved = Law(replaced(life, **{name: life.params[name] + 0.25})).cumulative(x + 0.25)
    return jnp.allclose(moved, own, 1e-4, 0) & (own[0] < own[-1])


@functools.cache  # only the coordinates depend on it, so it need not follow a changed formula
def offsets_of(family: Tree) -> Mapping[str, bool]:
    """The real parameters that are times, and whether each is a location or else a difference."""
    if recipe := recipe_of(family):
        return recipe.offsets(cast(Tree, offsets_of))
    if family in WHOLE_LINE_FAMILIES.values():
        return {"mu": True}
    with jax.core.eval_context():
        life, names = as_floats(template_of(family)), ranges_of(family)
        return {x: True for x in names if names[x] is REAL and _is_location(life, x)}


class Frame(Pytree):
    """The ``center`` and ``spread`` of some times, and the parameters that are measured by them."""

    center: Array
    spread: Array
    offsets: tuple[tuple[str, bool], ...] = static()

    @classmethod
    def of(cls, family: type[Lifetime], times: AnyArray, units: AnyArray) -> "Frame":
        """From some times, with a number of units at each."""
        xp = array_module(times, units)
        times = lax.stop_gradient(times) if xp is jnp else np.asarray(times, float)
        weights = xp.where(xp.isfinite(times), xp.asarray(units), 0)
        times, weights = xp.where(weights > 0, times, 0), weights / xp.maximum(weights.sum(), 1)
        center = weights @ times
        spread = weights @ abs(times - center)
        spread = xp.where(spread > 1e-12 * abs(center), spread, abs(center) + (center == 0))
        return cls(
            as_array(center), as_array(spread), tuple(offsets_of(cast(Tree, family)).items())
        )

    def in_time(self, standard: Mapping[str, Array]) -> dict[str, Array]:
        """Parameters in the data's own units, from their values in this frame."""
        own = ((name, x) for name, x in self.offsets if name in standard)
        return {**standard, **{k: x * self.center + self.spread * standard[k] for k, x in own}}

    def standard(self, values: Mapping[str, Scalar]) -> dict[str, Scalar]:
        """The inverse of ``in_time``."""
        own = ((name, x) for name, x in self.offsets if name in values)
        return {**values, **{k: (values[k] - x * self.center) / self.spread for k, x in own}}
