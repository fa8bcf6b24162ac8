"""How do I optimise a design by a goal of my own? Exact results are differentiable, so use optax.

The goal is the variance of the log B10 life, plus a price on the time of the last inspection.
"""

import jax
import jax.numpy as jnp
import optax

import jaxcens as jc

jax.config.update("jax_enable_x64", True)
life = jc.Weibull(shape=1.5, scale=2.0)


@jax.jit
@jax.value_and_grad
def loss(log_gaps: jax.Array) -> jax.Array:
    times = jnp.exp(log_gaps).cumsum()  # positive and in order, whatever the optimiser does
    plan = jc.Inspections(40, times)
    return jc.asymptotic_variance(life, plan, lambda x: jnp.log(x.ppf(0.1))) + 0.01 * times[-1]


log_gaps, adam = jnp.zeros(3), optax.adam(0.05)
state = adam.init(log_gaps)
for _ in range(300):
    value, gradient = loss(log_gaps)
    updates, state = adam.update(gradient, state)
    log_gaps = optax.apply_updates(log_gaps, updates)
print(f"Inspect at {jnp.exp(log_gaps).cumsum().round(2)}, for a loss of {value:.4f}")
