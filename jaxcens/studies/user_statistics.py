"""The statistics that a user gives a study, traced as they are at the time of the call."""

from collections.abc import Callable, Mapping
from typing import TypeVar

import jax
import jax.numpy as jnp

from jaxcens.core.traced_functions import TracedFunction
from jaxcens.core.types import Numbers, Tree
from jaxcens.data.lifetest import LifeTest
from jaxcens.fitting.estimation import fit_at
from jaxcens.fitting.model import Model
from jaxcens.fitting.result import Fit
from jaxcens.numerics.search.minimize import Minimizer
from jaxcens.studies.estimators import Estimator, EstimatorSet

Statistic = Callable[[LifeTest, Tree], Numbers]
T = TypeVar("T")


def as_shown(
    estimators: tuple[Estimator, ...] | list[Estimator], results: list[T]
) -> T | dict[str, T]:
    """What a statistic is given: the one result, or a dict of them all by label."""
    if not estimators[0].label:
        return results[0]
    return {one.label: result for one, result in zip(estimators, results, strict=True)}


def _blank_fit(model: Model, data: LifeTest) -> Fit:
    """A fit that has the form of the study's own, and has done no work."""
    start = jnp.zeros(len(model.free))
    return fit_at(model, data, model.rows(data), start, Minimizer().begin(start).best)


def _shapes(one: Estimator, data: LifeTest) -> Tree:
    if one.program:
        return one.program.output
    if one.model:
        return jax.eval_shape(_blank_fit, one.model, data)
    return dict.fromkeys(one.names, jax.ShapeDtypeStruct((), jnp.result_type(float)))


def trace_statistics(
    estimator_set: EstimatorSet, statistics: Mapping[str, Statistic]
) -> dict[str, TracedFunction]:
    """Trace them on a test and its estimates. Refuse a key of an estimate that nothing reads."""
    estimators = estimator_set.estimators
    if not (statistics or any(one.program for one in estimators)):
        return {}
    data = estimator_set.data()
    results = [_shapes(one, data) for one in estimators]

    def scalar(f: Statistic) -> TracedFunction:
        shown = as_shown(estimators, results)
        return TracedFunction.of(
            lambda *pair: jnp.asarray(f(*pair), float).reshape(()), data, shown
        )

    traced = {name: scalar(f) for name, f in statistics.items()}
    known, reads = (
        [*estimator_set.truth.params, *estimator_set.wanted],
        [x.reads[1] for x in traced.values()],
    )
    for one, result in zip(estimators, results, strict=True):
        for key in result if isinstance(result, Mapping) else ():
            is_read = (jax.tree.leaves((x[one.label] if one.label else x)[key]) for x in reads)
            if key not in known and not any(map(any, is_read)):
                raise ValueError(
                    f"the estimator gives {key!r}, which is not used: it is no parameter and no "
                    f"name in of ({', '.join(dict.fromkeys(known))}), and no statistic reads it"
                )
    return traced
