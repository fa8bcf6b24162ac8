"""Units fail in two ways, and the plan adapts to save time. Can both causes be estimated well?

A unit is withdrawn at each failure until time 1. After that all are kept, so the test ends sooner.
"""

import jax

import jaxcens as jc

jax.config.update("jax_enable_x64", True)

Pump = jc.competing(seal=jc.Weibull, shaft=jc.Weibull, shared="shape")
key, life = jax.random.key(0), Pump(shape=1.5, seal_scale=2.0, shaft_scale=3.0)
plan = jc.Adaptive("1*40", threshold=1.0)

fit = jc.fit(Pump, jc.sample(key, life, plan))
print(fit)
print(jc.interval(fit, jc.Incidence("seal", 1.0)))  # the chance that the seal fails first, by then

print(f"The test takes {jc.expected_time(life, plan):.3f} on average")
print(jc.study(key, life, plan, 10_000, intervals=("wald", "log")))
