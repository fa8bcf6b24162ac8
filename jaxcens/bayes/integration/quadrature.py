"""One posterior of up to three parameters: on the lattice, or if that fails a check, in boxes."""

import functools
from collections.abc import Callable, Iterator

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcens.bayes.integration.boxes import MOST_ERROR, Boxes
from jaxcens.bayes.integration.doubling import Accuracy
from jaxcens.bayes.integration.lattice import integrate, weighted_points
from jaxcens.bayes.integration.mode_search import Modes, find_modes
from jaxcens.bayes.integration.slopes import integrate_with_slopes
from jaxcens.bayes.log_posterior import LogPosterior
from jaxcens.bayes.losses import loss_for
from jaxcens.bayes.question import Answer, Question
from jaxcens.core.checks import as_array, has_nan, is_traced
from jaxcens.core.compiling import eagerly_unless_traced, jit
from jaxcens.core.parallel import compile_together
from jaxcens.core.pytree import Pytree
from jaxcens.fitting.scales import scales_of
from jaxcens.lifetimes.quantity import Quantity

_SEARCHES = jit(find_modes, effort="hasty"), jit(find_modes)  # for few rows, and for many
_integrate, _weighted_points = jit(integrate), jit(weighted_points)
_with_slopes = jit(integrate_with_slopes)


def _mean_of(density: LogPosterior, name: str) -> Question:
    life, free = density.model.template, density.model.free
    of = (Quantity.of(name, life, free),)
    return Question(of, (loss_for("squared"),), scale=scales_of([name], of, life)[0])


class Quadrature(Pytree):
    """A posterior whose modes are known. Under a transformation, there are no boxes to turn to."""

    density: LogPosterior
    accuracy: Accuracy
    modes: Modes

    @classmethod
    def of(cls, density: LogPosterior, accuracy: Accuracy) -> "Quadrature":
        """Search for the modes. That compiles beside the first integration."""
        search = _SEARCHES[density.evidence[0].size > 256]

        def programs() -> Iterator[tuple[Callable[..., object], tuple[object, ...]]]:
            modes = jax.eval_shape(search, density)
            yield search, (density,)
            first = _mean_of(density, density.model.free[0]).widened()
            yield _integrate, (density, modes, first, accuracy)

        compile_together(programs())
        return cls(density, accuracy, search(lax.stop_gradient(density)))

    @functools.cached_property
    def _known(self) -> dict[object, Answer]:
        return {}

    @functools.cached_property
    def _boxes(self) -> Boxes:
        with jax.core.eval_context():
            return Boxes(self.density, self.modes)

    def _on_lattice(self, question: Question) -> Answer:
        """A parameter's mean and intervals are found together, by one program, and are kept."""
        if is_traced(self, question):
            return _with_slopes(self.density, self.modes, question, self.accuracy)
        if not question.is_usual:
            return _integrate(self.density, self.modes, question, self.accuracy)
        with jax.core.eval_context():
            wide = question.widened()
            key = wide.of[0].position, *np.r_[wide.chances, wide.level].round(15)
            if key not in self._known:
                self._known[key] = _integrate(self.density, self.modes, wide, self.accuracy)
        return self._known[key]

    def _mean_error(self, name: str) -> Array:
        with eagerly_unless_traced(self):
            return self._on_lattice(_mean_of(self.density, name)).error

    @property
    def _is_caught(self) -> bool:
        return is_traced(self) or bool(np.isfinite(self._mean_error(self.density.model.free[0])))

    @property
    def is_trusted(self) -> bool:
        """Whether the lattice or the boxes hold the posterior's mass."""
        return self._is_caught or self._boxes.error <= MOST_ERROR

    @property
    def error(self) -> Array:
        """A bound on the relative error of the mass and of the parameters' means."""
        if self.modes.logs.ndim > 1:
            return jax.vmap(lambda x: x.error)(self)
        if not self._is_caught:
            return as_array(self._boxes.error + self._boxes.tolerance)
        return functools.reduce(jnp.maximum, map(self._mean_error, self.density.model.free))

    def answer(self, question: Question) -> Answer:
        """For one quantity."""
        if is_traced(question) or self._is_caught or not self.is_trusted:
            answer = self._on_lattice(question)
            if not question.is_lost_in(answer) or not self._boxes.error <= MOST_ERROR:
                return answer
        return self._boxes.answer(question)

    @functools.cached_property
    def points(self) -> tuple[Array, Array]:
        """Coordinates in rows, and weights that add up to 1, or are NaN if in doubt."""
        with eagerly_unless_traced(self):
            u, weights = _weighted_points(self.density, self.modes)
            is_lost = has_nan(weights) and self._boxes.error <= MOST_ERROR
            return self._boxes.weighted_points() if is_lost else (u, weights)

    def draws(self, key: Array, shape: tuple[int, int]) -> Array:
        """Coordinates by chain and draw."""
        u, weights = self.points
        return jax.random.choice(key, u, shape, p=weights) + 0 * weights[0]
