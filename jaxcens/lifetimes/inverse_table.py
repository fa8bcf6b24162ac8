"""A table of one lifetime's quantiles, for drawing many samples where they have no closed form."""

import itertools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcens.core.backend import fusion_barrier
from jaxcens.core.checks import as_floats
from jaxcens.core.compiling import jit
from jaxcens.core.jaxprs import equations_in
from jaxcens.core.loops import varying_alike
from jaxcens.lifetimes.hooks import Member
from jaxcens.lifetimes.law import Law
from jaxcens.numerics.logspace import epsilon, log_largest
from jaxcens.numerics.search.roots import find_root
from jaxcens.numerics.time_axes import Axis

_FIRST, _LAST, _PER_UNIT = -16, 4, 64  # of log H. Few draws fall outside.
NODES = (_LAST - _FIRST) * _PER_UNIT + 1
_LAST_WEIGHT = 0.003  # at least that of the seventh difference in Gauss's formula


def table_pays(draws: int) -> bool:
    """Whether so many draws save more root searches than it takes to make a table."""
    return bool(draws >= 24 * NODES)


@jit
def _at_nodes(life: Member) -> Array:
    return Law(life).sampled_log_time(jnp.asarray(np.exp(np.linspace(_FIRST, _LAST, NODES)), float))


class InverseTable(NamedTuple):
    """The log times at which the log of the cumulative hazard takes evenly spaced values."""

    log_times: Array

    @classmethod
    def of(cls, life: Member) -> "InverseTable | None":
        """The table; or None if it would not help, since there is no search or no need of one."""
        if Law(life).has_cure_fraction or "ppf" in Law(life).written:
            return None
        still = lax.stop_gradient(as_floats(life))
        steps = equations_in(jax.make_jaxpr(_at_nodes)(still).jaxpr)
        return cls(_at_nodes(still)) if any(x.primitive is lax.while_p for x in steps) else None

    def nearest(self, log_cumhaz: Array) -> Array:
        """The log times at the nearest nodes."""
        return self.log_times[jnp.rint((log_cumhaz - _FIRST) * _PER_UNIT).astype(jnp.int32)]

    def log_time(self, law: Law, log_cumhaz: Array) -> Array:
        """``law.log_time``, read from the table.

        Where the lifetime is smooth, that is right to rounding. Near a kink, or outside the table,
        it only starts a root search.
        """
        start, is_exact = fusion_barrier(
            self._interpolated(lax.stop_gradient(log_cumhaz), law.axis)
        )
        return find_root(
            lambda x: law.log_cumulative(x) - log_cumhaz, varying_alike(start, law.life), is_exact
        )

    def _interpolated(self, log_cumhaz: Array, axis: Axis) -> tuple[Array, Array]:
        """Gauss's formula on the eight nearest nodes, and whether its last term is negligible."""
        place = (log_cumhaz - _FIRST) * _PER_UNIT
        inside = jnp.nan_to_num(place).clip(3, NODES - 5)
        cell = fusion_barrier(inside.astype(jnp.int32))
        nodes = [self.log_times.at[cell + i].get(mode="clip") for i in range(-3, 5)]
        offset = (log_cumhaz - (_FIRST + cell / _PER_UNIT)) * _PER_UNIT  # with all its digits
        offset = jnp.where(place == inside, offset, 0)
        differences, value, weight = nodes, nodes[3], jnp.ones_like(offset)
        for order in range(1, 8):
            differences = [b - a for a, b in itertools.pairwise(differences)]
            weight *= (offset + (order // 2 if order % 2 else -order // 2)) / order
            value += weight * differences[3 - order // 2]
        error = _LAST_WEIGHT * abs(differences[0])
        # A signed time has units, so its errors are measured by its rise over one unit of log H.
        unit = _PER_UNIT * (nodes[4] - nodes[3]) if axis.is_signed else 1
        # A node that H never reaches has run off, and must not start a search.
        is_near = (error < 1e-3 * unit) & (abs(value) < (1e15 if axis.is_signed else log_largest()))
        sounder = jnp.nan_to_num(jnp.where(abs(nodes[3]) < abs(nodes[4]), nodes[3], nodes[4]))
        is_exact = is_near & (place == inside) & (error <= 8 * epsilon() * (unit + abs(value)))
        return jnp.where(is_near, value, sounder), is_exact
