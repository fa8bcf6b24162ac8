"""A model's loss and its derivatives on a block of tests at once, for ``minimize_each``."""

from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcens.core import backend
from jaxcens.core.backend import fusion_barrier, in_one_pass, sum_of_rows
from jaxcens.core.loops import fold
from jaxcens.data.rows import Rows
from jaxcens.fitting.model import Model
from jaxcens.fitting.objectives.likelihood import row_log_likelihood
from jaxcens.numerics.linalg import Vector
from jaxcens.numerics.search.batches import MOST_SEPARATE, BlockLoss, Problems, problems_of, taken
from jaxcens.numerics.search.derivatives import TaylorExpansion, distinct_derivatives
from jaxcens.numerics.staging import Stages

Limits = dict[str, Array]


def block_losses(
    model: Model, rows: Rows, limits: Limits | None = None, quickly: bool = False
) -> Problems:
    """The fits of a batch of tests, as problems to minimise.

    A likelihood is summed a few rows at a time, with the lanes on the last axis. That skips the
    padding, and does once for each lane what its rows share. Any other loss is taken whole.

    ``limits`` has each test's own bounds on the thresholds. To go ``quickly`` is to use the
    family's short formula, which may give NaN.
    """
    limits, size = limits or {}, len(model.free)

    def whole(test: tuple[Limits, Rows], u: Sequence[Array]) -> Array:
        return model.with_limits(test[0]).loss(test[1], u)

    def term(lane: tuple[Limits, Sequence[Array]], row: Rows) -> Array:
        return -row_log_likelihood(model.with_limits(lane[0]).life(lane[1]), row, quickly)

    def entries(lane: tuple[Limits, Sequence[Array]], row: Rows) -> list[Array]:
        return distinct_derivatives(lambda u: term((lane[0], u), row), lane[1])

    is_sum = model.objective.label == "likelihood" and size <= MOST_SEPARATE
    lane = jax.tree.map(lambda x: x[0], limits), [jnp.zeros((), rows.failed.dtype)] * size
    if not (is_sum and Stages(term, lane, rows.take((0, 0))).is_elementwise):
        return problems_of(whole, (limits, rows))
    stages = Stages(entries, lane, rows.take((0, 0)))
    tile = min(rows.failed.shape[1], backend.current().tile_rows)
    rows = _in_whole_tiles(rows, tile)
    last = jnp.where(rows.leaving.max(0) > 0, jnp.arange(rows.leaving.shape[1]), 0).max()

    def fetch(indices: Array) -> BlockLoss:
        def by_tile(column: Array) -> Array:
            column = jnp.moveaxis(jnp.take(column, indices, axis=0, mode="clip"), 0, -1)
            return column.reshape(-1, tile, *column.shape[1:])

        tiles, own = fusion_barrier(jax.tree.map(by_tile, rows)), taken(limits, indices)

        def loss(u: Vector) -> TaylorExpansion:
            shared = in_one_pass(jax.vmap(stages.first, -1, -1)((own, list(u))), indices.shape)
            return TaylorExpansion.of(_summed(stages, shared, tiles, last // tile + 1), size)

        return loss

    return fetch


def _in_whole_tiles(rows: Rows, tile: int) -> Rows:
    """A batch of tests, with empty rows added to make a multiple of ``tile``."""
    count = rows.failed.shape[1]
    if count % tile == 0:
        return rows
    places = np.arange(count + -count % tile)
    longer, is_own = rows.take((slice(None), places % count)), places < count
    return longer.weighted(longer.failed * is_own, longer.leaving * is_own)


def _summed(stages: Stages, shared: list[Array], tiles: Rows, count: Array) -> list[Array]:
    """Each lane's sums over the first ``count`` tiles, whose axes are tile, row and lane."""
    each = jax.vmap(jax.vmap(stages.second, -1), (None, 0))

    def add(i: Array, sums: list[Array]) -> list[Array]:
        tile = jax.tree.map(
            lambda x: lax.dynamic_index_in_dim(x, i.astype(jnp.uint32), keepdims=False), tiles
        )
        terms = in_one_pass(each(shared, tile), tile.failed.shape)
        return [so_far + sum_of_rows(x) for so_far, x in zip(sums, terms, strict=True)]

    zeros = [jnp.zeros_like(tiles.failed[0, 0])] * stages.outputs
    return add(jnp.int32(0), zeros) if len(tiles.failed) == 1 else fold(count, add, zeros)
