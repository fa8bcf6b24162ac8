"""Bayesian estimates, risks and intervals."""

import functools
import warnings
from collections.abc import Mapping

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import logit

from jaxcens.bayes import priors
from jaxcens.bayes.approximations import EXPANSIONS, approximate
from jaxcens.bayes.conjugate import Marginal, conjugate
from jaxcens.bayes.integration.chains import CHAINS, Chains, run_chains
from jaxcens.bayes.integration.doubling import Accuracy
from jaxcens.bayes.integration.lattice import default_accuracy
from jaxcens.bayes.integration.quadrature import Quadrature
from jaxcens.bayes.log_posterior import LogPosterior
from jaxcens.bayes.losses import AnyLoss, LossChoice, loss_for
from jaxcens.bayes.question import Answer, Question
from jaxcens.core.checks import (
    as_array,
    check_choice,
    check_probability,
    has_nan,
    is_traced,
    whole_number,
)
from jaxcens.core.compiling import eagerly_unless_traced, jit
from jaxcens.core.fields import static
from jaxcens.core.pytree import Pytree, replaced, with_values
from jaxcens.core.reporting.interval import Interval, central_level, one_sided, tails_of
from jaxcens.core.reporting.report import Report, Row
from jaxcens.core.types import Numbers, Scalar, Tree
from jaxcens.data.lifetest import LifeTest
from jaxcens.fitting.estimation import fit
from jaxcens.fitting.model import Model
from jaxcens.fitting.removals import fit_removals
from jaxcens.fitting.result import check_fit
from jaxcens.fitting.scales import ends_of, scales_of
from jaxcens.lifetimes.base import Lifetime
from jaxcens.lifetimes.estimands import Of, label_of
from jaxcens.lifetimes.quantity import Quantity

