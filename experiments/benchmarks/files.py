"""The command line from a cold start, and large files."""

import functools
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np

import jaxcens as jc
from experiments.benchmarks.timing import peak_megabytes, report, seconds


def command(*arguments: str) -> None:
    subprocess.run([sys.executable, "-m", "jaxcens", *arguments], check=True, capture_output=True)


if __name__ == "__main__":
    report("--help", lambda: command("--help"))
    report("fit", lambda: command("fit", "insulating_fluid", "--family", "weibull"))
    generator = np.random.default_rng(0)
    with tempfile.TemporaryDirectory() as folder:
        for rows in (250_000, 1_000_000):
            path = Path(folder, f"{rows}.csv")
            columns = np.c_[generator.weibull(1.5, rows), generator.integers(0, 3, rows)]
            np.savetxt(path, columns, ("%.8g", "%d"), ",", header="time,removed", comments="")
            read = seconds(functools.partial(jc.read, path))
            whole = seconds(functools.partial(command, "fit", str(path)))
            print(
                f"{rows:,} rows: read {read:.1f} s, peak {peak_megabytes():.0f} MB; "
                f"fit command {whole:.1f} s"
            )
