"""Starting values, for data in any units."""

import functools
from collections.abc import Callable, Mapping
from typing import NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcens.core.backend import fusion_barrier
from jaxcens.core.checks import as_floats
from jaxcens.core.compiling import jit
from jaxcens.core.loops import scan
from jaxcens.core.pytree import ranges_of, replaced, unchecked
from jaxcens.core.types import Scalar
from jaxcens.data.rows import Rows
from jaxcens.fitting.model import Model
from jaxcens.fitting.objectives.likelihood import total_log_likelihood
from jaxcens.lifetimes.base import Lifetime, template_of
from jaxcens.lifetimes.families.weibull import Weibull
from jaxcens.lifetimes.families.whole_line import ExtremeValue
from jaxcens.lifetimes.inverse_table import InverseTable
from jaxcens.lifetimes.law import Law
from jaxcens.models.recipe import Recipe, Starts, equal_length, recipe_of
from jaxcens.numerics.time_axes import Axis

_SAMPLE_ROWS = 128
_SEARCH_POINTS = 256
_MOST_STARTS = 48
_NEAR_AN_END = 10.0  # the coordinate that stands in for a start at an end of its range
_SEARCH_RADII = (3.0, 1.5, 0.7, 0.3)


class DataSummary(NamedTuple):
    """What a start needs of the data, whatever the family: a few rows, and rough Weibulls."""

    rows: Rows
    center: Array
    spread: Array

    @classmethod
    def of(cls, rows: Rows, axis: Axis) -> "DataSummary":
        few = _thin(
            lax.stop_gradient(rows)._replace(cause=None, covariates=None, test=None, scores=())
        )
        return cls(few, *_weibull_like(few, axis))


def starting_point(model: Model, summary: DataSummary, given: Mapping[str, Scalar]) -> Array:
    """The likeliest of the family's own guesses, or of a search if it offers none."""
    if len(given) == len(model.free):
        return model.coordinates(given)
    rows, center, spread = summary
    guesses = jax.vmap(functools.partial(_guess, model))(center, spread)
    is_whole = set(guesses) | set(given) >= set(model.free)
    # A partial guess is held, like what the user gave, while the rest is searched for.
    known = {**({} if is_whole else {name: x[0] for name, x in guesses.items()}), **given}
    pinned = np.array([name in known for name in model.free])
    chosen = model.coordinates({**model.template.params, **known})

    def best(candidates: Array, handicaps: Array | float = 0.0) -> Array:
        candidates = jnp.where(pinned, chosen, candidates)
        values = lax.map(
            lambda u: total_log_likelihood(rows, model.life(u)), candidates, batch_size=64
        )
        return candidates[jnp.argmax(jnp.where(jnp.isfinite(values), values - handicaps, -jnp.inf))]

    if not is_whole:
        log_unit = jnp.log(spread[0]) if model.axis.is_signed else center[0]
        return _search(best, log_unit, len(model.free))
    return best(jax.vmap(model.coordinates)(dict.fromkeys(model.free, center) | guesses))


def starting_points(
    model: Model, rows: Rows, given: Mapping[str, Scalar], to_fit: bool = False
) -> Array:
    """Starts for any family, down the first axis. A built one may have many.

    Fewer may do ``to_fit`` the model than to find the peaks of a posterior.
    """
    held = {name: getattr(model.template, name) for name in model.fixed} | dict(given)
    if not model.reparameterization:
        return starting_point(model, DataSummary.of(rows, model.axis), given)[None]
    recipe = cast(Recipe, recipe_of(type(model.template)))
    is_plain = to_fit and model.has_plain_data and model.objective.label == "likelihood"
    find = recipe.fewer_starts if is_plain else recipe.starts
    is_whole = len(given) == len(model.free)
    starts = equal_length(held) if is_whole else find(lax.stop_gradient(rows), held, _rough)
    count = len(starts[model.free[0]])
    kept = np.linspace(0, count - 1, min(count, _MOST_STARTS)).round().astype(int)
    starts = {name: held.get(name, x[kept]) + jnp.zeros(len(kept)) for name, x in starts.items()}
    u = jax.vmap(model.coordinates)(starts)
    return jnp.where(jnp.isinf(u), jnp.sign(u) * _NEAR_AN_END, u)


def _rough(family: type[Lifetime], rows: Rows, held: Mapping[str, Scalar]) -> Starts:
    """A built family's starts come from its parts', each for the rows that bear on it."""
    if recipe := recipe_of(family):
        return recipe.starts(rows, held, _rough)
    life = as_floats(replaced(template_of(family), **held))
    if free := tuple(name for name in ranges_of(family) if name not in held):
        life = _rough_life(Model(life, free), rows._replace(cause=None, covariates=None))
    return equal_length(life.params)


@jit
def _rough_life(model: Model, rows: Rows) -> Lifetime:
    is_used = (rows.leaving > 0) & (rows.log_times < jnp.inf)
    x = jnp.where(is_used, rows.log_times, jnp.where(is_used, rows.log_times, jnp.inf).min())
    rows = rows._replace(log_times=x, leaving=jnp.where(is_used, rows.leaving, 0))
    model = model.framed(x, rows.leaving) if model.axis.is_signed else model
    return model.life(starting_point(model, DataSummary.of(fusion_barrier(rows), model.axis), {}))