_starts = jit(LogPosterior.starts)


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
    _accuracy: Accuracy
    _integrals: Quadrature | Chains | None = None

    @classmethod
    def of(
        cls,
        model: Model,
        data: LifeTest,
        prior: priors.Prior,
        key: Array | None = None,
        approximation: str | None = None,
        accuracy: Accuracy | None = None,
    ) -> "Posterior":
        """Work out the posterior of a model that has been checked."""
        known, size = priors.traced_prior(prior, model.template, model.free), len(model.free)
        exact = None if approximation else conjugate(model, data, known)
        method = approximation or ("conjugate" if exact else "quadrature" if size < 4 else "mcmc")
        accuracy = accuracy or default_accuracy(size, data.times.shape[-1])
        if approximation or exact:
            return cls(model, data, known, method, exact, accuracy)
        if method == "mcmc" and key is None:
            raise ValueError("more than three parameters are sampled by BlackJAX: give key")
        density = LogPosterior.of(model, data, known)
        found = Quadrature.of(density, accuracy) if size < 4 else run_chains(density, key)
        if not is_traced(found) and not found.is_trusted:
            raise ValueError(
                f"the {method} did not catch the posterior's mass. The posterior may be improper, "
                "or have modes far apart: use a tighter prior, or hold a parameter fixed"
            )
        return cls(model, data, known, method, None, accuracy, found)

    def without_integrals(self) -> "Posterior":
        """Just what defines the posterior, for a study, which integrates it in its own batches."""
        return replaced(self, _integrals=None)

    @property
    def free(self) -> tuple[str, ...]:
        """The names of the parameters that the posterior is over."""
        return self.model.free

    @property
    def error(self) -> Array:
        """A bound on the relative error of the mass and of the parameters' means, if known."""
        return self._integrals.error if self._integrals else as_array(0 if self._exact else np.nan)

    @functools.cached_property
    def _source(self) -> Quadrature | Chains:
        """A conjugate posterior has no integrals until a function needs them."""
        if not (self._integrals or self._exact):
            raise ValueError(
                "E-Bayes has no one posterior to draw from or predict by: use posterior"
                if self.method not in EXPANSIONS
                else f"the {self.method} approximation gives only estimates and risks: leave it "
                "out for your own loss, intervals, draws and predictions"
            )
        with eagerly_unless_traced(self):
            given = self.model, self.data, self.prior
            return self._integrals or Quadrature.of(LogPosterior.of(*given), self._accuracy)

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

    def resolve(self, of: Of | None) -> Of:
        """``of``, or else the only parameter."""
        if of is None and len(self.free) > 1:
            raise ValueError(f"of must say which quantity: {', '.join(self.free)} or a function")
        return self.free[0] if of is None else of

    def _quantity(self, of: Of) -> Quantity:
        return Quantity.of(of, self.model.template, self.free)

    def _scale(self, of: Of) -> Array:
        return scales_of([of], (self._quantity(of),), self.model.template)[0]

    def _ask(self, of: Of | None, **figures: Tree) -> Answer:
        """The answer to a ``Question`` of these figures, for one quantity."""
        of = self.resolve(of)
        question = Question((self._quantity(of),), **figures)
        if question.of[0].shape:
            raise ValueError("of must give one number for a posterior")
        if self.method in EXPANSIONS and not question.needs_distributions:
            density = LogPosterior.of(self.model, self.data, self.prior)
            u = self._likeliest if self.method == "lindley" else _starts(density)[0]
            return approximate(self.method, density, u, question, self._scale(of))
        if question.needs_distributions or isinstance(of, str):
            question = replaced(question, scale=self._scale(of))
        return self._answer(question)

    def _answer(self, question: Question) -> Answer:
        return (self._exact if self._exact and question.is_plain else self._source).answer(question)

    def _said(self, value: Array, of: Of | None, what: str) -> Array:
        """Warn of a figure that is not a number."""
        if not is_traced(value) and not np.isfinite(value).all():
            why = "could not be computed accurately, and may not exist"
            if not np.isnan(value).any():
                why = "does not exist: its integral diverges, or leaves the range of floats"
            warnings.warn(f"the {what} of {label_of(self.resolve(of))} {why}", stacklevel=3)
        return value

    def _balanced(self, loss: AnyLoss, of: Of | None) -> AnyLoss:
        if loss.weight is None:
            return loss
        target = self._quantity(self.resolve(of))(self.model.life(self._likeliest))
        return replaced(loss, target=target)

    def estimate(
        self,
        of: Of | None = None,
        *,
        loss: LossChoice = "squared",
        c: Scalar = 1.0,
        weight: Scalar = 0.0,
    ) -> Array:
        """The Bayes estimate d of a quantity x: the value with the least posterior expected loss.

        Args:
            of: the quantity.
            loss: "squared" is (d - x)^2. "linex" is exp(c (d - x)) - c (d - x) - 1. "entropy", the
                general entropy loss, is (d / x)^c - c log(d / x) - 1. "precautionary" is (d - x)^2
                / d, "weighted-squared" is (d - x)^2 / x, and "k" is (d - x)^2 / (d x). Or give
                your own function of d and x, written in JAX.
            c: the parameter of the LINEX and entropy losses.
            weight: for a balanced loss, the share that is against the maximum-likelihood estimate.

        Returns:
            The estimate, or NaN with a warning if it does not exist.
        """
        chosen = self._balanced(loss_for(loss, c, weight), of)
        estimate = _entry(self._ask(of, estimates=(chosen,)).estimates, 0, 0)
        return _finite(self._said(estimate, of, f"{chosen.kind}-loss estimate"))

    def risk(
        self,
        of: Of | None = None,
        *,
        loss: LossChoice = "squared",
        c: Scalar = 1.0,
        weight: Scalar = 0.0,
    ) -> Array:
        """The posterior expected loss of ``estimate``. For squared error it is the variance."""
        chosen = self._balanced(loss_for(loss, c, weight), of)
        risk = _entry(self._ask(of, risks=(chosen,)).risks, 0, 0)
        return self._said(risk, of, f"{chosen.kind}-loss risk")

    def mean(self, of: Of | None = None) -> Array:
        """The posterior mean."""
        return self.estimate(of)

    def quantile(self, p: Numbers, of: Of | None = None) -> Array:
        """Posterior quantiles."""
        check_probability("p", p)
        found = self._ask(of, chances=as_array(p).ravel()).quantiles
        return self._found(found.reshape(jnp.shape(as_array(p))), of)

    def _found(self, values: Array, of: Of | None) -> Array:
        if has_nan(values):
            name = label_of(self.resolve(of))
            warnings.warn(f"a quantile of {name} could not be computed accurately", stacklevel=3)
        return values

    def ends(self, of: Of | None, level: Scalar, is_shortest: bool) -> Array:
        """The ends of a two-sided interval, with no warning."""
        if is_shortest:
            return _entry(self._ask(of, level=as_array(level)).shortest, ..., 0)
        return _entry(self._ask(of, chances=tails_of(level)).quantiles, ..., 0)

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
        lower, upper = _entry(self._found(ends, of), 0), _entry(ends, 1)
        mean = _finite(_entry(self._ask(of, estimates=(loss_for("squared"),)).estimates, 0, 0))
        return Interval(lower, upper, mean, level, method, label_of(self.resolve(of)), side=side)

    def lives(self) -> tuple[Lifetime, Array]:
        """A batch of lifetimes that stands for the posterior, and their weights."""
        u, weights = self._source.points
        return jax.vmap(self._source.density.life)(u), weights

    def draws(
        self, key: Array, count: int = 1000, of: Mapping[str, Of] | None = None
    ) -> dict[str, Array]:
        """Four chains of ``count`` draws of each parameter, and of any named functions.

        The arrays have the axes (chain, draw). For ArviZ, see ``to_arviz``.
        """
        shape, of = (CHAINS, whole_number("count", count)), dict(of or {})
        if self._exact:
            values = self._ask(None, chances=jax.random.uniform(key, shape).ravel()).quantiles[:, 0]
            lives = jax.vmap(lambda x: with_values(self.model.template, self.free, [x]))(values)
        else:
            u = self._source.draws(key, shape).reshape(-1, len(self.free))
            lives = jax.vmap(self._source.density.life)(u)
        wanted = {name: name for name in self.free} | of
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


def _entry(table: Array, *index: Tree) -> Array:
    """Part of a table. Taking it on the host compiles nothing."""
    return table[index] if is_traced(table) else as_array(np.asarray(table)[index])


def _finite(value: Array) -> Array:
    is_known = not is_traced(value) and np.isfinite(value)
    return value if is_known else jnp.where(jnp.isfinite(value), value, jnp.nan)
