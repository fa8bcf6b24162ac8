"""Criteria that are means over simulated tests, with the gradient of ``expectation``."""

import contextlib
from collections.abc import Callable, Mapping
from typing import ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcens.bayes.posterior import Posterior
from jaxcens.bayes.priors import Prior, log_prior, traced_prior
from jaxcens.core.checks import as_floats, as_key, as_names, is_traced, whole_number
from jaxcens.core.fields import static
from jaxcens.core.pytree import replaced
from jaxcens.core.types import Count, Fixed, Numbers, Scalar, Tree
from jaxcens.data.lifetest import LifeTest
from jaxcens.design.criteria.analyses import PosteriorVariance, SquaredError
from jaxcens.design.criteria.base import Criterion, Parametric, Total
from jaxcens.design.criteria.planning_values import Lives, of_prior, typical
from jaxcens.design.criteria.precision import Variance
from jaxcens.design.criteria.running import now_of, rows_so_far
from jaxcens.design.criteria.time_and_cost import Time
from jaxcens.fitting.model import Model
from jaxcens.fitting.objectives.likelihood import log_likelihood
from jaxcens.lifetimes.base import Lifetime, free_names
from jaxcens.lifetimes.estimands import Of, label_of
from jaxcens.lifetimes.quantity import Quantity
from jaxcens.plans.base import Plan
from jaxcens.simulated.gradients import averaged
from jaxcens.simulated.simulation import Simulation
from jaxcens.simulated.statistics import OwnStatistic, Statistic

_FEWEST = 256  # tests in one step of a search


class MonteCarlo(Parametric):
    """The mean of a statistic over tests that are simulated under the planning values."""

    key: Array
    replications: int = static()
    _used: Count | None  # of those replications, in a step of a search
    _given: LifeTest | None

    is_simulated = True
    pads: ClassVar[bool] = True  # whether the statistic can take a test with empty rows
    most_lost: ClassVar[float] = 0.0  # the share of the tests whose statistic may be NaN

    def _simulate_with(self, key: Array, replications: int) -> None:
        count = whole_number("replications", replications, least=2)
        self._set(key=as_key(key), replications=count, _used=None, _given=None)

    def _statistic(self, simulation: Simulation) -> Statistic:
        raise NotImplementedError

    def simulations(self, plan: Plan) -> list[Simulation]:
        """One for each of the lives."""
        self.examine()
        found = []
        for life, shares in zip(self.lives, self.shares, strict=True):
            settings: Tree = {"shares": as_floats(shares), "omits_nan": self.most_lost > 0}
            if self._given is not None:
                settings["past"] = rows_so_far(self._given, type(life), plan.n)
                settings["now"] = as_floats(now_of(self._given))
            own = Simulation.of(self.key, life, plan, self.replications, self.pads, **settings)
            count = own.replications if self._used is None else np.int32(self._used)
            found.append(replaced(own, statistic=self._statistic(own), replications=count))
        return found

    def with_error(self, plan: Plan) -> tuple[Array, Array]:
        """The criterion, and its Monte Carlo standard error."""
        values, errors = [], []
        for simulation in self.simulations(plan):
            mean, spread = averaged(simulation)
            is_lost = spread.tests[0] < (1 - self.most_lost) * simulation.replications
            values.append(jnp.where(is_lost, jnp.inf, mean[0]))
            errors.append(spread.error[0])
        # The lives share their random numbers, so their errors may add up.
        return jnp.stack(values) @ self.weights, jnp.stack(errors) @ self.weights

    def __call__(self, plan: Plan) -> Array:
        return self.with_error(plan)[0]

    def from_totals(self, plan: Plan, total: Total) -> Array:
        return self(plan)

    def after(self, data: LifeTest) -> Self:
        return replaced(self, _given=data)

    def rerun(self, step: Count, share: float) -> Self:
        used = min(max(round(share * self.replications / _FEWEST), 1) * _FEWEST, self.replications)
        key = jax.random.fold_in(jax.random.split(self.key)[0], step)
        return replaced(self, key=key, _used=used)

    def large_sample(self) -> Criterion | None:
        return None


class Simulated(MonteCarlo):
    """The mean of any statistic of a simulated test, as a criterion.

    Call it on a plan for its value, or ``with_error`` for its Monte Carlo error too. For a
    gradient, the statistic must be as ``expectation`` says.

    Args:
        life: the planning lifetime; or several, one with arrays of parameters, or a ``Posterior``.
        statistic: a JAX function of one ``LifeTest``, which gives one number.
        key: a random key.
        replications: how many tests to simulate.
        weights: with several lifetimes, a positive weight for each.

    >>> import jaxcens as jc
    >>> hours = Simulated(jc.Exponential(1.0), lambda x: x.time_on_test, key=jax.random.key(0))
    >>> print(f"{hours(jc.TypeII(20, 8)):.1f}")
    8.0
    """

    statistic: Callable[[LifeTest], Numbers] = static()

    pads = False

    def __init__(
        self,
        life: Lives | Parametric,
        statistic: Callable[[LifeTest], Numbers],
        *,
        key: Array,
        replications: int = 10_000,
        weights: Numbers | None = None,
    ) -> None:
        if not callable(statistic):
            raise ValueError(f"statistic must be a function of a LifeTest, got {statistic!r}")
        self._plan_with(life, weights)
        self._simulate_with(key, replications)
        self._set(statistic=statistic)

    @property
    def in_words(self) -> str:
        return f"the mean of your statistic {label_of(self.statistic)}"  # type: ignore[arg-type]

    def _statistic(self, simulation: Simulation) -> Statistic:
        own = OwnStatistic.of(self.statistic, simulation.example)
        if own.size != 1:
            raise ValueError(f"statistic must give one number for a criterion, not {own.size}")
        return own


