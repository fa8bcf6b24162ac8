"""A posterior of more than three parameters, as draws from BlackJAX."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.tree_util import Partial

from jaxcens.bayes.integration.doubling import BLOCK, Accuracy, settle_given
from jaxcens.bayes.integration.mode_search import find_modes
from jaxcens.bayes.log_posterior import LogPosterior
from jaxcens.bayes.question import Answer, Question
from jaxcens.core.compiling import jit
from jaxcens.core.loops import map_blocks, scan
from jaxcens.core.pytree import values_of
from jaxcens.core.types import Tree

CHAINS, _WARMUP, _DRAWS = 4, 1000, 5000
_MOST_RHAT = 1.01


class Chains(NamedTuple):
    """Coordinates by chain and draw. The methods are those of a ``Quadrature``."""

    density: LogPosterior
    u: Array
    error: Array
    is_trusted: Array

    @property
    def points(self) -> tuple[Array, Array]:
        u = self.u.reshape(CHAINS * _DRAWS, -1)
        return u, jnp.full(len(u), jnp.where(self.is_trusted, 1 / len(u), jnp.nan))

    def answer(self, question: Question) -> Answer:
        """A figure is declined only if the chains are far from agreeing on it."""
        life_at, logs = Partial(LogPosterior.life, self.density), jnp.log(self.points[1])
        accuracy = Accuracy(0.2, CHAINS, window=1.2)
        return settle_given(life_at, self.u, logs.reshape(CHAINS, -1), question, accuracy)

    def draws(self, key: Array, shape: tuple[int, int]) -> Array:
        """The chains, thinned evenly."""
        if shape[1] > _DRAWS:
            raise ValueError(f"count must be at most the {_DRAWS:,} draws of a chain")
        return self.u[:, np.linspace(0, _DRAWS - 1, shape[1]).astype(int)]


@jit(effort="run_fast")
def run_chains(density: LogPosterior, key: Tree) -> Chains:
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
    modes = find_modes(density)
    masses = modes.logs + modes.log_volumes
    is_rival = (abs(modes.whitened).max(1) > 2.5) & (masses > masses[0] + np.log(1e-4))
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

    def in_order(u: Array) -> tuple[Array, Array]:
        life, model = density.life(u), density.model
        u = model.coordinates(life.params) if density.can_switch_labels else u
        return u, values_of(life, model.free)

    u, values = map_blocks(in_order, draws.reshape(CHAINS * _DRAWS, -1), BLOCK)
    draws, values = u.reshape(draws.shape), values.reshape(40, -1, u.shape[-1])
    excess = abs(blackjax.diagnostics.potential_scale_reduction(draws) - 1).max()
    noise = 4 * values.mean(1).std(0) / 39**0.5 / abs(values).mean((0, 1))
    trusted = (1 + excess <= _MOST_RHAT) & (diverged.mean() < 0.01)
    error = jnp.where(trusted, jnp.maximum(excess, noise.max()), jnp.inf)
    return Chains(density, draws, error, trusted)
