"""Loss functions, and ``Bayes``: the estimator that a prior and a loss make."""

import dataclasses
import math
from collections.abc import Callable
from typing import cast

import jax.numpy as jnp
from jax import Array

from jaxcens.bayes.approximations import EXPANSIONS
from jaxcens.bayes.marginals import Marginal
from jaxcens.bayes.priors import Prior
from jaxcens.core.checks import check_choice, is_traced
from jaxcens.core.fields import static
from jaxcens.core.pytree import Pytree
from jaxcens.core.types import Scalar, Tree

LOSSES = ("squared", "linex", "entropy", "precautionary", "weighted-squared", "k")
_POWERS = {"precautionary": 2.0, "weighted-squared": -1.0, "k": -1.0}  # of x, that each averages


class Loss(Pytree):
    """Each estimate comes from one expectation: of x, of exp(-c x), or of x ** -c.

    The K loss needs the mean of x as well.

    A balanced loss gives a ``weight`` to the distance from a ``target``, which is the same as
    moving that share of the posterior there.
    """

    kind: str = static()
    c: Scalar
    weight: Scalar | None = None
    target: Scalar | None = None

    @classmethod
    def of(cls, kind: str, c: Scalar | None, weight: Scalar) -> "Loss":
        """Check a user's choice."""
        check_choice("loss", kind, LOSSES)
        c = 1.0 if c is None else c
        if not is_traced(c) and not 0 < abs(float(c)) < math.inf:
            raise ValueError(f"c must be finite and not 0, got {c}")
        if not is_traced(weight) and not 0 <= float(weight) < 1:
            raise ValueError(f"weight must be at least 0 and below 1, got {weight}")
        is_balanced = is_traced(weight) or weight > 0
        return cls(kind, -_POWERS[kind] if kind in _POWERS else c, weight if is_balanced else None)

    def exponent(self, value: Scalar, log: Array) -> Scalar:
        """The log of what is averaged, from a quantity and the log of its size; not for squared."""
        return -self.c * (value if self.kind == "linex" else jnp.where(value < 0, jnp.nan, log))

    def expected(self, marginal: Marginal) -> Array:
        """The mean, or for any other loss the log of its expectation."""
        if self.kind == "squared":
            return marginal.mean()
        return (marginal.log_mgf if self.kind == "linex" else marginal.log_moment)(
            cast(Array, -self.c)
        )

    def _mixed(self, mean: Array, at_target: Callable[[Tree], Array]) -> Array:
        return mean if self.weight is None else mean + self.weight * (at_target(self.target) - mean)

    def _balanced(self, expected: Array) -> Array:
        if self.kind == "squared" or self.weight is None or self.target is None:
            return self._mixed(expected, lambda x: x)
        own = self.exponent(self.target, jnp.log(jnp.abs(self.target)))
        return jnp.logaddexp(jnp.log1p(-self.weight) + expected, jnp.log(self.weight) + own)

    def estimate_under(self, marginal: Marginal) -> Array:
        """The estimate of least expected loss under a posterior."""
        return self.estimate(self.expected(marginal), marginal.mean)

    def estimate(self, expected: Array, mean: Callable[[], Array]) -> Array:
        """That estimate from its expectations. It is inf if one of them diverges."""
        expected = self._balanced(expected)
        if self.kind == "squared":
            return expected
        estimate = -expected / self.c if self.kind == "linex" else jnp.exp(-expected / self.c)
        if self.kind == "k":  # the geometric mean of the harmonic and arithmetic means
            estimate = jnp.sqrt(estimate) * jnp.sqrt(self._mixed(mean(), lambda x: x))
        return jnp.where(expected == jnp.inf, jnp.inf, estimate)

    def risk(self, marginal: Marginal) -> Array:
        """The posterior expected loss of that estimate."""
        if self.kind == "squared":
            if self.weight is None or self.target is None:
                return marginal.variance()
            gap = marginal.mean() - self.target
            return (1 - self.weight) * (marginal.variance() + self.weight * gap**2)
        expected = self.expected(marginal)
        if self.kind == "entropy":
            return self.c * self._mixed(marginal.mean_log(), jnp.log) + self._balanced(expected)
        mean = self._mixed(marginal.mean(), lambda x: x)
        if self.kind == "linex":
            return self.c * mean + self._balanced(expected)
        if self.kind == "k":
            return 2 * jnp.expm1((jnp.log(mean) + self._balanced(expected)) / 2)
        estimate = self.estimate(expected, marginal.mean)
        if self.kind == "weighted-squared":
            return jnp.where(estimate == jnp.inf, jnp.inf, mean - estimate)
        return 2 * (estimate - mean)


@dataclasses.dataclass(frozen=True)
class Bayes:
    """A Bayes estimator, for ``study``. Each quantity gets its own estimate, not a plug-in one.

    Args:
        prior: as for ``posterior``. It also serves the study's credible intervals.
        loss: "squared", "linex", "entropy", "precautionary", "weighted-squared" or "k", as for
            ``Posterior.estimate``.
        c: the parameter of the LINEX and entropy losses, by default 1.
        approximation: "lindley" or "tierney-kadane", in place of the exact posterior.
        weight: for a balanced loss, the weight on the maximum-likelihood estimate.

    Raises:
        ValueError: for an unknown loss, a c of 0 or one that the loss does not use, or a weight
            outside [0, 1).

    >>> import jax, jaxcens as jc
    >>> method = Bayes(jc.priors.Gamma(0, 0), loss="entropy")  # here it is (m - 1) / time on test
    >>> life, plan = jc.Exponential(1.0), jc.TypeII(20, 11)
    >>> result = jc.study(jax.random.key(0), life, plan, 10_000, estimator=method)
    >>> print(f"{abs(result.bias['rate']):.1f}")
    0.0
    """

    prior: Prior
    loss: str = "squared"
    c: float | None = None
    approximation: str | None = None
    weight: float = 0.0

    def __post_init__(self) -> None:
        Loss.of(self.loss, self.c, self.weight)
        if self.c is not None and self.loss not in ("linex", "entropy"):
            raise ValueError(f"c is for the losses linex and entropy, not for {self.loss}")
        if self.approximation is not None:
            check_choice("approximation", self.approximation, EXPANSIONS)
