"""Which estimator of a new family is best, under which scheme? A paper's table, as LaTeX.

It gives the bias and mean squared error of five estimators, and the coverage and width of two kinds
of interval, for both parameters, a reliability and a hazard.
"""

from pathlib import Path

import jax
import jax.numpy as jnp

import jaxcens as jc

jax.config.update("jax_enable_x64", True)


class Chen(jc.Lifetime):
    rate: float = jc.positive()
    shape: float = jc.positive()

    def cumulative_hazard(self, t: jax.Array) -> jax.Array:
        return self.rate * jnp.expm1(t**self.shape)


key, life = jax.random.key(0), Chen(rate=0.5, shape=0.8)
plans = [  # at each size, withdraw all the spare units last, or all of them first
    plan
    for n, m in [(30, 15), (50, 30), (80, 60)]
    for plan in (jc.TypeII(n, m), jc.Progressive(f"{n - m}, 0*{m - 1}"))
]
prior = {"rate": jc.priors.Gamma(2, 4), "shape": jc.priors.Gamma(2, 2.5)}
methods = {
    "MLE": "likelihood",
    "MPS": "spacings",
    "SE": jc.Bayes(prior),
    "LINEX": jc.Bayes(prior, loss="linex", c=2.0),
    "GE": jc.Bayes(prior, loss="entropy", c=1.0),
}
of = {"R": lambda life: life.sf(0.5), "h": lambda life: life.hazard(0.5)}

table = jc.study_grid(key, life, plans, 1000, estimators=methods, of=of, intervals=("log", "hpd"))
print(table.wide(["bias", "mse"], of="R"))
Path("simulation_table.tex").write_text(table.to_latex(caption="Estimators of Chen's family"))
