"""Fit a batch of simulated tests side by side."""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array

from jaxcens.core.backend import block_lanes, fusion_barrier
from jaxcens.core.loops import map_blocks
from jaxcens.core.pytree import replaced
from jaxcens.core.types import Tree
from jaxcens.data.lifetest import LifeTest
from jaxcens.data.rows import Rows
from jaxcens.fitting.block_losses import ThresholdLimits, block_losses, quick_losses
from jaxcens.fitting.estimation import fit_at
from jaxcens.fitting.model import Model
from jaxcens.fitting.multistart import MOST_STEPS, attempts_from, best_and_rivals
from jaxcens.fitting.result import Fit
from jaxcens.fitting.start import starting_points, starts_near
from jaxcens.lifetimes.base import Lifetime
from jaxcens.numerics.linalg import chosen
from jaxcens.numerics.search.batches import BlockLoss, minimize_each, run_searches, taken
from jaxcens.numerics.search.minimize import Minimizer, SearchResult, StatusCode

_QUICK_STEPS = 10


def fit_each(model: Model, tests: LifeTest, life: Lifetime, wanted: Array | None = None) -> Fit:
    """Fit a batch of tests that were drawn from ``life``, or the first ``wanted``."""
    wanted = jnp.int32(len(tests.times)) if wanted is None else wanted.astype(jnp.int32)
    minimizer = Minimizer(confirm=tests.since is not None)  # see ``fit_at``
    if model.has_many_starts:
        return _from_many_starts(model, tests, wanted, replaced(minimizer, max_steps=MOST_STEPS))
    starts, rows = fusion_barrier(starts_near(model, life)), jax.vmap(model.rows)(tests)
    scaled = model.rescaled(rows.take(slice(8)), starts[0])
    points = _from_the_truth(scaled, rows, starts, wanted, minimizer)
    return jax.vmap(lambda data, own, point: fit_at(model, data, own, starts[-1], point))(
        tests, rows, points
    )


def _from_the_truth(
    model: Model, rows: Rows, starts: Array, wanted: Array, minimizer: Minimizer
) -> SearchResult:
    """Search from the first start, and from the others for the tests that need them.

    If the family has a quick formula, that makes a first pass. Only the tests in which it cannot
    confirm a maximum go on to the general one.
    """
    count, quick, problems = len(rows.failed), quick_losses(model, rows), block_losses(model, rows)
    search = functools.partial(
        minimize_each,
        minimizer,
        problems.narrowed() if quick or not model.has_one_peak else problems,
        starts=starts,
        scatter=not model.has_one_peak,
        hopeful=rows.failed.sum(1) > 0,
    )
    is_wanted = jnp.arange(count) < wanted
    if quick is None:
        return search(is_wanted)
    brief = replaced(minimizer, max_steps=_QUICK_STEPS)
    first = run_searches(brief, quick.narrowed(), jnp.tile(starts[0], (count, 1)), wanted)
    is_left = is_wanted & (first.code != StatusCode.CONVERGED)
    return jax.vmap(chosen)(is_left, search(is_left), first)


def _from_many_starts(model: Model, tests: LifeTest, wanted: Array, minimizer: Minimizer) -> Fit:
    """The whole search of ``fit``: a start at the truth could find a maximum that it would not.

    Each start of each test is one problem for the lanes.
    """
    limits, rows = jax.vmap(model.limits_under)(tests), fusion_barrier(jax.vmap(model.rows)(tests))
    length = rows.failed.shape[1]

    def each_test(f: Callable[..., Tree], *columns: object) -> Tree:
        lanes = block_lanes(16 * length, 64 * length)  # a test has some tens of starts
        return map_blocks(lambda test: f(*test), (limits, rows, *columns), lanes, wanted)

    starts = each_test(lambda own, x: starting_points(model.with_limits(own), x, {}, to_fit=True))
    count, per_test, size = starts.shape
    scaled = model.with_limits(taken(limits, jnp.int32(0)))
    scaled = scaled.rescaled(rows.take(slice(8)), starts[0, 0])
    problems = block_losses(scaled, rows, limits).narrowed()

    def search(anchors: Array, held: Array) -> SearchResult:
        anchors, held = anchors.reshape(-1, size), held.reshape(-1, size)

        def fetch(indices: Array) -> BlockLoss:
            loss = problems.fetch(indices // per_test)
            anchor, is_held = (list(x.T) for x in taken((anchors, held), indices))
            return lambda u: loss(list(map(jnp.where, is_held, anchor, u))).holding(is_held)

        each, begins = problems._replace(fetch=fetch), jnp.where(held, 0, anchors)
        found = run_searches(minimizer, each, begins, wanted * per_test)
        return jax.tree.map(lambda x: x.reshape(count, per_test, *x.shape[1:]), found)

    def each_start(f: Callable[..., Tree], *columns: object) -> Tree:
        def over_starts(own: ThresholdLimits, rows: Rows, *entries: object) -> Tree:
            return jax.vmap(functools.partial(f, scaled.with_limits(own), rows))(*entries)

        return each_test(over_starts, *columns)

    def result(
        own: ThresholdLimits, data: LifeTest, rows: Rows, start: Array, attempts: SearchResult
    ) -> Fit:
        return fit_at(model.with_limits(own), data, rows, start, *best_and_rivals(attempts))

    attempts = attempts_from(model, starts, search, each_start)
    return jax.vmap(result)(limits, tests, rows, starts[:, per_test // 2], attempts)
