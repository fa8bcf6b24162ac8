"""What a likelihood does away from the point where a search ended."""

from collections.abc import Mapping
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcens.core.checks import as_floats
from jaxcens.core.compiling import jit
from jaxcens.core.pytree import ranges_of
from jaxcens.core.types import Tree
from jaxcens.data.lifetest import LifeTest, padded
from jaxcens.fitting.likelihood import Rows
from jaxcens.fitting.model import Model
from jaxcens.fitting.start import starting_point
from jaxcens.lifetimes.base import template_of
from jaxcens.lifetimes.soundness import examine
from jaxcens.numerics.logspace import epsilon
from jaxcens.numerics.minimize import Code, Minimizer, Point
from jaxcens.numerics.ridges import Ridges, survey

_CUTOFF = 15.0  # the fall in log-likelihood at which a path is given up


@jit
def ridges_of(model: Model, data: LifeTest, origin: Array) -> Ridges:
    """The survey of a model's loss."""
    rows = Rows.of(data)
    return survey(lambda u: model.loss(rows, u), origin, _CUTOFF)


class Limit(NamedTuple):
    """A family that a model tends to, as parameters go to the ends in ``moves``.

    It has a ``model`` of its own if floats cannot hold parameters that come close to it.
    """

    name: str
    moves: Mapping[str, float]
    model: Model | None

    def heading(self, free: tuple[str, ...]) -> np.ndarray:
        """The sign of the move in each coordinate."""
        return np.array([np.sign(self.moves.get(name, 0.5) - 0.5) for name in free])


def limits_of(model: Model) -> list[Limit]:
    """The limiting families that the model's family declares, and its free parameters can reach."""
    return [
        Limit(key, moves, None)
        if isinstance(key, str)
        else Limit(key.__name__, moves, _model_of(key, model))
        for key, moves in (model.limiting_families or {}).items()
        if set(moves) <= set(model.free)
    ]


def _model_of(family: Tree, like: Model) -> Model | None:
    whole = Model(as_floats(template_of(family)), tuple(ranges_of(family)), like.method)
    return None if like.fixed else whole


@jit
def optimum_of(model: Model, data: LifeTest) -> Point:
    """The best member of a limiting family."""
    rows = Rows.of(data)
    return Minimizer().run(lambda u: model.loss(rows, u), starting_point(model, rows, {}))


class Outlook(NamedTuple):
    """The highest place that was found, and how the parameters get there."""

    gain: float  # in what was maximised, over the origin
    log_likelihood: float
    moves: dict[str, float]  # the parameters that run off, and their ends
    limit: str | None
    params: dict[str, float]

    @property
    def is_higher(self) -> bool:
        """Whether the gain is more than rounding."""
        return self.gain > epsilon() ** 0.25


@jit
def _summarize(model: Model, data: LifeTest, origin: Array, ridges: Ridges) -> tuple[Tree, ...]:
    """For the best point of each path: its gain, log-likelihood, parameters and their drifts."""
    rows, ends = Rows.of(data), ridges.values[:, -1]
    at_end = ridges.is_open & (ends <= ridges.values.min(1) + epsilon() ** 0.25)
    index = jnp.where(at_end, -1, ridges.values.argmin(1))
    best = ridges.points[jnp.arange(len(index)), index]
    drifts = jax.vmap(ridges.drift, 2, 1)(ridges.points) * at_end[:, None]
    lives = jax.vmap(model.life)(best)
    gains = model.loss(rows, origin) - ridges.values.min(1)
    return gains, jax.vmap(rows.log_likelihood)(lives), lives.params, drifts


@jit
def _at_limit(model: Model, limit: Model, data: LifeTest, origin: Array) -> tuple[Array, Array]:
    rows, point = Rows.of(data), optimum_of(limit, data)
    gain = jnp.where(point.code == Code.CONVERGED, model.loss(rows, origin) - point.value, -jnp.inf)
    return gain, rows.log_likelihood(limit.life(point.params))


def outlook_of(model: Model, data: LifeTest, origin: Array) -> Outlook:
    """Survey the likelihood from ``origin``. The arguments must be concrete."""
    examine(model.template)
    with jax.core.eval_context():
        data = padded(data)
        summary = _summarize(model, data, origin, ridges_of(model, data, origin))
        gains, heights, params, drifts = jax.tree.map(np.array, summary)
        names: list[str | None] = [None] * len(gains)
        for limit in limits_of(model):
            for path in np.flatnonzero((drifts == limit.heading(model.free)).all(1)):
                names[path] = limit.name
                if limit.model is not None:
                    exact = jax.device_get(_at_limit(model, limit.model, data, origin))
                    gains[path], heights[path] = max(exact, (gains[path], heights[path]))
    # Among paths that end equally high, one that has been followed to its limit says the most.
    best = np.argmax(np.nan_to_num(gains, nan=-np.inf) + 10 * epsilon() ** 0.25 * drifts.any(1))
    ends = {name: (r.low, r.high) for name, r in ranges_of(model.template).items()}
    ways = zip(model.free, drifts[best], strict=True)
    moves = {name: ends[name][int(way > 0)] for name, way in ways if way}
    there = {name: float(params[name][best]) for name in model.free}
    return Outlook(float(gains[best]), float(heights[best]), moves, names[best], there)
