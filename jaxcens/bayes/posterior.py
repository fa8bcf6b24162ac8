"""Bayesian estimates, risks and intervals."""

import functools
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxcens.bayes import priors
from jaxcens.bayes.integration import NODES, Cloud, evaluate, grid_cloud, sampled_cloud
from jaxcens.bayes.marginals import BetaMarginal, GammaMarginal, GridMarginal, Marginal
from jaxcens.core.checks import check_choice, check_probability, is_traced, whole_number
from jaxcens.core.fields import Scalar
from jaxcens.core.interval import Interval, tails_of
from jaxcens.core.report import Report, Row
from jaxcens.data.lifetest import LifeTest, check_data
from jaxcens.fitting.likelihood import Rows
from jaxcens.fitting.model import Model
from jaxcens.fitting.removals import removal_counts, removal_kernel
from jaxcens.fitting.start import starting_point
from jaxcens.lifetimes.families.exponential import Exponential
from jaxcens.lifetimes.quantity import Of, checked_of, label_of, value_of
from jaxcens.plans.binomial import BinomialRemovals

_LOSSES = ("squared", "linex", "entropy")


@functools.partial(jax.jit, static_argnames="loss")
def _decide(marginal: Marginal, loss: str, c: Array) -> tuple[Array, Array]:
    """The estimate of least posterior loss, and that loss."""
    mean, variance = marginal.mean_and_variance()
    if loss == "squared":
        return mean, variance
    if loss == "linex":
        estimate = -marginal.log_mgf(-c) / c
        risk = c * (mean - estimate)
    else:
        log_estimate = -marginal.log_moment(-c) / c
        estimate, risk = jnp.exp(log_estimate), c * (marginal.mean_log() - log_estimate)
    return jnp.where(risk < jnp.inf, estimate, jnp.nan), risk


@functools.partial(jax.jit, static_argnames="method")
def _ends(marginal: Marginal, method: str, level: Array) -> Array:
    return marginal.shortest(level) if method == "hpd" else marginal.ppf(tails_of(level))


class Posterior(Report):
    """A posterior. Its methods take ``of``: a parameter's name or a function of the lifetime.

    ``of`` can be left out when there is one parameter. ``method`` is "conjugate", "quadrature" or
    "mcmc", and ``error`` is its check: 0, the effect of halving the grid, or R-hat less 1. A figure
    whose integral does not exist, or lies beyond the grid, is NaN or inf.
    """

    def __init__(
        self,
        model: Model,
        data: LifeTest,
        prior: Any,
        nodes: int | None = None,
        key: Array | None = None,
    ) -> None:
        self._prior, self.free = priors.as_pytree(prior, model.free), model.free
        exact = _conjugate(model, data, self._prior)
        self.method = "conjugate" if exact else "quadrature" if len(self.free) in NODES else "mcmc"
        self._model, self._data, self._nodes, self._key = model, data, nodes, key
        self._marginals: dict[Of, Marginal] = {self.free[0]: exact} if exact else {}
        self.error = jnp.zeros(()) if exact else self._cloud.error

    @functools.cached_property
    def _cloud(self) -> Cloud:
        if self.method == "mcmc" and self._key is None:
            raise ValueError("more than three parameters are sampled by BlackJAX: give key")
        nodes = None if self.method == "mcmc" else self._nodes or NODES[len(self.free)]
        cloud = _integrate(self._model, self._data, self._prior, self._key, nodes)
        if not is_traced(cloud) and not cloud.trusted:
            raise ValueError(
                f"the {self.method} did not catch the posterior's mass (its check gave "
                f"{cloud.error:.2g}). The posterior may be improper: use a tighter prior, hold a "
                "parameter fixed, or raise nodes"
            )
        return cloud._replace(log_weights=jnp.where(cloud.trusted, cloud.log_weights, jnp.nan))

    def _resolve(self, of: Of | None) -> Of:
        if of is None and len(self.free) > 1:
            raise ValueError(f"of must say which quantity: {', '.join(self.free)} or a function")
        return checked_of(self.free[0] if of is None else of, self.free)

    def _marginal(self, of: Of | None) -> Marginal:
        of = self._resolve(of)
        if of in self._marginals:
            return self._marginals[of]
        marginal = _project(self._model, self._cloud, of, self.method != "mcmc")
        if isinstance(of, str):
            self._marginals[of] = marginal
        return marginal

    def _decide(self, of: Of | None, loss: str, c: Scalar) -> tuple[Array, Array]:
        check_choice("loss", loss, _LOSSES)
        if not is_traced(c) and not 0 < abs(float(c)) < jnp.inf:
            raise ValueError(f"c must be finite and not 0, got {c}")
        return _decide(self._marginal(of), loss, jnp.asarray(c, float))

    def estimate(self, of: Of | None = None, *, loss: str = "squared", c: Scalar = 1.0) -> Array:
        """The Bayes estimate d of x.

        The losses are "squared": (d - x)^2; "linex": exp(c (d - x)) - c (d - x) - 1; and "entropy",
        the general entropy loss: (d / x)^c - c log(d / x) - 1.
        """
        return self._decide(of, loss, c)[0]

    def risk(self, of: Of | None = None, *, loss: str = "squared", c: Scalar = 1.0) -> Array:
        """The posterior expected loss of that estimate. For squared error it is the variance."""
        return self._decide(of, loss, c)[1]

    def mean(self, of: Of | None = None) -> Array:
        """The posterior mean."""
        return self.estimate(of)

    def quantile(self, p: Any, of: Of | None = None) -> Array:
        """Posterior quantiles."""
        check_probability("p", p)
        return self._marginal(of).ppf(jnp.asarray(p, float))

    def interval(
        self, of: Of | None = None, *, method: str = "credible", level: Scalar = 0.95
    ) -> Interval:
        """An equal-tailed ("credible") or a shortest ("hpd") interval."""
        check_choice("method", method, ("credible", "hpd"))
        check_probability("level", level)
        marginal = self._marginal(of)
        lower, upper = _ends(marginal, method, jnp.asarray(level, float))
        mean = _decide(marginal, "squared", jnp.ones(()))[0]
        return Interval(lower, upper, mean, level, method, label_of(self._resolve(of)))

    def _title(self) -> str:
        return f"{type(self._model.template).__name__} posterior ({self.method}), 95% intervals"

    def _rows(self) -> list[Row]:
        return [
            {"parameter": name, "mean": self.mean(name), "risk": self.risk(name)}
            | dict(zip(("lower", "upper"), self.interval(name), strict=True))
            for name in self.free
        ]


