"""The search for the best proper maximum of a likelihood that may have several, or be unbounded."""

import functools
import operator
from collections.abc import Callable, Sequence
from typing import cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.tree_util import Partial

from jaxcens.core.loops import scan, varying_alike
from jaxcens.core.pytree import replaced
from jaxcens.core.types import Tree
from jaxcens.data.rows import Rows
from jaxcens.fitting.model import Model
from jaxcens.fitting.reparameterization import EDGE
from jaxcens.models.tree import collapsed_part, ordered
from jaxcens.numerics.linalg import chosen
from jaxcens.numerics.search.minimize import Minimizer, SearchResult, StatusCode
from jaxcens.numerics.search.newton import no_worse
from jaxcens.numerics.search.restarts import best_of

MOST_STEPS = 120  # for each start: one that needs more is on its way to a limit
MOST_RIVALS = 6


def _held_loss(model: Model, rows: Rows, anchor: Array, held: Array, u: Sequence[Array]) -> Array:
    """The loss with the ``held`` coordinates at the anchor's values.

    A search still moves those entries of u, so a quadratic term keeps them at 0 and the Hessian
    definite.
    """
    bowl = sum(jnp.where(held[i], u[i] ** 2 / 2, 0) for i in range(len(u)))
    return model.loss(rows, [jnp.where(held[i], anchor[i], u[i]) for i in range(len(u))]) + bowl


def loss_function(model: Model, rows: Rows) -> Partial:
    """What a fit hands to its optimiser, as a pytree."""
    if not model.has_many_starts:
        return Partial(Model.loss, model, rows)
    return Partial(
        _held_loss, model, rows, jnp.zeros(len(model.free)), jnp.zeros(len(model.free), bool)
    )


def _settled(model: Model, rows: Rows, point: SearchResult) -> tuple[Array, Array]:
    """Where a search's last run starts, and which coordinates it holds.

    Like parts are put in order. A threshold moves to an end of its range if the loss is finite
    there and no worse. The likelihood takes only the upper end, since 0 is the unshifted family.
    """
    assert model.reparameterization is not None
    u, held = point.params, jnp.zeros(len(model.free), bool)
    for i in (model.free.index(name) for name in model.reparameterization.threshold_limits):
        end = EDGE if model.objective.is_likelihood else jnp.where(u[i] > 0, EDGE, -EDGE)
        loss = model.loss(rows, point.params.at[i].set(end))
        is_better = jnp.isfinite(loss) & no_worse(loss, point.value)
        u, held = u.at[i].set(jnp.where(is_better, end, u[i])), held.at[i].set(is_better)
    if model.can_switch_labels(rows):
        u = model.coordinates(ordered(model.life(u), rows, model.free).params).clip(-EDGE, EDGE)
        held = abs(u) == EDGE
    return jnp.where((point.code == StatusCode.CONVERGED) | held.any(), u, jnp.nan), held


def best_at_zero(model: Model, rows: Rows, start: Array, i: int) -> Array:
    """Whether the likelihood has a maximum with threshold i held at 0, and falls as that rises."""
    anchor, held = start.at[i].set(-EDGE), jnp.arange(len(start)) == i
    loss = Partial(_held_loss, model, rows, anchor, held)
    point = Minimizer(compact=True).run(loss, jnp.where(held, 0, start))
    nudged = model.loss(rows, point.params.at[i].set(-7.0))
    return (point.code == StatusCode.CONVERGED) & (nudged > point.value)


def _rivals(points: SearchResult) -> Array:
    """The best few of the other distinct maxima, made up to a set number with NaN."""
    values = jnp.where(points.code == StatusCode.CONVERGED, points.value, jnp.inf)
    order = jnp.argsort(values)
    is_new = jnp.diff(values[order], prepend=values.min()) > 1e-4
    is_new &= values[order] < jnp.inf
    (places,) = jnp.nonzero(is_new, size=MOST_RIVALS, fill_value=len(order))
    return points.params[order].at[places].get(mode="fill", fill_value=np.nan)


def best_maximum(
    model: Model, rows: Rows, starts: Array, minimizer: Minimizer
) -> tuple[SearchResult, Array]:
    """The best maximum from any start in which no part has collapsed, and its rivals."""
    is_own = bool(minimizer.optimizer or minimizer.max_steps)
    minimizer = minimizer if is_own else replaced(minimizer, max_steps=MOST_STEPS)

    def each_start(f: Callable[..., Tree], *columns: object) -> Tree:
        return lax.map(lambda own: f(model, rows, *own), columns)

    def run(model: Model, rows: Rows, u: Array, held: Array) -> SearchResult:
        return minimizer.run(Partial(_held_loss, model, rows, u, held), jnp.where(held, 0, u))

    search = functools.partial(each_start, run)
    return best_and_rivals(attempts_from(model, starts, search, each_start, is_own))


def attempts_from(
    model: Model,
    starts: Array,
    search: Callable[[Array, Array], SearchResult],
    each_start: Callable[..., Tree],
    is_own: bool = False,
) -> SearchResult:
    """Where each start leads, for one test or a batch. The coordinates are on the last axis.

    A start with thresholds first moves to the profile at them, so that it finds a shallow maximum
    nearby before it can be drawn to the first failure. One loop makes all the runs.

    ``search(u, held)`` runs from all of some starts, with some coordinates held. ``each_start(f,
    *columns)`` maps ``f(model, rows, *entries)`` over them. A limit on the steps that ``is_own``,
    the user's, is reported as such.
    """
    assert model.reparameterization is not None
    capped = np.isin(model.free, list(model.reparameterization.threshold_limits))
    count = 3 if capped.any() else 2

    def run(carry: tuple[Array, Array], turn: Array) -> tuple[tuple[Array, Array], SearchResult]:
        u, held = carry
        points = search(u, held)
        points = points._replace(params=jnp.where(held, u, points.params))
        following = lax.cond(
            turn == count - 2,
            lambda: varying_alike(each_start(_settled, points), points),
            lambda: varying_alike((points.params, jnp.zeros_like(held)), points),
        )
        return following, points

    def verdict(model: Model, rows: Rows, before: SearchResult, last: SearchResult) -> SearchResult:
        has_collapsed, _ = collapsed_part(model.life(last.params), rows)
        is_found = (last.code == StatusCode.CONVERGED) & ~has_collapsed
        point = chosen(is_found, last, before)
        is_told = (point.code == StatusCode.INVALID_INPUT) | (
            (point.code == StatusCode.STEP_LIMIT) & is_own
        )
        code = jnp.where(is_found | is_told, point.code, StatusCode.NO_MAXIMUM)
        return point._replace(code=code.astype(jnp.int32))

    runs = scan(run, (starts, jnp.broadcast_to(capped, starts.shape)), jnp.arange(count))[1]
    points = each_start(verdict, *(jax.tree.map(operator.itemgetter(i), runs) for i in (-2, -1)))
    return cast(SearchResult, points._replace(steps=runs.steps.sum(0, dtype=jnp.int32)))


def best_and_rivals(attempts: SearchResult) -> tuple[SearchResult, Array]:
    """The best of one test's attempts, and the coordinates of its other maxima."""
    return best_of(attempts), _rivals(attempts)
