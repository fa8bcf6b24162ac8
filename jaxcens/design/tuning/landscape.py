"""One descent in a plan's continuous settings, by the optimiser that suits the criterion."""

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array

from jaxcens.core.types import AnyArray, Tree
from jaxcens.design.criteria.precision import Precision
from jaxcens.design.tuning.coordinates import Coordinates
from jaxcens.design.tuning.descent import Point, stepped, within_limits
from jaxcens.design.tuning.quasi_newton import quasi_newton
from jaxcens.design.tuning.trials import Evaluator, Trial, best

_DIFFERENCE = 1e-7
_INSIDE = 2e-3  # of the range of a chance, at whose ends a simulation has no gradient
_NO_GRADIENT = (
    "the simulated criterion has no unbiased gradient in these settings. Its statistic must be "
    "continuous in the times, and a plan that withdraws at random must give removal_probabilities"
)


class _Local(NamedTuple):
    """The problem about one point, for an optimiser that makes searches of its own."""

    figures: Callable[..., Array]
    mixing: AnyArray
    box: AnyArray
    prices: AnyArray
    unit: AnyArray | None  # of the height, or None if that is the log of the value

    def lagrangian(self, x: Array, origin: Array) -> Array:
        inside = jnp.where(x < self.box[0], self.box[0], jnp.where(x > self.box[1], self.box[1], x))
        value, *excess = self.figures(self.mixing @ (inside - origin))
        height = jnp.log(value) if self.unit is None else value / self.unit
        return height + self.prices @ jnp.arcsinh(jnp.array(excess))


class OwnOptimizer:
    """An optax optimiser, with its step compiled once for a whole design."""

    def __init__(self, optimizer: optax.GradientTransformation, in_jax: bool = True) -> None:
        if not isinstance(optimizer, optax.GradientTransformation):
            raise ValueError(
                f"optimizer must be from optax, as optax.adam(0.05) is, got {optimizer!r}"
            )
        whole = optax.with_extra_args_support(optimizer)

        def update(gradient: Array, state: Tree, x: Array, value: Array, local: _Local) -> Tree:
            def value_fn(y: Array) -> Array:
                if not in_jax:
                    raise ValueError("this optimizer needs a criterion that is written in JAX")
                return local.lagrangian(y, x)

            step = functools.partial(whole.update, value=value, grad=gradient, value_fn=value_fn)
            try:
                return step(gradient, state, x)
            except TypeError:  # it needs the Hessian, as ``newton`` does
                return step(gradient, state, x, hessian=jax.hessian(value_fn)(x))

        self.init, self.update = jax.jit(whole.init), jax.jit(update)


def adam_for(steps: int) -> OwnOptimizer:
    """The default for a simulated criterion, whose gradient is noisy."""
    return OwnOptimizer(optax.adam(optax.cosine_decay_schedule(0.15, steps, 0.1), b1=0.8, b2=0.99))


@dataclasses.dataclass
class Landscape:
    """The criterion and the limits as functions of some coordinates, on scales with no units."""

    evaluator: Evaluator
    coordinates: Coordinates
    start: Trial
    unit: float = 1.0
    seen: dict[bytes, Trial] = dataclasses.field(default_factory=dict)

    @functools.cached_property
    def _is_logged(self) -> bool:
        return isinstance(self.evaluator.goal.objective, Precision)

    @functools.cached_property
    def box(self) -> np.ndarray:
        """[2, coordinate]."""
        box, ends = self.coordinates.box.copy(), 0
        for setting in self.coordinates.tuned:
            own = box[:, ends : (ends := ends + setting.slot.size)]
            if self.evaluator.is_noisy and setting.is_closed and setting.is_chance:
                own += _INSIDE * np.outer([1, -1], np.ptp(own, axis=0))
        return box

    def _by_differences(self, x: np.ndarray, value: float) -> np.ndarray:
        self.evaluator.has_differenced = True
        moves = np.diag(np.where(x + _DIFFERENCE > self.box[1], -_DIFFERENCE, _DIFFERENCE))
        others = np.array([self.evaluator.value(self.coordinates.at(x + y)[0]) for y in moves])
        return (others - value) / np.diag(moves)

    def read(self, x: np.ndarray, draw: int = 0) -> Point:
        """The height and the excesses at a point, and their gradients."""
        evaluator, (layout, units, mixing) = self.evaluator, self.coordinates.at(x)
        trial = self.seen[x.tobytes()] = evaluator.sloped(layout, units, draw)
        assert trial.slopes is not None
        with np.errstate(all="ignore"):
            slopes = np.nan_to_num(trial.slopes, posinf=0, neginf=0) @ mixing
            is_lost = np.isnan(trial.slopes[0, mixing.any(1)]).any() and trial.value < math.inf
            if is_lost and evaluator.is_noisy:
                raise ValueError(_NO_GRADIENT)
            if not evaluator.in_jax or (is_lost and evaluator.is_own):
                slopes[0] = self._by_differences(x, trial.value)
            height = np.log(trial.value) if self._is_logged else trial.value / self.unit
            unit = trial.value if self._is_logged else self.unit
            scales = np.append(unit, np.hypot(1, trial.excess))
            slopes = np.nan_to_num(slopes / scales[:, None], posinf=0, neginf=0)
        return Point(x, np.append(height, np.arcsinh(trial.excess)), slopes)

    def _stepper(self, optimizer: OwnOptimizer) -> Callable[..., tuple[np.ndarray, Tree]]:
        def step(gradient: np.ndarray, state: Tree, point: Point, prices: np.ndarray) -> Tree:
            layout, units, mixing = self.coordinates.at(point.x)
            unit = None if self._is_logged else np.asarray(self.unit)
            local = _Local(self.evaluator.traced(layout, units), mixing, self.box, prices, unit)
            state = optimizer.init(point.x) if state is None else state
            value = point.figures[0] + prices @ point.figures[1:]
            update, state = optimizer.update(gradient, state, point.x, value, local)
            return np.asarray(update), state

        return step

    def descend(self, optimizer: OwnOptimizer | None, steps: int, gain: float) -> Trial:
        """The best trial on the way down, or under noise the mean of the later ones.

        A start that is over a limit first goes toward it.
        """
        x = self.coordinates.of(self.start.layout, self.start.units).clip(*self.box)
        point = within_limits(self.read, self.read(x), self.box)
        if not point.excess and point.is_sound:
            self.unit = abs(self.seen[point.x.tobytes()].value) or 1.0
            if not self._is_logged:
                point = self.read(point.x)
            if optimizer is None:
                point = quasi_newton(self.read, point, self.box, steps, gain)
            else:
                trail = stepped(self.read, point, self.box, steps, self._stepper(optimizer))
                point = self.read(trail[len(trail) // 2 :].mean(0))
            point = within_limits(self.read, point, self.box)
        if self.evaluator.is_noisy:
            return self.evaluator(self.seen[point.x.tobytes()].layout)
        return best(list(self.seen.values()))
