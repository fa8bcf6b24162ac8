"""Bayesian estimates, risks and intervals."""

import contextlib
import functools
import warnings
from collections.abc import Callable, Mapping
from typing import cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcens.bayes import priors
from jaxcens.bayes.boxes import MOST_ERROR, Boxes, BoxMarginal
from jaxcens.bayes.density import Density
from jaxcens.bayes.integration import NODES, Cloud, grid_cloud, sampled_cloud
from jaxcens.bayes.marginals import BetaMarginal, GammaMarginal, Marginal
from jaxcens.bayes.projection import Projection
from jaxcens.core.checks import (
    as_array,
    as_floats,
    check_choice,
    check_probability,
    is_traced,
    whole_number,
)
from jaxcens.core.compiling import jit
from jaxcens.core.fields import static
from jaxcens.core.interval import Interval, central_level, one_sided, tails_of
from jaxcens.core.pytree import Pytree
from jaxcens.core.report import Report, Row
from jaxcens.core.types import Numbers, Scalar, Tree
from jaxcens.data.kinds import warn_of_pooling
from jaxcens.data.lifetest import LifeTest, check_data, has_intervals
from jaxcens.data.rows import Rows
from jaxcens.fitting.model import Model
from jaxcens.fitting.removals import removal_counts
from jaxcens.fitting.scales import ends_of, scales_of
from jaxcens.lifetimes.base import Lifetime
from jaxcens.lifetimes.families.exponential import Exponential
from jaxcens.lifetimes.quantity import Of, Quantity, label_of
from jaxcens.models.built import columns_read, family_for
from jaxcens.models.tree import ordered
from jaxcens.plans.binomial import BinomialRemovals

_LOSSES = ("squared", "linex", "entropy")
_QUANTILE_TOLERANCE = 3e-3
_TRACED_TOLERANCE = 8e-3  # where no better method can be turned to


def _estimate(marginal: Tree, c: Scalar, loss: str) -> Array:
    """The estimate of least posterior loss. It is inf if the expectation that it needs diverges."""
    if loss == "squared":
        return marginal.mean()
    log_mean = marginal.log_mgf(-c) if loss == "linex" else marginal.log_moment(-c)
    estimate = -log_mean / c if loss == "linex" else jnp.exp(-log_mean / c)
    return jnp.where(log_mean == jnp.inf, jnp.inf, estimate)


def _risk(marginal: Tree, c: Scalar, loss: str) -> Array:
    if loss == "squared":
        return marginal.variance()
    if loss == "linex":
        return c * marginal.mean() + marginal.log_mgf(-c)
    return c * marginal.mean_log() + marginal.log_moment(-c)


def _quantiles(marginal: Tree, p: Scalar, kind: str) -> Array:
    if kind == "quantile":
        return marginal.ppf(p)
    return marginal.shortest(p) if kind == "hpd" else marginal.ppf(tails_of(p))


Figure = Callable[[Tree, Scalar, str], Array]


@jit(static=("figure", "kind"))
def _compiled(figure: Figure, marginal: Marginal, setting: Array, kind: str) -> Array:
    return figure(marginal, setting, kind)


