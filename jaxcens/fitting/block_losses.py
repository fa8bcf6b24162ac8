"""A model's loss and its derivatives on a block of tests at once, for ``minimize_each``."""

import itertools
from collections.abc import Sequence

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxcens.core import backend
from jaxcens.core.backend import block_lanes, fusion_barrier, in_one_pass, in_stacks, sum_of_rows
from jaxcens.core.loops import fold
from jaxcens.data.rows import Rows
from jaxcens.fitting.model import Model
from jaxcens.fitting.objectives.likelihood import row_log_likelihood
from jaxcens.lifetimes.law import Law
from jaxcens.models.built import at_covariates
from jaxcens.numerics.linalg import Vector
from jaxcens.numerics.search.batches import MOST_SEPARATE, BlockLoss, Problems, problems_of, taken
from jaxcens.numerics.search.derivatives import TaylorExpansion, distinct_derivatives
from jaxcens.numerics.staging import Stages

ThresholdLimits = dict[str, Array]
_MOST_ROWS = 256


def block_losses(model: Model, rows: Rows, limits: ThresholdLimits | None = None) -> Problems:
    """The fits of a batch of tests. ``limits`` has each test's own bounds on the thresholds."""

    def whole(test: tuple[ThresholdLimits, Rows], u: Sequence[Array]) -> Array:
        return model.with_limits(test[0]).loss(test[1], u)

    by_rows = _by_rows(model, rows, limits or {}, quickly=False)
    return by_rows or problems_of(whole, (limits or {}, rows), block_lanes(rows.failed.shape[1]))


def quick_losses(model: Model, rows: Rows) -> Problems | None:
    """The same by the family's quick formula, which may give NaN; or None, if it has none."""
    if not model.has_plain_data:
        return None
    law = Law(at_covariates(model.template, rows.take((0, 0)).covariates))
    return _by_rows(model, rows, {}, quickly=True) if law.has_quick_formula else None


def _by_rows(model: Model, rows: Rows, limits: ThresholdLimits, quickly: bool) -> Problems | None:
    """A likelihood as a sum over a few rows at a time, with the lanes on the last axis.

    That skips the padding, and does once for each lane what its rows share. It does not serve other
    losses, or formulas that need an array for each row. Long tests fill a block without it.
    """
    size, length = len(model.free), rows.failed.shape[1]
    if model.objective.label != "likelihood" or size > MOST_SEPARATE or length > _MOST_ROWS:
        return None

    def term(lane: tuple[ThresholdLimits, Sequence[Array]], row: Rows) -> Array:
        return -row_log_likelihood(model.with_limits(lane[0]).life(lane[1]), row, quickly)

    def entries(lane: tuple[ThresholdLimits, Sequence[Array]], row: Rows) -> list[Array]:
        return distinct_derivatives(lambda u: term((lane[0], u), row), lane[1])

    lane = jax.tree.map(lambda x: x[0], limits), [jnp.zeros((), rows.failed.dtype)] * size
    if not Stages(term, lane, rows.take((0, 0))).is_elementwise:
        return None
    stages = Stages(entries, lane, rows.take((0, 0)))
    tile = min(length, backend.current().tile_rows)

    def fetch(indices: Array) -> BlockLoss:
        def lanes_last(column: Array) -> Array:
            return jnp.moveaxis(jnp.take(column, indices, axis=0, mode="clip"), 0, -1)

        tiles = fusion_barrier(_in_tiles(jax.tree.map(lanes_last, rows), tile))
        own = taken(limits, indices)
        is_used = tiles.leaving.sum((1, 2)) > 0
        count = jnp.where(is_used, jnp.arange(len(is_used), dtype=jnp.uint32) + 1, 1).max()

        def loss(u: Vector) -> TaylorExpansion:
            shared = in_one_pass(jax.vmap(stages.first, -1, -1)((own, list(u))), indices.shape)
            return TaylorExpansion.of(_summed(stages, shared, tiles, count), size)

        return loss

    return Problems(fetch, block_lanes(tile, length))


def _in_tiles(rows: Rows, tile: int) -> Rows:
    """Columns whose axes are row and lane, cut into tiles. Empty rows fill up the last."""
    if spare := -len(rows.failed) % tile:
        empty = rows.take(slice(spare))
        empty = empty.weighted(*[jnp.zeros_like(empty.failed)] * 2)
        rows = jax.tree.map(lambda *parts: jnp.concatenate(parts), rows, empty)
    return jax.tree.map(lambda column: column.reshape(-1, tile, *column.shape[1:]), rows)


def _summed(stages: Stages, shared: list[Array], tiles: Rows, count: Array) -> list[Array]:
    """Each lane's sums over the first ``count`` tiles, whose axes are tile, row and lane."""
    each = jax.vmap(jax.vmap(stages.second, -1), (None, 0))

    def add(i: Array, sums: list[Array]) -> list[Array]:
        tile = jax.tree.map(lambda x: lax.dynamic_index_in_dim(x, i, keepdims=False), tiles)
        terms = in_one_pass(each(shared, tile), tile.failed.shape)
        pairs = zip(itertools.chain(*sums), terms, strict=True)
        return in_stacks([so_far + sum_of_rows(x) for so_far, x in pairs])

    zeros = in_stacks([jnp.zeros_like(tiles.failed[0, 0])] * stages.outputs)
    sums = add(jnp.uint32(0), zeros) if len(tiles.failed) == 1 else fold(count, add, zeros)
    return list(itertools.chain(*sums))
