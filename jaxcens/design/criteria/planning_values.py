"""The lifetimes that a design is made for: one, several, a batch, or a belief about them."""

from collections.abc import Callable, Sequence
from typing import TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcens.bayes.integration.lattice import default_accuracy
from jaxcens.bayes.integration.mode_search import find_modes
from jaxcens.bayes.integration.quadrature import Quadrature
from jaxcens.bayes.log_posterior import LogPosterior
from jaxcens.bayes.posterior import Posterior
from jaxcens.bayes.priors import Prior, traced_prior
from jaxcens.core.backend import block_lanes
from jaxcens.core.checks import array_module, as_numbers, is_traced
from jaxcens.core.compiling import jit
from jaxcens.core.loops import map_blocks
from jaxcens.core.pytree import ranges_of
from jaxcens.core.types import AnyArray, Numbers, Tree
from jaxcens.fitting.model import Model
from jaxcens.lifetimes.base import Lifetime, check_lifetime
from jaxcens.numerics.recombination import few_points

Lives: TypeAlias = Lifetime | Posterior | Sequence[Lifetime | Posterior]
_find_modes = jit(find_modes, effort="hasty")


def is_batch(life: Lifetime) -> bool:
    """Whether planning values are a batch. Then every parameter has one axis, of one length."""
    return bool(np.ndim(jax.tree.leaves(life)[0]))


def over_members(f: Callable[..., Tree], life: Lifetime, *columns: Tree) -> Tree:
    """``f(life, *columns)``; or for a batch, that of each member with its entry of each column."""
    if not is_batch(life):
        return f(life, *columns)
    return map_blocks(lambda row: f(*row), (life, *columns), block_lanes(128))


def typical(life: Lifetime, shares: AnyArray | None = None) -> Lifetime:
    """The lifetime itself, or the member of a batch that is nearest to the middle."""
    if not is_batch(life):
        return life
    if is_traced(life):
        return jax.tree.map(lambda x: x[0], life)
    ranks = np.argsort(np.argsort(jax.tree.leaves(life), 1, kind="stable"), 1)
    is_varied = np.ptp(jax.tree.leaves(life), axis=1) > 0
    middle = np.average(ranks, 1, shares)[:, None]
    member = np.sum((ranks - middle)[is_varied] ** 2, 0).argmin()
    return jax.tree.map(lambda x: float(x[member]), life)


def _standing_for(lives: Lifetime, weights: Array) -> tuple[Lifetime, np.ndarray]:
    """A few of very many weighted lifetimes, which give nearly the same means."""
    lives, shares = jax.tree.map(lambda x: np.asarray(x, float), (lives, weights))
    if not np.isfinite(shares).all():
        raise ValueError(
            "the mass of the prior or posterior could not be found, so it gives no planning "
            "values: it must be proper, and not so vague that floats cannot hold it"
        )
    with np.errstate(all="ignore"):
        columns = [
            x if allowed.low < 0 else np.log(x) - (np.log1p(-x) if allowed.high == 1 else 0)
            for x, allowed in zip(lives.params.values(), ranges_of(lives).values(), strict=True)
            if np.ptp(x) > 0
        ]
    kept, shares = few_points(np.transpose(columns), shares)
    return jax.tree.map(lambda x: x[kept], lives), shares


def of_prior(model: Model, prior: Prior) -> tuple[Lifetime, np.ndarray]:
    """A batch of lifetimes that stands for a prior, and their weights."""
    size, none = len(model.free), jnp.zeros(())
    density = LogPosterior(model, (none, none), traced_prior(prior, model.template, model.free))
    u, weights = Quadrature(density, default_accuracy(size, 1), _find_modes(density)).points
    return _standing_for(jax.vmap(model.life)(u), weights)


def _entry(life: object) -> tuple[Lifetime, AnyArray | None]:
    """One lifetime or one batch, and the shares of a batch's members."""
    if isinstance(life, Posterior):
        if not life.model.is_of_lifetime:
            raise ValueError("planning values must be a posterior of a lifetime, and not of p")
        return _standing_for(*life.lives())
    if not isinstance(life, Lifetime) or not any(map(np.ndim, jax.tree.leaves(life))):
        check_lifetime(life)
        return life, None  # type: ignore[return-value]
    leaves, structure = jax.tree.flatten(life)
    leaves = [x.ravel() for x in array_module(life).broadcast_arrays(*leaves)]
    if not len(leaves[0]):
        raise ValueError("life has array parameters with no entries")
    check_lifetime(typical(batch := jax.tree.unflatten(structure, leaves)))
    return batch, np.full(len(leaves[0]), 1 / len(leaves[0]))


def planning_values(
    life: Lives, weights: Numbers | None
) -> tuple[tuple[Lifetime, ...], np.ndarray, tuple[AnyArray | None, ...]]:
    """A user's planning values as lifetimes or batches, their weights, and the members' shares.

    The weights given with a single batch are those of its members.
    """
    entries = [_entry(x) for x in (life if isinstance(life, Sequence) else [life])]
    is_whole = isinstance(life, Lifetime) and entries[0][1] is not None
    count = np.size(entries[0][1]) if is_whole else len(entries)  # type: ignore[arg-type]
    given = np.ones(count) if weights is None else as_numbers("weights", weights)
    if given.shape != (count,) or not (count and np.all((given > 0) & (given < np.inf))):
        raise ValueError("weights must be positive, one for each of at least one lifetime")
    lives, shares = zip(*entries, strict=True)
    given = given / given.sum()
    return (lives, np.ones(1), (given,)) if is_whole else (lives, given, shares)
