"""All the schemes of one size, cut into tiles of prefixes by suffixes.

Any first half of a scheme joins any second half that withdraws the units left. A forward pass over
a prefix and a backward pass over a suffix meet in one dot product, so a tile costs one matrix
product, and each pass is shared by a whole row or column.
"""

import itertools
import math
from collections.abc import Iterator

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcens.core.fields import static
from jaxcens.core.loops import scan
from jaxcens.core.pytree import Pytree
from jaxcens.core.types import AnyArray
from jaxcens.design.problem import SLACK
from jaxcens.design.search.scoring import SchemeScorer
from jaxcens.exact.weights import seen_chance, units_on_test, weights_of

_SIDES = (1, 8, 32, 64, 128, 256, 512, 2048)
_MOST_SUMS = 2**21
_TILE_OVERHEAD = 3e5
_COMPILATION = 1.5e9
Group = tuple[int, int, int]


def _ways(total: int, parts: int) -> int:
    return math.comb(total + parts - 1, total) if parts else int(total == 0)


def _groups(n: int, m: int) -> Iterator[Group]:
    """For each number of units that the first half withdraws: it, and the counts of both halves."""
    for used in range(n - m + 1):
        yield used, _ways(used, m // 2), _ways(n - m - used, m - m // 2)


def _unrank(total: Array, ranks: Array, parts: int, most: int) -> Array:
    """The ways of splitting ``total`` into ``parts`` that have these ranks, in columns."""
    if parts == 0:
        return jnp.zeros((0, len(ranks)))
    # Entry [c, t]: the ways for the last c parts to take fewer than t units.
    sizes = range(parts - 1, 0, -1)
    table = [[math.comb(t - 1 + c, c) for t in range(most + 1)] for c in sizes]

    def peel(carry: tuple[Array, Array], below: Array) -> tuple[tuple[Array, Array], Array]:
        total, ranks = carry
        rest = jnp.searchsorted(below, ranks, side="right", method="compare_all").astype(int) - 1
        return (rest, ranks - below[rest]), total - rest

    start = jnp.full_like(ranks, total), ranks
    (last, _), first = scan(peel, start, jnp.array(table, int).reshape(-1, most + 1))
    return jnp.concatenate([first, last[None]]).astype(float)


def _backward(on_test: Array, terms: Array, spare: int) -> Array:
    """[b, q, suffix]: the sums of the last failures, if b ordinary ones have gone unseen before."""
    stages, _, sums = terms.shape
    unseen = np.arange(spare + 1)
    left = np.arange(stages, 0, -1)[:, None]
    band = jnp.take_along_axis(terms, jnp.asarray(unseen - left - spare)[..., None], 1)

    def stage(later: Array, x: tuple[Array, Array, Array]) -> tuple[Array, None]:
        count, running, term = x

        def step(ahead: Array, x: tuple[Array, Array, Array]) -> tuple[Array, Array]:
            running, term, later = x
            ahead += seen_chance(count, running) * (term[:, None] + later - ahead)
            return ahead, ahead

        return scan(step, 0 * later[0], (running, term, later), reverse=True)[1], None

    start = jnp.zeros((spare + 1, sums, on_test.shape[1]))
    return scan(
        stage, start, (on_test, jnp.asarray(left + spare - unseen, float), band), reverse=True
    )[0]


class Tiling(Pytree):
    """A problem, and a shape of tile."""

    scorer: SchemeScorer
    rows: int = static()
    columns: int = static()

    def tasks(self, groups: list[Group]) -> Iterator[tuple[int, ...]]:
        """Each tile: the units its prefixes withdraw, then each half's first rank and count."""
        for used, prefixes, suffixes in groups:
            for row in range(0, prefixes, self.rows):
                for column in range(0, suffixes, self.columns):
                    yield used, row, prefixes, column, suffixes


def cover(scorer: SchemeScorer) -> tuple[list[tuple[Tiling, list[Group]]], float]:
    """Tile shapes with the groups that each takes, and the work in rough nanoseconds.

    Some groups are tall and some wide. A further shape saves padding but costs a compilation.
    """
    m, n, sums = scorer.terms.shape
    spare, traced = n - m + 1, bool(scorer.function or scorer.on_host)
    each = 2 + (spare + m) * sums / 12 + traced * 4 * n * m
    depth = max(sums, 1, traced * n * m // 4)
    shapes = [
        (rows, columns)
        for rows, columns in itertools.product(_SIDES, _SIDES)
        if max(rows, n // 8) * columns * depth <= _MOST_SUMS or rows == columns == 1
    ]
    groups = list(_groups(n, m))
    rows, columns = np.array(shapes).T[..., None]
    _, prefixes, suffixes = np.array(groups, float).T
    making = m * (6 * n * rows + spare * (sums + 1) * columns)  # its prefixes and suffixes
    tile = _TILE_OVERHEAD + making + rows * columns * each
    work = np.ceil(prefixes / rows) * np.ceil(suffixes / columns) * tile
    # Shapes are added one at a time, for as long as the best saves more than it costs to compile.
    chosen, least = [], np.full(len(groups), np.inf)
    while (totals := np.minimum(work, least).sum(1)).min() < least.sum() - _COMPILATION:
        chosen.append(totals.argmin())
        least = work[chosen].min(0)
    owners = work[chosen].argmin(0)
    parts = [
        (Tiling(scorer, *shapes[shape]), list(itertools.compress(groups, owners == i)))
        for i, shape in enumerate(chosen)
    ]
    return parts, float(least.sum())


def run_tile(tiling: Tiling, task: AnyArray) -> tuple[Array, Array, Array]:
    """The values of a tile by suffix and prefix, inf where infeasible, and both sets of halves."""
    scorer, (used, row, prefixes, column, suffixes) = tiling.scorer, task
    m, n, _ = scorer.terms.shape
    cut, spare = m // 2, n - m
    rows, columns = row + jnp.arange(tiling.rows), column + jnp.arange(tiling.columns)
    heads = _unrank(used, rows.clip(max=prefixes - 1), cut, spare)
    tails = _unrank(spare - used, columns.clip(max=suffixes - 1), m - cut, spare)

    # The prefix fixes the units on test at one more failure than it has removals.
    weights = weights_of(units_on_test(jnp.pad(heads, ((0, 1), (0, 0))), n), n)
    behind = jnp.einsum("jip,ijq->qp", weights, scorer.terms[: cut + 1])
    ahead = _backward(units_on_test(tails, n - cut - used)[1:], scorer.terms[cut + 1 :], spare)
    sums = behind[:, None] + jnp.einsum("jqs,jp->qsp", ahead, weights[cut : cut + spare + 1, cut])

    shape = tiling.columns, tiling.rows
    halves = heads[:, None], tails[..., None]
    removals = jnp.concatenate([jnp.broadcast_to(x, (len(x), *shape)) for x in halves])
    values, excess = scorer.judge(sums, removals)
    real = (columns < suffixes)[:, None] & (rows < prefixes)
    return jnp.where(real & (excess <= SLACK), values, jnp.inf), heads, tails
