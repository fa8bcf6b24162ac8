"""Bayesian estimates, risks and intervals."""

import functools
from collections.abc import Callable, Mapping, Sequence
from typing import cast

import jax
import jax.numpy as jnp
from jax import Array

from jaxcens.bayes import priors
from jaxcens.bayes.integration import NODES, Cloud, evaluate, grid_cloud, sampled_cloud
from jaxcens.bayes.marginals import BetaMarginal, GammaMarginal, GridMarginal, Marginal
from jaxcens.core.checks import as_floats, check_choice, check_probability, is_traced, whole_number
from jaxcens.core.compiling import jit
from jaxcens.core.fields import static
from jaxcens.core.interval import Interval, tails_of
from jaxcens.core.pytree import Pytree
from jaxcens.core.report import Report, Row
from jaxcens.core.types import Numbers, Scalar, Tree
from jaxcens.data.lifetest import LifeTest, check_data
from jaxcens.fitting.likelihood import Rows
from jaxcens.fitting.model import Model
from jaxcens.fitting.removals import removal_counts, removal_kernel
from jaxcens.fitting.start import starting_point
from jaxcens.lifetimes.base import Lifetime
from jaxcens.lifetimes.families.exponential import Exponential
from jaxcens.lifetimes.quantity import Of, Quantity, label_of
from jaxcens.plans.binomial import BinomialRemovals

_LOSSES = ("squared", "linex", "entropy")


@jit(static="loss")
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


@jit(static="method")
def _ends(marginal: Marginal, method: str, level: Array) -> Array:
    return marginal.shortest(level) if method == "hpd" else marginal.ppf(tails_of(level))


class Posterior(Report, Pytree):
    """A posterior. Its methods take ``of``: a parameter's name or a function of the lifetime.

    ``of`` can be left out when there is one parameter. ``method`` is "conjugate", "quadrature" or
    "mcmc", and ``error`` is its check: 0, the effect of halving the grid, or R-hat less 1. A figure
    whose integral does not exist, or lies beyond the grid, is NaN or inf.
    """

    model: Model
    data: LifeTest
    prior: priors.Captured
    method: str = static()
    _exact: Marginal | None
    _points: Cloud | None  # a conjugate posterior has none until a function needs them
    _nodes: int | None = static()

    @classmethod
    def of(
        cls,
        model: Model,
        data: LifeTest,
        prior: priors.Prior,
        nodes: int | None = None,
        key: Array | None = None,
    ) -> "Posterior":
        """Work out the posterior of a model that has been checked."""
        known = priors.captured(prior, model.template, model.free)
        exact, size = _conjugate(model, data, known), len(model.free)
        method = "conjugate" if exact else "quadrature" if size in NODES else "mcmc"
        if method == "mcmc" and key is None:
            raise ValueError("more than three parameters are sampled by BlackJAX: give key")
        nodes = None if method == "mcmc" else nodes or NODES[size]
        points = None if exact else _trusted_cloud(model, data, known, key, nodes)
        return cls(model, data, known, method, exact, points, nodes)

    @property
    def free(self) -> tuple[str, ...]:
        """The names of the parameters that the posterior is over."""
        return self.model.free

    @property
    def error(self) -> Array:
        """The check on the method."""
        return jnp.zeros(()) if self._points is None else self._points.error

    @functools.cached_property
    def _cloud(self) -> Cloud:
        return self._points or _trusted_cloud(self.model, self.data, self.prior, None, self._nodes)

    def resolve(self, of: Of | None) -> Of:
        """``of``, or else the only parameter."""
        if of is None and len(self.free) > 1:
            raise ValueError(f"of must say which quantity: {', '.join(self.free)} or a function")
        return self.free[0] if of is None else of

    def _marginal(self, of: Of | None) -> Marginal:
        quantity = Quantity.of(self.resolve(of), self.model.template, self.free)
        if quantity.shape:
            raise ValueError("of must give one number for a posterior")
        if self._exact and quantity.name:
            return self._exact
        return _project(self.model, self._cloud, quantity, self.method != "mcmc")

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

    def quantile(self, p: Numbers, of: Of | None = None) -> Array:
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
        return Interval(lower, upper, mean, level, method, label_of(self.resolve(of)))

    def _title(self) -> str:
        return f"{type(self.model.template).__name__} posterior ({self.method}), 95% intervals"

    def _rows(self) -> list[Row]:
        return [
            {"parameter": name, "mean": self.mean(name), "risk": self.risk(name)}
            | dict(zip(("lower", "upper"), self.interval(name), strict=True))
            for name in self.free
        ]


