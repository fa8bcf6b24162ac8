"""The functions that a user gives a study, traced as they are at the time of the call."""

from collections.abc import Callable, Mapping
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcens.core.checks import as_floats
from jaxcens.core.compiling import jit
from jaxcens.core.programs import Program
from jaxcens.core.pytree import replaced
from jaxcens.core.types import Numbers, Tree
from jaxcens.data.lifetest import LifeTest
from jaxcens.fitting.estimation import finish
from jaxcens.fitting.model import Model
from jaxcens.fitting.result import Fit
from jaxcens.intervals.targets import Targets, find_targets
from jaxcens.lifetimes.base import Lifetime
from jaxcens.lifetimes.quantity import Of, Quantity
from jaxcens.numerics.minimize import Minimizer
from jaxcens.plans.base import Plan
from jaxcens.plans.padding import Padded
from jaxcens.plans.sampler import simulate
from jaxcens.studies.kernel import Estimate, estimated_life

Statistic = Callable[[LifeTest, Tree], Numbers]


class Programs(NamedTuple):
    """The estimator and the statistics, and a member of the family that the estimates are in."""

    estimator: Program | None
    statistics: dict[str, Program]
    estimated: Lifetime


def trace_functions(
    key: Array,
    life: Lifetime,
    plan: Plan,
    model: Model,
    estimator: str | Callable[[LifeTest], Estimate],
    statistics: Mapping[str, Statistic],
) -> Programs:
    """Trace the estimator on a test of the plan, and the statistics on that and its estimate."""
    if not (callable(estimator) or statistics):
        return Programs(None, {}, life)
    data = jax.eval_shape(lambda: simulate(key, life, Padded.exactly(plan)))
    program = Program.of(estimator, data) if callable(estimator) else None
    result = program.output if program else jax.eval_shape(lambda x: _own_fit(model, x), data)
    estimated = jax.eval_shape(lambda x: estimated_life(x, life, model.free), result)
    if type(estimated) is not type(life):
        estimated = jax.tree.map(lambda _: np.float64(0.5), estimated)

    def scalar(f: Statistic) -> Program:
        return Program.of(lambda *pair: jnp.asarray(f(*pair), float).reshape(()), data, result)

    traced = {name: scalar(f) for name, f in statistics.items()}
    return Programs(
        program, traced, life if type(estimated) is type(life) else as_floats(estimated)
    )


def _own_fit(model: Model, data: LifeTest) -> Fit:
    """A fit that has the form of the study's own, and has done no work."""
    start = jnp.zeros(len(model.free))
    return finish(model, data, start, Minimizer().begin(start).best)


def trace_targets(
    wanted: Mapping[str, Of], life: Lifetime, estimated: Lifetime, model: Model, profiled: bool
) -> tuple[Targets, Array]:
    """The quantities as functions of the ``estimated`` family, and their true values."""
    targets = find_targets(list(wanted.values()), life, model, profiled and estimated is life)
    if len(targets.scale) != len(wanted):
        raise ValueError("each function in of must give one number")
    truth = _values(targets, life)
    if estimated is life:
        return targets, truth
    of = tuple(Quantity.of(one, estimated, model.free) for one in wanted.values())
    return replaced(targets, of=of), truth


@jit
def _values(targets: Targets, life: Lifetime) -> Array:
    return targets(life)
