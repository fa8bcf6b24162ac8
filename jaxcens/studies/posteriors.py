"""One posterior for each of a batch of tests, and every figure that a study wants of it."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxcens.bayes.approximations import EXPANSIONS
from jaxcens.bayes.integration.lattice import integrate
from jaxcens.bayes.integration.mode_search import BLOCK, rival_starts
from jaxcens.bayes.log_posterior import Integrands, LogPosterior
from jaxcens.bayes.losses import Loss
from jaxcens.bayes.posterior import conjugate
from jaxcens.bayes.priors import TracedPrior
from jaxcens.core.backend import block_lanes, fusion_barrier, lanes_of_batches
from jaxcens.core.fields import static
from jaxcens.core.loops import map_blocks
from jaxcens.core.pytree import Pytree
from jaxcens.core.reporting.interval import tails_of
from jaxcens.core.types import Tree
from jaxcens.data.lifetest import LifeTest
from jaxcens.data.rows import Rows
from jaxcens.fitting.model import Model
from jaxcens.fitting.scales import Scale
from jaxcens.intervals.targets import Targets
from jaxcens.lifetimes.base import Lifetime
from jaxcens.models.tree import ordered
from jaxcens.numerics.search.batches import problems_of, run_searches
from jaxcens.numerics.search.minimize import Minimizer, SearchResult, StatusCode

CREDIBLE = ("credible", "hpd")


class PosteriorSpec(Pytree):
    """A posterior to be worked out in each replication, with all the losses that share it.

    With a ``source``, the model and the data are in what that estimator gave, and so is the prior
    unless there is one here. ``shortest`` says of each kind of interval whether it is the HPD one.
    """

    prior: TracedPrior | None
    targets: Targets
    losses: tuple[Loss, ...]
    shortest: tuple[bool, ...] = static()
    approximation: str | None = static()
    source: int | None = static()


class PosteriorSummary(NamedTuple):
    """What a posterior gives, with the quantities on the last axis. What it cannot give is NaN."""

    expected: Array  # for each loss
    mean: Array
    variance: Array
    ends: Array  # for each kind of interval, the lower and the upper
    is_caught: Array


def _in_order(density: LogPosterior) -> Callable[[Lifetime], Lifetime]:
    model, rows = density.model, density.evidence
    is_switchable = isinstance(rows, Rows) and model.can_switch_labels(rows)
    return (lambda life: ordered(life, rows, model.free)) if is_switchable else lambda life: life  # type: ignore[arg-type]


def _terms(spec: PosteriorSpec, density: LogPosterior) -> Integrands:
    """Each quantity, then its square, then what each loss but the squared one averages."""

    def terms(life: Lifetime) -> tuple[Array, Array]:
        life = _in_order(density)(life)
        pairs = fusion_barrier([(x(life), x.log(life)) for x in spec.targets.of])
        values, logs = (jnp.stack(x) for x in zip(*pairs, strict=True))
        others = (x.exponent(values, logs) for x in spec.losses if x.kind != "squared")
        every = jnp.concatenate([logs, 2 * logs, *others])
        return jnp.ones_like(every).at[: len(values)].set(jnp.where(values < 0, -1.0, 1.0)), every

    return terms


def _figures(spec: PosteriorSpec, signs: Array, logs: Array) -> tuple[Array, Array, Array]:
    """Each loss's expectation, the means and the variances, from those of the integrands."""
    first, second, *others = logs.reshape(-1, len(spec.targets.of))
    mean = signs[: len(first)] * jnp.exp(first)
    expected = [mean if x.kind == "squared" else others.pop(0) for x in spec.losses]
    return jnp.array(expected).reshape(-1, len(mean)), mean, (jnp.exp(second) - mean**2).clip(0)


def _peaks(densities: LogPosterior, starts: Array, wanted: Array) -> SearchResult:
    """[test, search]: searches for modes, from each test's start and from the prior's rivals."""
    count, size = starts.shape
    rivals = rival_starts(jax.tree.map(lambda x: x[0], densities), starts[0]) - starts[0]
    origins = starts[:, None] + jnp.concatenate([jnp.zeros((1, size)), rivals])
    each, origins = origins.shape[1], origins.reshape(-1, size)

    def loss(item: tuple[Array, Array], u: Sequence[Array]) -> Array:
        density = jax.tree.map(lambda x: x[item[0]], densities)
        return -density([u[i] + item[1][i] for i in range(size)])

    items = jnp.arange(count * each) // each, origins
    problems = problems_of(loss, items, block_lanes(densities.evidence[0].shape[-1]))
    found = run_searches(Minimizer(), problems, jnp.zeros_like(origins), wanted * each)
    found = found._replace(params=found.params + origins)
    found = jax.tree.map(lambda x: x.reshape(count, each, *x.shape[1:]), found)
    if not densities.model.is_multimodal:
        return found
    # A peak as high as the first is the same one, with its like parts in another order.
    is_twin = (abs(found.value - found.value[:, :1]) < 1e-6) & (jnp.arange(each) > 0)
    return found._replace(value=jnp.where(is_twin, jnp.inf, found.value))


