"""Studies on the CPU and on any GPU that JAX finds, in float32 and float64.

Each pair of a device and a precision gets a new process. With a GPU, install JAX for it first.
"""

import argparse
import json
import os
import subprocess
import sys
import time
import warnings
from typing import Any

LEAST_SECONDS = 1.0
PLATFORMS = ("cpu", "cuda", "rocm")


def measure() -> None:
    """Print a line of JSON for each study, under this process's platform and precision."""
    import jax

    import jaxcens as jc

    plan, key = jc.BinomialRemovals(50, 25, 0.1), jax.random.key(0)
    family: Any = jc.mixture(a=jc.Weibull, b=jc.Weibull)
    mixture = family(3.0, 1.0, 4.0, 3.0, 0.4)
    studies = {
        "Weibull": (jc.Weibull(1.5, 1.0), plan),
        "lognormal": (jc.LogNormal(0.0, 1.0), plan),
        "gamma": (jc.Gamma(2.0, 1.0), plan),
        "EW, three parameters": (jc.ExponentiatedWeibull(0.8, 1.7), plan),
        "two-Weibull mixture": (mixture, jc.BinomialRemovals(60, 50, 0.1)),
    }
    warnings.simplefilter("ignore")  # failed fits are in the table
    for name, (life, own) in studies.items():
        counts: list[int] = []
        seconds: list[float] = []
        while len(seconds) < 2 or seconds[-1] < LEAST_SECONDS:  # until the device is kept busy
            counts.append(256 * 4 ** len(counts))
            start = time.perf_counter()
            study = jc.study(key, life, own, counts[-1])
            seconds.append(time.perf_counter() - start)
        parameter = next(iter(study.coverage["wald"]))
        figures = f"{1e6 * seconds[-1] / counts[-1]:,.2f}", f"{seconds[0]:.1f}"
        checks = f"{study.failed / counts[-1]:.2%}", f"{study.coverage['wald'][parameter]:.3f}"
        row = [name, jax.devices()[0].device_kind, *figures, f"{counts[-1]:,}", *checks]
        print(json.dumps(row), flush=True)


def _is_present(platform: str) -> bool:
    command = [sys.executable, "-c", "import jax; jax.devices()"]
    env = os.environ | {"JAX_PLATFORMS": platform}
    return subprocess.run(command, env=env, capture_output=True, check=False).returncode == 0


def compare(platforms: list[str]) -> None:
    """Print the table."""
    heads = "precision", "study", "device", "µs each", "first call, s", "replications", "failed"
    print(f"| {' | '.join(heads)} | Wald coverage |\n{'|---' * 8}|")
    command = [
        sys.executable,
        "-c",
        "from experiments.benchmarks.devices import measure; measure()",
    ]
    for platform in platforms:
        for precision, is_double in (("float32", "0"), ("float64", "1")):
            env = os.environ | {"JAX_PLATFORMS": platform, "JAX_ENABLE_X64": is_double}
            for line in subprocess.check_output(command, env=env, text=True).splitlines():
                print(f"| {precision} | {' | '.join(json.loads(line))} |", flush=True)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("platforms", nargs="*", metavar="PLATFORM", help="by default all found")
    compare(parser.parse_args().platforms or list(filter(_is_present, PLATFORMS)))
