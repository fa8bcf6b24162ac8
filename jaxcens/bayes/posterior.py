"""Bayesian estimates, risks and intervals."""

import functools
import warnings
from collections.abc import Callable, Mapping
from typing import cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import logit

from jaxcens.bayes import priors
from jaxcens.bayes.approximations import EXPANSIONS, Approximate, check_smooth
from jaxcens.bayes.integration.boxes import MOST_ERROR, Boxes, BoxMarginal
from jaxcens.bayes.integration.chains import CHAINS, sampled_points
from jaxcens.bayes.integration.draws import random_points, weighted_points
from jaxcens.bayes.integration.grid import NODES, grid_points
from jaxcens.bayes.integration.projection import Projection
from jaxcens.bayes.integration.weighted_points import WeightedPoints
from jaxcens.bayes.log_posterior import LogPosterior
from jaxcens.bayes.losses import Loss
from jaxcens.bayes.marginals import BetaMarginal, GammaMarginal, Marginal
from jaxcens.core.checks import (
    as_array,
    as_floats,
    check_choice,
    check_probability,
    has_nan,
    is_surely,
    is_traced,
    whole_number,
)
from jaxcens.core.compiling import eagerly_unless_traced, jit
from jaxcens.core.fields import static
from jaxcens.core.pytree import Pytree, replaced
from jaxcens.core.reporting.interval import Interval, central_level, one_sided, tails_of
from jaxcens.core.reporting.report import Report, Row
from jaxcens.core.types import Numbers, Scalar, Tree
from jaxcens.data.lifetest import LifeTest, check_data, has_cutoffs, has_intervals
from jaxcens.data.requirements import warn_of_pooling
from jaxcens.data.rows import Rows
from jaxcens.fitting.estimation import fit
from jaxcens.fitting.model import Model
from jaxcens.fitting.removals import fit_removals, removal_counts
from jaxcens.fitting.result import check_fit
from jaxcens.fitting.scales import ends_of, scales_of
from jaxcens.lifetimes.base import Lifetime
from jaxcens.lifetimes.estimands import Of, label_of
from jaxcens.lifetimes.families.exponential import Exponential
from jaxcens.lifetimes.quantity import Quantity
from jaxcens.models.built import family_for
from jaxcens.models.columns import columns_read
from jaxcens.models.tree import ordered
from jaxcens.plans.kinds.binomial import BinomialRemovals

_QUANTILE_TOLERANCE = 3e-3
_TRACED_TOLERANCE = 8e-3  # where no better method can be turned to


Figure = Callable[[Tree, Tree], Array]


def _estimate(marginal: Marginal, loss: Loss) -> Array:
    return loss.estimate_under(marginal)


def _risk(marginal: Marginal, loss: Loss) -> Array:
    return loss.risk(marginal)


def _quantiles(marginal: Marginal, p: Array) -> Array:
    return marginal.ppf(p)


def _shortest(marginal: Marginal, level: Array) -> Array:
    return marginal.shortest(level)


@jit(static="figure")
def _compiled(figure: Figure, marginal: Marginal, setting: Tree) -> Array:
    return figure(marginal, setting)


