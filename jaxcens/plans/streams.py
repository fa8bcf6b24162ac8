"""JAX's random numbers, by their position in a key's stream.

The default generator is a hash of the key and a counter. Computing that here lets the position be
traced, so that a padded test draws just what the unpadded one does. It also vectorises on CPU,
where JAX runs it as a loop. Any other generator is left to JAX.

Reference: Salmon, Moraes, Dror and Shaw (2011), Parallel random numbers: as easy as 1, 2, 3.
"""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcens.core.backend import fusion_barrier
from jaxcens.core.checks import whole_number
from jaxcens.core.compiling import jit

_ROTATIONS = (13, 15, 26, 6), (17, 29, 16, 24)
_PARITY = 0x1BD11BDA
_MOST_REPLICATIONS = 2**31 - 2**24


def is_counter_based(key: Array) -> bool:
    """Whether a key's numbers depend on their position alone, and not on how many are drawn."""
    is_threefry = "threefry2x32" in str(jax.random.key_impl(key))
    return is_threefry and jax.threefry_partitionable.value


def can_batch(keys: Array) -> bool:
    """Under ``vmap`` an "rbg" key draws for all the lanes, so results would depend on the batch."""
    return "rbg" not in str(jax.random.key_impl(keys))


@jit
def _threefry(key: Array, counters: Array) -> tuple[Array, Array]:
    """The two words of the hash of each counter."""
    a, b = (jnp.broadcast_to(word, counters.shape) for word in jax.random.key_data(key))
    words, x, y = (a, b, a ^ b ^ np.uint32(_PARITY)), a, b + counters.astype(jnp.uint32)
    for i in range(1, 6):
        for bits in _ROTATIONS[(i - 1) % 2]:
            x += y
            y = ((y << bits) | (y >> (32 - bits))) ^ x
        x, y = x + words[i % 3], y + words[(i + 1) % 3] + np.uint32(i)
    return x, y


def check_replications(replications: int) -> None:
    """Replications are numbered in 32 bits, with room for a last block that runs past the end."""
    if whole_number("replications", replications) > _MOST_REPLICATIONS:
        raise ValueError(f"replications must be at most {_MOST_REPLICATIONS:,}")


def keys_for(key: Array, indices: Array) -> Array:
    """``fold_in(key, i)`` for each index: the key of replication i depends on nothing else."""
    if is_counter_based(key):
        words = fusion_barrier(jnp.stack(_threefry(key, indices), -1))
        return jax.random.wrap_key_data(words, impl="threefry2x32")
    fold = functools.partial(jax.random.fold_in, key)
    return jax.vmap(fold)(indices) if can_batch(key) else lax.map(fold, indices)


def side_key(key: Array, index: int) -> Array:
    """A key for other needs of a test, from counters far past those that its sample uses."""
    return jax.random.fold_in(key, jnp.uint32(2**32 - 1 - index))


def arm_keys(key: Array, count: int) -> list[Array]:
    """The key itself, so that one arm is its plan's own sample, and then side keys from 3 on."""
    indices = jnp.asarray(2**32 - 4 - np.arange(count - 1), jnp.uint32)
    return [key, *keys_for(key, indices)] if count > 1 else [key]


def uniforms_at(key: Array, positions: Array) -> Array:
    """Entries of ``jax.random.uniform``, kept above 0.

    Unless the key ``is_counter_based``, the positions must be all those from 0 up.
    """
    info = jnp.finfo(jnp.result_type(float))
    if not is_counter_based(key):
        return jax.random.uniform(key, positions.shape, minval=info.tiny)
    x, y = _threefry(key, positions)
    bits = x ^ y if info.bits == 32 else (x.astype(jnp.uint64) << 32) | y.astype(jnp.uint64)
    one = np.ones((), info.dtype).view(bits.dtype)
    fraction = lax.bitcast_convert_type((bits >> (info.bits - info.nmant)) | one, info.dtype) - 1
    return fusion_barrier(jnp.maximum(fraction, info.tiny))
