"""Coordinates that suit both a built family and its data."""

from collections.abc import Mapping

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.special import logit

from jaxcens.core.checks import array_module, as_array, is_traced
from jaxcens.core.compiling import jit
from jaxcens.core.fields import static
from jaxcens.core.pytree import Pytree, ranges_of, replaced
from jaxcens.core.types import Scalar, Tree
from jaxcens.data.lifetest import LifeTest
from jaxcens.data.rows import Rows
from jaxcens.fitting.design_matrix import check_covariates, root_of
from jaxcens.fitting.frame import Frame
from jaxcens.lifetimes.base import Lifetime
from jaxcens.models.recipe import DesignBlock
from jaxcens.models.tree import bounding_rows, components_of, free_thresholds
from jaxcens.numerics.linalg import weighted_sum

EDGE = 1e3  # a coordinate at which a threshold is exactly at an end of its range


class Reparameterization(Pytree):
    """Three changes of coordinates, each of which keeps the Jacobian triangular.

    The ``linear`` coefficients are ``basis`` times coordinates whose terms are orthonormal on the
    data, so no one need centre or scale a covariate. A threshold is a share of its limit, the
    first failure; or if it is signed, goes by the log of its distance from that. Shares that add up
    to 1 at most each take a share of what is left.
    """

    basis: Array | None
    root: Array | None  # its inverse
    threshold_limits: dict[str, Array]
    linear: tuple[str, ...] = static()
    simplexes: tuple[tuple[str, ...], ...] = static()
    is_multimodal: bool = static()  # whether the likelihood can be unbounded, with several maxima

    @classmethod
    def of(cls, life: Lifetime, free: tuple[str, ...], data: LifeTest) -> "Reparameterization":
        """For data that have just the columns that the family reads."""
        if not is_traced(data):
            check_covariates(life, data)
        blocks, reparameterization = _laid_out(type(life), free, data)
        if not reparameterization.linear:
            return reparameterization
        xp = array_module(blocks)
        root = root_of(
            xp, reparameterization.linear, lax.stop_gradient(blocks) if xp is jnp else blocks
        )
        return replaced(
            reparameterization, basis=as_array(xp.linalg.inv(root)), root=as_array(root)
        )

    def limits_under(self, family: type[Lifetime], data: LifeTest) -> dict[str, Array]:
        """The thresholds' limits in another run of the test."""
        return _threshold_limits(family, tuple(self.threshold_limits), data)

    def values(
        self, template: Lifetime, u: Mapping[str, Array], frame: Frame | None
    ) -> dict[str, Array]:
        """The free parameters at some coordinates."""
        values = {name: ranges_of(template)[name].constrain(x) for name, x in u.items()}
        for names in self.simplexes:
            left: Scalar = 1 - sum(getattr(template, name) for name in names if name not in u)
            for name in filter(u.__contains__, names):
                values[name], left = left * values[name], left * jax.nn.sigmoid(-u[name])
        values |= self._mixed(self.basis, values)
        values = frame.in_time(values) if frame else values
        for name, top in self.threshold_limits.items():
            if ranges_of(template)[name].low < 0:
                values[name] = top - (frame.spread if frame else 1) * jnp.exp(-u[name])
            else:
                values[name] = top * jax.nn.sigmoid(u[name])
        return values

    def coordinates(
        self, template: Lifetime, params: Mapping[str, Scalar], frame: Frame | None
    ) -> dict[str, Array]:
        """The coordinates at which the free parameters have these values."""
        values = frame.standard(params) if frame else dict(params)
        values |= self._mixed(self.root, values)
        for names in self.simplexes:
            left: Scalar = 1 - sum(getattr(template, x) for x in names if x not in params)
            for name in filter(params.__contains__, names):
                values[name], left = jnp.minimum(params[name] / left, 1 - 1e-6), left - params[name]
        u = {name: ranges_of(template)[name].unconstrain(x) for name, x in values.items()}
        for name, top in self.threshold_limits.items():
            if ranges_of(template)[name].low < 0:
                u[name] = -jnp.log((top - params[name]) / (frame.spread if frame else 1))
            else:
                u[name] = logit(params[name] / top)
        return u

    def _mixed(self, matrix: Tree, values: Mapping[str, Scalar]) -> dict[str, Array]:
        own = [values[name] for name in self.linear]
        if len(own) > 5:
            mixed = jnp.einsum(
                "...ij,...j->i...", matrix, jnp.stack(jnp.broadcast_arrays(*own), -1)
            )
            return dict(zip(self.linear, mixed, strict=True))
        return {
            name: weighted_sum([matrix[..., i, j] for j in range(i, len(own))], own[i:])
            for i, name in enumerate(self.linear)
        }

    def headings(self, free: tuple[str, ...], u: np.ndarray) -> np.ndarray:
        """Concrete coordinates, on the last axis, turned so that each follows one parameter."""
        places, turned = [free.index(name) for name in self.linear], np.array(u)
        if places:
            sizes = np.linalg.norm(np.asarray(self.root), axis=0)
            turned[..., places] = u[..., places] @ np.asarray(self.basis).T * sizes
        return turned


def _threshold_limits(
    family: type[Lifetime], names: tuple[str, ...], data: LifeTest
) -> dict[str, Array]:
    """For each threshold, the earliest time that it must not pass."""
    masks = bounding_rows(family, Rows.of(data))
    latest = jnp.where(data.failed > 0, data.times, data.axis.origin).max()
    return {
        name: jnp.where(x, data.times, latest).min() for name, x in masks.items() if name in names
    }


@jit(static=("family", "free"))
def _laid_out(
    family: type[Lifetime], free: tuple[str, ...], data: LifeTest
) -> tuple[list[DesignBlock], Reparameterization]:
    """The blocks, under the names of the free parameters, and the rest of the chart."""
    nodes = list(components_of(family, Rows.of(data)))
    blocks = [
        replaced(block, names=tuple(node.names.get(name, "") for name in block.names))
        for node in nodes
        for block in node.recipe.blocks(node.rows)
    ]
    linear = tuple(name for name in free if any(name in block.names for block in blocks))
    shares = (tuple(x.names.get(name, "") for name in x.recipe.shares) for x in nodes)
    simplexes = tuple(dict.fromkeys(x for x in shares if len(x) > 1 and all(x)))
    is_multimodal = bool(free_thresholds(family, free)) or any(
        x.recipe.is_unlabelled(x.rows) for x in nodes
    )
    return blocks, Reparameterization(
        None, None, _threshold_limits(family, free, data), linear, simplexes, is_multimodal
    )
