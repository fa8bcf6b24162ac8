"""Jobs from a cold start, here and in another release. Each runs in a new process.

A file of jobs has a dict ``JOBS`` of functions, and imports nothing else from this checkout.
"""

import argparse
import json
import os
import resource
import runpy
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterable
from pathlib import Path

import numpy as np

ROOT = Path(__file__).resolve().parents[2]
_LONG = 60  # seconds, past which a job is not run again


def _run(file: str, job: str) -> None:
    """Print the time of day at the first answer, a second call's time, the memory, the answer."""
    work = runpy.run_path(file)["JOBS"][job]
    start, answer, first = time.time(), work(), time.time()
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    if is_repeated := first - start < _LONG:
        work()
    megabytes = peak / (1e6 if sys.platform == "darwin" else 1e3)
    print(
        json.dumps([first, time.time() - first if is_repeated else np.nan, megabytes, answer or ""])
    )


def _measure(checkout: Path, file: str, job: str) -> tuple[np.ndarray, str]:
    """Seconds from the start of a new process, seconds for a second call, and megabytes."""
    settings = {"PYTHONPATH": str(checkout), "JAX_ENABLE_X64": "1"}
    with tempfile.TemporaryDirectory() as folder:
        start, command = time.time(), [sys.executable, "-P", __file__, file, job]
        output = subprocess.check_output(command, env=os.environ | settings, cwd=folder)
    *figures, answer = json.loads(output.splitlines()[-1])
    return np.array(figures) - [start, 0, 0], answer


def command_line(description: str | None) -> argparse.Namespace:
    """Which jobs to time, against which other release, and how many times."""
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("names", nargs="*", metavar="NAME", help="by default all")
    parser.add_argument("--against", type=Path, metavar="CHECKOUT")
    parser.add_argument("--rounds", type=int, default=1, help="take turns, and give the medians")
    return parser.parse_args()


def compare(file: str, jobs: Iterable[str], new: Iterable[str] = ()) -> None:
    """A benchmark's command line. The ``new`` jobs are those that no other release can run."""
    options = command_line(__doc__)
    print("| job | release | cold, s | again, s | peak MB | answer |\n|---|---|---|---|---|---|")
    for job in options.names or jobs:
        others = [options.against.resolve()] if options.against and job not in new else []
        rounds = [[_measure(x, file, job) for x in (ROOT, *others)] for _ in range(options.rounds)]
        for name, turns in zip(("this", "other"), zip(*rounds, strict=True), strict=False):
            cold, warm, peak = np.median([figures for figures, _ in turns], 0)
            cells = job, name, f"{cold:.1f}", f"{warm:.3f}", f"{peak:.0f}", turns[0][1]
            print(f"| {' | '.join(cells)} |", flush=True)


if __name__ == "__main__":
    _run(*sys.argv[1:])