class Posterior(Report, Pytree):
    """The result of ``posterior``, which gives estimates, risks, intervals and draws.

    Its methods take ``of``: a parameter's name or a function of the lifetime. That can be left out
    when there is one parameter. Every figure but an approximation's is checked. One that does not
    exist or cannot be found comes with a warning, and is NaN, or inf for a risk that diverges.

    Attributes:
        method: "conjugate", "quadrature", "mcmc", or the name of an approximation.
        error: a bound on the relative error of the parameters' means.

    >>> import jaxcens as jc
    >>> data = jc.datasets.insulating_fluid()
    >>> result = jc.posterior(jc.Exponential, data, jc.priors.Gamma(2, 10))
    >>> print(f"{result.estimate(loss='entropy'):.4f}")
    0.1088
    """

    model: Model
    data: LifeTest
    prior: priors.TracedPrior
    method: str = static()
    _exact: Marginal | None
    _points: WeightedPoints | None  # a conjugate posterior has none until a function needs them
    _nodes: int | None = static()

    @classmethod
    def of(
        cls,
        model: Model,
        data: LifeTest,
        prior: priors.Prior,
        nodes: int | None = None,
        key: Array | None = None,
        approximation: str | None = None,
    ) -> "Posterior":
        """Work out the posterior of a model that has been checked."""
        known = priors.traced_prior(prior, model.template, model.free)
        if approximation:
            return cls(model, data, known, approximation, None, None, None)
        exact, size = conjugate(model, data, known), len(model.free)
        method = "conjugate" if exact else "quadrature" if size in NODES else "mcmc"
        if method == "mcmc" and key is None:
            raise ValueError("more than three parameters are sampled by BlackJAX: give key")
        nodes = None if method == "mcmc" else nodes or NODES[size]
        points = None if exact else _integrate(LogPosterior.of(model, data, known), key, nodes)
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
        """A bound on the relative error of the mass and of the parameters' means, if known."""
        if self._points is None:
            return jnp.asarray(0.0 if self._exact else jnp.nan)
        if is_traced(self) or self.method == "mcmc" or self._points.trusted.ndim:
            return jnp.where(self._points.trusted, self._points.error, jnp.inf)
        if self._points.trusted:
            return self._points.error
        return as_array(self._boxes.error + self._boxes.tolerance)

    @functools.cached_property
    def _weighted(self) -> WeightedPoints:
        if self._points is not None:
            return self._points
        if self.method in EXPANSIONS:
            raise ValueError(
                f"the {self.method} approximation gives only estimates and risks: leave it out for "
                "intervals, draws and predictions"
            )
        with eagerly_unless_traced(self):
            return _integrate(LogPosterior.of(self.model, self.data, self.prior), None, self._nodes)

    @functools.cached_property
    def _boxes(self) -> Boxes:
        with jax.core.eval_context():
            return Boxes(
                LogPosterior.of(self.model, self.data, self.prior), self._weighted.mode_search
            )

    @functools.cached_property
    def _likeliest(self) -> Array:
        """The coordinates of the maximum-likelihood estimate."""
        life = self.model.template
        if not self.model.is_of_lifetime:
            return logit(fit_removals(self.data).p)[None]
        with eagerly_unless_traced(self):
            fixed = {name: getattr(life, name) for name in self.model.fixed}
            found = fit(type(life), self.model.seen(self.data), fixed=fixed)
        check_fit(found)
        return found.coordinates

    @property
    def _source(self) -> WeightedPoints | Boxes:
        if is_traced(self, self._weighted) or self._weighted.trusted:
            return self._weighted
        self._check_mass()
        return self._boxes

    def _check_mass(self) -> None:
        if self._weighted.trusted or (self.method != "mcmc" and self._boxes.error <= MOST_ERROR):
            return
        error = self._weighted.error if self.method == "mcmc" else self._boxes.error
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
        if not self.model.is_multimodal or self.method == "mcmc":  # whose draws are in order
            return own
        rows = Rows.of(self.model.seen(self.data))
        if not self.model.can_switch_labels(rows):
            return own
        return Quantity.of(
            lambda life: own(ordered(life, rows, self.free)), self.model.template, ()
        )

    def _scale(self, of: Of) -> Array:
        life = self.model.template
        return scales_of([of], (Quantity.of(of, life, self.free),), life)[0]

    def _approximate(self, of: Of, quantity: Quantity) -> Approximate:
        density, is_signed = (
            LogPosterior.of(self.model, self.data, self.prior),
            self._scale(of)[0] == 0,
        )
        u = self._likeliest if self.method == "lindley" else _start(density)
        return Approximate(density, u, quantity, is_signed, self.method)

    def _figure(self, of: Of | None, figure: Figure, setting: Tree) -> Array:
        """A figure in closed form or from the points; if those leave it in doubt, adaptively."""
        quantity = self._quantity(self.resolve(of))
        if quantity.shape:
            raise ValueError("of must give one number for a posterior")
        # This is traced under any jit, even if nothing else is.
        setting = jax.tree.map(
            as_array, setting if isinstance(setting, Loss) else as_array(setting)
        )
        if self._exact and quantity.function is None:
            return _compiled(figure, self._exact, setting)
        if self.method in EXPANSIONS and isinstance(setting, Loss):
            return _compiled(figure, self._approximate(self.resolve(of), quantity), setting)
        is_grid, traced = self.method != "mcmc", is_traced(setting, self, quantity, self._weighted)
        if traced or self._weighted.trusted:
            tolerance = _TRACED_TOLERANCE if traced else _QUANTILE_TOLERANCE
            marginal = Projection.of(self.model, self._weighted, quantity, is_grid, tolerance)
            value = _compiled(figure, marginal, setting)
            if traced or not is_grid or not np.isnan(value).any():
                return value
        self._check_mass()
        return as_array(figure(BoxMarginal(self._boxes, quantity), setting))

    def _said(self, value: Array, of: Of | None, what: str) -> Array:
        """Warn of a figure that is not a number."""
        if not is_traced(value) and not np.isfinite(value).all():
            why = "could not be computed accurately, and may not exist"
            if not np.isnan(value).any():
                why = "does not exist: its integral diverges, or leaves the range of floats"
            warnings.warn(f"the {what} of {label_of(self.resolve(of))} {why}", stacklevel=4)
        return value

    def _decide(self, figure: Figure, of: Of | None, loss: Loss, what: str) -> Array:
        if loss.weight is not None:
            target = self._quantity(self.resolve(of))(self.model.life(self._likeliest))
            loss = replaced(loss, target=target)
        return self._said(self._figure(of, figure, loss), of, f"{loss.kind}-loss {what}")

    def estimate(
        self, of: Of | None = None, *, loss: str = "squared", c: Scalar = 1.0, weight: Scalar = 0.0
    ) -> Array:
        """The Bayes estimate d of a quantity x: the value with the least posterior expected loss.

        Args:
            of: the quantity.
            loss: "squared" is (d - x)^2. "linex" is exp(c (d - x)) - c (d - x) - 1. "entropy", the
                general entropy loss, is (d / x)^c - c log(d / x) - 1. "precautionary" is (d - x)^2
                / d, "weighted-squared" is (d - x)^2 / x, and "k" is (d - x)^2 / (d x).
            c: the parameter of the LINEX and entropy losses.
            weight: for a balanced loss, the share that is against the maximum-likelihood estimate.

        Returns:
            The estimate, or NaN with a warning if it does not exist.
        """
        return _finite(self._decide(_estimate, of, Loss.of(loss, c, weight), "estimate"))

    def risk(
        self, of: Of | None = None, *, loss: str = "squared", c: Scalar = 1.0, weight: Scalar = 0.0
    ) -> Array:
        """The posterior expected loss of ``estimate``. For squared error it is the variance."""
        return self._decide(_risk, of, Loss.of(loss, c, weight), "risk")

    def mean(self, of: Of | None = None) -> Array:
        """The posterior mean."""
        return self.estimate(of)

    def quantile(self, p: Numbers, of: Of | None = None) -> Array:
        """Posterior quantiles."""
        check_probability("p", p)
        return self._found(self._figure(of, _quantiles, p), of)

    def _found(self, values: Array, of: Of | None) -> Array:
        if has_nan(values):
            name = label_of(self.resolve(of))
            warnings.warn(f"a quantile of {name} could not be computed accurately", stacklevel=3)
        return values

    def ends(self, of: Of | None, level: Scalar, is_shortest: bool) -> Array:
        """The ends of a two-sided interval, with no warning."""
        if is_shortest:
            return self._figure(of, _shortest, level)
        return self._figure(of, _quantiles, tails_of(level))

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
            ends = one_sided(ends, side, *ends_of(self._scale(self.resolve(of)))[:, 0])
        lower, upper = self._found(ends, of)
        mean = _finite(self._figure(of, _estimate, Loss("squared", 1.0)))
        return Interval(lower, upper, mean, level, method, label_of(self.resolve(of)), side=side)

    def lives(self) -> tuple[Lifetime, Array]:
        """A batch of lifetimes that stands for the posterior, and their weights."""
        u, weights = weighted_points(self._source)
        return jax.vmap(self.model.life)(u), weights

    def draws(
        self, key: Array, count: int = 1000, of: Mapping[str, Of] | None = None
    ) -> dict[str, Array]:
        """Four chains of ``count`` draws of each parameter, and of any named functions.

        The arrays have the axes (chain, draw). For ArviZ, see ``to_arviz``.
        """
        shape, of = (CHAINS, whole_number("count", count)), dict(of or {})
        if self._exact:
            values = _compiled(_quantiles, self._exact, jax.random.uniform(key, shape))
            u = jax.vmap(lambda x: self.model.coordinates({self.free[0]: x}))(values.ravel())
        else:
            u = random_points(self._source, key, shape[1]).reshape(-1, len(self.free))
        lives, wanted = jax.vmap(self.model.life)(u), {name: name for name in self.free} | of
        return {k: jax.vmap(self._quantity(x))(lives).reshape(shape) for k, x in wanted.items()}

    def to_arviz(
        self, key: Array | None = None, count: int = 1000, of: Mapping[str, Of] | None = None
    ) -> Tree:
        """The ``draws``, in the form that ArviZ's plots and summaries take.

        Args:
            key: a random key. Without one, every call gives the same draws.
            count: the draws in each of four chains.
            of: more quantities to draw, by name: functions of the lifetime.

        Returns:
            An xarray ``DataTree``, or before ArviZ 1.0 an ``InferenceData``.

        Raises:
            ValueError: if ArviZ is not installed.
        """
        try:
            import arviz
        except ImportError:
            raise ValueError("to_arviz needs ArviZ: pip install arviz") from None
        draws = jax.device_get(self.draws(jax.random.key(0) if key is None else key, count, of))
        groups = {"posterior": draws}
        is_early = arviz.__version__.startswith("0.")
        return arviz.from_dict(**groups) if is_early else arviz.from_dict(groups)

    def _title(self) -> str:
        title = f"{type(self.model.template).__name__} posterior ({self.method})"
        return title + ", 95% intervals" * (self.method not in EXPANSIONS)

    def _rows(self) -> list[Row]:
        rows: list[Row] = [
            {"parameter": name, "mean": self.mean(name), "risk": self.risk(name)}
            for name in self.free
        ]
        for name, row in zip(self.free, () if self.method in EXPANSIONS else rows, strict=False):
            row["lower"], row["upper"] = self._found(self.ends(name, 0.95, False), name)
        return rows


