"""Fitting a family to one test."""

import functools
from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array, lax

from jaxcens.core.checks import as_floats, check_choice, is_traced, whole_number
from jaxcens.data.lifetest import LifeTest, check_data
from jaxcens.inference.likelihood import Rows
from jaxcens.inference.model import OBJECTIVES, Model, parameter_values
from jaxcens.inference.result import Fit
from jaxcens.inference.start import starting_point
from jaxcens.lifetimes.base import Lifetime
from jaxcens.numerics.linalg import factorize
from jaxcens.numerics.minimize import Code, Minimizer, Point, derivatives


def fit(
    family: type[Lifetime],
    data: LifeTest,
    *,
    fixed: Mapping[str, Any] | None = None,
    start: Mapping[str, Any] | Lifetime | None = None,
    optimizer: optax.GradientTransformation | None = None,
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

    The estimates are differentiable in the times and in the fixed values.

    >>> import jaxcens as jc
    >>> result = jc.fit(jc.Weibull, jc.datasets.insulating_fluid())
    >>> print(result.distribution)
    Weibull(shape=0.9743234, scale=9.225424)
    """
    check_choice("method", method, OBJECTIVES)
    model = Model.of(family, fixed, method)
    check_failures(data)
    given = start.params if isinstance(start, Lifetime) else start or {}
    for name in given:
        check_choice(f"{family.__name__} parameter in start:", name, family._ranges)
    given = parameter_values(family, {k: v for k, v in given.items() if k in model.free})
    limit = None if max_steps is None else whole_number("max_steps", max_steps)
    return _fit(model, data, as_floats(given), Minimizer(optimizer, limit))


def check_failures(data: LifeTest) -> None:
    """Require one test with something to fit."""
    check_data(data)
    if not is_traced(data.failed) and not np.any(data.failed):
        raise ValueError("data has no failures, so no lifetime can be estimated from it")


@functools.partial(jax.jit, static_argnames="minimizer")
def _fit(model: Model, data: LifeTest, given: dict[str, Array], minimizer: Minimizer) -> Fit:
    rows = Rows.of(data)
    still_model, still_rows, given = lax.stop_gradient((model, rows, given))
    start = starting_point(still_model, still_rows, given)
    point = minimizer.run(functools.partial(still_model.loss, still_rows), start)

    # The search is hidden from autodiff. A Newton step from the maximum goes nowhere but has the
    # implicit derivative, and a second evaluation carries that into the value and the Hessian.
    def polish(point: Point, _: None) -> tuple[Point, None]:
        value, gradient, hessian = derivatives(functools.partial(model.loss, rows), point.params)
        step = jnp.stack(factorize(hessian).solve(gradient))
        params = point.params - jnp.where(point.code == Code.CONVERGED, step, 0)
        return point._replace(params=params, value=value, hessian=hessian), None

    point = lax.scan(polish, point, length=2)[0]
    return finish(model, data, start, point)


def finish(model: Model, data: LifeTest, start: Array, point: Point) -> Fit:
    """The end of a search as a ``Fit``, which reports the likelihood whatever was maximised."""
    if model.method != "likelihood":
        point = point._replace(value=-Rows.of(data).log_likelihood(model.life(point.params)))
    return Fit._of(model, data, start, point)
