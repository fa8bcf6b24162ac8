"""Does a new lifetime family fit real data better than the usual ones?

Chen's family can have a bathtub hazard, which Aarset's 50 devices are known for.
"""

import jax
import jax.numpy as jnp

import jaxcens as jc

jax.config.update("jax_enable_x64", True)


class Chen(jc.Lifetime):
    rate: float = jc.positive()
    shape: float = jc.positive()

    def cumulative_hazard(self, t: jax.Array) -> jax.Array:
        return self.rate * jnp.expm1(t**self.shape)


data = jc.datasets.aarset_devices()
fit = jc.fit(Chen, data)
print(fit)
print(jc.compare(data, [Chen, jc.Weibull, jc.Gamma, jc.LogNormal]))

# The best of four need not be good. A small p-value says that Chen's family is not right either.
print(jc.goodness_of_fit(fit, plan=jc.Complete(50), key=jax.random.key(0)))
jc.plot.survival(fit).figure.savefig("new_family.png")
