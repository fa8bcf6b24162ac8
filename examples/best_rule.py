"""How much is gained by choosing withdrawals as the test goes, over fixing them beforehand?

Fifteen units run to the fifth failure, and the test may take 1.6 on average.
"""

import jax

import jaxcens as jc

jax.config.update("jax_enable_x64", True)

life = jc.Weibull(shape=1.5, scale=2.0)
criterion = jc.criteria.D(life)  # the joint precision of both parameters

scheme = jc.optimal_scheme(15, 5, criterion, max_time=1.6)
rule = jc.optimal_rule(15, 5, criterion, max_time=1.6)
print(scheme, rule, sep="\n\n")
print(f"The best scheme is {rule.efficiency(scheme.plan):.1%} as efficient as the best rule")
jc.plot.rule(rule).figure.savefig("best_rule.png")

# The criterion is a large-sample one, so see how both do with five failures.
print(jc.study_grid(jax.random.key(0), life, [scheme.plan, rule.plan], 100_000).wide())
