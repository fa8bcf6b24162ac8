"""All the units share one oven, which is turned up part way. When is the best time to turn it up?

The lifetime is the fit to the motor data, and the aim is its B10 life at 130 C.
"""

import jax

import jaxcens as jc

jax.config.update("jax_enable_x64", True)

Motor = jc.regression(jc.Weibull, scale="arrhenius(temp)")
life = Motor(shape=3.0727, scale_intercept=-13.353, scale_temp=0.83794)
key, use = jax.random.key(1), {"temp": 130}

guess = jc.Arms([(jc.TypeI(40, 5000.0), {"temp": jc.Steps([170, 220], changes=[2500])})])
design = jc.optimal_plan(guess, jc.criteria.QuantileVariance(life, 0.1, at=use), over="changes")
print(design)

fit = jc.fit(Motor, jc.sample(key, life, design.plan))  # as if the test had been run
print(jc.interval(fit, jc.Quantile(0.1, at=use)))
print(f"The true B10 life is {life.at(**use).ppf(0.1):.0f} hours")