@jit
def _start(density: LogPosterior) -> Array:
    return density.starts()[0]


@jit
def _finite(value: Array) -> Array:
    return jnp.where(jnp.isfinite(value), value, jnp.nan)


def _proper(marginal: GammaMarginal | BetaMarginal) -> Marginal:
    proper = (marginal.a > 0) & (marginal.b > 0)
    if is_surely(jnp.logical_not(proper)):
        raise ValueError("the posterior is improper: these data need a proper prior")
    return jax.tree.map(lambda x: jnp.where(proper, x, jnp.nan).astype(float), marginal)


def conjugate(model: Model, data: LifeTest, prior: priors.TracedPrior) -> Marginal | None:
    """The posterior of the only parameter, if it has a closed form."""
    only = prior[model.free[0]] if isinstance(prior, dict) else None
    if not model.is_of_lifetime and isinstance(only, priors.Beta):
        gone, kept = removal_counts(data)
        return _proper(BetaMarginal(only.a + gone, only.b + kept))
    if (
        type(model.template) is Exponential
        and isinstance(only, priors.Gamma)
        and not (has_intervals(data) or has_cutoffs(data))
    ):
        return _proper(GammaMarginal(only.a + data.failures, only.b + data.time_on_test))
    return None


@jit(static="nodes", effort="run_fast")
def _integrate(density: LogPosterior, key: Tree, nodes: int | None) -> WeightedPoints:
    return grid_points(density, nodes) if nodes else sampled_points(density, key)


def posterior(
    family: type[Lifetime] | type[BinomialRemovals],
    data: LifeTest,
    prior: priors.Prior,
    *,
    fixed: Mapping[str, Scalar] | None = None,
    nodes: int | None = None,
    key: Array | None = None,
    approximation: str | None = None,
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
        nodes: grid points per parameter. The defaults are 16,385, 641 and 101. Where the grid fails
            its checks, adaptive cubature takes over, except under ``jit``.
        key: a random key, needed for more than three free parameters.
        approximation: "lindley" or "tierney-kadane", for estimates from derivatives alone.

    Returns:
        A ``Posterior``.

    Raises:
        ValueError: if the prior does not cover the free parameters or is not written in JAX; or if
            the posterior is improper, or its mass cannot be found.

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
    if approximation is not None:
        check_choice("approximation", approximation, EXPANSIONS)
        check_smooth(model, approximation)
    return Posterior.of(model, data, prior, odd, key, approximation)
