"""Loss functions: those that have names, and a user's own."""

import math
from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
from jax import Array

from jaxcens.core.checks import as_floats, check_choice, is_traced
from jaxcens.core.fields import static
from jaxcens.core.pytree import Pytree
from jaxcens.core.traced_functions import TracedFunction
from jaxcens.core.types import Scalar, Tree

LOSSES = ("squared", "linex", "entropy", "precautionary", "weighted-squared", "k")
_POWERS = {"precautionary": 2.0, "weighted-squared": -1.0, "k": -1.0}  # of x, that each averages
LossChoice: TypeAlias = str | Callable[[Array, Array], Array]


class Moments(NamedTuple):
    """Expectations of a quantity x. Each is inf if it diverges, and NaN if it is not known."""

    mean: Array
    variance: Array
    mean_log: Array
    expected: Array  # the log of the mean of a loss's own function of x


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

    def needs(self, is_risk: bool) -> tuple[str, ...]:
        """The fields of ``Moments`` that its estimate reads, or its risk."""
        if self.kind == "squared":
            return ("mean", "variance") if is_risk else ("mean",)
        if is_risk or self.kind == "k":
            return "expected", "mean_log" if self.kind == "entropy" else "mean"
        return ("expected",)

    def exponent(self, value: Scalar, log: Array) -> Scalar:
        """The log of what is averaged, from a quantity and the log of its size; not for squared."""
        return -self.c * (value if self.kind == "linex" else jnp.where(value < 0, jnp.nan, log))

    def _mixed(self, mean: Array, at_target: Callable[[Tree], Array] = lambda x: x) -> Array:
        return mean if self.weight is None else mean + self.weight * (at_target(self.target) - mean)

    def _balanced(self, expected: Array) -> Array:
        if self.weight is None or self.target is None:
            return expected
        own = self.exponent(self.target, jnp.log(jnp.abs(self.target)))
        return jnp.logaddexp(jnp.log1p(-self.weight) + expected, jnp.log(self.weight) + own)

    def estimate(self, moments: Moments) -> Array:
        """The estimate of least expected loss. It is inf if an expectation diverges."""
        if self.kind == "squared":
            return self._mixed(moments.mean)
        expected = self._balanced(moments.expected)
        estimate = -expected / self.c if self.kind == "linex" else jnp.exp(-expected / self.c)
        if self.kind == "k":  # the geometric mean of the harmonic and arithmetic means
            estimate = jnp.sqrt(estimate) * jnp.sqrt(self._mixed(moments.mean))
        return jnp.where(expected == jnp.inf, jnp.inf, estimate)

    def risk(self, moments: Moments) -> Array:
        """The posterior expected loss of that estimate."""
        if self.kind == "squared":
            if self.weight is None or self.target is None:
                return moments.variance
            gap = moments.mean - self.target
            return (1 - self.weight) * (moments.variance + self.weight * gap**2)
        expected, mean = self._balanced(moments.expected), self._mixed(moments.mean)
        if self.kind == "entropy":
            return self.c * self._mixed(moments.mean_log, jnp.log) + expected
        if self.kind == "linex":
            return self.c * mean + expected
        if self.kind == "k":
            return 2 * jnp.expm1((jnp.log(mean) + expected) / 2)
        estimate = self.estimate(moments)
        if self.kind == "weighted-squared":
            return jnp.where(estimate == jnp.inf, jnp.inf, mean - estimate)
        return 2 * (estimate - mean)


class OwnLoss(Pytree):
    """A user's function of an estimate and the truth. Its mean is minimised by a search."""

    function: TracedFunction
    weight: Scalar | None = None
    target: Scalar | None = None
    kind: str = static(default="own")

    def __call__(self, estimates: Array, truths: Array) -> Array:
        return jnp.vectorize(self.function)(estimates, truths)

    def risks(self, estimates: Array, values: Array, masses: Array) -> Array:
        """The expected losses of a row of estimates for each quantity, over weighted values."""
        each = masses[:, None] * self(estimates[..., None], values[:, None])
        risks = jnp.where(masses[:, None] > 0, each, 0).sum(-1)
        if self.weight is None or self.target is None:
            return risks
        return risks + self.weight * (self(estimates, jnp.reshape(self.target, (-1, 1))) - risks)


AnyLoss: TypeAlias = Loss | OwnLoss


def loss_for(choice: LossChoice, c: Scalar | None = None, weight: Scalar = 0.0) -> AnyLoss:
    """Check a user's choice of loss, and trace it if it is a function."""
    c = 1.0 if c is None else c
    if not is_traced(c) and not 0 < abs(float(c)) < math.inf:
        raise ValueError(f"c must be finite and not 0, got {c}")
    if not is_traced(weight) and not 0 <= float(weight) < 1:
        raise ValueError(f"weight must be at least 0 and below 1, got {weight}")
    share = weight if is_traced(weight) or weight > 0 else None
    if not callable(choice):
        check_choice("loss", choice, LOSSES)
        return as_floats(Loss(choice, -_POWERS[choice] if choice in _POWERS else c, share))
    try:
        function = TracedFunction.of(lambda *x: jnp.asarray(choice(*x), float), *as_floats((1, 1)))
    except (jax.errors.JAXTypeError, TypeError) as error:
        raise ValueError(
            "loss must be a function of an estimate and the truth, written in JAX"
        ) from error
    if function.output.shape:
        raise ValueError(f"loss must give one number, not an array of {function.output.shape}")
    return OwnLoss(function, as_floats(share))
