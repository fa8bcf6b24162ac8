"""Is there a guaranteed life, before which nothing fails?

The estimate of that threshold is the first failure, so the usual standard error does not exist.
Exact intervals do, and a study confirms their level.
"""

import jax

import jaxcens as jc

jax.config.update("jax_enable_x64", True)

Guaranteed = jc.shifted(jc.Exponential)
key, life = jax.random.key(0), Guaranteed(rate=0.01, threshold=50.0)
plan = jc.Progressive("2*5, 0*5")

fit = jc.fit(Guaranteed, jc.sample(key, life, plan))
print(fit)
print(jc.interval(fit, "threshold", method="exact", plan=plan))
print(jc.interval(fit, "rate", method="exact", plan=plan))
print(jc.study(key, life, plan, 10_000, intervals="exact"))