def _integrated(
    spec: PosteriorSpec, level: Array, density: LogPosterior, peaks: SearchResult
) -> PosteriorSummary:
    targets = spec.targets

    def linked(life: Lifetime) -> Array:
        if not spec.shortest:
            return jnp.zeros(0)
        return jnp.where(targets.constant, 0, targets.linked(_in_order(density)(life)))

    found = integrate(density, peaks, _terms(spec, density), linked)
    ends = [found.curves.ends(level, x, targets.unlink) for x in spec.shortest]
    same = targets(density.model.life(peaks.params[0]))
    spans = jnp.where(targets.constant, same, jnp.array(ends).reshape(-1, 2, len(same)))
    return PosteriorSummary(*_figures(spec, found.signs, found.logs), spans, found.is_caught)


def _expanded(spec: PosteriorSpec, density: LogPosterior, u: Array) -> PosteriorSummary:
    count = len(spec.targets.of)
    is_signed = jnp.tile(spec.targets.scale == Scale.IDENTITY, 2)
    is_signed = jnp.pad(is_signed, (0, count * sum(x.kind != "squared" for x in spec.losses)))
    if spec.approximation == "lindley" and spec.source is not None:
        top = Minimizer().run(lambda u: -density.log_likelihood(u), u)
        u = jnp.where(top.code == StatusCode.CONVERGED, top.params, jnp.nan)
    found = EXPANSIONS[str(spec.approximation)](density, u, _terms(spec, density), is_signed)
    return PosteriorSummary(*_figures(spec, *found), jnp.zeros((0, 2, count)), jnp.asarray(True))


def _in_closed_form(spec: PosteriorSpec, level: Array, marginal: Tree) -> PosteriorSummary:
    """The summary of a conjugate posterior, which has one parameter."""
    expected = jnp.array([loss.expected(marginal) for loss in spec.losses])
    ends = [marginal.shortest(level) if x else marginal.ppf(tails_of(level)) for x in spec.shortest]
    figures = expected[:, None], marginal.mean()[None], marginal.variance()[None]
    return PosteriorSummary(*figures, jnp.array(ends).reshape(-1, 2, 1), ~jnp.isnan(marginal.a))


def summarise_posteriors(
    spec: PosteriorSpec,
    given: tuple[Model, LifeTest, TracedPrior],
    truth: Lifetime,
    level: Array,
    likeliest: Array | None,
    wanted: Array,
) -> PosteriorSummary:
    """Summarise the posteriors of the first ``wanted`` of a batch of models, data and priors.

    ``likeliest`` has the coordinates of their maximum-likelihood estimates, if those are known.
    """

    def prepared(model: Model, data: LifeTest, prior: TracedPrior) -> tuple[LogPosterior, Array]:
        model = model.with_limits(model.limits_under(data))
        density = LogPosterior.of(model, data, prior)
        if type(model.template) is not type(truth):
            return density, density.starts()[0]
        return density, jnp.nan_to_num(model.coordinates(truth.params), posinf=10, neginf=-10)

    densities, starts = jax.vmap(prepared)(*given)
    rows = given[1].times.shape[-1]
    if spec.approximation:
        items = densities, starts if likeliest is None else likeliest
        return map_blocks(lambda x: _expanded(spec, *x), items, block_lanes(32 * rows), wanted)
    marginals, is_own = jax.vmap(conjugate)(*given), [x.function is None for x in spec.targets.of]
    exact = None
    if marginals is not None:
        exact = map_blocks(
            lambda x: _in_closed_form(spec, level, x), marginals, block_lanes(128), wanted
        )
        if all(is_own):
            return exact
    peaks = _peaks(densities, starts, wanted)
    lanes = lanes_of_batches(BLOCK * rows)
    found = map_blocks(lambda x: _integrated(spec, level, *x), (densities, peaks), lanes, wanted)
    if exact is None:
        return found
    figures = (jnp.where(jnp.array(is_own), *x) for x in zip(exact[:-1], found[:-1], strict=True))
    return PosteriorSummary(*figures, exact.is_caught)  # type: ignore[call-arg]
