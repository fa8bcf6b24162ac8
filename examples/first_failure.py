"""How well can a lifetime's entropy be estimated if only each group's first failure is seen?

Thirty groups of three go on test. Larger groups use more units, and finish sooner.
"""

import jax

import jaxcens as jc

jax.config.update("jax_enable_x64", True)

key, life = jax.random.key(0), jc.Weibull(shape=1.5, scale=2.0)
scheme = jc.Progressive("2*5, 0*15")  # two more groups leave at each of the first five failures
plans = [jc.FirstFailure(scheme, size) for size in (1, 3, 5)]

fit = jc.fit(jc.Weibull, jc.sample(key, life, plans[1]))
print(f"The true entropy is {life.entropy():.4f}")
print(jc.interval(fit, jc.Lifetime.entropy, method="profile"))

print(jc.study_grid(key, life, plans, 10_000, of={"H": jc.Lifetime.entropy}).wide(of="H"))
print("Expected durations:", *(f"{jc.expected_time(life, plan):.3f}" for plan in plans))
