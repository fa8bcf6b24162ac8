"""Fitting a family to one test."""

import functools
from collections.abc import Mapping
from typing import TYPE_CHECKING

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.tree_util import Partial

from jaxcens.core.checks import as_floats, check_choice, is_traced, whole_number
from jaxcens.core.compiling import broadcasting, is_outermost, jit
from jaxcens.core.loops import varying_alike
from jaxcens.core.pytree import ranges_of, replaced
from jaxcens.core.types import Scalar, Tree
from jaxcens.data.kinds import warn_of_pooling
from jaxcens.data.lifetest import LifeTest, check_data, padded
from jaxcens.fitting.likelihood import Rows
from jaxcens.fitting.model import OBJECTIVES, Model, parameter_values
from jaxcens.fitting.result import Fit
from jaxcens.fitting.start import Sketch, starting_point
from jaxcens.lifetimes.base import Lifetime
from jaxcens.numerics.jets import derivatives
from jaxcens.numerics.linalg import factorize
from jaxcens.numerics.minimize import Code, Minimizer, Optimizer, Point
from jaxcens.numerics.restarts import run_with_restarts

if TYPE_CHECKING:
    import optax

_FLAT = 1e3  # a standard error, in the model's coordinates
_SMALL = 4096  # rows up to which compiling outlasts a fit


def fit(
    family: type[Lifetime],
    data: LifeTest,
    *,
    fixed: Mapping[str, Scalar] | None = None,
    start: Mapping[str, Scalar] | Lifetime | None = None,
    optimizer: "optax.GradientTransformation | None" = None,
    method: str = "likelihood",
    max_steps: int | None = None,
) -> Fit:
    """Estimate a family's parameters by maximum likelihood, or by ``method="spacings"``.

    Args:
        family: a ``Lifetime`` class.
        data: one test. Use ``jax.vmap`` for a batch; each lane gets its own status.
        fixed: values of parameters to hold.
        start: starting values for some or all of the others. They are never required.
        optimizer: any optax optimiser, in place of ``newton()``.
        method: "likelihood" or "spacings".
        max_steps: 300 for the default optimiser and 20,000 for another, unless given.

    The estimates are differentiable in the times and in the fixed values. With no failures and one
    free parameter there is no estimate, but ``interval`` gives a one-sided bound.

    >>> import jaxcens as jc
    >>> result = jc.fit(jc.Weibull, jc.datasets.insulating_fluid())
    >>> print(result.distribution)
    Weibull(shape=0.9743234, scale=9.225424)
    """
    check_choice("method", method, OBJECTIVES)
    model = Model.of(family, fixed, method)
    check_data(data)
    model = model.for_data(data)
    if len(model.free) > 1:
        check_failures(data)
    warn_of_pooling(data)
    given = start.params if isinstance(start, Lifetime) else start or {}
    for name in given:
        check_choice(f"{family.__name__} parameter in start:", name, ranges_of(family))
    given = parameter_values(family, {k: v for k, v in given.items() if k in model.free})
    limit = None if max_steps is None else whole_number("max_steps", max_steps)
    traced, whole = None, padded(data)
    rows, sketch = _prepare(whole)
    if optimizer is not None:
        traced = Optimizer.of(optimizer, _objective(model, rows), jnp.zeros(len(model.free)))
    is_small = is_outermost() and len(whole.times) <= _SMALL
    minimizer = Minimizer(traced, limit, confirm=True, compact=is_small)
    result = _fit(model, whole, rows, sketch, as_floats(given), minimizer)
    return replaced(result, data=data)


def _objective(model: Model, rows: Rows) -> Partial:
    return Partial(Model.loss, model, rows)


def check_failures(data: LifeTest) -> None:
    """Require one test with something to fit."""
    check_data(data)
    if not is_traced(data.failed) and not np.asarray(data.failed).any():
        raise ValueError(
            "data has no failures, so no lifetime can be estimated from it. For a one-sided bound, "
            "hold all the parameters but one fixed, such as a Weibull's shape"
        )


@jit
def _prepare(data: LifeTest) -> tuple[Rows, Sketch]:
    """The work that is the same for every family, and so is compiled once."""
    rows = Rows.of(data)
    return rows, Sketch.of(rows)


@jit
def _fit(
    model: Model,
    data: LifeTest,
    rows: Rows,
    sketch: Sketch,
    given: Mapping[str, Scalar],
    minimizer: Minimizer,
) -> Fit:
    still_model, still_rows, given, minimizer = lax.stop_gradient((model, rows, given, minimizer))
    start = starting_point(still_model, sketch, given)
    loss, start = _objective(still_model, still_rows), varying_alike(start, model, rows)
    if model.has_one_peak:
        point = minimizer.run(loss, start)
    else:
        # A user's own start, optimiser or limit is not second-guessed, short of running off.
        is_own = given or minimizer.optimizer or minimizer.max_steps
        codes = [Code.NO_MAXIMUM, *([] if is_own else [Code.STEP_LIMIT, Code.INVALID_INPUT])]
        point = run_with_restarts(minimizer, loss, start, jnp.array(codes))
    u, value, hessian = _implicit(model, rows, point.params, point.value, point.hessian)
    return finish(model, data, start, point._replace(params=u, value=value, hessian=hessian))


@jax.custom_jvp
def _implicit(model: Model, rows: Rows, *optimum: Array) -> tuple[Array, ...]:
    """The optimum's coordinates, value and Hessian, given their dependence on model and data."""
    return optimum


@_implicit.defjvp
@broadcasting
def _implicit_jvp(primals: Tree, tangents: Tree) -> tuple[Tree, Tree]:
    optimum = _implicit(*primals)

    def moved(model: Model, rows: Rows) -> tuple[Array, ...]:
        # A Newton step from the optimum goes nowhere, but has the optimum's derivative.
        loss, u = functools.partial(model.loss, rows), optimum[0]
        _, gradient, hessian = derivatives(loss, u)
        u -= jnp.stack(factorize(hessian).solve(gradient))
        value, _, hessian = derivatives(loss, u)
        return u, value, hessian

    return optimum, jax.jvp(moved, primals[:2], tangents[:2])[1]


def finish(model: Model, data: LifeTest, start: Array, point: Point) -> Fit:
    """The end of a search as a ``Fit``, which reports the likelihood whatever was maximised."""
    if model.method != "likelihood":
        point = point._replace(value=-Rows.of(data).log_likelihood(model.life(point.params)))
    if data.since is not None:
        # An interval's chance can round to its limit, and leave a plateau that passes for a peak.
        is_flat = jnp.diag(factorize(point.hessian).inverse()).max() > _FLAT**2
        point = point._replace(
            code=jnp.where(is_flat & (point.code == Code.CONVERGED), Code.NO_MAXIMUM, point.code)
        )
    return Fit.of(model, data, start, point)
