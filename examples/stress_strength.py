"""What is the chance that a part's strength exceeds the stress on it?

It is estimated from two separate samples, and from one joint test in which both kinds share a rig.
"""

import jax

import jaxcens as jc

jax.config.update("jax_enable_x64", True)


def reliability(life: jc.Lifetime) -> jax.Array:
    return jc.stress_strength(life.part("strength"), life.part("stress"))


Pair = jc.groups(strength=jc.Weibull, stress=jc.Weibull, shared="shape", by="kind")
key, life = jax.random.key(0), Pair(shape=2.0, strength_scale=2.0, stress_scale=1.0)
apart = jc.Arms([(jc.Progressive("1*15"), {"kind": kind}) for kind in ("strength", "stress")])
joint = jc.Joint({"strength": 30, "stress": 30}, "1*30")

print(f"The true chance is {reliability(life):.4f}")
for plan in (apart, joint):
    print(jc.interval(jc.fit(Pair, jc.sample(key, life, plan)), reliability))
print(jc.study(key, life, joint, 2000, of={"R": reliability}, intervals="log"))
