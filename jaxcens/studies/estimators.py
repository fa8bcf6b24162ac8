"""A study's estimators, traced as they now are, and the posteriors that they share."""

import dataclasses
import inspect
from collections.abc import Callable, Mapping
from typing import TypeAlias, cast

import jax
import jax.numpy as jnp
import numpy as np

from jaxcens.bayes import priors
from jaxcens.bayes.approximations import EXPANSIONS, check_smooth
from jaxcens.bayes.e_bayes import EBayes
from jaxcens.bayes.estimation import Bayes
from jaxcens.bayes.losses import AnyLoss, loss_for
from jaxcens.bayes.posterior import Posterior
from jaxcens.bayes.prior_ranges import PriorRange, TracedRange
from jaxcens.core.checks import as_floats, check_choice
from jaxcens.core.fields import static
from jaxcens.core.jaxprs import fingerprint
from jaxcens.core.pytree import Pytree, replaced, with_values
from jaxcens.core.traced_functions import TracedFunction
from jaxcens.core.types import Scalar
from jaxcens.data.lifetest import LifeTest
from jaxcens.fitting.model import Model
from jaxcens.fitting.objectives.base import Objective
from jaxcens.fitting.objectives.catalog import OBJECTIVES
from jaxcens.fitting.objectives.own import ObjectiveFunction
from jaxcens.fitting.result import Fit
from jaxcens.intervals.methods import SIMULATED
from jaxcens.intervals.request import Tables
from jaxcens.intervals.targets import Targets
from jaxcens.lifetimes.base import Lifetime
from jaxcens.lifetimes.estimands import Of
from jaxcens.lifetimes.quantity import Quantity
from jaxcens.studies.posteriors import CREDIBLE, PosteriorSpec

Estimate: TypeAlias = Fit | Posterior | Lifetime | Mapping[str, Scalar]
EstimatorChoice: TypeAlias = str | Bayes | Callable[[LifeTest], Estimate] | ObjectiveFunction


class Estimator(Pytree):
    """One estimator of a study. It fits a ``model``, runs a user's ``program``, or is ``Bayes``.

    Estimates that come from a posterior have a ``place``: which of the study's posteriors, and
    which of its losses. ``spans`` is the posterior that gives its credible intervals.
    """

    label: str = static()
    names: tuple[str, ...] = static()  # of the quantities that it estimates
    targets: Targets
    model: Model | None = None
    program: TracedFunction | None = None
    intervals: tuple[str, ...] = static(default=())
    place: tuple[int, int] | None = static(default=None)
    spans: int | None = static(default=None)
    tables: Tables = Tables()

    @property
    def resampling(self) -> set[str]:
        """Its interval methods that work through many resamples in each replication."""
        table = self.tables.thresholds
        looked_up = {"calibrated"} if table and all(table.has_entry) else set()
        return set(self.intervals) & set(SIMULATED) - looked_up

    @property
    def users_functions(self) -> dict[str, TracedFunction]:
        """The user's own code that it runs, by what that is for."""
        if self.program:
            return {"estimator": self.program}
        return self.model.objective.users_functions if self.model else {}

    def column(self, *name: str) -> tuple[str, ...]:
        """The name under which one of this estimator's figures is tallied."""
        return (*name, self.label) if self.label else name


def is_objective(method: EstimatorChoice) -> bool:
    """Whether an estimator is a function that needs two arguments: a lifetime and a test."""
    if not callable(method):
        return False
    try:
        inspect.signature(method).bind("a test")
    except TypeError:
        return True
    except ValueError:  # it has no signature to go by
        return False
    return False


def estimated_life(result: Estimate, truth: Lifetime, free: tuple[str, ...]) -> Lifetime:
    """A lifetime of the family that an estimate is in: the estimate itself, if it has one."""
    if isinstance(result, Mapping):
        return with_values(truth, free, (result.get(name, jnp.nan) for name in free))
    life = result.model.template if isinstance(result, Posterior) else result
    life = result.distribution if isinstance(result, Fit) else life
    if not isinstance(life, Lifetime):
        raise ValueError(
            "estimator must give a Fit, a lifetime's Posterior, a Lifetime, or a dict with "
            f"{', '.join(free)}"
        )
    return life


def _traced_prior(
    prior: priors.Prior | PriorRange, life: Lifetime, free: tuple[str, ...]
) -> priors.TracedPrior | TracedRange:
    if isinstance(prior, PriorRange):
        return prior.traced(life, free)
    return priors.traced_prior(prior, life, free)


def _light(result: Estimate) -> Estimate:
    return result.without_integrals() if isinstance(result, Posterior) else result


