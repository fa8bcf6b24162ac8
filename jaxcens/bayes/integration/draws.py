"""A posterior as points: weighted ones to average over, and random draws."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcens.bayes.integration.boxes import Boxes
from jaxcens.bayes.integration.chains import CHAINS
from jaxcens.bayes.integration.weighted_points import WeightedPoints

_STRIDES = {1: 8, 2: 4, 3: 2}  # a smooth mean needs fewer nodes than a quantile does
_MOST_POINTS = 2**17


def weighted_points(source: WeightedPoints | Boxes) -> tuple[Array, Array]:
    """A posterior as coordinates in rows, and weights that add up to 1, or are NaN if in doubt."""
    if isinstance(source, Boxes):
        s, masses = source.cubature.scatter(_MOST_POINTS, 0)
        return source.axes.coordinates(s), jnp.asarray(masses / masses.sum())
    u, logs = source.u, source.log_weights
    if logs.ndim == u.shape[-1] and len(logs) > 64:
        thinned = (slice(None, None, _STRIDES[logs.ndim]),) * logs.ndim
        u, logs = u[thinned], logs[thinned]
    weights = jnp.where(source.trusted, jax.nn.softmax(logs.ravel()), jnp.nan)
    return u.reshape(-1, u.shape[-1]), weights


def random_points(source: WeightedPoints | Boxes, key: Array, count: int) -> Array:
    """Coordinates by chain and draw. A sampler's own chains are thinned evenly."""
    pick, shake = jax.random.split(key)
    if isinstance(source, Boxes):
        u, weights = weighted_points(source)
        return jax.random.choice(pick, u, (CHAINS, count), p=weights)
    shape, size = source.log_weights.shape, source.u.shape[-1]
    if len(shape) < size:
        chains = source.u.reshape(CHAINS, -1, size)
        if count > chains.shape[1]:
            raise ValueError(f"count must be at most the {chains.shape[1]:,} draws of a chain")
        return chains[:, np.linspace(0, chains.shape[1] - 1, count).astype(int)]
    weights = jnp.exp(source.log_weights).ravel()
    nodes = jnp.unravel_index(
        jax.random.choice(pick, len(weights), (CHAINS, count), p=weights), shape
    )
    places = list(jnp.stack(nodes) + jax.random.uniform(shake, (size, CHAINS, count)) - 0.5)
    read = jax.vmap(lambda x: jax.scipy.ndimage.map_coordinates(x, places, 1, "nearest"), -1, -1)
    return jnp.where(source.trusted, read(source.u), jnp.nan)
