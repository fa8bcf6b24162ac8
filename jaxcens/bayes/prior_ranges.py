"""Ranges of priors, which E-Bayes estimates average over by Gauss's rule."""

import itertools
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcens.bayes.priors import Beta, Prior, TracedPrior, traced_prior
from jaxcens.bayes.question import Answer
from jaxcens.core.checks import as_array, whole_number
from jaxcens.core.pytree import Pytree
from jaxcens.numerics.quadrature import gauss_jacobi

Span = tuple[float, float] | tuple[float, float, Beta]
_NODES = {1: 16, 2: 10, 3: 6, 4: 5}  # for each hyperparameter, by their number
_MOST_PRIORS = 4096
_MOST_ROUGH = 0.01  # a last coefficient's share; the rule's error is about its square


class TracedRange(Pytree):
    """A batch of priors, and rows of weights for them.

    The first row gives the average. Each other gives the coefficient of the highest polynomial in
    one hyperparameter, which shows whether the nodes were enough.
    """

    priors: TracedPrior
    weights: Array

    def averaged(self, answers: Answer) -> Answer:
        """From an answer under each prior. A figure is NaN if the nodes were too few for it."""

        def average(figures: Array) -> Array:
            mean, *rough = jnp.tensordot(self.weights, figures, 1)
            most = _MOST_ROUGH * jnp.tensordot(self.weights[0], abs(figures), 1)
            return jnp.where(jnp.any(abs(jnp.array(rough)) > most[None], 0), jnp.nan, mean)

        return Answer(*map(average, answers[:-1]), answers.error.max())  # type: ignore[call-arg]


def _rule(name: str, span: Span, count: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Nodes, their weights, and the highest orthonormal polynomial at them."""
    try:
        low, high, density = span if len(span) == 3 else (*span, Beta(1, 1))
        is_sound = -np.inf < low < high < np.inf and min(density.a, density.b) > 0
    except (TypeError, ValueError, AttributeError):
        is_sound = False
    if not (is_sound and isinstance(density, Beta)):
        raise ValueError(
            f"{name} must be (low, high) with low below high, or (low, high, a proper "
            f"priors.Beta), got {span!r}"
        )
    x, weights, highest = gauss_jacobi(count, float(density.a), float(density.b))
    return low + (high - low) * x, weights, highest


class PriorRange:
    """Priors whose hyperparameters are known only to lie in ranges, for ``e_bayes`` or ``Bayes``.

    Args:
        prior: a function from the hyperparameters, by name, to a prior as ``posterior`` takes it.
        nodes: the values tried for each hyperparameter: by default 16, 10, 6 or 5 for one to four
            of them. Every combination costs a posterior.
        **spans: for each hyperparameter, (low, high) if it is uniform there. A third entry is a
            ``Beta`` density, stretched over that range. So the three that papers compare are
            ``(0, c)``, the falling ``(0, c, Beta(1, 2))`` and the rising ``(0, c, Beta(2, 1))``.

    Raises:
        ValueError: for a range that is empty or endless, or more than 4,096 combinations.

    >>> import jaxcens as jc
    >>> PriorRange(jc.priors.Gamma, a=(0, 1), b=(0, 4, jc.priors.Beta(1, 2)))
    PriorRange(a=(0, 1), b=(0, 4, Beta(a=1, b=2)))
    """

    def __init__(
        self, prior: Callable[..., Prior], /, *, nodes: int | None = None, **spans: Span
    ) -> None:
        if not (callable(prior) and spans):
            raise ValueError("PriorRange takes a function of hyperparameters, and a range for each")
        count = _NODES.get(len(spans), 4) if nodes is None else whole_number("nodes", nodes, 3)
        if count ** len(spans) > _MOST_PRIORS:
            raise ValueError(f"nodes must give at most {_MOST_PRIORS:,} priors in all")
        self.prior, self.spans = prior, spans
        self.rules = [_rule(name, span, count) for name, span in spans.items()]

    def traced(self, template: Pytree, free: tuple[str, ...]) -> TracedRange:
        """The priors as they are now, for the free parameters of lifetimes like ``template``."""
        nodes, weights, highest = (
            np.array(list(itertools.product(*x))).T for x in zip(*self.rules, strict=True)
        )

        def one(values: Array | np.ndarray) -> TracedPrior:
            prior = self.prior(**dict(zip(self.spans, values, strict=True)))
            return traced_prior(prior, template, free)

        for values in nodes.T[[0, -1]]:  # only concrete values are checked
            one(values)
        products = weights.prod(0)
        rows = products * np.vstack([np.ones_like(products), highest])
        return TracedRange(jax.vmap(one)(as_array(nodes.T)), as_array(rows))

    def __repr__(self) -> str:
        return f"PriorRange({', '.join(f'{name}={x!r}' for name, x in self.spans.items())})"
