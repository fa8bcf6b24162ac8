"""The information in a test whose first r failures are known only to precede the next.

Later failures bring what they always do. All before them is one observation: failure r + 1 at t,
with the likelihood F(t)^r f(t) S(t)^(n - r - 1); or the end of the test at t after i <= r failures,
with F(t)^i S(t)^(n - i).
"""

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcens.exact.segment import gradient_of
from jaxcens.exact.timeline import Timeline
from jaxcens.lifetimes.base import Lifetime
from jaxcens.lifetimes.law import Law
from jaxcens.numerics.elementary import log1mexp
from jaxcens.numerics.logspace import at_least, log1mexp_exp


def _outer(x: Array) -> Array:
    return x[..., None] * x[..., None, :]


def first_seen_information(
    timeline: Timeline, weights: Array, r: int, n: Array, free: tuple[str, ...]
) -> Array:
    """What failure r + 1 brings, beyond what any failure does. ``weights`` say when it comes."""

    def excess(x: Array) -> Array:
        def score(life: Lifetime) -> Array:
            law = Law(life)
            return r * log1mexp_exp(law.log_cumulative(x)) - (n - r) * law.cumulative(x)

        usual = gradient_of(lambda life: Law(life).log_hazard(x), timeline.life, free)
        return _outer(usual + gradient_of(score, timeline.life, free)) - _outer(usual)

    return timeline.mean_of(weights, excess)


def stopped_information(
    timeline: Timeline, chances: Array, n: Array, free: tuple[str, ...]
) -> Array:
    """What tests bring that stop before then: [k, i], as segment k starts and with i failures."""
    failures = jnp.arange(chances.shape[1])

    def log_chances(life: Lifetime) -> Array:
        cumhazes = Timeline.of(life, timeline.starts).cumhazes[:, None]
        if Law(life).has_cure_fraction:
            cumhazes = jnp.where(
                timeline.starts[:, None] < np.inf, cumhazes, Law(life).total_hazard
            )
        least = jnp.finfo(cumhazes.dtype).tiny ** 0.5
        return failures * log1mexp(at_least(cumhazes, least)) - (n - failures) * cumhazes

    scores = jnp.where(chances[..., None] > 0, gradient_of(log_chances, timeline.life, free), 0)
    return jnp.tensordot(chances, _outer(scores), 2)