@dataclasses.dataclass
class EstimatorSet:
    """Gathers a user's estimators, and the posteriors they need. ``data`` gives a test's shapes."""

    truth: Lifetime
    model: Model
    wanted: Mapping[str, Of]
    targets: Targets
    intervals: tuple[str, ...]
    is_two_sided: bool
    prior: priors.Prior | None
    data: Callable[[], LifeTest]
    for_method: Callable[[str | ObjectiveFunction], Model]
    estimators: list[Estimator] = dataclasses.field(default_factory=list)
    posteriors: list[PosteriorSpec] = dataclasses.field(default_factory=list)
    objectives: list[Objective] = dataclasses.field(default_factory=list)

    def add(self, label: str, method: EstimatorChoice) -> None:
        """Add an estimator, with those of the study's intervals that it can give."""
        one = Estimator(label, tuple(self.wanted), self.targets)
        if isinstance(method, Bayes):
            prior = _traced_prior(method.prior, self.truth, self.model.free)
            if method.approximation:
                check_smooth(self.model, method.approximation)
            loss = loss_for(method.loss, method.c, method.weight)
            one = self._with_posterior(
                one, prior, None, loss, method.approximation, method.tolerance
            )
        elif callable(method) and not is_objective(method):
            one = self._traced(one, cast(Callable[[LifeTest], Estimate], method))
        else:
            if not callable(method):
                check_choice("estimator", method, OBJECTIVES)
            model = self.for_method(cast(str | ObjectiveFunction, method))
            one = self._fitting(replaced(one, model=model), model, None)
        self.estimators.append(one)

    def _traced(self, one: Estimator, function: Callable[[LifeTest], Estimate]) -> Estimator:
        program, free = (
            TracedFunction.of(lambda x: _light(function(x)), self.data()),
            self.model.free,
        )
        one, result, source = replaced(one, program=program), program.output, len(self.estimators)
        life = jax.eval_shape(lambda x: estimated_life(x, self.truth, free), result)
        if type(life) is not type(self.truth):
            life = as_floats(jax.tree.map(lambda _: np.float64(0.5), life))
            of = tuple(Quantity.of(x, life, free) for x in self.wanted.values())
            one = replaced(one, targets=replaced(self.targets, of=of, at_limit=()))
        if isinstance(result, Posterior):
            approximation = result.method if result.method in EXPANSIONS else None
            if isinstance(result, EBayes):
                raise ValueError("for E-Bayes estimates in a study, give Bayes a PriorRange")
            return self._with_posterior(one, None, source, loss_for("squared"), approximation)
        if isinstance(result, Fit):
            return self._fitting(one, replaced(result.model, template=life), source)
        if isinstance(result, Mapping) and not set(result) >= set(free):
            if len(self.wanted) == len(free) or not {*result, *free} >= set(self.wanted):
                raise ValueError(
                    f"a dict from an estimator must have all of {', '.join(free)}, or else every "
                    f"quantity in of; it has {', '.join(map(str, result))}"
                )
            return replaced(one, names=tuple(name for name in self.wanted if name in result))
        return one

    def _fitting(self, one: Estimator, model: Model, source: int | None) -> Estimator:
        if self.prior is not None and set(self.intervals) & set(CREDIBLE):
            life = self.truth if source is None else jax.tree.map(lambda _: 0.5, model.template)
            one = self._with_posterior(one, _traced_prior(self.prior, life, model.free), source)
        given = (x for x in self.intervals if x not in CREDIBLE or one.spans is not None)
        self.objectives.append(model.objective)
        refused = model.objective.refused_intervals
        return replaced(one, intervals=tuple(x for x in given if x not in refused))

    def _with_posterior(
        self,
        one: Estimator,
        prior: priors.TracedPrior | TracedRange | None,
        source: int | None,
        loss: AnyLoss | None = None,
        approximation: str | None = None,
        tolerance: float | None = None,
    ) -> Estimator:
        spec = PosteriorSpec(
            prior, one.targets, (), (), None, source, tolerance and float(tolerance)
        )
        if methods := tuple(x for x in self.intervals if x in CREDIBLE):
            i = self._shared(spec)
            shortest = tuple(x == "hpd" and self.is_two_sided for x in methods)
            self.posteriors[i] = replaced(self.posteriors[i], shortest=shortest)
            one = replaced(one, intervals=methods, spans=i)
        if loss is None:
            return one
        i = self._shared(replaced(spec, approximation=approximation))
        self.posteriors[i] = replaced(self.posteriors[i], losses=(*self.posteriors[i].losses, loss))
        return replaced(one, place=(i, len(self.posteriors[i].losses) - 1))

    def _shared(self, spec: PosteriorSpec) -> int:
        """Where an equal posterior is in the list, which it joins if there is none."""

        def identity(x: PosteriorSpec) -> tuple[object, ...]:
            values, structure = jax.tree.flatten((x.prior, x.tolerance))
            return x.approximation, x.source, structure, fingerprint(list(map(np.asarray, values)))

        known = list(map(identity, self.posteriors))
        if identity(spec) not in known:
            self.posteriors.append(spec)
        return [*known, identity(spec)].index(identity(spec))

    def check_intervals(self) -> None:
        """Refuse a method that no estimator can give, unless it is only the default."""
        given = {method for one in self.estimators for method in one.intervals}
        for method in set(self.intervals) - given if self.intervals != ("wald",) else ():
            for objective in self.objectives:
                objective.check_interval(method)
            if method in CREDIBLE and any(x.model or x.intervals for x in self.estimators):
                raise ValueError("the methods credible and hpd need a prior, or a Bayes estimator")
            raise ValueError(
                f"intervals need an estimator that gives a Fit, and {method!r} has none. A Bayes "
                "one has the methods credible and hpd"
            )
