"""``python -m experiments --out DIR [--quick] [PAPER ...]``."""

import argparse
import functools
import sys
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

from experiments.comparison import SIGMAS
from experiments.running import run_part

PARTS: tuple[str, ...] = (
    "eissa",
    "ng",
    "exponential_binomial",
    "bairamov",
    "han",
    "weibull_designs",
    "best_plan",
    "worked_examples",
)
# These start first, so that both cores end together.
LONGEST = "ng", "best_plan", "han", "exponential_binomial", "weibull_designs"


def main() -> None:
    parser = argparse.ArgumentParser(description="Regenerate the papers' tables and figures.")
    parser.add_argument("parts", nargs="*", metavar="PART", help=f"any of {', '.join(PARTS)}")
    parser.add_argument("--out", type=Path, default=Path("results"), help="the folder to write to")
    parser.add_argument("--quick", action="store_true", help="a few rows of each table")
    arguments = parser.parse_args()
    if unknown := set(arguments.parts) - set(PARTS):
        parser.error(f"unknown part {min(unknown)}: choose from {', '.join(PARTS)}")

    lines = [
        "# Printed and computed values\n",
        "Printed values are in brackets after ours. **Bold ≠** marks a gap larger than a unit "
        f"of the last digit plus {SIGMAS} Monte Carlo standard errors of the difference."
        + (" This is a quick run, with a few rows of each table.\n" if arguments.quick else "\n"),
    ]
    faults = []
    run = functools.partial(run_part, out=arguments.out, quick=arguments.quick)
    # Compiling keeps one core busy, so a second part fills the gaps. Each part has a fresh process.
    with ProcessPoolExecutor(2, max_tasks_per_child=1) as pool:
        parts = arguments.parts or PARTS
        order = dict.fromkeys([*(name for name in LONGEST if name in parts), *parts])
        running = {name: pool.submit(run, name) for name in order}
        for text, misses in (running[name].result() for name in parts):
            lines += text
            faults += misses
            (arguments.out / "report.md").write_text("\n".join(lines), encoding="utf-8")
    print(f"Wrote {arguments.out / 'report.md'}")
    if faults:
        sys.exit("Values that miss their independent reference:\n" + "\n".join(faults))


if __name__ == "__main__":
    main()
