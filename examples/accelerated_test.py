"""Motors were tested hot. How long will they last at 130 C, and how should the next test be run?

The B10 life is the time by which 10% have failed.
"""

import jax

import jaxcens as jc

jax.config.update("jax_enable_x64", True)

Motor = jc.regression(jc.Weibull, scale="arrhenius(temp)")
fit, use = jc.fit(Motor, jc.datasets.motor_insulation()), {"temp": 130}
print(fit)
print(jc.interval(fit, jc.Quantile(0.1, at=use), method="profile"))
jc.plot.life_stress(fit, at=use).figure.savefig("accelerated_test.png")

# Forty more motors and 8,064 hours: choose two temperatures, and how many go to each.
guess = jc.Arms([(jc.TypeI(20, 8064.0), {"temp": temp}) for temp in (170, 200)])
b10 = jc.criteria.QuantileVariance(fit.distribution, 0.1, at=use)
design = jc.optimal_plan(guess, b10, over=("temp", "n"), bounds={"temp": (130, 220)})
print(design)
print(f"The first guess is {design.efficiency(guess):.0%} as efficient")
