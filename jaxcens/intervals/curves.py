"""The profile likelihood as a curve and as a surface, for drawing."""

from collections.abc import Sequence

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcens.core.compiling import jit
from jaxcens.data.rows import Rows
from jaxcens.fitting.result import Fit
from jaxcens.intervals.targets import Targets
from jaxcens.numerics.search.minimize import Minimizer, StatusCode

_STIFFNESS = 30.0


@jit
def profile_curve(fit: Fit, targets: Targets, goals: Array) -> tuple[Array, Array]:
    """Values of the first quantity, near ``goals`` standard errors out, and the deviance there.

    A spring pulls the quantity toward each goal. Wherever the likelihood and the spring balance,
    the point lies on the profile. Where no balance is found, the deviance is NaN.
    """
    model, rows, targets = fit.model, Rows.of(fit.data), targets.stabilized()
    center, unit = (x[0] for x in targets.estimate(fit, linked=True))

    def pull(goal: Array) -> tuple[Array, Array]:
        def energy(u: Sequence[Array]) -> Array:
            position = (targets.linked(model.life(u))[0] - center) / unit
            return model.loss(rows, u) + _STIFFNESS / 2 * (position - goal) ** 2

        point = Minimizer().run(energy, fit.coordinates)
        deviance = 2 * (model.loss(rows, point.params) - fit.minimum)
        is_found = point.code <= StatusCode.NO_MAXIMUM
        return targets(model.life(point.params))[0], jnp.where(is_found, deviance, jnp.nan)

    return lax.map(pull, goals)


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
        return getattr(life, names[0]), getattr(life, names[1]), 2 * (loss - fit.minimum)

    return lax.map(lambda line: lax.map(at, line), jnp.stack(jnp.meshgrid(steps, steps), -1))
