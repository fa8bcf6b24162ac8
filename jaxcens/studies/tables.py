"""What a study's intervals would simulate alike in every replication, simulated once."""

import jax
import jax.numpy as jnp
from jax import Array

from jaxcens.core.compiling import jit
from jaxcens.core.pytree import replaced
from jaxcens.core.reporting.interval import central_level, tails_of
from jaxcens.data.rows import Rows
from jaxcens.fitting.batch import fit_each
from jaxcens.fitting.model import Model
from jaxcens.fitting.replay import replayed_tests
from jaxcens.intervals.calibrated import ThresholdTable
from jaxcens.intervals.exponential import is_exponential
from jaxcens.intervals.pivotal import Pivots, check_pivots, check_plan_has_pivots
from jaxcens.intervals.request import Tables
from jaxcens.intervals.signed_roots import RootSimulation
from jaxcens.lifetimes.base import Lifetime
from jaxcens.models.columns import causes_of
from jaxcens.plans.base import Plan
from jaxcens.plans.padding import PaddedPlan
from jaxcens.plans.streams import side_key
from jaxcens.studies.estimators import Estimator
from jaxcens.studies.setup import StudySetup

_RUNS = 2**17  # all replications share their error, which is 0.06 points in a tail of 5%
_MOST_ROWS = 2**17  # of the tests that are simulated at a time


def with_tables(setup: StudySetup, plan: Plan) -> StudySetup:
    """The setup, with tables for each estimator that is a method of ``fit``.

    They are simulated under the truth. Nothing in them depends on that but through a pivot, so each
    replication gets the interval that it would have simulated for itself.
    """

    def tabulated(one: Estimator) -> Estimator:
        if one.model is None or not {"calibrated", "pivotal"} & set(one.intervals):
            return one
        thresholds = (
            _thresholds(setup, one, one.model, plan) if "calibrated" in one.intervals else None
        )
        pivots = _pivots(setup, one, one.model, plan) if "pivotal" in one.intervals else None
        return replaced(one, tables=Tables(thresholds, pivots))

    return replaced(setup, estimators=tuple(map(tabulated, setup.estimators)))


@jit
def _coordinates(model: Model, life: Lifetime) -> Array:
    return model.coordinates(life.params)


def _thresholds(
    setup: StudySetup, one: Estimator, model: Model, plan: Plan
) -> ThresholdTable | None:
    can_have = plan.ignores_time() or len(model.free) == 1
    if not can_have or model.has_many_starts or causes_of(type(setup.life)):
        return None
    tails, key = tails_of(central_level(setup.level, setup.side)), side_key(setup.key, 1)
    simulation = RootSimulation(model, one.targets, setup.padded, key, tails, None, _RUNS - 1)
    return ThresholdTable.of(simulation, _coordinates(model, setup.life), plan.ignores_time())


@jit(effort="batched")
def _refitted(model: Model, life: Lifetime, padded: PaddedPlan, key: Array) -> tuple[Array, Rows]:
    """The coordinates of many fits, and the rows of one test."""
    indices = jnp.arange(_RUNS)
    size = min(1 << (_MOST_ROWS // padded.rows).bit_length(), _RUNS)

    def fitted(indices: Array) -> tuple[Array, Rows]:
        tests = replayed_tests(key, indices, life, padded, None)
        return fit_each(model, tests, life).coordinates, Rows.of(
            jax.tree.map(lambda x: x[0], tests)
        )

    fits, rows = jax.lax.map(fitted, indices.reshape(-1, size))
    return fits.reshape(_RUNS, -1), jax.tree.map(lambda x: x[0], rows)


def _pivots(setup: StudySetup, one: Estimator, model: Model, plan: Plan) -> Pivots | None:
    if is_exponential(type(setup.life)):  # whose pivots have formulas
        return None
    check_plan_has_pivots(model, plan)
    fits, rows = _refitted(model, setup.life, setup.padded, side_key(setup.key, 1))
    pivots = Pivots(_coordinates(model, setup.life), fits)
    check_pivots(model, rows, one.targets, pivots)
    return pivots
