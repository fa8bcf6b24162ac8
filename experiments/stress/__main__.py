"""``python -m experiments.stress [--seed N] [--part PART] [FAMILY ...]``."""

import argparse
import os
import sys
from concurrent.futures import ProcessPoolExecutor

from experiments.stress.families import FAMILIES
from experiments.stress.models import MODELS
from experiments.stress.parts import PARTS, Counts, in_words, run


def main() -> None:
    names = [*MODELS, *FAMILIES]
    parser = argparse.ArgumentParser(description="Check hard samples against a NumPy reference.")
    parser.add_argument("families", nargs="*", metavar="FAMILY", help=f"any of {', '.join(names)}")
    parser.add_argument("--part", choices=PARTS, action="append", help="by default all")
    parser.add_argument("--seed", type=int, default=0, help="each gives samples of its own")
    parser.add_argument("--processes", type=int, default=min(os.cpu_count() or 1, 4))
    arguments = parser.parse_args()
    if unknown := set(arguments.families) - set(names):
        parser.error(f"unknown family {min(unknown)}")
    tasks = [
        (part, name, arguments.seed)
        for part in arguments.part or PARTS
        for name in reversed(PARTS[part][1])  # the slowest go first
        if name in (arguments.families or names)
    ]
    with ProcessPoolExecutor(arguments.processes, max_tasks_per_child=1) as pool:
        counts = sum(pool.map(run, tasks), Counts())
    print(f"In all: {in_words(counts)}")
    sys.exit(any(outcome == "wrong" for _, outcome in counts))


if __name__ == "__main__":
    main()
