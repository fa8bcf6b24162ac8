"""Weighted points that stand for a posterior: a grid for up to three parameters, else draws."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxcens.bayes.integration.mode_search import BLOCK, ModeSearch
from jaxcens.bayes.log_posterior import LogPosterior
from jaxcens.core.loops import map_blocks


class WeightedPoints(NamedTuple):
    """Points on the last axis of ``u``, with normalised log weights and a mark on the rim.

    ``missed`` has a rough log weight for each landmark that the points do not account for.
    """

    u: Array
    log_weights: Array
    rim: Array
    mode_search: ModeSearch
    missed: Array
    error: Array
    trusted: Array


def evaluate(f: Callable[[Array], Array], u: Array) -> Array:
    """``f`` at each of some points, whose coordinates are on the last axis."""
    values = map_blocks(f, u.reshape(-1, u.shape[-1]), BLOCK)
    return values.reshape(*u.shape[:-1], *values.shape[1:])


def parameters_at(density: LogPosterior, u: Array) -> Array:
    """The free parameters at each of some points, on the last axis."""
    life = density.model.life(jnp.moveaxis(u, -1, 0))
    return jnp.stack([getattr(life, name) for name in density.model.free], -1)
