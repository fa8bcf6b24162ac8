"""A test is still running. When will the remaining units fail?

Eight specimens of an insulating fluid have broken down, the last at 7.35 minutes. Five are left.
"""

import jax

import jaxcens as jc

jax.config.update("jax_enable_x64", True)

times = [0.19, 0.78, 0.96, 1.31, 2.78, 4.85, 6.50, 7.35]
data = jc.LifeTest(times, removed=[0, 0, 3, 0, 3, 0, 0, 5])  # running units count as removed now

fit = jc.fit(jc.Weibull, data)
print(jc.prediction_interval(fit, level=0.9, key=jax.random.key(0)))

# With a prior, the same question has a Bayesian answer. So does one about the units taken off.
prior = {"shape": jc.priors.Gamma(2, 1), "scale": jc.priors.Gamma(2, 0.2)}
belief = jc.posterior(jc.Weibull, data, prior)
print(jc.prediction_interval(belief, level=0.9))
print(jc.prediction_interval(belief, level=0.9, withdrawn=0.96))
