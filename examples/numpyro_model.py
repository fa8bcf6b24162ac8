"""How do I put a censored sample into a model of my own? The log-likelihood is plain JAX.

Four production batches share a shape, and their scales are drawn from one distribution.
This needs NumPyro: pip install numpyro
"""

import jax
import jax.numpy as jnp
import numpyro
from numpyro.distributions import HalfNormal, LogNormal, Normal
from numpyro.infer import MCMC, NUTS

import jaxcens as jc

jax.config.update("jax_enable_x64", True)
plan, keys = jc.Progressive("1*15"), jax.random.split(jax.random.key(0), 4)
scales = jnp.array([1.5, 1.8, 2.0, 2.6])
batches = jax.vmap(lambda key, scale: jc.sample(key, jc.Weibull(2.0, scale), plan))(keys, scales)


def model() -> None:
    shape = numpyro.sample("shape", LogNormal(0.0, 1.0))
    typical = numpyro.sample("typical", LogNormal(0.0, 2.0))
    spread = numpyro.sample("spread", HalfNormal(0.5))
    scales = typical * jnp.exp(spread * numpyro.sample("effects", Normal().expand([4])))
    each = jax.vmap(lambda scale, data: jc.log_likelihood(jc.Weibull(shape, scale), data))
    numpyro.factor("tests", each(scales, batches).sum())


sampler = NUTS(model, target_accept_prob=0.95)
mcmc = MCMC(sampler, num_warmup=500, num_samples=2000, progress_bar=False)
mcmc.run(jax.random.key(1))
mcmc.print_summary()
