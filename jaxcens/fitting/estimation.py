"""Fitting a family to one test."""

import functools
from collections.abc import Mapping
from typing import TYPE_CHECKING

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcens.core.checks import as_floats, check_choice, is_traced, whole_number
from jaxcens.core.compiling import broadcasting, is_untransformed, jit
from jaxcens.core.loops import varying_alike
from jaxcens.core.pytree import ranges_of, replaced
from jaxcens.core.types import Scalar, Tree
from jaxcens.data.lifetest import LifeTest, check_data
from jaxcens.data.requirements import warn_of_pooling
from jaxcens.data.rows import Rows
from jaxcens.fitting.model import Model, parameter_values
from jaxcens.fitting.multistart import MOST_RIVALS, best_maximum, loss_function
from jaxcens.fitting.objectives.base import Objective
from jaxcens.fitting.objectives.likelihood import total_log_likelihood
from jaxcens.fitting.objectives.own import ObjectiveFunction, Penalty
from jaxcens.fitting.reparameterization import EDGE
from jaxcens.fitting.result import Fit
from jaxcens.fitting.start import DataSummary, starting_point, starting_points
from jaxcens.lifetimes.base import Lifetime, template_of
from jaxcens.models.built import family_for
from jaxcens.models.columns import columns_read, on_axis_of
from jaxcens.models.tree import subgroups_needing_failures
from jaxcens.numerics.linalg import factorize
from jaxcens.numerics.search.derivatives import derivatives
from jaxcens.numerics.search.minimize import Minimizer, Optimizer, SearchResult, StatusCode
from jaxcens.numerics.search.restarts import search_with_retries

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
    method: str | ObjectiveFunction = "likelihood",
    penalty: Penalty | None = None,
    max_steps: int | None = None,
) -> Fit:
    """Estimate a family's parameters by maximum likelihood, or by another method.

    The estimates are differentiable in the times and in the fixed values. With no failures and one
    free parameter there is no estimate, but ``interval`` gives a one-sided bound.

    Args:
        family: a ``Lifetime`` class.
        data: one test. Use ``jax.vmap`` for a batch, in which each test gets its own status.
        fixed: values of parameters to hold.
        start: starting values for some or all of the others. They are never required.
        optimizer: any optax optimiser, in place of ``newton()``.
        method: "likelihood", "spacings", "least-squares", "weighted-least-squares",
            "cramer-von-mises" or "rank-regression"; for a location-scale family, "blue" (best
            linear unbiased) or "approximate" (maximum likelihood, linearised). Or your own
            objective: a smooth JAX function of a lifetime and a test, to minimise. Its fit has no
            standard errors, and takes its intervals from the percentile bootstrap.
        penalty: a JAX function of a lifetime, which is taken off the log-likelihood or the log
            spacings, or added to your objective. Standard errors and profile intervals are then
            those of the penalised likelihood.
        max_steps: 300 for the default optimiser and 20,000 for another, unless given.

    Returns:
        A ``Fit``. If the search failed, its estimates are NaN and its ``status`` says why.

    Raises:
        ValueError: if nothing failed and more than one parameter is free; or if the method cannot
            take the data, as only the likelihood can take intervals or truncation.

    >>> import jaxcens as jc
    >>> data = jc.datasets.insulating_fluid()
    >>> print(jc.fit(jc.Weibull, data).distribution)
    Weibull(shape=0.9743234, scale=9.225424)
    >>> print(jc.fit(jc.Weibull, data, penalty=lambda life: (life.shape - 2) ** 2).distribution)
    Weibull(shape=1.144081, scale=8.483268)
    """
    template_of(family)
    check_data(data)
    family = family_for(family, data)
    data = on_axis_of(family, data)
    model = Model.of(family, fixed, method, penalty).for_data(data)
    if len(model.free) > 1:
        check_failures(data)
    warn_of_pooling(data, *columns_read(family))
    given = start.params if isinstance(start, Lifetime) else start or {}
    for name in given:
        check_choice(f"{family.__name__} parameter in start:", name, ranges_of(family))
    given = parameter_values(family, {k: v for k, v in given.items() if k in model.free})
    limit = None if max_steps is None else whole_number("max_steps", max_steps)
    traced, whole = None, model.seen(data)
    model = model.traced_for(whole)
    compilable = model.compilable()
    rows, summary = _prepare(compilable.objective, whole, model.reparameterization is None)
    if optimizer is not None:
        traced = Optimizer.of(
            optimizer, loss_function(compilable, rows), jnp.zeros(len(model.free))
        )
    is_small = is_untransformed() and len(whole.times) <= _SMALL
    minimizer = Minimizer(traced, limit, confirm=True, compact=is_small)
    result = _fit(compilable, whole, rows, summary, as_floats(given), minimizer)
    return replaced(result, data=data, model=model)


def check_failures(data: LifeTest) -> None:
    """Require one test with something to fit."""
    check_data(data)
    if not is_traced(data.failed) and not np.asarray(data.failed).any():
        raise ValueError(
            "data has no failures, so no lifetime can be estimated from it. For a one-sided bound, "
            "hold all the parameters but one fixed, such as a Weibull's shape"
        )


