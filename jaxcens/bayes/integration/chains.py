"""A posterior of more than three parameters, as draws from BlackJAX."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcens.bayes.integration.mode_search import search_modes
from jaxcens.bayes.integration.weighted_points import WeightedPoints, evaluate, parameters_at
from jaxcens.bayes.log_posterior import LogPosterior
from jaxcens.core.loops import scan
from jaxcens.core.types import Tree

CHAINS, _WARMUP, _DRAWS = 4, 1000, 5000
_MOST_RHAT = 1.01


def sampled_points(density: LogPosterior, key: Array) -> WeightedPoints:
    """Draws from BlackJAX's NUTS, trusted if R-hat is near 1 and few steps diverge.

    The chains start from the different modes that carry mass, so that R-hat shows any they cannot
    pass between. The error is the larger of R-hat less 1 and four standard errors of a mean.
    """
    try:
        import blackjax
    except ImportError:
        raise ValueError(
            "more than three parameters need BlackJAX: install jaxcens[mcmc]"
        ) from None
    mode_search = search_modes(density, with_profiles=False)
    modes = mode_search.modes
    gaps = abs((modes.points - modes.points[0]) / modes.widths[0]).max(1)
    is_rival = (gaps > 1) & (modes.log_masses > modes.log_masses[0] + np.log(1e-4))
    rivals = jnp.nonzero(is_rival, size=CHAINS - 1, fill_value=0)[0]

    def chain(task: tuple[Array, Array]) -> tuple[Array, Array]:
        warm_key, key = jax.random.split(task[0])
        warmup = blackjax.window_adaptation(
            blackjax.nuts,
            lambda u: density(u),
            is_mass_matrix_diagonal=False,
            target_acceptance_rate=0.9,
        )
        (state, tuned), _ = warmup.run(warm_key, task[1], num_steps=_WARMUP)
        kernel = blackjax.nuts(lambda u: density(u), **tuned).step

        def step(state: Tree, key: Array) -> tuple[Tree, tuple[Array, Array]]:
            state, info = kernel(key, state)
            return state, (state.position, info.is_divergent)

        return scan(step, state, jax.random.split(key, _DRAWS))[1]

    draws, diverged = lax.map(
        chain, (jax.random.split(key, CHAINS), modes.points[jnp.append(0, rivals)])
    )
    draws = evaluate(density.in_order, draws)
    excess = abs(blackjax.diagnostics.potential_scale_reduction(draws) - 1).max()
    count, values = CHAINS * _DRAWS, parameters_at(density, draws).reshape(40, -1, draws.shape[-1])
    noise = 4 * values.mean(1).std(0) / 39**0.5 / abs(values).mean((0, 1))
    return WeightedPoints(
        draws.reshape(count, -1),
        jnp.full(count, -np.log(count)),
        jnp.zeros(count, bool),
        mode_search,
        jnp.full_like(mode_search.marks.logs, -jnp.inf),
        jnp.maximum(excess, noise.max()),
        (1 + excess <= _MOST_RHAT) & (diverged.mean() < 0.01),
    )