def _trusted_cloud(
    model: Model, data: LifeTest, prior: priors.Captured, key: Array | None, nodes: int | None
) -> Cloud:
    cloud = _integrate(model, data, prior, key, nodes)
    if not is_traced(cloud) and not cloud.trusted:
        raise ValueError(
            f"the {'quadrature' if nodes else 'mcmc'} did not catch the posterior's mass (its "
            f"check gave {cloud.error:.2g}). The posterior may be improper: use a tighter prior, "
            "hold a parameter fixed, or raise nodes"
        )
    return cloud._replace(log_weights=jnp.where(cloud.trusted, cloud.log_weights, jnp.nan))


@jit(static="ordered")
def _project(model: Model, cloud: Cloud, of: Quantity, ordered: bool) -> Marginal:
    values = evaluate(lambda u: of(model.life(u)), cloud.u)
    return GridMarginal.of(
        values + 0 * cloud.log_weights.max(), cloud.log_weights, cloud.rim, ordered
    )


def _proper(marginal: GammaMarginal | BetaMarginal) -> Marginal:
    proper = (marginal.a > 0) & (marginal.b > 0)
    if not is_traced(proper) and not proper:
        raise ValueError("the posterior is improper: these data need a proper prior")
    return jax.tree.map(lambda x: jnp.where(proper, x, jnp.nan).astype(float), marginal)


def _conjugate(model: Model, data: LifeTest, prior: priors.Captured) -> Marginal | None:
    only = prior[model.free[0]] if isinstance(prior, dict) else None
    if isinstance(model.template, BinomialRemovals) and isinstance(only, priors.Beta):
        gone, kept = removal_counts(data)
        return _proper(BetaMarginal(only.a + gone, only.b + kept))
    if type(model.template) is Exponential and isinstance(only, priors.Gamma):
        return _proper(GammaMarginal(only.a + data.failures, only.b + data.time_on_test))
    return None


def _likelihood(model: Model, data: LifeTest) -> tuple[Callable[[Tree], Array], Array]:
    """The log-likelihood of a lifetime or of a binomial plan, and a point to search from."""
    if isinstance(model.template, BinomialRemovals):
        counts = removal_counts(data)
        return lambda plan: removal_kernel(plan.p, *counts), jnp.zeros(1)
    rows = Rows.of(data)
    return rows.log_likelihood, jnp.nan_to_num(starting_point(model, rows, {}), posinf=0, neginf=0)


@jit(static="nodes")
def _integrate(
    model: Model, data: LifeTest, prior: priors.Captured, key: Tree, nodes: int | None
) -> Cloud:
    log_likelihood, start = _likelihood(model, data)

    def log_density(u: Sequence[Array] | Array) -> Array:
        life, stretch = model.life(u), jnp.log(model.slopes(jnp.stack(u))).sum()
        return log_likelihood(life) + priors.log_prior(prior, life) + stretch

    return (
        grid_cloud(log_density, start, nodes) if nodes else sampled_cloud(log_density, start, key)
    )


def posterior(
    family: type[Lifetime] | type[BinomialRemovals],
    data: LifeTest,
    prior: priors.Prior,
    *,
    fixed: Mapping[str, Scalar] | None = None,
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
        template: Tree = as_floats(BinomialRemovals(1, 1, 0.5))
        model = Model(template, ("p",))
    else:
        model = Model.of(cast(type[Lifetime], family), fixed)
    odd = None if nodes is None else whole_number("nodes", nodes, 9) | 1
    return Posterior.of(model, data, prior, odd, key)
