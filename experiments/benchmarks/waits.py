"""Time to the first answer, in new processes. ``--against CHECKOUT`` times another release too."""

import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np

from experiments.benchmarks.releases import command_line

ROOT = Path(__file__).parents[2]
JOBS = str(Path(__file__).with_name("jobs.py"))
FIT, COMPARE = ["-m", "jaxcens", "fit"], ["-m", "jaxcens", "compare"]
SELF_TIMED = ("fits", "scipy", "mixture_warm", "threshold_warm")
MORE = ["--quantile", "0.1", "--at", "50", "--plot", "fit.png"]
# Each is what runs before, untimed; what is timed; and the job that is its alternative.
WAITS: dict[str, tuple[list[str], list[str], str | None]] = {
    "table, by a loop": ([], [JOBS, "loop"], "numba"),
    "table, by study_grid": ([], [JOBS, "grid"], "numba"),
    "mixture study": ([], [JOBS, "mixture"], None),
    "mixture study, warm": ([], [JOBS, "mixture_warm"], None),
    "threshold study, warm": ([], [JOBS, "threshold_warm"], None),
    "twelve fits": ([], [JOBS, "fits"], "scipy"),
    "fit": ([*FIT, "17.csv"], [*FIT, "40.csv"], "imports"),
    "fit, with more": ([*FIT, "17.csv", *MORE], [*FIT, "40.csv", *MORE], None),
    "compare": ([*COMPARE, "17.csv"], [*COMPARE, "40.csv"], None),
    "compare, first run": ([], [*COMPARE, "40.csv"], None),
}


def seconds(checkout: Path, before: list[str], arguments: list[str]) -> float:
    """The wall time of one process, in a new folder and with an empty cache."""
    with tempfile.TemporaryDirectory() as folder:
        generator = np.random.default_rng(0)
        for rows in (17, 40):
            columns = np.c_[100 * generator.weibull(1.5, rows), generator.integers(0, 3, rows)]
            np.savetxt(
                f"{folder}/{rows}.csv", columns, "%.5g", ",", header="time,removed", comments=""
            )
        env = os.environ | {"PYTHONPATH": str(checkout), "XDG_CACHE_HOME": folder}
        env["MPLCONFIGDIR"] = tempfile.gettempdir()  # so that its list of fonts is kept
        for command in filter(None, (before, arguments)):
            start = time.perf_counter()
            output = subprocess.check_output([sys.executable, *command], env=env, cwd=folder)
        wall = time.perf_counter() - start
    return float(output.split()[-1]) if arguments[-1] in SELF_TIMED else wall


if __name__ == "__main__":
    options = command_line(__doc__)
    print("| job | ours, s | the other release, s | alternative, s |\n|---|---|---|---|")
    for name in options.names or WAITS:
        before, timed, rival = WAITS[name]
        turns = [
            (ROOT, before, timed),
            options.against and (options.against.resolve(), before, timed),
            rival and (ROOT, [], [JOBS, rival]),
        ]
        rounds = [[seconds(*x) if x else np.nan for x in turns] for _ in range(options.rounds)]
        ours, other, theirs = ("" if np.isnan(x) else f"{x:.2f}" for x in np.median(rounds, 0))
        alternative = f"{rival}: {theirs}" if rival else ""
        print(f"| {name} | {ours} | {other} | {alternative} |", flush=True)