class Posterior(Report, Pytree):
    """A posterior. Its methods take ``of``: a parameter's name or a function of the lifetime.

    ``of`` can be left out when there is one parameter. ``method`` is "conjugate", "quadrature" or
    "mcmc". Every figure is checked. One that does not exist or cannot be found comes with a
    warning, and is NaN, or inf for a risk that diverges.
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
        points = None if exact else _integrate(Density.of(model, data, known), key, nodes)
        belief = cls(model, data, known, method, exact, points, nodes)
        if points is not None and not is_traced(belief):
            belief._check_mass()
        return belief

    @property
    def free(self) -> tuple[str, ...]:
        """The names of the parameters that the posterior is over."""
        return self.model.free

    @property
    def error(self) -> Array:
        """A bound on the relative error of the total mass and of the parameters' means."""
        if self._points is None:
            return jnp.zeros(())
        if is_traced(self) or self.method == "mcmc" or self._points.trusted.ndim:
            return jnp.where(self._points.trusted, self._points.error, jnp.inf)
        if self._points.trusted:
            return self._points.error
        return as_array(self._boxes.error + self._boxes.tolerance)

    @functools.cached_property
    def _cloud(self) -> Cloud:
        if self._points is not None:
            return self._points
        with contextlib.nullcontext() if is_traced(self) else jax.core.eval_context():
            return _integrate(Density.of(self.model, self.data, self.prior), None, self._nodes)

    @functools.cached_property
    def _boxes(self) -> Boxes:
        with jax.core.eval_context():
            return Boxes(Density.of(self.model, self.data, self.prior), self._cloud.scouted)

    def _check_mass(self) -> None:
        if self._cloud.trusted or (self.method != "mcmc" and self._boxes.error <= MOST_ERROR):
            return
        error = self._cloud.error if self.method == "mcmc" else self._boxes.error
        raise ValueError(
            f"the {self.method} did not catch the posterior's mass (its check gave {error:.2g}). "
            "The posterior may be improper, or have modes far apart: use a tighter prior, or hold "
            "a parameter fixed"
        )

    def resolve(self, of: Of | None) -> Of:
        """``of``, or else the only parameter."""
        if of is None and len(self.free) > 1:
            raise ValueError(f"of must say which quantity: {', '.join(self.free)} or a function")
        return self.free[0] if of is None else of

    def _quantity(self, of: Of) -> Quantity:
        """Where like parts could trade places, it is a quantity of the parts put in order."""
        own = Quantity.of(of, self.model.template, self.free)
        if not self.model.is_rugged or self.method == "mcmc":  # whose draws are in order
            return own
        rows = Rows.of(self.model.seen(self.data))
        if not self.model.can_trade(rows):
            return own
        return Quantity.of(
            lambda life: own(ordered(life, rows, self.free)), self.model.template, ()
        )

    def _figure(self, of: Of | None, figure: Figure, setting: Numbers, kind: str) -> Array:
        """A figure in closed form or from the points; if those leave it in doubt, adaptively."""
        quantity = self._quantity(self.resolve(of))
        if quantity.shape:
            raise ValueError("of must give one number for a posterior")
        setting = as_array(setting)  # which is traced under any jit, even if nothing else is
        if self._exact and quantity.function is None:
            return _compiled(figure, self._exact, setting, kind)
        is_grid, traced = self.method != "mcmc", is_traced(setting, self, quantity)
        if traced or self._cloud.trusted:
            tolerance = _TRACED_TOLERANCE if traced else _QUANTILE_TOLERANCE
            marginal = Projection.of(self.model, self._cloud, quantity, is_grid, tolerance)
            value = _compiled(figure, marginal, setting, kind)
            if traced or not is_grid or not np.isnan(value).any():
                return value
        self._check_mass()
        return as_array(figure(BoxMarginal(self._boxes, quantity), setting, kind))

    def _said(self, value: Array, of: Of | None, what: str) -> Array:
        """Warn of a figure that is not a number."""
        if not is_traced(value) and not np.isfinite(value).all():
            why = "could not be computed accurately, and may not exist"
            if not np.isnan(value).any():
                why = "does not exist: its integral diverges, or leaves the range of floats"
            warnings.warn(f"the {what} of {label_of(self.resolve(of))} {why}", stacklevel=4)
        return value

    def _decide(self, figure: Figure, of: Of | None, loss: str, c: Scalar, what: str) -> Array:
        check_choice("loss", loss, _LOSSES)
        if not is_traced(c) and not 0 < abs(float(c)) < jnp.inf:
            raise ValueError(f"c must be finite and not 0, got {c}")
        return self._said(self._figure(of, figure, c, loss), of, f"{loss}-loss {what}")

    def estimate(self, of: Of | None = None, *, loss: str = "squared", c: Scalar = 1.0) -> Array:
        """The Bayes estimate d of x.

        The losses are "squared": (d - x)^2; "linex": exp(c (d - x)) - c (d - x) - 1; and "entropy",
        the general entropy loss: (d / x)^c - c log(d / x) - 1.
        """
        return _finite(self._decide(_estimate, of, loss, c, "estimate"))

    def risk(self, of: Of | None = None, *, loss: str = "squared", c: Scalar = 1.0) -> Array:
        """The posterior expected loss of that estimate. For squared error it is the variance."""
        return self._decide(_risk, of, loss, c, "risk")

    def mean(self, of: Of | None = None) -> Array:
        """The posterior mean."""
        return self.estimate(of)

    def quantile(self, p: Numbers, of: Of | None = None) -> Array:
        """Posterior quantiles."""
        check_probability("p", p)
        return self._found(self._figure(of, _quantiles, p, "quantile"), of)

    def _found(self, values: Array, of: Of | None) -> Array:
        if not is_traced(values) and np.isnan(values).any():
            name = label_of(self.resolve(of))
            warnings.warn(f"a quantile of {name} could not be computed accurately", stacklevel=3)
        return values

    def ends(self, of: Of | None, level: Scalar, is_shortest: bool) -> Array:
        """The ends of a two-sided interval, with no warning."""
        return self._figure(of, _quantiles, level, "hpd" if is_shortest else "credible")

    def interval(
        self,
        of: Of | None = None,
        *,
        method: str = "credible",
        level: Scalar = 0.95,
        side: str = "both",
    ) -> Interval:
        """An equal-tailed ("credible") or a shortest ("hpd") interval, or a one-sided bound."""
        check_choice("method", method, ("credible", "hpd"))
        ends = self.ends(of, central_level(level, side), method == "hpd" and side == "both")
        if side != "both":
            wanted, life = self.resolve(of), self.model.template
            scale = scales_of([wanted], (Quantity.of(wanted, life, self.free),), life)[0]
            ends = one_sided(ends, side, *ends_of(scale)[:, 0])
        lower, upper = self._found(ends, of)
        mean = _finite(self._figure(of, _estimate, 1.0, "squared"))
        return Interval(lower, upper, mean, level, method, label_of(self.resolve(of)), side=side)

    def _title(self) -> str:
        return f"{type(self.model.template).__name__} posterior ({self.method}), 95% intervals"

    def _rows(self) -> list[Row]:
        return [
            {"parameter": name, "mean": self.mean(name), "risk": self.risk(name)}
            | dict(
                zip(
                    ("lower", "upper"), self._found(self.ends(name, 0.95, False), name), strict=True
                )
            )
            for name in self.free
        ]


@jit
def _finite(value: Array) -> Array:
    return jnp.where(jnp.isfinite(value), value, jnp.nan)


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
    if (
        type(model.template) is Exponential
        and isinstance(only, priors.Gamma)
        and not has_intervals(data)
    ):
        return _proper(GammaMarginal(only.a + data.failures, only.b + data.time_on_test))
    return None


@jit(static="nodes", effort="full")
def _integrate(density: Density, key: Tree, nodes: int | None) -> Cloud:
    return grid_cloud(density, nodes) if nodes else sampled_cloud(density, key)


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
        nodes: grid points per parameter. The defaults are 16,385, 641 and 101. Where the grid
            fails its checks, adaptive cubature takes over, except under ``jit``.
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
        family = family_for(cast(type[Lifetime], family), data)
        model = Model.of(family, fixed).for_data(data)
        warn_of_pooling(data, *columns_read(family))
    odd = None if nodes is None else whole_number("nodes", nodes, 9) | 1
    return Posterior.of(model, data, prior, odd, key)
