"""What a likelihood does away from the point where a search ended."""

from collections.abc import Mapping
from typing import NamedTuple

import jax
import numpy as np
from jax import Array

from jaxcens.core.checks import as_floats
from jaxcens.core.compiling import jit
from jaxcens.core.pytree import ranges_of
from jaxcens.core.types import Scalar
from jaxcens.data.lifetest import LifeTest
from jaxcens.data.rows import Rows
from jaxcens.fitting.model import Model
from jaxcens.fitting.objectives.likelihood import total_log_likelihood
from jaxcens.fitting.start import DataSummary, starting_point
from jaxcens.lifetimes.base import Lifetime, template_of
from jaxcens.lifetimes.family_checks import retrace
from jaxcens.numerics.logspace import epsilon
from jaxcens.numerics.search.derivatives import MOST_IN_PAIRS
from jaxcens.numerics.search.minimize import Minimizer, SearchResult, StatusCode
from jaxcens.numerics.search.profiles import ProfilePaths, trace_profiles

_CUTOFF = 15.0  # the fall in log-likelihood at which a path is given up
_MOST_WORK = 1e8


@jit
def profiles_of(model: Model, data: LifeTest, origin: Array) -> ProfilePaths:
    """The profiles of a model's loss along each coordinate, out from ``origin``."""
    rows = model.rows(data)
    return trace_profiles(lambda u: model.loss(rows, u), origin, _CUTOFF)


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


def _model_of(family: type[Lifetime], like: Model) -> Model | None:
    whole = Model(as_floats(template_of(family)), tuple(ranges_of(family)), like.objective)
    return None if like.fixed else whole


@jit
def optimum_of(model: Model, data: LifeTest) -> SearchResult:
    """The best member of a limiting family."""
    rows = Rows.of(data)
    return Minimizer().run(
        lambda u: model.loss(rows, u), starting_point(model, DataSummary.of(rows, data.axis), {})
    )


class ProfileDiagnosis(NamedTuple):
    """The highest place that was found, and how the parameters get there."""

    log_likelihood: float
    moves: dict[str, float]  # the parameters that run off, and their ends
    limit: str | None
    params: dict[str, float]


@jit
def _member(model: Model, data: LifeTest, u: Array) -> tuple[Array, Mapping[str, Scalar]]:
    """The height that a status reports at some coordinates, and the parameters there."""
    life, rows = model.life(u), model.rows(data)
    return -model.loss(rows, u) if model.objective.users_functions else total_log_likelihood(
        rows, life
    ), life.params


def can_trace_profiles(model: Model, data: LifeTest) -> bool:
    """Whether the likelihood is small enough for its profiles to be worth tracing."""
    size = len(model.free)
    return size <= MOST_IN_PAIRS or len(data.times) * size**3 <= _MOST_WORK


def diagnose(model: Model, data: LifeTest, origin: Array, is_peak: bool) -> ProfileDiagnosis | None:
    """Trace the likelihood's profiles from a concrete ``origin``, and report the highest place.

    If the origin ``is_peak`` and nothing beats it, the result is None.
    """
    retrace(model.template)
    with jax.core.eval_context(), np.errstate(all="ignore"):
        data, rounding = model.seen(data), epsilon() ** 0.25
        profiles = jax.device_get(profiles_of(model, data, origin))
        # The best point on each path, and whether that is at an open end.
        losses = profiles.values.min(1)
        at_end = profiles.is_open & (profiles.values[:, -1] <= losses + rounding)
        headings = (
            model.reparameterization.headings(model.free, profiles.points)
            if model.reparameterization
            else profiles.points
        )
        drifts = np.transpose([at_end * profiles.drift(x.T) for x in headings.T])
        index = np.where(at_end, -1, profiles.values.argmin(1))
        points = profiles.points[np.arange(len(index)), index]
        # A path that heads for a known limit takes its name, and its exact maximum if it has one.
        at_limit = {}
        names: list[str | None] = [None] * len(points)
        for limit in limits_of(model):
            for path in np.flatnonzero((drifts == limit.heading(model.free)).all(1)):
                names[path] = limit.name
                if limit.model is not None:
                    exact = jax.device_get(optimum_of(limit.model, data))
                    if exact.code == StatusCode.CONVERGED and exact.value < losses[path]:
                        losses[path], at_limit[path] = (
                            exact.value,
                            (limit.model, data, exact.params),
                        )
        # Among paths that end equally high, one that has been followed to its limit says the most.
        best = np.argmin(np.nan_to_num(losses, nan=np.inf) - 10 * rounding * drifts.any(1))
        if is_peak and not losses[best] < profiles.values[:, 0].min() - rounding:
            return None
        height, params = _member(model, data, points[best])
        if best in at_limit:
            height = _member(*at_limit[best])[0]
    ends = {name: (r.low, r.high) for name, r in ranges_of(model.template).items()}
    ways = zip(model.free, drifts[best], strict=True)
    moves = {name: ends[name][int(way > 0)] for name, way in ways if way}
    return ProfileDiagnosis(
        float(height), moves, names[best], {k: float(params[k]) for k in model.free}
    )