@jit(static="is_summarised")
def _prepare(
    objective: Objective, data: LifeTest, is_summarised: bool
) -> tuple[Rows, DataSummary | None]:
    """The work that is the same for every family, and so is compiled once."""
    rows = objective.rows(data)
    return rows, DataSummary.of(rows, data.axis) if is_summarised else None


@jit
def _fit(
    model: Model,
    data: LifeTest,
    rows: Rows,
    summary: DataSummary | None,
    given: Mapping[str, Scalar],
    minimizer: Minimizer,
) -> Fit:
    start, point, rivals = search(*lax.stop_gradient((model, rows, summary, given, minimizer)))
    u, value, hessian = _implicit(model, rows, point.params, point.value, point.hessian)
    point = point._replace(params=u, value=value, hessian=hessian)
    return fit_at(model, data, rows, start, point, rivals)


def search(
    model: Model,
    rows: Rows,
    summary: DataSummary | None,
    given: Mapping[str, Scalar],
    minimizer: Minimizer,
) -> tuple[Array, SearchResult, Array | None]:
    """A start, the best point that is found from it or from any others, and any rival peaks."""
    starts = (
        starting_point(model, summary, given)[None]
        if summary
        else starting_points(model, rows, given, to_fit=True)
    )
    starts = varying_alike(starts, model, rows)
    model = model.rescaled(jax.tree.map(lambda x: x[None], rows), starts[0])
    loss = loss_function(model, rows)
    if model.has_many_starts:
        return starts[len(starts) // 2], *best_maximum(model, rows, starts, minimizer)
    if model.has_one_peak:
        return starts[0], minimizer.run(loss, starts[0]), None
    # A user's own start, optimiser or limit is not second-guessed, short of running off.
    is_own = given or minimizer.optimizer or minimizer.max_steps
    codes = [
        StatusCode.NO_MAXIMUM,
        *([] if is_own else [StatusCode.STEP_LIMIT, StatusCode.INVALID_INPUT]),
    ]
    point = search_with_retries(functools.partial(minimizer.run, loss), starts[0], codes)
    return starts[0], point, None


def following(model: Model, rows: Rows, optimum: Array) -> Array:
    """The coordinates of an optimum that has been found, with their derivatives in the rows."""
    return _implicit(model, rows, optimum, 0 * optimum[0], jnp.outer(optimum, 0 * optimum))[0]


@jax.custom_jvp
def _implicit(model: Model, rows: Rows, *optimum: Array) -> tuple[Array, ...]:
    """The optimum's coordinates, value and Hessian, given their dependence on model and data."""
    return optimum


@_implicit.defjvp
@broadcasting
def _implicit_jvp(
    primals: Tree, tangents: tuple[object, ...]
) -> tuple[tuple[Array, ...], tuple[Array, ...]]:
    optimum = _implicit(*primals)

    def moved(model: Model, rows: Rows) -> tuple[Array, ...]:
        # A Newton step from the optimum goes nowhere, but has the optimum's derivative.
        loss, u = functools.partial(model.loss, rows), optimum[0]
        _, gradient, hessian = derivatives(loss, u)
        u -= jnp.stack(factorize(_inside(u, hessian)).solve(jnp.where(abs(u) == EDGE, 0, gradient)))
        value, _, hessian = derivatives(loss, u)
        return u, value, _inside(u, hessian)

    return optimum, jax.jvp(moved, primals[:2], tangents[:2])[1]


def _inside(u: Array, hessian: Array) -> Array:
    """The Hessian with the unit matrix for any coordinate that is at an edge."""
    is_edge = abs(u) == EDGE
    return jnp.where(is_edge[:, None] | is_edge, jnp.eye(len(u), dtype=u.dtype), hessian)


def fit_at(
    model: Model,
    data: LifeTest,
    rows: Rows,
    start: Array,
    point: SearchResult,
    rivals: Array | None = None,
) -> Fit:
    """The end of a search as a ``Fit``, which reports the likelihood whatever was maximised."""
    objective = model.objective
    if data.since is not None or data.cutoff is not None or model.has_many_starts:
        # An interval's chance can round to its limit, and leave a plateau that passes for a peak.
        is_flat = jnp.diag(factorize(point.hessian).inverse()).max() > _FLAT**2
        point = point._replace(
            code=jnp.where(
                is_flat & (point.code == StatusCode.CONVERGED), StatusCode.NO_MAXIMUM, point.code
            )
        )
    # A user's penalty or objective can give any model a maximum.
    if model.reparameterization and not objective.users_functions:
        for subgroup in subgroups_needing_failures(type(model.template), rows, model.free):
            code = jnp.where(subgroup.failures > 0, point.code, StatusCode.NO_MAXIMUM)
            point = point._replace(code=code)
    point = point._replace(
        hessian=objective.precision(point.hessian, rows, model.life, point.params)
    )
    if model.has_many_starts and rivals is None:
        rivals = jnp.full((MOST_RIVALS, len(start)), jnp.nan, start.dtype)
    result = replaced(Fit.of(model, data, start, point), rivals=rivals)
    if objective.label == "likelihood":
        return result
    log_likelihood = total_log_likelihood(rows, model.life(point.params))
    is_lost = jnp.isnan(result.minimum)
    return replaced(result, log_likelihood=jnp.where(is_lost, jnp.nan, log_likelihood))