@functools.partial(jax.jit, static_argnames=("of", "ordered"))
def _project(model: Model, cloud: Cloud, of: Of, ordered: bool) -> Marginal:
    if jax.eval_shape(lambda: value_of(of, model.template)).shape:
        raise ValueError("of must give one number for a posterior")
    values = evaluate(lambda u: value_of(of, model.life(u)), cloud.u)
    return GridMarginal.of(
        values + 0 * cloud.log_weights.max(), cloud.log_weights, cloud.rim, ordered
    )


def _proper(marginal: GammaMarginal | BetaMarginal) -> Marginal:
    proper = (marginal.a > 0) & (marginal.b > 0)
    if not is_traced(proper) and not proper:
        raise ValueError("the posterior is improper: these data need a proper prior")
    return jax.tree.map(lambda x: jnp.where(proper, x, jnp.nan).astype(float), marginal)


def _conjugate(model: Model, data: LifeTest, prior: Any) -> Marginal | None:
    only = prior[model.free[0]] if isinstance(prior, dict) else None
    if isinstance(model.template, BinomialRemovals) and isinstance(only, priors.Beta):
        gone, kept = removal_counts(data)
        return _proper(BetaMarginal(only.a + gone, only.b + kept))
    if type(model.template) is Exponential and isinstance(only, priors.Gamma):
        return _proper(GammaMarginal(only.a + data.failures, only.b + data.time_on_test))
    return None


def _likelihood(model: Model, data: LifeTest) -> tuple[Callable[[Any], Array], Array]:
    """The log-likelihood of a lifetime or of a binomial plan, and a point to search from."""
    if isinstance(model.template, BinomialRemovals):
        counts = removal_counts(data)
        return lambda plan: removal_kernel(plan.p, *counts), jnp.zeros(1)
    rows = Rows.of(data)
    return rows.log_likelihood, jnp.nan_to_num(starting_point(model, rows, {}), posinf=0, neginf=0)


@functools.partial(jax.jit, static_argnames="nodes")
def _integrate(model: Model, data: LifeTest, prior: Any, key: Array, nodes: int | None) -> Cloud:
    log_likelihood, start = _likelihood(model, data)

    def log_density(u: Sequence[Array] | Array) -> Array:
        life, stretch = model.life(u), jnp.log(model.slopes(jnp.stack(u))).sum()
        return log_likelihood(life) + priors.log_prior(prior, life) + stretch

    return (
        grid_cloud(log_density, start, nodes) if nodes else sampled_cloud(log_density, start, key)
    )


def posterior(
    family: Any,
    data: LifeTest,
    prior: Any,
    *,
    fixed: Mapping[str, Any] | None = None,
    nodes: int | None = None,
    key: Array | None = None,
) -> Posterior:
    """The posterior of a family's parameters, or of ``p`` if ``family`` is ``BinomialRemovals``.

    Args:
        family: a ``Lifetime`` class, or ``BinomialRemovals``.
        data: one test.
        prior: a dict from each free parameter to its prior (a log density written in JAX, or an
            object with ``logpdf`` or ``log_prob``), one such object if one parameter is free, or a
            function from a lifetime to a joint log density. ``priors.Gamma`` for the exponential
            rate and ``priors.Beta`` for p give exact results.
        fixed: values of parameters to hold.
        nodes: grid points per parameter. The defaults are 16,385, 641 and 101.
        key: a random key, needed for more than three free parameters.

    >>> import jaxcens as jc
    >>> belief = jc.posterior(jc.Exponential, jc.datasets.insulating_fluid(), jc.priors.Gamma(0, 0))
    >>> print(f"{belief.mean('rate'):.6f}")
    0.110056
    """
    check_data(data)
    if family is BinomialRemovals:
        template: Any = BinomialRemovals(1, 1, 0.5)
        model = Model(template, ("p",))
    else:
        model = Model.of(family, fixed)
    odd = None if nodes is None else whole_number("nodes", nodes, 9) | 1
    return Posterior(model, data, prior, odd, key)
