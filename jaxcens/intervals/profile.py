"""Profile-likelihood intervals, for parameters and for any function of them."""

from collections.abc import Sequence

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcens.core.compiling import jit, while_loop
from jaxcens.fitting.likelihood import Rows
from jaxcens.fitting.result import Fit
from jaxcens.intervals.targets import Targets
from jaxcens.numerics.logspace import epsilon, log_largest
from jaxcens.numerics.minimize import Code, Minimizer, Point
from jaxcens.numerics.roots import Bracket

_STIFFNESS = 30.0
_MOST_TRIES = 60
_FARTHEST = 1e4  # in standard errors


class _Path:
    """One side of one quantity's profile, measured in standard errors from the estimate.

    A spring pulls the quantity toward a goal. Wherever the likelihood and the spring balance, the
    point lies exactly on the profile, so no constraint has to be solved for a parameter.
    """

    def __init__(self, fit: Fit, targets: Targets, index: Array, side: Array) -> None:
        self.fit, self.targets, self.index = fit, targets, index
        self.rows = Rows.of(fit.data)
        value, stderr = targets.estimate(fit, linked=True)
        self.origin, self.unit = value[index], side * stderr[index]

    def position(self, u: Sequence[Array] | Array) -> Array:
        linked = self.targets.link(self.targets(self.fit.model.life(u)))
        return (linked[self.index] - self.origin) / self.unit

    def pull(self, goal: Array, start: Array) -> tuple[Point, Array, Array]:
        """The balance point, its position, and the root of its deviance."""

        def energy(u: Sequence[Array]) -> Array:
            spring = _STIFFNESS / 2 * (self.position(u) - goal) ** 2
            return self.fit.model.loss(self.rows, u) + spring

        point = Minimizer().run(energy, start)
        drop = self.fit.model.loss(self.rows, point.params) + self.fit.log_likelihood
        return point, self.position(point.params), jnp.sqrt(2 * jnp.maximum(drop, 0))

    def crossing(self, z: Array) -> Array:
        """The linked value at which the root of the deviance reaches ``z``; infinite if never."""
        tolerance = epsilon() ** 0.35

        def step(carry: tuple[Bracket, Array, Array, int]) -> tuple[Bracket, Array, Array, int]:
            bracket, start, _, tries = carry
            point, position, root = self.pull(bracket.x, start)
            slope = _STIFFNESS * (bracket.x - position) / root
            sound = (point.code <= Code.NO_MAXIMUM) & (abs(point.params).max() < log_largest() / 2)
            miss = jnp.where(sound | (root < z), root - z, jnp.inf)
            end = jnp.where(sound & (abs(miss) <= tolerance), position - miss / slope, jnp.inf)
            start = jnp.where((point.code == Code.CONVERGED) & (miss < 1), point.params, start)
            return bracket.advance(miss, slope, tolerance), start, end, tries + 1

        def unfinished(carry: tuple[Bracket, Array, Array, int]) -> Array:
            bracket, _, _, tries = carry
            near = (bracket.low < _FARTHEST) & (bracket.high - bracket.low > 1e-3 * tolerance)
            return ~bracket.done & near & (tries < _MOST_TRIES) & (abs(self.unit) > 0)

        bracket = Bracket.around(z * (1 + 1 / _STIFFNESS))._replace(low=jnp.zeros_like(z))
        end = while_loop(unfinished, step, (bracket, self.fit.coordinates, jnp.zeros_like(z), 0))[2]
        return self.origin + self.unit * end


@jit
def profile_ends(fit: Fit, targets: Targets, z: Array) -> Array:
    """Lower and upper ends. A side that never reaches the threshold gets the end of the range."""
    size = len(targets.positive)
    tasks = jnp.tile(jnp.arange(size), 2), jnp.repeat(jnp.array([-1.0, 1.0]), size)
    ends = lax.map(lambda task: _Path(fit, targets, *task).crossing(z), tasks)
    return targets.unlink(ends.reshape(2, size))


@jit
def profile_curve(fit: Fit, targets: Targets, goals: Array) -> tuple[Array, Array]:
    """Values of the first quantity, near ``goals`` standard errors out, and the deviance there."""
    path = _Path(fit, targets, jnp.asarray(0), jnp.asarray(1.0))
    _, positions, roots = lax.map(lambda goal: path.pull(goal, fit.coordinates), goals)
    return targets.unlink((path.origin + path.unit * positions)[:, None])[:, 0], roots**2


@jit(static="names")
def profile_surface(fit: Fit, names: tuple[str, str], steps: Array) -> tuple[Array, Array, Array]:
    """Two parameters on a grid of ``steps`` along whitened axes, and the profile deviance there."""
    model, rows = fit.model, Rows.of(fit.data)
    held = np.array([model.free.index(name) for name in names])
    rest = np.setdiff1d(np.arange(len(model.free)), held)
    root = jnp.linalg.cholesky(fit.coordinate_covariance[np.ix_(held, held)])

    def at(z: Array) -> tuple[Array, Array, Array]:
        # The quadratic approximation's best values for the rest start their search.
        u = fit.coordinates + fit.coordinate_covariance[:, held] @ jnp.linalg.solve(root.T, z)
        loss = model.loss(rows, u)
        if len(rest):
            best = Minimizer().run(
                lambda v: model.loss(rows, u.at[rest].set(jnp.stack(v))), u[rest]
            )
            loss = best.value
        life = model.life(u)
        return getattr(life, names[0]), getattr(life, names[1]), 2 * (loss + fit.log_likelihood)

    return lax.map(lambda line: lax.map(at, line), jnp.stack(jnp.meshgrid(steps, steps), -1))