def _guess(model: Model, center: Array, spread: Array) -> dict[str, Array]:
    """The family's guess at the lifetime whose log H is (x - center) / spread."""
    rough: Lifetime = (
        unchecked(ExtremeValue, mu=center, sigma=spread)
        if model.axis.is_signed
        else unchecked(Weibull, shape=1 / spread, scale=jnp.exp(center))
    )
    return {name: jnp.asarray(x, float) for name, x in Law(model.template).guess(rough).items()}


def starts_near(model: Model, life: Lifetime) -> Array:
    """Starts for tests drawn from a known lifetime: that lifetime, then the family's guess at it.

    The truth is nearest, but the likelihood can be flat there though it has a maximum elsewhere.
    """
    own = model.coordinates(life.params)
    if "starting_guess" not in Law(life).written:
        return own[None]
    levels, table = jnp.array([-2.0, 0.0]), InverseTable.of(life)
    # A bootstrap has this table for its sampler. A study compiles it once more, to fit.
    low, center = table.nearest(levels) if table else Law(life).log_time(levels)
    return jnp.stack(
        [own, model.coordinates({**life.params, **_guess(model, center, (center - low) / 2)})]
    )


def _weibull_like(rows: Rows, axis: Axis) -> tuple[Array, Array]:
    """Log scales and inverse shapes of Weibulls that roughly fit, from sharp to very diffuse.

    The diffuse ones are for when a fixed parameter rules the sharp ones out.
    """
    x, failed, leaving, widths, log_entries, *_ = rows
    if widths is not None:
        x -= (jnp.nan_to_num(widths, posinf=0) if axis.is_signed else jnp.minimum(widths, 1.4)) / 2
    mean = jnp.sum(failed * x) / failed.sum()
    latest = jnp.max(jnp.where(leaving > 0, x, -jnp.inf))
    deviation = jnp.sqrt(jnp.sum(failed * (x - mean) ** 2) / failed.sum())
    rough = jnp.maximum(deviation, (latest - mean) / 3)
    least, usual = (1e-12 * abs(mean), abs(mean) + (mean == 0)) if axis.is_signed else (1e-6, 1)
    spread = jnp.where(rough > least, rough, usual) * jnp.array([1, 0.5, 2, 4, 16, 256])
    # Given the shape, the Weibull's best scale has a closed form.
    spread = fusion_barrier(spread)
    exposure = fusion_barrier(jnp.sum(leaving * jnp.exp((x - latest) / spread[:, None]), -1))
    if log_entries is not None:
        spared = jnp.sum(leaving * jnp.exp((log_entries - latest) / spread[:, None]), -1)
        exposure = jnp.maximum(exposure - spared, 1e-3 * exposure)
    center = latest + spread * jnp.log(exposure / failed.sum())
    return jnp.concatenate([center, jnp.full_like(center, latest)]), jnp.tile(spread, 2)


def _search(best: Callable[[Array, Array], Array], log_time: Array, size: int) -> Array:
    """A fixed random search, from wide to narrow.

    A parameter has units of time to some power, so first tries are near multiples of log(time).
    A long move must earn its length, or the search would end far out on some ridge.
    """
    generator = np.random.default_rng(0)
    powers = generator.choice([0, 0, 0, 1, 1, -1, -1, 2, -2, -4], (_SEARCH_POINTS, size))
    noise = generator.normal(size=(_SEARCH_POINTS, size))
    noise[0] = powers[0] = 0

    def refine(u: Array, scales: Array) -> tuple[Array, None]:
        handicaps = jnp.sum((jnp.tanh(scales[0]) * powers) ** 2 + (scales[1] * noise) ** 2, 1)
        return best(u + scales[0] * powers + scales[1] * noise, handicaps), None

    rounds = jnp.array([[log_time, 0], [log_time, 2], *([0, radius] for radius in _SEARCH_RADII)])
    return scan(refine, jnp.zeros(size), rounds)[0]


def _thin(rows: Rows) -> Rows:
    """A long table as evenly spaced samples of its failures and of its withdrawals."""
    if len(rows.log_times) <= 2 * _SAMPLE_ROWS:
        return rows

    def pick(counts: Array) -> tuple[Array, Array]:
        share = jnp.full(_SAMPLE_ROWS, counts.sum() / _SAMPLE_ROWS)
        return jnp.searchsorted(jnp.cumsum(counts), (jnp.arange(_SAMPLE_ROWS) + 0.5) * share), share

    (i, failed), (j, removed) = pick(rows.failed), pick(rows.leaving - rows.failed)
    thin = jax.tree.map(lambda column: column[jnp.append(i, j)], rows)._replace(
        failed=jnp.append(failed, 0 * removed), leaving=jnp.append(failed, removed)
    )
    is_long = rows.leaving[2 * _SAMPLE_ROWS :].any()  # and not merely padded
    return jax.tree.map(lambda few, every: jnp.where(is_long, few, every[: len(few)]), thin, rows)
