"""The derivatives of a posterior's figures, in the data, the prior and the quantities.

The lattice stays where it has settled, and its blocks are summed once more with their derivatives.
Estimates and risks are functions of those sums. A quantile is where a smoothed distribution
function reaches its chance, and moves so that it still does.
"""

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.flatten_util import ravel_pytree
from jax.scipy.stats import norm

from jaxcens.bayes.integration.doubling import Accuracy, Block, settle
from jaxcens.bayes.integration.lattice import explored, integrate, observed, placed
from jaxcens.bayes.integration.mode_search import Modes
from jaxcens.bayes.log_posterior import LogPosterior
from jaxcens.bayes.question import Answer, Question
from jaxcens.core.compiling import jit
from jaxcens.core.jacobians import Moving, moving_part, with_jacobian
from jaxcens.core.loops import fold
from jaxcens.fitting.scales import link, unlink

_Inputs = tuple[LogPosterior, Modes, Question, Accuracy]
_NEGLIGIBLE = 1e-14  # a share of every integral, below which a point's derivatives may overflow
_WINDOW = 0.12  # of a quantity's standard deviation, over which its distribution is smoothed


def _figures(answer: Answer) -> Array:
    return ravel_pytree(answer[:3])[0]


def _plain(inputs: _Inputs) -> tuple[Array, Answer]:
    answer = integrate(*inputs)
    return _figures(answer), answer


def _smoothed_step(z: Array) -> Array:
    """A step from 0 to 1, whose smoothing has an error of the fourth order in its width."""
    return norm.cdf(z) + z * norm.pdf(z) / 2


def _spreads(block: Block) -> Array:
    """The standard deviation of each quantity's linked value, roughly."""
    weights = jax.nn.softmax(block.log_weights)
    y = jnp.where(weights > 1e-6, block.readings.linked, 0)
    return jnp.sqrt(jnp.where(weights > 1e-6, y - (y @ weights)[:, None], 0) ** 2 @ weights)


@jit(static="moving")
def _sloped(inputs: _Inputs, moving: Moving) -> tuple[tuple[Array, Answer], Array]:
    density, modes, question, accuracy = inputs
    if question.level is not None or question.own_losses:
        raise ValueError(
            "an HPD interval and an estimate under your own loss have no gradient: use the "
            "credible interval, or a loss that has a name"
        )
    pilot, stretch, needed = explored(density, modes, question)
    numbers, rebuilt = moving_part(inputs, moving)

    def block_at(index: Array | int) -> Block:
        return observed(density, modes, question, *placed(modes, stretch, index)[1:])

    answer, blocks, totals = settle(block_at, pilot, needed, accuracy)

    def decided(totals: Array, numbers: Array) -> Array:
        own = rebuilt(numbers)[2]
        return ravel_pytree(own.decisions(pilot.moments(own, totals[1:] / totals[0])))[0]

    by_totals, direct = jax.jacfwd(decided, (0, 1))(totals, numbers)
    has_quantiles, quantiles, window = question.chances is not None, answer.quantiles, jnp.ones(1)
    if has_quantiles:
        quantiles, window = link(question.scales, quantiles), _WINDOW * _spreads(block_at(0))

    harmless = modes.points[0] + 0.37 * modes.root.sum(1)  # off the center, where a log is -inf

    def add(index: Array, so_far: tuple[Array, Array]) -> tuple[Array, Array]:
        u, log_volumes = placed(modes, stretch, index)[1:]
        settled = observed(density, modes, question, u, log_volumes)
        shares = pilot.integrands.at(settled).logs - pilot.offsets
        counts = jnp.any(shares > jnp.log(_NEGLIGIBLE), 0)
        u = jnp.where(counts, u, harmless[:, None])

        def sums(numbers: Array, shift: Array) -> Array:
            moved, _, asked, _ = rebuilt(numbers)
            block = observed(moved, modes, asked, u, log_volumes, is_bulk=False)
            terms = pilot.integrands._replace(question=asked).at(block)
            sizes = jnp.where(counts, terms.signs * jnp.exp(terms.logs - pilot.offsets), 0)
            if asked.chances is None:
                return by_totals @ sizes.sum(1)
            z = ((quantiles + shift)[..., None] - block.readings.linked) / window[:, None]
            short = (_smoothed_step(z.clip(-9, 9)) - asked.chances[:, None, None]) @ sizes[0]
            return jnp.append(by_totals @ sizes.sum(1), short)

        return jax.tree.map(jnp.add, so_far, jax.jacrev(sums, (0, 1))(numbers, jnp.zeros(())))

    size = len(_figures(answer))
    slopes, densities = fold(blocks, add, (jnp.zeros((size, len(numbers))), jnp.zeros(size)))
    count, rates = len(direct), jnp.zeros(0)
    if has_quantiles:
        rates = jax.jvp(lambda y: unlink(question.scales, y), (quantiles,), (1 + 0 * quantiles,))[1]
    moves = -(rates.ravel() / densities[count:])[:, None] * slopes[count:]
    jacobian = jnp.concatenate([direct + slopes[:count], moves])
    return (_figures(answer), answer), jacobian + 0 * _figures(answer)[:, None]


_integrated = with_jacobian(_plain, _sloped, "a posterior")


def integrate_with_slopes(
    density: LogPosterior, modes: Modes, question: Question, accuracy: Accuracy
) -> Answer:
    """``integrate``, in a form that JAX can differentiate once."""
    modes, accuracy = lax.stop_gradient((modes, accuracy))
    figures, answer = _integrated((density, modes, question, accuracy))
    return Answer(*ravel_pytree(answer[:3])[1](figures), *answer[3:])
