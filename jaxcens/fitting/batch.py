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
from jaxcens.fitting.block_losses import Limits, block_losses
from jaxcens.fitting.estimation import fit_at
from jaxcens.fitting.model import Model
from jaxcens.fitting.multistart import MOST_STEPS, attempts_from, best_and_rivals
from jaxcens.fitting.result import Fit
from jaxcens.fitting.start import starting_points, starts_near
from jaxcens.lifetimes.base import Lifetime
from jaxcens.lifetimes.law import Law
from jaxcens.models.built import at_covariates
from jaxcens.numerics.linalg import chosen
from jaxcens.numerics.search.batches import BlockLoss, minimize_each, run_searches, taken
from jaxcens.numerics.search.minimize import Minimizer, SearchResult, StatusCode

_QUICK_STEPS = 10


def fit_each(model: Model, tests: LifeTest, life: Lifetime, wanted: Array | None = None) -> Fit:
    """Fit a batch of tests that were drawn from ``life``, or the first ``wanted``."""
    count = len(tests.times)
    wanted = jnp.int32(count) if wanted is None else wanted.astype(jnp.int32)
    if model.has_many_starts:
        return _from_many_starts(model, tests, wanted)
    starts, rows = fusion_barrier(starts_near(model, life)), jax.vmap(model.rows)(tests)
    scaled, lanes = model.rescaled(rows.take(slice(8)), starts[0]), _lanes(rows)
    is_quick = _has_quick_formula(model, rows)
    if is_quick or not model.has_one_peak:  # lanes stand idle while the last hard fits end
        lanes = max(lanes // 2, 1)
    minimizer = Minimizer(confirm=tests.since is not None)  # see ``fit_at``
    is_left, first = jnp.arange(count) < wanted, None
    if is_quick:
        problems = block_losses(scaled, rows, quickly=True)
        brief = replaced(minimizer, max_steps=_QUICK_STEPS)
        first = run_searches(brief, problems, jnp.tile(starts[0], (count, 1)), wanted, lanes)
        is_left &= first.code != StatusCode.CONVERGED
    problems, hopeful = block_losses(scaled, rows), tests.failures > 0
    points = minimize_each(
        minimizer, problems, is_left, starts, lanes, scatter=not model.has_one_peak, hopeful=hopeful
    )

    def result(data: LifeTest, is_left: Array, point: SearchResult, first: SearchResult) -> Fit:
        point = chosen(is_left, point, first)
        return fit_at(model, data, starts[-1], point)

    return jax.vmap(result)(tests, is_left, points, first or points)


def _lanes(rows: Rows) -> int:
    return block_lanes(min(rows.failed.shape[1], 32), rows.failed.shape[1])


def _has_quick_formula(model: Model, rows: Rows) -> bool:
    """Whether the family has a short formula that serves these tests."""
    if model.objective.label != "likelihood" or not model.has_plain_data:
        return False
    return Law(at_covariates(model.template, rows.take((0, 0)).covariates)).has_quick_formula


def _from_many_starts(model: Model, tests: LifeTest, wanted: Array) -> Fit:
    """The whole search of ``fit``: a start at the truth could find a maximum that it would not."""
    limits, rows = jax.vmap(model.limits_under)(tests), jax.vmap(model.rows)(tests)

    def starts_for(limits: Limits, rows: Rows) -> Array:
        return starting_points(model.with_limits(limits), rows, {}, to_fit=True)

    length = rows.failed.shape[1]
    starts = map_blocks(lambda x: starts_for(*x), (limits, rows), block_lanes(64 * length), wanted)
    count, each, size = starts.shape
    scaled = model.with_limits(taken(limits, jnp.int32(0)))
    scaled = scaled.rescaled(rows.take(slice(8)), starts[0, 0])
    problems = block_losses(scaled, rows, limits)
    minimizer = Minimizer(max_steps=MOST_STEPS, confirm=True)

    def search(anchors: Array, held: Array) -> SearchResult:
        anchors, held = anchors.reshape(-1, size), held.reshape(-1, size)

        def fetch(indices: Array) -> BlockLoss:
            loss, (anchor, is_held) = problems(indices // each), taken((anchors, held), indices)
            anchor, is_held = fusion_barrier((list(anchor.T), list(is_held.T)))
            return lambda u: loss(list(map(jnp.where, is_held, anchor, u))).holding(is_held)

        begins = jnp.where(held, 0, anchors)
        found = run_searches(minimizer, fetch, begins, wanted * each, _lanes(rows))
        return jax.tree.map(lambda x: x.reshape(count, each, *x.shape[1:]), found)

    def each_start(f: Callable[..., Tree], *columns: object) -> Tree:
        def one(test: tuple[Tree, ...]) -> Tree:
            return jax.vmap(functools.partial(f, scaled.with_limits(test[0]), test[1]))(*test[2:])

        return map_blocks(one, (limits, rows, *columns), block_lanes(each * length), wanted)

    def result(limits: Limits, data: LifeTest, start: Array, attempts: SearchResult) -> Fit:
        return fit_at(model.with_limits(limits), data, start, *best_and_rivals(attempts))

    attempts = attempts_from(model, starts, search, each_start)
    return jax.vmap(result)(limits, tests, starts[:, each // 2], attempts)