class OfEstimate(MonteCarlo):
    """A simulated measure of how well one quantity will be known."""

    of: Of = static()
    fixed: tuple[str, ...] = static()  # type: ignore[misc]

    def estimands(self) -> dict[str, Of]:
        return {named(self.of): self.of}

    def large_sample(self) -> Criterion | None:
        with contextlib.suppress(ValueError):  # an irregular model has none
            variance = Variance(self, self.of, self.fixed)
            return variance if self._given is None else variance.after(self._given)
        return None

    def _quantity(self, model: Model) -> Quantity:
        return Quantity.of(self.of, model.template, model.free)


def model_under(life: Lifetime, fixed: tuple[str, ...]) -> Model:
    """The model of a planning lifetime's family, with the fixed parameters at their true values."""
    free = free_names(life, fixed)
    held: Tree = {name: x for name, x in life.params.items() if name not in free}
    for name, x in held.items():
        if not is_traced(x) and np.ptp(x) > 0:
            raise ValueError(f"{name} is fixed, so it must be the same in all of a batch of lives")
    return Model.of(type(life), {name: x[0] if np.ndim(x) else x for name, x in held.items()})


class MSE(OfEstimate):
    """The mean squared error of the maximum-likelihood estimate, in a test of the plan's own size.

    With few failures it is well above the large-sample variance. Call it on a plan for its value,
    or ``with_error`` for its Monte Carlo error too. Tests whose fit fails are left out, and if they
    are over 5% of all, the value is inf.

    Args:
        life: the planning lifetime; or several, one with arrays of parameters, or a ``Posterior``.
        of: a parameter's name, or a function of the lifetime. An array gives the sum over it.
        fixed: the names of parameters that are known.
        key: a random key.
        replications: how many tests to simulate.
        weights: with several lifetimes, a positive weight for each.

    >>> import jaxcens as jc
    >>> log_median = lambda life: jnp.log(life.ppf(0.5))
    >>> error = MSE(jc.Weibull(1.0, 1.0), log_median, key=jax.random.key(0), replications=50_000)
    >>> print(f"{error(jc.Progressive([7, 0, 0, 1])):.2f}")  # in a large test it would be 0.26
    0.33
    """

    most_lost = 0.05

    def __init__(
        self,
        life: Lives | Parametric,
        of: Of,
        fixed: Fixed = (),
        *,
        key: Array,
        replications: int = 10_000,
        weights: Numbers | None = None,
    ) -> None:
        self._plan_with(life, weights)
        self._simulate_with(key, replications)
        self._set(of=of, fixed=as_names(fixed))
        for one in self.lives:
            self._quantity(model_under(one, self.fixed))

    @property
    def in_words(self) -> str:
        return f"the mean squared error of the estimate of {named(self.of)}"

    def _statistic(self, simulation: Simulation) -> Statistic:
        model = model_under(simulation.life, self.fixed)
        return SquaredError(model, as_floats(typical(simulation.life)), self._quantity(model))


class BayesRisk(OfEstimate):
    """The posterior variance to expect, over lifetimes from the prior and the tests that they give.

    It is the Bayes risk under squared error. Call it on a plan for its value, or ``with_error`` for
    its Monte Carlo error too. The value is inf if over 1% of the posteriors cannot be integrated.

    Args:
        family: a ``Lifetime`` class.
        prior: as for ``posterior``, and proper. Or the ``Posterior`` of an earlier test.
        of: a parameter's name, or a function of the lifetime that gives one number.
        fixed: values of parameters that are known.
        key: a random key.
        replications: how many tests to simulate.

    Raises:
        ValueError: if the prior is improper, or does not cover the free parameters.

    >>> import jaxcens as jc
    >>> prior, log_rate = jc.priors.Gamma(3, 2), lambda life: jnp.log(life.rate)
    >>> risk = BayesRisk(jc.Exponential, prior, log_rate, key=jax.random.key(0))
    >>> print(f"{risk(jc.TypeI(10, 0.5)):.2f}")
    0.15
    """

    prior: Prior = static()

    most_lost = 0.01

    def __init__(
        self,
        family: type[Lifetime],
        prior: Prior | Posterior,
        of: Of,
        fixed: Mapping[str, Scalar] | None = None,
        *,
        key: Array,
        replications: int = 10_000,
    ) -> None:
        if isinstance(prior, Posterior):
            if type(prior.model.template) is not family or fixed:
                raise ValueError("a Posterior as the prior must be of this family, and sets fixed")
            model, belief = prior.model, prior
            self._plan_with(belief, None)
            prior = lambda x: log_prior(belief.prior, x) + log_likelihood(x, belief.data)  # noqa: E731
        else:
            self._plan_with(*of_prior(model := Model.of(family, fixed), prior))
        self._simulate_with(key, replications)
        self._set(prior=prior, of=of, fixed=model.fixed)
        if self._quantity(model).shape:
            raise ValueError("of must give one number for a posterior")

    @property
    def in_words(self) -> str:
        return f"the expected posterior variance of {named(self.of)}"

    def updated(self, data: LifeTest) -> Self:
        model = model_under(self.lives[0], self.fixed).for_data(data)
        return self.with_lives_of(Time(Posterior.of(model, data, self.prior, self.key)))

    def after(self, data: LifeTest) -> Self:
        return replaced(self.updated(data), _given=data)

    def _statistic(self, simulation: Simulation) -> Statistic:
        model = model_under(self.lives[0], self.fixed)
        prior = as_floats(traced_prior(self.prior, model.template, model.free))
        return PosteriorVariance(model, prior, self._quantity(model))


def named(of: Of) -> str:
    """A quantity's name, to print in a sentence."""
    return "your quantity" if label_of(of) == "lambda" else label_of(of)
