"""Bayesian estimates, risks and intervals."""

import functools
import warnings
from collections.abc import Callable, Iterator, Mapping

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import logit

from jaxcens.bayes import priors
from jaxcens.bayes.approximations import EXPANSIONS, approximate
from jaxcens.bayes.conjugate import Marginal, conjugate
from jaxcens.bayes.integration.boxes import MOST_ERROR, Boxes
from jaxcens.bayes.integration.chains import CHAINS, Chains, run_chains
from jaxcens.bayes.integration.doubling import Accuracy
from jaxcens.bayes.integration.lattice import default_accuracy, integrate, weighted_points
from jaxcens.bayes.integration.mode_search import Modes, find_modes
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
from jaxcens.core.parallel import compile_together
from jaxcens.core.pytree import Pytree, replaced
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
    _chains: Chains | None = None
    _modes: Modes | None = None
    _traced_error: Array | None = None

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
        belief = cls(model, data, known, method, exact, accuracy)
        if method == "mcmc":
            if key is None:
                raise ValueError("more than three parameters are sampled by BlackJAX: give key")
            belief = replaced(belief, _chains=run_chains(belief._density, key))
        elif method == "quadrature" and is_traced(belief):
            means = Question(tuple(map(belief._quantity, model.free)), (loss_for("squared"),))
            error = belief._integrated(means).error
            belief = replaced(belief, _modes=belief._found_modes, _traced_error=error)
        elif method == "quadrature":
            belief = belief._located()
        if method in ("mcmc", "quadrature") and not is_traced(belief):
            belief._check_mass()
        return belief

    def _located(self) -> "Posterior":
        """With its modes. The search for them compiles beside the first integration."""
        arguments = self._density, self._usual(self.free[0], 0.95), self._accuracy

        def programs() -> Iterator[tuple[Callable[..., object], tuple[object, ...]]]:
            modes = jax.eval_shape(_find_modes, arguments[0])
            yield _find_modes, arguments[:1]
            yield _integrate, (arguments[0], modes, *arguments[1:])

        compile_together(programs())
        return replaced(self, _modes=self._found_modes)

    def without_integrals(self) -> "Posterior":
        """Just what defines the posterior, for a study, which integrates it in its own batches."""
        return replaced(self, _chains=None, _modes=None, _traced_error=None)

    @property
    def free(self) -> tuple[str, ...]:
        """The names of the parameters that the posterior is over."""
        return self.model.free

    @property
    def error(self) -> Array:
        """A bound on the relative error of the mass and of the parameters' means, if known."""
        if self._chains:
            return jnp.where(self._chains.trusted, self._chains.error, jnp.inf)
        if self.method != "quadrature":
            return as_array(0.0 if self._exact else np.nan)
        if self._traced_error is not None:
            return self._traced_error
        if is_traced(self) or self._is_caught:
            return functools.reduce(jnp.maximum, (self._usual_answer(x).error for x in self.free))
        return as_array(self._boxes.error + self._boxes.tolerance)

    @functools.cached_property
    def _density(self) -> LogPosterior:
        with eagerly_unless_traced(self):
            return LogPosterior.of(self.model, self.data, self.prior)

    @functools.cached_property
    def _found_modes(self) -> Modes:
        if self.method in EXPANSIONS:
            raise ValueError(
                f"the {self.method} approximation gives only estimates and risks under the named "
                "losses: leave it out for your own, and for intervals, draws and predictions"
            )
        with eagerly_unless_traced(self):
            return self._modes or _find_modes(self._density)

    def _integrated(self, question: Question) -> Answer:
        return _integrate(self._density, self._found_modes, question, self._accuracy)

    def _usual(self, name: str, level: float) -> Question:
        """A parameter's mean and both its intervals. Asking them together compiles one program."""
        of, tails = (self._quantity(name),), as_array([(1 - level) / 2, (1 + level) / 2])
        return Question(of, (loss_for("squared"),), (), tails, as_array(level), self._scale(name))

    @functools.cached_property
    def _usual_answers(self) -> dict[tuple[str, float], Answer]:
        return {}

    def _usual_answer(self, name: str, level: float = 0.95) -> Answer:
        if (name, level) not in self._usual_answers:
            with eagerly_unless_traced(self):
                self._usual_answers[name, level] = self._integrated(self._usual(name, level))
        return self._usual_answers[name, level]

    def _usual_figure(self, of: Of | None, level: Scalar, field: str) -> Array | None:
        """A field of that answer, if this is a case for it and it was found."""
        of = self.resolve(of)
        if self.method != "quadrature" or of not in self.free or is_traced(self, level):
            return None
        figure = getattr(self._usual_answer(str(of), float(level)), field)
        return None if has_nan(figure) or not self._is_caught else figure

    @property
    def _is_caught(self) -> bool:
        """Whether the lattice holds the mass of a posterior that is not traced."""
        return bool(np.isfinite(self._usual_answer(self.free[0]).error))

    @functools.cached_property
    def _boxes(self) -> Boxes:
        with jax.core.eval_context():
            return Boxes(self._density)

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

    def _check_mass(self) -> None:
        chains = self._chains
        if chains.trusted if chains else self._is_caught or self._boxes.error <= MOST_ERROR:
            return
        error = (chains or self._boxes).error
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
        return Quantity.of(of, self.model.template, self.free)

    def _scale(self, of: Of) -> Array:
        return scales_of([of], (self._quantity(of),), self.model.template)[0]

    def _ask(self, of: Of | None, question: Question) -> Answer:
        """The answer to a question, once it is of this quantity."""
        of = self.resolve(of)
        question = replaced(question, of=(self._quantity(of),))
        if question.of[0].shape:
            raise ValueError("of must give one number for a posterior")
        if question.needs_distributions and not (self._exact and question.is_plain):
            question = replaced(question, scale=self._scale(of))
        elif self.method in EXPANSIONS:
            u = self._likeliest if self.method == "lindley" else _start(self._density)
            return approximate(self.method, self._density, u, question, self._scale(of))
        return self._answer(question)

    def _answer(self, question: Question) -> Answer:
        """In closed form, or from the chains or the lattice; if that leaves a doubt, in boxes."""
        if self._exact and question.is_plain:
            return self._exact.answer(question)
        if self._chains:
            return self._chains.answer(self._density, question)
        if is_traced(self, question, self._found_modes) or self._exact or self._is_caught:
            answer = self._integrated(question)
            if is_traced(answer) or not any(map(has_nan, answer)):
                return answer
            if not self._boxes.error <= MOST_ERROR:
                return answer
        self._check_mass()
        return self._boxes.answer(question)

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

    def _estimate(self, loss: AnyLoss, of: Of | None) -> Array:
        is_mean = loss.kind == "squared" and loss.weight is None
        found = self._usual_figure(of, 0.95, "estimates") if is_mean else None
        if found is None:
            found = self._ask(of, Question((), (self._balanced(loss, of),))).estimates
        return _entry(found, 0, 0)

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
        chosen = loss_for(loss, c, weight)
        return _finite(self._said(self._estimate(chosen, of), of, f"{chosen.kind}-loss estimate"))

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
        risk = _entry(self._ask(of, Question((), risks=(chosen,))).risks, 0, 0)
        return self._said(risk, of, f"{chosen.kind}-loss risk")

    def mean(self, of: Of | None = None) -> Array:
        """The posterior mean."""
        return self.estimate(of)

    def quantile(self, p: Numbers, of: Of | None = None) -> Array:
        """Posterior quantiles."""
        check_probability("p", p)
        found = self._ask(of, Question((), chances=as_array(p).ravel())).quantiles
        return self._found(found.reshape(jnp.shape(as_array(p))), of)

    def _found(self, values: Array, of: Of | None) -> Array:
        if has_nan(values):
            name = label_of(self.resolve(of))
            warnings.warn(f"a quantile of {name} could not be computed accurately", stacklevel=3)
        return values

    def ends(self, of: Of | None, level: Scalar, is_shortest: bool) -> Array:
        """The ends of a two-sided interval, with no warning."""
        field = "shortest" if is_shortest else "quantiles"
        if (found := self._usual_figure(of, level, field)) is None:
            asked = {"level": as_array(level)} if is_shortest else {"chances": tails_of(level)}
            found = getattr(self._ask(of, replaced(Question(()), **asked)), field)
        return _entry(found, ..., 0)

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
        mean = _finite(self._estimate(loss_for("squared"), of))
        return Interval(lower, upper, mean, level, method, label_of(self.resolve(of)), side=side)

    def lives(self) -> tuple[Lifetime, Array]:
        """A batch of lifetimes that stands for the posterior, and their weights."""
        u, weights = self._points
        return jax.vmap(self._density.life)(u), weights

    @functools.cached_property
    def _points(self) -> tuple[Array, Array]:
        with eagerly_unless_traced(self):
            if self._chains:
                u = self._chains.u.reshape(-1, len(self.free))
                return u, jnp.full(len(u), jnp.where(self._chains.trusted, 1 / len(u), jnp.nan))
            u, weights = _weighted_points(self._density, self._found_modes)
            if not has_nan(weights):
                return u, weights
            self._check_mass()
            return self._boxes.weighted_points()

    def draws(
        self, key: Array, count: int = 1000, of: Mapping[str, Of] | None = None
    ) -> dict[str, Array]:
        """Four chains of ``count`` draws of each parameter, and of any named functions.

        The arrays have the axes (chain, draw). For ArviZ, see ``to_arviz``.
        """
        shape, of = (CHAINS, whole_number("count", count)), dict(of or {})
        if self._exact:
            chances = jax.random.uniform(key, shape).ravel()
            values = self._exact.answer(Question((Quantity(),), chances=chances)).quantiles
            u = jax.vmap(lambda x: self.model.coordinates({self.free[0]: x}))(values.ravel())
        elif self._chains:
            u = self._chains.thinned(shape[1]).reshape(-1, len(self.free))
        else:
            points, weights = self._points
            u = jax.random.choice(key, points, (CHAINS * shape[1],), p=weights) + 0 * weights[0]
        lives, wanted = jax.vmap(self._density.life)(u), {name: name for name in self.free} | of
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


_find_modes = jit(find_modes, effort="hasty")
_integrate, _weighted_points = jit(integrate), jit(weighted_points)


def _entry(table: Array, *index: Tree) -> Array:
    """Part of a table. Taking it on the host compiles nothing."""
    return table[index] if is_traced(table) else as_array(np.asarray(table)[index])


def _finite(value: Array) -> Array:
    is_known = not is_traced(value) and np.isfinite(value)
    return value if is_known else jnp.where(jnp.isfinite(value), value, jnp.nan)
