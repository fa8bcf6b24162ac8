"""``expectation``: the mean of any statistic of a simulated test, with an unbiased gradient."""

import warnings
from collections.abc import Callable
from typing import cast

import jax
from jax import Array

from jaxcens.core.checks import as_floats, check_choice, is_surely
from jaxcens.core.jacobians import moving_part
from jaxcens.core.pytree import replaced
from jaxcens.core.tracking import is_float
from jaxcens.core.types import Tree
from jaxcens.data.lifetest import LifeTest
from jaxcens.lifetimes.base import Lifetime, check_lifetime
from jaxcens.plans.base import Plan
from jaxcens.plans.padding import PaddedPlan
from jaxcens.simulated.gradients import REASONS, averaged, gradient_of, map_counts
from jaxcens.simulated.simulation import Simulation
from jaxcens.simulated.statistics import OwnStatistic


def _simulation(
    key: Array,
    life: Lifetime,
    plan: Plan,
    statistic: Callable[[LifeTest], Tree],
    replications: int,
    nan_policy: str,
) -> Simulation:
    check_lifetime(life)
    check_choice("nan_policy", nan_policy, ("propagate", "omit"))
    simulation = Simulation.of(key, life, plan, replications, omits_nan=nan_policy == "omit")
    return replaced(simulation, statistic=OwnStatistic.of(statistic, simulation.example))


def expectation(
    key: Array,
    life: Lifetime,
    plan: Plan,
    statistic: Callable[[LifeTest], Tree],
    replications: int = 10_000,
    *,
    error: bool = False,
    nan_policy: str = "propagate",
) -> Tree:
    """The mean of a statistic over simulated tests. Its gradient is unbiased.

    ``jax.grad`` works in the lifetime's parameters; in the plan's chances, thresholds, deadlines,
    inspection times and stresses; and in any number that the statistic reads. It estimates the
    gradient of the true mean, and not of this one key's. In a plan's counts it is 0.

    The statistic may depend on the counts in any way, but should be continuous in the times. Sums,
    maxima, fits and posterior means all are. One that jumps, such as ``data.duration > 3``, has a
    gradient only in what can change while the data stay as they are: in chances, and in parameters
    that move no end of the support. Any other is refused, or is NaN under ``jit``.

    Args:
        key: a random key. The tests are those that ``study`` draws with it.
        life: the units' lifetime.
        plan: how the test is run.
        statistic: a JAX function of one ``LifeTest``. It gives a number, an array or a dict of
            them.
        replications: how many tests to simulate. The memory does not grow with it.
        error: whether to give the Monte Carlo standard error too. For that of the gradient, see
            ``expectation_gradient``.
        nan_policy: with "propagate", a statistic that is NaN in any test makes the mean NaN. With
            "omit", the mean is over the other tests, such as those in which a fit succeeds.

    Returns:
        The mean, in the form that the statistic gives. With ``error``, a pair of the mean and its
        standard error.

    Raises:
        ValueError: if the statistic is not written in JAX, or a gradient would be biased.

    >>> import jax, jaxcens as jc
    >>> def mean_duration(limit):
    ...     life, plan = jc.Exponential(1.0), jc.TypeI(1, limit)
    ...     return jc.expectation(jax.random.key(0), life, plan, lambda x: x.duration, 100_000)
    >>> print(f"{mean_duration(1.0):.2f} {jax.grad(mean_duration)(1.0):.2f}")  # 1 - 1 / e, 1 / e
    0.63 0.37
    """
    simulation = _simulation(key, life, plan, statistic, replications, nan_policy)
    (mean, spread), shaped = averaged(simulation), cast(OwnStatistic, simulation.statistic).shaped
    return (shaped(mean), shaped(spread.error)) if error else shaped(mean)


def expectation_gradient(
    key: Array,
    life: Lifetime,
    plan: Plan,
    statistic: Callable[[LifeTest], Tree],
    replications: int = 10_000,
    *,
    nan_policy: str = "propagate",
) -> tuple[tuple[Lifetime, Plan], tuple[Lifetime, Plan]]:
    """The gradient of ``expectation`` in the lifetime and the plan, with its Monte Carlo error.

    Args:
        key: a random key.
        life: the units' lifetime.
        plan: how the test is run.
        statistic: a JAX function of one ``LifeTest``, which gives one number.
        replications: how many tests to simulate.
        nan_policy: "propagate" or "omit", as for ``expectation``.

    Returns:
        The gradient and its standard error. Each is a pair of a lifetime and a plan whose fields
        hold the figures, as from ``jax.grad``. One that would be biased is NaN, with a warning.

    Raises:
        ValueError: if the statistic is not written in JAX, or gives more than one number.

    >>> import jax, jaxcens as jc
    >>> life, plan = jc.Exponential(1.0), jc.TypeI(1, 1.0)
    >>> (_, slope), (_, error) = jc.expectation_gradient(
    ...     jax.random.key(0), life, plan, lambda data: data.duration, 100_000
    ... )
    >>> print(f"{slope.threshold:.2f} +- {error.threshold:.3f}")
    0.37 +- 0.001
    """
    simulation = _simulation(key, life, plan, statistic, replications, nan_policy)
    if simulation.statistic.size != 1:
        raise ValueError("statistic must give one number: use jax.jacrev of expectation for more")

    def marked(tree: Tree, flag: bool) -> Tree:
        return jax.tree.map(lambda _: flag, tree)

    padded = marked(simulation.padded, False)
    padded = padded._replace(plan=jax.tree.map(is_float, simulation.padded.plan))
    flags = replaced(marked(simulation, False), life=marked(life, True), padded=padded)
    moving = tuple(jax.tree.leaves(map_counts(lambda _: False, flags)))

    def numbers(life: Lifetime, plan: Plan) -> Array:
        return moving_part(replaced(simulation, life=life, padded=PaddedPlan.of(plan)), moving)[0]

    gradient = gradient_of(simulation, moving)[1]
    for code, reason in REASONS.items():
        if is_surely(gradient.refusals == code):
            warnings.warn(
                f"part of the gradient would be biased, and is NaN: {reason}", stacklevel=2
            )
    back = jax.vjp(numbers, *as_floats((life, plan)))[1]
    return back(gradient.mean[0]), back(gradient.error[0])
