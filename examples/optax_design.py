"""How do I optimise a design by a goal that has no formula? Differentiate its simulation.

The goal is the real squared error of the fitted log median under an adaptive plan, plus a price on
the test's time. Each step of optax simulates and fits a thousand fresh tests.
"""

import jax
import jax.numpy as jnp
import optax

import jaxcens as jc

jax.config.update("jax_enable_x64", True)
life = jc.Weibull(shape=1.5, scale=2.0)


def outcome(data: jc.LifeTest) -> jax.Array:
    fitted = jc.fit(jc.Weibull, data).distribution
    return jnp.log(fitted.ppf(0.5) / life.ppf(0.5)) ** 2 + 0.02 * data.duration


@jax.jit
@jax.value_and_grad
def loss(log_threshold: jax.Array, key: jax.Array) -> jax.Array:
    return jc.expectation(key, life, jc.Adaptive("2*8", jnp.exp(log_threshold)), outcome, 1000)


log_threshold, adam = jnp.zeros(()), optax.adam(optax.cosine_decay_schedule(0.05, 200))
state = adam.init(log_threshold)
for key in jax.random.split(jax.random.key(0), 200):
    updates, state = adam.update(loss(log_threshold, key)[1], state)
    log_threshold = optax.apply_updates(log_threshold, updates)
print(f"Stop withdrawing units after {jnp.exp(log_threshold):.2f}")
