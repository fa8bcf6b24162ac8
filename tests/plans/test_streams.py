"""A key gives the sample that it always has."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxcens as jc
from jaxcens.plans.streams import keys_for, uniforms_at
from tests.support import KEY, WEIBULL, R, close, float32

# The sum of the times and the first removals, as release 3a5c0f3 gave them.
RELEASED = [
    (jc.Progressive(R), 4.551933173778846, [2, 0, 3, 1]),
    (jc.TypeII(70, 40), 36.97621447251585, [0, 0, 0, 0]),
    (jc.BinomialRemovals(12, 5, 0.3), 4.398076428644772, [2, 2, 1, 0]),
    (jc.BinomialRemovals(150, 33, 0.05), 18.492948938659328, [5, 5, 0, 5]),
    (jc.UniformRemovals(12, 5), 5.452859494099505, [2, 5, 0, 0]),
    (jc.UniformRemovals(90, 40), 70.7922287369125, [15, 17, 12, 0]),
    (jc.Adaptive(R, 0.8), 4.389933904093389, [2, 0, 3, 0]),
    (jc.Hybrid(R, 0.9, 2), 3.7138970611568567, [2, 0, 3, 4]),
    (jc.TypeI(5, 1.2), 5.423910385288132, [0, 4, 0, 0]),
    (
        jc.Flexible(12, [1, 0, 2, 0], [3, 1, 0, 2], [0.3, 0.7, 0.5, 0.7]),
        4.627729317209591,
        [3, 1, 0, 2],
    ),
]


@pytest.mark.parametrize(("plan", "total", "removed"), RELEASED)
def test_released_samples(plan, total, removed):
    data = jc.sample(KEY, WEIBULL, plan)
    close(np.sum(np.asarray(data.times)), total, 1e-13)
    assert data.removed.tolist()[:4] == removed


def test_streams_are_those_of_jax():
    key, positions = jax.random.key(5), np.array([40, 0, 7])
    assert np.array_equal(uniforms_at(key, positions), jax.random.uniform(key, (41,))[positions])
    with float32():
        expected = jax.random.uniform(key, (41,))[positions]
        assert np.array_equal(uniforms_at(key, positions), expected)
    folded = keys_for(key, jnp.array([3, 2**31 + 1], jnp.uint32))
    assert folded[1] == jax.random.fold_in(key, np.uint32(2**31 + 1))
