"""One posterior's mean and HPD interval, and the Bayes table, here and in another release."""

import argparse
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np

ROOT = Path(__file__).resolve().parents[2]
JOBS = "Weibull", "ExponentiatedWeibull", "30,000 rows", "table"


def run(job: str) -> None:
    """Print the time of day at the first answer, the time of a second, and the peak memory."""
    import resource
    import runpy

    import jax

    import jaxcens as jc

    jax.config.update("jax_enable_x64", True)

    def work() -> None:
        family, data = getattr(jc, job, jc.Weibull), jc.datasets.ball_bearings()
        if job == "30,000 rows":
            data = jc.LifeTest(80 * np.random.default_rng(0).weibull(2, 30_000))
        names = family(1.0, 1.0).params
        prior = {name: jc.priors.Gamma(2, 0.02 if name == "scale" else 1) for name in names}
        belief = jc.posterior(family, data, prior)
        assert belief.mean("shape") > belief.interval("shape", method="hpd").lower

    def table() -> None:
        runpy.run_path(str(ROOT / "examples/simulation_table.py"))

    (table if job == "table" else work)()
    first = time.time()
    if job != "table":
        work()
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    print(first, time.time() - first, peak / (1e6 if sys.platform == "darwin" else 1e3))


def measure(checkout: Path, job: str) -> np.ndarray:
    """Seconds from the start of a new process, seconds once compiled, and megabytes."""
    command, env = [sys.executable, "-P", __file__, "--job", job], {"PYTHONPATH": str(checkout)}
    with tempfile.TemporaryDirectory() as folder:
        start = time.time()
        output = subprocess.check_output(command, env=os.environ | env, cwd=folder)
    return np.array(output.split()[-3:], float) - [start, 0, 0]


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", metavar="NAME", help="by default all")
    parser.add_argument("--against", type=Path, metavar="CHECKOUT")
    parser.add_argument("--rounds", type=int, default=1, help="take turns, and give the medians")
    parser.add_argument("--job", help=argparse.SUPPRESS)
    options = parser.parse_args()
    if options.job:
        run(options.job)
        sys.exit()
    checkouts = [ROOT, *([options.against.resolve()] if options.against else [])]
    print("| job | release | cold, s | warm, s | peak MB |\n|---|---|---|---|---|")
    for job in options.names or JOBS:
        rounds = [[measure(x, job) for x in checkouts] for _ in range(options.rounds)]
        for name, (cold, warm, peak) in zip(("this", "other"), np.median(rounds, 0), strict=False):
            print(f"| {job} | {name} | {cold:.1f} | {warm:.3f} | {peak:.0f} |", flush=True)
