"""One process that fits 75 different families and forms their posteriors. It must end normally."""

import itertools
import time
from pathlib import Path

import jax

import jaxcens as jc
from experiments.benchmarks.timing import peak_megabytes


def family(power: float) -> type[jc.Lifetime]:
    """A family of its own for each power, which shares no compiled program with another."""

    class Bent(jc.Lifetime):
        rate: float = jc.positive()
        bend: float = jc.positive()

        def cumulative_hazard(self, t: jax.Array) -> jax.Array:  # type: ignore[override]
            return self.rate * t + (t / self.bend) ** power

    return Bent


if __name__ == "__main__":
    data, start, counts = jc.datasets.ball_bearings(), time.perf_counter(), [0]
    prior = {"rate": jc.priors.Gamma(2, 1000), "bend": jc.priors.Gamma(4, 0.05)}
    for i in range(75):
        own = family(3 + i / 100)
        assert jc.fit(own, data).converged and jc.posterior(own, data, prior).mean("bend") > 0
        if (maps := Path("/proc/self/maps")).exists():
            counts.append(maps.read_text().count("\n"))
    made = sum(max(after - before, 0) for before, after in itertools.pairwise(counts))
    print(
        f"150 fits and posteriors: {time.perf_counter() - start:.0f} s; {made:,} memory maps made, "
        f"at most {max(counts):,} at once; peak {peak_megabytes():.0f} MB"
    )
