"""A paper's simulation table for a new family, as a script of its own."""

from typing import Any

import jax
import jax.numpy as jnp

import jaxcens as jc


class Chen(jc.Lifetime):
    rate: float = jc.positive()
    shape: float = jc.positive()

    def cumulative_hazard(self, t: Any) -> jax.Array:
        return self.rate * jnp.expm1(t**self.shape)


jax.config.update("jax_enable_x64", True)
PRIOR = {"rate": jc.priors.Gamma(2, 4), "shape": jc.priors.Gamma(2, 2.5)}
SIZES = ((30, 15), (50, 30), (80, 60))
PLANS = [x for n, m in SIZES for x in (jc.TypeII(n, m), jc.Progressive(f"{n - m}, 0*{m - 1}"))]
LOSSES = {"SE": ("squared", None), "LINEX": ("linex", 2.0), "GE": ("entropy", 1.0)}
BAYES = {name: jc.Bayes(PRIOR, *loss) for name, loss in LOSSES.items()}
METHODS = {"MLE": "likelihood", "MPS": "spacings", **BAYES}
OF = {"R": lambda life: life.sf(0.5), "h": lambda life: life.hazard(0.5)}
KEY, LIFE, INTERVALS = jax.random.key(0), Chen(0.5, 0.8), ("log", "hpd")

if __name__ == "__main__":
    print(jc.study_grid(KEY, LIFE, PLANS, 1000, estimators=METHODS, of=OF, intervals=INTERVALS))
